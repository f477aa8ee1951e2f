"""Model files become cubes: `read_grid`, `read_grids` and `read_model`."""

import math
import numbers
import os
from collections.abc import Sequence
from dataclasses import dataclass

import xarray as xr

from .. import schema
from ..errors import FormatError, InputError
from . import archives, duplicates, identify, scan
from .archives import PathLike, Paths, Source
from .assemble import assemble
from .report import REPORT_ATTR, Report
from .scan import Entry, Fault

# NEMO's folders, and the convection model of each.
NEMO_SUBGRIDS = {"cgm072": "CGM", "cgm288": "CGM", "mlt072": "MLT", "cm_288": "CM"}
_FORMATS = "nemocube reads ATLAS decks, MOOG models, STScI, packed and listed fluxes, and ATLAS colour tables"


@dataclass(frozen=True)
class Options:
    """The keywords of `read_grid`."""

    alpha: bool | None = None
    mh: float | None = None
    vmicro: float | None = None
    skip_broken: bool = False
    keep_strays: bool = False
    lazy: bool | None = None

    def __post_init__(self) -> None:
        if self.alpha not in (None, True, False):
            raise InputError(f"alpha={self.alpha!r} must be True (enhanced), False (scaled-solar) or None.")
        for name, value, least in (("mh", self.mh, -30), ("vmicro", self.vmicro, 0)):
            if value is not None and not (isinstance(value, numbers.Real) and least <= float(value) < 100):
                raise InputError(f"{name}={value!r} must be a number from {least} to below 100.")


def read_grid(
    paths: Paths,
    *,
    alpha: bool | None = None,
    mh: float | None = None,
    vmicro: float | None = None,
    skip_broken: bool = False,
    keep_strays: bool = False,
    lazy: bool | None = None,
) -> xr.Dataset:
    """Read model files into one cube. Files are recognised by their content.

    The attribute `build_report` lists, with file and line, all that was skipped or settled.

    Args:
        paths: A file, folder, glob pattern or archive, or a list of them.
        alpha: True takes the alpha-enhanced models, False the scaled-solar ones. None takes the set
            that is there, or with a warning the scaled-solar one of two.
        mh: [M/H] of the files that state none.
        vmicro: Microturbulence, in km/s, of the files that state none.
        skip_broken: Leave out a damaged model file, and report it, instead of stopping.
        keep_strays: Give off-grid and misfiled models axis values of their own.
        lazy: True parses the values again, block by block, when they are needed, so the files must
            stay in place. False holds them in memory. None is lazy for more than 128 MiB of files.

    Returns:
        The cube, with `status` and whichever of `structure`, `flux`, `color_index` and
        `bolometric_correction` the files hold.

    Raises:
        FormatError: A model file is damaged, or the files hold no grid or more than one.
    """
    options = Options(alpha, mh, vmicro, skip_broken, keep_strays, lazy)
    return one_grid(look(paths, options), options)


def read_grids(
    paths: Paths,
    *,
    alpha: bool | None = None,
    mh: float | None = None,
    vmicro: float | None = None,
    skip_broken: bool = False,
    keep_strays: bool = False,
    lazy: bool | None = None,
) -> xr.DataTree:
    """Read several subgrids into a DataTree, with a child for each.

    A subgrid is a folder with one of NEMO's four names, or with `vmicro_*` folders in it. Where
    there is none, each folder at which the files' paths first part is one.

    Args:
        paths: A folder, glob pattern or archive, or a list of them.
        alpha: As for `read_grid`.
        mh: As for `read_grid`.
        vmicro: As for `read_grid`.
        skip_broken: As for `read_grid`.
        keep_strays: As for `read_grid`.
        lazy: As for `read_grid`.

    Returns:
        The tree. Files that lie in no subgrid are in the `build_report` of its root.
    """
    options = Options(alpha, mh, vmicro, skip_broken, keep_strays, lazy)
    return several_grids(look(paths, options), options)


def look(paths: Paths, options: Options) -> scan.Scan:
    """Parse all files once. At least one holds a model."""
    files = archives.find(paths)
    keep = math.inf if options.lazy is False else 0
    if options.lazy is None and scan.is_small(files):
        keep = scan.KEEP_BYTES
    found = scan.scan(files, keep, options.skip_broken)
    if not found.entries:
        raise FormatError(_nothing_found(paths, found.faults))
    return found


def _nothing_found(paths: Paths, faults: Sequence[Fault]) -> str:
    causes = [f"{fault.where}: {fault.cause}" for fault in sorted(faults, key=lambda f: not f.broken)[:3]]
    more = f"; and {len(faults) - 3} more files" if len(faults) > 3 else ""
    place = paths if isinstance(paths, str | os.PathLike) else "the paths given"
    return f"No model in {place} ({'; '.join(causes) or 'no files'}{more}). Check the path: {_FORMATS}."


def _report_of(faults: Sequence[Fault]) -> Report:
    report = Report()
    for fault in faults:
        kind, done = ("broken", "; the whole file is left out") if fault.broken else ("skipped", "")
        report.note(fault.where, kind, fault.cause + done)
    return report


def _build(entries: Sequence[Entry], report: Report, options: Options, subgrid: str | None) -> xr.Dataset:
    identify.mark_sets(entries)
    entries = duplicates.one_set(entries, options.alpha, report)
    identify.identify(entries, {"mh": options.mh, "vmicro": options.vmicro}, report)
    entries = duplicates.placed(entries, options.skip_broken, report)
    if entries and not options.keep_strays:
        entries = duplicates.without_strays(entries, report)
    entries, log_tau = duplicates.on_common_depths(duplicates.without_duplicates(entries, report), report)
    if not entries:
        raise FormatError(f"No model is left for a grid. The first reason: {': '.join(report.notes[-1])}.")
    cube = assemble(entries, log_tau, options.lazy, report)
    if subgrid:
        cube.attrs["subgrid"] = subgrid
    if subgrid in NEMO_SUBGRIDS:
        cube.attrs["convection"] = NEMO_SUBGRIDS[subgrid]
    return cube.assign_attrs({REPORT_ATTR: report.text()})


def _named_subgrid(source: Source) -> str | None:
    folders = source.parts[:-1]
    for i in reversed(range(max(0, len(folders) - 3), len(folders))):
        if folders[i].lower() in NEMO_SUBGRIDS:
            return folders[i].lower()
    is_nested = len(folders) > 2 and folders[-1].lower().startswith("vmicro_")
    return folders[-2] if is_nested else None


def subgrids_in(found: scan.Scan) -> list[str]:
    """The subgrids of NEMO's folder layout that hold models."""
    return sorted(filter(None, {_named_subgrid(source) for source in {e.source for e in found.entries}}))


def one_grid(found: scan.Scan, options: Options) -> xr.Dataset:
    """All models in one cube."""
    names = [name for name in subgrids_in(found) if name in NEMO_SUBGRIDS]
    if len(names) > 1:
        raise InputError(
            f"The files hold the subgrids {', '.join(names)}. Use read_grids, or name one folder."
        )
    report = _report_of(found.faults)
    cube = _build(found.entries, report, options, names[0] if names else None)
    report.issue_warnings()
    return cube


def several_grids(found: scan.Scan, options: Options) -> xr.DataTree:
    """A cube for each subgrid. Files outside all of them are in the root's report."""
    sources = {entry.source for entry in found.entries}
    everything = sources | {fault.source for fault in found.faults}
    if subgrids_in(found):
        names = {source: _named_subgrid(source) for source in everything}
    else:
        folders = [source.parts[:-1] for source in sources]
        shared = next((i for i, level in enumerate(zip(*folders, strict=False)) if len(set(level)) > 1), None)
        level = min(map(len, folders)) - (len(set(map(tuple, folders))) == 1) if shared is None else shared
        names = {source: next(iter(source.parts[level:-1]), None) for source in everything}
    groups: dict[str | None, list[Entry]] = {}
    for entry in found.entries:
        groups.setdefault(names[entry.source], []).append(entry)
    outside = groups.pop(None, [])
    root = _report_of([fault for fault in found.faults if names[fault.source] not in groups])
    for source in dict.fromkeys(entry.source for entry in outside):
        root.note(source.at(), "outside", "its models lie in no subgrid's folder; left out")
    children = {}
    for name in sorted(filter(None, groups)):
        report = _report_of([fault for fault in found.faults if names[fault.source] == name])
        children[name] = xr.DataTree(_build(groups[name], report, options, name))
        report.issue_warnings(f"{name}: ")
    root.issue_warnings()
    return xr.DataTree(xr.Dataset(attrs={REPORT_ATTR: root.text()}), children)


def read_model(path: PathLike, **node: float) -> xr.Dataset:
    """Read one deck, MOOG model, flux or row of colours, with all its layers and columns.

    Args:
        path: The file, which may be compressed.
        **node: Any of the four parameters, to pick one model from a file that holds several. `mh`
            and `vmicro` also give the value where the file states none.

    Returns:
        The model, with scalar `teff`, `logg`, `mh` and `vmicro` like a result of `.dwp.interp`. One
        that the file does not give is NaN.

    Raises:
        FormatError: The file is damaged or holds no model.
    """
    for axis, value in node.items():
        if axis not in schema.AXES or not isinstance(value, numbers.Real):
            raise InputError(f"{axis}={value!r} picks no model. Give numbers for {', '.join(schema.AXES)}.")
    found = scan.scan(archives.find(path), math.inf, skip_broken=True)
    if broken := [fault for fault in found.faults if fault.broken]:
        raise FormatError(f"{broken[0].where}: {broken[0].cause}. Mend the file, or fetch or write it again.")
    if not found.entries:
        raise FormatError(_nothing_found(path, found.faults))
    notes = Report()
    identify.mark_sets(found.entries)
    identify.identify(found.entries, {"mh": None, "vmicro": None}, notes)
    _supply_unstated(found.entries, node, notes)
    entry = _pick(found.entries, node, path)
    report = Report([note for note in notes.notes if note[0] in (entry.where, entry.source.at())])
    _, log_tau = duplicates.on_common_depths([entry], report)
    model = assemble([entry], log_tau, False, report).drop_vars("status").squeeze(schema.AXES)
    report.issue_warnings()
    return model.assign_attrs({REPORT_ATTR: report.text()})


def _supply_unstated(entries: Sequence[Entry], node: dict[str, float], report: Report) -> None:
    """Give the models the [M/H] or microturbulence asked for, if none of them has one."""
    given = Options(mh=node.get("mh"), vmicro=node.get("vmicro"))
    for i, value in ((2, given.mh), (3, given.vmicro)):
        if value is None or not all(math.isnan(entry.node[i]) for entry in entries):
            continue
        for entry in entries:
            teff, logg, mh, vmicro = (float(value) if j == i else own for j, own in enumerate(entry.node))
            entry.node = (teff, logg, mh, vmicro)
            report.note(
                entry.where, "assumed", f"{schema.AXES[i]} is not stated; {value:g} is the value given"
            )


def _pick(entries: Sequence[Entry], node: dict[str, float], path: PathLike) -> Entry:
    wanted = {schema.AXES.index(axis): float(value) for axis, value in node.items()}
    matches = [e for e in entries if all(abs(e.node[i] - value) < 1e-4 for i, value in wanted.items())]
    if len({(entry.node, entry.digest) for entry in matches}) == 1:
        return matches[0]
    example = duplicates.describe((matches or entries)[0].node).replace(" ", ", ")
    asked = "".join(f" {axis}={value:g}" for axis, value in node.items())
    raise InputError(
        f"{path} holds {len(matches)} models{asked and ' with'}{asked}. Pick one, such as "
        f"{example}, or read them all with read_grid."
    )
