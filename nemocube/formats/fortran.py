"""Numbers as Fortran writes them: they may touch, and a three-digit exponent has no E."""

import re

import numpy as np

from ..array_types import Floats
from .model import Damaged

MAX_LAYERS = 9999

_BARE_EXPONENT = re.compile(r"(?<=\d)([-+]\d{3})(?![\d.])")
_TOUCHING = re.compile(r"(?<=[\d.N])(?=[-+])")
_NUMBER = re.compile(r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:E[-+]?\d+)?|NAN)", re.ASCII)


def numbers(text: str, line: int) -> list[float]:
    """All numbers of an upper-case line.

    >>> numbers("1.776E+06-3.737D-04 2.3001-121", 1)
    [1776000.0, -0.0003737, 2.3001e-121]
    """
    words = _TOUCHING.sub(" ", _BARE_EXPONENT.sub(r"E\1", text.replace("D", "E"))).split()
    for word in words:
        if not _NUMBER.fullmatch(word) or abs(float(word)) == np.inf:
            raise Damaged(f"{word[:30]!r} in {text.strip()[:60]!r} is not a number", line)
    return [float(word) for word in words]


def layers(text: str, count: int, line: int) -> tuple[Floats, str]:
    """The table in the first `count` rows of a text that starts at `line`, and the text after it."""
    if not 2 <= count <= MAX_LAYERS:
        raise Damaged(f"a model must have 2 to {MAX_LAYERS} layers, not {count}", line - 1)
    rows = text.split("\n", count)
    if len(rows) > count and rows[0].strip():
        try:
            table = np.loadtxt(rows[:count], comments=None, ndmin=2)
        except ValueError:
            pass
        else:
            if len(table) == count and np.isfinite(table).all():
                return table, rows[count]
    return _layers_one_by_one(text, count, line)


def _layers_one_by_one(text: str, count: int, line: int) -> tuple[Floats, str]:
    rows: list[list[float]] = []
    lines = text.split("\n")
    for i, row in enumerate(lines[:-1]):
        if not row.strip():
            continue
        if re.match(r"\s*(P?RADK|B?EGIN|NATOMS)", row):
            break
        rows.append(numbers(row, line + i))
        if len(rows[-1]) != len(rows[0]):
            raise Damaged(f"this layer has {len(rows[-1])} numbers, the first has {len(rows[0])}", line + i)
        if np.isnan(rows[-1][:6]).any():
            raise Damaged("this layer has NaN among its first six numbers", line + i)
        if len(rows) == count:
            return np.array(rows), "\n".join(lines[i + 1 :])
    raise Damaged(f"the model is cut short after {len(rows)} of its {count} layers", line - 1)


def exponential(value: float, width: int, digits: int) -> str:
    """A number in the format 1PEw.d.

    >>> exponential(-3.737e-4, 10, 3), exponential(2.3e-121, 10, 3)
    ('-3.737E-04', ' 2.300-121')
    """
    if np.isnan(value):
        return "NaN".rjust(width)
    return re.sub(r"E(?=[-+]\d{3})", "", f"{value + 0.0:.{digits}E}").rjust(width)
