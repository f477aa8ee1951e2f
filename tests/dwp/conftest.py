import pytest

from nemocube.dwp.core import kernel_choice


@pytest.fixture(params=["numpy", "compiled"])
def path(request, monkeypatch):
    """Run a test through the NumPy reference and through the compiled kernels."""
    monkeypatch.setattr(kernel_choice, "SMALL_WORK", 1 << 24 if request.param == "numpy" else 0)
