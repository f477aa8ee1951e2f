"""Interpolation in plain NumPy: it answers small queries, and the compiled kernels are tested against it.

Beside a hole, each corner's slopes come from the models that exist:

- along one axis, from the central parabola, else the one-sided parabola, else the secant;
- along several (the mixed terms), from the paper's stencil if it is whole, else as the mean of the
  mixed differences over the complete cells that touch the corner.

Those slopes belong to the node, not to the cell, so the first derivatives are continuous everywhere.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ...array_types import Bools, Floats, Ints
from ...errors import warn
from ..weights import Axis, Order

_FEW_NEGATIVES = 0.1


def to_space(values: Floats, log: Bools) -> Floats:
    """Values (..., column) with the log columns as logarithms. What is then not finite is NaN."""
    with np.errstate(divide="ignore", invalid="ignore"):
        result = np.log(values, dtype=np.float64) if log.any() else values.astype(np.float64)
    if log.any() and not log.all():
        result[..., ~log] = values[..., ~log]
    result[np.isinf(result)] = np.nan
    return result


def check_signs(values: Floats, log: Bools) -> None:
    """Warn if (..., column) values are so often negative that they cannot be meant for log space."""
    own = values[..., log]
    if np.count_nonzero(own < 0) > _FEW_NEGATIVES * np.count_nonzero(np.isfinite(own)):
        warn(
            "Values that are marked for log space are often negative, so the result is crude. If you derived "
            'them from a flux or structure, whose mark they keep, pass space="linear".'
        )


def _per_point(array: Floats | Bools, ndim: int) -> Floats | Bools:
    return array.reshape(array.shape + (1,) * (ndim - array.ndim))


def _slopes(block: Floats, dim: int, stencils: Floats, supports: Bools) -> Floats:
    """The two corners' slopes along `dim`; NaN where a node that one needs is NaN."""
    lines = np.moveaxis(block, dim, 1)[:, None]
    terms = np.where(_per_point(supports, lines.ndim), _per_point(stencils, lines.ndim) * lines, 0)
    return np.moveaxis(terms.sum(axis=2), 1, dim)


def _secants(block: Floats, dim: int, widths: Floats) -> Floats:
    steps = np.diff(np.moveaxis(block, dim, 1), axis=1)
    return np.moveaxis(steps * _per_point(widths[:, 1:2] / widths, steps.ndim), 1, dim)


def _mixed_slopes(block: Floats, axes: dict[int, tuple[Axis, Ints]]) -> Floats:
    """The corners' derivatives along all of `axes` (dim -> axis, cells), by the rule above."""
    whole = secants = block
    for dim, (axis, cell) in axes.items():
        whole = _slopes(whole, dim, axis.slopes[cell], axis.supports[cell])
        secants = _secants(secants, dim, axis.widths[cell])
    inside, count, total = secants, np.isfinite(secants) * 1.0, np.where(np.isfinite(secants), secants, 0)
    for dim in axes:
        inside = inside.take([1, 1], axis=dim)
        count, total = (a.take([0, 1], axis=dim) + a.take([1, 2], axis=dim) for a in (count, total))
    fallback = np.where(np.isfinite(inside), total / np.maximum(count, 1), np.nan)
    if len(axes) == 1:
        sided = _slopes(block, dim, axis.one_sided[cell], axis.one_sided[cell] != 0)
        fallback = np.where(np.isnan(sided), fallback, sided)
    return np.where(np.isnan(whole), fallback, whole)


def _hermite_data(windows: Floats, axes: Sequence[Axis], cells: Sequence[Ints]) -> Floats:
    """Turn (point, 4, ..., 4, column) windows with holes into their cells' Hermite data."""
    data = windows.copy()
    for sloped in itertools.product((False, True), repeat=len(axes)):
        if any(sloped):
            source = (slice(None), *(slice(None) if s else slice(1, 3) for s in sloped))
            target = (slice(None), *(slice(0, 4, 3) if s else slice(1, 3) for s in sloped))
            along = {a + 1: (axes[a], cells[a]) for a, s in enumerate(sloped) if s}
            data[target] = _mixed_slopes(windows[source], along)
    return data


def _outer(factors: Sequence[Floats]) -> Floats:
    """(point, 1, 4^d): the tensor product of each axis's weights."""
    product = factors[0]
    for factor in factors[1:]:
        product = (product[:, :, None] * factor[:, None, :]).reshape(len(factor), -1)
    return product[:, None, :]


def contract(
    axes: Sequence[Axis],
    values: Floats,
    log: Bools,
    points: Sequence[Floats],
    orders: Sequence[Order],
    method: str,
    holes_as_zero: bool,
) -> tuple[Floats, Ints]:
    """Interpolate (*nodes, column) values, the log columns as logarithms.

    Returns (order, point, column), and for each point the flat index of the node that it is on, or -1.
    A result is NaN where a corner that it needs is, unless `holes_as_zero` is set.
    """
    count, d = len(points[0]), len(axes)
    cells, ts = zip(*(axis.locate(x) for axis, x in zip(axes, points, strict=True)), strict=True)
    node, on_node, index = np.zeros(count, np.intp), np.ones(count, bool), []
    for a, (axis, cell, t) in enumerate(zip(axes, cells, ts, strict=True)):
        node = node * len(axis) + cell + (t == 1)
        on_node &= (t == 0) | (t == 1)
        index.append(axis.window(cell).reshape(count, *(4 if b == a else 1 for b in range(d))))
    windows = to_space(values[tuple(index)], log)
    bases = [[axes[a].basis(cells[a], ts[a], method, order[a]) for a in range(d)] for order in orders]
    weights = [_outer([axes[a].weights(cells[a], basis[a]) for a in range(d)]) for basis in bases]
    with np.errstate(invalid="ignore"):
        out = np.stack([(w @ windows.reshape(count, 4**d, -1))[:, 0] for w in weights])
        is_nan = np.isnan(out).any(axis=0) & ~np.isnan(sum(ts))[:, None]
        rows, columns = np.flatnonzero(is_nan.any(axis=1)), np.flatnonzero(is_nan.any(axis=0))
        if rows.size:
            data = windows[rows][..., columns]
            if method == "dwp":
                data = _hermite_data(data, axes, [cell[rows] for cell in cells])
            data = data.reshape(len(rows), 4**d, -1)
            holes = ~np.isfinite(data)
            for result, basis in zip(out, bases, strict=True):
                w = _outer([b[rows] for b in basis])
                sums = (w @ np.where(holes, 0, data))[:, 0]
                result[np.ix_(rows, columns)] = (
                    sums if holes_as_zero else np.where(((w != 0) @ holes)[:, 0], np.nan, sums)
                )
    return out, np.where(on_node, node, -1)
