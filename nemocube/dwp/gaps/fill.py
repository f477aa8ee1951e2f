"""Filling the gaps of a labelled cube: which nodes are gaps, and the record of what was done."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ... import schema, status
from ...errors import InputError, warn
from ...schema import UNPHYSICAL, Status
from .. import physical
from ..labels import choose, grid_dims, layout, model_names, sorted_axes
from ..weights import Axis, Bools, Floats
from . import by_chunk, fill_check, fill_record, methods, refill, yardsticks

_LEAST_TEFF = 100  # an axis with smaller numbers holds no temperatures in kelvin


@dataclass
class _Outcome:
    """The filling of all variables that have the same holes. Arrays run over `dims`."""

    dims: list[Hashable]
    before: Any
    writable: Bools
    wanted: Bools
    plan: methods.Plan
    names: list[Hashable]

    def spread(self, base: Any, values: Any) -> Any:
        out = base.copy()
        out.flat[self.plan.filler.gaps] = values
        return out

    @property
    def after(self) -> xr.Variable:
        return xr.Variable(self.dims, self.spread(self.before, self.plan.flags))

    @property
    def quality(self) -> xr.Variable:
        unfilled = np.where(self.wanted & (self.before == Status.MISSING), 0.0, np.nan)
        return xr.Variable(self.dims, self.spread(unfilled, self.plan.quality))


def default_gaps(computed: Bools, dims: Sequence[Hashable], axes: int) -> Bools:
    """Nodes with models on both sides along an axis, or whose (teff, logg) has a model elsewhere.

    That leaves out the empty corner beyond the Eddington limit, where no star exists.
    """
    inside = np.zeros(computed.shape, bool)
    for a in range(axes):
        inside |= np.logical_or.accumulate(computed, a) & np.flip(
            np.logical_or.accumulate(np.flip(computed, a), a), a
        )
    if "teff" in dims and "logg" in dims:
        inside |= computed.any(
            axis=tuple(a for a, d in enumerate(dims) if d not in ("teff", "logg")), keepdims=True
        )
    return inside & ~computed


def _mask(cube: xr.Dataset, original: xr.Dataset, where: Any, dims: Sequence[Hashable]) -> Bools:
    """The user's choice of nodes, over `dims` of the sorted cube."""
    sizes = {dim: cube.sizes[dim] for dim in dims}
    if not isinstance(where, xr.DataArray):
        own = next(
            v.dims
            for v in (status.flag(original, "status"), *original.data_vars.values())
            if v is not None and set(dims) <= set(v.dims)
        )
        order = [dim for dim in own if dim in dims]
        if np.shape(where) not in ((), tuple(sizes[dim] for dim in order)):
            raise InputError(
                f"where= has the shape {np.shape(where)}, but the grid's is {sizes}. Pass a DataArray."
            )
        where = xr.DataArray(where, dims=order if np.ndim(where) else ())
    if where.dtype != bool or not set(where.dims) <= set(dims):
        raise InputError(
            f"where= must be True or a boolean array over {list(dims)}, not {where.dtype} over {where.dims}."
        )
    for dim in where.dims:
        own = original[dim].values
        if dim not in where.coords and where.sizes[dim] == len(own):
            where = where.assign_coords({dim: own})
        elif where.sizes[dim] != len(own) or not _same_nodes(where[dim].values, own):
            raise InputError(f"where= has other {dim} nodes than the grid. Reindex it onto the grid's first.")
    where = where.sel({d: cube[d].values for d in where.dims}, method="nearest")
    return schema.read_small(where.variable).set_dims(sizes).values


def _same_nodes(given: Any, own: Any) -> bool:
    return bool(np.allclose(np.sort(given), np.sort(own), rtol=1e-6, atol=1e-9))


def _solve(
    rules: physical.Rules | None,
    filler: methods.Filler,
    values: Floats,
    log: Bools,
    never_negative: Bools | None = None,
) -> Floats:
    return filler(values, log, rules, never_negative)


def _axes_first(variable: xr.Variable, dims: Sequence[Hashable]) -> xr.Variable:
    return variable.transpose(*dims, ...).copy()


def node_flags(cube: xr.Dataset, name: Hashable, dims: Sequence[Hashable], read: bool = True) -> xr.Variable:
    """A variable's status over `dims`, followed by any other dims that its holes vary along."""
    return _axes_first(status.node_status(cube, name, dims, read), dims)


def _plan(
    cube: xr.Dataset,
    original: xr.Dataset,
    axes: Sequence[Axis],
    verdict: status.Verdict,
    method: str,
    where: Any,
) -> _Outcome:
    dims, before = list(verdict.flags.dims), np.ascontiguousarray(verdict.flags.values)
    computed, writable = schema.is_computed(before), verdict.writable.values
    chosen = default_gaps(computed, dims, len(axes)) if where is None else _mask(cube, original, where, dims)
    wanted = chosen & writable
    plan = methods.METHODS[method](axes, computed, np.flatnonzero(wanted))
    return _Outcome(dims, before, writable, wanted, plan, [])


def _same_gaps(outcome: _Outcome, verdict: status.Verdict) -> bool:
    return (
        outcome.dims == list(verdict.flags.dims)
        and np.array_equal(outcome.before, verdict.flags.values)
        and np.array_equal(outcome.writable, verdict.writable.values)
    )


def _report(cube: xr.Dataset, outcome: _Outcome, method: str, chosen: bool, quiet: bool) -> str:
    """One line on what was filled, how well, and what was left. Warns of what fell short of the request."""
    plan, missing = outcome.plan, outcome.after.values == Status.MISSING
    text = f"{', '.join(map(str, outcome.names))}: filled {len(plan.flags):,} nodes by the {method} method"
    if len(plan.flags):
        low, middle, high = np.quantile(plan.quality, [0, 0.5, 1])
        text += f", with quality q from {low:.2f} to {high:.2f} (median {middle:.2f})"
    shortfalls = []
    if method == "relaxation" and (count := int((plan.flags == Status.FILLED_DIRECT).sum())):
        shortfalls.append(
            f"the sweeps do not settle for {count:,} nodes, which have the direct result and that status"
        )
    if (left := missing & outcome.wanted).any():
        shortfalls.append(
            f"left {left.sum():,} gaps with no computed model along any axis: "
            f"{fill_record.listed_nodes(cube, outcome.dims, left)}"
        )
    if shortfalls and not quiet:
        warn(
            f"fill_gaps, {', '.join(map(str, outcome.names))}: {'; '.join(shortfalls)}. "
            "See status and quality."
        )
    if (beyond := missing & ~outcome.wanted).any():
        reason = (
            "outside where="
            if chosen
            else "beyond the edge of the computed models (where=True fills them too)"
        )
        shortfalls.append(f"left {beyond.sum():,} nodes {reason}")
    return "; ".join([text, *shortfalls])


def _bookkeeping(cube: xr.Dataset, outcomes: Sequence[_Outcome]) -> xr.Dataset:
    """Record the outcomes. A node counts as filled if any of its variables is, at their least q."""
    quality: Any = outcomes[0].quality
    for outcome in outcomes[1:]:
        quality = np.fmin(quality, outcome.quality)
    earlier, quality_name = status.flag(cube, "quality"), status.name_for(cube, "quality")
    flags = {name: outcome.after for outcome in outcomes for name in outcome.names}
    cube = status.with_marks(status.with_flags(cube.drop_vars(quality_name, errors="ignore"), flags))
    filled = cube.variables[status.name_for(cube, schema.FILLED)]
    if earlier is not None and set(earlier.dims) <= set(filled.dims):
        quality = quality.fillna(earlier.where(filled))
    values = quality.transpose(*filled.dims).values
    return cube.assign({quality_name: xr.Variable(filled.dims, values, status.QUALITY_ATTRS)})


def _fill(
    cube: xr.Dataset,
    name: Hashable,
    axes: Sequence[Axis],
    outcome: _Outcome,
    space: str,
    check: bool,
    quiet: bool,
) -> tuple[xr.Variable, xr.Variable | None]:
    """A variable with its gaps filled, and the verdicts on them if they were checked."""
    variable = cube.variables[name]
    order, values, log, rules = layout(cube, variable, outcome.dims, space)
    columns = order[len(outcome.dims) :]
    never_negative = physical.never_negative(cube, name, columns) if space == "auto" else None
    yardstick = yardsticks.yardstick_for(cube, name, columns) if check else None
    filler = outcome.plan.filler
    empty = outcome.before == Status.MISSING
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
        teff=_node_temperatures(cube, outcome.dims),
        teff_axis=outcome.dims.index("teff") if "teff" in outcome.dims else None,
        warning=None if quiet or variable.chunks is None else warning,
    )
    filler = fill_check.with_neighbours(filler, axes, schema.is_computed(outcome.before))
    patched, verdicts = by_chunk.patch_checked(values, empty, log, filler, checked)
    filled = xr.Variable(order, patched, variable.attrs).transpose(*variable.dims)
    return filled, xr.Variable(outcome.dims, verdicts)


def _without_edited(
    cube: xr.Dataset,
    original: xr.Dataset,
    name: Hashable,
    axes: Sequence[Axis],
    verdict: status.Verdict,
    where: Any,
) -> status.Verdict:
    """The verdict, in which no node is writable whose fill has been replaced by other values."""
    dims = list(verdict.flags.dims)

    def fill(before: Any, gaps: Bools, method: str, space: str, check: bool) -> tuple[xr.Variable, Any]:
        plan = methods.METHODS[method](axes, schema.is_computed(before), np.flatnonzero(gaps))
        outcome = _Outcome(dims, before, gaps, gaps, plan, [name])
        return _fill(cube, name, axes, outcome, space, check, quiet=True)[0], plan.filler.gaps

    computed = schema.is_computed(verdict.flags.values)
    chosen = default_gaps(computed, dims, len(axes)) if where is None else _mask(cube, original, where, dims)
    return refill.without_edited(cube, name, verdict, fill, chosen)


def _node_temperatures(cube: xr.Dataset, dims: Sequence[Hashable]) -> Floats | None:
    """Teff in kelvin, in a shape that broadcasts over `dims`. None if the cube does not give it."""
    teff = cube.variables.get("teff")
    if teff is None or not set(teff.dims) <= set(dims) or teff.attrs.get("units", "K") != "K":
        return None
    kelvin = schema.read_small(teff.to_base_variable()).set_dims(list(dims)).values.astype(np.float64)
    return kelvin if (kelvin > _LEAST_TEFF).all() else None


def _with_verdicts(
    cube: xr.Dataset, outcomes: Sequence[_Outcome], verdicts: dict[Hashable, xr.Variable | None], quiet: bool
) -> xr.Dataset:
    """Record the verdicts, and apply those that are known by now."""
    for outcome in outcomes:
        kept = outcome.spread(outcome.before >= Status.FILLED_DIRECT, False)
        for name in outcome.names:
            cube = fill_record.with_check(cube, name, verdicts[name], xr.Variable(outcome.dims, kept))
    known = {name: own for name, own in verdicts.items() if own is not None and own.chunks is None}
    cube = fill_record.apply_checks(cube, known, quiet)
    return fill_record.settle(cube, quiet) if quiet else cube


def _unused_axes(cube: xr.Dataset, dims: Sequence[Hashable], outcome: _Outcome) -> list[Hashable]:
    """Beyond `dims`, those that the holes vary along, or that stand where a stellar axis is absent."""
    model = cube.variables[outcome.names[0]].dims
    before_last = model[: max(model.index(dim) for dim in dims)] if len(dims) < len(schema.AXES) else ()
    numeric = [
        dim for dim in model if dim in cube.coords and cube[dim].dtype.kind in "fiu" and cube.sizes[dim] > 1
    ]
    return [dim for dim in numeric if dim not in dims and (dim in outcome.dims or dim in before_last)]


def fill_gaps(
    original: xr.Dataset,
    method: str,
    where: Any,
    dims: Iterable[Hashable] | None,
    space: str,
    quiet: bool = False,
    check: bool = True,
) -> xr.Dataset:
    """With `quiet`, nothing is warned of, and the checks of a lazy cube are run at once."""
    choose("method", method, list(methods.METHODS))
    choose("space", space, ("auto", "linear"))
    chosen, dims = dims is not None, grid_dims(original, dims)
    cube, axes = sorted_axes(original, dims)
    # A variable that lacks only axes of one node, as `where` can leave it, has the grid's holes too.
    single = [dim for dim in dims if cube.sizes[dim] == 1]
    lacking = {name: [dim for dim in dims if dim not in array.dims] for name, array in cube.data_vars.items()}
    lacking = {
        name: own
        for name, own in lacking.items()
        if own and set(own) <= set(single) and len(dims) - len(own) > 1
    }
    cube = cube.assign(
        {name: cube.variables[name].set_dims([*own, *cube[name].dims]) for name, own in lacking.items()}
    )
    if not quiet and status.was_filled(cube) and status.filled_nodes(cube) is None:
        warn(
            "This grid was filled before, but has lost the flags that say where, so its filled models "
            "pass for computed ones. Keep `status` or `filled`, or fill the original grid."
        )
    outcomes: list[_Outcome] = []
    results = {}
    verdicts = {}
    for name in model_names(cube, dims):
        verdict = status.Verdict(*(_axes_first(part, dims) for part in status.verdict(cube, name, dims)))
        if not quiet:
            verdict = _without_edited(cube, original, name, axes, verdict, where)
        if (outcome := next((o for o in outcomes if _same_gaps(o, verdict)), None)) is None:
            outcomes.append(outcome := _plan(cube, original, axes, verdict, method, where))
        outcome.names.append(name)
        results[name], verdicts[name] = _fill(cube, name, axes, outcome, space, check, quiet)
    report = "\n".join(_report(cube, outcome, method, where is not None, quiet) for outcome in outcomes)
    result = _bookkeeping(cube.drop_vars(UNPHYSICAL, errors="ignore").assign(results), outcomes)
    result = result.assign_coords(physical.flags_of(cube, results))
    result = result.assign({name: result.variables[name].squeeze(own) for name, own in lacking.items()})
    if not (chosen or quiet) and (unused := _unused_axes(cube, dims, outcomes[0])):
        warn(
            f"fill_gaps does not interpolate along {unused}. "
            f"If those are axes too, pass dims={[*dims, *unused]}."
        )
    result.attrs = schema.with_history(cube.attrs, f"gaps filled (method={method}, space={space})") | {
        "fill_report": report
    }
    result = _with_verdicts(result, outcomes, verdicts, quiet)
    turned = {
        dim: original[dim].values for dim in dims if not original.variables[dim].equals(cube.variables[dim])
    }
    return result.sel(turned) if turned else result
