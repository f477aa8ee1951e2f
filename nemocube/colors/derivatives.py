"""d log F / d log Teff and d log F / d log g in each band, from the slopes of interpolated magnitudes."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .. import schema, status
from ..dwp import on_jump
from ..dwp.apply import parse_stars
from ..dwp.error import at_stars
from ..dwp.interp import interp
from ..errors import InputError
from .lookup import resolve
from .metadata import labelled
from .spectra import DIM
from .synthesis import synthesize
from .systems import System

_SLOPES = {
    "teff": ("dlogf_dlogteff", "d log F / d log Teff"),
    "logg": ("dlogf_dlogg", "d log F / d log g"),
}


def magnitudes_of(source: xr.Dataset | xr.DataArray, systems: Sequence[System] | None) -> xr.Dataset:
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
    """The work behind `.colors.band_derivatives`. With m = -2.5 log F, d log F is -0.4 dm.

    The errors are coordinates, so that a program which turns the result into an array or a table of two
    columns gets the two derivatives.
    """
    if "derivative" in star:
        raise InputError("band_derivatives takes no derivative=. For other orders, use magnitude.dwp.interp.")
    cube = magnitudes_of(source, systems)
    nodes = {axis: cube[axis].values for axis in ("teff", "logg") if axis not in star}
    stars: dict[Any, Any] = {**nodes, **star}
    method, space = stars.pop("method", "dwp"), stars.pop("space", "auto")
    bounds = bounds or ("nan" if nodes else "raise")
    own = {key: value for key, value in cube.attrs.items() if key not in ("long_name", "units", "comment")}
    attrs = schema.with_history(own, "band_derivatives")
    variables: dict[Hashable, xr.Variable] = {}
    coords: dict[Hashable, xr.Variable] = {}
    for axis, (name, title) in _SLOPES.items():
        slope_by = partial(interp, cube, stars, derivative={axis: 1}, bounds=bounds, space=space, warn=False)
        found = slope_by(method=method)
        slope = found.magnitude
        error = at_stars(cube, stars, None, bounds, space, {axis: 1}, warn=False).magnitude.variable
        if method != "dwp":  # the estimate is that of the parabolas
            error = error + abs(slope.variable - slope_by(method="dwp").magnitude.variable)
        factor = 0.4 * slope.teff.variable * np.log(10) if axis == "teff" else 0.4
        variables[name] = labelled(-slope.variable * factor, {"long_name": title, "units": ""}, attrs)
        about = {"long_name": f"estimated error of {title}", "units": "", "error_of": name}
        filled = coords.get(schema.FILLED)
        coords |= {key: coord.variable for key, coord in slope.coords.items() if key != "band_zero_point"}
        coords[f"{name}_error"] = labelled(error * factor, about, attrs)
        if filled is not None:  # on a node, the two derivatives use different neighbours
            coords[schema.FILLED] = coords[schema.FILLED] | filled
    flag = on_jump.find(found, parse_stars(cube, stars, bounds, space), _SLOPES)
    return on_jump.attach(xr.Dataset(variables, coords, attrs), flag, stars)
