"""Bolometric magnitudes, for those spectra that are the surface flux of their Teff.

The whole integral would be the sharpest test of that, but it would make a lazy cube read every
wavelength. So the flux is compared with a black body's in windows of the optical, where stars keep near one.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..dwp.weights import Floats
from ..errors import warn
from ..schema import STEFAN_BOLTZMANN, read_small
from .bands import Band
from .weights import Weights, band_weights

BOLOMETRIC_ZERO = 2.518021002e-5  # erg / (s cm2) at m_bol = 0: IAU 2015 Resolution B2
FIRST_RADIATION = 3.741771852e23  # 2 pi h c^2 in erg nm4 / (s cm2)
SECOND_RADIATION = 1.438776877e7  # h c / k in nm K

WINDOW_EDGES = np.geomspace(450, 900, 8)  # nm
# How many times brighter or fainter than the black body a surface flux may be. Above 4000 K the ATLAS9
# grids keep between 0.66 and 1.16; below it, molecules take them from 0.25 to 2.14.
TOLERANCE = 2.5
COOL = 4000.0  # K
COOL_BRIGHTEST = 5.0
# A brown dwarf, or an ultraviolet band, can be nearly dark. Then only a flux scaled to a distance shows.
WIDE_TOLERANCE = 1e8
# Dust dims by at most this many times the slope that it gives the spectrum against ln(wavelength).
DIMMING_PER_SLOPE = 1.5


class Window(NamedTuple):
    """A stretch of the spectrum in which the flux is compared with a black body's."""

    pivot: float  # nm
    weights: Weights
    is_band: bool  # one of the bands asked for, which serve where the other windows have no flux


def choose_windows(wavelength: Floats, bands: Sequence[tuple[Band, Weights]]) -> list[Window]:
    """The optical windows that the wavelengths cover, or the first ones of an infrared spectrum."""
    edges = WINDOW_EDGES * max(wavelength[0] / WINDOW_EDGES[0], 1)
    windows = []
    for low, high in pairwise(edges):
        box = Band(np.array([low, high]), np.ones(2), "energy")
        if weights := band_weights(box, wavelength):
            windows.append(Window(box.pivot, weights, is_band=False))
    if bands:
        reddest, its_weights = max(bands, key=lambda pair: pair[0].pivot)
        windows.append(Window(reddest.pivot, its_weights, is_band=True))
    return windows


def _black_body_magnitudes(teff: Floats, wavelength: Floats) -> Floats:
    """-2.5 log10 of pi B_lambda, by (..., wavelength)."""
    exponent = SECOND_RADIATION / (wavelength * teff[..., None])
    log_flux = np.log(FIRST_RADIATION / wavelength**5) - exponent - np.log(-np.expm1(-exponent))
    return -2.5 / np.log(10) * log_flux


def _median(values: Floats) -> Floats:
    """Along the last axis, of the values that are not NaN. Unlike numpy's, it is silent if there are none."""
    if not values.shape[-1]:
        return np.full(values.shape[:-1], np.nan)
    middle = np.count_nonzero(~np.isnan(values), axis=-1, keepdims=True) // 2
    return np.take_along_axis(np.sort(values), middle, -1)[..., 0]


def _compare(magnitudes: Floats, teff: Floats, windows: Sequence[Window]) -> tuple[Floats, NDArray[np.bool_]]:
    """log10 of each flux over its black body's, and whether that is too far from 0 for a surface flux."""
    is_band = np.array([window.is_band for window in windows], bool)
    pivots = np.array([window.pivot for window in windows])
    every = -0.4 * (magnitudes - _black_body_magnitudes(teff, pivots))
    in_windows = every[..., ~is_band]
    excess = _median(in_windows)
    only_band = np.isnan(excess)
    excess = np.where(only_band, _median(every[..., is_band]), excess)

    # A reddened surface flux keeps its correction, which then includes the band's extinction.
    slope = _median(np.diff(in_windows) / np.diff(np.log(pivots[~is_band])))
    dust = DIMMING_PER_SLOPE * np.fmax(slope, 0)
    cool = teff < COOL
    brightest = np.select([only_band, cool], [WIDE_TOLERANCE, COOL_BRIGHTEST], TOLERANCE)
    faintest = np.where(only_band | cool, WIDE_TOLERANCE, TOLERANCE)
    return excess, (excess > np.log10(brightest)) | (excess < -np.log10(faintest) - dust)


def _checked_magnitude(magnitudes: Floats, teff: Floats, windows: Sequence[Window]) -> Floats:
    """m_bol for each spectrum, given -2.5 log10 of its mean flux in the windows. NaN where it fails."""
    teff = np.broadcast_to(np.where(teff > 0, teff, np.nan), magnitudes.shape[:-1])
    excess, wrong = _compare(magnitudes, teff, windows)
    if wrong.any():
        first = np.argmax(wrong)
        warn(
            f"The spectrum with teff={teff.flat[first]:g} is no surface flux: it is "
            f"{10 ** min(excess.flat[first], 300):.2g} times as bright as a black body of that temperature. "
            "It gets no bolometric correction, nor does any other like it. Was it scaled to a distance? "
            "A factor near 4 means an intensity; near 0.08 or 0.3, a flux that lacks its 4 pi or pi."
        )
    return np.where(wrong, np.nan, -2.5 * np.log10(STEFAN_BOLTZMANN * teff**4 / BOLOMETRIC_ZERO))


def bolometric_magnitude(
    teff: xr.Variable, windows: Sequence[Window], magnitudes: xr.Variable
) -> xr.Variable:
    """The magnitude of sigma Teff^4. NaN, with a warning when it is computed, for what is no surface flux."""
    return xr.apply_ufunc(
        partial(_checked_magnitude, windows=windows),
        magnitudes,
        read_small(teff).to_base_variable().astype(np.float64),
        input_core_dims=[[magnitudes.dims[-1]], []],
        dask="parallelized",
        output_dtypes=[np.float64],
        keep_attrs=False,
    )
