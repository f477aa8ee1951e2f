"""Lays values out for the compiled kernels and calls them. Importing this module imports numba."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ....array_types import Bools, Floats, Ints
from ....parallel.threads import run_all, slices
from ...weights import Axis, Order, polynomials
from .. import kernel_choice, numpy_kernel, slopes
from ..kernel_choice import Kernel
from .loops import fused, grouped, mend
from .point_weights import NODE, TOLERANCE, Located, cubics_of, geometry_of, locate
from .simd import LANES, kernel

_POINTS_IN_CACHE = 1 << 16
_VALUES_IN_CACHE = 1 << 16


@kernel
def _fill_tiles(
    values: Floats, first: int, floors: Floats, table: Floats, nodes: Ints, absent: Bools, nan_columns: Bools
) -> None:
    """Copy columns into tiles for a range of nodes, with NaN for what is infinite or not above its floor.

    Marks the nodes that are NaN throughout as `absent`, and columns with other NaN as `nan_columns`.
    """
    width = np.uintp(len(floors))
    for node in range(nodes[0], nodes[1]):
        row, bad = values[node, first : first + len(floors)], 0
        for column in range(width):
            bad += not ((row[column] > floors[column]) & (row[column] < np.inf))
        absent[node] = bad == len(floors)
        for tile in range(len(table)):
            at = np.uintp(tile * LANES)
            used = min(np.uintp(LANES), width - at)
            for lane in range(used):
                table[tile, node, lane] = row[at + lane]
            for lane in range(used, np.uintp(LANES)):
                table[tile, node, lane] = 1.0
        for column in range(len(floors) if bad else 0):
            if not floors[column] < row[column] < np.inf:
                table[column // LANES, node, column % LANES] = np.nan
                nan_columns[column] |= not absent[node]


def _aligned(shape: tuple[int, ...]) -> Floats:
    """An empty array that starts on a cache line, so that no vector load straddles two."""
    spare = np.empty(math.prod(shape) + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + math.prod(shape)].reshape(shape)


def _locate(grid: tuple[Floats, Ints], points: Sequence[Floats], nodes: Ints) -> Located:
    shape = len(nodes), len(points)
    cells, ts, keys = np.empty(shape, np.intp), np.empty(shape), np.empty(len(nodes), np.intp)
    for part in slices(len(nodes), _POINTS_IN_CACHE):
        locate(*grid, np.stack([x[part] for x in points]), nodes[part], (cells[part], ts[part], keys[part]))
    return cells, ts, keys


def _tiles(flat: Floats, log: Bools, first: int, threads: int) -> tuple[Floats, Bools, Ints]:
    """`Table.data`, `.absent` and `.nan_columns` for the columns that begin at `first`."""
    table, floors = _aligned((-(-len(log) // LANES), len(flat), LANES)), np.where(log, 0, -np.inf)
    absent, nan_columns = np.empty(len(flat), bool), np.zeros((threads, len(log)), bool)
    linear_tiles, linear_lanes = np.divmod(np.flatnonzero(~log), LANES)

    def fill(share: tuple[int, slice]) -> None:
        thread, nodes = share
        for part in slices(nodes.stop, _VALUES_IN_CACHE // len(log), nodes.start):
            _fill_tiles(
                flat, first, floors, table, np.array([part.start, part.stop]), absent, nan_columns[thread]
            )
            if log.any():
                block = table[:, part]
                kept, block[linear_tiles, :, linear_lanes] = block[linear_tiles, :, linear_lanes], 1
                np.log(block, out=block)
                block[linear_tiles, :, linear_lanes] = kept

    run_all(fill, enumerate(slices(len(flat), -(-len(flat) // threads))), threads)
    table[:, absent] = 0
    return table, absent if absent.any() else absent[:0], np.flatnonzero(nan_columns.any(axis=0))


def _by_column(values: Floats) -> tuple[Floats, tuple[int, ...]]:
    """(column, node, 1) from (*nodes, column), and the axes' strides in it."""
    *sizes, width = values.shape
    return values.reshape(-1, width).T.reshape(width, -1, 1).copy(), tuple(
        math.prod(sizes[a + 1 :]) for a in range(len(sizes))
    )


class Table:
    """A range of the columns of C-contiguous (*nodes, column) values, the log ones as logarithms.

    Attributes:
        data: The values as `mend` takes them. For CELL_BY_CELL they are in tiles, as `grouped` takes them.
        absent: Which nodes are NaN in every column. Empty if none is.
        nan_columns: The columns that have NaN at other nodes.
        few: For POINT_BY_POINT, the table that `fused` takes, its strides, and whether it holds slopes.
    """

    def __init__(
        self,
        axes: tuple[Axis, ...],
        values: Floats,
        log: Bools,
        method: str,
        columns: slice,
        chosen: Kernel,
        threads: int,
    ) -> None:
        self.first = columns.start
        self.method = method
        log = log[columns]
        self.few: tuple[Floats, tuple[int, ...], bool] | None = None
        if chosen is Kernel.CELL_BY_CELL:
            self.data, self.absent, self.nan_columns = _tiles(
                values.reshape(-1, values.shape[-1]), log, self.first, threads
            )
            return
        own = numpy_kernel.to_space(values, log)
        self.data, strides = _by_column(np.pad(own, [(1, 1)] * len(axes) + [(0, 0)]))
        self.absent, self.nan_columns = (
            np.zeros(0, bool),
            np.flatnonzero(np.isnan(self.data).any(axis=(1, 2))),
        )
        if kernel_choice.use_slope_table(own.shape, has_holes=bool(self.nan_columns.size)):
            self.few = *_by_column(slopes.table(axes, own, method == "dwp")), True
        else:
            self.few = self.data, strides, False

    @property
    def has_holes(self) -> bool:
        return bool(self.absent.size or self.nan_columns.size)

    def contract(
        self,
        axes: tuple[Axis, ...],
        points: Sequence[Floats],
        orders: Sequence[Order],
        holes_as_zero: bool,
        out: Floats,
        first: int,
        threads: int,
    ) -> Ints:
        """`numpy_kernel.contract`, written into `out` from the point `first` on. Returns the nodes."""
        grid, count, origin = geometry_of(axes), len(points[0]), (first, self.first)
        rule, nodes = (np.array(orders, np.intp), polynomials(self.method)), np.empty(count, np.intp)
        mend_arguments = *grid, self.data, self.absent, self.nan_columns
        if self.few is None:
            located = _locate(grid, points, nodes)

            def share(sequence: Ints) -> None:
                grouped(*grid, self.data, self.absent, located, sequence, *rule, holes_as_zero, out, origin)
                if self.nan_columns.size:
                    mend(*mend_arguments, located, sequence, *rule, holes_as_zero, out, origin)

            run_all(
                share, np.array_split(np.argsort(located[2]), 1 if threads == 1 else 8 * threads), threads
            )
            return nodes
        has_slopes = self.few[2]
        table = *grid, *self.few, cubics_of(axes, tuple(orders), self.method, has_slopes)
        alike = tuple(
            np.broadcast_to(np.ascontiguousarray(x), count) for x in points
        )  # all read-only: one type
        fused(*table, alike, *rule, nodes, out, first)
        if self.nan_columns.size:
            redo = np.isnan(out[0, first : first + count]).any(axis=1)
            if has_slopes and not holes_as_zero:
                redo &= nodes != -1  # within a cell, NaN means that a corner is missing, and is right
            rows = np.flatnonzero(redo)
            if rows.size:
                located, again = (
                    _locate(grid, [x[rows] for x in points], np.empty_like(rows)),
                    out.take(first + rows, 1),
                )
                mend(*mend_arguments, located, np.argsort(located[2]), *rule, holes_as_zero, again, (0, 0))
                out[:, first + rows] = again
        return nodes

    def one_point_arguments(self, axes: tuple[Axis, ...], log: Bools) -> tuple[Any, ...]:
        """The leading arguments of `one_point`."""
        orders = tuple(tuple(int(a == b) for b in range(len(axes))) for a in range(-1, len(axes)))
        few = self.few or (self.data, (1,), False)  # if unused, numba still needs its types
        cubics = cubics_of(axes, orders, self.method, few[2])
        return (
            *geometry_of(axes),
            self.data,
            self.absent,
            self.nan_columns,
            (*few, cubics),
            log,
            polynomials(self.method),
        )


@kernel
def one_point(
    geometry: Floats,
    sizes: Ints,
    table: Floats,
    absent: Bools,
    nan_columns: Ints,
    few: tuple[Floats, tuple[int, ...], bool, Floats],
    log: Bools,
    bases: Floats,
    point: Floats,
    out: Floats,
) -> bool:
    """Set `out` (order, 1, column) to the value, then the gradient if there is room, in a single call.

    False leaves the point to the general path: it is off the grid, on a node, or has NaN in its result.
    """
    d = len(sizes)
    for a in range(d):
        slack = geometry[a, 0, TOLERANCE]
        if not geometry[a, 0, NODE] - slack <= point[a] <= geometry[a, sizes[a] - 1, NODE] + slack:
            return False
    points, nodes, orders = point.reshape(d, 1), np.empty(1, np.intp), np.zeros((len(out), d), np.intp)
    for a in range(len(out) - 1):
        orders[a + 1, a] = 1
    located = np.empty((1, d), np.intp), np.empty((1, d)), np.empty(1, np.intp)
    sequence, holes_as_zero, origin = np.zeros(1, np.intp), np.False_, (np.intp(0), np.intp(0))
    locate(geometry, sizes, points, nodes, located)
    if table.shape[2] == 1:
        fused(geometry, sizes, *few, points, orders, bases, nodes, out, origin[0])
    else:
        grouped(geometry, sizes, table, absent, located, sequence, orders, bases, holes_as_zero, out, origin)
    if np.isnan(out.sum()):
        mend(
            geometry,
            sizes,
            table,
            absent,
            nan_columns,
            located,
            sequence,
            orders,
            bases,
            holes_as_zero,
            out,
            origin,
        )
        if np.isnan(out.sum()):
            return False
    for column in range(len(log)):
        if log[column]:
            if nodes[0] >= 0:
                return False
            out[0, 0, column] = np.exp(out[0, 0, column])
            for o in range(1, len(out)):
                out[o, 0, column] *= out[0, 0, column]
    return True


@kernel
def scan(rows: Floats, positive: Bools, rising: Bools, step: int, out: Bools) -> None:
    """`physical.Rules.broken` in one pass. A row is a structure, with its layers `step` columns apart."""
    for r in range(len(rows)):
        count = 0
        for i in range(np.uintp(step)):
            count += positive[i] & (rows[r, i] <= 0)
        for i in range(np.uintp(step), np.uintp(rows.shape[1])):
            value = rows[r, i]
            count += (positive[i] & (value <= 0)) | (rising[i] & (value <= rows[r, i - np.uintp(step)]))
        out[r] = count > 0
