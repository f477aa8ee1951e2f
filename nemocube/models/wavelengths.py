"""One set of wavelengths for all spectra of a cube: their own, the union of theirs, or the user's."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, pairwise, product
from typing import Any

import numpy as np
import xarray as xr

from .. import schema
from ..array_types import Floats
from ..errors import FormatError, InputError
from ..formats.entry import Entry, Scale, Source
from ..formats.family import Family
from ..formats.model import Model
from ..formats.registry import Format
from ..formats.report import Report
from ..formats.sampling import Sampling, block_starts, sampling_of
from . import companions, flux_check, parse_blocks, rebin, spectral_range
from .node_layout import Layout, layout_of

DIM = "wavelength"
# The union of the files' wavelengths may grow to this many times the longest file's, or to _FREE_SAMPLES.
_MOST_GROWTH = 4
_FREE_SAMPLES = 2**16
_MOST_CHANGE = 0.001  # mag, in a broad band


@dataclass(frozen=True)
class SpectrumLayout(Layout):
    """A variable along wavelength, whose models may need rebinning."""

    target: Floats | None = None  # the cube's wavelengths in nm, or None if every model has just those
    borrowed: Mapping[int, Floats] = field(default_factory=dict)  # a companion file's, by their number
    windows: tuple[slice, ...] = (slice(None),)  # of `target`, each rebinned by itself

    def for_blocks(self) -> Layout:
        """Without the coordinate, which would travel to a cluster's workers with each block."""
        return replace(self, stated=None, borrowed={} if self.target is None else self.borrowed)

    def put(self, model: Model, scale: Scale | None, out: Floats, family: Family) -> None:
        has_own_row = model.sampling and not model.sampling.companion
        values = model.values[1] if has_own_row else model.values
        if self.target is None:
            out[:] = values
            return
        own = _wavelengths_of(model, self.borrowed)
        spans = model.sampling.spans if model.sampling and has_own_row else sampling_of(own).spans
        if model.coords:
            axis = list(model.coords).index(DIM)
            values, out = np.moveaxis(values, axis, -1), np.moveaxis(out, axis, -1)
        for index, window in product(np.ndindex(values.shape[:-1]), self.windows):
            out[index][window] = rebin.rebinned(own, values[index], spans, self.target[window])


def checked(wavelength: Any) -> Floats | None:
    """The user's `wavelength=` in nm."""
    if wavelength is None:
        return None
    example = "Give rising wavelengths, in nm or with a unit, such as np.arange(300, 2500, 0.5)."
    try:
        nm = _in_nm(wavelength)
    except (TypeError, ValueError) as error:
        raise InputError(f"wavelength= holds no wavelengths ({str(error)[:120]}). {example}") from None
    if nm.ndim != 1 or nm.size < 3:
        raise InputError(f"wavelength= has the shape {nm.shape}, and needs three values or more. {example}")
    if not (nm[0] > 0 and np.isfinite(nm[-1]) and (np.diff(nm) > 0).all()):
        raise InputError(f"wavelength= is not positive, finite and rising throughout. {example}")
    return nm


def _in_nm(wavelength: Any) -> Floats:
    """From plain numbers, a Quantity, or an xarray object that has `units`."""
    data = wavelength.data if isinstance(wavelength, xr.DataArray | xr.Variable) else wavelength
    unit = getattr(data, "unit", None) or getattr(data, "units", None)
    unit = unit or getattr(wavelength, "attrs", {}).get("units")
    numbers = np.array(getattr(data, "magnitude", data), np.float64)
    if unit is None or str(unit) == "nm":
        return numbers
    import astropy.units as u

    # Dividing by 10 gives 500.1 for 5001 Angstrom, and multiplying by 0.1 does not.
    return numbers / float(f"{u.nm.to(u.Unit(str(unit))):.15g}")


def _has_wavelengths(model: Model) -> bool:
    return DIM in model.coords if model.coords else model.variable == "flux"


def _wavelengths_of(model: Model, borrowed: Mapping[int, Floats]) -> Floats:
    if model.sampling:
        return borrowed[model.sampling.size] if model.sampling.companion else model.values[0]
    return _in_nm(model.coords[DIM]) if model.coords else np.array(model.labels, np.float64)


def layouts(
    groups: Mapping[str, Sequence[Entry]],
    family: Family,
    asked: Floats | None,
    scanned: Mapping[Source, Format],
    report: Report,
) -> dict[str, Layout]:
    """The form of each variable along wavelength. `scanned` has the format of each file of the build."""
    spectra = {name: group for name, group in groups.items() if _has_wavelengths(group[0].model)}
    if not spectra:
        if asked is not None:
            report.warnings.append("wavelength= has no effect, since the files hold no spectra.")
        return {}
    attrs = schema.WAVELENGTH_ATTRS | {"medium": _medium(list(chain(*spectra.values())))}
    found = {name: _layout(group, family, asked, attrs, scanned, report) for name, group in spectra.items()}
    for one, other in pairwise(found):
        nm, others = (found[name].coords[DIM].values for name in (one, other))
        if nm.shape != others.shape or not np.allclose(nm, others, rtol=1e-6, atol=0):
            raise FormatError(
                f"The {one} of {groups[one][0].where} and the {other} of {groups[other][0].where} have "
                "different wavelengths. Build them separately, or rebin both with wavelength= (--wavelength)."
            )
    return found


def _layout(
    entries: Sequence[Entry],
    family: Family,
    asked: Floats | None,
    attrs: dict[str, str],
    scanned: Mapping[Source, Format],
    report: Report,
) -> Layout:
    first = entries[0].model
    if asked is None and not any(entry.model.sampling for entry in entries):
        shared = layout_of(entries, family, np.empty(0), report)
        coords = shared.coords
        coords[DIM] = xr.Variable(DIM, coords[DIM].data, coords[DIM].attrs | {"medium": attrs["medium"]})
        return replace(shared, labels=(), stated=coords)
    borrowed = _borrowed(entries, scanned)
    samplings = _samplings(entries, borrowed)
    flux_check.check(entries, samplings, report)
    if asked is None:
        nm = _union(entries, samplings, borrowed, scanned, report)
    else:
        nm = asked
        spectral_range.check_asked(entries, samplings, asked, report)
    is_shared = asked is None and len({sampling.key for sampling in samplings}) == 1
    coords = dict(first.coords or {}) | {DIM: xr.Variable(DIM, nm, attrs)}
    _check_other_coords(entries, coords)
    layout = SpectrumLayout(first.variable, (), np.empty(0), coords, None if is_shared else nm, borrowed)
    if asked is None:
        return layout
    layout = replace(layout, windows=rebin.windows(asked))
    if not first.coords:
        _check_magnitudes(entries, layout, asked, family, scanned, report)
    return layout


def _check_magnitudes(
    entries: Sequence[Entry],
    layout: SpectrumLayout,
    nm: Floats,
    family: Family,
    scanned: Mapping[Source, Format],
    report: Report,
) -> None:
    """Warn if rebinning changes broad bands. The coolest spectrum is tried, since it is the steepest."""
    entry = min(entries, key=lambda entry: entry.parameters.get("teff", 0))
    model = entry.model if entry.model.values.size else parse_blocks.read_again(entry, scanned[entry.source])
    own, values = _wavelengths_of(model, layout.borrowed), np.empty(nm.size)
    layout.put(model, None, values, family)
    flux = np.atleast_2d(model.values)[-1]
    change, centre = max(rebin.worst_band(own, flux, nm[window], values[window]) for window in layout.windows)
    if change > _MOST_CHANGE:
        report.warnings.append(
            f"wavelength= is too coarse for precise photometry: in {entry.where} it changes a broad trial "
            f"band at {centre:.0f} nm by {1000 * change:.1f} mmag. Take shorter steps, or synthesize the "
            "spectra as they are."
        )


def _medium(entries: Sequence[Entry]) -> str:
    examples = {}
    for entry in entries:
        stated = entry.model.coords[DIM].attrs if entry.model.coords else {}
        examples[stated.get("medium", entry.model.medium)] = entry
    (medium, entry), *others = examples.items()
    if others:
        raise FormatError(
            f"The wavelengths of {entry.where} are in {medium}, and those of {others[0][1].where} in "
            f"{others[0][0]}. Build them separately."
        )
    return str(medium)


def _check_other_coords(entries: Sequence[Entry], coords: Mapping[str, xr.Variable]) -> None:
    for entry in entries:
        own = entry.model.coords or {DIM: coords[DIM]}
        if list(own) != list(coords) or not all(own[dim].equals(coords[dim]) for dim in own if dim != DIM):
            raise FormatError(
                f"{entry.where} differs from {entries[0].where} in its {' or '.join(coords)}. "
                "Build them separately."
            )


def _borrowed(entries: Sequence[Entry], scanned: Mapping[Source, Format]) -> dict[int, Floats]:
    found = {}
    for entry in entries:
        sampling = entry.model.sampling
        if sampling and sampling.companion and sampling.size not in found:
            found[sampling.size] = companions.wavelengths_for(
                entry, sampling.companion, sampling.size, scanned
            )
    return found


def _samplings(entries: Sequence[Entry], borrowed: Mapping[int, Floats]) -> list[Sampling]:
    """The summary of each entry's wavelengths, wherever its format keeps them."""
    lent = {size: sampling_of(nm) for size, nm in borrowed.items()}
    widths = {size: np.diff(nm[block_starts(size)], append=nm[-1]) for size, nm in borrowed.items()}
    by_object: dict[int, Sampling] = {}
    samplings = []
    for entry in entries:
        model, own = entry.model, entry.model.sampling
        if own and own.means is not None:
            own = lent[own.size]._replace(integral=float(own.means @ widths[own.size]))
        elif own is None:
            identity = id(model.coords[DIM] if model.coords else model.labels)
            if identity not in by_object:
                by_object[identity] = sampling_of(_rising(entry))
            own = by_object[identity]
        samplings.append(own)
    return samplings


def _rising(entry: Entry) -> Floats:
    nm = _wavelengths_of(entry.model, {})
    if nm.size < 2 or not (nm[0] > 0 and (np.diff(nm) > 0).all()):
        raise FormatError(f"The wavelengths of {entry.where} are not positive and rising. Sort them first.")
    return nm


def _union(
    entries: Sequence[Entry],
    samplings: Sequence[Sampling],
    borrowed: Mapping[int, Floats],
    scanned: Mapping[Source, Format],
    report: Report,
) -> Floats:
    """The wavelengths of all files within the range that they share, or of as many files as fit."""
    low, high = spectral_range.shared_range(entries, samplings, report)
    counts = Counter(sampling.key for sampling in samplings)
    examples = {sampling.key: (sampling, entry) for sampling, entry in zip(samplings, entries, strict=True)}
    finest_first = sorted(examples.values(), key=lambda pair: (-pair[0].size, pair[0].key))
    limit = max(_MOST_GROWTH * finest_first[0][0].size, _FREE_SAMPLES)
    union = np.empty(0)
    for sampling, entry in finest_first:
        model = entry.model
        if model.sampling and not model.sampling.companion and not model.values.size:
            model = parse_blocks.read_again(entry, scanned[entry.source])
        own = _wavelengths_of(model, borrowed)
        merged = np.union1d(union, own[(own >= low) & (own <= high)])
        if merged.size > limit:
            report.warnings.append(
                f"The files have {len(examples)} sets of wavelengths, too many to keep all. The cube has "
                f"{union.size:,} wavelengths of the longest files, and up to {counts.total()} other spectra "
                "were rebinned onto those, keeping their flux. wavelength= (--wavelength) chooses others."
            )
            break
        union = merged
        del counts[sampling.key]
    if len(examples) > 1:
        spectral_range.check_union(entries, samplings, union, report)
    return union
