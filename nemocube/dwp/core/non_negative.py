"""Cut a cubic off at zero where it overshoots in a quantity that cannot be negative."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...array_types import Bools, Floats
from ..weights import Axis
from . import evaluate


def overshoots(
    axes: Sequence[Axis], values: NDArray[Any], marks: Bools, coords: Sequence[Floats], result: Floats
) -> Bools | None:
    """Which (*points, *columns) results are negative in `marks` columns though no corner of their cell is.

    None if there are none.
    """
    below = np.asarray(result < 0)
    marks = np.array(marks, order="C")  # in the results' own order, which is several times quicker
    below &= marks
    if not below.any():
        return None
    inside = [np.clip(x, axis.nodes[0], axis.nodes[-1]) for axis, x in zip(axes, coords, strict=True)]
    box = [evaluate.bounding_box(axis, x, 0, False) for axis, x in zip(axes, inside, strict=True)]
    negative = (values[tuple(box)] < 0) & marks
    columns = negative.any(axis=tuple(range(len(axes))))
    if columns.any():
        near = [axis.crop(part.start, part.stop) for axis, part in zip(axes, box, strict=True)]
        table = negative[..., columns].astype(np.float64)
        log = np.zeros(table.shape[-1], bool)
        share = evaluate.interpolate(near, table, log, inside, orders=[(0,) * len(axes)], method="linear")[0]
        below[..., columns] &= share == 0
    return below


def with_whole_marks(values: Any, marks: Bools) -> Any:
    """The (*nodes, *columns) values, if lazy then in one chunk along each dim that `marks` varies along."""
    if isinstance(values, np.ndarray):
        return values
    return values.rechunk({a: -1 for a, size in enumerate(marks.shape, values.ndim - marks.ndim) if size > 1})


def cut_off(
    out: Floats,
    value: Floats,
    marks: Bools,
    axes: Sequence[Axis],
    values: NDArray[Any],
    coords: Sequence[Floats],
) -> None:
    """Zero all (output, *points, *columns) results, in place, where the interpolated `value` overshoots."""
    below = overshoots(axes, values, marks, coords, value)
    if below is None:
        return
    holds_only_value = len(out) == 1 and np.may_share_memory(out, value)
    np.copyto(out, 0, where=below if holds_only_value else below & ~np.isnan(out))
