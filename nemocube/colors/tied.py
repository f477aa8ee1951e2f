"""Magnitudes as observers form them: V, plus the standard indices.

In the classical systems a catalogue gives V and some indices, so its U is V + (B-V) + (U-B). Each index
has a zero point of its own, and Johnson's U-B even another B curve than B-V. A band integrated on its own,
with Vega's spectrum as the zero point, therefore misses the observers' magnitude: by 0.05 mag in the Sun's U,
and by 1.5 mag in Geneva's U. Here each such band is written in terms of the indices instead.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import xarray as xr

from ..errors import warn
from .formulas import Channel, Formula, weighted_sum
from .lookup import catalog_names, resolve
from .systems import System

V_PIVOT = 547.0  # nm: the band nearest to this keeps its own magnitude, and the others follow from it
NEAR_V = 35.0  # nm
TIED = ", tied by "  # in a band's `band_zero_point`, before the name of its index
# Bands that tying moves by under 0.01 mag, which is less than the error of their zero points.
_HARMLESS = ("cousins:", "jhkcit:", "rijkl:", "ubv:B", "uvby:b", "delta_a:b")
# Systems whose indices cannot be turned into magnitudes: they are logarithms, or have no zero point.
_ONLY_INDICES = ("walraven:", "ddo:", "hbeta:")


def _as_observers_read_it(system: System, name: str) -> Mapping[str, float]:
    """An index's coefficients. U-B counts as U minus B, though its own B curve is B2."""
    first, _, second = name.partition("-")
    terms = system.indices[name].terms
    is_variant = "_" in name  # U-B_usa is no difference of U and B_usa
    if first in terms and second in system.bands and not is_variant:
        return {first: 1, second: -1}
    return terms


def _steps(system: System) -> Iterator[tuple[str, str]]:
    """Each band that follows from an index and from bands that came before it, with that index."""
    standard = [name for name, index in system.indices.items() if index.standard is not None]
    if not all(1 in map(abs, system.indices[name].terms.values()) for name in standard):
        return  # Walraven's indices are logarithms of intensities, and its observers have no magnitudes
    from_v = {name: abs(band.pivot - V_PIVOT) for name, band in system.bands.items()}
    known: set[str] = set()
    for anchor in sorted((name for name in from_v if from_v[name] < NEAR_V), key=from_v.__getitem__):
        known.add(anchor)
        for name in standard * len(standard):  # an index may have to wait for those after it
            unknown = _as_observers_read_it(system, name).keys() - known
            if len(unknown) == 1:
                known |= unknown
                yield unknown.pop(), name


def tie_bands(
    systems: Sequence[System], channels: Mapping[str, Channel], indices: Mapping[str, Formula]
) -> dict[str, Formula]:
    """The formula of every band's magnitude. A band that no standard index reaches keeps its own."""
    bands = {
        label: Formula({label: 1}, one.scale.constant, one.scale.label) for label, one in channels.items()
    }
    for system in systems:
        for band, name in _steps(system):
            label, index_label = f"{system.name}:{band}", f"{system.name}:{name}"
            terms = dict(_as_observers_read_it(system, name))
            own = terms.pop(band)
            parts = [(1 / own, indices[index_label])]
            parts += [(-value / own, bands[f"{system.name}:{other}"]) for other, value in terms.items()]
            bands[label] = Formula(
                weighted_sum([(factor, part.terms) for factor, part in parts]),
                sum(factor * part.constant for factor, part in parts),
                f"Vega (standard indices){TIED}{index_label}",
            )
    return bands


def with_scales(channels: Mapping[str, Channel], bands: Mapping[str, Formula]) -> dict[str, Channel]:
    """The channels with the constants and labels of their tied magnitudes."""
    return {
        label: replace(
            one, scale=one.scale._replace(constant=bands[label].constant, label=bands[label].label)
        )
        for label, one in channels.items()
    }


def warn_if_untied(cube: xr.Dataset, labels: Iterable[str]) -> None:
    """Warn if some of these bands, about to be compared with others, are not on their observers' scale."""
    if "band_zero_point" not in cube.coords:
        return
    scales = dict(zip(cube["band"].values, cube["band_zero_point"].values, strict=True))
    on_vega = [label for label in labels if str(scales[label]).startswith("Vega = ")]
    if without := [label for label in on_vega if label.startswith(_ONLY_INDICES)]:
        warn(
            f"The magnitudes in {', '.join(without)} give Vega 0, which is no scale that observers use. "
            "In these systems, compare observations with the indices in color_index."
        )
    names = {label.partition(":")[0] for label in on_vega} & set(catalog_names())
    systems = resolve(sorted(names)) if names else []
    tied = {f"{system.name}:{band}" for system in systems for band, _ in _steps(system)}
    if untied := [label for label in on_vega if label in tied and not label.startswith(_HARMLESS)]:
        warn(
            f"The magnitudes in {', '.join(untied)} rest on Vega's spectrum, but observers form theirs from "
            "V and the standard indices. The two differ, by 0.05 mag in the Sun's ubv:U and by up to 2 mag "
            'in Geneva\'s bands. Synthesize with magnitudes="tied" (--magnitudes tied).'
        )
