"""The arithmetic on blocks of spectra, in memory or as dask arrays. No labels here."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ..array_types import Floats
from .masks import plain

# A band's rows of the (wavelength x band) matrix: the first sample, and weights by (sample, reddening).
Column = tuple[int, Floats]
BLOCK_BYTES = 2**22  # so many bytes of flux stay in the cache while every band takes its turn


def _mean_fluxes(flux: NDArray[Any], columns: Sequence[Column]) -> Floats:
    """(..., wavelength) -> (..., reddening, band).

    Each band multiplies only its own stretch of the spectrum. That skips the matrix's zeros, which
    are nearly all of it, and keeps a NaN elsewhere in the spectrum out of the band.
    """
    rows = plain(flux).reshape(-1, flux.shape[-1])
    depth = columns[0][1].shape[1]
    used = [(band, start, weights) for band, (start, weights) in enumerate(columns) if len(weights)]
    low = min((start for _, start, _ in used), default=0)
    high = max((start + len(weights) for _, start, weights in used), default=1)
    count = max(BLOCK_BYTES // (8 * (high - low)), 16)
    result = np.empty((len(rows), depth, len(columns)))
    with np.errstate(invalid="ignore", over="ignore"):
        for first in range(0, len(rows), count):
            block = rows[first : first + count, low:high]
            if block.dtype != np.float64 or block.strides[1] != 8:
                block = np.ascontiguousarray(block, np.float64)
            sums = np.zeros((len(columns), len(block), depth))
            for band, start, weights in used:
                np.matmul(block[:, start - low : start - low + len(weights)], weights, out=sums[band])
            result[first : first + count] = sums.transpose(1, 2, 0)
    return result.reshape(*flux.shape[:-1], depth, len(columns))


def _within(columns: Sequence[Column], low: int, high: int) -> list[Column]:
    """The columns cut to the samples of one chunk."""
    return [(max(at - low, 0), rows[max(low - at, 0) : max(high - at, 0)]) for at, rows in columns]


def mean_fluxes(flux: Any, columns: Sequence[Column]) -> Any:
    """Each band's mean flux. Each chunk along wavelength adds its share; those in no band are not read."""
    if not hasattr(flux, "dask"):
        return _mean_fluxes(flux, columns)
    import dask.array as da

    edges = np.cumsum([0, *flux.chunks[-1]])
    parts = {chunk: _within(columns, *edges[chunk : chunk + 2]) for chunk in range(len(edges) - 1)}
    needed = [chunk for chunk, part in parts.items() if any(len(rows) for _, rows in part)]
    shares = [
        da.map_blocks(
            partial(_mean_fluxes, columns=parts[chunk]),
            flux.blocks[(slice(None),) * (flux.ndim - 1) + (chunk,)] if len(parts) > 1 else flux,
            chunks=(*flux.chunks[:-1], (columns[0][1].shape[1],), (len(columns),)),
            new_axis=flux.ndim,
            meta=np.empty((0,) * (flux.ndim + 1)),
        )
        for chunk in needed or [0]
    ]
    return shares[0] if len(shares) == 1 else da.stack(shares).sum(axis=0)


def _along_last(function: Callable[[Floats], Floats], values: Any, size: int) -> Any:
    if not hasattr(values, "dask"):
        return function(values)
    meta = np.empty((0,) * values.ndim)
    return values.map_blocks(function, chunks=(*values.chunks[:-1], (size,)), meta=meta)


def _magnitudes(means: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        result = np.log10(means)
    result *= -2.5
    result[np.isinf(result)] = np.nan
    return result


def magnitudes(means: Any) -> Any:
    """-2.5 log10 of the mean fluxes, and NaN where one is not positive and finite."""
    return _along_last(_magnitudes, means, means.shape[-1])


def _combine(values: Floats, matrix: Floats, constants: Floats) -> Floats:
    rows = values.reshape(-1, values.shape[-1])
    result = np.empty((len(rows), matrix.shape[1]))
    terms = csr_array(matrix.T)  # being sparse, it never multiplies a NaN by zero
    count = max(BLOCK_BYTES // (64 * len(matrix)), 1)
    for first in range(0, len(rows), count):
        np.add((terms @ rows[first : first + count].T).T, constants, out=result[first : first + count])
    return result.reshape(*values.shape[:-1], matrix.shape[1])


def combine(values: Any, matrix: Floats, constants: Floats) -> Any:
    """`values @ matrix + constants`, where a NaN spoils only the combinations that use it."""
    return _along_last(partial(_combine, matrix=matrix, constants=constants), values, matrix.shape[1])
