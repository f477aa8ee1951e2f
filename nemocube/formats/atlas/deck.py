"""ATLAS9 and ATLAS12 model decks."""

import math
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np

from ...array_types import Floats
from .. import fortran, text
from ..model import Damaged, Model, Note, Wanted
from . import abundances, deck_columns, records
from .deck_columns import COLUMNS, FRACTION_COLUMNS, total_flux
from .header import Cards, Header, atlas_model, read_title

__all__ = ["COLUMNS", "FRACTION_COLUMNS", "parse", "total_flux"]

DEFAULT_OPACITY = "1 1 1 1 1 1 1 1 1 1 1 1 1 0 1 0 0 0 0 0"
NO_CONVECTION = "OFF  1.00 TURBULENCE OFF  0.00  0.00  0.00  0.00"

READ_DECK = re.compile(r"EAD[ \t]+DECK(?P<six>6?)[ \t]*(?P<layers>\d{1,9})\b(?P<headings>.*)\n?")
# ATLAS's older card, READ DECK without the 6, has the radiation pressure in column 6.
_OLDER_HEADINGS = "RHOX,T,P,XNE,ABROSS,PRAD,VTURB"
TITLE = re.compile(r"\s*T?ITLE(.*)")
_SCALE = re.compile(rf"BUNDANCE[ \t]+SCALE[ \t]*({text.NUMBER}(?![.,]))?")
_PRADK = re.compile(r"\s*P?RADK0?(.*)")
_SWITCH = r"(ON|OFF)((?:[ \t]+[-\d.]+)*)"
_CONVECTION = re.compile(rf"ONVECTION[ \t]+{_SWITCH}(?:\s+T?URBULENCE[ \t]+{_SWITCH})?")
_USUAL_TAIL = re.compile(r"P?RADK ?(\d\.\d{4}E[-+]\d\d) *\nB?EGIN[ ITERATON\d]*COMPLETED *\n")
_LATE_CARD = re.compile(r"(?m)^[ \t]*(?:A?BUNDANCE|V?TURB |S?CALE).*")
_OTHER_ABUNDANCES = re.compile(r"BUNDANCE[ \t]+(?!SCALE|CHANGE|TABLE)([A-Z]+)")


def parse(source: Iterable[str], wanted: Wanted = None) -> Iterator[Model]:
    """The decks of a file."""
    sections = records.sections(source)
    _, before = next(sections)
    if READ_DECK.search(before):
        raise Damaged("the first deck has no readable TEFF and GRAVITY card", 1)
    left = math.inf if wanted is None else len(wanted)
    for line, section in sections:
        if wanted is None or line in wanted:
            yield _deck(records.record(line, section))
            left -= 1
        if not left:
            break


def _layers(
    record: records.Record, read: re.Match[str]
) -> tuple[tuple[str, ...], Floats, float, tuple[Note, ...]]:
    """What follows the READ DECK6 card: the quantities, their table, PRADK, and notes."""
    try:  # lines count from the READ DECK6 card until an error needs their true number
        table, tail = fortran.layers(record.body[read.end() :], int(read["layers"]), 1)
        headings = read["headings"].strip() or ("" if read["six"] else _OLDER_HEADINGS)
        labels, table, notes = deck_columns.read(table, headings, record.teff)
        pradk = _pradk(tail, 1 + len(table))
    except Damaged as error:
        card = record.line + 1 + record.body.count("\n", 0, read.start())
        raise Damaged(str(error), card + int(error.place or 0)) from None
    if late := _LATE_CARD.search(tail.partition("EGIN")[0]):
        notes += (Note("cards", f"the card {late[0].strip()[:40]!r} after its layers is not applied"),)
    return labels, table, pradk, notes


def _deck(record: records.Record) -> Model:
    read = READ_DECK.search(record.body)
    if read is None:
        raise Damaged("the deck is cut short: it has no READ DECK6 card", record.line)
    labels, table, pradk, notes = _layers(record, read)
    header = record.body[: read.start()]
    title = TITLE.match(header) or re.search(r"(?m)^[ \t]*T?ITLE(.*)", header)
    controls = header[: title.start()] + header[title.end() :] if title else header
    try:
        cards, card_notes = _cards(controls)
        scale = None if cards else _scale(controls)
    except Damaged as error:
        raise Damaged(str(error), record.line) from None
    vmicro = None
    if "turbulent_velocity" in labels:
        speeds = table[:, labels.index("turbulent_velocity")]
        vmicro = round(speeds.item(len(table) // 2) / 1e5, 6)
        if abs(speeds.item(-1) - speeds.item(0)) > 1e4:
            message = f"its VTURB varies with depth; vmicro={vmicro:g} is that of the middle layer"
            notes += (Note("assumed", message),)
    convective = [i for i, name in enumerate(labels) if name in deck_columns.CONVECTIVE]
    says = Header(
        read_title(title[1] if title else ""), cards, pradk, scale, bool(table[:, convective].any())
    )
    notes += card_notes
    return atlas_model(
        "structure",
        record.line,
        says,
        labels,
        table,
        notes,
        teff=record.teff,
        logg=record.logg,
        vmicro=vmicro,
    )


def _pradk(tail: str, line: int) -> float:
    """The number on the PRADK card, once the text after the layers has shown that the deck is whole."""
    if usual := _USUAL_TAIL.fullmatch(tail):
        return float(usual[1])
    if other := READ_DECK.search(tail):
        place = line + tail.count("\n", 0, other.start())
        raise Damaged("this deck has no readable TEFF and GRAVITY card", place)
    if re.match(r"\s*[-\d.]", tail):
        raise Damaged("the deck has more layers than its READ DECK6 card says", line)
    last = tail[tail.rfind("\n") + 1 :].lstrip()
    if last and ("TEFF".startswith(last) or re.match(r"T?EFF\b", last)):
        raise Damaged("the file is cut short in a TEFF card", line + tail.count("\n"))
    card = _PRADK.match(tail)
    if "EGIN" not in tail and not (card and re.search(r"E[-+]\d\d", card[1])):
        raise Damaged("the deck is cut short: no PRADK or BEGIN card follows its layers", line)
    values = fortran.numbers(card[1], line) if card else []
    return values[0] if values else np.nan


def _scale(controls: str) -> float | None:
    """The factor on the last ABUNDANCE SCALE card, if there is one."""
    factors = _SCALE.findall(controls)
    if factors and not (factors[-1] and 0 <= text.number(factors[-1]) < math.inf):
        raise Damaged("the ABUNDANCE SCALE card has no readable factor")
    return text.number(factors[-1]) if factors else None


@lru_cache(maxsize=64)
def _cards(controls: str) -> tuple[Cards | None, tuple[Note, ...]]:
    """The control cards, which most decks of a file share. None if they list no elements."""
    notes = []
    if other := _OTHER_ABUNDANCES.search(controls):
        notes.append(Note("cards", f"its ABUNDANCE {other[1][:20]} card is not applied"))
    table, offset = abundances.read_table(controls)
    given = abundances.read_changes(controls) | table
    if not given:
        return None, tuple(notes)
    scale = _scale(controls)
    scale = 1.0 if scale is None else scale
    if len(given) <= abundances.FEW_ELEMENTS:
        message = f"it lists only {len(given)} elements; the others are from {abundances.DEFAULT_SOURCE}"
        notes.append(Note("abundances", message))
        given = abundances.completed(given, scale)
    if missing := [z for z in range(1, 93) if z not in given]:
        raise Damaged(f"the ABUNDANCE CHANGE cards lack element {missing[0]}")
    metals = tuple(given.get(z, abundances.ABSENT) for z in abundances.METALS)
    if max(metals) > 0 or not 0 <= given[1] <= 1 or given[2] > 1:
        raise Damaged("the ABUNDANCE CHANGE cards give a number fraction above one")
    shift, shift_is_exact = abundances.hidden_shift(metals, offset)
    if table and scale not in (0, 1):
        # ATLAS12 decks can state [M/H] both in the scale and in the table. The table then counts alone.
        in_scale = math.log10(scale)
        if offset and abs(offset - in_scale) > 0.01:
            message = f"its ABUNDANCE SCALE says {in_scale:.2f} dex and its table {offset:g}, which holds"
            notes.append(Note("relabelled", message))
        if offset:
            scale = 1.0
        elif abs(shift) > 0.15 and abs(shift - in_scale) < 0.1:
            scale, shift, shift_is_exact = 1.0, round(in_scale, 3), True
    opacity = re.search(r"PACITY[ \t]+IFOP((?:[ \t]+\d\b){20})", controls)
    cards = Cards(
        scale,
        given[1],
        given[2] if given[2] >= 0 else 10 ** given[2],
        metals,
        shift,
        shift_is_exact,
        abundances.is_alpha_enhanced(metals),
        " ".join(opacity[1].split()) if opacity else DEFAULT_OPACITY,
        _convection(controls),
    )
    return cards, tuple(notes)


def _convection(controls: str) -> str:
    """The CONVECTION card after its first word, put back into its columns."""
    card = _CONVECTION.search(controls)
    if card is None:
        return NO_CONVECTION
    length = [*fortran.numbers(card[2], 0), 1.0][0]
    turbulence = "".join(f"{x:6.2f}" for x in [*fortran.numbers(card[4] or "", 0), 0, 0, 0, 0][:4])
    return f"{card[1]:3}{length:6.2f} TURBULENCE {card[3] or 'OFF':3}{turbulence}"
