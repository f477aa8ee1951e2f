"""Functions that old pickles of lazy interpolations name, with their released arguments.

Nothing else calls them. Each takes a kernel's arguments last.
"""

from typing import Any

from ..array_types import Floats
from .apply import keep_rising
from .core import star_errors
from .physical import Rules
from .weights import ArrayFunction


def zeroed(function: ArrayFunction, outputs: list[int], *args: Any) -> Floats:
    out = function(*args)
    out[outputs] *= 0
    return out


def kept_physical(function: ArrayFunction, rules: Rules, *args: Any) -> Floats:
    axes, values, _, coords, *threads = args
    out = function(*args)
    keep_rising(out[0], rules, axes, values, coords, *threads)
    return out


def estimate(axes: Any, *args: Any) -> Floats:
    return star_errors.estimate(axes, *args, names=(None,) * len(axes), order=(0,) * len(axes))
