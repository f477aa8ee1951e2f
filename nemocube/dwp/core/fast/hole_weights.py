"""Compiled weights beside missing models, by the rule that `numpy_kernel` states.

A cell's cubic is fixed by the values and slopes at its corners: its Hermite data. A hole affects only those
slopes whose formula in the paper uses it. For each of them, `plan` lists the difference between a formula
that avoids the hole and the paper's, and `correct` adds these differences to a point's ordinary weights.
The holes themselves must then count as zero. `point_weights` explains `geometry` and `bases`.

Place j along axis a of a window has the stride 4^a.
"""

import numpy as np

from ....array_types import Bools, Floats, Ints
from .point_weights import NODE, ONE_SIDED, SLOPES, basis, extent
from .simd import kernel

# The affected data, as (place, first term, end of terms or -1 if unknown); the terms' nodes and factors.
Corrections = tuple[Ints, Ints, Floats]


@kernel
def empty_plan(d: int) -> Corrections:
    return np.empty((4**d, 3), np.intp), np.empty(10**d + 1, np.intp), np.empty(10**d + 1)


@kernel
def _places(bases: Floats, sizes: Ints, cell: Ints) -> Ints:
    """For each place of the window, its number among the cell's nodes, or -1."""
    places, n = np.zeros(4 ** len(sizes), np.intp), 1
    for a in range(len(sizes)):
        low, high = extent(bases, sizes[a], cell[a])
        for j in range(3, -1, -1):
            for i in range(n):
                places[j * n + i] = (
                    places[i] * (high - low) + j - low if places[i] >= 0 and low <= j < high else -1
                )
        n *= 4
    return places


@kernel
def _affected(geometry: Floats, bases: Floats, cell: Ints, holes: Bools) -> Bools:
    """Which Hermite data have a hole in the paper's stencil."""
    affected = holes.copy()
    for a in range(len(cell) if bases[0, 0, 1] else 0):
        s, step = geometry[a, cell[a], SLOPES : SLOPES + 8], np.uintp(4**a)
        for line in range(0, len(holes), 4 ** (a + 1)):
            for i0 in range(np.uintp(line), np.uintp(line) + step):
                i3 = i0 + step + step + step
                before, inside, after = affected[i0], affected[i0 + step] | affected[i3 - step], affected[i3]
                affected[i0] = inside | (before & (s[0] != 0)) | (after & (s[3] != 0))
                affected[i3] = inside | (before & (s[4] != 0)) | (after & (s[7] != 0))
    return affected


@kernel(_nrt=False, forceinline=True)
def _orthant(corner: int, steps: Ints, n: int, orthant: int, usable: Bools, vertices: Ints) -> bool:
    """List the vertices of a cell at the corner: outward along the axes in `orthant`. True if all exist."""
    vertices[0] = corner
    for k in range(n):
        step = -steps[k] if (orthant >> k) & 1 else steps[k]
        for i in range(np.uintp(1 << k)):
            vertices[np.uintp(1 << k) + i] = vertex = vertices[i] + step
            if not usable[np.uintp(vertex)]:
                return False
    return True


@kernel
def plan(
    geometry: Floats,
    bases: Floats,
    sizes: Ints,
    cell: Ints,
    missing: Bools,
    holes_as_zero: bool,
    out: Corrections,
) -> int:
    """Fill `out` for a cell, of whose nodes `missing` marks the holes. Returns the number of affected data.

    A datum is unknown if the cell lacks a corner that it needs. With `holes_as_zero` it is then zero.
    """
    data, nodes, factors = out
    d, places = len(sizes), _places(bases, sizes, cell)
    holes, usable = np.empty(4**d, np.bool_), np.empty(4**d, np.bool_)
    for i in range(4**d):
        holes[i] = places[i] >= 0 and missing[places[i]]
        usable[i] = places[i] >= 0 and not holes[i]
    signs, vertices = np.ones(2**d), np.empty(2**d, np.intp)
    for i in range(1, 2**d):
        signs[i] = signs[i >> 1] * (-1 if i & 1 else 1)
    along, steps, ratios = np.empty(d, np.intp), np.empty(d, np.intp), np.empty(d)
    ragged, whole, spots = np.zeros(4**d), np.empty(4**d), np.empty(4**d, np.intp)
    count, terms = 0, 0
    for datum in np.flatnonzero(_affected(geometry, bases, cell, holes)):
        corner, n, sign = datum, 0, 1.0
        for a in range(d):  # the axes along which this datum is a slope, and the steps into the cell
            place, c = (datum >> 2 * a) & 3, cell[a]
            if place == 0 or place == 3:
                inward = 1 if place == 0 else -1
                outer = min(max(c - inward, 0), sizes[a] - 2)
                width = geometry[a, c + 1, NODE] - geometry[a, c, NODE]
                ratios[n] = width / (geometry[a, outer + 1, NODE] - geometry[a, outer, NODE])
                along[n], steps[n] = a, inward << 2 * a
                corner, n, sign = corner + steps[n], n + 1, -sign * inward
        data[count, 0], data[count, 1], data[count, 2] = datum, terms, -1
        count += 1
        known, complete = usable[corner] and _orthant(corner, steps, n, 0, usable, vertices), 0
        if not (known or holes_as_zero):
            continue
        if known and n == 1 and usable[corner + 2 * steps[0]]:
            for j in range(3):
                field = ONE_SIDED + (1 + j if steps[0] > 0 else 6 - j)
                ragged[corner + j * steps[0]] = geometry[along[0], cell[along[0]], field]
        elif known:
            for orthant in range(1 << n):
                if _orthant(corner, steps, n, orthant, usable, vertices):
                    complete, factor = complete + 1, sign
                    for k in range(n):
                        factor *= -ratios[k] if (orthant >> k) & 1 else 1.0
                    for i in range(np.uintp(1 << n)):
                        ragged[np.uintp(vertices[i])] += factor * signs[i]
        spots[0], whole[0], size = corner, 1.0, 1
        for k in range(n):  # the paper's stencil, over every place that either stencil can use
            a, own = along[k], 1 if steps[k] > 0 else 2
            for j in range(3, -1, -1):
                factor, shift = geometry[a, cell[a], SLOPES + 4 * (own - 1) + j], (j - own) << 2 * a
                for i in range(np.uintp(size)):
                    spots[np.uintp(j * size) + i], whole[np.uintp(j * size) + i] = (
                        spots[i] + shift,
                        whole[i] * factor,
                    )
            size *= 4
        share = 1 / max(complete, 1)
        for i in range(size):
            spot = np.uintp(spots[i])
            nodes[terms], factors[terms], ragged[spot] = places[spot], ragged[spot] * share - whole[i], 0.0
            terms += usable[spot] & (factors[terms] != 0)
        data[count - 1, 2] = terms
    return count


@kernel(_nrt=False)
def correct(
    geometry: Floats,
    bases: Floats,
    cells: Ints,
    ts: Floats,
    p: int,
    orders: Ints,
    o: int,
    steps: Corrections,
    count: int,
    out: Floats,
    at: int,
    spare: Floats,
) -> bool:
    """Correct the weights that start at `at`. False if the point needs a datum that is not known."""
    data, nodes, factors = steps
    for a in range(cells.shape[1]):
        spare[4 * a], spare[4 * a + 1], spare[4 * a + 2], spare[4 * a + 3] = basis(
            geometry, bases, a, cells[p, a], ts[p, a], orders[o, a]
        )
    for row in range(count):
        weight = 1.0
        for a in range(cells.shape[1]):
            weight *= spare[np.uintp(4 * a + ((data[row, 0] >> 2 * a) & 3))]
        if weight != 0:
            if data[row, 2] < 0:
                return False
            for term in range(np.uintp(data[row, 1]), np.uintp(data[row, 2])):
                out[np.uintp(at + nodes[term])] += weight * factors[term]
    return True
