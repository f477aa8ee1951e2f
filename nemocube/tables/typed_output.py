"""Writing ECSV, FITS, VOTable and Parquet in bounded memory.

These formats state each column's type before its first row, and the type is known only after the last. So the
rows wait in a temporary file. astropy then writes each batch of them, and the pieces are joined.
"""

import io
import pickle
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Self

import numpy as np

from ..errors import InputError
from . import parquet
from .astropy_formats import FITS_BLOCK
from .cells import as_text

_INTEGER = re.compile(r"0|-?[1-9]\d{0,17}", re.ASCII)
_DECIMAL = re.compile(r"[-+]?(?:0|[1-9]\d{0,14})(?:\.\d+(?:[eE][-+]?\d\d?)?)?", re.ASCII)
_IDENTIFIER = re.compile(r"id|name|star|obj|target|source|koi|toi|code", re.IGNORECASE)


def _is_text(column: Any) -> bool:
    is_array = isinstance(column, np.ndarray) and column.ndim == 1
    return isinstance(column, list) or (is_array and column.dtype.kind in "OUS")


def _widened(column: Any, format: str) -> Any:
    """A column in a type of number that the format has. astropy writes int8 to FITS as true or false."""
    wider = {"int8": np.int16, "float16": np.float32}
    if format == "votable":
        wider |= {"uint16": np.int32, "uint32": np.int64}
    name = column.dtype.name if isinstance(column, np.ndarray) else ""
    return column.astype(wider[name]) if name in wider else column


@dataclass
class _ColumnType:
    """The narrowest type that holds a column's cells so far. Identifiers, such as 007, stay text."""

    integers: bool
    decimals: bool
    has_text: bool = False
    has_values: bool = False
    has_gaps: bool = False
    width: int = 1

    def widen(self, column: Any) -> None:
        self.has_gaps |= isinstance(column, np.ma.MaskedArray)
        if not _is_text(column):
            return
        self.has_text = True
        cells = set(as_text(column))
        self.width = max(self.width, *map(len, cells))
        if not isinstance(column, list):  # it came as text from a format with types
            self.integers = self.decimals = False
        if self.integers or self.decimals:
            values = {cell.strip() for cell in cells}
            self.has_gaps |= "" in values
            values.discard("")
            self.has_values |= bool(values)
            self.integers = self.integers and all(map(_INTEGER.fullmatch, values))
            self.decimals = self.decimals and all(map(_DECIMAL.fullmatch, values))

    def cast(self, column: Any) -> Any:
        from astropy.table import Column, MaskedColumn

        if not self.has_text:
            return MaskedColumn(column) if self.has_gaps else column
        cells = as_text(column)
        if not (self.has_values and (self.integers or self.decimals)):
            about = {key: getattr(column, key, None) for key in ("unit", "description")}
            return Column(np.array(cells, f"U{self.width}"), **about)
        kind = int if self.integers else float
        numbers = [kind(cell.strip() or 0) for cell in cells]
        if not self.has_gaps:
            return Column(numbers)
        # FITS marks an empty cell by this value, so it must be one that no cell has.
        null = np.iinfo(np.int64).min if self.integers else np.nan
        return MaskedColumn(numbers, mask=[not cell.strip() for cell in cells], fill_value=null)


class TypedOutput:
    """Collects batches of columns, and then writes them as one table."""

    def __init__(self, format: str, folder: Path | None) -> None:
        self.format = format
        self.names: list[str] = []
        self._folder = folder
        self._types: list[_ColumnType] = []
        self._meta: dict[str, Any] = {}
        self._lengths: list[int] = []

    def __enter__(self) -> Self:
        self._waiting = tempfile.TemporaryFile(dir=self._folder)
        return self

    def __exit__(self, *_: object) -> None:
        self._waiting.close()

    def describe(self, names: list[str], meta: Mapping[str, Any], comments: Sequence[str]) -> None:
        self.names = names
        self._types = [_ColumnType(*[not _IDENTIFIER.search(name)] * 2) for name in names]
        lines = "\n".join([*meta.get("comments", []), *comments]).splitlines()
        if self.format == "fits":
            lines = [line.encode("ascii", "replace").decode() for line in lines]
        self._meta = {key: value for key, value in {**meta, "comments": lines}.items() if value != []}
        if self.format == "votable" and lines:
            self._meta["description"] = "\n".join(lines)

    def add(self, columns: Sequence[Any]) -> None:
        for own, column in zip(self._types, columns, strict=True):
            own.widen(column)
        pickle.dump(columns, self._waiting, pickle.HIGHEST_PROTOCOL)
        self._lengths.append(len(columns[0]))

    def _tables(self) -> Iterator[Any]:
        from astropy.table import Table

        self._waiting.seek(0)
        for _ in self._lengths:
            columns = pickle.load(self._waiting)
            typed = [own.cast(column) for own, column in zip(self._types, columns, strict=True)]
            if self.format in ("votable", "fits"):
                typed = [_widened(column, self.format) for column in typed]
            yield Table(typed, names=self.names, meta=self._meta, copy=False)

    def _rendered(self, table: Any) -> bytes:
        out = io.StringIO() if self.format == "ascii.ecsv" else io.BytesIO()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # labels such as uvby:b-y are legal, but not recommended
                table.write(out, format=self.format)
        except Exception as error:  # astropy raises many kinds
            kind = self.format.removeprefix("ascii.").upper()
            raise InputError(
                f"The table cannot be written as {kind} ({str(error)[:200]}). "
                "FITS holds only ASCII text and plain columns; a name ending in .ecsv takes anything."
            ) from error
        content = out.getvalue()
        return content.encode() if isinstance(content, str) else content

    def _parts(self, content: bytes) -> tuple[bytes, bytes, bytes]:
        """One batch's file as what comes before the rows, the rows, and what comes after all rows."""
        if self.format == "votable":
            start, end = content.index(b"<TR>"), content.rindex(b"</TR>") + len(b"</TR>")
            return content[:start], content[start:end] + b"\n", content[end:]
        if self.format == "ascii.ecsv":
            header = re.match(rb"(?:#.*\n)+.*\n", content)
            assert header
            return header[0], content[header.end() :], b""
        from astropy.io import fits

        stream = io.BytesIO(content)
        primary, own = fits.Header.fromfile(stream), fits.Header.fromfile(stream)
        rows = stream.read(own["NAXIS1"] * own["NAXIS2"])
        own["NAXIS2"] = sum(self._lengths)
        padding = bytes(-own["NAXIS1"] * own["NAXIS2"] % FITS_BLOCK)
        return (primary.tostring() + own.tostring()).encode(), rows, padding

    def write(self, stream: IO[bytes]) -> None:
        if self.format == "parquet":
            parquet.write(self._tables(), stream)
            return
        ending = b""
        for i, table in enumerate(self._tables()):
            before, rows, ending = self._parts(self._rendered(table))
            stream.write(rows if i else before + rows)
        stream.write(ending)
