"""How variables are cut into chunks and shards, and which of them an opened store holds in memory."""

import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from .. import schema
from ..errors import InputError

Lengths = Mapping[str, int]
Shape = tuple[int, ...]

_SMALL_VALUES = 2**18
_INDEX_VALUES = 2**23
_CHUNK_BYTES = 2**24  # aimed at where neither the cube's axes nor dask give a length
_MOST_CHUNK_BYTES = 2**28
_LEAST_CHUNK_BYTES = 2**14  # held only once a variable has more than _MANY_CHUNKS
_MANY_CHUNKS = 1024
_SHARD_BYTES = 2**26
_COMPRESSOR_BYTES = 2 * 10**9


def is_small(name: Hashable, dims: Sequence[Hashable], size: int, is_coord: bool) -> bool:
    """Whether a variable is read on opening: coordinates and flags are, but not a long catalogue's."""
    if not (is_coord or schema.is_bookkeeping(name)):
        return False
    if tuple(dims) == (name,):
        return size <= _INDEX_VALUES
    return size <= _SMALL_VALUES or (any(dim in schema.AXES for dim in dims) and size <= _INDEX_VALUES)


def check_lengths(option: str, lengths: Lengths, datasets: Sequence[xr.Dataset]) -> None:
    """Refuse lengths that are not whole numbers along dims of the data."""
    dims = list(dict.fromkeys(str(dim) for dataset in datasets for dim in dataset.dims))
    if not isinstance(lengths, Mapping):
        raise InputError(f"{option}={lengths!r} is not a length for each dim. Give one like {{'teff': 8}}.")
    for dim, length in lengths.items():
        if dim not in dims:
            raise InputError(f"{option} names {dim!r}, which is not a dim. The dims are {', '.join(dims)}.")
        if not isinstance(length, int | np.integer) or (length < 1 and length != -1):
            raise InputError(f"{option} gives {dim}={length!r}. Give a positive integer, or -1 for all.")


def chunk_shape(dataset: xr.Dataset, name: Hashable, asked: Lengths) -> Shape:
    """The stored chunks of one variable."""
    variable = dataset.variables[name]
    whole = tuple(max(1, size) for size in variable.shape)
    if is_small(name, variable.dims, variable.size, name in dataset.coords):
        return whole
    default = _default_shape(variable, whole, schema.axes_of(dataset))
    lengths = dict(zip(variable.dims, default, strict=True))
    shape = tuple(_within(asked.get(str(d), lengths[d]), n) for d, n in zip(lengths, whole, strict=True))
    if math.prod(shape) * variable.dtype.itemsize > _COMPRESSOR_BYTES:
        raise InputError(f"Chunks of {shape} values of {name!r} exceed 2 GB. Choose shorter ones.")
    return shape


def shard_shape(variable: xr.Variable, chunks: Shape, asked: Lengths | bool) -> Shape | None:
    """The shards of one variable, in whole chunks, or None if they would hold one chunk each."""
    if asked is False:
        return None
    if asked is True:
        shards = _grown(chunks, variable.shape, _SHARD_BYTES // 2 // variable.dtype.itemsize)
    else:
        wanted = [
            _within(asked.get(str(dim), length), max(1, size))
            for (dim, size), length in zip(variable.sizes.items(), chunks, strict=True)
        ]
        shards = tuple(math.ceil(n / length) * length for n, length in zip(wanted, chunks, strict=True))
    return None if shards == chunks else shards


def block_shape(variable: xr.Variable, unit: Shape) -> Shape:
    """The dask chunks to write with: whole stored files, so that no two tasks share one."""
    if variable.chunks is None:
        return _grown(unit, variable.shape, _CHUNK_BYTES // 4 // variable.dtype.itemsize)
    return tuple(
        n * (math.ceil(held[0] / n) if len(held) == 1 else max(1, max(held) // n)) or n
        for held, n in zip(variable.chunks, unit, strict=True)
    )


def _default_shape(variable: xr.Variable, whole: Shape, axes: Sequence[str]) -> Shape:
    values = _CHUNK_BYTES // variable.dtype.itemsize
    held = whole if variable.chunks is None else tuple(max(1, *lengths) for lengths in variable.chunks)
    if not any(dim in axes for dim in variable.dims):
        limit = values if variable.chunks is None else _MOST_CHUNK_BYTES // variable.dtype.itemsize
        return _shrunk(held, limit)
    if variable.sizes.get("wavelength", 0) >= schema.LONG_SPECTRUM:
        return _shrunk(_long_spectrum_shape(dict(zip(variable.dims, whole, strict=True)), axes), values)
    shape = tuple(schema.node_chunks(variable.sizes, axes).values())
    if math.prod(shape) > values:
        return _shrunk(tuple(map(min, shape, held)), values)
    least = min(_LEAST_CHUNK_BYTES // variable.dtype.itemsize, variable.size // _MANY_CHUNKS)
    return tuple(map(min, _grown(shape, whole, least), whole))


def _long_spectrum_shape(sizes: Mapping[Hashable, int], axes: Sequence[str]) -> Shape:
    """A few models in a stretch of wavelength, so that a line or a band reads little of the rest."""
    nodes = {dim: size for dim, size in sizes.items() if dim in axes}
    lengths = dict(zip(nodes, schema.long_spectrum_chunks(list(nodes.values())), strict=True))
    return tuple({**sizes, **lengths, "wavelength": schema.LONG_SPECTRUM}.values())


def _within(length: int, size: int) -> int:
    return size if length == -1 else min(int(length), size)


def _shrunk(shape: Shape, values: int) -> Shape:
    """Halve the longest side until the shape holds at most so many values."""
    lengths = list(shape)
    while math.prod(lengths) > values:
        longest = lengths.index(max(lengths))
        lengths[longest] = math.ceil(lengths[longest] / 2)
    return tuple(lengths)


def _grown(unit: Shape, whole: Shape, values: int) -> Shape:
    """Double the shortest side, in whole units, until the shape holds so many values or everything."""
    lengths = list(unit)
    while math.prod(lengths) < values and (short := [i for i, n in enumerate(whole) if lengths[i] < n]):
        i = min(short, key=lengths.__getitem__)
        lengths[i] = min(2 * lengths[i], math.ceil(whole[i] / unit[i]) * unit[i])
    return tuple(lengths)
