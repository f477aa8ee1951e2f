"""MOOG's model files: the types KURUCZ and KURTYPE in, and KURUCZ out, with what WEBMARCS shares."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ...array_types import Floats
from ...errors import InputError, warn
from .. import fortran, text
from ..atlas import abundances, deck
from ..atlas.header import Cards, Header, atlas_model, read_title
from ..model import Damaged, Model, NotAModel, Note, Wanted
from . import abundances as moog_abundances

MAX_LAYERS = 100
TITLE_LENGTH = 80

_COLUMN_COUNTS = {"KURUCZ": 5, "KURTYPE": 4}
_OTHER_TYPES = ("BEGN", "GENERIC", "KUR-PADOVA", "NEWMARCS", "NEXTGEN", "WEB2MARC", "WEBMARCS")
_TYPE = "|".join([*_COLUMN_COUNTS, *_OTHER_TYPES])
SIGNATURE = re.compile(rf"\s{{0,80}}({_TYPE})[ \t]*\n{{1,2}}.*\n\s{{0,80}}[A-Z =]{{0,20}}\d+[ \t]*(\n|$)")

_REAL = rf"{text.DECIMAL}(?:[DE][-+]?\d\d?)?"
_HEADER = re.compile(rf"\s*({_TYPE})[ \t]*\n{{1,2}}?(.*)\n\s{{0,80}}[A-Z =]{{0,20}}(\d{{1,9}})[ \t]*\n")
_WAVELENGTH = re.compile(rf"\s{{0,80}}{_REAL}[ \t]*\n")
_TEFF = re.compile(rf"T_?EFF[ =:]{{0,9}}({text.NUMBER})")
_LOGG = re.compile(rf"(?:GRAVITY|LOG[ _]?(?:G|\(G\)))[ =:]{{0,9}}({text.NUMBER})")
# Teff/log g/[M/H]. A log g without a decimal point has one digit, which tells it from a date's month.
_SLASHED = re.compile(rf"(?<![\d./])(\d{{4,5}}(?:\.\d*)?)/ *([-+]?(?:\d?\.\d+|\d\.?))/(?: *({text.NUMBER}))?")
_LEAST_TEFF = 100  # a smaller number in a title is not in K
_NATOMS = re.compile(rf"NATOMS?[ \t=]*(\d{{1,9}})[ \t,]+({_REAL})(?:[ \t].*)?(\n|\Z)")

BOLTZMANN = 1.380649e-16  # erg / K
# MOOG takes a column for a logarithm if its last value over its first is below these.
_LEAST_PRESSURE_RATIO = 10
_LEAST_ELECTRON_RATIO = 20
_LEAST_ELECTRON_DENSITY = 1e7  # a last value below this makes the column a pressure
_CM_PER_KM = 1e5


def _linear(column: Floats, least_ratio: float) -> Floats:
    with np.errstate(all="ignore"):
        return 10**column if column[-1] / column[0] < least_ratio else column


def _gas_pressure(column: Floats) -> Floats:
    """The gas pressure that MOOG takes its third column for."""
    return _linear(column, _LEAST_PRESSURE_RATIO)


def _electron_density(column: Floats, temperature: Floats) -> Floats:
    """The electron density that MOOG takes its fourth column for."""
    linear = _linear(column, _LEAST_ELECTRON_RATIO)
    with np.errstate(all="ignore"):
        return linear / (BOLTZMANN * temperature) if linear[-1] < _LEAST_ELECTRON_DENSITY else linear


class _Composition(NamedTuple):
    mh: float | None
    elements: dict[int, float]
    notes: tuple[Note, ...] = ()


def parse(source: Iterable[str], wanted: Wanted = None) -> Iterator[Model]:
    """The one model of a file. Teff and log g are known only if its title gives them."""
    content = text.whole(source)
    header = _HEADER.match(content)
    if header is None:
        raise Damaged("the MOOG model is cut short before its layers", 1)
    table, tail = _layers(content, header)
    line = 1 + content.count("\n", 0, len(content) - len(tail))
    teff, logg, title_mh = _star(header[2])
    speed_lines, natoms, rest = tail.partition("NATOM")
    speeds = _speeds(speed_lines, len(table), line)
    line += speed_lines.count("\n")
    if natoms:
        mh, elements, notes = _composition(natoms + rest, title_mh, line)
    else:
        mh, elements, notes = _without_natoms(header[2], title_mh, speed_lines, line)

    # MOOG obeys the lines after the layers, whatever the title or a seventh column says.
    title = read_title(header[2])._replace(mh=mh, vmicro=None)
    if table.shape[1] == 7 or np.ptp(speeds) > 0:
        table = np.column_stack([table[:, :6], speeds * _CM_PER_KM])
    cards = _cards(elements, mh) if elements and mh is not None else None
    vmicro = round(speeds.item(len(speeds) // 2), 6)
    labels = deck.COLUMNS[: table.shape[1]]
    yield atlas_model(
        "structure", 1, Header(title, cards), labels, table, notes, teff=teff, logg=logg, mh=mh, vmicro=vmicro
    )


def _layers(content: str, header: re.Match[str]) -> tuple[Floats, str]:
    """The first 6 or 7 columns of a deck, with NaN for those that the file lacks, and the text after them."""
    kind, start = header[1], header.end()
    if kind not in _COLUMN_COUNTS:
        raise NotAModel(f"a MOOG model of type {kind}; only the types KURUCZ and KURTYPE are read")
    if kind == "KURTYPE":
        wavelength = _WAVELENGTH.match(content, start)
        if wavelength is None:
            line = 1 + content.count("\n", 0, start)
            raise Damaged("a MOOG model of type KURTYPE must give its reference wavelength here", line)
        start = wavelength.end()
    first_row = 1 + content.count("\n", 0, start)
    table, tail = fortran.layers(content[start:], int(header[3]), first_row)
    if table.shape[1] < _COLUMN_COUNTS[kind]:
        needed = _COLUMN_COUNTS[kind]
        raise Damaged(f"a layer has {table.shape[1]} numbers, where MOOG needs {needed}", first_row)
    table = table[:, : 7 if kind == "KURUCZ" else 4]  # nothing says what further columns hold
    table = np.pad(table, ((0, 0), (0, max(0, 6 - table.shape[1]))), constant_values=np.nan)
    table[:, 2] = _gas_pressure(table[:, 2])
    table[:, 3] = _electron_density(table[:, 3], table[:, 1])
    if not (np.abs(table[:, 2:4]) < 1e30).all():
        raise Damaged(
            "the gas pressure or the electron column rises so little that MOOG takes it for a logarithm, "
            "which it cannot be; give its log10 instead",
            first_row,
        )
    return table, tail


def _speeds(lines: str, layers: int, line: int) -> Floats:
    """The microturbulence of each layer, in km/s."""
    speeds = fortran.numbers(lines, line)
    if not speeds:
        raise Damaged("the MOOG model is cut short: its microturbulence must follow the layers", line)
    if len(speeds) not in (1, layers) or not all(speed >= 0 for speed in speeds):
        raise Damaged(f"one microturbulence, or one for each of {layers} layers, must stand here", line)
    return np.resize(speeds, layers) / (1 if speeds[0] < 100 else _CM_PER_KM)


def _without_natoms(title: str, title_mh: float | None, speed_lines: str, line: int) -> _Composition:
    """A file that ends with its microturbulence. Nothing in it tells an old file from a cut one."""
    if "NEMOCUBE" in title:
        raise Damaged("the MOOG model is cut short: nemocube wrote it with a NATOMS line", line)
    remark = "it ends before NATOMS, as old MOOG models do, or is cut; "
    remark += "it states no [M/H]" if title_mh is None else f"its title gives mh={title_mh:g}"
    if not speed_lines[-1].isspace():
        remark += f"; its last number, {speed_lines.split()[-1]}, has no line end and may have lost digits"
    return _Composition(title_mh, {}, (Note("abundances", remark),))


def _composition(lines: str, title_mh: float | None, line: int) -> _Composition:
    """What the NATOMS line and those after it say."""
    natoms = _NATOMS.match(lines)
    # A last line without a line end may have lost digits, unless the title confirms them.
    mh = fortran.numbers(natoms[2], line)[0] + 0.0 if natoms else None
    if natoms is None or mh is None or not (natoms[3] or mh == title_mh):
        raise Damaged(
            "the MOOG model is cut short, or states no [M/H]: a whole line such as "
            "'NATOMS        0  -0.50' must follow its microturbulence",
            line,
        )
    if abs(mh) >= 30:
        raise Damaged(f"the NATOMS line gives an [M/H] of {mh:g}", line)
    count = int(natoms[1])
    if not count:
        return _Composition(mh, {})
    elements = _elements(lines[natoms.end() :], count, line + 1)
    remark = (
        f"its single abundances (NATOMS {count}) are kept{', except for H and He' * (min(elements) < 3)}; "
        f"the other elements are taken to follow the Sun of today's MOOG, {moog_abundances.MOOG_SOURCE}"
    )
    return _Composition(mh, elements, (Note("abundances", remark),))


def _elements(lines: str, count: int, line: int) -> dict[int, float]:
    numbers: list[float] = []
    for i, row in enumerate(lines.split("\n")[:-1]):  # a last line without its end may be cut
        if len(numbers) >= 2 * count or "NMOL" in row:
            break
        numbers += fortran.numbers(row.replace(",", " "), line + i)
    if len(numbers) != 2 * count:
        raise Damaged(f"NATOMS announces {count} abundances, but {len(numbers)} numbers follow it", line)
    pairs = list(zip(numbers[::2], numbers[1::2], strict=True))
    for element, value in pairs:
        if not (1 <= element < moog_abundances.LAST_ELEMENT + 1 and -100 < value <= 12):
            raise Damaged(f"{element:g} {value:g} is no atomic number with a log10 N/N_H + 12", line)
    return {int(element): value for element, value in pairs}


def _cards(elements: Mapping[int, float], mh: float) -> Cards:
    """The mixture in the terms of a deck. The control cards, which MOOG has none of, are empty."""
    metals = moog_abundances.mixture(elements, mh)
    hydrogen, helium = abundances.default_hydrogen_helium(metals, mh)
    return Cards(10**mh, hydrogen, helium, metals, 0.0, True, abundances.is_alpha_enhanced(metals), "", "")


def _star(title: str) -> tuple[float | None, float | None, float | None]:
    """Teff, log g and [M/H], as far as the title gives possible ones. Named values come first."""
    named = [match and text.number(match[1]) for match in (_TEFF.search(title), _LOGG.search(title))]
    teff, logg, mh = *named, read_title(title).mh
    slashed = _SLASHED.search(title)
    is_date = slashed and re.fullmatch(r"(19|20)\d\d/\d/\d\d?", slashed[0])
    if teff is None and slashed and not is_date:
        teff, logg = text.number(slashed[1]), text.number(slashed[2])
        mh = text.number(slashed[3]) if slashed[3] else mh
    return (
        teff if teff is not None and _LEAST_TEFF <= teff < 1e8 else None,
        logg if logg is not None and abs(logg) < 20 else None,
        mh if mh is not None and abs(mh) < 30 else None,
    )


def render(title: str, table: Floats, speeds: Floats, mh: float, elements: Mapping[int, float]) -> str:
    """A model of type KURUCZ.

    `table` has the first 5 to 7 columns of a deck. `speeds` is the microturbulence in km/s: one value, or
    one for each layer. `elements` gives log10 N/N_H + 12 where MOOG must not scale its own solar value.
    """
    mass, temperature, pressure, electrons, *others = table.T
    columns = [
        [f"{value:15.8E}" for value in mass.tolist()],
        [f"{value:8.1f}" for value in temperature.tolist()],
        *guessed_columns(pressure, electrons, temperature),
        *([f"{value + 0.0:.3E}" for value in column.tolist()] for column in others),
    ]
    rows = map(" ".join, zip(*columns, strict=True))
    return framed("KURUCZ", title, len(table), rows, speeds, mh, elements)


def framed(
    kind: str,
    title: str,
    layers: int,
    rows: Iterable[str],
    speeds: Floats,
    mh: float,
    elements: Mapping[int, float],
) -> str:
    """A model's rows between the lines that all of MOOG's types have."""
    lines = [
        kind,
        title[:TITLE_LENGTH],
        f"NTAU      {layers:5d}",
        *rows,
        *_speed_lines(speeds),
        f"NATOMS    {len(elements):5d} {mh + 0.0:12.8f}",
        *(f"{element:10.1f}{value:10.3f}" for element, value in elements.items()),
        "NMOL          0",
    ]
    return "\n".join(lines) + "\n"


def guessed_columns(
    pressure: Floats, electrons: Floats, temperature: Floats, of_marcs: bool = False
) -> list[list[str]]:
    """The gas pressure and the electron density, each in a form from which MOOG's guesses recover it.

    The usual form of the second is a density in a deck, and a pressure in a MARCS model.
    """
    digits = 4 if of_marcs else 3
    electron_pressure = electrons * BOLTZMANN * temperature
    with np.errstate(all="ignore"):
        gas = {"as it is": (pressure, digits), "as its logarithm": (np.log10(pressure), 6)}
        densities = {"as it is": (electrons, digits), "as its logarithm": (np.log10(electrons), 6)}
        pressures = {
            "as a pressure": (electron_pressure, digits),
            "as the logarithm of a pressure": (np.log10(electron_pressure), 6),
        }
    columns, unusual = [], []
    for name, values, forms in (
        ("gas pressure", pressure, gas),
        ("electron density", electrons, pressures | densities if of_marcs else densities | pressures),
    ):
        form, words = _guessed_right(name, values, temperature, forms)
        columns.append(words)
        if form != next(iter(forms)):
            unusual.append(f"the {name} {form}")
    if unusual:
        warn(
            "MOOG guesses from a column's range, and would misread this model. So the file gives "
            f"{' and '.join(unusual)}, which MOOG reads right and other programs may not."
        )
    return columns


def _guessed_right(
    name: str, values: Floats, temperature: Floats, forms: Mapping[str, tuple[Floats, int]]
) -> tuple[str, list[str]]:
    """The first form, of numbers and their decimals, that MOOG reads right, and the column in it."""
    for form, (numbers, digits) in forms.items():
        words = [f"{number:.{digits}E}" for number in numbers.tolist()]
        written = np.array(words, float)
        seen = _gas_pressure(written) if name == "gas pressure" else _electron_density(written, temperature)
        if (np.abs(seen - values) <= 1e-3 * np.abs(values)).all():
            return form, words
    raise InputError(
        f"MOOG guesses from a column's range, and would misread the {name} of this model, which goes from "
        f"{values[0]:.3g} to {values[-1]:.3g}, in any form. Write a model that reaches deeper."
    )


def _speed_lines(speeds: Floats) -> list[str]:
    """Six fields of 13 columns a line. MOOG reads a second line unless the second field is zero."""
    if len(speeds) == 1:
        return [f"{speeds[0]:13.5f}"]
    fields = [f"{max(speed, 1e-5):13.5f}" for speed in speeds.tolist()]
    return ["".join(fields[i : i + 6]) for i in range(0, max(len(fields), 7), 6)]
