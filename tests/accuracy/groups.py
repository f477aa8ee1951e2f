"""True and estimated errors of interpolation on whole real grids, by where in the grid a model lies."""

import itertools
import warnings
from functools import cache

import numpy as np
import xarray as xr

import nemocube as nc

from .trials import STRUCTURE, UVBY, calibration, phoenix

FEWEST = 20  # models that a group must have to count
FOLDERS = {"ck04": ("ck04", "ck04_other_mh")}
HALF_DEX = "[M/H] by 0.5 dex"

# (grid, value, how it is thinned): along all axes, along the named one, or to HALF_DEX.
KINDS = {
    "kurucz1993": (*STRUCTURE, "flux", "uvby"),
    "apogee": STRUCTURE,
    "kurucz_vmicro": (*STRUCTURE, "uvby"),
    "ck03": STRUCTURE,
    "ck04": ("flux", "uvby"),
    "phoenix": ("flux",),
    "marcs": STRUCTURE,
}
ALL_AXES = [(name, what, "all") for name, kinds in KINDS.items() for what in kinds]
BETWEEN = [(name, what, HALF_DEX) for name in ("kurucz1993", "apogee", "ck04") for what in KINDS[name]]


@cache
def _whole_grid(reference, name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nc.NemocubeWarning)
        if name in ("ck03", "marcs"):
            return nc.open_grid(name).load()
        return nc.read_grid([reference / folder for folder in FOLDERS.get(name, [name])]).load()


@cache
def values(reference, name, what):
    """One kind of value over all of a grid: in every fourth layer, or at a dozen or two wavelengths."""
    if name == "phoenix":
        return phoenix(reference).isel(wavelength=slice(None, None, 16))
    cube = _whole_grid(reference, name)
    if what == "uvby":
        own = (cube.colors.synthesize("uvby") if "flux" in cube else cube).color_index.sel(color=UVBY)
    elif what == "magnitudes":
        own = cube.colors.synthesize("uvby").magnitude.sel(band=[f"uvby:{band}" for band in "uvby"])
    elif what == "flux":
        own = cube.flux.sel(wavelength=slice(300, 1000, 20))
    else:
        own = cube.structure.sel(quantity=what).isel(depth=slice(None, None, 4))
    return own.squeeze().load()


def _thin(truth, how):
    if how == HALF_DEX:
        return truth.sel(mh=truth.mh % 0.5 == 0)
    return truth.isel(dict.fromkeys(truth.dims[:-1] if how == "all" else [how], slice(None, None, 2)))


def _groups(thin, stars):
    """Masks of the stars by name. A star is in an end cell of an axis only if it lies between its nodes."""
    present = thin.notnull().all(thin.dims[-1]).values
    below = {dim: thin[dim].values.searchsorted(x, "right") - 1 for dim, x in stars.items()}
    above = {dim: thin[dim].values.searchsorted(x, "left") for dim, x in stars.items()}
    groups = {}
    for dim in stars:
        between, last = below[dim] != above[dim], thin.sizes[dim] - 1
        beside = (np.maximum(below[dim] - 1, 0), np.minimum(above[dim] + 1, last))
        corners = itertools.product(*(beside if own == dim else (below[own], above[own]) for own in stars))
        groups[f"first {dim}"] = between & (below[dim] == 0)
        groups[f"last {dim}"] = between & (above[dim] == last)
        groups[f"ragged {dim}"] = between & ~np.all([present[corner] for corner in corners], axis=0)
    groups["inner"] = ~np.any(list(groups.values()), axis=0)
    groups["hot"] = stars["teff"] > 10000
    return groups


@cache
def by_group(reference, name, what, how):
    """For each group of the left-out models: the share under twice the estimate, and the ratio of medians."""
    truth = values(reference, name, what)
    thin, dims = _thin(truth, how), truth.dims[:-1]
    where = {dim: truth[dim].values for dim in dims}
    scale = 1 if what == "uvby" else truth.values
    errors = abs(thin.dwp.interp(where, bounds="nan") - truth).values / scale
    estimates = thin.dwp.error(where, bounds="nan").values / scale
    left_out = np.isfinite(errors).all(axis=-1) & thin.reindex_like(truth).isnull().all(truth.dims[-1]).values
    errors, estimates = errors[left_out], estimates[left_out]
    stars = {dim: where[dim][index] for dim, index in zip(dims, np.nonzero(left_out), strict=True)}
    return {
        group: calibration(errors[mask], estimates[mask])
        for group, mask in _groups(thin, stars).items()
        # Where a table's rounded numbers repeat, most errors are exactly zero and no ratio exists.
        if mask.sum() >= FEWEST and np.median(errors[mask]) > 1e-12
    }


def vega(reference, what):
    """The same two figures for Kurucz's Vega, which was computed between the nodes of his 1993 grid."""
    file = "fvega.pckcd" if what == "flux" else "avega.datcd"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nc.NemocubeWarning)
        model = nc.read_grid(reference / "standard_stars" / file).load()
    cube = _whole_grid(reference, "kurucz1993")
    star = {dim: model[dim].item() for dim in ("teff", "logg", "mh")}
    if what == "flux":
        own, truth = (x.flux.sel(wavelength=slice(300, 1000)).squeeze() for x in (cube, model))
    else:
        own, truth = (x.structure.sel(quantity=what).squeeze() for x in (cube, model))
        own, truth = xr.align(own, truth)
    errors = abs(own.dwp.interp(star).values / truth.values - 1)
    return calibration(errors, own.dwp.error(star).values / truth.values)
