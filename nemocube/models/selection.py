"""`select=`: which of several sets of models goes into the cube."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..errors import InputError
from ..formats.entry import Entry
from ..formats.family import Family
from ..formats.report import Report


def checked(select: Any) -> dict[str, Any]:
    """The user's `select=` as a plain dict."""
    if select is None:
        return {}
    if not isinstance(select, Mapping) or not all(isinstance(name, str) for name in select):
        raise InputError(f'select={select!r} must map names to values, as in select={{"vmicro": 2}}.')
    return dict(select)


def as_list(wanted: Any) -> list[Any]:
    """The values asked for under one name, be it one or several."""
    wanted = wanted.tolist() if hasattr(wanted, "tolist") else wanted
    return list(wanted) if isinstance(wanted, list | tuple | set | range) else [wanted]


def is_same_number(value: float, wanted: Any) -> bool:
    try:
        return math.isclose(value, float(wanted), rel_tol=1e-6, abs_tol=1e-6)
    except (TypeError, ValueError):
        return False


def listed(values: Iterable[Any], most: int = 12) -> str:
    """Values for a message, cut short if they are many."""
    words = [f"{value:g}" if isinstance(value, float) else str(value) for value in values]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def selected(
    entries: Sequence[Entry], select: Mapping[str, Any], family: Family, report: Report
) -> Sequence[Entry]:
    """The entries with the selected values of parameters and properties. Other names are the family's."""
    for name, wanted in select.items():
        if name in family.selects:
            continue
        numbers = [{**entry.model.properties, **entry.parameters} for entry in entries]
        found = sorted({own[name] for own in numbers if not math.isnan(own.get(name, math.nan))})
        if not found:
            names = dict.fromkeys([*family.selects, *(key for own in numbers for key in own)])
            names.pop(name, None)
            raise InputError(f"The models have no {name} to select by. They have {', '.join(names)}.")
        chosen = set()
        for one in as_list(wanted) or [wanted]:
            matches = [value for value in found if is_same_number(value, one)]
            if not matches:
                raise InputError(f"No model has {name}={one!r}. Select from {listed(found)}.")
            chosen.update(matches)
        kept = [entry for entry, own in zip(entries, numbers, strict=True) if own.get(name) in chosen]
        if len(kept) < len(entries):
            report.note("grid", "skipped", f"{len(entries) - len(kept)} models have another {name}")
        entries = kept
    return entries
