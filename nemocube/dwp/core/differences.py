"""Divided differences along the lines of a grid: what `roughness` builds its error estimates from.

A *window* of order k is k + 1 successive nodes. Whatever needs a missing node is NaN.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...array_types import Floats

_ROUNDING = 1e-14  # of the values: a smaller difference comes from the arithmetic, and counts as zero


class Differences(NamedTuple):
    """The differences of one order along the first dim of an array."""

    windows: Floats  # (window, order + 1) coordinates
    divided: Floats  # (window, ...) divided differences
    scatter: Floats  # (window, ...) the random error of single values that would typically give them


def _per_row(numbers: Floats, ndim: int) -> Floats:
    return numbers.reshape(-1, *(1,) * (ndim - 1))


@lru_cache(maxsize=1024)
def _windows(nodes: bytes, order: int) -> tuple[Floats, Floats]:
    """The windows' coordinates, and how much each one's divided difference magnifies random errors."""
    x = np.frombuffer(nodes)
    windows = x[np.arange(len(x) - order)[:, None] + np.arange(order + 1)]
    separations = windows[:, :, None] - windows[:, None, :] + np.eye(order + 1)
    return windows, np.linalg.norm(1 / separations.prod(axis=2), axis=1)


def _signed(nodes: Floats, lines: Floats, highest: int) -> Iterator[tuple[Floats, Floats, Floats]]:
    """For each order from 1: the windows, their divided differences, and the gains of `_windows`."""
    for order in range(1, highest + 1):
        windows, gain = _windows(nodes.tobytes(), order)
        lines = (lines[1:] - lines[:-1]) / _per_row(windows[:, -1] - windows[:, 0], lines.ndim)
        yield windows, lines, _per_row(gain, lines.ndim)


def up_to_sixth(nodes: Floats, lines: Floats) -> dict[int, Differences]:
    """The differences of (node, ...) values by order. An order that is too high for the axis has no rows."""
    result = {}
    largest = np.abs(lines)
    for order, (windows, divided, gain) in enumerate(_signed(nodes, lines, 6), start=1):
        largest = np.maximum(largest[1:], largest[:-1])
        scatter = np.abs(divided) / gain
        is_rounding = scatter < _ROUNDING * largest
        scatter[is_rounding] = 0
        result[order] = Differences(windows, np.where(is_rounding, 0, divided), scatter)
    return result


def mixed_scatter(nodes: tuple[Floats, Floats], planes: Floats) -> Floats:
    """(node, node, ...) scatter that the third differences along both of the first two dims show.

    Smooth change along either axis alone cancels in them. A node gets the mean of the windows that hold it.
    An axis of two or three nodes gives the highest difference that it has.
    """
    orders = [min(3, len(x) - 1) for x in nodes]
    for x, order in zip(nodes, orders, strict=True):
        *_, (_, divided, gain) = _signed(x, planes, order)
        planes = (divided / gain).swapaxes(0, 1)
    sums = np.stack([np.fmax(np.abs(planes), 0), ~np.isnan(planes)], axis=-1)
    for x, order in zip(nodes, orders, strict=True):
        by_node = np.zeros((len(x), *sums.shape[1:]))
        for before in range(order + 1):
            by_node[before : before + len(sums)] += sums
        sums = by_node.swapaxes(0, 1)
    total, count = sums[..., 0], sums[..., 1]
    return total / np.where(count, count, np.nan)


def _placed(rows: Floats, start: int, length: int) -> Floats:
    result = np.full((length, *rows.shape[1:]), np.nan)
    result[start : start + len(rows)] = rows
    return result


def terms_by_cell(differences: Differences, nodes: Floats) -> list[Floats]:
    """(cell, ...) signed values of a polynomial's term of this order, at the middle of each cell.

    There is one array for each window that spans the cell: item i is from the one with i nodes before it.
    """
    windows, divided, _ = differences
    middles = (nodes[1:] + nodes[:-1]) / 2
    terms = []
    for before in range(windows.shape[1] - 1):
        distances = np.abs(windows - middles[before : before + len(windows), None])
        nearer = distances.prod(axis=1) / distances.max(axis=1)
        terms.append(_placed(divided * _per_row(nearer, divided.ndim), before, len(middles)))
    return terms


def scatter_by_node(differences: Differences, nodes: Floats, reach: int) -> Floats:
    """(node, ...) mean scatter of the windows that hold each node and end within `reach` nodes of it."""
    order = differences.windows.shape[1] - 1
    starts = range(max(order - reach, 0), min(order, reach) + 1)
    return mean([_placed(differences.scatter, before, len(nodes)) for before in starts])


def beside_nodes(by_cell: Floats, dim: int) -> tuple[Floats, Floats]:
    """For each node along `dim`, the entries of the cell before it and of the cell after it."""
    cells = np.moveaxis(by_cell, dim, 0)
    before, after = (np.moveaxis(_placed(cells, start, len(cells) + 1), 0, dim) for start in (1, 0))
    return before, after


def mean(arrays: Sequence[Floats]) -> Floats:
    """The mean of those that are not NaN, element by element."""
    total = sum(np.fmax(array, 0) for array in arrays)
    count = sum(~np.isnan(array) for array in arrays)
    return total / np.where(count, count, np.nan)


def with_adjacent_lines(table: Floats) -> Floats:
    """(place, *nodes, column) sizes, each averaged with those one node away along the other axes.

    On one line a difference can vanish by chance. On all the lines around it, it seldom does.
    """
    sums = np.stack([np.fmax(table, 0), ~np.isnan(table)])
    for dim in range(2, sums.ndim - 1):
        lines = np.moveaxis(sums, dim, 0)
        own = lines.copy()
        lines[1:] += own[:-1]
        lines[:-1] += own[1:]
    total, count = sums
    return total / np.where(count, count, np.nan)
