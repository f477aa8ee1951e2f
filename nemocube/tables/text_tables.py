"""Tables of text, as people and spreadsheets save them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from ..errors import warn
from ..formats.model import Damaged
from ..formats.text import PLAIN, marked_encoding
from . import headings

Row = tuple[int, list[str]]

_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLE_ROWS = 200
_SUMMARIES = ("total", "totals", "sum", "mean", "average", "median")
_EMPTY = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "---", "...", "\u2026", "\u2014", "?"}
_NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)
# A number with a thousands separator, such as 5,777 or 5 777.5.
_GROUPED = re.compile(r"[1-9]\d{0,2}([,. '])\d{3}(?:(?!\1)[.,]\d+)?", re.ASCII)
# The heading of a band or colour index, such as uvby:b-y.
_LABEL = re.compile(r"[a-z]\w*:[^\s,;|]+")
# What a spreadsheet would run as a formula. Signed numbers and sexagesimal angles only start like one.
_FORMULA = re.compile(r"\s*(?:[=@]|[-+](?![-\d\s.,:dhms\u00b0'\"]*$))")


class TextTable(NamedTuple):
    """The cells of a table as they were written, with the line of each row."""

    names: list[str]
    units: list[str]
    columns: list[list[str]]
    lines: list[int]
    decimal_comma: bool


def _from_code_page(byte: re.Match[str]) -> str:
    return byte[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def decode(content: bytes, name: str) -> str:
    """Text by its byte-order mark, as UTF-8, or failing that as Windows-1252, with a warning."""
    encoding = marked_encoding(content) or "utf-8"
    text = content.decode(encoding, "surrogateescape" if encoding.startswith("utf-8") else "replace")
    if "\0" in text.rstrip("\0"):
        raise Damaged("it holds zero bytes, and so is not a table in CSV, ECSV, FITS or VOTable format")
    text, count = re.subn("[\udc80-\udcff]", _from_code_page, text)
    if count:
        warn(f"{name} is not UTF-8, and was read as Windows-1252. If names look wrong, save it as UTF-8.")
    return text.rstrip("\0\x1a").lstrip("\ufeff")


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """Each row that has content, with the line on which it starts."""
    lines: Iterable[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    # A quote in a comment must not swallow the lines after it.
    lines = (
        line.replace('"', "") if line.startswith("#") and line.count('"') % 2 else line for line in lines
    )
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise Damaged(
            f"the row cannot be read ({error}); look for a quote that is not closed", line
        ) from None


def _as_header(cells: list[str]) -> list[str]:
    names = [cell.translate(PLAIN).strip() for cell in cells]
    if names[0] == "#" and len(names) > 1:  # the heading of a running number
        return names
    return [names[0].lstrip("# "), *names[1:]]


class _Score(NamedTuple):
    """How much a row looks like the header. Scores compare field by field, from the first."""

    splits: bool  # it heads all columns, and there are several
    known_names: float  # how many of its names are parameters or colour indices; a half less in a comment
    heads_all_columns: bool
    regular_rows: float  # the share of rows that have the commonest number of cells


def _header(rows: list[Row], delimiter: str) -> tuple[_Score, int, list[str]]:
    """The row most like a header: how good it is, its line and its names."""
    widths = Counter(len(cells) for _, cells in rows if not cells[0].startswith("#"))
    width, count = widths.most_common(1)[0] if widths else (0, 0)
    best = _Score(False, -1.0, False, 0.0), 0, [""]
    for line, cells in rows:
        names = _as_header(cells)
        if delimiter == " " and names[0] == "#" and len(names) == width + 1:
            names = names[1:]
        known = sum(bool(headings.parameter_of(n)[0] or _LABEL.fullmatch(n)) for n in names)
        is_comment = cells[0].startswith("#") and names[0] != "#"
        whole = len(names) >= width and sum(map(bool, names)) >= min(2, width)
        is_data = not known and (any(map(is_number, names)) or not re.search(r"[^\W\d]", "".join(names)))
        if not is_data and not (is_comment and (not known or len(names) != width)):
            regular_rows = count / max(1, widths.total())
            score = _Score(whole and width > 1, known - is_comment * 0.5, whole, regular_rows)
            best = max(best, (score, line, names), key=lambda found: found[0])
        if is_data and whole and not is_comment and best[1]:
            break
    return best


def _layout(text: str) -> tuple[str, int, list[str]]:
    """The delimiter, and the line and names of the header."""
    # Excel may state the delimiter in a first line such as "sep=;".
    stated = re.match(r'"?sep=(.)"?[ \t,;]*[\r\n]', text)
    found = []
    for delimiter in stated[1] if stated and stated[1] in _DELIMITERS else _DELIMITERS:
        try:
            sample = list(islice(_rows(text, delimiter), bool(stated), _SAMPLE_ROWS))
        except Damaged:
            continue
        score, line, names = _header(sample, delimiter)
        has_known_name = score.known_names >= 0.5
        # Blanks also separate the words of a title, so another delimiter that splits the rows is preferred.
        splits_without_blanks = score.splits and delimiter != " "
        rank = (
            has_known_name,
            splits_without_blanks,
            score.known_names,
            score.splits,
            score.heads_all_columns,
            score.regular_rows,
        )
        if line:
            found.append((rank, delimiter, line, names))
    if not found:
        raise Damaged("it has no header row; put names such as teff,logg,mh above the numbers")
    _, delimiter, line, names = max(found, key=lambda candidate: candidate[0])
    return delimiter, line, names


def parse(text: str) -> TextTable:
    """Find the delimiter and the header, and pass over titles, comments, rules and empty rows."""
    delimiter, first, names = _layout(text)
    units = [""] * len(names)
    rows: list[Row] = []
    for line, cells in _rows(text, delimiter):
        if line <= first or _is_decoration(cells, names):
            continue
        if any(map(str.strip, cells[len(names) :])) or (delimiter == " " and len(cells) < len(names)):
            remedy = "quote cells that hold the delimiter, and mark empty ones"
            raise Damaged(f"the row has {len(cells)} cells under {len(names)} headings; {remedy}", line)
        if any(cell.count("\n") > 1 and cell.count(delimiter) >= len(names) > 1 for cell in cells):
            raise Damaged("a quote in this row is not closed, and takes in the rows after it", line)
        cells = (cells + [""] * len(names))[: len(names)]
        if not rows and {cell.strip() for cell in cells} <= {"", "-"}:
            continue  # a row of units that gives none
        if not rows and _is_units(cells, names):
            units = [cell.strip() for cell in cells]
        else:
            rows.append((line, cells))
    if rows and rows[-1][1][0].strip(" :").lower() in _SUMMARIES:
        line, cells = rows.pop()
        warn(f"Line {line}, {cells[0].strip()!r}, was taken for a summary and not for a star.")
    columns = [[cells[i] for _, cells in rows] for i in range(len(names))]
    used = [i for i, name in enumerate(names) if name or any(map(str.strip, columns[i]))]
    return TextTable(
        [names[i] for i in used],
        [units[i] for i in used],
        [columns[i] for i in used],
        [line for line, _ in rows],
        any(_has_decimal_comma(column, delimiter) for column in columns),
    )


def _is_decoration(cells: list[str], names: list[str]) -> bool:
    """Whether a row is no star: a comment, a ruled line, a Markdown fence or the header again."""
    first = cells[0].lstrip()
    if first.startswith("```"):
        return True
    if first.startswith("#"):
        is_star = (
            len(cells) == len(names) > 1 and any(map(is_number, cells[1:])) and not first.startswith("# ")
        )
        return not is_star and first.lower() not in _EMPTY
    if first.startswith(("--", "==")) or not first:
        return all(re.fullmatch(r"[-=]{2,}|", cell.strip()) for cell in cells) and "---" in "".join(cells)
    return first.rstrip() == names[0] and _as_header(cells) == names


def _is_units(cells: list[str], names: list[str]) -> bool:
    """Whether a row gives the units of the parameters above it, and no number."""
    parameters = (headings.parameter_of(name)[0] for name in names)
    stated = [
        (name, cell) for name, cell in zip(parameters, cells, strict=True) if name and not is_empty(cell)
    ]
    fit = all(headings.is_unit(name, cell) for name, cell in stated)
    return bool(stated) and fit and not any(map(is_number, cells))


def _has_decimal_comma(column: Sequence[str], delimiter: str) -> bool:
    """Whether a column is of numbers, and has a comma that cannot be a thousands separator."""
    commas = [cell.strip() for cell in column if "," in cell]
    sure = any(is_number(cell) and (delimiter == ";" or not _GROUPED.fullmatch(cell)) for cell in commas)
    return sure and all(is_number(cell) or is_empty(cell) for cell in column)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.translate(PLAIN).strip()))


def is_empty(cell: str) -> bool:
    return cell.translate(PLAIN).strip().lower() in _EMPTY


def number(cell: str, decimal_comma: bool, thousands: bool) -> float:
    """The value of a cell. `thousands` says that its column is of that size, as Teff is.

    >>> number("4,44", True, False), number("5,777", False, True), number("5.777", True, True)
    (4.44, 5777.0, 5777.0)
    """
    text = (cell if cell.isascii() else cell.translate(PLAIN)).strip()
    if text.lower() in _EMPTY:
        return float("nan")
    if grouped := _GROUPED.fullmatch(text):
        is_decimal = grouped[1] == ("," if decimal_comma else ".") and _NUMBER.fullmatch(text)
        if thousands and not is_decimal:
            text = text.replace(grouped[1], "")
        elif grouped[1] == "," and not decimal_comma:
            raise ValueError("its comma may mark decimals or thousands; write it with a decimal point")
    if not _NUMBER.fullmatch(text):
        raise ValueError("it is not a number; correct it, or leave the cell empty")
    return float(text.replace(",", ".").lower().replace("d", "e"))


def with_decimal_points(column: Sequence[str]) -> list[str]:
    """A column of numbers with points for its decimal commas. Any other column stays as it is."""
    if all(is_number(cell) or is_empty(cell) for cell in column):
        return [cell.replace(",", ".") for cell in column]
    return list(column)


def _inert(cell: str) -> str:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    return f"'{cell}" if _FORMULA.match(cell) and not is_number(cell) else cell


def render(names: Sequence[str], columns: Sequence[Sequence[str]], comments: Sequence[str]) -> str:
    """Plain CSV, under its comments."""
    out = io.StringIO()
    out.writelines(f"# {line}\n" for comment in comments for line in comment.splitlines())
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(map(_inert, names))
    writer.writerows(map(_inert, row) for row in zip(*columns, strict=True))
    return out.getvalue()
