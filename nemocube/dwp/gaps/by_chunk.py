"""The second step of a fill: apply the weights to the models, in memory or chunk by chunk.

Lazily, a chunk without gaps passes through. One with gaps waits only for the chunks that they draw on.

The arrays' leading dims are the nodes, and the *columns* are the dims within one model. A `Filler` holds the
weights, and its *sources* are the nodes that it reads. Pickles of lazy grids name the tasks' functions.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...array_types import Bools, Floats, Ints
from ...errors import InputError
from ...parallel.threads import block_slices
from .methods import Filler

# Called with a filler, the (source, *columns) values that it needs, and the log columns.
Solve = Callable[[Filler, Floats, Bools], Floats]
# The same, but it also gives a verdict on each gap: a `FillCheck`.
Verdicts = NDArray[np.int8]
Checked = tuple[Floats, Verdicts]
CheckedSolve = Callable[[Filler, Floats, Bools], Checked]

VERDICT_TASKS = "verdicts-"  # how the name of a lazy array of verdicts begins


def _take(block: NDArray[Any], index: tuple[Ints, ...]) -> Floats:
    """Task: the models at some nodes of a chunk."""
    return block[index].astype(np.float64, copy=False)


def _solve(
    solve: Solve, filler: Filler, log: Bools, picks: list[tuple[Ints, Ints]], taken: list[Floats]
) -> Floats:
    """Task: gather a filler's sources from the models `taken` out of each chunk, and fill its gaps."""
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
    """Task: a copy of a chunk with the filled models in their places."""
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


def _put_columns(
    block: NDArray[Any],
    dtype: Any,
    places: list[tuple[Any, Ints]],
    results: list[Checked],
    empty: Bools,
    columns: tuple[slice, ...],
) -> NDArray[Any]:
    """Task: as `_put`, for a chunk that holds only some columns of each model."""
    return _put(block, dtype, places, [models[(slice(None), *columns)] for models, _ in results], empty)


def _verdicts(shape: tuple[int, ...], gaps: list[Ints], verdicts: list[Verdicts]) -> Verdicts:
    """The verdicts on several sets of gaps, as one array over the nodes."""
    out = np.zeros(shape, np.int8)
    for nodes, own in zip(gaps, verdicts, strict=True):
        out.flat[nodes] = own
    return out


def _float_type(values: Any) -> Any:
    return values.dtype if values.dtype.kind == "f" else np.float64


def _solve_all(values: NDArray[Any], ndim: int, log: Bools, filler: Filler, solve: Any) -> Any:
    whole = filler.part(np.arange(len(filler.gaps)))
    return solve(whole, _take(values, np.unravel_index(whole.sources, values.shape[:ndim])), log)


def _put_all(base: NDArray[Any], ndim: int, filler: Filler, models: Floats) -> NDArray[Any]:
    place = np.unravel_index(filler.gaps, base.shape[:ndim]), np.arange(len(filler.gaps))
    return _put(base, _float_type(base), [place], [models])


def patch(
    values: Any, base: Any, ndim: int, log: Bools, filler: Filler, solve: Solve, empty: Bools | None = None
) -> Any:
    """A copy of `base`, which is chunked like `values`, with the filler's gaps set from `values`.

    `empty` marks the nodes that are taken to have no values. A lazy gap among them that has some is an error.
    """
    if not filler.gaps.size:
        return base.astype(_float_type(base), copy=False)
    if isinstance(values, np.ndarray):
        return _put_all(base, ndim, filler, _solve_all(values, ndim, log, filler, solve))
    empty = np.zeros(values.shape[:ndim], bool) if empty is None else empty
    graph = _Graph(values, base, empty, log, filler, solve)
    for columns, column_part in block_slices(values.chunks[ndim:]):
        graph.solve(columns, log[column_part or ...])
        graph.put(columns, columns, _put)
    return graph.patched()


def patch_checked(
    values: Any, empty: Bools, log: Bools, filler: Filler, solve: CheckedSolve
) -> tuple[Any, Any]:
    """`values` with the filler's gaps set, and over the nodes the verdict on each: 0 where there is none.

    A verdict is on a whole model, so `solve` gets all columns at once, however they are chunked.
    """
    shape = empty.shape
    ndim = empty.ndim
    if not filler.gaps.size:
        return values.astype(_float_type(values), copy=False), np.zeros(shape, np.int8)
    if isinstance(values, np.ndarray):
        models, verdicts = _solve_all(values, ndim, log, filler, solve)
        return _put_all(values, ndim, filler, models), _verdicts(shape, [filler.gaps], [verdicts])
    whole_models = values.rechunk(dict.fromkeys(range(ndim, values.ndim), -1))
    graph = _Graph(whole_models, values, empty, log, filler, solve)
    all_columns = (0,) * log.ndim
    graph.solve(all_columns, log)
    for columns, column_part in block_slices(values.chunks[ndim:]):
        graph.put(columns, all_columns, _put_columns, tuple(column_part))
    return graph.patched(), graph.verdicts(all_columns)


class _Graph:
    """The dask tasks of a fill: take the sources from their chunks, solve, put the results in place.

    `columns` is always the index of a chunk along the dims that follow the nodes.
    """

    def __init__(self, values: Any, base: Any, empty: Bools, log: Bools, filler: Filler, solve: Any) -> None:
        from dask.base import tokenize

        ndim = empty.ndim
        self.empty = empty
        self.values = values
        self.base = base
        self.solver = solve
        self.shape = values.shape[:ndim]
        self.counts = values.numblocks[:ndim]
        self.starts = [np.cumsum([0, *lengths[:-1]]) for lengths in values.chunks[:ndim]]
        self.name = "fill-" + tokenize(values, base, log, filler, solve)
        self.tasks: list[Any] = []

        chunk_of_gap = self._place(filler.gaps)[0]
        groups: dict[frozenset[int], list[Ints]] = {}
        for _, rows in _split(filler.clusters):  # one task for all the clusters that lie in the same chunks
            groups.setdefault(frozenset(chunk_of_gap[rows].tolist()), []).append(rows)
        self.parts = [filler.part(np.sort(np.concatenate(rows))) for rows in groups.values()]
        sources = np.unique(np.concatenate([part.sources for part in self.parts]))
        # By chunk: the sources that lie in it.
        self.needed = {chunk: sources[rows] for chunk, rows in _split(self._place(sources)[0])}
        # By part and chunk: which of the part's sources lie there, and their rows among that chunk's.
        self.picks = [
            {
                chunk: (rows, self.needed[chunk].searchsorted(part.sources[rows]))
                for chunk, rows in _split(self._place(part.sources)[0])
            }
            for part in self.parts
        ]
        # By chunk and part: where the part's gaps lie in the chunk, and their rows in the part's result.
        self.puts: dict[int, dict[int, tuple[Any, Ints]]] = {}
        for i, part in enumerate(self.parts):
            for chunk, rows in _split(self._place(part.gaps)[0]):
                self.puts.setdefault(chunk, {})[i] = self._place(part.gaps[rows])[1], rows

    def _place(self, nodes: Ints) -> tuple[Ints, tuple[Ints, ...]]:
        """Each node's flat chunk, and its index in that chunk."""
        index = np.unravel_index(nodes, self.shape)
        chunks = [s.searchsorted(i, "right") - 1 for s, i in zip(self.starts, index, strict=True)]
        within = tuple(i - s[c] for i, s, c in zip(index, self.starts, chunks, strict=True))
        return np.ravel_multi_index(chunks, self.counts), within

    def solve(self, columns: tuple[int, ...], log: Bools) -> None:
        """Add the tasks that take the sources and fill the gaps, for one chunk of the columns."""
        from dask.task_spec import List, Task, TaskRef

        for chunk, index in enumerate(np.ndindex(self.counts)):
            if chunk in self.needed:
                source = TaskRef((self.values.name, *index, *columns))
                key = (f"take-{self.name}", chunk, *columns)
                self.tasks.append(Task(key, _take, source, self._place(self.needed[chunk])[1]))
        for i, (part, picks) in enumerate(zip(self.parts, self.picks, strict=True)):
            taken = List(*(TaskRef((f"take-{self.name}", chunk, *columns)) for chunk in picks))
            key = (f"solve-{self.name}", i, *columns)
            self.tasks.append(Task(key, _solve, self.solver, part, log, list(picks.values()), taken))

    def put(self, columns: tuple[int, ...], solved: tuple[int, ...], put: Any, *arguments: Any) -> None:
        """The chunks of the result at `columns`, from the solutions at the columns `solved`."""
        from dask.task_spec import Alias, List, Task, TaskRef

        dtype = _float_type(self.base)
        for chunk, (index, nodes) in enumerate(block_slices(self.base.chunks[: self.empty.ndim])):
            key: Any = (self.name, *index, *columns)
            block = (self.base.name, *index, *columns)
            if chunk in self.puts or self.base.dtype != dtype:
                places = self.puts.get(chunk, {})
                results = List(*(TaskRef((f"solve-{self.name}", i, *solved)) for i in places))
                inputs = TaskRef(block), dtype, list(places.values()), results, self.empty[nodes]
                self.tasks.append(Task(key, put, *inputs, *arguments))
            else:
                self.tasks.append(Alias(key, block))

    def patched(self) -> Any:
        inputs = [self.values, self.base]
        return _array(self.name, self.tasks, inputs, self.base.chunks, _float_type(self.base))

    def verdicts(self, solved: tuple[int, ...]) -> Any:
        from dask.task_spec import List, Task, TaskRef

        name = VERDICT_TASKS + self.name
        tasks = [
            Task((f"part-{name}", i), operator.getitem, TaskRef((f"solve-{self.name}", i, *solved)), 1)
            for i in range(len(self.parts))
        ]
        gaps = [part.gaps for part in self.parts]
        found = List(*(task.ref() for task in tasks))
        tasks.append(Task((name, *(0,) * len(self.shape)), _verdicts, self.shape, gaps, found))
        return _array(name, tasks, [self.patched()], tuple((n,) for n in self.shape), np.int8)


def _array(name: str, tasks: list[Any], inputs: list[Any], chunks: Any, dtype: Any) -> Any:
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph

    layers = HighLevelGraph.from_collections(name, {task.key: task for task in tasks}, inputs)
    return da.Array(layers, name, chunks, meta=np.empty((0,) * len(chunks), dtype))
