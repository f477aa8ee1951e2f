"""True and estimated errors of derivatives on thinned real grids, and how often a jump is reported."""

import warnings
from functools import cache

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

import nemocube as nc

from . import groups
from .trials import calibration

CASES = [
    ("kurucz1993", "magnitudes"),
    ("kurucz1993", "flux"),
    ("kurucz1993", "temperature"),
    ("ck04", "magnitudes"),
    ("ck03", "temperature"),
    ("apogee", "gas_pressure"),
    ("phoenix", "flux"),
]
JUMP_CASES = [(name, "magnitudes") for name in ("kurucz1993", "ck04")] + [
    ("ck04", "flux"),
    ("ck03", "temperature"),
    ("apogee", "temperature"),
    ("phoenix", "flux"),
]


def _by_spline(values, nodes, dim):
    """The slopes of scipy's cubic spline through the models of each line that has four or more."""
    lines = np.moveaxis(values, dim, 0)
    slopes = np.full(lines.shape, np.nan)
    for place in np.ndindex(lines.shape[1:-1]):
        line = lines[(slice(None), *place)]
        if (present := np.isfinite(line).all(axis=-1)).sum() > 3:
            slopes[(present, *place)] = CubicSpline(nodes[present], line[present])(nodes[present], 1)
    return np.moveaxis(slopes, 0, dim)


@cache
def thinned(reference, name, what, axis):
    """The calibration of the slopes along an axis: at all models, and at the thinned grid's nodes."""
    whole = groups.values(reference, name, what)
    if what != "magnitudes":
        whole = whole[..., ::3]
    dims = whole.dims[:-1]
    # Fluxes and structures are compared as logarithmic slopes.
    scale, table = (1, whole.values) if what == "magnitudes" else (whole.values, np.log(whole.values))
    truth = _by_spline(table, whole[axis].values, dims.index(axis))
    thin = whole.isel(dict.fromkeys(dims, slice(None, None, 2)))
    options = {dim: whole[dim].values for dim in dims} | {"derivative": {axis: 1}, "bounds": "nan"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nc.NemocubeWarning)
        errors = abs(thin.dwp.interp(**options).values / scale - truth)
        estimates = thin.dwp.error(**options).values / scale
    answered = np.isfinite(errors).all(axis=-1)
    kept = answered & (np.indices(answered.shape) % 2 == 0).all(axis=0)
    return [calibration(errors[mask], estimates[mask]) for mask in (answered, kept)]


def on_jumps(reference, name, what, count=5000):
    """Of random stars, spread evenly over the cells: their Teff, and which are said to be on a jump."""
    whole, rng = groups.values(reference, name, what), np.random.default_rng(0)
    stars = {}
    for dim in whole.dims[:-1]:
        index = np.arange(whole.sizes[dim])
        stars[dim] = xr.DataArray(np.interp(rng.uniform(0, index[-1], count), index, whole[dim]), dims="star")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nc.NemocubeWarning)
        errors = [whole.dwp.error(stars, derivative={axis: 1}, bounds="nan") for axis in ("teff", "logg")]
    answered = errors[0].notnull().all(whole.dims[-1]).values
    return stars["teff"].values[answered], (errors[0].on_jump | errors[1].on_jump).values[answered]
