"""What `weights.Axis` does for arrays, for one point inside a kernel: its cell, and its weights as cubics."""

import itertools
from functools import lru_cache

import numpy as np

from ....array_types import Floats
from ...weights import NEAR, Axis, Order, polynomials
from ..compiler import kernel

# A *geometry* is an (axis, node, entry) array with these entries. The later ones are alike for all nodes.
NODE, ALIAS, END, PER_WIDTH, CELLS, TOLERANCE, LEFT, PER_BIN = range(8)
# A search would mispredict its branches. Instead, many equal bins each list the first cell that they meet.
# An axis has _BINS of them for each row of the geometry, at the end of that row.
_FIRST_CELL, _BINS = np.uintp(8), 16


@lru_cache(maxsize=64)
def geometry_of(axes: tuple[Axis, ...]) -> Floats:
    geometry = np.zeros((len(axes), max(map(len, axes)), int(_FIRST_CELL) + _BINS))
    for rows, axis in zip(geometry, axes, strict=True):
        nodes, cells = axis.nodes, len(axis) - 1
        rows[: cells + 1, NODE] = nodes
        rows[: cells + 1, ALIAS] = axis.aliases
        rows[:cells, END] = [*nodes[1:-1], np.nan]  # the last cell has no end
        rows[:cells, PER_WIDTH] = 1 / axis.widths[:, 1]
        rows[:, CELLS] = cells
        rows[:, TOLERANCE] = axis.tolerance
        rows[:, LEFT] = axis.left
        edges, step = np.linspace(nodes[0], nodes[-1], _BINS * len(rows), endpoint=False, retstep=True)
        rows[:, PER_BIN] = 1 / step
        rows[:, _FIRST_CELL:] = nodes[1:-1].searchsorted(edges - step / 100).reshape(-1, _BINS)
    return geometry


@lru_cache(maxsize=64)
def cubics_of(axes: tuple[Axis, ...], orders: tuple[Order, ...], method: str, of_slopes: bool) -> Floats:
    """(order, axis, cell, 5, 4): the weights of the window's four nodes, as `simd.cubic_4` takes them.

    With `of_slopes` they weigh the value and the slope at the cell's first node, then those at its second.
    """
    cubics = np.zeros((len(orders), len(axes), max(map(len, axes)), 5, 4))
    for (o, order), (a, axis) in itertools.product(enumerate(orders), enumerate(axes)):
        cells, width = np.arange(len(axis) - 1), axis.widths[:, 1:2]
        powers = polynomials(method)[min(order[a], 4)].T
        basis = np.vstack([powers, powers.sum(axis=0)])[:, None] / width ** order[a]
        own = basis[..., [1, 0, 2, 3]] * width ** [0, 1, 0, 1] if of_slopes else axis.weights(cells, basis)
        cubics[o, a, cells] = own.swapaxes(0, 1)
    return cubics


@kernel(_nrt=False, forceinline=True)
def find_cell(geometry: Floats, a: int, x: float) -> tuple[int, float]:
    """The cell of a point along an axis, and its place t in it. Unless `is_inside`, go on with `settle`."""
    axis = np.uintp(a)
    place = (x - geometry[axis, 0, NODE]) * geometry[axis, 0, PER_BIN]
    last = _BINS * geometry.shape[1] - 1.0
    place = place if place > 0 else 0.0
    bin = np.uintp(np.intp(place if place < last else last))
    cell = np.uintp(np.intp(geometry[axis, bin // np.uintp(_BINS), _FIRST_CELL + bin % np.uintp(_BINS)]))
    cell += np.uintp(x >= geometry[axis, cell, END])
    while x >= geometry[axis, cell, END]:
        cell += np.uintp(1)
    return np.intp(cell), (x - geometry[axis, cell, NODE]) * geometry[axis, cell, PER_WIDTH]


@kernel(_nrt=False, forceinline=True)
def is_inside(t: float) -> bool:
    """Whether a place is within its cell, and well clear of both nodes."""
    return t * (1 - t) > 2 * NEAR


@kernel(_nrt=False)
def settle(geometry: Floats, a: int, x: float, cell: int, t: float) -> tuple[int, float]:
    """Finish `Axis.locate` for one point: t is exactly 0 or 1 on a node."""
    node = cell + (t > 0.5)
    if abs(x - geometry[a, node, NODE]) <= geometry[a, 0, TOLERANCE] or x == geometry[a, node, ALIAS]:
        on_its_left = node == geometry[a, 0, CELLS] or (node > 0 and geometry[a, 0, LEFT] != 0)
        return node - on_its_left, 1.0 * on_its_left
    return cell, t
