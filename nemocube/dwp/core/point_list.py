"""Interpolate a grid's values at a list of points.

A *column* is one of the numbers that each model has, such as the flux at one wavelength. This module runs
the kernel that `kernel_choice` names, in threads, and takes care of columns that are interpolated as
logarithms, also where they are zero or negative.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ...array_types import Bools, Floats, Ints
from ...parallel.threads import run_all, slices
from ..weights import Axis, Order
from . import chain_rule, kernel_choice, numpy_kernel
from .kernel_choice import Kernel

if TYPE_CHECKING:
    from .fast.compiled import Table

_THREADED_WORK = 1 << 24
_MANY_COLUMNS = 64
_TABLE_BYTES = 1 << 29  # beyond this, columns are laid out in blocks of whole tiles
_CACHED_VALUES = 1 << 18
_POINT_BLOCK = 1 << 19


def from_space(out: Floats, log: Bools, orders: Sequence[Order]) -> None:
    """Turn the log columns of (order, ..., column) back in has_sign, the derivatives by the chain rule."""
    if not log.any():
        return
    linear = np.flatnonzero(~log)
    kept, out[..., linear] = out[..., linear], 0
    if len(orders) == 1:
        np.exp(out, out=out)
    else:
        for target, result in zip(
            out, chain_rule.exp(dict(zip(orders, out, strict=True))).values(), strict=True
        ):
            target[...] = result
    out[..., linear] = kept


@dataclass
class GridValues:
    """(*nodes, column) values on axes of two nodes or more. NaN marks a hole, column by column.

    With `keep`, the layout made for the compiled kernels is kept for later calls.
    """

    axes: tuple[Axis, ...]
    values: Floats
    log: Bools
    method: str = "dwp"
    keep: bool = False

    def at(self, points: Sequence[Floats], orders: Sequence[Order], threads: int = 1) -> Floats:
        """(order, point, column): the derivatives of the given orders. Beyond the ends it extrapolates."""
        zero = (0,) * len(self.axes)
        needed = (
            chain_rule.with_lower_orders(orders) if self.log.any() else list(dict.fromkeys([zero, *orders]))
        )
        out = self._evaluate(self.axes, points, needed, threads)
        for result, order in zip(out[1:], needed[1:], strict=True):
            result[np.isnan(out[0])] = np.nan
            if order in orders:
                self._try_other_cells(points, order, out[0], result)
        rows = [needed.index(order) for order in orders]
        return out[rows[0] :] if rows == list(range(rows[0], len(needed))) else out[rows]

    def kernel_for(self, points: int) -> Kernel:
        return kernel_choice.for_points(points, self.values.shape, reused=self.keep)

    @cached_property
    def table(self) -> "Table":
        """All columns, laid out for the compiled kernels."""
        return self._lay_out(slice(0, len(self.log)), self.kernel_for(1), 1)

    @cached_property
    def has_negatives(self) -> Bools:
        """For each column, whether any node is negative in it."""
        return np.asarray((self.values < 0).any(axis=tuple(range(len(self.axes)))))

    def _lay_out(self, columns: slice, kernel: Kernel, threads: int) -> "Table":
        from .fast.compiled import Table

        return Table(self.axes, self._contiguous, self.log, self.method, columns, kernel, threads)

    @cached_property
    def _contiguous(self) -> Floats:
        return np.ascontiguousarray(self.values, np.float64)

    def _try_other_cells(self, points: Sequence[Floats], order: Order, value: Floats, result: Floats) -> None:
        """A derivative on a node needs a whole cell on one side. Where the right fails, take the left."""
        along = [a for a, n in enumerate(order) if n]
        for flips in itertools.chain(*(itertools.combinations(along, n + 1) for n in range(len(along)))):
            rows = np.flatnonzero((np.isnan(result) & ~np.isnan(value)).any(axis=1))
            if not rows.size:
                return
            axes = tuple(replace(axis, left=True) if a in flips else axis for a, axis in enumerate(self.axes))
            other = self._evaluate(axes, [x[rows] for x in points], chain_rule.with_lower_orders([order]), 1)[
                -1
            ]
            result[rows] = np.where(np.isnan(result[rows]) & ~np.isnan(value[rows]), other, result[rows])

    def _evaluate(
        self, axes: tuple[Axis, ...], points: Sequence[Floats], orders: list[Order], threads: int
    ) -> Floats:
        out, nodes, holes = self._contract(axes, points, orders, threads)
        if not self.log.any():
            return out
        if holes:
            self._blend_signs(axes, points, orders, out)
        if (rows := np.flatnonzero(nodes >= 0)).size:  # exp(log(x)) is not quite x
            out[0, rows] = self.values[np.unravel_index(nodes[rows], self.values.shape[:-1])]
        return out

    def _contract(
        self,
        axes: tuple[Axis, ...],
        points: Sequence[Floats],
        orders: list[Order],
        threads: int,
        holes_as_zero: bool = False,
    ) -> tuple[Floats, Ints, bool]:
        """The results, the node that each point is on, and whether the values had holes.

        With `holes_as_zero`, missing corners add nothing, and logarithms stay logarithms.
        """
        count = len(points[0])
        width = len(self.log)
        work_per_point = width * 4 ** len(axes)
        out = np.empty((len(orders), count, width))
        nodes = np.empty(count, np.intp)
        undo = self.log & (not holes_as_zero)
        if not out.size:
            return out, np.full(count, -1), False
        kernel = self.kernel_for(count)
        if kernel is Kernel.NUMPY:
            for part in slices(count, kernel_choice.SMALL_WORK // work_per_point):
                some = [x[part] for x in points]
                out[:, part], nodes[part] = numpy_kernel.contract(
                    axes, self.values, self.log, some, orders, self.method, holes_as_zero
                )
            from_space(out, undo, orders)
            return out, nodes, True
        holes = False
        if count * work_per_point <= _THREADED_WORK:
            threads = 1
        # With many columns, a cell's points save each other work, so threads share a block by cell.
        inner, outer = (threads, 1) if width > _MANY_COLUMNS else (1, threads)
        blocks_per_thread = math.ceil(count / (outer * _POINT_BLOCK))
        blocks = slices(count, math.ceil(count / (outer * blocks_per_thread)))

        def share(table: "Table", part: slice) -> None:
            some = [x[part] for x in points]
            nodes[part] = table.contract(axes, some, orders, holes_as_zero, out, part.start, inner)

        bytes_per_32_columns = 32 * 8 * self.values[..., 0].size
        columns_at_a_time = width if self.keep else 32 * max(_TABLE_BYTES // bytes_per_32_columns, 1)
        for columns in slices(width, columns_at_a_time):
            table = self.table if self.keep else self._lay_out(columns, kernel, threads)
            run_all(partial(share, table), blocks, outer)
            holes |= table.has_holes
        if undo.any():
            run_all(
                lambda part: from_space(out[:, part], undo, orders),
                slices(count, _CACHED_VALUES // width),
                threads,
            )
        return out, nodes, holes

    @cached_property
    def _signed(self) -> tuple[Ints, list[tuple[int, "GridValues", "GridValues"]]]:
        """The log columns that are not positive throughout, and two grids for each sign.

        One holds the sizes of the values of that sign. The other is 1 where they are, and 0 elsewhere.
        """
        numpy_kernel.check_signs(self.values, self.log)
        columns = np.flatnonzero(self.log & (self.values <= 0).any(axis=tuple(range(len(self.axes)))))
        values, log = self.values[..., columns], np.ones(len(columns), bool)
        steps = "linear" if self.method == "linear" else "smoothstep"
        parts = []
        for sign in (1, -1) if (values < 0).any() else (1,):
            has_sign = np.where(np.isfinite(values), sign * values > 0, np.nan)
            size = GridValues(self.axes, sign * values, log, self.method, self.keep)
            parts.append((sign, size, GridValues(self.axes, has_sign, ~log, steps, self.keep)))
        return columns, parts

    def _blend_signs(
        self, axes: tuple[Axis, ...], points: Sequence[Floats], orders: list[Order], out: Floats
    ) -> None:
        """Answer in log columns where a corner is zero or negative, continuously with the cells around.

        The corners of one sign give P exp(A / P), where P is their share of the point and A their terms
        of the interpolated logarithm. Where all corners have that sign, P is 1: plain log space.
        Beyond the end of an axis there is no logarithm to continue, so the value at the end holds.
        """
        is_nan = np.asarray(np.isnan(out).any(axis=0))
        if not is_nan.any():
            return
        columns, parts = self._signed
        rows = np.flatnonzero(is_nan[:, columns].any(axis=1))
        asked = [x[rows] for x in points]
        inside = [np.clip(x, axis.nodes[0], axis.nodes[-1]) for x, axis in zip(asked, axes, strict=True)]
        beyond = np.array([axis.outside(x) for x, axis in zip(asked, axes, strict=True)])
        total = np.zeros((len(orders), len(rows), len(columns)))
        for sign, size, has_sign in parts:
            shares = has_sign._contract(axes, inside, orders, 1)[0]
            terms = size._contract(axes, inside, orders, 1, holes_as_zero=True)[0]
            present = ~(shares[0] <= 1e-12)
            shares[0][~present] = 1
            share = dict(zip(orders, shares, strict=True))
            logarithm = chain_rule.quotient(dict(zip(orders, terms * present, strict=True)), share)
            blended = chain_rule.product(share, chain_rule.exp(logarithm))
            total += sign * present * np.stack(list(blended.values()))
        for result, order in zip(total, orders, strict=True):
            result[beyond[np.flatnonzero(order)].any(axis=0)] *= 0
        if len(orders) > 1 or beyond.any():
            # NaN where a corner is missing. A derivative or an extrapolation needs both ends of the cell.
            slopes = [tuple(min(n, 1) for n in order) for order in orders]
            total += 0 * replace(has_sign, method="linear")._contract(axes, asked, slopes, 1)[0]
        where: Any = (slice(None), *np.ix_(rows, columns))
        out[where] = np.where(np.isnan(out[where]), total, out[where])
