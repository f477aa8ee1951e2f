"""The fast way to read layers that stand in ATLAS's own columns: many decks at once, without Python loops.

A row is 1PE15.8, 0PF9.1 and then fields of 1PE10.3. The text is turned so that each character column
is one array, and the numbers are put together by integer arithmetic. They equal those of `float`.
A deck that strays from the format in any character is left to `fortran.layers`.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..fortran import MAX_LAYERS
from ..model import Floats

Characters = NDArray[np.uint8]
Flags = NDArray[np.bool_]

_EXACT = 22  # powers of ten up to this are exact, so that one product or quotient rounds correctly
_UP = np.array([float(10 ** max(power, 0)) for power in range(-_EXACT, _EXACT + 1)])
_DOWN = _UP[::-1].copy()
_BLANK, _PLUS, _MINUS, _POINT, _ZERO, _E, _NEWLINE = b" +-.0E\n"


def block(text: str, start: int, count: int) -> tuple[str, int] | None:
    """The `count` rows from `start` and their width, if they can be in the format."""
    width = text.find("\n", start) + 1 - start
    rows = text[start : start + count * width]
    # Copies that lost the first character of each line are one column short.
    fits = 2 <= count <= MAX_LAYERS and width > 70 and width % 10 in (4, 5) and len(rows) == count * width
    return (rows, width) if fits and rows.isascii() else None


def tables(blocks: Sequence[tuple[str, int] | None]) -> list[Floats | None]:
    """The numbers in each block, or None where it is not in the format."""
    results: list[Floats | None] = [None] * len(blocks)
    by_width: dict[int, dict[int, str]] = {}
    for i, found in enumerate(blocks):
        if found:
            by_width.setdefault(found[1], {})[i] = found[0]
    for width, texts in by_width.items():
        rows = np.frombuffer("".join(texts.values()).encode(), np.uint8).reshape(-1, width)
        values, good = _decode(rows)
        ends = np.cumsum([len(text) // width for text in texts.values()])
        starts = np.concatenate([[0], ends[:-1]])
        whole = np.logical_and.reduceat(good, starts)
        for i, start, end, is_whole in zip(
            texts, starts.tolist(), ends.tolist(), whole.tolist(), strict=True
        ):
            results[i] = values[start:end] if is_whole else None
    return results


def _decode(rows: Characters) -> tuple[Floats, Flags]:
    count, width = rows.shape
    lost = 5 - width % 10
    text = np.empty((width + lost, count), np.uint8)
    text[0] = _BLANK
    for start in range(0, count, 256):  # in strips that stay in the cache
        text[lost:, start : start + 256] = rows[start : start + 256].T
    fields = text[24:-1].reshape(-1, 10, count).swapaxes(0, 1)
    mass, mass_good = _exponential(text[:15])
    temperature, temperature_good = _fixed(text[15:24])
    others, others_good = _exponential(fields)
    values = np.empty((count, 2 + len(others)))
    values[:, 0], values[:, 1], values[:, 2:] = mass, temperature, others.T
    return values, mass_good & temperature_good & others_good.all(axis=0) & (text[-1] == _NEWLINE)


def _integer(characters: Sequence[Characters]) -> tuple[NDArray[np.int32], Flags]:
    total = np.zeros(characters[0].shape, np.int32)
    highest = np.zeros(characters[0].shape, np.uint8)
    for character in characters:
        digit = character - np.uint8(_ZERO)
        np.maximum(highest, digit, out=highest)
        total *= 10
        total += digit
    return total, highest < 10


def _exponential(field: Characters) -> tuple[Floats, Flags]:
    """Fields such as -3.737E-04, with one character position along the first axis."""
    mantissa, good = _integer([field[1], *field[3:-4]])
    exponent, exponent_good = _integer([*field[-2:]])
    negative, small = field[0] == _MINUS, field[-3] == _MINUS
    good &= exponent_good & (field[2] == _POINT) & (field[-4] == _E)
    good &= (negative | (field[0] == _BLANK)) & (small | (field[-3] == _PLUS))
    exponent *= 1 - 2 * small.view(np.int8)
    index = (exponent + (_EXACT - (len(field) - 7))).astype(np.intp)
    values = mantissa * _UP.take(index, mode="clip")
    values /= _DOWN.take(index, mode="clip")
    if index.min() < 0 or index.max() > 2 * _EXACT:
        far = good & ((index < 0) | (index > 2 * _EXACT))
        values[far] = np.ascontiguousarray(field[1:, far].T).view(f"S{len(field) - 1}").ravel().astype(float)
    if negative.any():
        values[negative] *= -1
    return values, good


def _fixed(field: Characters) -> tuple[Floats, Flags]:
    """Positive fields such as 3650.6, with blanks before them."""
    blank = field[:-3] == _BLANK
    leading = np.where(blank, np.uint8(_ZERO), field[:-3])
    tenths, good = _integer([*leading, field[-3], field[-1]])
    return tenths / 10, good & (field[-2] == _POINT) & blank[0] & (blank[:-1] >= blank[1:]).all(axis=0)
