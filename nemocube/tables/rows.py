"""Rows of a table of stars, all or some, and the numbers in their columns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..array_types import Floats
from ..errors import FormatError
from . import cells, headings, matching, units
from .matching import Column, Headings
from .wanted import Wanted, parameter, photometry

DEFAULT_RV = 3.1
SECOND_TABLE = "a second table with other headings starts here; put each table in a file of its own"


class Values(NamedTuple):
    """A quantity for each row, and by row why a cell that is not empty gave NaN."""

    numbers: Floats
    bad: dict[int, str]  # the cell cannot be understood
    missing: dict[int, str]  # it stands for a missing value


@dataclass
class StarTable:
    """Rows of a user's table. A column is a list of text cells, or an astropy column."""

    source: str
    names: list[str]
    units: list[str]
    columns: list[Any]
    lines: Sequence[int] | None = None  # of each row, in a text file
    decimal_comma: bool = False
    meta: dict[str, Any] = field(default_factory=dict)
    damaged: dict[int, str] = field(default_factory=dict)  # row -> why its cells cannot be told apart
    start: int = 0  # how many rows of the file come before these

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    @property
    def headings(self) -> Headings:
        return Headings(self.source, self.names, self.units)

    def place(self, row: int) -> str:
        """Where a row is in the file."""
        return f"line {self.lines[row]}" if self.lines else f"row {self.start + row + 1}"

    def cells(self, position: int) -> list[str]:
        """A column as text."""
        return cells.as_text(self.columns[position])

    def floats(self, position: int, thousands: bool = False) -> tuple[Floats, dict[int, str]]:
        """A column as it is written, with NaN for empty cells, and by row why a cell is no number."""
        column = self.columns[position]
        if isinstance(column, np.ndarray) and column.ndim == 1 and column.dtype.kind in "iuf":
            data = np.asarray(column)
            # By way of text, a single-precision 4.2 becomes 4.2 and not 4.1999998.
            plain = data.astype(str) if data.dtype.kind == "f" and data.itemsize < 8 else data
            values = np.where(np.ma.getmaskarray(column), np.nan, plain.astype(np.float64))
            faults: dict[int, str] = {}
        else:
            values, faults = cells.numbers(self.cells(position), self.decimal_comma, thousands)
        infinite = np.flatnonzero(np.isinf(values))
        values[infinite] = np.nan
        return values, faults | dict.fromkeys(infinite.tolist(), "it is not finite")

    def _refuse_headers(self, rows: Iterable[int]) -> None:
        """Stop at a header among these rows of text. The stars below it would be read by the wrong one."""
        for row in rows:
            texts = [column[row] for column in self.columns]
            if not any(map(cells.is_number, texts)) and sum(map(headings.looks_like_data, texts)) > 1:
                raise FormatError(f"{self.source}, {self.place(row)}: {SECOND_TABLE}.")

    def values(
        self, wanted: Wanted, column: Column, rv: float = DEFAULT_RV, is_error: bool = False
    ) -> Values:
        """A quantity, or its error, in the wanted unit. `rv` turns A(V) into E(B-V)."""
        is_logarithm = column.form == "log"
        in_kelvin = (
            wanted.name == "teff" and not is_logarithm and units.conversion(column.unit, "K") == (1, 0)
        )
        written, faults = self.floats(column.position, thousands=in_kelvin and not is_error)
        if self.lines:
            self._refuse_headers(row for row in faults if row not in self.damaged)
        if in_kelvin and column.unit == "[K]" and not is_error:  # how CDS writes log(K)
            written = np.where((written > 3) & (written < 6), 10 ** np.clip(written, 3, 6), written)
        values = units.converted(written, column.unit, wanted.unit, is_logarithm)
        if column.form == "av":
            values = values / rv
        low, high = wanted.limits
        if is_error:
            values = values - units.converted(np.zeros(1), column.unit, wanted.unit)
            missing = cells.is_sentinel(written, (0, 50 if wanted.photometric else high))
            missing &= (values < 0) | (values > 1)  # 99 mmag is an ordinary error
            wrong = (values <= 0) & ~missing
            cause = "an error must be positive"
        else:
            unconverted = np.array_equal(values, written, equal_nan=True) or column.form == "av"
            missing = (values < low) | (values > high)
            missing |= cells.is_sentinel(written, wanted.limits) & (
                unconverted | (written <= -999) | (written >= 9999)
            )
            wrong = (values > 0) & (values < low) & ~cells.is_sentinel(written, (0, 0)) & in_kelvin
            missing &= ~wrong
            cause = "it is too low for kelvins; write 5777, or head it logTeff"
        faults |= dict.fromkeys(np.flatnonzero(wrong).tolist(), cause)
        values[missing | wrong] = np.nan
        name = self.names[column.position]
        text = self.cells(column.position) if faults or missing.any() else []
        return Values(
            values,
            {row: f"{name} is {text[row].strip()[:60]!r}, and {why}" for row, why in faults.items()},
            {
                row: f"{name} is {text[row].strip()}, taken as missing"
                for row in np.flatnonzero(missing).tolist()
            },
        )

    def numbers(self, name: str) -> Floats | None:
        """One parameter or other column in the cube's units, or None. A bad row is an error here."""
        wanted = parameter(name) if name.isidentifier() else photometry([name], bare=False)[0]
        found = matching.match(self.headings, [wanted]).get(name)
        if found is None:
            return None
        values = self.values(wanted, found.value)
        if faults := values.bad | self.damaged:
            raise FormatError(f"{self.source}, {self.place(min(faults))}: {faults[min(faults)]}.")
        return values.numbers
