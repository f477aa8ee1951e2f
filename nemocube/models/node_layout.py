"""What each variable of the cube holds at a node, and how a model's values are brought into that form."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from .. import schema
from ..errors import FormatError
from ..formats.atlas.deck_columns import CONVECTIVE, total_flux
from ..formats.model import Floats, Model
from . import depths
from .report import Report
from .scan import Entry

_WAVELENGTH_TOLERANCE = 0.002  # STScI's 1993 files have 656.12 nm where Kurucz's own have 657


@dataclass(frozen=True)
class Layout:
    """The dims of one variable beyond the stellar axes."""

    variable: str
    labels: tuple[Any, ...]
    log_tau: Floats

    @property
    def sizes(self) -> dict[str, int]:
        if self.variable == "structure":
            return {"depth": len(self.log_tau), "quantity": len(self.labels)}
        return {"wavelength" if self.variable == "flux" else "color": len(self.labels)}

    @property
    def attrs(self) -> dict[str, Any]:
        known = {"structure": schema.STRUCTURE_ATTRS, "flux": schema.FLUX_ATTRS}
        return dict(known.get(self.variable, {"long_name": "colour index", "units": "mag"}))

    @property
    def coords(self) -> dict[str, xr.Variable]:
        if self.variable == "structure":
            return schema.structure_coords(self.labels, self.log_tau)
        if self.variable == "flux":
            return {"wavelength": xr.Variable("wavelength", np.array(self.labels), schema.WAVELENGTH_ATTRS)}
        return {"color": xr.Variable("color", np.array(self.labels, dtype=object))}

    def put(self, model: Model, scale: depths.Scale | None, out: Floats) -> None:
        """Write a model into its node."""
        if self.variable == "flux":
            out[:] = model.values
        elif scale is None:
            out[[self.labels.index(label) for label in model.labels]] = model.values
        else:
            self._put_deck(model, scale, out)

    def _put_deck(self, model: Model, scale: depths.Scale, out: Floats) -> None:
        table = model.values
        if model.labels != self.labels:
            table = table[:, [_either_form(model.labels).index(name) for name in _either_form(self.labels)]]
        rows = _shared_rows(scale, self.log_tau.tobytes())
        teff = model.teff or np.nan
        if rows is None:
            out[:] = depths.resample(table, self.labels, scale.log_tau, self.log_tau, teff)
        else:
            out[:] = table[rows]
        for name, power in zip(CONVECTIVE, (1, -1), strict=True):
            if name in self.labels and name not in model.labels:
                out[:, self.labels.index(name)] *= total_flux(teff) ** power


@lru_cache(maxsize=64)
def _either_form(labels: tuple[str, ...]) -> tuple[str, ...]:
    """The labels, with one name for the convective flux and for its share of the total."""
    return tuple(CONVECTIVE[0] if name in CONVECTIVE else name for name in labels)


@lru_cache(maxsize=16)
def _shared_rows(scale: depths.Scale, log_tau: bytes) -> slice | None:
    """The run of a deck's layers that lie at the cube's depths, if there is one."""
    if not scale.is_known:  # such a model is only ever read alone
        return slice(None)
    own, wanted = scale.log_tau, np.frombuffer(log_tau)
    first = int(np.abs(own - wanted[0]).argmin())
    rows = slice(first, first + len(wanted))
    fits = len(own[rows]) == len(wanted) and np.abs(own[rows] - wanted).max() <= depths.SAME
    return rows if fits else None


def layout_of(entries: Sequence[Entry], log_tau: Floats, report: Report) -> Layout:
    """The form that all these models of one variable can take."""
    variable = entries[0].model.variable
    labels = {"structure": _quantities, "flux": _wavelengths, "color_index": _colors}[variable]
    return Layout(variable, labels(entries, report), log_tau)


def _quantities(entries: Sequence[Entry], report: Report) -> tuple[str, ...]:
    """The quantities that all decks have, with the convective flux in its commoner form."""
    counts = Counter(name for entry in entries for name in _either_form(entry.model.labels))
    shared = [name for name, count in counts.items() if count == len(entries)]
    if cut := [name for name in counts if name not in shared]:
        longer = sum(len(entry.model.labels) > len(shared) for entry in entries)
        reason = f"{len(entries) - longer} decks have only {len(shared)} columns"
        reason += f", so the further columns of the other {longer}"
        if longer == len(entries):
            reason = f"The decks share only {len(shared)} columns, so the others"
        report.warnings.append(f"{reason} were cut: {', '.join(cut)}.")
    telling = [entry for entry in entries if entry.convective] or entries[:1]
    forms = Counter(name for entry in telling for name in entry.model.labels if name in CONVECTIVE)
    return tuple(forms.most_common(1)[0][0] if name in CONVECTIVE else name for name in shared)


def _wavelengths(entries: Sequence[Entry], report: Report) -> tuple[float, ...]:
    alike = {id(entry.model.labels): entry for entry in entries}
    counts = Counter(id(entry.model.labels) for entry in entries)
    usual = alike[counts.most_common(1)[0][0]]
    labels = usual.model.labels
    for own, entry in {entry.model.labels: entry for entry in alike.values()}.items():
        if len(own) != len(labels) or not np.allclose(own, labels, rtol=_WAVELENGTH_TOLERANCE, atol=0):
            raise FormatError(
                f"{entry.where} has {len(own)} wavelengths from {own[0]:g} nm, which are not the "
                f"{len(labels)} of {usual.where}. Build the two sets of fluxes separately."
            )
        if differing := int((~np.isclose(own, labels, rtol=1e-5, atol=0)).sum()):
            message = f"{differing} wavelengths differ by under 0.2 % from those of {usual.where}, which hold"
            report.note(entry.source.at(), "wavelengths", message)
    return labels


def _colors(entries: Sequence[Entry], report: Report) -> tuple[str, ...]:
    tables = Counter(entry.model.labels for entry in entries)
    nodes = len({entry.node for entry in entries})
    if short := sorted({labels[0].partition(":")[0] for labels, count in tables.items() if count < nodes}):
        report.warnings.append(
            f"The tables of {', '.join(short)} lack nodes that others have, and are NaN there. "
            "Build systems with different nodes separately."
        )
    return tuple(dict.fromkeys(label for labels in tables for label in labels))
