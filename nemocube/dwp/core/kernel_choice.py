"""The one place that decides which code works out an interpolation.

All kernels give the same numbers but for rounding, so the choice is one of speed alone.
"""

import math
from collections.abc import Sequence
from enum import Enum, auto

from ...array_types import Floats

# Work is counted in grid values read: points x columns x 4^axes. Up to this much NumPy answers, so that
# a few stars never wait for numba.
SMALL_WORK = 1 << 21
_MESH_POINTS = 64  # a smaller mesh is quicker as a list of points
_MOST_COMPILED_AXES = 6
_FEW_COLUMNS = 2
_FEW_AXES = 4
_LARGEST_SLOPE_TABLE = 1 << 23  # values


class Kernel(Enum):
    """The ways to interpolate a list of points."""

    NUMPY = auto()  # `numpy_kernel.contract`
    POINT_BY_POINT = auto()  # `fast.loops.fused`, for few columns
    CELL_BY_CELL = auto()  # `fast.loops.grouped`, for many columns


def is_mesh(coords: Sequence[Floats]) -> bool:
    """Whether each coordinate runs along at most one dim, and no two along the same."""
    dims = [[dim for dim, n in enumerate(x.shape) if n > 1] for x in coords]
    used = [dim for own in dims for dim in own]
    return all(len(own) <= 1 for own in dims) and len(used) == len(set(used))


def use_mesh(coords: Sequence[Floats], shape: tuple[int, ...]) -> bool:
    """Whether to interpolate one axis at a time, for coordinates that broadcast to `shape`."""
    points = math.prod(shape)
    return points >= _MESH_POINTS and is_mesh(coords) and max(x.size for x in coords) < points


def for_points(points: int, shape: tuple[int, ...], reused: bool) -> Kernel:
    """The kernel for so many points in values of a (*nodes, column) shape.

    The compiled kernels need a copy of the values in their own layout. That pays for much work, or if
    the copy is `reused` by later calls.
    """
    axes = len(shape) - 1
    columns = shape[-1]
    work = points * columns * 4**axes
    is_small = work <= SMALL_WORK or points == 1 or 8 * work < math.prod(shape)
    if axes > _MOST_COMPILED_AXES or (is_small and not reused):
        return Kernel.NUMPY
    if columns <= _FEW_COLUMNS and axes <= _FEW_AXES:
        return Kernel.POINT_BY_POINT
    return Kernel.CELL_BY_CELL


def use_slope_table(shape: tuple[int, ...], has_holes: bool) -> bool:
    """Whether POINT_BY_POINT reads every node's slopes from a table, so that holes cost it nothing."""
    return has_holes and math.prod(shape) * 2 ** (len(shape) - 1) <= _LARGEST_SLOPE_TABLE
