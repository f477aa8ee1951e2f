"""A passband: a filter's curve times those of the telescope, the detector and the air."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..array_types import Floats
from ..errors import InputError
from .curves import Curve, parabolic

STEP = 0.1  # nm: the step at which curves are multiplied
MOST_STEPS = 20_000  # a band wider than 2000 nm takes longer steps


class ZeroFlux(NamedTuple):
    """A band's mean F_lambda at magnitude 0, in erg / (s cm2 nm), and who states it."""

    value: float
    origin: str
    reference: str


@dataclass(frozen=True, eq=False)
class Band:
    """A finely sampled response. It is linear between its samples and zero outside them."""

    wavelength: Floats  # nm
    response: Floats
    detector: str  # "energy" or "photon"
    source: str = ""
    note: str = ""
    stand_in: bool = False  # not the curve that defines the system
    max_step: float | None = None  # nm: a spectrum with longer steps is flagged as undersampled
    vega_magnitude: float = 0.0  # on the system's own scale
    offset: float = 0.0  # instrumental magnitude minus that of the normalised response
    # A filter brings its own scale, since one group can hold the filters of several surveys.
    scale: str | None = None
    published_zero: ZeroFlux | None = None  # defines the own scale in place of Vega's spectrum
    fallback_zero: ZeroFlux | None = None  # serves the own scale if there is no spectrum of Vega

    @cached_property
    def weight(self) -> Floats:
        """What F_lambda is weighted with. Its integral is 1."""
        weight = _as_energy(self.wavelength, self.response, self.detector)
        return weight / np.trapezoid(weight, self.wavelength)

    @cached_property
    def pivot(self) -> float:
        """The wavelength in nm at which the band's mean F_lambda converts to its mean F_nu."""
        return float(np.trapezoid(self.weight / self.wavelength**2, self.wavelength) ** -0.5)

    @cached_property
    def width(self) -> float:
        """The standard deviation of the wavelength in nm, under the band's weight."""
        mean = np.trapezoid(self.weight * self.wavelength, self.wavelength)
        return float(np.trapezoid(self.weight * (self.wavelength - mean) ** 2, self.wavelength) ** 0.5)


def _as_energy(wavelength: Floats, response: Floats, detector: str) -> Floats:
    return response * wavelength if detector == "photon" else response


def _fine_grid(nodes: Floats) -> Floats:
    count = min(int(np.ceil((nodes[-1] - nodes[0]) / STEP - 1e-6)), MOST_STEPS)
    return np.union1d(nodes, np.linspace(nodes[0], nodes[-1], count + 1))


def make_band(
    owner: str,
    curve: Curve,
    detector: str,
    *,
    interpolation: str = "linear",
    auxiliary: Sequence[Curve] = (),
    optical_depth: Curve | None = None,
    normalise: bool = True,
    **details: Any,
) -> Band:
    """Interpolate the curves, then multiply them. What the air absorbs counts in the band's `offset`."""
    x = _fine_grid(curve.wavelength)
    response = parabolic(curve, x) if interpolation == "parabolic" else np.interp(x, *curve[:2])
    response = response.clip(min=0)
    for factor in auxiliary:
        response *= np.interp(x, *factor[:2], left=0, right=0).clip(min=0)
    norm = np.trapezoid(_as_energy(x, response, detector), x) if normalise else 1.0
    if optical_depth is not None:
        response *= np.exp(-np.interp(x, *optical_depth[:2]))
    passing = np.flatnonzero(response)
    if not passing.size:
        raise InputError(
            f"{owner} lets no light through. Check its response and its curves' wavelength unit."
        )
    offset = -2.5 * np.log10(np.trapezoid(_as_energy(x, response, detector), x) / norm)
    support = slice(max(passing[0] - 1, 0), passing[-1] + 2)
    details.setdefault("source", curve.source)
    return Band(x[support], response[support], detector, offset=float(offset), **details)
