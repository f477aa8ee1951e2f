"""The paper's interpolation at a node (Ip1): the neighbours along each axis, their weights, and q.

Nodes are flat indices into a mask whose leading dims are the axes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...array_types import Bools, Floats, Ints
from ..weights import Axis, lagrange

# The paper's axis weight times its sum of distances, for 0 to 4 neighbours.
BEST_WEIGHT = np.array([0, 1 / 8, 1 / 2, 2, 6])


@dataclass
class Line:
    """Up to four neighbours of each node along one axis. Unused places have the node -1 and no weight."""

    nodes: Ints
    factors: Floats  # (node, 4): the prediction along this axis
    nearest: Floats  # (node, 4): the same from the closest neighbour on each side alone, never negative
    weight: Floats  # the paper's w of this axis
    offsets: Floats  # (node, 4): each neighbour's coordinate less the node's own


def _next_usable(usable: Bools, a: int) -> tuple[Ints, Ints]:
    """For each node, the position along axis a of the closest usable one before it and after it."""
    lines = np.moveaxis(usable, a, -1)
    n = usable.shape[a]
    before, after = np.full(lines.shape, -1), np.full(lines.shape, n)
    before[..., 1:] = np.maximum.accumulate(np.where(lines, np.arange(n), -1), axis=-1)[..., :-1]
    after[..., -2::-1] = np.minimum.accumulate(np.where(lines, np.arange(n), n)[..., ::-1], axis=-1)[..., :-1]
    return np.moveaxis(before, -1, a).reshape(-1), np.moveaxis(after, -1, a).reshape(-1)


def line(axis: Axis, a: int, usable: Bools, targets: Ints) -> Line:
    """The neighbours of the `targets` along the axis at position `a`. A node is not its own neighbour.

    Up to two are taken on each side, or up to three on one side if the other has none.
    """
    n = len(axis)
    stride = int(np.prod(usable.shape[a + 1 :]))
    own = targets // stride % n
    found = np.empty((len(targets), 6), np.intp)  # three before and three after, ascending
    for table, places in zip(_next_usable(usable, a), ((2, 1, 0), (3, 4, 5)), strict=True):
        at = own
        for place in places:
            at = found[:, place] = table[targets + (at.clip(0, n - 1) - own) * stride]
    left, right = (found[:, :3] >= 0).sum(axis=1), (found[:, 3:] < n).sum(axis=1)
    left, right = np.minimum(left, 2 + (right == 0)), np.minimum(right, 2 + (left == 0))
    count = left + right
    slots = np.arange(4)
    used = slots < count[:, None]
    positions = np.where(
        used, np.take_along_axis(found, np.minimum(3 - left[:, None] + slots, 5), 1), own[:, None]
    )
    nodes = axis.nodes[positions]
    x = axis.nodes[own]

    # Up to three neighbours give the polynomial through them. Four give a blend of two parabolas.
    factors, nearest = np.zeros(nodes.shape), np.zeros(nodes.shape)
    for k in (1, 2, 3):
        factors[count == k, :k] = lagrange(nodes[count == k, :k], x[count == k])
    rows = np.flatnonzero(count == 4)
    shares = lagrange(nodes[rows, 1:3], x[rows])
    factors[rows, :3] += shares[:, :1] * lagrange(nodes[rows, :3], x[rows])
    factors[rows, 1:] += shares[:, 1:] * lagrange(nodes[rows, 1:], x[rows])

    closest = used & ((slots == left[:, None] - 1) | (slots == left[:, None]))
    nearest[closest] = 1 / np.abs(nodes - x[:, None])[closest]
    nearest[count > 0] /= nearest[count > 0].sum(axis=1, keepdims=True)
    distance = np.abs(positions - own[:, None]).sum(axis=1)
    flat = np.where(used, targets[:, None] + (positions - own[:, None]) * stride, -1)
    return Line(flat, factors, nearest, BEST_WEIGHT[count] / np.maximum(distance, 1), nodes - x[:, None])


def lines(axes: Sequence[Axis], usable: Bools, targets: Ints) -> list[Line]:
    """The neighbours of the `targets` along every axis."""
    return [line(axis, a, usable, targets) for a, axis in enumerate(axes)]


def matrix(nodes: Ints, factors: Floats, size: int) -> sparse.csr_array:
    """The sparse map from all `size` nodes of the grid, given each row's nodes and their factors."""
    rows, places = np.nonzero((nodes >= 0) & (factors != 0))
    return sparse.csr_array((factors[rows, places], (rows, nodes[rows, places])), shape=(len(nodes), size))


def combine(along: Sequence[Line], size: int, nearest: bool = False) -> sparse.csr_array:
    """The paper's weighted mean of the axes' predictions."""
    total = sum(one.weight for one in along)
    shares = [
        np.divide(one.weight, total, out=np.zeros_like(one.weight), where=one.weight > 0) for one in along
    ]
    factors = [
        (one.nearest if nearest else one.factors) * s[:, None] for one, s in zip(along, shares, strict=True)
    ]
    return matrix(np.hstack([one.nodes for one in along]), np.hstack(factors), size)


def offsets(along: Sequence[Line], size: int) -> sparse.csr_array:
    """A row for each node and axis, which holds the offsets of its neighbours in their columns."""
    nodes = np.stack([one.nodes for one in along], axis=1)
    distances = np.stack([one.offsets for one in along], axis=1)
    return matrix(nodes.reshape(-1, 4), distances.reshape(-1, 4), size)


def quality(along: Sequence[Line]) -> Floats:
    """The paper's q: the mean weight of the axes."""
    return np.mean([one.weight for one in along], axis=0)
