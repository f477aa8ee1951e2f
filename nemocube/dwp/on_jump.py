"""Flag the stars whose derivatives describe a jump of the grid, and warn of them."""

from collections.abc import Collection, Hashable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import xarray as xr

from .. import schema
from ..array_types import Bools, Floats
from ..errors import warn
from .apply import Operation, Request, apply_to, only_output
from .core import jumps
from .other_axes import with_other_axes

ON_JUMP = "on_jump"
_ATTRS = {"long_name": "the derivatives rest on a jump of the grid"}
_SHARE = 0.25  # of a model's layers or wavelengths must jump. Some always do, as a front passes through them.
_SAMPLE = 24  # so many of them are looked at
_EACH_COUNTS = {"band", "color"}
_ADVICE = (
    "on a jump of the grid, where neighbouring models differ abruptly, as at the end of convection. "
    "Derivatives there describe the jump and not a star. Use a smoother grid, or compare with stars "
    "two cells away. The coordinate `on_jump` of .dwp.error(derivative=...) marks such stars."
)


def _of_variable(request: Request, name: Hashable, along: Collection[Hashable]) -> xr.Variable:
    variable = request.cube.variables[name]
    axes = {*request.query.axes, *schema.axes_of(request.cube)}
    columns = [dim for dim in variable.dims if dim not in axes and dim not in request.query.sizes]
    each_counts = not _EACH_COUNTS.isdisjoint(columns)
    strides = {dim: -(-variable.sizes[dim] // _SAMPLE) for dim in columns if not each_counts}
    sample = request.cube.isel({dim: slice(None, None, step) for dim, step in strides.items() if step > 1})
    operation = Operation(
        lambda names: partial(jumps.sizes, along=[axis in along for axis in names]),
        reach=jumps.REACH,
        sloped=frozenset(request.query.axes),
    )
    sizes = apply_to(replace(request, cube=sample, bounds="nan"), sample.variables[name], operation, name)
    share = 0 if each_counts else _SHARE
    count = np.prod([sample.sizes[dim] for dim in columns])
    return (only_output(sizes) > jumps.SMALLEST).sum(columns) > share * count


def find(result: xr.Dataset, request: Request, along: Collection[Hashable]) -> xr.Variable:
    """Which of the result's stars lie on a jump of any of its variables."""
    request = with_other_axes(request, schema.axes_of(request.cube))
    flags = [xr.Variable((), False)]
    for name in result.data_vars:
        if not set(along).isdisjoint(request.cube.variables[name].dims):
            flag, answered = _of_variable(request, name, along), result.variables[name].notnull()
            flags.append(flag & answered.any([dim for dim in answered.dims if dim not in flag.dims]))
    return reduce(xr.Variable.__or__, flags)


def _warn(result: xr.Dataset, flag: xr.Variable, axes: Collection[Hashable]) -> None:
    if count := np.count_nonzero(flag.values):
        first = dict(zip(flag.dims, np.argwhere(np.atleast_1d(flag.values))[0], strict=False))
        values = {axis: result.variables[axis].isel(first, missing_dims="ignore") for axis in axes}
        star = ", ".join(f"{axis}={x.values.item():g}" for axis, x in values.items() if x.size == 1)
        others = f" and {count - 1:,} more of the {flag.size:,} stars lie" if count > 1 else " lies"
        warn(f"{star}{others} {_ADVICE}")


def _warn_in_block(values: Floats, flag: Bools) -> Floats:
    if flag.any():
        warn(f"A star lies {_ADVICE}")  # the same words for every block, which Python shows once
    return values


def _with_warning(values: xr.Variable, flag: xr.Variable) -> xr.Variable:
    """The same values. If the flag is lazy, they warn of a jump when they are computed."""
    if flag.chunks is None:
        return values
    guarded: Any = xr.apply_ufunc(
        _warn_in_block, values, flag, dask="parallelized", output_dtypes=[values.dtype]
    )
    return values.copy(data=guarded.transpose(*values.dims).data)


def attach(result: xr.Dataset, flag: xr.Variable, axes: Collection[Hashable]) -> xr.Dataset:
    """The result with the coordinate `on_jump`. It warns at once, or if it is lazy when it is computed."""
    if flag.chunks is None:
        _warn(result, flag, axes)
    for name in result.data_vars:
        values = result.variables[name]
        if set(flag.dims) <= set(values.dims):
            result[name] = _with_warning(values, flag)
    return result.assign_coords({ON_JUMP: xr.Variable(flag.dims, flag.data, _ATTRS)})


def check(result: xr.Dataset, request: Request, along: Collection[Hashable]) -> None:
    """Warn of jumps along the stellar axes, unless the result is lazy: it would have to read more models."""
    axes = schema.axes_of(request.cube)
    along = [axis for axis in along if axis in axes]
    if along and all(variable.chunks is None for variable in result.variables.values()):
        _warn(result, find(result, request, along), request.asked.axes)
