"""The rule that leaves one model for each node: sets, strays, duplicates and depth scales."""

from collections import Counter
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from ..errors import FormatError, InputError
from ..formats.atlas.abundances import MIXTURES
from ..formats.model import Floats, Model
from ..schema import AXES
from . import depths
from .report import Report
from .scan import Entry, Node

_DEPTH_SCATTER = 0.05  # in log tau: how well the integral of a deck's opacity finds its depths


def describe(node: Node) -> str:
    return " ".join(f"{axis}={value:g}" for axis, value in zip(AXES, node, strict=True))


def placed(entries: Sequence[Entry], skip_broken: bool, report: Report) -> list[Entry]:
    """The entries whose four parameters are known."""
    kept = []
    for entry in entries:
        unknown = [axis for axis, value in zip(AXES, entry.node, strict=True) if value != value]
        if not unknown:
            kept.append(entry)
        elif skip_broken:
            report.note(entry.where, "broken", f"it does not state {unknown[0]}; left out")
        else:
            axis = unknown[0]
            remedy = f"Pass {axis}= (--{axis})" if axis in AXES[2:] else "Put TEFF= and LOGG= in its title"
            raise FormatError(f"{entry.where} does not state {axis}. {remedy}.")
    return kept


def one_set(entries: Sequence[Entry], alpha: bool | None, report: Report) -> list[Entry]:
    """The scaled-solar models or the alpha-enhanced ones."""
    chosen = all(entry.alpha for entry in entries) if alpha is None else bool(alpha)
    others = Counter(entry.source for entry in entries if entry.alpha != chosen)
    if others.total() == len(entries):
        raise InputError(f"All {len(entries)} models are {MIXTURES[not chosen]}. Leave out alpha={alpha}.")
    for source, count in others.items():
        report.note(source.at(), "skipped", f"{count} {MIXTURES[not chosen]} models")
    if others and alpha is None:
        report.warnings.append(
            f"{others.total()} alpha-enhanced models were left out. alpha=True (--alpha) builds those, "
            "and alpha=False (--no-alpha) the scaled-solar ones without this warning."
        )
    return [entry for entry in entries if entry.alpha == chosen]


def _established(counts: Counter[float], whole_planes: bool) -> set[float]:
    """The values of one axis that belong to the grid, from how many nodes have each.

    Grids thin out towards their edges in Teff and log g, but not between two full values.
    Along [M/H] and microturbulence each value has about the same plane of models.
    """
    values = sorted(counts)
    sizes = [counts[value] for value in values]
    left, right = accumulate(sizes, max), list(accumulate(sizes[::-1], max))[::-1]
    fullest = max(sizes)
    kept = set()
    for value, size, around in zip(values, sizes, map(min, left, right), strict=True):
        between = 10 * size <= around or (size == 1 and around >= 3)
        if not between and not (whole_planes and size <= min(3, fullest / 50)):
            kept.add(value)
    return kept


def without_strays(entries: Sequence[Entry], report: Report) -> list[Entry]:
    """Leave out models that would add an axis value at which the grid is otherwise empty."""
    nodes = {entry.node for entry in entries if not entry.misfiled} or {entry.node for entry in entries}
    axes = [_established(Counter(node[i] for node in nodes), i >= 2) for i in range(len(AXES))]
    kept = []
    for entry in entries:
        if all(map(set.__contains__, axes, entry.node)):
            kept.append(entry)
            continue
        *_, axis = (axis for axis, known, x in zip(AXES, axes, entry.node, strict=True) if x not in known)
        kind = "misfiled" if entry.misfiled else "off-grid"
        report.note(entry.where, kind, f"{describe(entry.node)}: the grid has no such {axis}; left out")
    return kept


def without_duplicates(entries: Sequence[Entry], report: Report) -> list[Entry]:
    """One model a node and variable: one in its proper file, and among those the last read."""
    rivals: dict[Any, list[Entry]] = {}
    for entry in entries:
        rivals.setdefault((entry.node, _content(entry.model)), []).append(entry)
    kept, clashes = [], []
    for group in rivals.values():
        best = group[0] if len(group) == 1 else min(reversed(group), key=lambda entry: entry.misfiled)
        kept.append(best)
        if best.misfiled:
            report.note(best.where, "misfiled", f"{describe(best.node)}: put at its own node")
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
            "read_grids (--subgrids)."
        )
    return kept


def _content(model: Model) -> tuple[str, bool]:
    """What a model gives at its node: a variable, or the colours of a system.

    Kurucz has two uvby tables for each model, of which one adds the calcium index.
    """
    if model.variable != "color_index":
        return model.variable, False
    return model.labels[0].partition(":")[0], "uvby:hk" in model.labels


def _note_duplicate(entry: Entry, best: Entry, report: Report) -> None:
    same = entry.digest == best.digest
    kind = "misfiled" if entry.misfiled else "repeated" if same else "duplicate"
    numbers = "the same" if same else "other"
    message = f"{describe(entry.node)} is also at {best.where}, with {numbers} numbers; that one is used"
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
    if scale == expected or not (is_apart or (scale.step and expected.step)):
        if expected.step and not scale.step:
            message = (
                "its opacity and column mass give no even steps in log tau; its layers are kept as they are"
            )
            report.note(entry.where, "uneven", f"{describe(entry.node)}: {message}")
        entry.scale = expected
        return True
    outside, distance = depths.overhang(scale.log_tau, common)
    entry.extrapolated = outside
    fits = distance <= depths.MAX_EXTRAPOLATION + depths.SAME
    done = f"moved onto the grid's depths, {outside} of them by extrapolation" if fits else "left out"
    report.note(entry.where, "shifted" if fits else "off-grid", f"{describe(entry.node)} has {scale}; {done}")
    return fits
