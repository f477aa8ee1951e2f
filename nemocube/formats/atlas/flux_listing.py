"""ATLAS9's FLUX listings: a line for each wavelength."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from .. import fortran
from ..model import Damaged, Model, Wanted
from . import deck, eddington, records
from .header import Header, atlas_model, read_title

SIGNATURE = re.compile(r"(?m)^[ \t]{0,9}F?LUX[ \t]{0,9}\d")
_FLOOR = 1e-50  # what ATLAS9 prints for no flux
_STANDARD = (9.09, 1221)  # first wavelength and length of ATLAS9's own set


def parse(source: Iterable[str], wanted: Wanted = None) -> Iterator[Model]:
    """The fluxes of a file."""
    sections = records.sections(source)
    if SIGNATURE.search(next(sections)[1]):
        raise Damaged("the listing has no readable TEFF and GRAVITY line", 1)
    for line, section in sections:
        if wanted is None or line in wanted:
            yield _flux(records.record(line, section))


def _flux(record: records.Record) -> Model:
    rows: list[tuple[float, float]] = []
    for line, row in enumerate(record.body.split("\n"), record.line + 1):
        if SIGNATURE.match(row):
            rows.append(_row(row.partition("LUX")[2].strip(), len(rows) + 1, line))
    if not rows or (rows[0][0] == _STANDARD[0] and len(rows) < _STANDARD[1]):
        raise Damaged(f"the listing is cut short after {len(rows)} wavelengths", record.line)
    nm, h_nu = np.array(sorted(rows)).T
    labels = eddington.wavelengths(tuple(nm.tolist()))
    flux = eddington.surface_flux(np.where(h_nu == _FLOOR, 0.0, h_nu), nm, record.line)
    title = deck.TITLE.match(record.body)
    says = read_title(title[1] if title else record.rest)
    notes = eddington.doubts(flux, nm, record.teff)
    return atlas_model(
        "flux", record.line, Header(says), labels, flux, notes, teff=record.teff, logg=record.logg
    )


def _row(row: str, index: int, line: int) -> tuple[float, float]:
    """Wavelength and H_nu. The index can touch the wavelength, so it is taken off by its known value."""
    values = fortran.numbers(row.removeprefix(str(index)), line)
    if len(values) < 5 and row.startswith(str(index)):
        raise Damaged("the listing is cut short in this line", line)
    if len(values) != 5 or not abs(values[0] * values[1] / eddington.LIGHT_SPEED - 1) < 0.01:
        raise Damaged(f"FLUX line {index}, with a wavelength in nm and its frequency, must stand here", line)
    return values[0], values[2]
