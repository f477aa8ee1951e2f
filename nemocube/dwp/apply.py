"""From a labelled cube and a user's stars to the arrays of `engine` or `blocks`, and back to labels."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .. import schema, status
from ..errors import InputError
from ..parallel.threads import default_threads
from ..schema import FILLED, UNPHYSICAL
from ..status import FILLED_ATTRS
from . import coverage, physical
from .core import evaluate, non_negative
from .gaps import fill_record
from .labels import choose, holds_values, layout, sorted_axes
from .stars import Query, parse, with_axes
from .weights import Axis, Floats

_OUTPUT = "__output__"


@dataclass(frozen=True)
class Request:
    """A cube with ascending axes, and the stars: as `asked`, and as a `query` with `bounds` applied."""

    cube: xr.Dataset
    query: Query
    asked: Query
    bounds: str
    space: str


@dataclass(frozen=True)
class Operation:
    """What to work out at each star. `kernel(axis names)` gives a function like `engine.interpolate`."""

    kernel: Callable[[Sequence[Hashable]], Callable[..., Floats]]
    outputs: int = 1
    reach: int = 1
    sloped: frozenset[Hashable] = frozenset()
    gives_models: bool = False
    method: str | None = None  # of the interpolant, if the outputs are its values or derivatives


def prepare(cube: xr.Dataset, indexers: Mapping[Hashable, Any], bounds: str, space: str) -> Request:
    choose("bounds", bounds, ("raise", "nan", "extrapolate"))
    choose("space", space, ("auto", "linear"))
    if not indexers:
        raise InputError("No parameters were given. Name at least one axis and its value, such as teff=5777.")
    dims = list(indexers)
    cube, axes = sorted_axes(with_axes(cube, dims), dims)
    # The grid's own order of the axes, so that no result depends on the order of the keywords.
    widest = max((v.dims for v in cube.variables.values()), key=lambda own: len(set(own) & set(dims)))
    order = [dim for dim in widest if dim in dims] + [dim for dim in dims if dim not in widest]
    asked = parse(cube, {dim: axes[dims.index(dim)] for dim in order}, {dim: indexers[dim] for dim in order})
    points = {name: _bounded(name, point, asked.axes[name], bounds) for name, point in asked.points.items()}
    return Request(cube, replace(asked, points=points), asked, bounds, space)


def _bounded(name: Hashable, point: xr.Variable, axis: Axis, bounds: str) -> xr.Variable:
    data: Any = point.data
    check = partial(coverage.within_bounds, name=name, axis=axis, bounds=bounds)
    checked = (
        check(data)
        if isinstance(data, np.ndarray)
        else data.map_blocks(check, meta=np.empty((0,) * data.ndim))
    )
    return point if checked is data else xr.Variable(point.dims, checked)


def derivatives(orders: Sequence[Mapping[Hashable, int]], method: str) -> Operation:
    """The operation that gives one output for each mapping of axis to order."""

    def kernel(names: Sequence[Hashable]) -> Callable[..., Floats]:
        own = [tuple(order.get(name, 0) for name in names) for order in orders]
        function = partial(evaluate.interpolate, orders=own, method=method)
        constant = [
            i for i, order in enumerate(orders) if any(n and k not in names for k, n in order.items())
        ]
        return partial(_zeroed, function, constant) if constant else function

    sloped = frozenset(name for order in orders for name, n in order.items() if n)
    return Operation(kernel, len(orders), int(method == "dwp"), sloped, not sloped, method)


def _zeroed(function: Callable[..., Floats], outputs: list[int], *args: Any) -> Floats:
    """For a variable that does not vary along an axis, whose derivative is therefore zero."""
    out = function(*args)
    out[outputs] *= 0
    return out


def kept_physical(function: Callable[..., Floats], rules: physical.Rules, *args: Any) -> Floats:
    """Run an interpolation, and straighten the profiles that fall where those of the cell's corners rise."""
    axes, values, _, coords, *threads = args
    out = function(*args)
    broken = rules.broken(out[0], *threads)
    if not broken.any():
        return out
    shape = np.broadcast_shapes(*(x.shape for x in coords))
    stars = broken.reshape(*shape, -1).any(axis=-1)
    models, points = out[0][stars], [np.broadcast_to(x, shape)[stars] for x in coords]
    box = [evaluate.bounding_box(axis, x, 0, False) for axis, x in zip(axes, points, strict=True)]
    near, rises = (
        [axis.crop(s.start, s.stop) for axis, s in zip(axes, box, strict=True)],
        rules.rises(values[tuple(box)]),
    )
    inside = [np.clip(x, axis.nodes[0], axis.nodes[-1]) for axis, x in zip(near, points, strict=True)]
    linear = np.zeros(rises.shape[len(axes) :], bool)
    rules.straighten(
        models,
        evaluate.interpolate(near, rises, linear, inside, orders=[(0,) * len(axes)], method="linear")[0],
    )
    out[0][stars] = models
    return out


def _guard(request: Request, name: Hashable, names: list[Hashable], values: Any) -> coverage.Guard:
    """What is known of a variable's missing models, given its values with the axes `names` first."""
    cube, variable = request.cube, request.cube.variables[name]
    what = f"{name} model" if f"{name}_status" in cube.variables else "model"
    axes = {axis: request.query.axes[axis] for axis in names}
    if _is_incidental(cube, name, names):
        return coverage.Guard(axes, what, None, False)
    # Beside other variables, one that is NaN throughout is so for a reason of its own.
    alone = len(set(cube.data_vars) - set(status.flag_names(cube))) == 1
    if isinstance(values, np.ndarray):
        return coverage.Guard(axes, what, None if alone else np.ones(values.shape[: len(names)], bool), True)
    known = status.present(cube, name, names, read=False)
    if known is not None and not alone and not known.values.any():
        return coverage.Guard(axes, what, None, False)
    # A task must see all of a node's values to know that it is missing.
    kept = [dim for dim in variable.dims if dim in schema.AXES and dim not in names]
    can_look = all(len(variable.chunksizes[dim]) == 1 for dim in kept)
    if known is not None:
        present = np.asarray(
            known.transpose(*names, ...).values.any(axis=tuple(range(len(names), known.ndim)))
        )
        verdicts = fill_record.check_of(cube, name)
        may_fail = verdicts is not None and verdicts.chunks is not None  # a fill that is yet to be checked
        in_one_chunk = max(values.numblocks[len(names) :], default=1) == 1
        return coverage.Guard(axes, what, present, in_one_chunk or (may_fail and can_look), may_fail)
    return coverage.Guard(axes, what, None, can_look)


def _is_incidental(cube: xr.Dataset, name: Hashable, names: list[Hashable]) -> bool:
    """Whether a variable is one number a node beside the models proper. Its NaN is no missing model."""
    if cube.variables[name].ndim > len(names) or status.flag(cube, "status") is None:
        return False
    return any(
        set(names) < set(cube.variables[key].dims) and holds_values(key, cube.variables[key], cube)
        for key in cube.data_vars
    )


def apply(
    request: Request, variable: xr.Variable, operation: Operation, name: Hashable | None = None
) -> xr.Variable:
    """The operation's outputs along a leading dim. Only the cube's own variables, given by `name`, are
    taken in log space and checked for missing models.
    """
    query = request.query
    names = [axis for axis in query.axes if axis in variable.dims]
    axes, coords = [query.axes[axis] for axis in names], query.coords(names)
    order, values, log, rules = layout(
        request.cube, variable, names, "linear" if name is None else request.space
    )
    function = operation.kernel(names)
    if rules is not None and operation.gives_models:
        function = partial(kept_physical, function, rules)
    if name is not None and operation.method is not None and request.space == "auto":
        marks = physical.never_negative(request.cube, name, order[len(names) :])
        if (marks & ~log).any():
            value = None if operation.gives_models else derivatives([{}], operation.method).kernel(names)
            function = partial(non_negative.cut_off, function, value, marks)
            values = non_negative.with_whole_marks(values, marks)
    lazy_stars, lazy_values = (
        not all(isinstance(x, np.ndarray) for x in coords),
        not isinstance(values, np.ndarray),
    )
    if name is not None and request.bounds != "nan":
        guard = _guard(request, name, names, values)
        if guard.present is not None and lazy_values and not lazy_stars:
            coverage.require_models(guard.axes, guard.present, coords, guard.what)
        function = partial(guard, function)
        if guard.look and lazy_values:
            values = values.rechunk(dict.fromkeys(range(len(names), values.ndim), -1))
    if lazy_stars or lazy_values:
        from .core import lazy

        sloped = tuple(axis in operation.sloped for axis in names)
        out: Any = lazy.run(
            lazy.Job(function, operation.outputs, operation.reach, sloped), axes, values, log, coords
        )
    else:
        out = function(axes, values, log, coords, default_threads())
    found = [_OUTPUT, *query.dims_of(names), *order[len(names) :]]
    placed = (own for dim in variable.dims for own in (query.points[dim].dims if dim in names else [dim]))
    dims = [_OUTPUT, *dict.fromkeys(placed)]
    return xr.Variable(dims, out.transpose([found.index(dim) for dim in dims]), variable.attrs)


def first(variable: xr.Variable) -> xr.Variable:
    return xr.Variable(variable.dims[1:], variable.data[0, ...], variable.attrs)


def used_filled(request: Request, operation: Operation) -> xr.Variable | None:
    """Whether a filled node has weight in each result: interpolate marks that are zero elsewhere."""
    filled, query = status.filled_nodes(request.cube), request.query
    if filled is None or not (names := [axis for axis in query.axes if axis in filled.dims]):
        return filled
    if not filled.values.any():
        sizes = {dim: query.sizes[dim] for dim in query.dims_of(names)}
        sizes |= {dim: n for dim, n in filled.sizes.items() if dim not in names}
        if all(query.points[name].chunks is None for name in names):
            return xr.Variable(list(sizes), np.zeros(list(sizes.values()), bool), FILLED_ATTRS)
    marks = np.zeros(filled.shape)
    where = np.flatnonzero(filled.values)
    marks.flat[where] = 2 + np.sin(where * 1.0)  # unequal, so that no two weights cancel
    marks[~status.any_model(request.cube, filled.dims)] = np.nan
    result = apply(request, xr.Variable(filled.dims, marks), operation)
    return xr.Variable(result.dims[1:], (abs(result.data) > 0).any(axis=0), FILLED_ATTRS)


def assemble(
    request: Request,
    operation: Operation,
    finish: Callable[[xr.Variable], xr.Variable],
    weights: Operation,
    step: str,
) -> xr.Dataset:
    """Apply an operation to each variable and label the result. `weights` tells which nodes take part."""
    cube, query, axes = request.cube, request.query, request.query.axes.keys()
    data: dict[Hashable, xr.Variable] = {}
    coords = dict(query.labels)
    for name, variable in cube.variables.items():
        is_data = name in cube.data_vars
        if axes.isdisjoint(variable.dims):
            if operation.gives_models or not is_data:
                (data if is_data else coords)[name] = variable
        elif is_data and holds_values(name, variable, cube):
            data[name] = finish(apply(request, variable, operation, name))
        elif name not in axes and holds_values(name, variable, cube):
            coords[name] = first(apply(request, variable, derivatives([{}], "dwp")))
    coords.pop(UNPHYSICAL, None)
    if operation.gives_models:
        coords |= physical.flags_of(cube, data)
    if (filled := used_filled(request, weights)) is not None:
        coords[status.name_for(cube, FILLED)] = filled
    coords |= request.asked.points
    indexes = {name: index for name, index in cube.xindexes.items() if name in coords and name not in axes}
    for name, variable in coords.items():
        if variable.dims == (name,) and name not in indexes and variable.chunks is None:
            indexes[name] = xr.indexes.PandasIndex.from_variables({name: variable}, options={})
            coords |= indexes[name].create_variables({name: variable})
    result = xr.Coordinates(coords | data, indexes).to_dataset().reset_coords(list(data))  # the quickest way
    result.attrs = schema.with_history(cube.attrs, step)
    return result
