"""The compiled kernel for few columns: one sum over a table for each point.

Holes are settled when the table is made, so the loop has no case for them. NaN spreads.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....array_types import Floats, Ints
from ...weights import Axis
from .. import slopes
from ..compiler import kernel
from ..query import BEYOND, GAVE_NAN, ON_NODE
from .locating import find_cell, is_inside, settle
from .simd import cubic_4, nested_sum
from .tiles import aligned

_BATCH = 64


class Table(NamedTuple):
    """Values laid out so that each cell needs four neighbouring entries along each axis.

    A complete grid has an entry for each node, and one of zeros beyond each end. A grid with holes has two
    for each node along each axis: the value and the slope.
    """

    entries: Floats  # flat, with 1 or 4 numbers an entry
    strides: tuple[int, ...]
    per_node: int  # entries along an axis


class Room(NamedTuple):
    """Where one thread works on a batch of points."""

    weights: Floats  # (order, point, axis, 4)
    starts: Ints  # (point): its cell's first entry
    sums: Floats  # (point, number of an entry)


def room_for(axes: int, orders: int) -> Room:
    return Room(np.empty(orders * _BATCH * axes * 4), np.empty(_BATCH, np.intp), np.empty(_BATCH * 4))


def lay_out(axes: tuple[Axis, ...], values: Floats, method: str, has_holes: bool) -> Table:
    """The table of (*nodes, column) values."""
    *sizes, width = values.shape
    entries = aligned((*(2 * n if has_holes else n + 2 for n in sizes), 1 if width == 1 else 4))
    entries.fill(0)
    if has_holes:
        for along, own in (slopes.at_all_nodes(axes, values) if method == "dwp" else {(): values}).items():
            entries[*(slice(int(a in along), None, 2) for a in range(len(axes))), :width] = own
    else:
        entries[*(slice(1, -1) for _ in axes), :width] = values
    return Table(entries.reshape(-1), tuple(slopes.strides_of(entries.shape)[:-1]), 1 + has_holes)


@kernel(_nrt=False)
def point_by_point(
    geometry: Floats,
    table: Table,
    cubics: Floats,
    room: Room,
    on_nodes: NDArray[Any],
    out_strides: tuple[int, int],
    points: Floats,
    out: Floats,
) -> int:
    """Fill the flat (order, point, column) `out` for flat (axis, point) coordinates.

    `on_nodes` gets the number of axes along which each point is on a node. Returns what was met.
    """
    d = len(table.strides)
    count = len(points) // d
    orders = len(cubics)
    order_stride, width = out_strides
    lanes = table.strides[-1]
    met = 0
    for start in range(0, count, _BATCH):
        size = np.uintp(_BATCH if start + _BATCH < count else count - start)
        for i in range(size):
            room.starts[i] = 0
            on_nodes[np.uintp(start) + i] = 0
        for a in range(d):  # an axis at a time, so that the searches of several points overlap
            stride = table.strides[a] * table.per_node
            for i in range(size):
                x = points[np.uintp(a * count + start) + i]
                cell, t = find_cell(geometry, a, x)
                if not is_inside(t):
                    cell, t = settle(geometry, a, x, cell, t)
                    on_nodes[np.uintp(start) + i] += t == 0 or t == 1
                    met |= BEYOND * (t < 0 or t > 1)
                    met |= ON_NODE * (on_nodes[np.uintp(start) + i] == d)
                room.starts[i] += cell * stride
                for o in range(orders):
                    block = (o * d + a) * cubics.shape[2] + cell
                    cubic_4(cubics, block, t, room.weights, ((o * _BATCH + np.intp(i)) * d + a) * 4)
        for o in range(orders):
            for i in range(size):
                j = (o * _BATCH + np.intp(i)) * d * 4
                if lanes == 1:
                    nested_sum(1, table.entries, room.starts[i], table.strides, room.weights, j, room.sums, i)
                else:
                    k = 4 * np.intp(i)
                    nested_sum(4, table.entries, room.starts[i], table.strides, room.weights, j, room.sums, k)
            target = np.uintp(o * order_stride + start * width)
            for column in range(np.uintp(width)):
                for i in range(size):
                    value = room.sums[i * np.uintp(lanes) + column]
                    out[target + i * np.uintp(width) + column] = value
                    met |= GAVE_NAN * (value != value)
    return met
