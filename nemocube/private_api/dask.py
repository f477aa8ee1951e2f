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
