"""What nemocube uses of numba's internals. Importing this module imports numba."""

from collections.abc import Callable
from typing import Any

from numba.core import cgutils, config, event, types
from numba.core.codegen import get_host_cpu_features

__all__ = ["before_compiling", "cgutils", "cpu_features", "types"]  # the two modules serve to write LLVM code


def cpu_features() -> str:
    """The features that numba compiles for, such as "+avx2,+fma". NUMBA_CPU_NAME=generic makes them none."""
    chosen = getattr(config, "CPU_FEATURES", None)
    return str(get_host_cpu_features() if chosen is None else chosen)


def before_compiling(call: Callable[[Any], None]) -> None:
    """Call this with each function that numba is about to compile, having found it in no cache."""

    class Listener(event.Listener):
        def on_start(self, started: Any) -> None:
            call(started.data["dispatcher"].py_func)

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", Listener())
