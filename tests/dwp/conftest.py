import pytest

from nemocube.dwp.core import point_list


@pytest.fixture(params=["numpy", "compiled"])
def path(request, monkeypatch):
    """Run a test through the NumPy reference and through the compiled kernels."""
    monkeypatch.setattr(point_list, "SMALL_WORK", 1 << 24 if request.param == "numpy" else 0)
