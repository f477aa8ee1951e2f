"""Star tables in ECSV, FITS and VOTable, through astropy."""

import io
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..formats.model import Damaged
from ..formats.text import marked_encoding
from . import text_tables

_INTEGER = re.compile(r"0|-?[1-9]\d{0,17}", re.ASCII)
_DECIMAL = re.compile(r"[-+]?(?:0|[1-9]\d{0,14})(?:\.\d+(?:[eE][-+]?\d\d?)?)?", re.ASCII)
_IDENTIFIER = re.compile(r"id|name|star|obj|target|source|koi|toi|code", re.IGNORECASE)


def format_of(content: bytes) -> str | None:
    """astropy's name for the format of a file, or None for plain text."""
    if content.startswith(b"SIMPLE  ="):
        return "fits"
    start = content[:4096].decode(marked_encoding(content) or "utf-8", errors="ignore").lstrip()
    if start.startswith("# %ECSV"):
        return "ascii.ecsv"
    return "votable" if start.startswith(("<?xml", "<VOTABLE", "<!--")) else None


def parse(content: bytes, format: str, name: str) -> Any:
    """The astropy Table in a file."""
    from astropy.table import Table

    source: Any = io.BytesIO(content)
    options: dict[str, Any] = {}
    if format == "ascii.ecsv":
        source = list(io.StringIO(text_tables.decode(content, name).lstrip(), newline=None))
    elif format == "fits":
        options = {"character_as_bytes": False}
    else:
        options = {"use_names_over_ids": True}
        if re.search(rb"STREAM\s[^>]{0,999}href|<!ENTITY", content.replace(b"\0", b"")):
            raise Damaged("the VOTable refers to data outside itself; save it with its rows inside")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the standards, which catalogues seldom meet in full
            return Table.read(source, format=format, **options)
    except Exception as error:  # astropy raises many kinds for a bad file
        kind = format.removeprefix("ascii.").upper()
        raise Damaged(f"the {kind} table is cut short or damaged ({str(error)[:200]})") from error


def _typed(name: str, cells: list[str]) -> Any:
    """Text cells as numbers where that loses nothing. Identifiers, such as 007, stay text."""
    from astropy.table import Column, MaskedColumn

    values = [cell.strip() for cell in cells]
    given = [value for value in values if value]
    for pattern, kind in ((_INTEGER, int), (_DECIMAL, float)):
        if given and not _IDENTIFIER.search(name) and all(map(pattern.fullmatch, given)):
            numbers = [kind(value or 0) for value in values]
            whole = len(given) == len(values)
            return Column(numbers) if whole else MaskedColumn(numbers, mask=[not value for value in values])
    return Column(np.array(cells, dtype=str))


def render(names: Sequence[str], columns: Sequence[Any], meta: dict[str, Any], format: str) -> bytes:
    """The bytes of a file. A column is a list of text cells, an array or an astropy column."""
    from astropy.table import Table

    typed = [
        _typed(n, column) if isinstance(column, list) else column
        for n, column in zip(names, columns, strict=True)
    ]
    table = Table(typed, names=names, meta=meta)
    for name, column in list(table.columns.items()):
        if format == "fits" and isinstance(column, np.ndarray) and column.dtype.kind == "O":
            table[name] = column.astype(str)  # VOTable's text of any length
    if format == "votable" and meta.get("comments"):
        table.meta["description"] = "\n".join(meta["comments"])
    out = io.StringIO() if format == "ascii.ecsv" else io.BytesIO()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # labels such as uvby:b-y are legal, but not recommended
            table.write(out, format=format)
    except Exception as error:
        raise InputError(
            f"The table cannot be written as {format.removeprefix('ascii.').upper()} ({str(error)[:200]}). "
            "FITS holds only ASCII text and plain columns; a name ending in .ecsv takes anything."
        ) from error
    content = out.getvalue()
    return content.encode() if isinstance(content, str) else content
