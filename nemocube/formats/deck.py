"""ATLAS9 and ATLAS12 model decks."""

import math
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np

from ..schema import CORE_QUANTITIES, STEFAN_BOLTZMANN
from . import abundances, deck_rows, fortran, text
from .model import Cards, Damaged, Floats, Model, Wanted

COLUMNS = (*CORE_QUANTITIES, "turbulent_velocity", "convective_flux", "convective_velocity", "sound_speed")
FRACTION_COLUMNS = (*COLUMNS[:7], "convective_fraction", *COLUMNS[8:])

DEFAULT_OPACITY = "1 1 1 1 1 1 1 1 1 1 1 1 1 0 1 0 0 0 0 0"
NO_CONVECTION = "OFF  1.00 TURBULENCE OFF  0.00  0.00  0.00  0.00"

READ_DECK = re.compile(r"EAD[ \t]+DECK6?[ \t]*(\d{1,9})\b.*\n?")
TITLE = re.compile(r"\s*T?ITLE(.*)")
_SCALE = re.compile(rf"BUNDANCE[ \t]+SCALE[ \t]*({text.DECIMAL}(?:E[-+]?\d\d?)?(?![\d.,]))?")
_PRADK = re.compile(r"\s*P?RADK0?(.*)")
_SWITCH = r"(ON|OFF)((?:[ \t]+[-\d.]+)*)"
_CONVECTION = re.compile(rf"ONVECTION[ \t]+{_SWITCH}(?:\s+T?URBULENCE[ \t]+{_SWITCH})?")
_USUAL_TAIL = re.compile(r"P?RADK ?(\d\.\d{4}E[-+]\d\d) *\nB?EGIN[ ITERATON\d]*COMPLETED *\n")
_BATCH = 2**20  # characters of decks whose layers are decoded together
_LEAST_BATCH = 8  # fewer decks are read faster one by one

# A deck, its READ DECK6 card, and its layers if they stand in ATLAS's columns.
_Split = tuple[text.Record, re.Match[str], tuple[str, int] | None]


def parse(source: Iterable[str], wanted: Wanted = None) -> Iterator[Model]:
    """The decks of a file."""
    sections = text.sections(source)
    _, before = next(sections)
    if READ_DECK.search(before):
        raise Damaged("the first deck has no readable TEFF and GRAVITY card", 1)
    batch: list[_Split] = []
    size, left = 0, math.inf if wanted is None else len(wanted)
    for line, section in sections:
        if wanted is None or line in wanted:
            batch.append(_split(text.record(line, section)))
            size, left = size + len(section), left - 1
        if not left:
            break
        if size > _BATCH:
            yield from _decks(batch)
            batch, size = [], 0
    yield from _decks(batch)


def _split(record: text.Record) -> _Split:
    read = READ_DECK.search(record.body)
    if read is None:
        raise Damaged("the deck is cut short: it has no READ DECK6 card", record.line)
    return record, read, deck_rows.block(record.body, read.end(), int(read[1]))


def _decks(batch: list[_Split]) -> Iterator[Model]:
    worthwhile = len(batch) >= _LEAST_BATCH
    tables = deck_rows.tables([rows if worthwhile else None for _, _, rows in batch])
    for (record, read, rows), table in zip(batch, tables, strict=True):
        body = record.body
        try:  # lines count from the READ DECK6 card until an error needs their true number
            if rows and table is not None:
                tail = body[read.end() + len(rows[0]) :]
            else:
                table, tail = fortran.layers(body[read.end() :], int(read[1]), 1)
            if not 7 <= table.shape[1] <= len(COLUMNS):
                raise Damaged(f"a layer has {table.shape[1]} numbers, where a deck has 7 to 10", 1)
            pradk = _pradk(tail, 1 + len(table))
        except Damaged as error:
            card = record.line + 1 + body.count("\n", 0, read.start())
            raise Damaged(str(error), card + int(error.place or 0)) from None
        yield _deck(record, body[: read.start()], table, pradk)


def _deck(record: text.Record, header: str, table: Floats, pradk: float) -> Model:
    title = TITLE.match(header) or re.search(r"(?m)^[ \t]*T?ITLE(.*)", header)
    try:
        cards = _cards(header[: title.start()] + header[title.end() :] if title else header)
    except Damaged as error:
        raise Damaged(str(error), record.line) from None
    return Model(
        "structure",
        record.line,
        record.teff,
        record.logg,
        text.read_title(title[1] if title else ""),
        columns_of(table, record.teff),
        table,
        vmicro=round(table.item(len(table) // 2, 6) / 1e5, 6),
        cards=cards,
        pradk=pradk,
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


@lru_cache(maxsize=64)
def _cards(controls: str) -> Cards | None:
    """The control cards, which most decks of a file share. None if they give no abundances."""
    table, offset = abundances.read_table(controls)
    given = abundances.read_changes(controls) | table
    scale = _SCALE.search(controls)
    if scale is None and not given:
        return None
    if scale and (scale[1] is None or float(scale[1]) < 0):
        raise Damaged("the ABUNDANCE SCALE card has no readable factor")
    if missing := [z for z in range(1, 93) if z not in given]:
        raise Damaged(f"the ABUNDANCE CHANGE cards lack element {missing[0]}")
    metals = tuple(given.get(z, abundances.ABSENT) for z in abundances.METALS)
    if max(metals) > 0 or not 0 <= given[1] <= 1 or given[2] > 1:
        raise Damaged("the ABUNDANCE CHANGE cards give a number fraction above one")
    opacity = re.search(r"PACITY[ \t]+IFOP((?:[ \t]+\d\b){20})", controls)
    return Cards(
        float(scale[1]) if scale else 1.0,
        given[1],
        given[2] if given[2] >= 0 else 10 ** given[2],
        metals,
        *abundances.hidden_shift(metals, offset),
        abundances.is_alpha_enhanced(metals),
        " ".join(opacity[1].split()) if opacity else DEFAULT_OPACITY,
        _convection(controls),
    )


def _convection(controls: str) -> str:
    """The CONVECTION card after its first word, put back into its columns."""
    card = _CONVECTION.search(controls)
    if card is None:
        return NO_CONVECTION
    length = [*fortran.numbers(card[2], 0), 1.0][0]
    turbulence = "".join(f"{x:6.2f}" for x in [*fortran.numbers(card[4] or "", 0), 0, 0, 0, 0][:4])
    return f"{card[1]:3}{length:6.2f} TURBULENCE {card[3] or 'OFF':3}{turbulence}"


def total_flux(teff: float) -> float:
    """sigma Teff^4 / 4 pi: the unit in which column 8 of a deck is a fraction."""
    return STEFAN_BOLTZMANN * teff**4 / (4 * math.pi)


def columns_of(table: Floats, teff: float) -> tuple[str, ...]:
    """The quantity in each column.

    No card tells whether column 8 is the convective flux or its share of the total. The flux is of
    the order of density times convective velocity cubed, and the share is over 1e8 times smaller.
    """
    count = table.shape[1]
    if count <= 7:
        return COLUMNS[:count]
    layer = table[table[:, 7].argmax()].tolist()
    temperature, pressure, flux, velocity = layer[1], layer[2], layer[7], layer[8] if count > 8 else 0.0
    carried = pressure * velocity * velocity * velocity / (1e8 * max(temperature, 1.0))
    is_flux = flux > 100 or 0 < carried < flux * math.sqrt(total_flux(teff))
    return (COLUMNS if is_flux else FRACTION_COLUMNS)[:count]
