"""The weights of one point, compiled: what `weights.Axis` gives for arrays, for use inside the kernels.

`geometry` (axis, node, entry) describes each axis by the entries named below, and `sizes` counts its nodes.
`bases` is `weights.polynomials`. A cell's *nodes* are those of its window that exist and that the
method uses, with the last axis running fastest.
"""

import itertools
from functools import lru_cache

import numpy as np

from ....array_types import Floats, Ints
from ...weights import NEAR, Axis, Order, polynomials
from .simd import kernel, scale_16

NODE, ALIAS, END, PER_WIDTH, SLOPES, ONE_SIDED, TOLERANCE, LEFT, PER_BIN = 0, 1, 2, 3, 4, 12, 20, 21, 22
# A search would mispredict its branches. Instead, many equal bins each list the first cell that they meet.
FIRST_CELL, _BINS = np.uintp(23), 16
# The points' cells and places in them, (point, axis), and their flat cells, -1 for NaN.
Located = tuple[Ints, Floats, Ints]

SLACK = 16  # `node_weights` writes this far past a row's end


@lru_cache(maxsize=64)
def geometry_of(axes: tuple[Axis, ...]) -> tuple[Floats, Ints]:
    geometry = np.zeros((len(axes), max(map(len, axes)), int(FIRST_CELL) + _BINS))
    for rows, axis in zip(geometry, axes, strict=True):
        n = len(axis)
        rows[:n, NODE], rows[:n, ALIAS] = axis.nodes, axis.aliases
        rows[:, TOLERANCE], rows[:, LEFT] = axis.tolerance, axis.left
        rows[: n - 1, PER_WIDTH], rows[: n - 1, END] = 1 / axis.widths[:, 1], [*axis.nodes[1:-1], np.nan]
        edges, step = np.linspace(
            axis.nodes[0], axis.nodes[-1], _BINS * len(rows), endpoint=False, retstep=True
        )
        rows[:, PER_BIN] = 1 / step
        rows[:, FIRST_CELL:] = axis.nodes[1:-1].searchsorted(edges - step / 100).reshape(-1, _BINS)
        for start, stencils in ((SLOPES, axis.slopes), (ONE_SIDED, axis.one_sided)):
            rows[: n - 1, start : start + 8] = stencils.reshape(-1, 8)
    return geometry, np.array([len(axis) for axis in axes], np.intp)


@lru_cache(maxsize=64)
def cubics_of(axes: tuple[Axis, ...], orders: tuple[Order, ...], method: str, has_slopes: bool) -> Floats:
    """(order, axis, cell, power, 4): as cubics in t, the weights of the window's nodes, which are not exact
    on a node, or with `has_slopes` those of the cell's four entries in a `slopes.table`, which are.
    """
    cubics = np.zeros((len(orders), len(axes), max(map(len, axes)), 4, 4))
    for (o, order), (a, axis) in itertools.product(enumerate(orders), enumerate(axes)):
        cells, width = np.arange(len(axis) - 1), axis.widths[:, 1:2]
        for power, row in enumerate(polynomials(method)[min(order[a], 4)].T):
            own = row / width ** order[a]
            hermite = own[:, [1, 0, 2, 3]] * width ** [0, 1, 0, 1]
            cubics[o, a, cells, power] = hermite if has_slopes else axis.weights(cells, own)
    return cubics


@kernel(forceinline=True)
def find_cell(geometry: Floats, axis: int, x: float) -> tuple[np.intp, float]:
    """The cell of a point and its place in it. Near a node, only `find` gets them right."""
    place, last = (x - geometry[axis, 0, NODE]) * geometry[axis, 0, PER_BIN], _BINS * geometry.shape[1] - 1.0
    bin = np.uintp(min(place, last) if place > 0 else 0.0)
    cell = np.uintp(geometry[axis, bin // np.uintp(_BINS), FIRST_CELL + bin % np.uintp(_BINS)])
    while x >= geometry[axis, cell, END]:
        cell += np.uintp(1)
    return np.intp(cell), (x - geometry[axis, cell, NODE]) * geometry[axis, cell, PER_WIDTH]


@kernel(forceinline=True)
def near_node(t: float) -> bool:
    return abs(t * (1 - t)) < 2 * NEAR


@kernel(forceinline=True)
def find(geometry: Floats, a: int, size: int, x: float) -> tuple[int, float]:
    """`Axis.locate` for one point."""
    cell, t = find_cell(geometry, np.uintp(a), x)
    if near_node(t):
        node = cell + (t > 0.5)
        if abs(x - geometry[a, node, NODE]) <= geometry[a, 0, TOLERANCE] or x == geometry[a, node, ALIAS]:
            cell = min(max(node - int(geometry[a, 0, LEFT]), 0), size - 2)
            t = float(node - cell)
    return cell, t


@kernel
def locate(geometry: Floats, sizes: Ints, points: Floats, nodes: Ints, located: Located) -> None:
    """Fill `located` for (axis, point) points, and set `nodes` to the flat node that each is on, or to -1."""
    (d, count), (cells, ts, keys) = points.shape, located
    for p in range(count):
        key, node, on_node, total = 0, 0, True, 0.0
        for a in range(d):
            cell, t = find(geometry, a, sizes[a], points[a, p])
            cells[p, a], ts[p, a] = cell, t
            key, node = key * sizes[a] + cell, node * sizes[a] + cell + (t == 1)
            on_node, total = on_node & ((t == 0) | (t == 1)), total + t
        keys[p], nodes[p] = -1 if np.isnan(total) else key, node if on_node else -1


@kernel(forceinline=True)
def basis(geometry: Floats, bases: Floats, a: int, cell: int, t: float, order: int) -> tuple[float, ...]:
    """`Axis.basis` for one point."""
    n, step, scale = np.uintp(min(order, 4)), geometry[np.uintp(a), np.uintp(cell), PER_WIDTH], 1.0
    if order:
        scale = step if order == 1 else step * step if order == 2 else step * step * step
    return (
        scale * (bases[n, 0, 0] + t * (bases[n, 0, 1] + t * (bases[n, 0, 2] + t * bases[n, 0, 3]))),
        scale * (bases[n, 1, 0] + t * (bases[n, 1, 1] + t * (bases[n, 1, 2] + t * bases[n, 1, 3]))),
        scale * (bases[n, 2, 0] + t * (bases[n, 2, 1] + t * (bases[n, 2, 2] + t * bases[n, 2, 3]))),
        scale * (bases[n, 3, 0] + t * (bases[n, 3, 1] + t * (bases[n, 3, 2] + t * bases[n, 3, 3]))),
    )


@kernel(forceinline=True)
def weights(geometry: Floats, bases: Floats, a: int, cell: int, t: float, order: int) -> tuple[float, ...]:
    """`Axis.weights` for one point."""
    low, b1, b2, high = basis(geometry, bases, a, cell, t, order)
    axis, c = np.uintp(a), np.uintp(cell)
    return (
        low * geometry[axis, c, SLOPES] + high * geometry[axis, c, SLOPES + 4],
        low * geometry[axis, c, SLOPES + 1] + high * geometry[axis, c, SLOPES + 5] + b1,
        low * geometry[axis, c, SLOPES + 2] + high * geometry[axis, c, SLOPES + 6] + b2,
        low * geometry[axis, c, SLOPES + 3] + high * geometry[axis, c, SLOPES + 7],
    )


@kernel(forceinline=True)
def extent(bases: Floats, size: int, cell: int) -> tuple[int, int]:
    """The range of the window's places that hold the cell's nodes."""
    sloped = bases[0, 0, 1] != 0
    return 0 if sloped and cell > 0 else 1, 4 if sloped and cell < size - 2 else 3


@kernel
def node_offsets(
    bases: Floats, sizes: Ints, cells: Ints, p: int, lanes: int, padding: int, out: Ints, at: int
) -> int:
    """Write where the nodes of point p's cell lie in a (node, lanes) table. Returns their number."""
    out[at], n, stride = 0, 1, lanes
    for a in range(len(sizes) - 1, -1, -1):
        low, high = extent(bases, sizes[a], cells[p, a])
        for j in range(high - 1, low - 1, -1):
            target, shift = np.uintp(at + (j - low) * n), (cells[p, a] + j - 1 + padding) * stride
            for i in range(np.uintp(n)):
                out[target + i] = out[np.uintp(at) + i] + shift
        n, stride = n * (high - low), stride * (sizes[a] + 2 * padding)
    return n


@kernel(forceinline=True)
def _packed(
    geometry: Floats, bases: Floats, size: int, a: int, cell: int, t: float, order: int
) -> tuple[tuple[float, ...], int]:
    """The weights of the cell's nodes along one axis, moved to the front, and their number."""
    w, (low, high) = weights(geometry, bases, a, cell, t, order), extent(bases, size, cell)
    return (w[1], w[2], w[3], 0.0) if low else w, high - low


@kernel(forceinline=True)
def node_weights(
    geometry: Floats,
    bases: Floats,
    sizes: Ints,
    cells: Ints,
    ts: Floats,
    p: int,
    orders: Ints,
    o: int,
    out: Floats,
    at: int,
    spare: Floats,
) -> None:
    """Write point p's weights of its cell's nodes, for the order o. `spare` holds 4^d + 2 SLACK numbers."""
    d = len(sizes)
    count, source, target = 1, np.uintp(SLACK), np.uintp(SLACK + (1 << 2 * d - 1))
    spare[source] = 1.0
    for a in range(d - 2):
        w, n = _packed(geometry, bases, sizes[a], a, cells[p, a], ts[p, a], orders[o, a])
        for i in range(np.uintp(count)):
            factor, k = spare[source + i], target + i * np.uintp(n)
            for j in range(4):
                spare[k + np.uintp(j)] = factor * w[j]
        count, source, target = count * n, target, source
    u, m = (1.0, 0.0, 0.0, 0.0), 1
    if d > 1:
        u, m = _packed(geometry, bases, sizes[d - 2], d - 2, cells[p, d - 2], ts[p, d - 2], orders[o, d - 2])
    w, n = _packed(geometry, bases, sizes[d - 1], d - 1, cells[p, d - 1], ts[p, d - 1], orders[o, d - 1])
    for i in range(4):
        for j in range(4):
            spare[np.uintp(i * n + j)] = u[i] * w[j]
    for i in range(count):
        scale_16(spare, spare[source + np.uintp(i)], out, at + i * m * n)
