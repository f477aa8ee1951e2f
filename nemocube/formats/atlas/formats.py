"""ATLAS's kinds of file, and how each is recognised."""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from ...schema import CORE_QUANTITIES
from ..model import Damaged, Model, Wanted
from ..registry import FITS, File, Format
from ..writer import Writer
from . import color_table, deck, flux_listing, intensities, packed_flux, records, stsci, write
from .family import ATLAS

# The caption of Kurucz's i*.pck, or the cards that ATLAS9 writes for SURFACE INTENSITY.
_INTENSITIES = re.compile(r"(?m)INU ?\(ERGS|FOR +\d+ MU\b|^[ \t]{0,9}I?NTENSITY[ \t]{0,9}\d")
_NO_DECK = "A deck holds ATLAS's own columns, and would lose a MARCS model's geometry and tau_5000."


def _after_teff_line(file: File) -> str:
    first = next(records.starts(file.start), None)
    return file.start[first.end() :].partition("\n")[2][:1000] if first else ""


def _is_fits(file: File) -> bool:
    return file.head.startswith(FITS)


def _is_intensities(file: File) -> bool:
    if _is_fits(file):
        return b"CTYPE2  = 'MU" in file.head
    return bool(_INTENSITIES.search(_after_teff_line(file))) and not deck.READ_DECK.search(file.start)


def _is_kuruczs_intensities(file: File) -> bool:
    if _is_fits(file):
        return _is_intensities(file) and intensities.FITS_MARK in file.head
    return bool(intensities.CAPTION.search(_after_teff_line(file)))


def _is_color_table(file: File) -> bool:
    return "L/H" in file.start and bool(color_table.SIGNATURE.search(file.start))


def _is_packed_flux(file: File) -> bool:
    return bool(
        packed_flux.SIGNATURE.search(file.start[:400]) or packed_flux.FLUX_LINE.match(_after_teff_line(file))
    )


def _is_flux_listing(file: File) -> bool:
    return bool(flux_listing.SIGNATURE.search(_after_teff_line(file)))


def _is_deck(file: File) -> bool:
    first = next(records.starts(file.start), None)
    if deck.READ_DECK.search(file.start) and (first or "BUNDANCE CHANGE" in file.start):
        return True
    return first is not None and not file.start[: first.start()].strip()  # a deck that ends before its layers


def _read_text(
    parse: Callable[[Iterable[str], Wanted], Iterator[Model]], file: File, wanted: Wanted
) -> Iterator[Model]:
    found = False
    for model in parse(file.text(), wanted):
        found = True
        yield model
    if not found and wanted is None:
        raise Damaged("the file is cut short before its first model", 1)


def _read_intensities(file: File, wanted: Wanted) -> Iterator[Model]:
    if _is_fits(file):
        return intensities.parse_fits(file.rest, file.head)
    return _read_text(intensities.parse, file, wanted)


def _read_stsci(file: File, wanted: Wanted) -> Iterator[Model]:
    return stsci.parse(file.rest, file.head, wanted)


# These signatures are loose, so other formats are asked first. Among themselves they are asked in this order.
_format = partial(Format, family=ATLAS, rank=10)
FORMATS = (
    _format("atlas_intensities", "intensity file of Kurucz's", _is_kuruczs_intensities, _read_intensities),
    _format(
        "intensities",
        "file of intensities I(mu)",
        _is_intensities,
        refusal="in another layout than Kurucz's i*.pck; read it with reader=",
    ),
    _format("stsci", "STScI flux table", _is_fits, _read_stsci),
    _format("atlas_colors", "ATLAS colour table", _is_color_table, partial(_read_text, color_table.parse)),
    _format("atlas_packed", "packed flux file", _is_packed_flux, partial(_read_text, packed_flux.parse)),
    _format("atlas_listing", "flux listing", _is_flux_listing, partial(_read_text, flux_listing.parse)),
    _format(
        "atlas9",
        "ATLAS deck",
        _is_deck,
        partial(_read_text, deck.parse),
        Writer(write.render, CORE_QUANTITIES, ("cards", "abundance"), reason=_NO_DECK),
    ),
)
