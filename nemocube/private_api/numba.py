"""What nemocube uses of numba's internals. Importing this module imports numba."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from numba.core import cgutils, compiler, compiler_machinery, config, event, lowering, typed_passes, types
from numba.core.codegen import get_host_cpu_features

# The two modules serve to write LLVM code.
__all__ = ["CompilerForSize", "around_compiling", "cgutils", "cpu_features", "types"]


def cpu_features() -> str:
    """The features that numba compiles for, such as "+avx2,+fma". NUMBA_CPU_NAME=generic makes them none."""
    chosen = getattr(config, "CPU_FEATURES", None)
    return str(get_host_cpu_features() if chosen is None else chosen)


def around_compiling(wrapper: Callable[[Any], AbstractContextManager[Any]]) -> None:
    """Compile each function that numba found in no cache within `wrapper(function)`."""
    entered: list[AbstractContextManager[Any]] = []  # numba compiles in one thread at a time

    class Listener(event.Listener):
        def on_start(self, started: Any) -> None:
            entered.append(wrapper(started.data["dispatcher"].py_func))
            entered[-1].__enter__()

        def on_end(self, ended: Any) -> None:
            if entered:
                entered.pop().__exit__(None, None, None)

    event.register("numba:compile", Listener())


class _LowerForSize(lowering.Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _LoweringForSize(typed_passes.NativeLowering):
    _name = "nemocube_lowering_for_size"
    lowering_class = _LowerForSize


class CompilerForSize(compiler.CompilerBase):
    """A `pipeline_class` that keeps LLVM from unrolling and vectorising loops, as a C compiler's -Os does."""

    def define_pipelines(self) -> list[Any]:
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [
            (_LoweringForSize if step is typed_passes.NativeLowering else step, description)
            for step, description in manager.passes
        ]
        manager.finalize()
        return [manager]
