"""Error estimates for a labelled cube: of its filled nodes, and of interpolation between its nodes."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .. import schema, status
from ..array_types import Bools, Floats
from ..schema import UNPHYSICAL, Status
from . import on_jump
from .apply import (
    Operation,
    Request,
    apply_to,
    apply_weights,
    find_weights,
    label_result,
    only_output,
    parse_stars,
)
from .core import evaluate, star_errors
from .core.numpy_kernel import to_space
from .gaps import by_chunk, methods
from .gaps.fill import node_flags
from .gaps.neighbours import matrix
from .interp import as_derivative, check_orders, derivative_label
from .labels import choose, grid_dims, layout, model_names, sorted_axes
from .other_axes import with_other_axes
from .weights import Axis, Order

_FILL_SHARE = 0.65  # of the adaptive method's own error; tuned by hiding models of Kurucz's 1993 grid


def _fill_errors(filler: Any, values: Floats, log: Bools) -> Floats:
    """How far each filled model lies from the adaptive estimate, together with that one's own error."""
    flat, log = values.reshape(len(values), -1), log.reshape(-1)

    def in_space(own: Floats) -> Floats:
        filled = filler.maps["own"] @ own
        best, error = filler.trials(own)
        nearest = filler.maps["nearest"] @ own
        scatter = np.abs(filler.maps["nearest"] @ own**2 - nearest**2)
        untested = np.sqrt((filled - nearest) ** 2 + (filled - filler.maps["direct"] @ own) ** 2 + scatter)
        return np.where(np.isnan(best), untested, np.hypot(filled - best, _FILL_SHARE * error))

    errors = in_space(to_space(flat, log)) * np.where(log, np.abs(filler.maps["own"] @ flat), 1)
    if (lost := np.isnan(errors)).any():
        errors[lost] = in_space(flat)[lost]
    return errors.reshape(len(errors), *values.shape[1:])


def _node_errors(cube: xr.Dataset, name: Hashable, dims: Sequence[Hashable], space: str) -> xr.Variable:
    """Zero at computed nodes, NaN at missing ones, and an estimate at filled ones."""
    variable = cube.variables[name]
    flags = node_flags(cube, name, dims, read=False)
    order, values, log, _ = layout(cube, variable, flags.dims, space)
    filled = flags.values >= Status.FILLED_DIRECT
    filler = methods.adapted(
        sorted_axes(cube, dims)[1], schema.is_computed(flags.values), np.flatnonzero(filled)
    ).filler
    filler.maps["own"] = matrix(filler.gaps[:, None], np.ones((len(filler.gaps), 1)), filled.size)
    base = np.where(filled, np.nan, 0)  # stays NaN at a filled node that no computed model vouches for
    errors = by_chunk.patch(
        values,
        abs(values * base.reshape(base.shape + (1,) * log.ndim)),
        flags.ndim,
        log,
        filler,
        _fill_errors,
    )
    return xr.Variable(order, errors, variable.attrs).transpose(*variable.dims)


def _as_errors(result: xr.Dataset) -> xr.Dataset:
    result = result.drop_vars([schema.SPACE, UNPHYSICAL], errors="ignore")
    for name in result.data_vars:
        attrs = {k: v for k, v in result.variables[name].attrs.items() if k != schema.SPACE}
        label = f"estimated error of {attrs.get('long_name', name)}"
        result.variables[name].attrs = attrs | {"error_of": str(name), "long_name": label}
    return result


def at_nodes(original: xr.Dataset, dims: Iterable[Hashable] | None, space: str) -> xr.Dataset:
    """The error of each model of the grid. Only filled models have one."""
    choose("space", space, ("auto", "linear"))
    dims = grid_dims(original, dims)
    cube = sorted_axes(original, dims)[0]
    errors = {name: _node_errors(cube, name, dims, space) for name in model_names(cube, dims)}
    result = xr.Dataset(
        errors, cube.coords, schema.with_history(cube.attrs, "errors of the filled nodes estimated")
    )
    return _as_errors(
        result.sel({dim: original[dim].values for dim in dims}) if cube is not original else result
    )


def _inherited(
    axes: Sequence[Axis],
    errors: Floats,
    log: Bools,
    coords: Sequence[Floats],
    threads: int = 1,
    *,
    order: Order,
) -> Floats:
    """The nodes' errors, interpolated linearly. Beyond an end they are those at the end."""
    for a, (axis, n) in enumerate(zip(axes, order, strict=True)):
        if n and len(axis) > 1:
            errors = star_errors.from_nodes(axis, errors, a, n)
    inside = [x.clip(axis.nodes[0], axis.nodes[-1]) for axis, x in zip(axes, coords, strict=True)]
    return evaluate.interpolate(
        axes, errors, log, inside, threads, orders=[(0,) * len(axes)], method="linear"
    )


def _order(derivative: Mapping[Hashable, int], names: Sequence[Hashable]) -> Order:
    return tuple(derivative.get(name, 0) for name in names)


def at_stars(
    cube: xr.Dataset,
    indexers: Mapping[Hashable, Any],
    dims: Iterable[Hashable] | None,
    bounds: str,
    space: str,
    derivative: Mapping[Hashable, int] | None = None,
    warn: bool = True,
) -> xr.Dataset:
    """The error of interpolating at the stars, with what they inherit from filled models.

    With `warn`, a derivative's stars are checked for jumps of the grid.
    """
    asked = parse_stars(cube, indexers, bounds, space)
    check_orders(derivative or {}, asked.query.axes)
    derivative = {name: n for name, n in (derivative or {}).items() if n}
    dims = None if dims is None else grid_dims(cube, dims)
    request = with_other_axes(asked, dims or schema.axes_of(cube))
    estimate = Operation(
        lambda names: partial(star_errors.estimate, names=tuple(names), order=_order(derivative, names)),
        outputs=2,
        reach=star_errors.reach(bool(derivative)),
        sloped=frozenset(request.query.axes),  # so that a star on a node gets that node's neighbours too
    )
    weights = find_weights(asked, [derivative], "dwp")
    names_all_axes = len(request.query.axes) == len(asked.query.axes)
    # With axes added, the plain values come first: only the stars that were asked for are labelled, and
    # refused if they lack a model.
    operation = estimate if names_all_axes else replace(weights.operation, gives_models=False)
    weights = replace(weights, operation=operation)
    outputs = {name: only_output(output) for name, output in apply_weights(asked, weights).items()}
    history = f"interpolation error estimated in {', '.join(map(str, asked.query.axes))}"
    result = label_result(asked, weights, outputs, history)
    if not names_all_axes:
        unchecked = replace(request, bounds="nan")
        for name in result.data_vars:
            value = result.variables[name]
            error = only_output(apply_to(unchecked, request.cube.variables[name], estimate, name))
            result[name] = value.copy(data=error.where(value.notnull()).transpose(*value.dims).data)
    _add_fill_errors(result, request, dims, derivative)
    if not derivative:
        return _as_errors(result)
    for name in result.data_vars:
        if not derivative.keys() <= set(request.cube.variables[name].dims):  # the derivative is exactly zero
            result[name] = result.variables[name].copy(data=0 * result.variables[name].data)
    if warn:
        result = on_jump.attach(result, on_jump.find(result, request, derivative), asked.query.axes)
    return _as_errors(as_derivative(result, derivative_label(derivative)))


def _add_fill_errors(
    result: xr.Dataset, request: Request, dims: Sequence[Hashable] | None, derivative: Mapping[Hashable, int]
) -> None:
    """Add in quadrature what the stars inherit from filled models."""
    cube = request.cube
    filled = status.filled_nodes(cube)
    if filled is None or not filled.values.any():
        return
    axes = (*schema.axes_of(cube), *request.query.axes)
    dims = grid_dims(cube, dims or [dim for dim in filled.dims if dim in axes])
    operation = Operation(
        lambda names: partial(_inherited, order=_order(derivative, names)),
        reach=1 if derivative else 0,
        sloped=frozenset(derivative),
    )
    for name in result.data_vars:
        if set(dims) <= set(cube.variables[name].dims):
            inherited = only_output(
                apply_to(request, _node_errors(cube, name, dims, request.space), operation)
            )
            own = result.variables[name]
            result[name] = own.copy(data=((own**2 + inherited**2) ** 0.5).data)
