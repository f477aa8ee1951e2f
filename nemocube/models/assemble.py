"""Settled entries become a Dataset."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .. import schema, status
from ..errors import FormatError
from ..formats import moog_abundances
from ..formats.atlas import abundances, color_table
from ..formats.model import Floats
from . import cards, parse_blocks, scan
from .node_layout import layout_of
from .report import Report
from .scan import Entry

MAX_NODES = 20_000_000
MAX_CUBE_BYTES = 2**40
_VARIABLES = ("structure", "flux", "color_index")
_SYNTHETIC = "read from files whose titles say that they are synthetic: not for science"


def assemble(entries: Sequence[Entry], log_tau: Floats, lazy: bool | None, report: Report) -> xr.Dataset:
    """The cube. With `lazy` None it is in memory if the first pass kept its values and it is small."""
    nodes = np.array([entry.node for entry in entries])
    found = [np.unique(column, return_inverse=True) for column in nodes.T]
    axes = {axis: values for axis, (values, _) in zip(schema.AXES, found, strict=True)}
    indices = np.column_stack([index for _, index in found])
    shape = tuple(map(len, axes.values()))

    variables = np.array([entry.model.variable for entry in entries])
    members = {name: np.flatnonzero(variables == name) for name in _VARIABLES if name in variables}
    groups = {name: [entries[i] for i in which.tolist()] for name, which in members.items()}
    layouts = {name: layout_of(group, log_tau, report) for name, group in groups.items()}
    size = 8 * math.prod(shape) * sum(math.prod(layout.sizes.values()) for layout in layouts.values())
    _check_size(shape, size, len(entries))
    if lazy is None:
        lazy = size > 2 * scan.KEEP_BYTES or not all(entry.model.values.size for entry in entries)

    cube = xr.Dataset(coords=schema.axis_coords(axes))
    present = {}
    for name, layout in layouts.items():
        values = (parse_blocks.lazy if lazy else parse_blocks.in_memory)(
            groups[name], indices[members[name]], shape, layout
        )
        cube = cube.assign_coords(layout.coords).assign(
            {name: ((*axes, *layout.sizes), values, layout.attrs)}
        )
        present[name] = np.zeros(shape, bool)
        present[name][tuple(indices[members[name]].T)] = True
    if "structure" in groups:
        cube.update(cards.variables(groups["structure"], indices[members["structure"]], axes, report))
    if "color" in cube.dims and color_table.BC_LABEL in cube.indexes["color"]:
        cube = _with_corrections(cube)
        report.warnings.append(color_table.BC_SCALE)
        have = [color_table.BC_LABEL in entry.model.labels for entry in entries]
        present["bolometric_correction"] = np.zeros(shape, bool)
        present["bolometric_correction"][tuple(indices[have].T)] = True
    if "cards" in cube:
        present["cards"] = present["structure"]
    return _described(status.vouch(cube.assign(_statuses(present))), entries, report)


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


def _check_size(shape: Sequence[int], size: int, models: int) -> None:
    nodes = math.prod(shape)
    axes = " x ".join(f"{length} {axis}" for axis, length in zip(schema.AXES, shape, strict=True))
    if nodes > max(10_000, 1000 * models):
        raise FormatError(
            f"The {models} models do not form a grid: they would need {axes} nodes. "
            "Read single models with read_model."
        )
    if nodes > MAX_NODES or size > MAX_CUBE_BYTES:
        raise FormatError(
            f"The cube would have {axes} nodes and {size:,} bytes. The limits are {MAX_NODES:,} nodes "
            f"and {MAX_CUBE_BYTES:,} bytes. Build it in parts."
        )


def _statuses(present: dict[str, NDArray[np.bool_]]) -> dict[str, xr.Variable]:
    anywhere = np.logical_or.reduce(list(present.values()))
    masks = {"status": anywhere}
    if any((mask != anywhere).any() for mask in present.values()):
        masks |= {f"{name}_status": mask for name, mask in present.items()}
    converged = int(schema.Status.CONVERGED)
    return {name: schema.status_variable(schema.AXES, mask * converged) for name, mask in masks.items()}


def _described(cube: xr.Dataset, entries: Sequence[Entry], report: Report) -> xr.Dataset:
    titles = {entry.model.title for entry in entries}
    files = Counter(entry.source.path for entry in entries)
    attrs: dict[str, Any] = {
        schema.FORMAT_ATTR: schema.FORMAT_VERSION,
        "mixture": abundances.MIXTURES[entries[0].alpha],
    }
    if references := sorted({title.reference for title in titles} - {""}):
        attrs["references"] = "\n".join(references)
    if len(references) > 1:
        report.warnings.append(f"The cube mixes models of different atlases: {'; '.join(references)}.")
    if "structure" in cube:
        attrs["layers"] = cube.sizes["depth"]
        cube["structure"].attrs["mixture"] = attrs["mixture"]  # a writer may be given this variable alone
    if "abundance" in cube:
        changed = {z for metals in cube["abundance"].values for z in moog_abundances.changed_elements(metals)}
        if changed:
            cube["structure"].attrs["changed_elements"] = " ".join(map(str, sorted(changed)))
    if "cards" in cube:
        switch, length, *_ = cube["cards"].attrs["convection_on"].split()
        attrs["convection"] = f"l/H = {length}" if switch == "ON" else "off"
    _note_mixing_lengths(entries, attrs, report)
    if caveats := sorted({e.model.remark for e in entries if e.model.variable == "color_index"} - {""}):
        cube["color_index"].attrs["caveats"] = "\n".join(caveats)
        report.warnings += [f"{caveat}." for caveat in caveats]
    if any(title.synthetic for title in titles):
        attrs[schema.SYNTHETIC] = _SYNTHETIC
        for name, variable in cube.data_vars.items():
            if not schema.is_bookkeeping(name):
                variable.attrs[schema.SYNTHETIC] = _SYNTHETIC
    origin = entries[0].source.name.rpartition("/")[2] if len(files) == 1 else f"{len(files)} files"
    return cube.assign_attrs(schema.with_history(attrs, f"read from {origin}"))


def _note_mixing_lengths(entries: Sequence[Entry], attrs: dict[str, Any], report: Report) -> None:
    """Record the l/H that fluxes and colour tables state, and warn if it differs among the models."""
    stated = {entry.model.title.mixing_length for entry in entries if not entry.model.cards}
    lengths = {f"l/H = {length:.2f}" for length in stated if length}
    if lengths and attrs.get("convection", "off") != "off":
        lengths.add(attrs["convection"])
    if len(lengths) > 1:
        report.warnings.append(f"The cube mixes models with {' and '.join(sorted(lengths))}.")
    elif lengths:
        attrs.setdefault("convection", lengths.pop())
