import pytest

from .grids import use_kernels


@pytest.fixture(params=["numpy", "compiled"])
def path(request, monkeypatch):
    """Run a test through the NumPy reference and through the compiled kernels."""
    use_kernels(monkeypatch, request.param)
