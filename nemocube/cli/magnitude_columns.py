"""Which columns of a catalogue hold magnitudes in a grid's bands, and their errors."""

import tomllib
from collections.abc import Sequence

import numpy as np

from ..array_types import Floats
from ..colors.sed.measurements import MAG_PER_LN
from ..errors import InputError
from ..schema import CATALOGS
from ..tables import wanted
from .star_file import Batch, StarFile

HEADINGS = CATALOGS / "headings.toml"


def _system(label: str) -> str:
    return label.partition(":")[0]


def _signal_to_noise(label: str) -> str:
    return f"{label}_over_error"


def wanted_magnitudes(labels: Sequence[str], systems: Sequence[str]) -> list[wanted.Wanted]:
    """The bands to look for. A short heading that fits several systems goes to one of `systems`."""
    if lacking := set(systems) - set(map(_system, labels)):
        known = ", ".join(dict.fromkeys(map(_system, labels)))
        raise InputError(f"--system {min(lacking)}: the grid has no such bands. It has {known}.")
    catalog = tomllib.loads(HEADINGS.read_text(encoding="utf-8"))
    names = {label: catalog.get(label, {}).get("names", []) for label in labels}
    preferred = [label for label in labels if _system(label) in systems]
    for label in preferred:
        names[label] = [*names[label], f"{label.partition(':')[2]}mag"]
    taken = {name for label in preferred for name in names[label]}
    for label in set(labels) - set(preferred):
        names[label] = [name for name in names[label] if name not in taken]
    errors = {label: catalog.get(label, {}).get("errors", []) for label in labels}
    found = wanted.photometry(labels, names, errors, bare=False, magnitudes=True)
    for label in labels:
        if headings := catalog.get(label, {}).get("signal_to_noise"):
            found.append(wanted.parameter(_signal_to_noise(label), *headings, unit="", limits=(1e-3, 1e9)))
    return found


def _has_errors(stars: StarFile, label: str) -> bool:
    return stars.found[label].error is not None or _signal_to_noise(label) in stars.found


def bands_found(stars: StarFile, labels: Sequence[str], sigma: float | None) -> list[str]:
    """The bands that the table has, after `stars.match`. Each must have errors, or else `sigma`."""
    seen = [label for label in labels if label in stars.found]
    if not seen:
        raise InputError(
            f"No column of {stars.table.source} is a magnitude; its columns are "
            f"{stars.table.head.headings.listed()}. Head them like {labels[0]}, name their system with "
            "--system, or choose them with --column."
        )
    if sigma is None and (bare := [label for label in seen if not _has_errors(stars, label)]):
        raise InputError(
            f"{bare[0]} has no error. Pass --sigma, or choose a column of errors with "
            f"--column '{bare[0]}_error=HEADING'."
        )
    return seen


def errors_of(stars: StarFile, batch: Batch, label: str, sigma: float | None) -> Floats:
    """A band's errors in mag. `sigma` fills no empty cell: that is how 2MASS and WISE mark upper limits."""
    if not _has_errors(stars, label):
        return np.full(len(batch), sigma)
    has_own = stars.found[label].error is not None
    errors = batch.errors(label) if has_own else MAG_PER_LN / batch.numbers(_signal_to_noise(label))
    batch.note(np.isnan(errors) & ~np.isnan(batch.numbers(label)), f"{label} has no error, and is left out")
    return errors
