"""What nemocube uses of numba's internals. Importing this module imports numba."""

from numba.core import cgutils, config, types
from numba.core.codegen import get_host_cpu_features

__all__ = ["cgutils", "cpu_features", "types"]  # the two modules serve to write LLVM code


def cpu_features() -> str:
    """The features that numba compiles for, such as "+avx2,+fma". NUMBA_CPU_NAME=generic makes them none."""
    chosen = getattr(config, "CPU_FEATURES", None)
    return str(get_host_cpu_features() if chosen is None else chosen)
