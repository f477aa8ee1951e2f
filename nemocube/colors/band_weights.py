"""The weights that turn the samples of a spectrum into a band's mean flux: <F> = sum of weight * flux.

They depend on the wavelengths alone, so one set serves every spectrum of a grid.
"""

from typing import NamedTuple

import numpy as np

from ..array_types import Floats
from .bands import Band

ROUNDING = 2e-7  # of a wavelength: a sample this near a band's edge is on it, whatever its unit was
OVERHANG = 1e-5  # the share of a response that may lie beyond the spectrum's ends: rounding, no more
LONGEST_STEP = 0.1  # of the wavelength. A chord this long misses a Rayleigh-Jeans tail by 18 mmag.
IN_GAPS = 1e-3  # the share of a response that may fall in longer steps
MINOR = 1e-2  # a share of a response too small to call for finer sampling


class BandWeights(NamedTuple):
    """Weights of the samples from `start` on. They sum to 1."""

    start: int
    values: Floats
    undersampled: bool


def _response_by_step(band: Band, samples: Floats) -> tuple[Floats, Floats]:
    """For each step of the spectrum: the response within it, and the part that goes to its right end.

    Response and flux are both linear between the merged wavelengths, so the integrals are exact.
    """
    low, high = max(band.wavelength[0], samples[0]), min(band.wavelength[-1], samples[-1])
    x = np.union1d(band.wavelength, samples)
    x = x[(x >= low) & (x <= high)]
    weight = np.interp(x, band.wavelength, band.weight)
    step = np.searchsorted(samples, x[:-1], side="right") - 1
    left = samples[step]
    length = np.diff(samples)[step]
    width = np.diff(x)
    # Where each merged interval starts and ends, as a fraction of the spectrum's step that holds it.
    before = (x[:-1] - left) / length
    after = (x[1:] - left) / length
    in_step = width * (weight[:-1] + weight[1:]) / 2
    to_right_end = width * (weight[:-1] * (2 * before + after) + weight[1:] * (before + 2 * after)) / 6
    sums = [np.bincount(step, part, samples.size - 1).astype(np.float64) for part in (in_step, to_right_end)]
    return sums[0], sums[1]


def band_weights(band: Band, wavelength: Floats) -> BandWeights | None:
    """The weights at ascending wavelengths in nm, or None if those do not cover the band."""
    low, high = band.wavelength[[0, -1]]
    start = max(int(np.searchsorted(wavelength, low, side="right")) - 1, 0)
    samples = wavelength[start : np.searchsorted(wavelength, high) + 1]
    if samples.size < 2:
        return None
    in_step, to_right_end = _response_by_step(band, samples)
    steps = np.diff(samples)
    if in_step.sum() < 1 - OVERHANG or in_step[steps > LONGEST_STEP * samples[1:]].sum() > IN_GAPS:
        return None
    values = np.append(in_step - to_right_end, 0) + np.append(0, to_right_end)
    # The sample just outside an edge hands its weight to the one inside, so that no flux outside the
    # band counts. Only where the spectrum is too coarse for that does it keep its weight.
    if samples[0] < low * (1 - ROUNDING) and values[0] < MINOR:
        values[1] += values[0]
        start += 1
        values = values[1:]
    if samples[-1] > high * (1 + ROUNDING) and values[-1] < MINOR:
        values[-2] += values[-1]
        values = values[:-1]
    max_step = band.max_step or 1 / band.weight.max() / 3  # a third of the equivalent width
    undersampled = in_step[steps > max_step * (1 + 1e-3)].sum() > MINOR
    return BandWeights(start, values / values.sum(), bool(undersampled))
