"""Making dask work through a cube from one end to the other.

Where tasks share neighbouring chunks, dask's own order wanders, and holds a share of the whole cube in
memory. It does follow a graph's longest path, so a chain of empty tasks keeps just a few rows of chunks
alive. The real tasks do not wait for the chain, and run in parallel as before.
"""

from collections.abc import Iterable, Sequence
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef


def _link(before: None, row: list[Any]) -> None:
    return None


def sweep(
    graph: dict[Any, Any], key: tuple[Any, ...], tasks: Iterable[tuple[int, TaskRef]]
) -> TaskRef | None:
    """Add a chain over (row, task) pairs to the graph. Returns its end, which the result must depend on."""
    rows: dict[int, list[TaskRef]] = {}
    for row, task in tasks:
        rows.setdefault(row, []).append(task)
    end = None
    for row in sorted(rows) if len(rows) > 1 else ():
        graph[*key, row] = Task((*key, row), _link, end, List(*rows[row]))
        end = TaskRef((*key, row))
    return end


def _as_block(results: list[Any], end: None) -> Any:
    block = np.empty(len(results), object)
    for i, result in enumerate(results):
        block[i] = result
    return block


def compute_blocks(arrays: Sequence[da.Array]) -> list[Any]:
    """Compute arrays whose blocks are small, such as receipts of writing, row by row. Returns the blocks."""
    if not arrays:
        return []
    tasks = [
        (index[int(np.argmax(array.numblocks))] if index else 0, TaskRef((array.name, *index)))
        for array in arrays
        for index in np.ndindex(array.numblocks)
    ]
    graph: dict[Any, Any] = {}
    name = f"blocks-{uuid4().hex}"
    end = sweep(graph, (f"sweep-{name}",), tasks)
    graph[name, 0] = Task((name, 0), _as_block, List(*(task for _, task in tasks)), end)
    layers = HighLevelGraph.from_collections(name, graph, arrays)  # type: ignore[arg-type]
    return list(da.Array(layers, name, ((len(tasks),),), meta=np.empty(0, object)).compute())
