"""d log F / d log Teff and d log F / d log g in each band, from the slopes of interpolated magnitudes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .. import schema, status
from ..errors import InputError
from .lookup import resolve
from .metadata import labelled
from .spectra import DIM
from .synthesis import synthesize
from .systems import System


def _magnitudes(source: xr.Dataset | xr.DataArray, systems: Sequence[System] | None) -> xr.Dataset:
    """A Dataset of `magnitude` and its status."""
    if DIM in source.dims:
        # The scale is a constant, which no derivative sees, and AB needs no spectrum of Vega.
        cube = synthesize(source, systems or resolve(), None, "none", "ab", None, corrections=False)
    elif systems is not None:
        raise InputError("There are no spectra here to apply systems to. Leave them out, or select bands.")
    elif isinstance(source, xr.DataArray):
        cube = source.to_dataset(promote_attrs=True, name=source.name or "")
    else:
        cube = source
    if "magnitude" not in cube:
        raise InputError(
            "Band derivatives need spectra, or the variable `magnitude` of .colors.synthesize()."
        )
    for axis in ("teff", "logg"):
        if axis not in cube.magnitude.dims:
            raise InputError(
                f"Band derivatives need {axis} as an axis. Pass the star's {axis} as a keyword instead."
            )
    return cube[["magnitude", *(name for name in status.flag_names(cube) if name in cube.data_vars)]]


def band_derivatives(
    source: xr.Dataset | xr.DataArray,
    systems: Sequence[System] | None,
    bounds: str | None,
    star: Mapping[str, Any],
) -> xr.Dataset:
    """The work behind `.colors.band_derivatives`. With m = -2.5 log F, d log F is -0.4 dm."""
    if "derivative" in star:
        raise InputError("band_derivatives takes no derivative=. For other orders, use magnitude.dwp.interp.")
    cube = _magnitudes(source, systems)
    nodes = {axis: cube[axis].values for axis in ("teff", "logg") if axis not in star}
    query = {**nodes, **star, "bounds": bounds or ("nan" if nodes else "raise")}
    by_teff, by_logg = (cube.dwp.interp(**query, derivative={axis: 1}).magnitude for axis in ("teff", "logg"))
    slopes = {
        "dlogf_dlogteff": (by_teff.variable * by_teff.teff.variable * np.log(10), "d log F / d log Teff"),
        "dlogf_dlogg": (by_logg.variable, "d log F / d log g"),
    }
    own = {key: value for key, value in cube.attrs.items() if key not in ("long_name", "units", "comment")}
    attrs = schema.with_history(own, "band_derivatives")
    variables = {
        name: labelled(-0.4 * slope, {"long_name": title, "units": ""}, attrs)
        for name, (slope, title) in slopes.items()
    }
    coords = {name: coord.variable for name, coord in by_teff.coords.items() if name != "band_zero_point"}
    if schema.FILLED in coords:  # on a node, the two derivatives use different neighbours
        coords[schema.FILLED] = coords[schema.FILLED] | by_logg[schema.FILLED].variable
    return xr.Dataset(variables, coords, attrs)
