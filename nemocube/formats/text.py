"""Text as any system saved it, read in pieces and cut into one record for each model."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import IO, NamedTuple

import numpy as np

from ..decoding import PLAIN, marked_encoding
from .model import CASTELLI_2003, KURUCZ_1993, Damaged, Title

MAX_RECORD = 32 * 2**20  # characters of one model; an ATLAS deck has 10,000
_PIECE = 2**20

DECIMAL = r"[-+]?(?:\d{1,9}(?:\.\d{0,20})?|\.\d{1,20})"
# A whole number in any notation, and never its beginning, such as the 4 of 4,25 or the 1.0 of 1.0D-01.
NUMBER = rf"{DECIMAL}(?:[DE][-+]?\d{{1,3}})?(?!\.?\d|,\d|\.?[DE][-+]?\d)"
# Some copies have lost the first character of every line.
START = re.compile(rf"[ \t]{{0,80}}T?EFF[ \t=]*({NUMBER})[ \t,]*GRAVITY[ \t=]*({NUMBER})(?![.,])")
_MH = re.compile(
    rf"\[(?:M|FE)/H\][ =:]{{0,4}}({NUMBER})(A?)|\[ {{0,3}}({DECIMAL}) ?(A?)(?=[\]\d]| [A-Z]| *$)"
)
_VMICRO = re.compile(rf"\bV(?:TURB|MICRO|MIC|T)[ =:]{{0,4}}({DECIMAL})(?![\d.,E])")
_MIXING_LENGTH = re.compile(rf"\bL/H[ =:]{{0,4}}({DECIMAL})")
# How nemocube begins the title of a file that it writes from a synthetic grid.
_OUR_MARK = re.compile(r"\s*SYNTHETIC +(?:\[|TEFF=).*\bNEMOCUBE\b")


class Record(NamedTuple):
    """The text from one TEFF line up to the next."""

    line: int
    teff: float
    logg: float
    rest: str  # what follows log g on the TEFF line
    body: str


def number(word: str) -> float:
    """The value of what NUMBER matched."""
    return float(word.replace("D", "E")) + 0.0


def pieces(stream: IO[bytes], head: bytes) -> Iterator[str]:
    """Upper-case text with plain line ends. `head` holds the bytes already taken from the stream."""
    encoding = marked_encoding(head) or "utf-8"
    decoder = codecs.getincrementaldecoder(encoding)(errors="replace")
    lines = io.IncrementalNewlineDecoder(decoder, translate=True)
    data = head
    while data:
        if encoding == "utf-8" and data.isascii():
            text = lines.decode(_upper(data))
        else:
            text = lines.decode(data).translate(PLAIN).upper()
        yield text.replace("\x1a", "") if "\x1a" in text else text
        data = stream.read(_PIECE)
    yield lines.decode(b"", final=True)


def _upper(data: bytes) -> bytes:
    """As `bytes.upper`, but several times faster on long text."""
    codes = np.frombuffer(data, np.uint8)
    if codes.max() < ord("a"):
        return data
    return (codes - (codes - np.uint8(ord("a")) < 26).view(np.uint8) * np.uint8(32)).tobytes()


def whole(text: Iterable[str]) -> str:
    """All of a text that holds one model or one table."""
    parts, size = [], 0
    for piece in text:
        parts.append(piece)
        size += len(piece)
        _check_length(size, 1)
    return "".join(parts)


def _check_length(size: int, line: int) -> None:
    if size > MAX_RECORD:
        raise Damaged(f"one model or table is longer than the limit of {MAX_RECORD:,} characters", line)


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
        end, taken = held.rfind("\n") + 1, 0
        for match in starts(held, searched, end):
            section, taken = held[taken : match.start()], match.start()
            yield line, section
            line += section.count("\n")
        held, searched = held[taken:], end - taken
        _check_length(len(held), line)
    yield line, held


def record(line: int, section: str) -> Record:
    """Split a model's section into its TEFF line and the rest."""
    first, _, body = section.partition("\n")
    match = START.match(first)
    if match is None or not (0 < number(match[1]) < 1e8 and abs(number(match[2])) < 100):
        raise Damaged(f"{first.strip()[:60]!r} gives no possible Teff and log g", line)
    return Record(line, number(match[1]), number(match[2]), first[match.end() :], body)


@lru_cache(maxsize=256)
def read_title(text: str) -> Title:
    """What an upper-case title says.

    >>> read_title("SDSC GRID  [-0.5]   VTURB 2.0 KM/S")[:3]
    (-0.5, 2.0, False)
    """
    text = text[:200]
    mh, vmicro = _MH.search(text), _VMICRO.search(text)
    length = _MIXING_LENGTH.search(text)
    new = re.search("NEW ?ODF|ODFNEW", text)
    return Title(
        mh=number(mh[1] or mh[3]) if mh else 0.0 if "SOLAR MODEL" in text else None,
        vmicro=float(vmicro[1]) if vmicro else None,
        alpha=bool(mh and (mh[2] or mh[4])),
        reference=KURUCZ_1993 if "SDSC" in text else CASTELLI_2003 if new else "",
        synthetic=bool(_OUR_MARK.match(text)),
        mixing_length=float(length[1]) or None if length else None,
    )
