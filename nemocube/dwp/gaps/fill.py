"""Filling the gaps of a labelled grid, in two steps: work out the weights, then apply them to the models.

`which_nodes` chooses the gaps, `fill_weights` finds their weights by one of the `methods`, `by_chunk` applies
those, `fill_check` tests each filled model, and `fill_report` records what was done.
"""

from collections.abc import Hashable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ... import schema, status
from ...array_types import Bools, Floats
from ...errors import warn
from ...schema import UNPHYSICAL, Status
from .. import physical
from ..labels import choose, grid_dims, layout, model_names, sorted_axes
from ..weights import Axis
from . import by_chunk, fill_check, fill_report, methods, refill, yardsticks
from .fill_weights import FillWeights, find_weights
from .which_nodes import chosen_nodes

_LEAST_TEFF = 100  # an axis with smaller numbers holds no temperatures in kelvin


def fill_gaps(
    original: xr.Dataset,
    method: str,
    where: Any,
    dims: Iterable[Hashable] | None,
    space: str,
    quiet: bool = False,
    check: bool = True,
) -> xr.Dataset:
    """The grid with its gaps filled. The arguments are those of `.dwp.fill_gaps`.

    `quiet` is for the trial fills of `converge`: nothing is warned of, any node marked as filled is filled
    anew, and the checks of a lazy cube are run at once.
    """
    choose("method", method, list(methods.METHODS))
    choose("space", space, ("auto", "linear"))
    dims_were_given = dims is not None
    dims = grid_dims(original, dims)
    cube, axes = sorted_axes(original, dims)
    cube, added_dims = _with_single_node_axes(cube, dims)
    if not quiet and status.was_filled(cube) and status.filled_nodes(cube) is None:
        warn(
            "This grid was filled before, but has lost the flags that say where, so its filled models "
            "pass for computed ones. Keep `status` or `filled`, or fill the original grid."
        )

    # 1. Work out the weights. Variables with the same holes share them.
    all_weights: list[FillWeights] = []
    weights_of: dict[Hashable, FillWeights] = {}
    for name in model_names(cube, dims):
        verdict = status.Verdict(*(_axes_first(part, dims) for part in status.verdict(cube, name, dims)))
        chosen = chosen_nodes(cube, original, where, verdict.flags, len(axes), quiet)
        if not quiet:
            verdict = refill.without_edited(
                cube, name, verdict, fill_again(cube, name, axes, verdict.flags.dims), chosen
            )
        weights = next((known for known in all_weights if known.serves(verdict)), None)
        if weights is None:
            weights = find_weights(axes, verdict, chosen, method)
            all_weights.append(weights)
        weights.names.append(name)
        weights_of[name] = weights

    # 2. Apply them to the models, lazily if the cube is lazy.
    filled = {}
    checks = {}
    for name, weights in weights_of.items():
        filled[name], checks[name] = _apply_weights(cube, name, axes, weights, space, check, quiet)

    # Record what was done, and give the result the layout of the original.
    lines = [fill_report.summary(cube, weights, method, where is not None, quiet) for weights in all_weights]
    result = cube.drop_vars(UNPHYSICAL, errors="ignore").assign(filled)
    result = fill_report.with_status_and_quality(result, all_weights)
    result = result.assign_coords(physical.flags_of(cube, filled))
    result = result.assign({name: result.variables[name].squeeze(own) for name, own in added_dims.items()})
    if not (dims_were_given or quiet) and (unused := _unused_axes(cube, dims, all_weights[0])):
        warn(
            f"fill_gaps does not interpolate along {unused}. "
            f"If those are axes too, pass dims={[*dims, *unused]}."
        )
    attrs = schema.with_history(cube.attrs, f"gaps filled (method={method}, space={space})")
    result.attrs = attrs | {"fill_report": "\n".join(lines)}
    result = fill_report.with_check_results(result, all_weights, checks, quiet)
    original_order = {
        dim: original[dim].values for dim in dims if not original.variables[dim].equals(cube.variables[dim])
    }
    return result.sel(original_order) if original_order else result


def _with_single_node_axes(
    cube: xr.Dataset, dims: Sequence[Hashable]
) -> tuple[xr.Dataset, dict[Hashable, list[Hashable]]]:
    """Give back to each variable the axes of one node that it lacks, and say which those were.

    xarray's `where` can leave a variable without them. It has the grid's holes all the same.
    """
    added = {}
    for name, array in cube.data_vars.items():
        lacking = [dim for dim in dims if dim not in array.dims]
        if lacking and all(cube.sizes[dim] == 1 for dim in lacking) and len(dims) - len(lacking) > 1:
            added[name] = lacking
    expanded = {name: cube.variables[name].set_dims([*own, *cube[name].dims]) for name, own in added.items()}
    return cube.assign(expanded), added


def fill_again(
    cube: xr.Dataset, name: Hashable, axes: Sequence[Axis], dims: Sequence[Hashable]
) -> refill.Fill:
    """A function with which `refill` can repeat an earlier fill of this variable."""

    def fill(before: Any, gaps: Bools, method: str, space: str, check: bool) -> tuple[xr.Variable, Any]:
        plan = methods.METHODS[method](axes, schema.is_computed(before), np.flatnonzero(gaps))
        weights = FillWeights(list(dims), before, writable=gaps, wanted=gaps, plan=plan, names=[name])
        filled, _ = _apply_weights(cube, name, axes, weights, space, check, quiet=True)
        return filled, plan.filler.gaps

    return fill


def _apply_weights(
    cube: xr.Dataset,
    name: Hashable,
    axes: Sequence[Axis],
    weights: FillWeights,
    space: str,
    check: bool,
    quiet: bool,
) -> tuple[xr.Variable, xr.Variable | None]:
    """A variable with its gaps filled, and the `FillCheck` of each node if the fills were checked."""
    variable = cube.variables[name]
    order, values, log, rules = layout(cube, variable, weights.dims, space)
    columns = order[len(weights.dims) :]
    never_negative = physical.never_negative(cube, name, columns) if space == "auto" else None
    yardstick = yardsticks.yardstick_for(cube, name, columns) if check else None
    filler = weights.plan.filler
    empty = weights.before == Status.MISSING
    if yardstick is None:
        solve = partial(_solve, rules, never_negative=never_negative)
        patched = by_chunk.patch(values, values, empty.ndim, log, filler, solve, empty)
        return xr.Variable(order, patched, variable.attrs).transpose(*variable.dims), None
    warning = (
        f"fill_gaps, {name}: some gaps were left empty, since no fill passed the check. See {name}_check."
    )
    checked = fill_check.CheckedFill(
        yardstick,
        rules,
        never_negative,
        shape=empty.shape,
        teff=_node_temperatures(cube, weights.dims),
        teff_axis=weights.dims.index("teff") if "teff" in weights.dims else None,
        warning=None if quiet or variable.chunks is None else warning,
    )
    filler = fill_check.with_neighbours(filler, axes, schema.is_computed(weights.before))
    patched, verdicts = by_chunk.patch_checked(values, empty, log, filler, checked)
    filled = xr.Variable(order, patched, variable.attrs).transpose(*variable.dims)
    return filled, xr.Variable(weights.dims, verdicts)


def _solve(
    rules: physical.Rules | None,
    filler: methods.Filler,
    values: Floats,
    log: Bools,
    never_negative: Bools | None = None,
) -> Floats:
    """Fill without a check. Pickles of lazy grids name this function and its arguments."""
    return filler(values, log, rules, never_negative)


def _node_temperatures(cube: xr.Dataset, dims: Sequence[Hashable]) -> Floats | None:
    """Teff in kelvin, in a shape that broadcasts over `dims`. None if the cube does not give it."""
    teff = cube.variables.get("teff")
    if teff is None or not set(teff.dims) <= set(dims) or teff.attrs.get("units", "K") != "K":
        return None
    kelvin = schema.read_small(teff.to_base_variable()).set_dims(list(dims)).values.astype(np.float64)
    return kelvin if (kelvin > _LEAST_TEFF).all() else None


def _unused_axes(cube: xr.Dataset, dims: Sequence[Hashable], weights: FillWeights) -> list[Hashable]:
    """Dims outside `dims` that look like axes: the holes vary along them, or they lie among the axes."""
    model = cube.variables[weights.names[0]].dims
    lacks_usual_axis = not set(schema.AXES) <= set(dims)
    before_last = model[: max(model.index(dim) for dim in dims)] if lacks_usual_axis else ()
    numeric = [
        dim for dim in model if dim in cube.coords and cube[dim].dtype.kind in "fiu" and cube.sizes[dim] > 1
    ]
    return [dim for dim in numeric if dim not in dims and (dim in weights.dims or dim in before_last)]


def _axes_first(variable: xr.Variable, dims: Sequence[Hashable]) -> xr.Variable:
    return variable.transpose(*dims, ...).copy()


def node_flags(cube: xr.Dataset, name: Hashable, dims: Sequence[Hashable], read: bool = True) -> xr.Variable:
    """A variable's status over `dims`, followed by any other dims that its holes vary along."""
    return _axes_first(status.node_status(cube, name, dims, read), dims)
