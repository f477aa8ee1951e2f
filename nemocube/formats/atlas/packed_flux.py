"""Kurucz's packed fluxes (.pck): the wavelengths once, then flux and continuum for each model."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from ...array_types import Floats
from .. import fortran
from ..model import Damaged, Model, Wanted
from . import eddington, records
from .header import Header, Title, atlas_model, read_title

SIGNATURE = re.compile(r"ROGRAM +READFLUX")
FLUX_LINE = re.compile(r"\s*(?:\d\.\d{4}(?:E[-+]\d\d|[-+]\d{3})){8}")
_WIDTH = 10


def parse(source: Iterable[str], wanted: Wanted = None) -> Iterator[Model]:
    """The fluxes of a file. The continuum is checked for its length, and left."""
    sections = records.sections(source)
    _, header = next(sections)
    _check_units(header)
    labels = _wavelengths(header)
    of_file = read_title(header.lstrip().partition("\n")[0])
    nm = np.array(labels)
    for line, section in sections:
        if wanted is None or line in wanted:
            record = records.record(line, section)
            flux = eddington.surface_flux(_h_nu(record, len(nm)), nm, line)
            title = _completed(read_title(record.rest), of_file)
            notes = eddington.doubts(flux, nm, record.teff)
            yield atlas_model(
                "flux", line, Header(title), labels, flux, notes, teff=record.teff, logg=record.logg
            )


def _check_units(header: str) -> None:
    """The comments of the sample program state the units."""
    wavelength = re.search(r"WAVELENGTHS? +IN +([A-Z]+)", header)
    if wavelength and not wavelength[1].startswith(("NM", "NANOMET")):
        raise Damaged(f"its wavelengths are in {wavelength[1][:20]}, where packed fluxes have nm", 1)
    flux = re.search(r"\bERGS?/\S+", header)
    if flux and not ("/HZ" in flux[0] and re.search("/(STER|SR)", flux[0])):
        raise Damaged(f"its flux is in {flux[0][:40]}, where packed fluxes have ergs/cm**2/s/hz/ster", 1)


def _completed(own: Title, of_file: Title) -> Title:
    """A model's title, with what it leaves out taken from the first line of its file."""
    if own.mh is None:
        own = own._replace(mh=of_file.mh, alpha=of_file.alpha)
    return own._replace(vmicro=of_file.vmicro) if own.vmicro is None else own


def _wavelengths(header: str) -> tuple[float, ...]:
    """The numbers that end the header, whose sample program misstates how many stand on a line."""
    lines = header.split("\n")
    first = max((i + 1 for i, line in enumerate(lines) if re.search("[A-Z]", line)), default=0)
    values = [x for i in range(first, len(lines)) for x in fortran.numbers(lines[i], i + 1)]
    return eddington.wavelengths(tuple(values))


def _h_nu(record: records.Record, count: int) -> Floats:
    fields = "".join(record.body.split()).encode("ascii", "replace")
    if len(fields) != 2 * count * _WIDTH:
        found = len(fields) // _WIDTH
        fault = "is cut short" if found < 2 * count else "is too long"
        raise Damaged(f"the flux {fault}: it has {found} of {2 * count} ten-column numbers", record.line)
    values = np.frombuffer(fields, f"S{_WIDTH}", count)
    if not fields.translate(None, b"0123456789.E+-"):
        try:
            return values.astype(np.float64)
        except ValueError:
            pass  # three-digit exponents, or damage that the slow way names
    parsed = fortran.numbers(b" ".join(values).decode(), record.line)
    if len(parsed) != count:
        raise Damaged("the flux is not in fields of ten columns", record.line)
    return np.array(parsed)
