"""Errors that hold far from the best fit too, for the parameters that have only a weak prior.

The slopes at the minimum give a fair error only while the magnitudes are linear in the parameter. In [M/H]
they are not: lines fade, and all metal-poor stars look alike. Noise then carries a halo star to where the
slopes are steep, and gives it a small error. So the parameter is held some sigmas away on either side, the
others are fitted again, and the error is widened until it agrees with the rise of chi-square.
"""

from collections.abc import Sequence

import numpy as np

from ...array_types import Bools, Floats
from ...dwp.fit import least_squares
from ...dwp.fit.block import GridValues
from ...dwp.fit.steps import Measurements

_SIGMAS = 3.0
_HOLD = 1e-3  # the width of the prior that holds the parameter, as a share of its error


def _chi2_when_held(
    grid: GridValues,
    free: Sequence[int],
    stars: Measurements,
    fixed: dict[int, Floats],
    rows: Floats,
    i: int,
    step: Floats,
) -> Floats:
    """The least chi-square with parameter `i` moved by `step`, and without its prior. It changes `stars`."""
    n = len(free)
    covariance = rows[:, 2 * n + 2 : -2].reshape(-1, n, n)
    stars.observed[:, i - n] = rows[:, i] + step
    stars.weights[:, i - n] = 1 / (_HOLD**2 * covariance[:, i, i])
    start = rows.copy()
    start[:, n + 1 : 2 * n + 2] = np.nan  # no second solution
    return least_squares.refine(grid, free, stars, fixed, start, 1)[:, n]


def widen(
    grid: GridValues,
    free: Sequence[int],
    stars: Measurements,
    fixed: dict[int, Floats],
    rows: Floats,
    is_assumed: Bools,
) -> None:
    """Widen the covariances in the `rows` of a fit, for the (star, parameter) that `is_assumed`.

    No error grows beyond the width of its weak prior, and the other parameters get their share of it.
    """
    n = len(free)
    covariance = rows[:, 2 * n + 2 : -2].reshape(-1, n, n).copy()
    is_bounded = np.isfinite(covariance).all(axis=(1, 2))
    for i in np.flatnonzero(is_assumed.any(axis=0)).tolist():
        best, prior_weight = rows[:, i], stars.weights[:, i - n]
        error = np.sqrt(rows[:, 2 * n + 2 + i * (n + 1)])
        without_prior = rows[:, n] - prior_weight * (best - stars.observed[:, i - n]) ** 2
        # An error over half the prior's width is not reported anyway.
        is_measured = (
            is_assumed[:, i] & is_bounded & (prior_weight * np.where(is_bounded, error, 0) ** 2 < 0.25)
        )
        variance = covariance[:, i, i].copy()
        for step in (-_SIGMAS * error, _SIGMAS * error):
            own = np.flatnonzero(is_measured & ~grid.axes[free[i]].outside(best + step))
            if own.size:
                held = {a: x[own] for a, x in fixed.items()}
                chi2 = _chi2_when_held(grid, free, stars.of_stars(own), held, rows[own], i, step[own])
                rise = np.maximum(chi2 - without_prior[own], step[own] ** 2 * prior_weight[own])
                variance[own] = np.fmax(variance[own], step[own] ** 2 / rise)
        own = np.flatnonzero(is_measured)
        following = covariance[own, i] / covariance[own, i, i, None]  # how far each parameter moves with it
        added = variance[own] - covariance[own, i, i]
        covariance[own] += added[:, None, None] * following[:, :, None] * following[:, None]
    rows[:, 2 * n + 2 : -2] = covariance.reshape(len(rows), -1)
