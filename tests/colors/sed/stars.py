"""Simulated stars for the tests and the benchmark of `fit_sed`."""

import astropy.units as u
import numpy as np
import xarray as xr

BANDS = [
    "sdss2010:u",
    "bessell:B",
    "bessell:V",
    "gaiadr3:BP",
    "gaiadr3:G",
    "gaiadr3:RP",
    "twomass:J",
    "twomass:H",
    "twomass:Ks",
]
SUN = {"teff": 5772, "logg": 4.44, "mh": 0.0, "ebv": 0.0}
KNOWN = {"logg": 4.44, "mh": 0.0, "ebv": 0.0}
BOX = {"teff": (4500, 7500), "logg": (3.6, 4.6), "mh": (-1, 0.2), "ebv": (0.15, 0.5)}


def seen_from(colors, star, radius=1.0, distance=50.0):
    """Apparent magnitudes, by astropy's solar radius and parsec."""
    surface = colors.magnitude.squeeze("vmicro", drop=True).dwp.interp(**star)
    return surface.reset_coords(drop=True) + 5 * np.log10(distance / radius * u.pc.to(u.R_sun))


def by_band(magnitudes):
    return {band: magnitudes.sel(band=band).values for band in magnitudes.band.values}


def catalogue(colors, count, seed=0, noise=0.02, box=BOX):
    """The true parameters, and noisy magnitudes of stars of two solar radii at 200 pc."""
    rng = np.random.default_rng(seed)
    truth = {dim: xr.DataArray(rng.uniform(*ends, count), dims="star") for dim, ends in box.items()}
    exact = seen_from(colors, truth, 2.0, 200.0).transpose("star", "band")
    return truth, exact + rng.normal(0, noise, exact.shape)
