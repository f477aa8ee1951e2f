"""Which of a cube's wavelengths each spectrum reaches, and what to say of those that it does not."""

from collections.abc import Sequence

import numpy as np

from ..array_types import Floats
from ..errors import FormatError, InputError
from ..formats.entry import Entry
from ..formats.report import Report
from ..formats.sampling import Sampling, Span
from . import rebin

# A spectrum's spans -> the cube's wavelengths at which it has no flux.
Lacking = dict[tuple[Span, ...], Floats]


def shared_range(
    entries: Sequence[Entry], samplings: Sequence[Sampling], report: Report
) -> tuple[float, float]:
    """The first and last wavelength that all spectra reach."""
    starts = np.array([sampling.spans[0][0] for sampling in samplings])
    ends = np.array([sampling.spans[-1][1] for sampling in samplings])
    low, high = starts.max(), ends.min()
    latest, earliest = entries[int(starts.argmax())].where, entries[int(ends.argmin())].where
    if low >= high:
        raise FormatError(
            f"{earliest} ends at {high:g} nm, and {latest} begins at {low:g} nm. Build them separately."
        )
    causes = [f"{latest} begins there and others at {starts.min():g} nm"] * bool(low > 1.001 * starts.min())
    causes += [f"{earliest} ends there and others at {ends.max():g} nm"] * bool(ends.max() > 1.001 * high)
    if causes:
        report.warnings.append(
            f"The spectra were cut to the {low:g} to {high:g} nm that all have: {'; '.join(causes)}. "
            "wavelength= (--wavelength) keeps a wider range, with NaN where a file has no flux."
        )
    return low, high


def check_asked(
    entries: Sequence[Entry], samplings: Sequence[Sampling], asked: Floats, report: Report
) -> None:
    """Warn if the user's wavelengths reach beyond some spectra, and refuse them if they miss all."""
    lacking = _lacking(samplings, asked, rebin.windows(asked))
    if all(missed.size == asked.size for missed in lacking.values()):
        spans = samplings[0].spans
        raise InputError(
            f"wavelength= runs from {asked[0]:g} to {asked[-1]:g} nm, where the files have no flux: "
            f"{entries[0].where} runs from {spans[0][0]:g} to {spans[-1][1]:g} nm. Plain numbers are in nm."
        )
    _report_lacking(entries, samplings, lacking, report)


def check_union(entries: Sequence[Entry], samplings: Sequence[Sampling], nm: Floats, report: Report) -> None:
    """Warn if one file's wavelengths lie in another's gaps."""
    _report_lacking(entries, samplings, _lacking(samplings, nm, [slice(None)]), report)


def _lacking(samplings: Sequence[Sampling], nm: Floats, windows: Sequence[slice]) -> Lacking:
    return {
        spans: nm[~np.concatenate([rebin.covered(spans, nm[window]) for window in windows])]
        for spans in {sampling.spans for sampling in samplings}
    }


def _report_lacking(
    entries: Sequence[Entry], samplings: Sequence[Sampling], lacking: Lacking, report: Report
) -> None:
    short = [
        (entry, own.spans) for entry, own in zip(entries, samplings, strict=True) if lacking[own.spans].size
    ]
    if short:
        entry, spans = max(short, key=lambda pair: lacking[pair[1]].size)
        missed = lacking[spans]
        report.warnings.append(
            f"{len(short)} of {len(entries)} spectra are NaN at some wavelengths, beyond their ends "
            f"or in a step of over 10 %. {entry.where} runs from {spans[0][0]:g} to {spans[-1][1]:g} nm, and "
            f"lacks {missed.size:,} of them, between {missed[0]:g} and {missed[-1]:g} nm."
        )
