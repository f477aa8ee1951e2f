"""The error of an interpolation, estimated from how far the nodes around a cell depart from a parabola.

It has two parts. One is what the parabolas leave out of a smooth function, and shows in the third and fourth
differences along the axis. The other is the scatter of single models about any smooth function, which shows
best along whichever axis is smoothest. An end cell has one parabola, with no second one to cancel its error,
and sees the function from one side only. So it has its own rule, as have lines of two or three nodes.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...array_types import Bools, Floats
from ..weights import Axis
from . import differences
from .differences import Differences, mean, terms_by_cell, with_adjacent_lines

REACH = 4  # nodes beyond a cell's corners, or to each side of a node, that an estimate depends on

# Kind of cell -> factor of each term, summed in quadrature. docs/accuracy.md says how they were found.
_FACTORS = {
    "inner": {"fourth": 4.0, "trend": 0.7, "scatter": 1.75},
    # With few axes to choose from, the scatter already holds much of the smooth change.
    "inner, few axes": {"fourth": 4.0, "trend": 0.2, "scatter": 2.05},
    "middle of four nodes": {"third": 0.25, "trend": 0.7, "scatter": 1.75},
    "end": {"third": 0.8, "trend": 1.1, "scatter": 1.85},
    # Molecules and convection set in towards the coolest models, faster than the warmer ones suggest.
    "cool end": {"third": 0.8, "trend": 3.5, "scatter": 1.85},
    "three nodes": {"second": 1.0, "scatter": 1.4, "slope": 0.55},
    "two nodes": {"first": 0.9, "scatter": 1.0},
}
# Beyond an end nothing shows that the curvature or the slope lasts, even if the nodes lie on a parabola.
_BEYOND = {"second": 1.0, "first": 0.02}
_STEEPEST = 20  # times the scatter
_SLOPE = {"middle": 3.0, "cubic": 2.0}


class CellErrors(NamedTuple):
    """Errors of the interpolation along one axis, cell by cell."""

    middle: Floats  # of the value at the middle
    beyond: Floats  # what is added one cell beyond an end
    slope: Floats  # of the slope, per cell width


def _in_quadrature(factors: dict[str, float], terms: dict[str, Floats]) -> Floats:
    return np.sqrt(sum((factor * terms[name]) ** 2 for name, factor in factors.items()))


def _cell_errors(
    nodes: Floats,
    by_order: dict[int, Differences],
    cells: slice,
    scatter: Floats,
    few_axes: Bools,
    is_teff: bool,
) -> CellErrors:
    """The errors of the `cells`, which run along the first dim."""
    first, second, third, fourth = (
        [term[cells] for term in terms_by_cell(by_order[order], nodes)] for order in range(1, 5)
    )
    terms = {
        "first": first[0],
        "second": mean(second),
        "third": with_adjacent_lines(differences.scatter_by_cell(by_order[3], nodes)[cells]),
        # A jump within the cell shows in every window. One that shows in only some lies elsewhere.
        "fourth": reduce(np.fmin, fourth),
        # Where the curvature is strong, the third difference can change quickly from cell to cell.
        "trend": np.sqrt(with_adjacent_lines(mean(second)) * with_adjacent_lines(mean(third))),
        "scatter": (scatter[1:] + scatter[:-1]) / 2,
    }
    has_node_after, has_node_before = (~np.isnan(term) for term in second)
    is_inner = has_node_before & has_node_after
    has_four_nodes = ~np.isnan(mean(third))
    kinds = {  # the first that applies
        "inner, few axes": is_inner & ~np.isnan(terms["fourth"]) & few_axes[1:] & few_axes[:-1],
        "inner": is_inner & ~np.isnan(terms["fourth"]),
        "middle of four nodes": is_inner,
        "cool end": has_four_nodes & has_node_after & is_teff,
        "end": has_four_nodes,
        "three nodes": has_node_before | has_node_after,
        "two nodes": ~np.isnan(terms["first"]),
    }
    # Three nodes cannot show that they do not lie on a parabola, so their slope counts too. A slope that is
    # far above the scatter is a smooth one, as that of pressure with gravity.
    terms["slope"] = np.fmin(with_adjacent_lines(terms["first"]), _STEEPEST * terms["scatter"])
    terms = {name: np.fmax(term, 0) for name, term in terms.items()}
    errors = np.select(
        list(kinds.values()), [_in_quadrature(_FACTORS[kind], terms) for kind in kinds], np.nan
    )
    # A cubic term leaves the value at the middle of a cell right, but not the slope.
    slope = _in_quadrature(_SLOPE, {"middle": errors, "cubic": np.fmax(mean(third), 0)})
    return CellErrors(errors, _in_quadrature(_BEYOND, terms), slope)


def _scatter(
    axes: Sequence[Axis],
    by_axis: dict[int, dict[int, Differences]],
    near: Sequence[slice],
    shape: tuple[int, ...],
) -> tuple[Floats, Bools]:
    """The scatter of the models around each node, and whether fewer than three axes show it there.

    Every difference holds the scatter and some smooth change, so the smallest one is the best measure.
    With few axes none may be smooth enough, and the fifth and sixth differences are tried too.
    """

    def bound(a: int, order: int) -> Floats:
        own = differences.scatter_by_node(by_axis[a][order], axes[a].nodes, REACH)[near[a]]
        return np.moveaxis(with_adjacent_lines(own), 0, a)

    along = [reduce(np.fmin, [bound(a, order) for order in (2, 3, 4)]) for a in by_axis]
    scatter = reduce(np.fmin, along, np.full(shape, np.nan))
    few_axes = sum((~np.isnan(own) for own in along), np.zeros(shape)) < 3
    if (few_axes & ~np.isnan(scatter)).any():
        higher = reduce(np.fmin, [bound(a, order) for a in by_axis for order in (5, 6)])
        scatter = np.where(few_axes, np.fmin(scatter, higher), scatter)
    return scatter, few_axes


def cell_tables(
    axes: Sequence[Axis], values: Floats, near: Sequence[slice], wanted: Iterable[int], teff: int | None
) -> dict[int, CellErrors]:
    """For each `wanted` axis, the errors of the cells between the `near` nodes of (*nodes, column) values.

    The tables have cells along that axis and nodes along the others. Their outermost lines lack neighbours.
    """
    by_axis = {}
    for a, axis in enumerate(axes):
        if len(axis) > 1:
            lines = np.moveaxis(values[(*near[:a], slice(None), *near[a + 1 :])], a, 0)
            by_axis[a] = differences.up_to_sixth(axis.nodes, lines)
    scatter, few_axes = _scatter(axes, by_axis, near, values[tuple(near)].shape)
    tables = {}
    for a in by_axis.keys() & wanted:
        cells = slice(near[a].start, near[a].stop - 1)
        own = _cell_errors(
            axes[a].nodes,
            by_axis[a],
            cells,
            np.moveaxis(scatter, a, 0),
            np.moveaxis(few_axes, a, 0),
            a == teff,
        )
        tables[a] = CellErrors(*(np.moveaxis(table, 0, a) for table in own))
    return tables
