"""One block of stars, as plain arrays: give each value its weight, and hand the stars to a solver."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...array_types import Bools, Floats
from ...errors import InputError, warn
from ..core.point_list import GridValues as GridValues  # a solver takes one
from ..weights import Axis
from . import least_squares
from .steps import Measurements

_EVALUATIONS_A_STAR = 100  # roughly: starts x steps x derivatives

# Fits a block of stars, and gives a row for each: `least_squares.invert`, or a function built on it.
Solver = Callable[[GridValues, Sequence[int], Measurements, dict[int, Floats], int], Floats]


class Problem(NamedTuple):
    """What all stars of a fit share, but for the grid's values."""

    axes: tuple[Axis, ...]
    free: list[int]  # the positions of the fitted axes
    log: Bools  # over the columns: which are interpolated as logarithms
    names: list[str]  # of the observed values, then of the priors, for messages
    threads: int
    solve: Solver


def _listed(names: Sequence[str], chosen: Bools) -> str:
    first = ", ".join(names[i] for i in np.flatnonzero(chosen)[:8])
    return first if chosen.sum() <= 8 else f"{first} and {chosen.sum() - 8:,} more"


def _weighted(
    problem: Problem, table: Floats, observed: Floats, sigma: Floats, fixed: dict[int, Floats]
) -> Measurements:
    """Give no weight to what a star lacks, or to what its models lack."""
    known = np.isfinite(observed)
    width = problem.log.size
    if (wrong := np.argwhere(known & (sigma <= 0))).size:
        star, column = wrong[0]
        raise InputError(
            f"The sigma of {problem.names[column]} is {sigma[star, column]:g}. Errors and the widths of "
            "priors must be positive; use NaN to leave a value out."
        )
    known &= np.isfinite(sigma)
    lacking, patchy = least_squares.without_models(problem.axes, table, problem.free, fixed, known[:, :width])
    known[:, :width] &= ~lacking
    left_out = np.asarray(lacking.any(axis=0))
    if left_out.any():
        warn(f"No model has {_listed(problem.names, left_out)}, so the fit leaves that out.")
    if patchy.any():
        warn(
            f"Some models lack {_listed(problem.names, patchy)}, and a star with such a value is fitted only "
            "to the others. To search all models, leave it out of the observations."
        )
    return Measurements(np.where(known, observed, 0), np.where(known, sigma, np.inf) ** -2.0)


def fit_block(problem: Problem, values: Floats, *inputs: Floats) -> Floats:
    """Fit a block of stars, given as plain arrays.

    The inputs: observations, their errors, each free axis's prior mean, their widths, and the fixed values.
    """
    axes, free, log, _, threads, solve = problem
    n = len(free)
    fixed_axes = [a for a in range(len(axes)) if a not in free]
    measured, parameters = inputs[:2], inputs[2:]
    shape = np.broadcast_shapes(
        *(x.shape[: x.ndim - log.ndim] for x in measured), *(np.shape(x) for x in parameters)
    )
    observed, sigma = (np.broadcast_to(x, shape + log.shape).reshape(-1, log.size) for x in measured)
    per_star = [np.broadcast_to(x, shape).reshape(-1).astype(np.float64) for x in parameters]
    prior_means, prior_widths, fixed_values = per_star[:n], per_star[n : 2 * n], per_star[2 * n :]
    # A prior counts as one more observed value.
    observed = np.column_stack([observed, *prior_means])
    sigma = np.column_stack([sigma, *prior_widths])
    fixed = {
        a: np.where(axes[a].outside(x), np.nan, x) for a, x in zip(fixed_axes, fixed_values, strict=True)
    }
    table = values.reshape(*map(len, axes), -1)
    stars = _weighted(problem, table, observed, sigma, fixed)
    grid = GridValues(axes, np.ascontiguousarray(table, np.float64), log.reshape(-1), keep=True)
    grid.expect(_EVALUATIONS_A_STAR * len(observed))
    results = solve(grid, free, stars, fixed, threads)
    return results.reshape(*shape, results.shape[1])
