"""A table of the value and the slopes at every node, by the rule that `numpy_kernel` states.

For a grid with holes and few columns this table is small, and spares the kernels any work on the holes.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ...array_types import Floats
from ..weights import Axis


def _along(factors: Floats, lines: Floats) -> Floats:
    return factors.reshape(-1, *(1,) * (lines.ndim - 1))


def _pad(lines: Floats, fill: float) -> Floats:
    edge = np.full((1, *lines.shape[1:]), fill)
    return np.concatenate([edge, lines, edge])


def _corner_slopes(axis: Axis, stencils: Floats, lines: Floats) -> tuple[Floats, Floats]:
    """Each cell's slopes at its two corners, per unit of the axis, from (cell, corner, window) stencils."""
    padded, cells, slopes = _pad(lines, np.nan), len(axis) - 1, []
    for stencil in (stencils / axis.widths[:, 1, None, None]).transpose(1, 2, 0):
        terms = [_along(stencil[j], lines) * padded[j : j + cells] for j in range(4)]
        outer = (np.where(_along(stencil[j], lines) == 0, 0, terms[j]) for j in (0, 3))
        slopes.append(sum(outer, start=terms[1] + terms[2]))
    return slopes[0], slopes[1]


def _derivative(axes: dict[int, Axis], values: Floats) -> Floats:
    """The nodes' derivative along all of `axes` (dim -> axis); NaN where no complete cell touches one."""
    whole = secants = values
    for a, axis in axes.items():
        low, high = _corner_slopes(axis, axis.slopes, whole.swapaxes(0, a))
        whole = np.concatenate([low, high[-1:]]).swapaxes(0, a)
        secants = (np.diff(secants.swapaxes(0, a), axis=0) / _along(axis.widths[:, 1], values)).swapaxes(0, a)
    sums = np.stack([np.nan_to_num(secants), ~np.isnan(secants)], axis=-1)
    for a in axes:
        padded = _pad(sums.swapaxes(0, a), 0)
        sums = (padded[1:] + padded[:-1]).swapaxes(0, a)
    fallback = sums[..., 0] / np.where(sums[..., 1] > 0, sums[..., 1], np.nan)
    if len(axes) == 1:
        low, high = (_pad(own, np.nan) for own in _corner_slopes(axis, axis.one_sided, values.swapaxes(0, a)))
        sided = np.where(np.isnan(low[1:]), high[:-1], low[1:]).swapaxes(0, a)
        fallback = np.where(np.isnan(sided), fallback, sided)
    return np.where(np.isnan(whole), fallback, whole)


def table(axes: Sequence[Axis], values: Floats, sloped: bool) -> Floats:
    """(*nodes, column) values with two entries a node along each axis: value, and slope if `sloped`."""
    data = np.zeros((*(2 * len(axis) for axis in axes), values.shape[-1]))
    for kinds in itertools.product(range(1 + sloped), repeat=len(axes)):
        along = {a: axis for a, axis in enumerate(axes) if kinds[a]}
        data[tuple(slice(kind, None, 2) for kind in kinds)] = _derivative(along, values) if along else values
    return data
