"""The light variation of a mode in a slowly rotating star, to first order in its amplitude.

At a point of the surface, with e the mode's small amplitude there:

    dR / R = e cos(wt)      dTeff / Teff = f_t e cos(wt + psi)      dg / g = -f_g e cos(wt)

The functions take xarray Variables, or NumPy arrays with the bands along their last axis.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr


class Response(NamedTuple):
    """How a band's flux F and disc factor b answer to Teff and g. Slopes are per natural logarithm."""

    b: Any
    b_by_teff: Any  # db / dlnTeff. Unlike dlnb / dlnTeff, it stays finite where b passes through zero.
    b_by_g: Any
    flux_by_teff: Any  # dlnF / dlnTeff
    flux_by_g: Any


class Errors(NamedTuple):
    """Interpolation errs much alike in all bands, and most of what they share cancels in their ratios."""

    own: Response  # independent from band to band
    shared: Response


class Variation(NamedTuple):
    """The relative flux varies as the real part of `value` exp(iwt), times a factor that all bands share."""

    value: Any
    relative_error: Any  # of the amplitude. Like that of the phase, it leaves out what all bands share.
    phase_error: Any  # in radians


def parts(response: Response, degree: Any, f_g: Any) -> tuple[Any, Any]:
    """The variation from the star's shape and gravity, and that from its temperature for f_t = 1."""
    geometry = -(degree - 1) * (degree + 2) * response.b
    gravity = -f_g * (response.b * response.flux_by_g + response.b_by_g)
    return geometry + gravity, response.b * response.flux_by_teff + response.b_by_teff


def _over_bands(values: Any) -> Any:
    return values.sum("band") if isinstance(values, xr.Variable) else values.sum(axis=-1, keepdims=True)


def variation(response: Response, errors: Errors, degree: Any, f_t: Any, psi: Any, f_g: Any) -> Variation:
    """The variation in each band, with psi in radians. The five errors count as independent."""
    heating = f_t * np.exp(1j * psi)
    mechanical, thermal = parts(response, degree, f_g)
    value = mechanical + thermal * heating
    by_b = -(degree - 1) * (degree + 2) + response.flux_by_teff * heating - response.flux_by_g * f_g
    slopes = Response(by_b, heating, -f_g, response.b * heating, -response.b * f_g)
    with np.errstate(divide="ignore", invalid="ignore"):
        changes = [slope * error / value for slope, error in zip(slopes, errors.own, strict=True)]
        shared = [slope * error / value for slope, error in zip(slopes, errors.shared, strict=True)]
        # Less their mean over the bands, in which a band with hardly any amplitude hardly counts.
        weights = abs(value) ** 2 / _over_bands(abs(value) ** 2)
        changes += [change - _over_bands(weights * change) for change in shared]
    return Variation(
        value,
        np.sqrt(sum(change.real**2 for change in changes)),
        np.sqrt(sum(change.imag**2 for change in changes)),
    )


def wrapped(angle: Any) -> Any:
    """The same angle from -pi to pi."""
    return (angle + np.pi) % (2 * np.pi) - np.pi
