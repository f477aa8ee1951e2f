"""What nemocube reads of dask's internals. Importing this module does not import dask."""

from typing import Any


def empty_chunk(array: Any) -> Any:
    """An empty array of the same type as a dask array's chunks. Any other array is returned as it is."""
    return getattr(array, "_meta", array)


def operation_of(layer: str) -> str:
    """The operation that made a layer of a dask graph, from the layer's name.

    >>> operation_of("getitem-5f3a")
    'getitem'
    """
    return layer.partition("-")[0]


def computes_in_this_process() -> bool:
    """Whether dask is set to run tasks here, with or without threads, and not in other processes."""
    from dask import base, local, threaded

    return base.get_scheduler() in (None, threaded.get, local.get_sync)


def run_here(tasks: dict[Any, Any], keys: list[Any]) -> Any:
    """The results of some tasks of a graph, computed in this thread and unseen by progress bars."""
    from dask.local import get_sync

    return get_sync(tasks, keys, callbacks=[])


def task_counts(state: dict[str, Any]) -> tuple[int, int]:
    """How many tasks are done, and how many there are, from the state that dask passes to a callback."""
    done = len(state["finished"])
    to_do = sum(len(state[stage]) for stage in ("ready", "waiting", "running"))
    return done, done + to_do
