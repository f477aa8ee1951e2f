"""MARCS's own rules in a build. `formats/family.py` says what each step is for."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ... import schema
from ..entry import Entry
from ..family import Family, Present
from ..report import Report
from . import mixture, sets
from .traits import PLANE_PARALLEL, SPHERICAL

_LINEAR = {schema.BETWEEN_NODES: "linear"}


class Marcs(Family):
    """Geometry, microturbulence and [alpha/Fe] may follow an axis. They are then coordinates along it."""

    selects = sets.SELECTS

    def choose(self, entries: Sequence[Entry], options: Mapping[str, Any], report: Report) -> Sequence[Entry]:
        _complete_short_names(entries)
        return sets.one_set(entries, options["select"], options["alpha"], report)

    def identify(self, entries: Sequence[Entry], given: Mapping[str, float], report: Report) -> None:
        super().identify(entries, given, report)
        speeds = {entry.parameters.get("vmicro") for entry in entries}
        vmicro_is_axis = None in speeds or len(speeds) == 1 or sets.varies(entries, "vmicro", _gravity)
        vmicro_is_axis |= sets.varies(entries, "vmicro", sets.geometry)
        alpha_is_axis = sets.varies(entries, "alpha", sets.metallicity)
        for entry in entries:
            entry.parameters = dict.fromkeys(schema.AXES, math.nan) | entry.parameters
            if not vmicro_is_axis:
                del entry.parameters["vmicro"]
            if alpha_is_axis:
                entry.parameters["alpha"] = entry.model.extras.ratios.get("alpha", math.nan)

    def complete(
        self,
        cube: xr.Dataset,
        entries: Sequence[Entry],
        indices: NDArray[np.intp],
        present: Present,
        report: Report,
    ) -> xr.Dataset:
        coords = _geometry(cube, entries)
        if "vmicro" not in cube.dims:
            coords |= _following(cube, entries, "vmicro", "logg")
        if "alpha" not in cube.dims:
            coords |= _following(cube, entries, "alpha", "mh")
        if structures := [entry for entry in entries if entry.model.extras.abundances]:
            coords |= _abundances(cube, structures, report)
        return cube.assign_coords(coords)

    def describe(self, cube: xr.Dataset, entries: Sequence[Entry], report: Report) -> dict[str, Any]:
        classes = sorted({entry.model.extras.mixture for entry in entries} - {""})
        if "log_epsilon" in cube.coords and (changed := _changed_elements(entries)):
            # A writer may be given this variable alone, which has [alpha/Fe] but no single abundances.
            cube["structure"].attrs["changed_elements"] = " ".join(map(str, changed))
        return {"mixture": f"MARCS class {', '.join(classes)}"} if classes else {}


MARCS = Marcs()


def _gravity(entry: Entry) -> float:
    return entry.model.parameters["logg"]


def _complete_short_names(entries: Sequence[Entry]) -> None:
    """A flux whose name was shortened takes what is lacking from the model file of the same name."""

    def stem(entry: Entry) -> tuple[str, ...]:
        *folders, name = entry.source.parts
        return (*folders, name.lower().partition(".mod")[0].partition(".flx")[0])

    structures = {stem(entry): entry.model for entry in entries if entry.model.variable == "structure"}
    for entry in entries:
        flux = entry.model
        model = structures.get(stem(entry)) if flux.variable == "flux" else None
        if model and not any(note.kind == "misnamed" for note in model.notes):
            flux.parameters = model.parameters
            flux.extras = replace(model.extras, abundances=())


def _at_nodes(cube: xr.Dataset, entries: Sequence[Entry], name: str, axis: str) -> list[Any] | None:
    """The value of a trait at each node of the axis that it follows. None unless all nodes have one."""
    found = sets.values_by(entries, name, lambda entry: entry.parameters[axis])
    # By repr, since the [Fe/H] of a single flux may be NaN.
    by_node = {repr(node): min(values) for node, values in found.items()}
    values = [by_node.get(repr(node)) for node in cube[axis].values.tolist()]
    return None if None in values else values


def _following(cube: xr.Dataset, entries: Sequence[Entry], name: str, axis: str) -> dict[str, xr.Variable]:
    """A coordinate for a parameter that is no axis, because it follows one."""
    values = _at_nodes(cube, entries, name, axis)
    if values is None:
        return {}
    return {name: xr.Variable(axis, np.array(values, float), schema.axis_row(name).attrs | _LINEAR)}


def _geometry(cube: xr.Dataset, entries: Sequence[Entry]) -> dict[str, xr.Variable]:
    kinds = _at_nodes(cube, entries, "geometry", "logg")
    if kinds is None:
        return {}
    is_spherical = np.array(kinds) == SPHERICAL
    attrs = {"long_name": "1 for a spherical model, 0 for a plane-parallel one, a fraction for a blend"}
    if len(set(kinds)) > 1:
        gravities = cube["logg"].values
        attrs[schema.SEAM] = (
            f"The grid's models are {SPHERICAL} up to log g {gravities[is_spherical].max():g} and "
            f"{PLANE_PARALLEL} from {gravities[~is_spherical].min():g} on. A star in between is a blend of "
            "both, which is an approximation, and has a fraction in the coordinate `spherical`."
        )
    coords = {"spherical": xr.Variable("logg", is_spherical.astype(float), attrs | _LINEAR)}
    if mass := max(entry.model.extras.mass or 0 for entry in entries):
        coords["mass"] = xr.Variable((), mass, {"long_name": "mass of a spherical model", "units": "solMass"})
    return coords


def _abundances(cube: xr.Dataset, structures: Sequence[Entry], report: Report) -> dict[str, xr.Variable]:
    """The mixture that most models have at each [Fe/H], and at each [alpha/Fe] if that is an axis."""
    dims = [axis for axis in ("mh", "alpha") if axis in cube.dims]
    groups = defaultdict(list)
    for entry in structures:
        groups[entry.parameters["mh"], entry.parameters.get("alpha", 0.0)].append(entry)
    usual = {node: _usual_mixture(group, report) for node, group in groups.items()}

    def at(mh: float, alpha: float) -> NDArray[np.float64]:
        """A node without models gets the nearest mixture, scaled, for the models that may be filled in."""
        nearest = min(usual, key=lambda node: abs(node[0] - mh) + abs(node[1] - alpha))
        return mixture.scaled(np.array(usual[nearest]), mh - nearest[0], alpha - nearest[1]).round(6)

    alphas = cube["alpha"].values if "alpha" in dims else [0.0]
    table = np.array([[at(mh, alpha) for alpha in alphas] for mh in cube["mh"].values])
    attrs = {"long_name": "log10 N/N_H + 12; -99 for none", "units": "dex"} | _LINEAR
    return {
        "element": xr.Variable("element", mixture.ELEMENTS),
        "log_epsilon": xr.Variable((*dims, "element"), table if "alpha" in dims else table[:, 0], attrs),
    }


def _usual_mixture(entries: Sequence[Entry], report: Report) -> tuple[float, ...]:
    usual: tuple[float, ...] = Counter(entry.model.extras.abundances for entry in entries).most_common(1)[0][
        0
    ]
    for entry in entries:
        own = entry.model.extras.abundances
        if own != usual:
            i = int(np.abs(np.subtract(own, usual)).argmax())
            message = f"this model has element {i + 1} at {own[i]:g} where most have {usual[i]:g}"
            report.note(entry.where, "peculiar", f"{message}; kept, but written with the usual mixture")
    return usual


def _changed_elements(entries: Sequence[Entry]) -> list[int]:
    """The elements that [Fe/H] and [alpha/Fe] do not account for."""
    mixtures = {
        (entry.parameters["mh"], entry.model.extras.ratios["alpha"], entry.model.extras.abundances)
        for entry in entries
        if entry.model.extras.abundances
    }
    changed = np.zeros(len(mixture.ELEMENTS), bool)
    for mh, alpha, abundances in mixtures:
        changed |= np.abs(abundances - mixture.scaled(mixture.SUN, mh, alpha)) > mixture.SAME
    return [int(element) for element in mixture.ELEMENTS[changed]]
