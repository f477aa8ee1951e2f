"""The error of an interpolation, estimated from how far the nodes around a cell depart from a parabola.

It has two parts. One is what the parabolas leave out of a smooth function, and shows in the third and fourth
differences along the axis. The other is the scatter of single models about any smooth function, which shows
best along whichever axis is smoothest. An end cell has one parabola, with no second one to cancel its error,
and sees the function from one side only. So it has its own rule, as have lines of two or three nodes.
"""

import itertools
from collections.abc import Hashable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...array_types import Bools, Floats, Ints
from ...parallel.threads import run_all, slices
from ..weights import Axis
from . import differences, evaluate
from .differences import Differences, mean, terms_by_cell, with_adjacent_lines
from .numpy_kernel import to_space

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
_VALUES_AT_A_TIME = 1 << 18

CellPosition = tuple[Ints, Floats]  # each point's cell, and where in it the point lies


def _in_quadrature(factors: dict[str, float], terms: dict[str, Floats]) -> Floats:
    return np.sqrt(sum((factor * terms[name]) ** 2 for name, factor in factors.items()))


def _cell_errors(
    nodes: Floats,
    by_order: dict[int, Differences],
    cells: slice,
    scatter: Floats,
    few_axes: Bools,
    is_teff: bool,
) -> tuple[Floats, Floats]:
    """(cell, ...) errors at the middles of the `cells`, and what is added one cell beyond an end."""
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
    return errors, _in_quadrature(_BEYOND, terms)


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


def _between_lines(table: Floats, places: Sequence[CellPosition], along: int) -> Floats:
    """(point, column) root mean squares of a table with cells along one axis and nodes along the others."""
    corners = [
        [(cell, np.ones(len(t)))]
        if a == along
        else [(cell, 1 - t.clip(0, 1)), (cell + (t > 0), t.clip(0, 1))]
        for a, (cell, t) in enumerate(places)
    ]
    total = np.zeros((len(places[0][0]), table.shape[-1]))
    for corner in itertools.product(*corners):
        index, factors = zip(*corner, strict=True)
        weight = np.prod(factors, axis=0)[:, None]
        if weight.any():
            total += np.where(weight == 0, 0, weight * table[index] ** 2)
    return np.sqrt(total)


def _in_space(
    axes: Sequence[Axis],
    values: Floats,
    near: Sequence[slice],
    places: Sequence[CellPosition],
    teff: int | None,
) -> Floats:
    """(point, column) errors of (*nodes, column) values, in the space that they are given in.

    `near` are the corners of the points' cells and one node more each way. `places` count from its start.
    """
    by_axis = {}
    for a, axis in enumerate(axes):
        if len(axis) > 1:
            lines = np.moveaxis(values[(*near[:a], slice(None), *near[a + 1 :])], a, 0)
            by_axis[a] = differences.up_to_sixth(axis.nodes, lines)
    scatter, few_axes = _scatter(axes, by_axis, near, values[tuple(near)].shape)
    largest = np.zeros((len(places[0][0]), values.shape[-1]))
    for a, by_order in by_axis.items():
        t = places[a][1][:, None]
        if ((t == 0) | (t == 1)).all():
            continue
        cells = slice(near[a].start, near[a].stop - 1)
        middle, beyond = _cell_errors(
            axes[a].nodes, by_order, cells, np.moveaxis(scatter, a, 0), np.moveaxis(few_axes, a, 0), a == teff
        )
        shape = np.abs(4 * t * (1 - t)) * np.maximum(np.abs(2 * t - 1), 1)
        error = np.where(shape == 0, 0, shape * _between_lines(np.moveaxis(middle, 0, a), places, a))
        distance = np.abs(t - t.clip(0, 1))
        if (distance > 0).any():
            error += distance**2 * _between_lines(np.moveaxis(beyond, 0, a), places, a)
        largest = np.maximum(largest, error)  # a sum would count the scatter once for each axis
    return largest


def estimate(
    axes: Sequence[Axis],
    values: NDArray[Any],
    log: Bools,
    coords: Sequence[Floats],
    threads: int = 1,
    *,
    names: Sequence[Hashable] = (),
) -> Floats:
    """Like `evaluate.interpolate`, with two outputs: the estimated error, and the value."""
    orders = [(0,) * len(axes)]
    value = evaluate.interpolate(axes, values, log, coords, threads, orders=orders, method="dwp")
    if np.isnan(value).all():
        return np.concatenate([value, value])
    sizes = np.abs(value)
    if log.any() and any(axis.outside(x).any() for axis, x in zip(axes, coords, strict=True)):
        # The error must not shrink along with a value that is extrapolated towards zero.
        ends = [x.clip(axis.nodes[0], axis.nodes[-1]) for axis, x in zip(axes, coords, strict=True)]
        at_ends = evaluate.interpolate(axes, values, log, ends, threads, orders=orders, method="dwp")
        sizes = np.maximum(sizes, np.abs(at_ends))
    box = [evaluate.bounding_box(axis, x, REACH, True) for axis, x in zip(axes, coords, strict=True)]
    axes = [axis.crop(part.start, part.stop) for axis, part in zip(axes, box, strict=True)]
    near = [evaluate.bounding_box(axis, x, 1, True) for axis, x in zip(axes, coords, strict=True)]
    places = [
        axis.crop(part.start, part.stop).locate(x.reshape(-1))
        for axis, part, x in zip(axes, near, np.broadcast_arrays(*coords), strict=True)
    ]
    teff = names.index("teff") if "teff" in names else None
    table = values[tuple(box)].reshape(*map(len, axes), -1)
    log = log.reshape(-1)
    sizes = sizes.reshape(-1, len(log))
    errors = np.empty(sizes.shape)

    def block(part: slice) -> None:
        own = _in_space(axes, to_space(table[..., part], log[part]), near, places, teff)
        own *= np.where(log[part], sizes[:, part], 1)
        # A zero or negative corner has no logarithm: there the values themselves give the estimate.
        signed = np.flatnonzero(log[part] & (np.isnan(own) & ~np.isnan(sizes[:, part])).any(axis=0))
        if signed.size:
            plain = _in_space(
                axes, to_space(table[..., part][..., signed], np.array(False)), near, places, teff
            )
            own[:, signed] = np.where(np.isnan(own[:, signed]), plain, own[:, signed])
        errors[:, part] = np.where(np.isnan(sizes[:, part]), np.nan, own)

    run_all(block, slices(len(log), _VALUES_AT_A_TIME // max(table[..., 0].size, len(sizes))), threads)
    return np.concatenate([errors.reshape(value.shape), value])
