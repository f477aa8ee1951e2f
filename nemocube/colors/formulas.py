"""Prepares synthetic photometry before any flux is read: each band's weights, and each index's formula.

A band becomes a `Channel`: its weights at the spectrum's wavelengths and the constant of its magnitude scale.
An index such as b-y becomes a `Formula`: a sum over band magnitudes, with its zero point.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..array_types import Floats
from ..errors import InputError, warn
from .band_weights import BandWeights, band_weights
from .bands import Band
from .scales import MagnitudeScale, band_scale, instrumental, own_scale
from .spectra import CheckedSpectra
from .systems import Index, System

ZERO_POINTS = ("stored", "grid", "none")

StandardStar = tuple[str, tuple[tuple[str, float], ...]]  # its name, and (axis, value) pairs


@dataclass(frozen=True)
class Channel:
    """A band on one spectral sampling and one magnitude scale."""

    band: Band
    weights: BandWeights | None  # None if the spectrum does not cover the band
    scale: MagnitudeScale

    @property
    def undersampled(self) -> bool:
        return self.weights is not None and self.weights.undersampled


@dataclass(frozen=True)
class Formula:
    """An index as a weighted sum of raw magnitudes, m = -2.5 log10 <F_lambda>, plus a constant.

    `terms` has each band's coefficient. With zero_point="grid" the index is tied to standard stars: `ties`
    has, for each star, the coefficients of that star's own raw magnitudes, whose sum is subtracted.
    """

    terms: Mapping[str, float]
    constant: float
    label: str  # how its zero point was set
    note: str = ""
    ties: Mapping[StandardStar, Mapping[str, float]] = field(default_factory=dict)


def weighted_sum(parts: Sequence[tuple[float, Mapping[str, float]]]) -> dict[str, float]:
    """Add up sets of coefficients, each times its factor. Bands that cancel are left out."""
    total: dict[str, float] = {}
    for factor, terms in parts:
        for label, value in terms.items():
            total[label] = total.get(label, 0.0) + factor * value
    return {label: value for label, value in total.items() if abs(value) > 1e-12}


def _from_indices(index: Index, parts: Sequence[tuple[float, Formula]]) -> Formula:
    """The formula of an index that is a combination of other indices."""
    stars = dict.fromkeys(star for _, part in parts for star in part.ties)
    return Formula(
        weighted_sum([(factor, part.terms) for factor, part in parts]),
        index.constant + sum(factor * part.constant for factor, part in parts),
        "; ".join(dict.fromkeys(part.label for _, part in parts)),
        index.note,
        {star: weighted_sum([(factor, part.ties.get(star, {})) for factor, part in parts]) for star in stars},
    )


def _from_magnitudes(name: str, system: System, channels: Mapping[str, Channel], zero_point: str) -> Formula:
    """The formula of an index that is a combination of magnitudes, with the zero point asked for."""
    index = system.indices[name]
    terms = {f"{system.name}:{band}": float(value) for band, value in index.terms.items()}
    used = [(value, channels[label]) for label, value in terms.items()]
    if index.standard is None and index.zero_point is None:
        constant = index.constant + sum(value * channel.scale.constant for value, channel in used)
        return Formula(terms, constant, "; ".join(dict.fromkeys(c.scale.label for _, c in used)), index.note)
    instrumental_constant = sum(value * instrumental(channel.band) for value, channel in used)
    if zero_point == "none" or (index.standard is None and index.zero_point == 0):
        return Formula(terms, instrumental_constant, "none", index.note)
    if zero_point == "grid" and index.standard is not None:
        star = (index.star, tuple(system.stars[index.star].items()))
        return Formula(
            terms, index.standard, f"{index.star}, interpolated in the grid", index.note, {star: terms}
        )
    label = f"{index.star}, stored" if index.star else "stored"
    if index.resolved_zero_point is not None and not any(channel.undersampled for _, channel in used):
        return Formula(
            terms,
            instrumental_constant + index.resolved_zero_point,
            f"{label} for resolved lines",
            index.note,
        )
    if index.zero_point is None:
        raise InputError(
            f"{system.name}:{name} has a standard value but no stored zero point. "
            'Add zero_point to its definition, or pass zero_point="grid".'
        )
    return Formula(terms, instrumental_constant + index.zero_point, label, index.note)


def _new_label(system: System, name: str, taken: Mapping[str, object]) -> str:
    label = f"{system.name}:{name}"
    if label in taken:
        raise InputError(f"Two bands or indices would be labelled {label}. Rename one, without a colon.")
    return label


def make_channels(
    systems: Sequence[System], wavelength: Floats, magnitudes: str | None, vega: CheckedSpectra | None
) -> dict[str, Channel]:
    """Every band by its label. With `magnitudes` None, each is on its system's own scale."""
    channels: dict[str, Channel] = {}
    unknown = []
    for system in systems:
        for name, band in system.bands.items():
            label = _new_label(system, name, channels)
            weights = band_weights(band, wavelength)
            own = band.scale or system.magnitudes
            if weights is None:
                scale = MagnitudeScale(0.0, "not covered")
            elif magnitudes:
                scale = band_scale(label, band, magnitudes, vega)
            elif own:
                scale = own_scale(label, band, own, vega)
            else:
                scale = band_scale(label, band, "ab", vega)
                unknown.append(label)
            channels[label] = Channel(band, weights, scale)
    if unknown:
        warn(
            f"The magnitude scale of {', '.join(unknown)} is unknown, so AB is taken. Vega magnitudes "
            'differ from AB by 1.9 mag at 2 micron. Choose with magnitudes="ab", "vega" or "st".'
        )
    return channels


def make_formulas(
    systems: Sequence[System], channels: Mapping[str, Channel], zero_point: str
) -> dict[str, Formula]:
    """Every index by its label."""
    formulas: dict[str, Formula] = {}
    for system in systems:
        for name, index in system.indices.items():
            parts = [(factor, formulas[f"{system.name}:{other}"]) for other, factor in index.of.items()]
            formula = (
                _from_indices(index, parts) if parts else _from_magnitudes(name, system, channels, zero_point)
            )
            formulas[_new_label(system, name, formulas)] = formula
    return formulas


def as_matrix(columns: Sequence[Mapping[str, float]], channels: Mapping[str, Channel]) -> Floats:
    """Coefficients by (band, index)."""
    return np.array([[terms.get(label, 0.0) for terms in columns] for label in channels])
