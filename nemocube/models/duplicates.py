"""The rule that leaves one model for each node: strays, duplicates and depth scales."""

from collections import Counter
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from ..array_types import Floats
from ..errors import FormatError
from ..formats.atlas.header import Header
from ..formats.entry import Entry
from ..formats.family import Family
from ..formats.report import Report
from . import depths

_DEPTH_SCATTER = 0.05  # in log tau: how well the integral of a deck's opacity finds its depths


def describe(entry: Entry) -> str:
    return " ".join(f"{axis}={value:g}" for axis, value in entry.parameters.items())


def placed(entries: Sequence[Entry], skip_broken: bool, report: Report) -> list[Entry]:
    """The entries whose parameters are all known."""
    kept = []
    for entry in entries:
        unknown = [axis for axis, value in entry.parameters.items() if np.isnan(value)]
        if not unknown:
            kept.append(entry)
        elif skip_broken:
            report.note(entry.where, "broken", f"it does not state {unknown[0]}; left out")
        else:
            axis = unknown[0]
            remedy = "Build it apart from the files that do"
            if axis in ("mh", "vmicro"):
                remedy = f"Pass {axis}= (--{axis})"
            elif axis in ("teff", "logg") and isinstance(entry.model.extras, Header):
                remedy = "Put TEFF= and LOGG= in its title"
            raise FormatError(f"{entry.where} does not state {axis}. {remedy}.")
    return kept


def established(counts: Counter[float], whole_planes: bool) -> set[float]:
    """The values of one axis that belong to the grid, from how many nodes have each.

    Grids thin out towards their edges in Teff and log g, but not between two full values.
    Along any other axis each value has about the same plane of models.
    """
    values = sorted(counts)
    sizes = [counts[value] for value in values]
    fullest_below = accumulate(sizes, max)
    fullest_above = list(accumulate(sizes[::-1], max))[::-1]
    fullest = max(sizes)
    kept = set()
    for value, size, around in zip(values, sizes, map(min, fullest_below, fullest_above), strict=True):
        is_dip = 10 * size <= around or (size == 1 and around >= 3)
        is_nearly_empty = whole_planes and size <= min(3, fullest / 50)
        if not is_dip and not is_nearly_empty:
            kept.add(value)
    return kept


def without_strays(entries: Sequence[Entry], report: Report) -> list[Entry]:
    """Leave out models that would add an axis value at which the grid is otherwise empty."""
    nodes = {entry.node for entry in entries if not entry.misfiled} or {entry.node for entry in entries}
    usual = {
        axis: established(Counter(node[i] for node in nodes), whole_planes=axis not in ("teff", "logg"))
        for i, axis in enumerate(entries[0].parameters)
    }
    kept = []
    for entry in entries:
        off_grid = [axis for axis, value in entry.parameters.items() if value not in usual[axis]]
        if not off_grid:
            kept.append(entry)
            continue
        axis = off_grid[-1]
        kind = "misfiled" if entry.misfiled else "off-grid"
        report.note(entry.where, kind, f"{describe(entry)}: the grid has no such {axis}; left out")
    return kept


def without_duplicates(entries: Sequence[Entry], family: Family, report: Report) -> list[Entry]:
    """One model a node and variable: one in its proper file, and among those the last read."""
    rivals: dict[Any, list[Entry]] = {}
    for entry in entries:
        rivals.setdefault((entry.node, family.content(entry.model)), []).append(entry)
    kept, clashes = [], []
    for group in rivals.values():
        best = group[0] if len(group) == 1 else min(reversed(group), key=lambda entry: entry.misfiled)
        kept.append(best)
        if best.misfiled:
            report.note(best.where, "misfiled", f"{describe(best)}: put at its own node")
        for entry in group:
            if entry is not best:
                _note_duplicate(entry, best, report)
                if entry.digest != best.digest and not entry.misfiled:
                    clashes.append((entry, best))
    if len(clashes) > max(10, len(kept) / 10):
        first, second = clashes[0]
        raise FormatError(
            f"The files hold more than one grid: {len(clashes)} nodes have two different models, such as "
            f"{first.where} and {second.where}. Read the grids one by one, or as subgrids with "
            'read_grids (--subgrids). If they differ in [alpha/Fe], pass alpha="axis" (--alpha-axis).'
        )
    return kept


def _note_duplicate(entry: Entry, best: Entry, report: Report) -> None:
    same = entry.digest == best.digest
    kind = "repeated" if same else "duplicate"
    if entry.misfiled:
        kind = "misfiled"
    numbers = "the same" if same else "other"
    message = f"{describe(entry)} is also at {best.where}, with {numbers} numbers; that one is used"
    report.note(entry.where, kind, message)


def on_common_depths(entries: Sequence[Entry], report: Report) -> tuple[list[Entry], Floats]:
    """The depths of the cube, and the entries that can be brought onto them."""
    if len(entries) == 1 and entries[0].scale and not entries[0].scale.is_known:
        return list(entries), entries[0].scale.log_tau
    entries = _with_known_depths(entries, report)
    scales = Counter(entry.scale for entry in entries if entry.scale)
    if not scales:
        return list(entries), np.empty(0)
    usual = depths.usual_scales(scales.elements())
    common = depths.common_depths(list(usual.values()))
    counts = Counter(scale.layers for scale in scales.elements())
    for count, scale in usual.items():
        if count != len(common):
            report.warnings.append(
                f"{counts[count]} decks with {scale} were cut to the {len(common)} depths that all decks "
                f"share, from {common[0]:g} to {common[-1]:g}."
            )
    kept = [e for e in entries if e.scale is None or _fit_depths(e, e.scale, usual, common, report)]
    return kept, common


def _with_known_depths(entries: Sequence[Entry], report: Report) -> list[Entry]:
    """Without the structures whose layers cannot be matched to those of others."""
    cause = "it gives no opacity, so its optical depths are not known"
    kept = []
    for entry in entries:
        if entry.scale is None or entry.scale.is_known:
            kept.append(entry)
        else:
            report.note(entry.where, "off-grid", f"{cause}; left out")
    if entries and not kept:
        raise FormatError(f"{entries[0].where}: {cause}, nor are the others'. Read each with read_model.")
    return kept


def _fit_depths(
    entry: Entry, scale: depths.Scale, usual: dict[int, depths.Scale], common: Floats, report: Report
) -> bool:
    """Set the depths that a deck's layers are taken to have. False if they are too far from the cube's."""
    expected = usual[scale.layers]
    # Where the grid's own steps are uneven, only the measured depths can tell that a deck has others.
    is_apart = not expected.step and np.median(np.abs(scale.log_tau - expected.log_tau)) > _DEPTH_SCATTER
    if entry.model.depths is not None:  # stated depths have no scatter
        is_apart = np.abs(scale.log_tau - expected.log_tau).max() > depths.SAME
    if scale == expected or not (is_apart or (scale.step and expected.step)):
        if expected.step and not scale.step:
            message = (
                "its opacity and column mass give no even steps in log tau; its layers are kept as they are"
            )
            report.note(entry.where, "uneven", f"{describe(entry)}: {message}")
        entry.scale = expected
        return True
    outside, distance = depths.overhang(scale.log_tau, common)
    entry.extrapolated = outside
    fits = distance <= depths.MAX_EXTRAPOLATION + depths.SAME
    done = f"moved onto the grid's depths, {outside} of them by extrapolation" if fits else "left out"
    report.note(entry.where, "shifted" if fits else "off-grid", f"{describe(entry)} has {scale}; {done}")
    return fits
