"""Units of wavelength and flux, read from attributes and turned into plain factors."""

import re
import warnings
from typing import Any, NamedTuple

import astropy.units as u
import xarray as xr

from ..errors import InputError
from ..private_api.dask import empty_chunk
from ..schema import FLUX_ATTRS

# What spectra call their units -> astropy's names. In a spectrum, A is never an ampere.
_SPELLINGS = {
    "a|aa|å|ang|angstroms?|ångströms?": "Angstrom",
    "microns?|micromet(?:er|re)s?|[µμ]m": "um",
    "nm|nanomet(?:er|re)s?": "nm",
    "ergs?": "erg",
    "sec": "s",
    "hz": "Hz",
    "ster|steradian": "sr",
    "flam": "erg s-1 cm-2 Angstrom-1",
    "fnu": "erg s-1 cm-2 Hz-1",
}


def _parse(unit: Any) -> u.UnitBase:
    """The astropy unit. One that cannot be parsed is equivalent to no other."""
    text = str(unit).replace("\N{ANGSTROM SIGN}", "Å")
    for pattern, name in _SPELLINGS.items():
        text = re.sub(rf"(?<![^\W\d])(?:{pattern})(?![^\W\d])", name, text, flags=re.IGNORECASE)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", u.UnitsWarning)
        parsed = u.Unit(text, parse_strict="silent")
    # astropy counts a logarithmic unit, such as mag(AB), as equivalent to the linear one.
    return parsed if isinstance(parsed, u.UnitBase) else u.UnrecognizedUnit(text)


def nm_per(unit: Any, owner: str) -> float:
    """How many nm one unit of wavelength is."""
    parsed = _parse(unit)
    if not parsed.is_equivalent(u.nm):
        raise InputError(
            f'{owner} has the unit {unit!r}, which is no length. Use "nm", "Angstrom" or "micron".'
        )
    return float(f"{parsed.to(u.nm):.15g}")


def stated_unit(values: Any) -> Any:
    """The unit that an array carries, as astropy, pint or xarray keep it. None if it has none."""
    data = values.data if isinstance(values, xr.DataArray | xr.Variable) else values
    data = empty_chunk(data)  # a dask array's chunks may be Quantities
    attrs = getattr(values, "attrs", {})
    found = getattr(data, "unit", None), getattr(data, "units", None), attrs.get("units"), attrs.get("unit")
    return next((unit for unit in found if unit is not None and str(unit)), None)


class FluxUnit(NamedTuple):
    """What a unit of flux density is made of."""

    to_cgs: float  # to erg / (s cm2), per nm or per Hz, and per steradian if it has a solid angle
    per_hz: bool
    per_solid_angle: bool
    of_sky: bool  # a unit of surface brightness on the sky, such as MJy / sr


def flux_unit(unit: Any) -> FluxUnit:
    """Take apart a unit of F_lambda or F_nu."""
    parsed = _parse(unit)
    for target, per_hz in ((u.Unit(FLUX_ATTRS["units"]), False), (u.Unit("erg / (s cm2 Hz)"), True)):
        if parsed.is_equivalent(target):
            return FluxUnit(parsed.to(target), per_hz, False, False)
        if parsed.is_equivalent(target / u.sr):
            of_sky = u.sr not in parsed.bases or any(base.is_equivalent(u.Jy) for base in parsed.bases)
            return FluxUnit(parsed.to(target / u.sr), per_hz, True, of_sky)
    raise InputError(
        f"The flux has the unit {unit!r}, which is no flux density. Use a unit of F_lambda, such as "
        '"erg / (s cm2 Angstrom)", of F_nu, such as "Jy", or of H_nu, "erg / (s cm2 Hz sr)".'
    )
