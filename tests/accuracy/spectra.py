"""The libraries of spectra: their flux integrals, and what rebinning does to their magnitudes."""

import warnings
from functools import cache

import numpy as np

import nemocube as nc
from nemocube.schema import STEFAN_BOLTZMANN

from ..pages import markdown

LIBRARIES = {
    "PHOENIX, R = 10,000": "spectra/phoenix_r10000",
    "Koester, from SVO": "spectra/svo_koester",
    "Kurucz, from SVO": "spectra/svo_kurucz",
    "BT-Settl, from SVO": "spectra/svo_btsettl",
    "Lyon": "spectra/lyon",
}
SYSTEMS = ("bessell", "sdss2010", "gaiadr3", "twomass")


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nc.NemocubeWarning)
        return function(*args, **options)


@cache
def cube(folder):
    return quietly(nc.read_grid, folder)


def shares(folder):
    """The least and the greatest integral, over sigma Teff^4."""
    grid = cube(folder)
    ratio = grid.flux.integrate("wavelength") / (STEFAN_BOLTZMANN * grid.teff**4)
    return ratio.min().item(), ratio.max().item()


def rebinning_errors(folder, step):
    """The change in mmag of each magnitude, when the spectra are rebinned to this step in nm."""
    coarse = quietly(nc.read_grid, folder, wavelength=np.arange(290, 2500, step))
    before, after = (quietly(grid.colors.synthesize, SYSTEMS).magnitude for grid in (cube(folder), coarse))
    return 1000 * abs(after - before)


def spectra(reference):
    rows = []
    for name, folder in LIBRARIES.items():
        grid = cube(reference / folder)
        teff = " to ".join(dict.fromkeys(f"{value:g}" for value in grid.teff.values[[0, -1]]))
        integral = "{:.3f} to {:.3f}".format(*shares(reference / folder))
        errors = [f"{rebinning_errors(reference / folder, step).max():.2f}" for step in (0.1, 0.5, 2)]
        rows.append([name, (grid.status > 0).sum().item(), teff, integral, *errors])
    return markdown(["Library", "Models", "Teff, K", "Integral", "0.1 nm", "0.5 nm", "2 nm"], rows)
