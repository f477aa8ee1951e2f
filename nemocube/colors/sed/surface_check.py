"""An angular diameter is right only if the grid's magnitudes are those at the models' surfaces."""

import numpy as np
import xarray as xr

from ...errors import warn
from ..surface import black_body_magnitudes

_TOLERANCE = 1.0  # mag from a black body. A flux that lacks a factor of pi is 1.24 mag off.
_OPTICAL = 450.0  # nm: at shorter wavelengths a star is no black body
_FAINTEST = -25.0  # mag: on the Vega and AB scales even a brown dwarf's surface is brighter
_DIMMING = 4.0  # the most, in the optical, over E(B-V)


def warn_unless_at_surface(magnitude: xr.DataArray) -> None:
    """Compare the reddest band with a black body, or without its zero point just look at the numbers."""
    if "ebv" in magnitude.dims:
        magnitude = magnitude.isel(ebv=0)
    if not {"band_zero_flux", "band_pivot", "teff"} <= set(magnitude.coords):
        is_wrong = bool(magnitude.median() > _FAINTEST)
    else:
        band = magnitude.isel(band=magnitude["band_pivot"].values.argmax())
        pivot = float(band["band_pivot"])
        teff = band["teff"].broadcast_like(band).values.reshape(-1)
        zero = 2.5 * np.log10(band["band_zero_flux"].item())
        expected = black_body_magnitudes(teff, np.array([pivot]))[:, 0] + zero
        excess = float(xr.DataArray(band.values.reshape(-1) - expected).median())
        dust = _DIMMING * float(band.coords.get("ebv", 0))
        is_wrong = pivot > _OPTICAL and (excess < -_TOLERANCE or excess > _TOLERANCE + dust)
    if is_wrong:
        warn(
            "The grid's magnitudes do not look like those at the surface of a star. If they are not, the "
            "angular diameters, radii and luminosities are wrong. Synthesize them from surface fluxes."
        )
