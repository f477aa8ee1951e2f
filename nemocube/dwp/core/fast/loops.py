"""The compiled loops that interpolate a list of points. `point_weights` explains `geometry` and `bases`.

`orders` is (order, axis) and `out` is (order, point, column). `located` comes from `locate`, and
`sequence` lists points sorted by cell. `origin` is the point and column of `out` where a call's share begins.
With `holes_as_zero`, a missing corner adds nothing to a result, instead of making it NaN.
"""

from collections.abc import Sequence

import numpy as np

from ....array_types import Bools, Floats, Ints
from . import hole_weights
from .point_weights import SLACK, Located, find, find_cell, near_node, node_offsets, node_weights, weights
from .simd import LANES, MOST_ROWS, kernel, nested_sum, panel_sum, prefetch

_BATCH_WEIGHTS = 1 << 17  # weights worked out at a time: they should stay in the cache
_BATCH_POINTS = 64
_HALF = LANES // 2
ON_FACE = -2


@kernel
def fused(
    geometry: Floats,
    sizes: Ints,
    table: Floats,
    strides: tuple[int, ...],
    has_slopes: bool,
    cubics: Floats,
    points: Sequence[Floats],
    orders: Ints,
    bases: Floats,
    nodes: Ints,
    out: Floats,
    first: int,
) -> None:
    """Point by point, for few columns and axes. NaN spreads.

    `table` is (column, node, 1), padded with one node of zeros at both ends of each axis, or if
    `has_slopes` a `slopes.table`; `strides` are its own. `cubics` comes from `cubics_of`. `nodes` is set as
    by `locate`, but to ON_FACE for a point that is on a node along some axes only.
    """
    d, count, outputs = len(strides), len(points[0]), len(orders)
    batch = min(count, _BATCH_POINTS)
    w, state = np.empty(batch * outputs * d * 4), np.empty((3, batch), np.intp)  # start, axes on a node, node
    for start in range(0, count, _BATCH_POINTS):
        size, at = np.uintp(min(batch, count - start)), np.uintp(start)
        state[:] = 0
        node_stride = 1
        for a in range(d - 1, -1, -1):  # an axis at a time, so that the searches of several points overlap
            axis, stride, along = np.uintp(a), strides[a] * (1 + has_slopes), points[a]
            for i in range(size):
                x, j = along[at + i], (np.intp(i) * outputs * d + a) * 4
                cell, t = find_cell(geometry, axis, x)
                near = near_node(t)
                if near:
                    cell, t = find(geometry, a, sizes[a], x)
                    state[1, i] += (t == 0) | (t == 1)
                    state[2, i] += (cell + (t == 1)) * node_stride
                for o in range(outputs):
                    if has_slopes or not near:
                        c = np.uintp(cell)
                        for k in range(4):
                            cubic = cubics[o, a, c, 3, k] * t + cubics[o, a, c, 2, k]
                            cubic = cubic * t + cubics[o, a, c, 1, k]
                            w[np.uintp(j + o * d * 4 + k)] = cubic * t + cubics[o, a, c, 0, k]
                    else:
                        for k, weight in enumerate(weights(geometry, bases, a, cell, t, orders[o, a])):
                            w[j + o * d * 4 + k] = weight
                state[0, i] += cell * stride
            node_stride *= sizes[a]
        for o in range(outputs):
            for column in range(len(table)):
                for i in range(size):
                    base, j = column * table.shape[1] + state[0, i], (np.intp(i) * outputs + o) * d * 4
                    out[o, np.uintp(first) + at + i, column] = nested_sum(table, base, strides, w, j)
        for i in range(size):
            nodes[at + i] = state[2, i] if state[1, i] == d else ON_FACE if state[1, i] else -1


@kernel(inline="always")
def _panel(
    rows: int,
    lanes: int,
    table: Floats,
    base: int,
    ahead: int,
    offsets: Ints,
    i: int,
    w: Floats,
    j: int,
    n: int,
    sums: Floats,
) -> None:
    if rows == 6:
        panel_sum(6, lanes, table, base, ahead, offsets, i, w, j, n, sums)
    elif rows == 5:
        panel_sum(5, lanes, table, base, ahead, offsets, i, w, j, n, sums)
    elif rows == 4:
        panel_sum(4, lanes, table, base, ahead, offsets, i, w, j, n, sums)
    elif rows == 3:
        panel_sum(3, lanes, table, base, ahead, offsets, i, w, j, n, sums)
    elif rows == 2:
        panel_sum(2, lanes, table, base, ahead, offsets, i, w, j, n, sums)
    else:
        panel_sum(1, lanes, table, base, ahead, offsets, i, w, j, n, sums)


@kernel
def _meet_tiles(
    table: Floats, panels: Ints, offsets: Ints, w: Floats, targets: Ints, out: Floats, first: int
) -> None:
    """Multiply each panel with each tile. A panel is (first row, rows, nodes, offsets, weights)."""
    sums = np.empty((MOST_ROWS, LANES))
    for tile in range(len(table)):
        column, base = np.uintp(first + tile * LANES), tile * table.shape[1] * LANES
        lanes = np.uintp(min(LANES, out.shape[2] - first - tile * LANES))
        for panel in range(len(panels)):
            row, rows, n, i, j = (
                panels[panel, 0],
                panels[panel, 1],
                panels[panel, 2],
                panels[panel, 3],
                panels[panel, 4],
            )
            ahead = table.shape[1] * LANES + 8 * panel % LANES  # the next tile, a cache line at a time
            for r in range(rows):
                at = (
                    (targets[row + r, 0] * out.shape[1] + targets[row + r, 1]) * out.shape[2]
                    + first
                    + tile * LANES
                )
                for lane in range(0, np.intp(lanes) + 1, 8):
                    prefetch(out, at + lane)
            if lanes > _HALF:
                _panel(rows, LANES, table, base, ahead, offsets, i, w, j, n, sums)
            else:
                _panel(rows, _HALF, table, base, ahead, offsets, i, w, j, n, sums)
            for r in range(rows):
                o, p = np.uintp(targets[row + r, 0]), np.uintp(targets[row + r, 1])
                for lane in range(lanes):
                    out[o, p, column + lane] = sums[r, lane]


@kernel
def grouped(
    geometry: Floats,
    sizes: Ints,
    table: Floats,
    absent: Bools,
    located: Located,
    sequence: Ints,
    orders: Ints,
    bases: Floats,
    holes_as_zero: bool,
    out: Floats,
    origin: tuple[int, int],
) -> None:
    """Small matrix products for the points of each cell. A row is one derivative order of one point.

    `table` is (tile, node, LANES), with zeros at the `absent` nodes (an empty array if there are none).
    NaN in single columns spreads. Weights are worked out a batch at a time and then meet every tile.
    """
    cells, ts, keys = located
    d, holes = len(sizes), len(absent) > 0
    batch = min(len(sequence), max(_BATCH_WEIGHTS // 4**d // len(orders), MOST_ROWS))
    rows = batch * len(orders)
    w, offsets = np.empty(rows * 4**d + SLACK), np.empty(batch * 4**d, np.intp)
    panels, targets = np.empty((rows, 5), np.intp), np.empty((rows, 2), np.intp)
    spare, missing, plan = (
        np.empty(4**d + 2 * SLACK),
        np.empty(4**d, np.bool_),
        hole_weights.empty_plan(d * holes),
    )
    for start in range(0, len(sequence), max(batch, 1)):
        used, row, key, n, i, j, affected = 0, 0, -2, 0, 0, 0, 0
        for p in sequence[start : start + batch]:
            prefetch(ts, p * d)
            prefetch(cells, p * d)
            prefetch(keys, p)
        for p in sequence[start : start + batch]:
            fresh = keys[p] != key or key < 0
            if fresh:
                key, i, affected = keys[p], i + n, 0
                n = node_offsets(bases, sizes, cells, p, LANES, 0, offsets, i)
                for k in range(n * holes):
                    missing[k] = absent[np.uintp(offsets[i + k]) // np.uintp(LANES)]
                    affected |= missing[k]
                if affected:
                    affected = hole_weights.plan(
                        geometry, bases, sizes, cells[p], missing, holes_as_zero, plan
                    )
            for o in range(len(orders)):
                if (fresh and o == 0) or panels[used - 1, 1] == MOST_ROWS:
                    panels[used, 0], panels[used, 1], panels[used, 2], panels[used, 3], panels[used, 4] = (
                        row,
                        0,
                        n,
                        i,
                        j,
                    )
                    used += 1
                node_weights(geometry, bases, sizes, cells, ts, p, orders, o, w, j, spare)
                if affected and not hole_weights.correct(
                    geometry, bases, cells, ts, p, orders, o, plan, affected, w, j, spare
                ):
                    w[j] = np.nan
                panels[used - 1, 1] += 1
                targets[row, 0], targets[row, 1] = o, origin[0] + p
                row, j = row + 1, j + n
        for panel in range(1, used):  # a nearly empty panel wastes its reading of the nodes
            if panels[panel, 3] == panels[panel - 1, 3]:
                moved = (panels[panel - 1, 1] - panels[panel, 1]) // 2
                panels[panel - 1, 1] -= moved
                panels[panel, 0] -= moved
                panels[panel, 1] += moved
                panels[panel, 4] -= moved * panels[panel, 2]
        _meet_tiles(table, panels[:used], offsets, w, targets, out, origin[1])


@kernel(fastmath={"contract", "reassoc", "nsz"})
def _dot(w: Floats, at: int, values: Floats, n: int) -> float:
    total = 0.0
    for k in range(np.uintp(n)):
        total += w[np.uintp(at) + k] * values[k]
    return total


@kernel
def mend(
    geometry: Floats,
    sizes: Ints,
    table: Floats,
    absent: Bools,
    columns: Ints,
    located: Located,
    sequence: Ints,
    orders: Ints,
    bases: Floats,
    holes_as_zero: bool,
    out: Floats,
    origin: tuple[int, int],
) -> None:
    """Redo the results in `columns` that a NaN neighbour turned into NaN, with slopes that avoid it."""
    cells, ts, keys = located
    d, lanes, flat = len(sizes), table.shape[2], table.reshape(-1)
    batch = min(len(sequence), max(_BATCH_WEIGHTS // 4**d // len(orders), 1))
    w, offsets = np.empty(batch * len(orders) * 4**d + SLACK), np.empty(4**d, np.intp)
    values, missing = np.empty(4**d), np.zeros(4**d, np.bool_)
    spare, plan, stop = np.empty(4**d + 2 * SLACK), hole_weights.empty_plan(d), 0
    while stop < len(sequence):
        start, first = stop, sequence[stop]
        while stop < min(len(sequence), start + batch) and keys[sequence[stop]] == keys[first]:
            stop += 1
        if keys[first] < 0:
            continue
        n, stale = node_offsets(bases, sizes, cells, first, lanes, int(lanes == 1), offsets, 0), True
        for column in columns:
            if not np.isnan(out[0, origin[0] + first, origin[1] + column]):  # alike for all points of a cell
                continue
            base, known = (column // lanes) * table.shape[1] * lanes + column % lanes, False
            for k in range(n):
                value = flat[np.uintp(base + offsets[k])]
                hole = np.isnan(value) or (
                    len(absent) > 0 and absent[np.uintp(offsets[k]) // np.uintp(LANES)]
                )
                stale, known = stale | (hole != missing[k]), known | (not hole)
                values[k], missing[k] = 0.0 if hole else value, hole
            affected = (
                hole_weights.plan(geometry, bases, sizes, cells[first], missing, holes_as_zero, plan)
                if stale and known
                else 0
            )
            j = 0
            for p in sequence[start:stop]:
                for o in range(len(orders)):
                    if stale and known:
                        node_weights(geometry, bases, sizes, cells, ts, p, orders, o, w, j, spare)
                        if not hole_weights.correct(
                            geometry, bases, cells, ts, p, orders, o, plan, affected, w, j, spare
                        ):
                            w[j] = np.nan
                    result = _dot(w, j, values, n) if known else 0.0 if holes_as_zero else np.nan
                    out[o, origin[0] + p, origin[1] + column], j = result, j + n
            stale = not known
