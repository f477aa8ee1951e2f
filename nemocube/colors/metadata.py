"""What a synthesis says about itself: attributes, and coordinates along `band` and `color`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .. import schema
from .extinction import Reddening
from .formulas import Channel, Formula
from .systems import System

COLOR_ATTRS = {"long_name": "colour index", "units": "mag"}
MAGNITUDE_ATTRS = {
    "long_name": "magnitude",
    "units": "mag",
    "comment": "Of the flux as given: a model's is at the surface. For a distance d add 5 log10(d/R).",
}
BC_ATTRS = {
    "long_name": "bolometric correction",
    "units": "mag",
    "comment": "M_bol - M_band on the IAU 2015 scale, for a surface flux whose integral is sigma Teff^4.",
}

# Attributes of a flux variable that still hold for its photometry.
_INHERITED = (schema.SYNTHETIC, "history", "references", "subgrid", "convection", "layers")
NOT_A_COLOUR = "not a colour"  # in an index's note
_STAND_IN = "rests on a stand-in for the system's own curve"
_UNDERSAMPLED = "the spectrum is sampled too coarsely for it"


def _column(dim: str, values: Iterable[Any], dtype: type, long_name: str, **attrs: str) -> xr.Variable:
    return xr.Variable(dim, np.array(list(values), dtype), {"long_name": long_name, **attrs})


def labelled(values: xr.Variable, own: Mapping[str, str], cube_attrs: Mapping[Any, Any]) -> xr.Variable:
    """The values with their own attributes, and marked as synthetic if their cube is."""
    mark = {key: value for key, value in cube_attrs.items() if key == schema.SYNTHETIC}
    return xr.Variable(values.dims, values.data, {**own, **mark})


def band_coords(channels: Mapping[str, Channel]) -> dict[str, xr.Variable]:
    """Labels, scales and flags of the bands."""
    every = channels.values()
    return {
        "band": _column("band", channels, object, "passband"),
        "band_pivot": _column(
            "band", (one.band.pivot for one in every), float, "pivot wavelength", units="nm"
        ),
        "band_width": _column(
            "band", (one.band.width for one in every), float, "standard deviation of wavelength", units="nm"
        ),
        "band_zero_point": _column("band", (one.scale.label for one in every), object, "magnitude scale"),
        "band_zero_flux": _column(
            "band",
            (10 ** (0.4 * one.scale.constant) for one in every),
            float,
            "mean flux density at magnitude 0",
            units=schema.FLUX_ATTRS["units"],
        ),
        "band_stand_in": _column("band", (one.band.stand_in for one in every), bool, _STAND_IN),
        "band_undersampled": _column("band", (one.undersampled for one in every), bool, _UNDERSAMPLED),
    }


def _note(formula: Formula) -> str:
    """An index whose coefficients do not add up to 0 changes with the star's distance."""
    if abs(sum(formula.terms.values())) < 1e-9 or NOT_A_COLOUR in formula.note:
        return formula.note
    return f"{formula.note} This is {NOT_A_COLOUR}: it changes with distance.".lstrip()


def color_coords(formulas: Mapping[str, Formula], channels: Mapping[str, Channel]) -> dict[str, xr.Variable]:
    """Labels, zero points and flags of the indices. An index has every flag of its bands."""
    every = formulas.values()
    used = [[channels[label] for label in formula.terms] for formula in every]
    stand_in = (any(one.band.stand_in for one in own) for own in used)
    undersampled = (any(one.undersampled for one in own) for own in used)
    return {
        "color": _column("color", formulas, object, "colour index"),
        "color_zero_point": _column(
            "color", (one.label for one in every), object, "origin of the zero point"
        ),
        "color_stand_in": _column("color", stand_in, bool, _STAND_IN),
        "color_undersampled": _column("color", undersampled, bool, _UNDERSAMPLED),
        "color_note": _column("color", map(_note, every), object, "what to know before using it"),
    }


def result_attrs(
    source: xr.Dataset | xr.DataArray,
    flux: xr.DataArray,
    systems: Sequence[System],
    channels: Mapping[str, Channel],
    reddening: Reddening | None,
    zero_point: str,
) -> dict[str, Any]:
    """The input's attributes, with the sources to cite and a line of history added."""
    attrs = {key: flux.attrs[key] for key in _INHERITED if key in flux.attrs}
    if isinstance(source, xr.Dataset):
        attrs |= {key: value for key, value in source.attrs.items() if key not in (schema.SPACE, "units")}
    references = str(attrs.get("references", "")).splitlines()
    references += [line for system in systems for line in system.references]
    references += [channel.scale.reference for channel in channels.values() if channel.scale.reference]
    step = f"synthesize: {', '.join(system.name for system in systems)}; zero_point={zero_point}"
    attrs["zero_point"] = zero_point
    if reddening:
        attrs |= {"extinction_law": reddening.name, "rv": reddening.rv}
        references.append(f"Extinction law {reddening.name}, as in the package dust_extinction")
        step += f"; reddened by {reddening.name} with R(V)={reddening.rv:g}"
    attrs["references"] = "\n".join(dict.fromkeys(references))
    return schema.with_history(attrs, step)
