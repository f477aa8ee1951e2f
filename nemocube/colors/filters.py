"""Bands from other packages: speclite's by name, and filter objects of speclite, pyphot and synphot."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, require, warn
from . import surveys
from .bands import MOST_STEPS, Band, make_band
from .curves import make_curve
from .units import nm_per

# speclite counts photons in every band, but it carries Bessell's (1990) energy responses unchanged.
SPECLITE_ENERGY_GROUPS = ("bessell",)


class Filter(NamedTuple):
    """One band on its own. The filters of a group make up one system."""

    group: str
    name: str
    band: Band


def make_filter(
    group: str,
    name: str,
    wavelength: Any,
    response: Any,
    detector: str,
    source: str,
    stated_scale: str | None = None,
) -> Filter:
    """A filter from a curve in nm, interpolated linearly, on the scale of its survey.

    The survey in its name goes before a `stated_scale`, since SVO states Vega even for SDSS.
    """
    owner = f"The filter {group}:{name}"
    curve = make_curve(wavelength, response, owner, source)
    band = make_band(owner, curve, detector)
    named_scale = surveys.scale_by_name(f"{group}:{name}")
    if named_scale and not surveys.scale_by_curve(band):
        # 2MASS's published curves include the factor lambda, yet pyphot calls them photon responses.
        other = make_band(owner, curve, "energy" if detector == "photon" else "photon")
        if surveys.scale_by_curve(other) == named_scale:
            note = f"Its source says {detector}, but this is the survey's {other.detector} response."
            band = replace(other, note=note)
    scale = named_scale or stated_scale or surveys.scale_by_curve(band)
    zero = surveys.published_zero_flux(band) if scale == "vega" else None
    return Filter(group, name, replace(band, scale=scale, published_zero=zero))


def speclite_names() -> dict[str, list[str]]:
    """The groups of the installed speclite, each with its bands."""
    filters = require("speclite.filters", "filters", "A band outside the catalog")
    files = sorted(Path(filters.get_path_of_data_file("filters")).glob("*.ecsv"))
    pairs = [file.stem.partition("-")[::2] for file in files]
    return {group: [band for own, band in pairs if own == group] for group in filters.filter_group_names}


@cache
def load_speclite(group: str, band: str) -> Filter:
    """One of the bands that speclite ships."""
    from speclite.filters import load_filter

    # speclite's cache also holds the filters that users make, whatever they call them.
    return _from_speclite(load_filter(f"{group}-{band}", load_from_cache=False))


def _from_speclite(response: Any) -> Filter:
    meta = response.meta
    source = f"speclite {response.name}" + (f", from {meta['url']}" if meta.get("url") else "")
    group, name = meta["group_name"], meta["band_name"]
    detector = "energy" if group in SPECLITE_ENERGY_GROUPS else "photon"
    found = make_filter(group, name, response.wavelength / 10, response.response, detector, source)
    if not response.band_shift:
        return found
    shifted = replace(found.band, published_zero=None)
    return Filter(group, f"{name}_shift({float(response.band_shift)})", shifted)


def _from_pyphot(band: Any, name: str) -> Filter:
    name = band.name or name
    scale = nm_per(band.wavelength_unit, f"The filter {name}")
    wavelength = getattr(band.wavelength, "value", None)
    wavelength = band.wavelength.magnitude if wavelength is None else wavelength
    return make_filter("pyphot", name, wavelength * scale, band.transmit, band.dtype, f"pyphot filter {name}")


def _from_synphot(band: Any, name: str) -> Filter:
    if band.waveset is None:
        raise InputError("This synphot bandpass has no wavelengths of its own. Sample it as an Empirical1D.")
    name = Path(str(band.meta.get("expr", name))).name
    # synphot's waveset has only a model's corner points, between which the response may be curved.
    corners = band.waveset.to_value("Angstrom")
    even_in_wavelength = np.linspace(corners.min(), corners.max(), MOST_STEPS + 1)
    steps_between_corners = max(MOST_STEPS // corners.size, 1)
    places = np.arange((corners.size - 1) * steps_between_corners + 1) / steps_between_corners
    angstrom = np.union1d(even_in_wavelength, np.interp(places, np.arange(corners.size), corners))
    response = band(angstrom).value
    parts = [band.model[i] for i in range(band.model.n_submodels)] if band.model.n_submodels > 1 else []
    tabulated = any(hasattr(part, "lookup_table") for part in parts or [band.model])
    if not tabulated and response[[0, -1]].max() > 0.01 * response.max():
        warn(
            f"The synphot bandpass {name} still lets light through at the ends of its waveset, "
            f"{angstrom[0]:g} and {angstrom[-1]:g} Angstrom. It is taken as zero beyond them. "
            "To set its range, multiply it by a Box1D."
        )
    return make_filter("synphot", name, angstrom / 10, response, "photon", f"synphot bandpass {name}")


def from_object(thing: Any, name: str) -> Filter | None:
    """Convert a filter object, without importing its package. `name` serves if it has none."""
    classes = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(thing).__mro__}
    if ("speclite", "FilterResponse") in classes:
        return _from_speclite(thing)
    if classes & {("pyphot", "Filter"), ("pyphot", "UnitFilter")}:
        return _from_pyphot(thing, name)
    if ("synphot", "SpectralElement") in classes:
        return _from_synphot(thing, name)
    return None
