"""Values, derivatives and coverage of a labelled cube at a user's stars."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .. import schema
from ..errors import InputError
from .apply import assemble, derivatives, first, prepare
from .gaps.fill_record import settle
from .labels import choose, model_names, node_status
from .weights import Axis

WRT = "wrt"


def _check_orders(derivative: Mapping[Hashable, int], axes: Mapping[Hashable, Axis]) -> None:
    if not isinstance(derivative, Mapping):
        raise InputError(f'derivative={derivative!r} must map axes to orders, such as {{"teff": 1}}.')
    for name, order in derivative.items():
        if name not in axes:
            raise InputError(
                f"The derivative is along {name!r}, for which no value was given. Pass it too, "
                f"such as {name}=grid.{name} for all its nodes; the axes given are {list(axes)}."
            )
        if not isinstance(order, int | np.integer) or order < 0:
            raise InputError(
                f"The order of the derivative along {name} is {order!r}. Give a whole number from 0 up."
            )


def _as_derivative(result: xr.Dataset, label: str) -> xr.Dataset:
    """Mark a result as a derivative. Its units are those of the value over those of the axes."""
    result = result.drop_vars(schema.SPACE, errors="ignore")
    if "units" in result.coords:
        result = result.rename_vars(units="value_units")
    for name in result.data_vars:
        attrs = result.variables[name].attrs
        attrs.pop(schema.SPACE, None)
        if "units" in attrs:
            attrs["value_units"] = attrs.pop("units")
        attrs["derivative"] = label
    return result.assign_attrs(derivative=label)


def interp(
    cube: xr.Dataset,
    indexers: Mapping[Hashable, Any],
    method: str,
    derivative: Mapping[Hashable, int] | None,
    bounds: str,
    space: str,
) -> xr.Dataset:
    choose("method", method, ("dwp", "linear"))
    request = prepare(cube, indexers, bounds, space)
    _check_orders(derivative or {}, request.query.axes)
    operation = derivatives([derivative or {}], method)
    how = f"method={method}, space={space}, bounds={bounds}"
    result = assemble(
        request, operation, first, operation, f"interpolated in {', '.join(map(str, indexers))} ({how})"
    )
    parts = [f"d/d{name}" if n == 1 else f"d{n}/d{name}{n}" for name, n in (derivative or {}).items() if n]
    return _as_derivative(result, " ".join(parts)) if parts else result


def gradient(
    cube: xr.Dataset, indexers: Mapping[Hashable, Any], method: str, bounds: str, space: str
) -> xr.Dataset:
    choose("method", method, ("dwp", "linear"))
    request = prepare(cube, indexers, bounds, space)
    if WRT in request.cube.dims or WRT in request.query.sizes:
        raise InputError(
            f"The dim {WRT!r} exists already. Rename it, or use interp(derivative=...) for higher orders."
        )
    names = list(indexers)
    operation = derivatives([{name: 1} for name in names], method)

    def finish(variable: xr.Variable) -> xr.Variable:
        return xr.Variable((WRT, *variable.dims[1:]), variable.data, variable.attrs).transpose(..., WRT)

    result = assemble(
        request, operation, finish, operation, f"gradient in {', '.join(map(str, names))} (method={method})"
    )
    units = np.array([cube.variables[name].attrs.get("units", "") for name in names], dtype=object)
    return _as_derivative(result, f"d/d{WRT}").assign_coords(
        {WRT: np.array(names, dtype=object), "wrt_units": (WRT, units)}
    )


def covers(cube: xr.Dataset, indexers: Mapping[Hashable, Any]) -> xr.DataArray:
    """Which stars lie inside the axes and have every variable's models at the corners of their cell."""
    request = prepare(cube, indexers, "nan", "linear")
    cube = settle(request.cube, quiet=True)  # a lazy fill may yet fail its check
    dims = list(request.query.axes)
    present = xr.Variable((), True)
    for name in model_names(cube, dims):
        present = present & (node_status(cube, name, dims) > 0)
    present = present.set_dims({**present.sizes, **{dim: cube.sizes[dim] for dim in dims}})
    kept = {
        k: v.variable for k, v in cube.coords.items() if set(v.dims) <= set(present.dims) and v.dims == (k,)
    }
    marks = xr.Dataset({"covered": (present.dims, np.where(present.values, 0.0, np.nan))}, kept)
    operation, label = (
        derivatives([{}], "linear"),
        {k: v for k, v in cube.attrs.items() if k == schema.SYNTHETIC},
    )
    return (
        assemble(replace(request, cube=marks), operation, first, operation, "")["covered"]
        .notnull()
        .assign_attrs(label)
    )
