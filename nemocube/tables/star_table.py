"""Tables of stars: read the user's, and write it back with our columns beside theirs."""

import gzip
import io
import os
import re
import sys
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import schema
from ..array_types import Floats
from ..errors import FormatError, InputError, StoreError
from ..formats.model import Damaged
from ..paths import write_whole
from . import astropy_formats, text_tables
from . import headings as star_names

MAX_BYTES = 2 * 2**30
_MAX_EXPANSION = 200
_FORMATS = {
    ".csv": "csv",
    ".txt": "csv",
    ".ecsv": "ascii.ecsv",
    ".fits": "fits",
    ".fit": "fits",
    ".vot": "votable",
    ".votable": "votable",
    ".xml": "votable",
}
_COOLEST = 100.0  # K. Less is a logarithm, kilokelvins or a misread separator.


@dataclass
class StarTable:
    """A user's table. A column is a list of text cells, or an astropy column."""

    source: str
    names: list[str]
    units: list[str]
    columns: list[Any]
    lines: list[int] | None = None  # of each row, in a text file
    decimal_comma: bool = False
    meta: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def numbers(self, name: str) -> Floats | None:
        """One column as float64, with NaN for empty cells, or None if the table lacks it.

        The axes in `schema.AXIS_TABLE` and "ebv" are found under their usual spellings, and come in
        the cube's units. Any other name must match a heading exactly.
        """
        if not star_names.is_parameter(name):
            index = self._only([i for i, heading in enumerate(self.names) if heading == name], name)
            if index is None:
                return None
            return self._values(index, thousands=False) / (1000 if self.units[index] == "mmag" else 1)
        found = [star_names.parameter_of(heading) for heading in self.names]
        exact = [i for i, heading in enumerate(self.names) if heading == name]
        for kind in (name, f"log_{name}"):
            index = self._only(exact or [i for i, (meant, _) in enumerate(found) if meant == kind], name)
            if index is not None:
                return self._parameter(index, kind, self.units[index] or found[index][1])
        return None

    def _only(self, indices: list[int], name: str) -> int | None:
        if len(indices) > 1:
            headings = " and ".join(repr(self.names[i]) for i in indices)
            raise FormatError(
                f"{self.source}: {headings} could each be {name}. Name only one of them {name!r}."
            )
        return indices[0] if indices else None

    def _parameter(self, index: int, kind: str, unit: str) -> Floats:
        if not star_names.is_unit(kind, unit):
            remedy = "Give Teff in K, log g in cgs, [M/H] in dex, microturbulence in km/s and E(B-V) in mag."
            if kind in schema.AXIS_TABLE and kind not in schema.AXES:
                remedy = f"Give {kind} in {schema.AXIS_TABLE[kind].units or 'plain numbers'}."
            raise FormatError(
                f"{self.source}: {unit!r} is not a known unit for the column {self.names[index]!r}. {remedy}"
            )
        in_kelvin = kind == "teff" and star_names.is_plain(kind, unit)
        values = star_names.converted(self._values(index, thousands=in_kelvin), kind, unit)
        if in_kelvin and (cool := np.flatnonzero((values > 0) & (values < _COOLEST))).size:
            raise self._bad_cell(index, cool[0], "it is too low for kelvins; write 5777, or head it logTeff")
        return values

    def _values(self, index: int, thousands: bool) -> Floats:
        column = self.columns[index]
        if not isinstance(column, list):
            data = np.ma.asarray(column)
            if data.ndim == 1 and data.dtype.kind in "iuf":
                # By way of text, a single-precision 4.2 becomes 4.2 and not 4.1999998.
                plain = data.astype(str) if data.dtype.kind == "f" and data.dtype.itemsize < 8 else data
                return np.where(np.ma.getmaskarray(data), np.nan, np.asarray(plain).astype(np.float64))
        values = np.empty(len(column))
        for row, cell in enumerate(_cells(column)):
            try:
                values[row] = text_tables.number(cell, self.decimal_comma, thousands)
            except ValueError as error:
                raise self._bad_cell(index, row, str(error)) from None
        return values

    def _bad_cell(self, index: int, row: int, cause: str) -> FormatError:
        place = f"line {self.lines[row]}" if self.lines else f"row {row + 1}"
        cell = _cells(self.columns[index])[row][:60]
        return FormatError(f"{self.source}, {place}: {self.names[index]} is {cell!r}, and {cause}.")


def _cells(column: Any) -> list[str]:
    """A column as text. Masked values and NaN are empty."""
    if isinstance(column, list):
        return column
    if not isinstance(column, np.ndarray):  # such as times and sky coordinates
        return [str(value) for value in column]
    data = np.asarray(column)
    if data.ndim > 1:
        return [" ".join(_cells(row.ravel())) for row in column]
    text = np.char.decode(data, "utf-8", "replace") if data.dtype.kind == "S" else data
    empty = np.ma.getmaskarray(column) | (np.isnan(data) if data.dtype.kind == "f" else False)
    return ["" if hidden else str(value) for value, hidden in zip(text, empty.tolist(), strict=True)]


def is_table_name(name: str) -> bool:
    """Whether a file's suffix says that it is a table. That of plain text does not: it may be a model."""
    return name.lower().endswith(tuple(suffix for suffix in _FORMATS if suffix != ".txt"))


def read_stars(path: str | os.PathLike[str]) -> StarTable:
    """Read CSV, ECSV, FITS or VOTable, gzipped or not, recognised by content."""
    name = os.fspath(path)
    try:
        content = _content(Path(path).expanduser())
        table = _parse(content, name)
    except OSError as error:
        raise StoreError(
            f"Cannot read {name}: {error.strerror}. Check the path of the star table."
        ) from error
    except Damaged as error:
        raise FormatError(f"{name}{f', line {error.place}' if error.place else ''}: {error}.") from None
    if not len(table):
        raise FormatError(f"{name} holds no stars: it needs a header row, and a row for each star.")
    return table


def _content(path: Path) -> bytes:
    if path.stat().st_size > MAX_BYTES:
        raise Damaged(f"it is larger than the limit of {MAX_BYTES:,} bytes; split it")
    content = path.read_bytes() if not path.is_char_device() else b""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise Damaged("it is a spreadsheet or a zip archive; save the sheet as CSV, or unpack it")
    if not content.startswith(b"\x1f\x8b"):
        return content
    limit = min(MAX_BYTES, 2**26 + _MAX_EXPANSION * len(content))
    try:
        with gzip.open(io.BytesIO(content)) as stream:
            content = stream.read(limit + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise Damaged(f"the gzip file is cut short or damaged ({error})") from error
    if len(content) > limit:
        raise Damaged(f"it unpacks to more than its limit of {limit:,} bytes; unpack or split it")
    return content


def _parse(content: bytes, name: str) -> StarTable:
    format = astropy_formats.format_of(content)
    if format is None:
        return StarTable(name, *text_tables.parse(text_tables.decode(content, name)))
    table = astropy_formats.parse(content, format, name)
    columns = list(table.itercols())
    units = [str(getattr(column, "unit", None) or "") for column in columns]
    return StarTable(name, table.colnames, units, columns, meta=dict(table.meta))


def write_stars(
    table: StarTable | None,
    new_columns: Mapping[str, ArrayLike],
    path: str | os.PathLike[str] | None,
    *,
    overwrite: bool = False,
    comments: Sequence[str] = (),
) -> None:
    """Write the user's columns and then ours, in the format of the suffix, or as CSV to standard output.

    A new column whose name the user has taken gets the ending `_nemocube`.
    """
    format = "csv" if path is None else format_for(path)
    names, columns = _joined(table, new_columns)
    if table is not None and (format == "csv" or table.lines):  # text cells carry no unit
        units = [(i, unit) for i, unit in enumerate(table.units) if unit]
        listed = "; ".join(f"{names[i]} in {unit}" for i, unit in units)
        comments = [*comments, f"Units: {listed}"] if units else comments
        for i, unit in units:
            names[i] += "" if star_names.is_plain(names[i], unit) else f" ({unit})"
    if format == "csv":
        text = text_tables.render(names, [_cells(column) for column in columns], comments)
        if path is None:
            encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
            sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
            return
        content = text.encode()
    else:
        meta = dict(table.meta) if table else {}
        lines = [line for comment in comments for line in comment.splitlines()]
        if format == "fits":
            lines = [line.encode("ascii", "replace").decode() for line in lines]
        meta["comments"] = [*meta.get("comments", []), *lines]
        unique: list[str] = []
        for i, name in enumerate(names, 1):
            unique.append(_free_name(name or f"col{i}", unique, f"_{i}"))
        content = astropy_formats.render(unique, columns, {k: v for k, v in meta.items() if v != []}, format)
    write_whole(path or "", content, overwrite)


def format_for(path: str | os.PathLike[str]) -> str:
    """The format that a file's suffix asks for."""
    suffix = Path(path).suffix.lower()
    if suffix and suffix not in _FORMATS:
        raise InputError(f"{path} names no table format. End it in .csv, .ecsv, .fits or .vot.")
    return _FORMATS.get(suffix, "csv")


def _free_name(name: str, taken: Sequence[str], ending: str) -> str:
    """FITS does not tell names apart by case, so neither does this."""
    while name.lower() in (other.lower() for other in taken):
        name += ending
    return name


def _joined(table: StarTable | None, new_columns: Mapping[str, ArrayLike]) -> tuple[list[str], list[Any]]:
    names, columns = ([], []) if table is None else (list(table.names), list(table.columns))
    if table is not None and table.decimal_comma:
        columns = [_restated(name, column) for name, column in zip(names, columns, strict=True)]
    theirs = list(names)
    for name, values in new_columns.items():
        names.append(_free_name(name, theirs, "_nemocube"))
        columns.append(np.atleast_1d(np.asanyarray(values)))
    if len({len(column) for column in columns}) > 1:
        lengths = ", ".join(f"{name}: {len(column)}" for name, column in zip(names, columns, strict=True))
        raise InputError(f"The columns must have one value for each star, but their lengths are {lengths}.")
    return names, columns


def _restated(name: str, column: list[str]) -> list[str]:
    """Cells of a decimal-comma table, such that they mean the same among decimal points."""
    if star_names.parameter_of(name)[0] == "teff":
        column = [re.sub(r"^(\s*\d{1,3})\.(\d{3})(?=,|\s*$)", r"\1\2", cell) for cell in column]
    return text_tables.with_decimal_points(column)


def as_arrays(table: StarTable, taken: Sequence[str]) -> dict[str, Any]:
    """The user's columns for a store, under names that are free there. Text stays text."""
    arrays: dict[str, Any] = {}
    for i, (name, column) in enumerate(zip(*_joined(table, {}), strict=True), 1):
        numeric = isinstance(column, np.ndarray) and column.ndim == 1 and column.dtype.kind in "iuf"
        plain = numeric and not np.ma.is_masked(column)
        values = (
            np.array(column, column.dtype.newbyteorder("=")) if plain else np.array(_cells(column), object)
        )
        arrays[_free_name(re.sub(r"\W+", "_", name).strip("_") or f"col{i}", [*taken, *arrays], "_table")] = (
            values
        )
    return arrays
