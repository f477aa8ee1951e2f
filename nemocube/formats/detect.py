"""Recognise a file by its content, and hand it to its parser."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import IO

from . import moog, text
from .atlas import color_table, deck, flux_listing, packed_flux, stsci
from .model import Damaged, Model, NotAModel, Wanted

HEAD = 2**16  # bytes in which a file must show what it is

# The caption of Kurucz's i*.pck, or the cards that ATLAS9 writes for SURFACE INTENSITY.
_INTENSITIES = re.compile(r"(?m)INU ?\(ERGS|FOR +\d+ MU\b|^[ \t]{0,9}I?NTENSITY[ \t]{0,9}\d")
INTENSITIES = "a file of intensities I(mu), which is neither a flux nor a deck"

Parser = Callable[[Iterable[str], Wanted], Iterator[Model]]


def parse(stream: IO[bytes], wanted: Wanted = None) -> Iterator[Model]:
    """The models of a file of any known format, one at a time. Raises NotAModel or Damaged."""
    head = stream.read(HEAD)
    if head.startswith(stsci.SIGNATURE):
        if b"CTYPE2  = 'MU" in head:
            raise NotAModel(INTENSITIES)
        yield from stsci.parse(stream, head, wanted)
        return
    pieces = text.pieces(stream, head)
    start = next(pieces)
    parser = _parser(start)
    found = False
    for model in parser(chain([start], pieces), wanted):
        found = True
        yield model
    if not found and wanted is None:
        raise Damaged("the file is cut short before its first model", 1)


def _parser(start: str) -> Parser:
    if moog.SIGNATURE.match(start):
        return moog.parse
    if "L/H" in start and color_table.SIGNATURE.search(start):
        return color_table.parse
    first = next(text.starts(start), None)
    body = start[first.end() :].partition("\n")[2] if first else ""
    if first and _INTENSITIES.search(body[:1000]) and not deck.READ_DECK.search(start):
        raise NotAModel(INTENSITIES)
    if packed_flux.SIGNATURE.search(start[:400]) or packed_flux.FLUX_LINE.match(body):
        return packed_flux.parse
    if flux_listing.SIGNATURE.search(body[:1000]):
        return flux_listing.parse
    if deck.READ_DECK.search(start) and (first or "BUNDANCE CHANGE" in start):
        return deck.parse
    if first and not start[: first.start()].strip():  # a deck that ends before its layers
        return deck.parse
    if not start.strip():
        raise NotAModel("an empty file")
    if start.startswith("VERSION HTTPS://GIT-LFS"):
        raise Damaged("this is a Git LFS pointer in place of the file; `git lfs pull` fetches it")
    raise NotAModel("not an ATLAS deck, MOOG model, flux file or colour table")
