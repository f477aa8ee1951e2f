"""The paper's loop: fill the gaps both ways, start the atmosphere code from each, keep the best, repeat."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from typing import Any
from uuid import uuid4

import dask
import numpy as np
import xarray as xr

from ... import progress, schema, status
from ...errors import InputError, warn
from ...schema import FILLED, Status
from ..labels import grid_dims, model_names
from ..weights import Floats, Ints
from . import solver_run
from .fill import fill_gaps
from .solver_run import Attempt

_METHODS = ("relaxation", "direct")
# The paper's order of preference.
_RANKS = [(kind, method) for kind in (Status.CONVERGED, Status.PARTIALLY_CONVERGED) for method in _METHODS]


def _try_node(run: Callable[..., Attempt], starts: dict[str, tuple[str, xr.Dataset]]) -> dict[str, Attempt]:
    """Try each new start of one node, until one converges fully."""
    results = {}
    for key, (_, start) in starts.items():
        results[key] = run(start, key=key)
        if results[key].status == Status.CONVERGED:
            break
    return results


def _set_block(block: Any, index: Sequence[Ints], rows: Floats, block_info: Any = None) -> Any:
    spans = block_info[0]["array-location"] if block_info else [(0, n) for n in block.shape]
    inside = np.all([(i >= low) & (i < high) for i, (low, high) in zip(index, spans, strict=False)], axis=0)
    if not inside.any():
        return block
    out, columns = block.copy(), [slice(*span) for span in spans[len(index) :]]
    out[tuple(i[inside] - low for i, (low, _) in zip(index, spans, strict=False))] = rows[(inside, *columns)]
    return out


def _flags(cube: xr.Dataset, name: Hashable, dims: list[Hashable]) -> xr.Variable:
    flags = status.node_status(cube, name, dims)
    if extra := [dim for dim in flags.dims if dim not in dims]:
        raise InputError(
            f"The models also differ in {extra[0]}. Add it to dims=, or select one of its nodes."
        )
    return flags.transpose(*dims).copy()


def _with_models(
    cube: xr.Dataset, dims: list[Hashable], names: Sequence[Hashable], won: dict[tuple[int, ...], Attempt]
) -> xr.Dataset:
    """The cube with the new models, in each variable that the solver gave and that had a gap there."""
    new: dict[Hashable, xr.Variable] = {}
    after = {name: _flags(cube, name, dims) for name in names}
    for name in names:
        variable, flags = cube.variables[name], after[name].values
        nodes = [node for node in won if name in won[node].values and not schema.is_computed(flags[node])]
        if nodes:
            index, rows = tuple(np.array(nodes).T), np.array([won[node].values[str(name)] for node in nodes])
            turned = variable.transpose(*dims, ...)
            data: Any = turned.data
            data = (
                _set_block(data, index, rows)
                if variable.chunks is None
                else data.map_blocks(_set_block, index, dask.delayed(rows), meta=data._meta)
            )
            flags[index] = [won[node].status for node in nodes]
            new[name] = turned.copy(data=data).transpose(*variable.dims)
    return status.with_flags(cube.assign(new), after)


def _starts(
    cube: xr.Dataset, dims: list[Hashable], names: Sequence[Hashable], wanted: xr.DataArray
) -> dict[tuple[int, ...], dict[str, tuple[str, xr.Dataset]]]:
    """For each gap that can be filled: key -> the method and the starting model, without repeats."""
    starts: dict[tuple[int, ...], dict[str, tuple[str, xr.Dataset]]] = {}
    for method in _METHODS:
        full = fill_gaps(cube, method, wanted, dims, "auto", quiet=True)
        flags = _flags(full, names[0], dims).values
        nodes = np.argwhere((flags == Status[f"FILLED_{method.upper()}"]) & wanted.values)
        full = full.drop_vars([name for name in full.data_vars if name in status.flag_names(full)])
        models = (
            full.isel({dim: xr.Variable("model", i) for dim, i in zip(dims, nodes.T, strict=True)}).compute()
            if len(nodes)
            else None
        )
        for i, node in enumerate(map(tuple, nodes.tolist())):
            start = models.isel(model=i)  # type: ignore[union-attr]
            starts.setdefault(node, {}).setdefault(solver_run.key_of(start, dims, names), (method, start))
    return starts


def _table(before: Any, after: Any, gains: Sequence[Counter[Any]]) -> str:
    """The paper's table of counts before and after, then each loop's gain by order of preference."""
    total, lines = (
        before.size,
        [f"{'':<20}{'before':>9}{'after':>9}{'change':>8}{'% before':>10}{'% after':>9}"],
    )
    counts = [[int((flags == kind).sum()) for flags in (before, after)] for kind, _ in _RANKS[::2]]
    counts += [[total - sum(column) for column in zip(*counts, strict=True)], [total, total]]
    for label, (old, new) in zip(
        ("fully converged", "partially converged", "missing or filled", "sum"), counts, strict=True
    ):
        lines.append(
            f"{label:<20}{old:>9,}{new:>9,}{new - old:>+8,}{100 * old / total:>10.2f}"
            f"{100 * new / total:>9.2f}"
        )
    lines += [
        "",
        f"{'loop':<6}"
        + "".join(f"{f'{kind}, {method}':>21}" for kind in ("full", "partial") for method in _METHODS),
    ]
    lines += [
        f"{i + 1:<6}" + "".join(f"{gain[rank]:>21,}" for rank in _RANKS) for i, gain in enumerate(gains)
    ]
    return "\n".join(lines)


def _with_remarks(report: str, tried: dict[str, Attempt]) -> str:
    """The report, followed by the runs that broke or did not fit the grid. Warns of what was lost."""

    def lines(kind: str) -> list[str]:
        texts = {key: getattr(result, kind) for key, result in tried.items()}
        return [f"{key.rpartition('_')[0]}: {text}" for key, text in texts.items() if text]

    faults, unused = lines("fault"), lines("unused")
    for found, what in ((faults, "broke"), (unused, "gave a variable that does not fit the grid")):
        if found:
            warn(
                f"The solver {what} in {len(found)} of {len(tried)} runs; "
                f"convergence_report lists them. The first: {found[0]}"
            )
    for heading, found in (
        ("Runs that broke", faults),
        ("Models that were changed", lines("remark") + unused),
    ):
        if found:
            report += f"\n\n{heading}:\n" + "\n".join(found)
    return report


def converge(
    cube: xr.Dataset,
    solver: solver_run.Solver,
    where: Any,
    dims: Iterable[Hashable] | None,
    resume: Any,
    timeout: float | None,
    max_loops: int | None,
) -> xr.Dataset:
    if not callable(solver):
        raise InputError(
            f"The solver {solver!r} cannot be called. Pass a function, or nc.ProgramSolver for a program."
        )
    dims = grid_dims(cube, dims)
    names = sorted(model_names(cube, dims), key=lambda name: name != "structure")
    before = {name: _flags(cube, name, dims) for name in names}
    # The loop works on a copy in which every filled model may be filled anew.
    original, cube = cube, status.with_flags(cube.drop_vars(status.flag_names(cube)), before)
    first = fill_gaps(cube, "relaxation", where, dims, "auto", quiet=True)
    wanted = first[status.name_for(first, FILLED)].transpose(*dims).reset_coords(drop=True)
    if isinstance(where, xr.DataArray):
        wanted = wanted & where.reindex_like(wanted, method="nearest").variable
    notes = None if resume is None else solver_run.Notes(resume)
    run = partial(solver_run.attempt, solver, names=names, timeout=timeout, notes=notes)
    models: dict[tuple[int, ...], Attempt] = {}
    tried: dict[str, Attempt] = {}
    gains: list[Counter[Any]] = []
    while (not gains or gains[-1]) and len(gains) != max_loops:
        starts = _starts(cube, dims, names, wanted)
        fresh = [{key: start for key, start in own.items() if key not in tried} for own in starts.values()]
        with progress.computing(f"Loop {len(gains) + 1}: {len(starts)} gaps"):
            for results in dask.compute(
                *(
                    dask.delayed(partial(_try_node, run, own))(dask_key_name=f"solve-{uuid4().hex}")
                    for own in fresh
                    if own
                )
            ):
                tried |= results
        won, gain = {}, Counter[Any]()
        for node, own in starts.items():
            ranked = {
                (tried[key].status, method): tried[key] for key, (method, _) in own.items() if key in tried
            }
            if rank := next((rank for rank in _RANKS if rank in ranked), None):
                won[node] = ranked[rank]
                gain[rank] += 1
        gains.append(gain)
        cube = _with_models(cube, dims, names, won)
        models |= won
    cube = _with_models(original, dims, names, models)
    table = _table(before[names[0]].values, _flags(cube, names[0], dims).values, gains)
    report = _with_remarks(table, tried)
    result = fill_gaps(cube, "relaxation", wanted, dims, "auto")
    step = f"{sum(gain.total() for gain in gains)} models converged from filled ones in {len(gains)} loops"
    return result.assign_attrs(schema.with_history(result.attrs, step), convergence_report=report)
