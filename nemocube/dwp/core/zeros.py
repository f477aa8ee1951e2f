"""Log columns where a corner is zero or negative: an answer that is continuous with the cells around.

The corners of one sign give P exp(A / P), where P is their share of the point and A their terms of the
interpolated logarithm. Where all corners have that sign, P is 1: plain log space. Beyond the end of an axis
there is no logarithm to continue, so the value at the end holds.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ...array_types import Bools, Floats
from . import chain_rule, numpy_kernel
from .query import Query

LEAST_SHARE = 1e-12

Interpolant = Callable[[Query], Floats]  # gives (order, point, column), the log columns as logarithms


class SignedColumns:
    """The log columns of (*nodes, column) values that are not positive throughout.

    `interpolant(values, log, method)` makes the interpolant of other values on the same axes.
    """

    def __init__(
        self, values: Floats, log: Bools, method: str, interpolant: Callable[..., Interpolant]
    ) -> None:
        self.values = values
        self.log = log
        self.method = method
        self.interpolant = interpolant
        lowest = np.fmin.reduce(values, tuple(range(values.ndim - 1)))
        self.columns = np.flatnonzero(log & (lowest <= 0))
        self.signs = (1, -1) if (lowest[self.columns] < 0).any() else (1,)

    @cached_property
    def _parts(self) -> list[tuple[int, Interpolant, Interpolant]]:
        """For each sign, the interpolants of the logarithms of that sign, and of the share that has it."""
        if -1 in self.signs:
            numpy_kernel.check_signs(self.values, self.log)
        values, log = self.values[..., self.columns], np.ones(len(self.columns), bool)
        steps = "linear" if self.method == "linear" else "smoothstep"
        parts = []
        for sign in self.signs:
            has_sign = np.where(np.isfinite(values), sign * values > 0, np.nan)
            logarithms = self.interpolant(sign * values, log, self.method)
            parts.append((sign, logarithms, self.interpolant(has_sign, ~log, steps)))
        return parts

    @cached_property
    def _nan_without_corners(self) -> Interpolant:
        """Zero, or NaN where a corner is missing."""
        marks = np.where(np.isfinite(self.values[..., self.columns]), 0.0, np.nan)
        return self.interpolant(marks, np.zeros(len(self.columns), bool), "linear")

    def blend(self, query: Query, out: Floats) -> None:
        """Put the answer in place of NaN in the (order, point, column) results."""
        axes, _, orders, _ = query
        rows = np.flatnonzero(np.isnan(out[..., self.columns]).any(axis=(0, 2)))
        if not rows.size:
            return
        asked = query.of(rows)
        clipped = [np.clip(x, *axis.nodes[[0, -1]]) for x, axis in zip(asked.points, axes, strict=True)]
        inside = asked._replace(points=clipped)
        beyond = np.array([axis.outside(x) for x, axis in zip(asked.points, axes, strict=True)])
        total = np.zeros((len(orders), len(rows), len(self.columns)))
        for sign, logarithms, has_sign in self._parts:
            shares = has_sign(inside)
            terms = logarithms(inside._replace(holes_as_zero=True))
            present = ~(shares[0] <= LEAST_SHARE)
            shares[0][~present] = 1
            share = dict(zip(orders, shares, strict=True))
            logarithm = chain_rule.quotient(dict(zip(orders, terms * present, strict=True)), share)
            blended = chain_rule.product(share, chain_rule.exp(logarithm))
            total += sign * present * np.stack(list(blended.values()))
        for result, order in zip(total, orders, strict=True):
            result[beyond[np.flatnonzero(order)].any(axis=0)] *= 0
        if len(orders) > 1 or beyond.any():
            # A derivative or an extrapolation needs both ends of the cell.
            slopes = [tuple(min(n, 1) for n in order) for order in orders]
            total += self._nan_without_corners(asked._replace(orders=slopes))
        where: Any = (slice(None), *np.ix_(rows, self.columns))
        out[where] = np.where(np.isnan(out[where]), total, out[where])
