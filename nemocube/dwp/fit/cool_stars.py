"""A warning for a known trap: log g of a cool star from the Stromgren indices of ATLAS9 models.

Those models give the Sun m1 0.06 too high and c1 0.04 too low, many times the errors of the photometry. A
fit then finds a subgiant, with a small error and a perfect chi-square.
"""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ... import schema
from ...array_types import Floats
from ...errors import warn
from ..core.point_list import GridValues
from .block import Solver
from .steps import Measurements

_GRAVITY_INDICES = ("uvby:c1", "uvby:c10")
_COOL = 6500.0  # K
_LARGE_ERROR = 0.3  # an error of log g from which it covers the models' fault


def with_warning(
    solve: Solver, model: xr.DataArray, free: Sequence[Hashable], attrs: Mapping[Any, Any]
) -> Solver:
    """The solver, made to warn if the fit is one of Teff and log g to c1 on real models."""
    labels = model["color"].values.tolist() if "color" in model.dims else []
    is_synthetic = schema.SYNTHETIC in attrs or schema.SYNTHETIC in model.attrs
    if is_synthetic or not {"teff", "logg"} <= set(free) or set(_GRAVITY_INDICES).isdisjoint(labels):
        return solve
    return partial(_solve_and_warn, solve, free.index("teff"), free.index("logg"))


def _solve_and_warn(
    solve: Solver,
    teff: int,
    logg: int,
    grid: GridValues,
    free: Sequence[int],
    stars: Measurements,
    fixed: dict[int, Floats],
    threads: int,
) -> Floats:
    """`teff` and `logg` are positions among the free parameters."""
    results = solve(grid, free, stars, fixed, threads)
    n = len(free)
    variance = results[:, 2 * n + 2 + logg * (n + 1)]
    has_no_prior = stars.weights[:, logg - n] == 0
    if np.any((results[:, teff] < _COOL) & (variance < _LARGE_ERROR**2) & has_no_prior):
        warn(
            f"Below {_COOL:g} K, log g and [M/H] from uvby are less certain than their errors say: on ATLAS9 "
            "models the observed Sun comes out with log g near 3.7. Fix log g, or give it a prior."
        )
    return results
