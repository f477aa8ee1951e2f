"""The stars that a command works on, from its options or from a table, and the table that it writes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np
import xarray as xr

from .. import schema
from ..errors import InputError, StoreError
from ..paths import is_netcdf_name

if TYPE_CHECKING:
    from ..tables.star_table import StarTable

STAR = "star"


def parameter_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """--teff, --logg, --mh, --vmicro and --stars. For further axes, see `axis_options`."""
    helps = ("Effective temperature in K.", "log g in cgs.", "[M/H] in dex.", "Microturbulence in km/s.")
    text = "A table of stars: CSV, ECSV, FITS or VOTable. An option above overrides its column."
    command = click.option("--stars", "table", metavar="TABLE", help=text)(command)
    for axis, text in reversed(list(zip(schema.AXES, helps, strict=True))):
        command = click.option(f"--{axis}", type=float, help=text)(command)
    return command


def pairs(option: str, texts: Sequence[str]) -> dict[str, str]:
    """NAME=VALUE options as a mapping. A bare NAME has an empty value."""
    found = {name.strip(): value.strip() for name, _, value in (text.partition("=") for text in texts)}
    if len(found) < len(texts):
        raise InputError(f"{option} names something twice: {', '.join(texts)}. Give each once.")
    return found


def number(option: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(
            f"{option}: {text!r} is not a number. Write it with a decimal point, as in 0.5."
        ) from None


def is_store(output: str | None) -> bool:
    name = (output or "").rstrip("/")
    return name.lower().endswith(".zarr") or is_netcdf_name(name) or "://" in (output or "")


def check_free(output: str | None, overwrite: bool) -> None:
    """Refuse an existing output before the long work, not after it."""
    path = Path(output or "")
    if output and is_store(output) and path.is_dir():
        from fsspec.implementations.local import LocalFileSystem

        from ..store.targets import check_target

        check_target(LocalFileSystem(), path.absolute().as_posix(), output, overwrite, is_folder=True)
    if output and not overwrite and (path.is_file() or (path.is_dir() and any(path.iterdir()))):
        raise StoreError(f"{output} exists. Pass --overwrite to replace it, or choose another name.")


def read_table(path: str | None) -> "StarTable | None":
    if path is None:
        return None
    from ..tables.star_table import read_stars

    return read_stars(path)


def column(table: "StarTable", name: str, remedy: str) -> xr.DataArray:
    if (values := table.numbers(name)) is None:
        raise InputError(
            f"{table.source} has no column for {name}; its columns are {', '.join(table.names)}. {remedy}"
        )
    return xr.DataArray(values, dims=STAR)


@dataclass
class Stars:
    """A value along each axis: a number, or an array along `star` if there is a table."""

    parameters: dict[str, Any]
    table: "StarTable | None"

    @classmethod
    def of(cls, cube: xr.Dataset, given: Mapping[str, float | None], table: "StarTable | None") -> "Stars":
        """Options come first, then the table's columns. An axis of one node needs neither."""
        parameters: dict[str, Any] = {axis: value for axis, value in given.items() if value is not None}
        axes = schema.axes_of(cube)
        for axis in (*axes, "ebv"):
            if axis not in cube.dims or axis in parameters:
                continue
            if cube.sizes[axis] == 1 and (table is None or table.numbers(axis) is None):
                parameters[axis] = cube[axis].item()
            elif table is not None:
                parameters[axis] = column(table, axis, f"Add it, or give all stars one value with --{axis}.")
            else:
                low, high = cube[axis].min().item(), cube[axis].max().item()
                raise InputError(f"--{axis} is needed: the grid runs from {low:g} to {high:g} in it.")
        if table is not None and not any(np.ndim(value) for value in parameters.values()):
            # The options gave every value. Repeat one, so that each row of the table gets a result.
            first = next(iter(parameters))
            parameters[first] = xr.DataArray(np.full(len(table), parameters[first]), dims=STAR)
        order = [axis for axis in (*schema.AXES, *axes, *parameters) if axis in parameters]
        return cls({axis: parameters[axis] for axis in order}, table)

    @property
    def bounds(self) -> Any:
        """One star off the grid is an error. In a table it is marked, and the others go on."""
        return "raise" if self.table is None else "nan"

    def notes(self, cube: xr.Dataset, result: xr.Dataset) -> list[str]:
        """For each star: "ok", or what its user must know."""
        count = 1 if self.table is None else len(self.table)
        notes = np.full(count, "ok", dtype=object)
        for name, text in (
            (schema.FILLED, "uses filled models"),
            (schema.UNPHYSICAL, "unphysical structure"),
        ):
            if name in result.coords:
                notes[np.broadcast_to(result[name].values, count)] = text
        if self.table is None:
            return list(notes)
        notes[~cube.dwp.covers(self.parameters).values] = "off the grid: a model is missing"
        for axis, value in self.parameters.items():
            axis_alone = xr.zeros_like(cube[axis], float).reset_coords(drop=True)
            inside = axis_alone.dwp.covers({axis: value}).values
            notes[np.broadcast_to(~inside, count)] = f"off the grid in {axis}"
            notes[np.broadcast_to(np.isnan(value), count)] = f"no {axis} given"
        lost = sum(note.startswith(("off", "no ")) for note in notes)
        if lost:
            click.echo(
                f"Warning: {lost:,} of {count:,} stars have no result; the column note says why.", err=True
            )
        return list(notes)

    def write(
        self,
        columns: Mapping[str, Any],
        cube: xr.Dataset,
        output: str | None,
        overwrite: bool,
        comments: Sequence[str] = (),
    ) -> None:
        """Write one row a star: the user's columns, the parameters that they lack, then `columns`."""
        count = 1 if self.table is None else len(self.table)
        own = {axis: value for axis, value in self.parameters.items() if not np.ndim(value)}
        rows = {name: np.broadcast_to(values, count) for name, values in (own | dict(columns)).items()}
        write_table(self.table, rows, cube, output, overwrite, comments)


def write_table(
    table: "StarTable | None",
    columns: Mapping[str, Any],
    cube: xr.Dataset,
    output: str | None,
    overwrite: bool,
    comments: Sequence[str] = (),
) -> None:
    """Write a table that says where its numbers came from, to a file or standard output."""
    from ..tables.star_table import write_stars

    label = [f"SYNTHETIC: {cube.attrs[schema.SYNTHETIC]}"] if schema.SYNTHETIC in cube.attrs else []
    write_stars(table, columns, output, overwrite=overwrite, comments=[*label, *comments])
    if output:
        click.echo(f"Wrote {output}" + " (synthetic)" * bool(label))


def by_label(values: xr.DataArray, suffix: str = "") -> dict[str, Any]:
    """One column for each label of the last dim."""
    dim = values.dims[-1]
    return {f"{label}{suffix}": values.values[..., i] for i, label in enumerate(values[dim].values)}
