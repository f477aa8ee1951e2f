"""How far each model lies from what its neighbours predict, in units of how well they predict each other.

A bad model is off along every axis, and to the same side. Its neighbours are off along one axis only.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...array_types import Bools, Floats
from ..weights import lagrange
from .numpy_kernel import to_space

HALO = 3
_STENCILS = ((-2, -1, 1, 2), (-1, 1, 2), (-2, -1, 1), (1, 2, 3), (-3, -2, -1), (-1, 1))  # best first
_LOG_NOISE = 1e-3  # model files carry four or five digits
_STEP_NOISE = 0.02  # in linear space: this share of the step from node to node


def _shifted(lines: Floats, step: int) -> Floats:
    """Each node's neighbour that many steps along the first dim; NaN beyond the ends."""
    out, n = np.full(lines.shape, np.nan), max(len(lines) - abs(step), 0)
    out[max(-step, 0) :][:n] = lines[max(step, 0) :][:n]
    return out


def _residuals(x: Floats, lines: Floats) -> Floats:
    """Each node's value less the polynomial through its adjacent ones along the first dim."""
    out = np.full(lines.shape, np.nan)
    for steps in _STENCILS:
        weights = lagrange(np.stack([_shifted(x, step) for step in steps], axis=-1), x)
        rows = np.flatnonzero(np.isfinite(weights[:, 0]) & np.isnan(out).reshape(len(x), -1).any(axis=1))
        terms = (
            weights[rows, i].reshape(-1, *(1,) * (lines.ndim - 1)) * lines[rows + step]
            for i, step in enumerate(steps)
        )
        out[rows] = np.where(np.isnan(out[rows]), lines[rows] - sum(terms), out[rows])
    return out


def _around(squares: Floats, dims: Sequence[int], distance: int, core: tuple[slice, ...]) -> Floats:
    """The mean over the nodes at that distance along `dims`, NaN left out, for the nodes of the core."""
    total, count = np.zeros((2, *squares[core].shape))
    for b in dims:
        lines = np.moveaxis(squares[tuple(slice(None) if a == b else s for a, s in enumerate(core))], b, 0)
        for step in (-distance, distance):
            near = np.moveaxis(_shifted(lines, step)[core[b]], 0, b)
            total, count = total + np.nan_to_num(near), count + ~np.isnan(near)
    return total / np.where(count, count, np.nan)


def departures(nodes: Sequence[Floats], values: NDArray[Any], log: Bools, core: tuple[slice, ...]) -> Floats:
    """For the `core` of (*nodes, *columns) values: the residual over its expected size, value by value."""
    table, live = to_space(values, log), [a for a, x in enumerate(nodes) if len(x) > 2]
    low = high = scale = steps = np.full(table[core].shape, np.nan)
    for a in live:
        near = tuple(
            slice(None) if b == a else slice(max(s.start - 1, 0), s.stop + 1) for b, s in enumerate(core)
        )
        inner = tuple(
            s if b == a else slice(s.start - n.start, s.stop - n.start)
            for b, (s, n) in enumerate(zip(core, near, strict=True))
        )
        lines = np.moveaxis(table[near], a, 0)
        residuals = np.moveaxis(_residuals(nodes[a], lines), 0, a)
        low, high = np.fmin(low, residuals[inner]), np.fmax(high, residuals[inner])
        aside = [b for b in live if b != a]  # on a lone axis: the nearest nodes whose stencils lack this one
        usual = _around(residuals**2, aside or [a], 1 if aside else HALO, inner)
        scale = np.fmin(scale, usual + 0 * residuals[inner])
        if not log.all():
            steps = np.fmax(
                steps, np.abs(np.moveaxis(_shifted(lines, 1) - _shifted(lines, -1), 0, a))[inner] / 2
            )
    size = np.maximum(np.maximum(low, -high), 0)
    noise = np.where(log, _LOG_NOISE, _STEP_NOISE * steps + 1e-9 * np.abs(table[core]) + 1e-300)
    return size / (np.sqrt(scale) + noise)
