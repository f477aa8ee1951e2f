"""Lower bounds on a star's chi-square in a group of cells, by which `starts` rules out most of the grid.

The ranges of single magnitudes rule out little: they all move together with reddening and temperature, so
each range is wide while the models fill only a thin sheet. A *contrast* is a combination of magnitudes that
no common shift changes, as a colour is. Those that run across the sheet have narrow ranges.
"""

import numpy as np

from ...array_types import Floats
from ..core.compiler import kernel
from .cells import CellTree
from .steps import Measurements

_MOST_CONTRASTS = 4


def choose_contrasts(table: Floats, n: int) -> Floats:
    """(value, contrast): the principal directions of the steps along the first n axes of (*nodes, value).

    Each model's values must have the mean 0.
    """
    width = table.shape[-1]
    steps = np.concatenate([np.diff(table, axis=a).reshape(-1, width) for a in range(n)])
    steps = steps[np.isfinite(steps).all(axis=1)]
    directions = np.linalg.eigh(steps.T @ steps)[1][:, ::-1][:, : min(_MOST_CONTRASTS, width - 1)]
    return directions - directions.mean(axis=0)


def with_contrasts(stars: Measurements, directions: Floats) -> Measurements:
    """The stars with their contrasts as further values. A star that lacks a value has no weight in them."""
    weights = stars.weights[:, : stars.shifted]
    is_whole = (weights > 0).all(axis=1, keepdims=True)
    variances = 1 / np.where(is_whole, weights, 1)
    covariance = np.einsum("sk,kij->sij", variances, directions[:, :, None] * directions[:, None])
    # The contrasts' errors are correlated. With the sums of the rows for variances, they can be taken as
    # independent without overstating chi-square (Gershgorin's theorem).
    own_weights = is_whole / np.abs(covariance).sum(axis=2).clip(1e-20)
    own = np.einsum("sk,ki->si", stars.observed[:, : stars.shifted], directions)
    return Measurements(
        np.hstack([stars.observed, own]), np.hstack([stars.weights, own_weights]), stars.shifted, own.shape[1]
    )


@kernel(_nrt=False, forceinline=True)
def _sum_of_gaps(tree: CellTree, group: int, stars: Measurements, s: int, first: int, stop: int) -> float:
    """The chi-square of some values' distances from their ranges."""
    total = 0.0
    for k in range(first, stop):
        observed, weight = stars.observed[s, k], stars.weights[s, k]
        gap = max(tree.ranges[group, 0, k] - observed, observed - tree.ranges[group, 1, k], 0.0)
        total += weight * gap * gap if weight > 0 else 0.0
    return total


@kernel(_nrt=False, forceinline=True)
def _least_shifted_chi2(tree: CellTree, group: int, stars: Measurements, s: int) -> float:
    """The part of `least_chi2` that comes from the shifted values.

    Each allows the constant a range. Some want it above a trial value, and some below. No constant can do
    better than the weighted means of those two parties allow.
    """
    at_least, at_most = -np.inf, np.inf
    for k in range(stars.shifted):
        if stars.weights[s, k] > 0:
            at_least = max(at_least, stars.observed[s, k] - tree.ranges[group, 1, k])
            at_most = min(at_most, stars.observed[s, k] - tree.ranges[group, 0, k])
    if at_least <= at_most:
        return 0.0
    if at_least == np.inf:  # no model of the group has one of the values
        return np.inf
    trial = (at_least + at_most) / 2
    weight_up = weight_down = pull_up = pull_down = 0.0
    for k in range(stars.shifted):
        weight = stars.weights[s, k]
        if weight > 0:
            up = stars.observed[s, k] - tree.ranges[group, 1, k] - trial
            down = trial - stars.observed[s, k] + tree.ranges[group, 0, k]
            weight_up += weight * (up >= 0)
            pull_up += weight * max(up, 0.0)
            weight_down += weight * (down >= 0)
            pull_down += weight * max(down, 0.0)
    if weight_up == 0 or weight_down == 0:
        return 0.0
    return (pull_up / weight_up + pull_down / weight_down) ** 2 / (1 / weight_up + 1 / weight_down)


@kernel(_nrt=False, forceinline=True)
def least_chi2(tree: CellTree, group: int, stars: Measurements, s: int, limit: float) -> float:
    """A lower bound on the chi-square of star `s` in a group. It is refined until it exceeds the limit."""
    measured = stars.weights.shape[1] - stars.contrasts
    unshifted = _sum_of_gaps(tree, group, stars, s, stars.shifted, measured)
    if unshifted > limit or not stars.shifted:
        return unshifted
    by_contrasts = unshifted + _sum_of_gaps(tree, group, stars, s, measured, measured + stars.contrasts)
    if by_contrasts > limit:
        return by_contrasts
    return max(by_contrasts, unshifted + _least_shifted_chi2(tree, group, stars, s))
