"""The rules of a library of spectra: which of the parameters that its files state are axes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from .. import schema
from ..errors import InputError
from .entry import Entry
from .family import Family
from .report import Report


class Library(Family):
    """Beyond the four usual axes, a parameter is one only if it tells models apart.

    One that is the same in all models, or follows [M/H] as alpha often does, is kept as a property.
    """

    def choose(self, entries: Sequence[Entry], options: Mapping[str, Any], report: Report) -> Sequence[Entry]:
        wanted = options["alpha"]
        if wanted is not None or any("alpha" in entry.model.parameters for entry in entries):
            entries = [_with_alpha(entry) for entry in entries]
        names = dict.fromkeys(name for entry in entries for name in entry.model.parameters)
        selected = "alpha" in options["select"]
        if wanted in (True, False) or (wanted is None and not selected and _tells_apart(entries, "alpha")):
            entries = _one_mixture(entries, wanted, report)
        for name in names:
            is_asked_for = name == "alpha" and wanted == "axis"
            if name not in schema.AXES and not is_asked_for and not _is_axis(entries, name, options):
                entries = [_as_property(entry, name) for entry in entries]
        return entries

    def describe(self, cube: xr.Dataset, entries: Sequence[Entry], report: Report) -> dict[str, Any]:
        """A doubt about air or vacuum concerns the whole library, so it is told once."""
        doubts = {message: where for where, kind, message in report.notes if kind == "medium"}
        report.notes[:] = [note for note in report.notes if note[1] != "medium"]
        for message, where in doubts.items():
            report.warnings.append(
                f'{where}: {message}. Check a line, and if need be set cube.wavelength.attrs["medium"].'
            )
        return {}


def _with_alpha(entry: Entry) -> Entry:
    """A file that states no alpha is scaled-solar."""
    parameters = entry.model.parameters
    return replace(entry, model=replace(entry.model, parameters={"alpha": 0.0} | parameters))


def _as_property(entry: Entry, name: str) -> Entry:
    parameters = dict(entry.model.parameters)
    if name not in parameters:
        return entry
    properties = {**entry.model.properties, name: parameters.pop(name)}
    return replace(entry, model=replace(entry.model, parameters=parameters, properties=properties))


def _is_axis(entries: Sequence[Entry], name: str, options: Mapping[str, Any]) -> bool:
    selects_one_value = isinstance(options["select"].get(name), int | float)
    return not selects_one_value and _tells_apart(entries, name)


def _tells_apart(entries: Sequence[Entry], name: str) -> bool:
    """Whether a parameter has several values at one node. Alpha may follow [M/H], but nothing else."""
    axes = ("mh",) if name == "alpha" else schema.AXES
    seen: dict[tuple[float | None, ...], float] = {}
    for entry in entries:
        parameters = entry.model.parameters
        node = tuple(map(parameters.get, axes))
        if name in parameters and seen.setdefault(node, parameters[name]) != parameters[name]:
            return True
    return False


def _one_mixture(entries: Sequence[Entry], enhanced: bool | None, report: Report) -> list[Entry]:
    """The alpha-enhanced models, or else the scaled-solar ones."""
    alphas = [entry.model.parameters["alpha"] for entry in entries]
    kept = [e for e, alpha in zip(entries, alphas, strict=True) if (alpha > 0 if enhanced else alpha == 0)]
    found = f"The files have alpha {', '.join(f'{alpha:g}' for alpha in sorted(set(alphas)))}"
    remedy = 'Pass alpha="axis" for all of them, or select={"alpha": ...} (--select alpha=...) for one.'
    mixture = "alpha-enhanced" if enhanced else "scaled-solar"
    if not kept:
        raise InputError(f"{found}, and none is {mixture}. {remedy}")
    if _tells_apart(kept, "alpha"):
        raise InputError(f"{found}, so alpha=True leaves several sets. {remedy}")
    if enhanced is None:
        report.warnings.append(f"{found}. Only the scaled-solar models were built. {remedy}")
    if len(kept) < len(entries):
        report.note("grid", "skipped", f"{len(entries) - len(kept)} models are not {mixture}")
    return kept
