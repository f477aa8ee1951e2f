"""Apply a filler to an array whose leading dims are the nodes, in memory or chunk by chunk.

Lazily, a chunk without gaps passes through. One with gaps waits only for the chunks that they draw on.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .fillers import Filler
from .threads import block_slices
from .weights import Bools, Floats, Ints

# Called with a filler, the (source, *columns) values that it needs, and the log columns.
Solve = Callable[[Filler, Floats, Bools], Floats]


def _take(block: NDArray[Any], index: tuple[Ints, ...]) -> Floats:
    return block[index].astype(np.float64, copy=False)


def _solve(
    solve: Solve, filler: Filler, log: Bools, picks: list[tuple[Ints, Ints]], taken: list[Floats]
) -> Floats:
    values = np.empty((len(filler.sources), *log.shape))
    for (target, source), rows in zip(picks, taken, strict=True):
        values[target] = rows[source]
    return solve(filler, values, log)


def _put(
    block: NDArray[Any],
    dtype: Any,
    places: list[tuple[Any, Ints]],
    results: list[Floats],
    empty: Bools | None = None,
) -> NDArray[Any]:
    out = block.astype(dtype)
    for (index, rows), result in zip(places, results, strict=True):
        if empty is not None and not np.isnan(out[tuple(i[empty[index]] for i in index)]).all():
            raise InputError(
                "The grid has a model at a node whose stored status says that it is missing, and a fill "
                'would replace it. Call .drop_vars("status") or .load() before fill_gaps().'
            )
        out[index] = result[rows]
    return out


def _split(keys: Ints) -> Iterator[tuple[int, Ints]]:
    """Each distinct key, and where it occurs."""
    order = np.argsort(keys, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        yield int(keys[rows[0]]), rows


def patch(
    values: Any, base: Any, ndim: int, log: Bools, filler: Filler, solve: Solve, empty: Bools | None = None
) -> Any:
    """A copy of `base`, which is chunked like `values`, with the filler's gaps set from `values`.

    `empty` marks the nodes that are taken to have no values. It is an error if a lazy gap there has some.
    """
    dtype, shape = base.dtype if base.dtype.kind == "f" else np.float64, values.shape[:ndim]
    if not filler.gaps.size:
        return base.astype(dtype, copy=False)
    if not isinstance(values, np.ndarray):
        empty = np.zeros(shape, bool) if empty is None else empty
        return _patch_lazily(values, base, dtype, empty, log, filler, solve)
    rows = np.arange(len(filler.gaps))
    whole = filler.part(rows)
    result = solve(whole, _take(values, np.unravel_index(whole.sources, shape)), log)
    return _put(base, dtype, [(np.unravel_index(filler.gaps, shape), rows)], [result])


def _patch_lazily(
    values: Any, base: Any, dtype: Any, empty: Bools, log: Bools, filler: Filler, solve: Solve
) -> Any:
    import dask.array as da
    from dask.base import tokenize
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import Alias, List, Task, TaskRef

    ndim = empty.ndim
    shape, counts = values.shape[:ndim], values.numblocks[:ndim]
    starts = [np.cumsum([0, *lengths[:-1]]) for lengths in values.chunks[:ndim]]

    def place(nodes: Ints) -> tuple[Ints, tuple[Ints, ...]]:
        """Each node's flat chunk, and its index in that chunk."""
        index = np.unravel_index(nodes, shape)
        chunks = [s.searchsorted(i, "right") - 1 for s, i in zip(starts, index, strict=True)]
        return np.ravel_multi_index(chunks, counts), tuple(
            i - s[c] for i, s, c in zip(index, starts, chunks, strict=True)
        )

    homes, groups = place(filler.gaps)[0], dict[frozenset[int], list[Ints]]()
    for _, rows in _split(filler.clusters):  # one task for all the clusters that lie in the same chunks
        groups.setdefault(frozenset(homes[rows].tolist()), []).append(rows)
    parts = [filler.part(np.sort(np.concatenate(rows))) for rows in groups.values()]
    sources = np.unique(np.concatenate([part.sources for part in parts]))
    needed = {chunk: sources[rows] for chunk, rows in _split(place(sources)[0])}
    picks = [
        {
            chunk: (rows, needed[chunk].searchsorted(part.sources[rows]))
            for chunk, rows in _split(place(part.sources)[0])
        }
        for part in parts
    ]
    puts: dict[int, dict[int, tuple[Any, Ints]]] = {}
    for i, part in enumerate(parts):
        for chunk, rows in _split(place(part.gaps)[0]):
            puts.setdefault(chunk, {})[i] = place(part.gaps[rows])[1], rows
    name, tasks = "fill-" + tokenize(values, base, log, filler, solve), list[Any]()
    for columns, column_part in block_slices(values.chunks[ndim:]):
        for i, (part, own) in enumerate(zip(parts, picks, strict=True)):
            taken = List(*(TaskRef((f"take-{name}", chunk, *columns)) for chunk in own))
            tasks.append(
                Task(
                    (f"solve-{name}", i, *columns),
                    _solve,
                    solve,
                    part,
                    log[column_part or ...],
                    list(own.values()),
                    taken,
                )
            )
        for chunk, (index, nodes) in enumerate(block_slices(values.chunks[:ndim])):
            key, block = (name, *index, *columns), (base.name, *index, *columns)
            if chunk in needed:
                source = TaskRef((values.name, *index, *columns))
                tasks.append(Task((f"take-{name}", chunk, *columns), _take, source, place(needed[chunk])[1]))
            if chunk in puts or base.dtype != dtype:
                mine = puts.get(chunk, {})
                results = List(*(TaskRef((f"solve-{name}", i, *columns)) for i in mine))
                tasks.append(
                    Task(key, _put, TaskRef(block), dtype, list(mine.values()), results, empty[nodes])
                )
            else:
                tasks.append(Alias(key, block))
    layers = HighLevelGraph.from_collections(name, {task.key: task for task in tasks}, [values, base])
    return da.Array(layers, name, values.chunks, meta=np.empty((0,) * values.ndim, dtype))
