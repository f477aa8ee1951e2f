"""Cut an ATLAS file into one record for each model, at its TEFF lines."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..model import Damaged
from ..text import NUMBER, check_length, number

# Some copies have lost the first character of every line.
START = re.compile(rf"[ \t]{{0,80}}T?EFF[ \t=]*({NUMBER})[ \t,]*GRAVITY[ \t=]*({NUMBER})(?![.,])")


class Record(NamedTuple):
    """The text from one TEFF line up to the next."""

    line: int
    teff: float
    logg: float
    rest: str  # what follows log g on the TEFF line
    body: str


def starts(text: str, begin: int = 0, end: int | None = None) -> Iterator[re.Match[str]]:
    """The TEFF lines in a stretch of whole lines."""
    # One letter is found far faster than a word, and the Y of GRAVITY is rare elsewhere.
    while (word := text.find("Y", begin, end)) >= 0:
        if match := START.match(text, text.rfind("\n", 0, word) + 1):
            yield match
        begin = text.find("\n", word) + 1 or len(text)


def sections(text: Iterable[str]) -> Iterator[tuple[int, str]]:
    """(First line, text) of what precedes the first TEFF line, then of each model."""
    held, searched, line = "", 0, 1
    for piece in text:
        held += piece
        end = held.rfind("\n") + 1
        taken = 0
        for match in starts(held, searched, end):
            section = held[taken : match.start()]
            taken = match.start()
            yield line, section
            line += section.count("\n")
        held = held[taken:]
        searched = end - taken
        check_length(len(held), line)
    yield line, held


def record(line: int, section: str) -> Record:
    """Split a model's section into its TEFF line and the rest."""
    first, _, body = section.partition("\n")
    match = START.match(first)
    if match is None or not (0 < number(match[1]) < 1e8 and abs(number(match[2])) < 100):
        raise Damaged(f"{first.strip()[:60]!r} gives no possible Teff and log g", line)
    return Record(line, number(match[1]), number(match[2]), first[match.end() :], body)
