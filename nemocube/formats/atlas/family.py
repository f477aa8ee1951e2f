"""ATLAS's own rules in a build. `formats/family.py` says what each step is for."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ...array_types import Floats
from ..entry import Entry, Scale
from ..family import Family, Present
from ..model import Model
from ..moog.abundances import changed_elements
from ..report import Report
from . import abundances, alpha, cards, color_table, depth_scales, identify
from .deck_columns import CONVECTIVE, total_flux


class Atlas(Family):
    """Decks state no depths, may contradict their titles, and give column 8 as a flux or as a fraction."""

    def depth_scales(self, structures: Sequence[Model]) -> list[Scale]:
        return depth_scales.scales_of([model.values for model in structures])

    def choose(self, entries: Sequence[Entry], options: Mapping[str, Any], report: Report) -> Sequence[Entry]:
        if options["alpha"] == "axis" or (options["alpha"] is None and "alpha" in options["select"]):
            alpha.make_parameter(entries, report)
            return entries
        return identify.one_set(entries, options["alpha"], report)

    def identify(self, entries: Sequence[Entry], given: Mapping[str, float], report: Report) -> None:
        identify.identify(entries, given, report)

    def content(self, model: Model) -> Hashable:
        """What a model gives at its node: a variable, or the colours of a system.

        Kurucz has two uvby tables for each model, of which one adds the calcium index.
        """
        if model.variable != "color_index":
            return model.variable, False
        return model.labels[0].partition(":")[0], "uvby:hk" in model.labels

    def matching_names(self, labels: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(CONVECTIVE[0] if name in CONVECTIVE else name for name in labels)

    def cube_names(self, shared: Sequence[str], entries: Sequence[Entry]) -> tuple[str, ...]:
        """The convective flux takes the form that most decks with convection have."""
        telling = [entry for entry in entries if entry.model.extras.has_convection] or entries[:1]
        forms = Counter(name for entry in telling for name in entry.model.labels if name in CONVECTIVE)
        return tuple(forms.most_common(1)[0][0] if name in CONVECTIVE else name for name in shared)

    def convert_columns(self, model: Model, labels: tuple[str, ...], table: Floats) -> None:
        for name, power in zip(CONVECTIVE, (1, -1), strict=True):
            if name in labels and name not in model.labels:
                table[:, labels.index(name)] *= total_flux(model.parameters.get("teff", np.nan)) ** power

    def complete(
        self,
        cube: xr.Dataset,
        entries: Sequence[Entry],
        indices: NDArray[np.intp],
        present: Present,
        report: Report,
    ) -> xr.Dataset:
        axes = {axis: cube[axis].values for axis in entries[0].parameters}
        shape = tuple(map(len, axes.values()))
        decks = [i for i, entry in enumerate(entries) if entry.model.variable == "structure"]
        if decks:
            cube.update(cards.variables([entries[i] for i in decks], indices[decks], axes, report))
        if "color" in cube.dims and color_table.BC_LABEL in cube.indexes["color"]:
            cube = _with_corrections(cube)
            report.warnings.append(color_table.BC_SCALE)
            have = [color_table.BC_LABEL in entry.model.labels for entry in entries]
            present["bolometric_correction"] = np.zeros(shape, bool)
            present["bolometric_correction"][tuple(indices[have].T)] = True
        if "cards" in cube:
            present["cards"] = present["structure"]
        return cube

    def describe(self, cube: xr.Dataset, entries: Sequence[Entry], report: Report) -> dict[str, Any]:
        attrs: dict[str, Any] = {}
        if "alpha" not in cube.dims:
            attrs["mixture"] = abundances.MIXTURES[identify.is_alpha(entries[0])]
        if "structure" in cube:
            cube["structure"].attrs.update(attrs)  # a writer may be given this variable alone
        if "abundance" in cube:
            mixtures = cube["abundance"].values.reshape(-1, cube.sizes["element"])
            changed = {z for metals in mixtures for z in changed_elements(metals)}
            if "alpha" in cube.dims:  # a writer gets these from the coordinate
                changed -= set(abundances.ALPHA_ELEMENTS)
            if changed:
                cube["structure"].attrs["changed_elements"] = " ".join(map(str, sorted(changed)))
        if "cards" in cube:
            switch, length, *_ = cube["cards"].attrs["convection_on"].split()
            attrs["convection"] = f"l/H = {length}" if switch == "ON" else "off"
        _note_mixing_lengths(entries, attrs, report)
        caveats = sorted({entry.model.extras.caveat for entry in entries} - {""})
        if caveats:
            cube["color_index"].attrs["caveats"] = "\n".join(caveats)
            report.warnings += [f"{caveat}." for caveat in caveats]
        return attrs


ATLAS = Atlas()


def _with_corrections(cube: xr.Dataset) -> xr.Dataset:
    """Move the bolometric corrections from among the indices to a variable along `band`."""
    corrections = cube["color_index"].sel(color=[color_table.BC_LABEL]).rename(color="band")
    corrections = corrections.assign_coords(band=np.array([color_table.BC_BAND], dtype=object))
    corrections.attrs = {
        "long_name": "bolometric correction",
        "units": "mag",
        "comment": color_table.BC_SCALE,
    }
    return cube.drop_sel(color=color_table.BC_LABEL).assign(bolometric_correction=corrections)


def _note_mixing_lengths(entries: Sequence[Entry], attrs: dict[str, Any], report: Report) -> None:
    """Record the l/H that fluxes and colour tables state, and warn if it differs among the models."""
    stated = {entry.model.extras.title.mixing_length for entry in entries if not entry.model.extras.cards}
    lengths = {f"l/H = {length:.2f}" for length in stated if length}
    if lengths and attrs.get("convection", "off") != "off":
        lengths.add(attrs["convection"])
    if len(lengths) > 1:
        report.warnings.append(f"The cube mixes models with {' and '.join(sorted(lengths))}.")
    elif lengths:
        attrs.setdefault("convection", lengths.pop())
