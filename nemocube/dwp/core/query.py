"""What a kernel is asked, and what it reports."""

from collections.abc import Sequence
from typing import NamedTuple

from ...array_types import Floats, Ints
from ..weights import Axis, Order

# The bits of what a kernel met: a point beyond the end of an axis, one on a node, a result that is NaN.
BEYOND, ON_NODE, GAVE_NAN = 1, 2, 4


class Query(NamedTuple):
    """Derivatives at a list of points. The first of the `orders` is that of the value itself."""

    axes: tuple[Axis, ...]
    points: Sequence[Floats]  # along each axis
    orders: Sequence[Order]
    holes_as_zero: bool = False  # whether a missing corner adds nothing, instead of making the result NaN

    def of(self, rows: Ints | slice) -> "Query":
        """The same for some of the points."""
        return self._replace(points=[x[rows] for x in self.points])
