"""Ever simpler ways to fill one gap, for when the method's own result fails its check.

Each is a weighted mean of predictions along the axes, as in the paper, but from fewer neighbours.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...array_types import Floats, Ints
from ..weights import lagrange
from .neighbours import BEST_WEIGHT


class Neighbours(NamedTuple):
    """The trusted computed models along one axis of a gap, in ascending order."""

    rows: Ints
    offsets: Floats  # each one's coordinate less the gap's
    steps: Ints  # each one's distance from the gap, in nodes
    along_teff: bool

    @property
    def enclose(self) -> bool:
        return bool(self.offsets[0] < 0 < self.offsets[-1])

    def closest(self, count: int) -> "Neighbours":
        """The closest one on each side if they enclose the gap, else the closest `count`."""
        above = int(np.searchsorted(self.offsets, 0))
        keep = slice(above - 1, above + 1) if self.enclose else slice(max(above - count, 0), above + count)
        return Neighbours(self.rows[keep], self.offsets[keep], self.steps[keep], self.along_teff)

    def factors(self) -> Floats:
        """The polynomial through the neighbours at the gap; for four, the paper's blend of two parabolas."""

        def through(part: slice) -> Floats:
            return lagrange(self.offsets[None, part], np.zeros(1))[0]

        if len(self.rows) < 4:
            return through(slice(None))
        left, right = through(slice(1, 3))
        return left * np.append(through(slice(3)), 0) + right * np.append(0, through(slice(1, 4)))


def _mean(axes: Sequence[Neighbours]) -> tuple[Ints, Floats]:
    """The paper's weighted mean over these axes, as the models to take and the weight of each."""
    weights = np.array([BEST_WEIGHT[len(axis.rows)] / axis.steps.sum() for axis in axes])
    factors = [axis.factors() * weight for axis, weight in zip(axes, weights / weights.sum(), strict=True)]
    return np.concatenate([axis.rows for axis in axes]), np.concatenate(factors)


def candidates(axes: Sequence[Neighbours]) -> Iterator[tuple[Ints, Floats]]:
    """The rows and weights of each way, from the most accurate to the safest."""
    enclosing = [axis for axis in axes if axis.enclose]
    ways = [
        enclosing,
        [axis.closest(1) for axis in enclosing],
        axes,
        [axis.closest(2) for axis in axes if len(axis.rows) > 1],
        # A copy of a model of another temperature would pass the check, yet be another star.
        [axis.closest(1) for axis in axes if axis.enclose or not axis.along_teff],
    ]
    return (_mean(way) for way in ways if way)
