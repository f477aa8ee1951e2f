"""The flags of an SED fit beyond those of `.dwp.fit`: the cases in which its errors cannot be believed."""

from collections.abc import Hashable, Sequence
from enum import IntFlag
from typing import Any

import numpy as np
import xarray as xr

from ...array_types import Bools, Floats
from ...dwp.fit.least_squares import Flag
from ...errors import warn
from ..apparent import SOLAR_LOGG

_DEGENERATE = 0.9  # the correlation of Teff and E(B-V) from which the two count as one
_MOLECULAR = 4000.0  # K: below it molecular bands spoil the models' magnitudes by more than the floor
_CHROMOSPHERIC = 7000.0  # K: below it a star has a chromosphere, which the models lack
_ULTRAVIOLET = 300.0  # nm
_ULTRAVIOLET_ERROR = 0.3  # mag: an ultraviolet band with a larger error does little harm
_LEAST_MASS = 0.01  # in solar masses, far below any star's


class SedFlag(IntFlag):
    """The bits of `flag` beyond those of `.dwp.fit`."""

    OUTLIER = 128
    POOR_PARALLAX = 256
    REDDENING_DEGENERATE = 512
    UNSUITABLE_MODELS = 1024


def flag_attrs() -> dict[str, Any]:
    bits = [*Flag, *SedFlag]
    return {
        "flag_masks": [int(bit) for bit in bits],
        "flag_meanings": " ".join(str(bit.name).lower() for bit in bits),
    }


def with_flag(result: xr.Dataset, bit: SedFlag, stars: xr.Variable) -> xr.Dataset:
    """The result with a bit set for the `stars`."""
    flag = result.variables["flag"].astype(np.int16) | stars * np.int16(bit)
    return result.assign(flag=(flag.dims, flag.data, flag_attrs()))


def reddening_degenerate(free: Sequence[Hashable], covariance: Floats, priors: Floats) -> Bools:
    """The stars whose Teff and E(B-V) rest on the photometry alone, which can hardly tell them apart.

    An error that runs smoothly through the bands then moves both a long way, and the floor does not cover it,
    since it is independent from band to band. `priors` are the (star, parameter) weights of the priors.
    """
    if not {"teff", "ebv"} <= set(free):
        return np.zeros(len(covariance), bool)
    teff, ebv = free.index("teff"), free.index("ebv")
    product = covariance[:, teff, teff] * covariance[:, ebv, ebv]
    found: Bools = covariance[:, teff, ebv] ** 2 >= _DEGENERATE**2 * product
    for i in (teff, ebv):  # a prior helps only if it says more than the photometry
        found &= priors[:, i] <= 0.5 / covariance[:, i, i]
    if found.any():
        warn(
            "These bands can hardly tell dust from a lower Teff, so Teff may be off by hundreds of K and by "
            "more than its error (flag reddening_degenerate). Fix ebv, at 0 for a nearby star, or give ebv "
            "or teff a narrow prior."
        )
    return found


def too_cool(result: xr.Dataset) -> xr.Variable:
    """The stars whose molecular bands or chromosphere show in the fitted bands."""
    own = result.variables
    if "teff" not in own:
        return xr.Variable((), False)
    teff = own["teff"].to_base_variable()
    found = teff < _MOLECULAR
    if "band_pivot" in own:
        trusted = (own["sigma"] < _ULTRAVIOLET_ERROR) & (own["band_pivot"] < _ULTRAVIOLET)
        found = found | (teff < _CHROMOSPHERIC) & trusted.any("band")
    return found & own["chi2"].notnull()


def too_compact(radius: xr.Variable, highest_logg: float) -> xr.Variable:
    """The stars, such as white dwarfs, that would have next to no mass at any gravity that the grid has."""
    return radius**2 * 10 ** (highest_logg - SOLAR_LOGG) < _LEAST_MASS
