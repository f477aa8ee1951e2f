"""Filling the nodes where no model converged, and closing them with an atmosphere code."""

from typing import Any

from ... import released


def __getattr__(name: str) -> Any:
    if name == "_solve":  # released pickles name it here
        return released.member(__name__, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
