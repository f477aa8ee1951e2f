"""Filling a filled cube anew without losing a model that was put in the place of a fill.

Assigning values leaves the flags as they were, so the flags cannot show such a model. The earlier fill is
therefore worked out again, and only the values that it gives back may be replaced.
"""

from collections.abc import Callable, Hashable
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from ... import schema, status
from ...array_types import Bools, Floats
from ...errors import warn
from ...schema import Status
from .fill_record import listed_nodes

# Called with the nodes' flags, the gaps, the method, the space and whether to check.
# It gives the filled variable, and the flat indices of the nodes that it wrote to.
Fill = Callable[[Any, Bools, str, str, bool], tuple[xr.Variable, Any]]

_METHODS = {
    Status.FILLED_RELAXATION: "relaxation",
    Status.FILLED_DIRECT: "direct",
    Status.FILLED_ADAPTIVE: "adaptive",
}
_SAME = 1e-5  # relative; it allows for a cube that was stored in single precision
_NEARLY_ZERO = 1e-7  # of a column's largest value


def _models_at(variable: xr.Variable, dims: list[Hashable], nodes: Bools) -> Floats:
    """(node, value): the models at some nodes, in memory."""
    data = variable.transpose(*dims, ...).data
    index = np.nonzero(nodes)
    models = data[index] if variable.chunks is None or len(dims) == 1 else data.vindex[index]
    return np.asarray(models).reshape(len(index[0]), -1)


def _earlier_state(cube: xr.Dataset, name: Hashable, flags: xr.Variable) -> tuple[Any, Bools]:
    """The flags as the earlier fill left them, and the gaps that it was to fill."""

    def at_nodes(flag: xr.Variable | None, default: float) -> Any:
        if flag is None or not set(flag.dims) <= set(flags.dims):
            return np.full(flags.shape, default)
        return flag.set_dims(dict(flags.sizes)).values

    own = status.flag(cube, f"{name}_status")
    stated = at_nodes(status.flag(cube, "status") if own is None else own, Status.CONVERGED)
    gaps = flags.values >= Status.FILLED_DIRECT
    if own is None:  # else the quality may be that of another variable's gaps
        gaps = gaps | (at_nodes(status.flag(cube, "quality"), np.nan) >= 0)
    came_later = (flags.values != Status.MISSING) & (gaps | ~(stated > 0))
    return np.where(came_later, np.int8(Status.FILLED_DIRECT), flags.values), gaps


def edited_nodes(cube: xr.Dataset, name: Hashable, status_of: xr.Variable, fill: Fill, among: Bools) -> Bools:
    """Those of the nodes `among` that are marked as filled, but hold other values than a fill gives."""
    flags = status_of.values
    dims = list(status_of.dims)
    doubted = among & (flags >= Status.FILLED_DIRECT)
    if not doubted.any():
        return doubted
    nodes = doubted.copy()
    held = _models_at(cube.variables[name], dims, nodes)
    floor = _NEARLY_ZERO * np.where(np.isfinite(held), np.abs(held), 0).max(axis=0)
    before, gaps = _earlier_state(cube, name, status_of)
    methods = [method for flag, method in _METHODS.items() if (flags == flag).any()]
    # The cube does not say which options it was filled with, so try them all.
    for space, check, method in product(("auto", "linear"), (True, False), methods):
        again, written = fill(before, gaps, method, space, check)
        same = np.isclose(_models_at(again, dims, nodes), held, _SAME, floor, equal_nan=True).all(axis=1)
        doubted[nodes] &= ~(same & np.isin(np.flatnonzero(nodes), written))
        if not doubted.any():
            break
    return doubted


def warn_of_kept(caller: str, cube: xr.Dataset, name: Hashable, dims: list[Hashable], edited: Bools) -> None:
    warn(
        f"{caller}, {name}: kept the values at {edited.sum():,} nodes that are marked as filled but "
        f"differ from what a fill of this grid gives: {listed_nodes(cube, dims, edited)}. "
        "If they are computed models, set their status to 1, so that they count as such. "
        f"To fill them anew, empty them first with .where(~grid.{schema.FILLED})."
    )


def without_edited(
    cube: xr.Dataset, name: Hashable, verdict: status.Verdict, fill: Fill, chosen: Bools
) -> status.Verdict:
    """The verdict, in which a `chosen` filled node is writable only if it still holds its fill."""
    edited = edited_nodes(cube, name, verdict.flags, fill, chosen & verdict.writable.values)
    if not edited.any():
        return verdict
    dims = list(verdict.flags.dims)
    warn_of_kept("fill_gaps", cube, name, dims, edited)
    return status.Verdict(verdict.flags, verdict.writable & xr.Variable(dims, ~edited))
