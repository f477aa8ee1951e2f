"""Write ATLAS9 model decks.

The columns are those of ATLAS9's own output, for programs that read fixed formats. ATLAS9, SYNTHE and WIDTH
themselves read in free format, and drop a number that touches the next. So every field starts with a blank.
"""

import re
from collections.abc import Mapping

import numpy as np

from ...array_types import Floats
from . import abundances
from .header import Cards

USUAL_LAYERS = 99  # the size of the arrays in ATLAS9, SYNTHE and WIDTH
MAX_LAYERS = 999
TITLE_LENGTH = 73

_HEADINGS = {
    "column_mass": "RHOX",
    "temperature": "T",
    "gas_pressure": "P",
    "electron_density": "XNE",
    "rosseland_opacity": "ABROSS",
    "radiative_acceleration": "ACCRAD",
    "turbulent_velocity": "VTURB",
    "convective_flux": " FLXCNV",
    "convective_fraction": " FLXCNV",
    "radiative_flux": " FLXRAD",
    "convective_velocity": "VCONV",
    "sound_speed": "VELSND",
}
# The programs read seven columns, and pass over a number whose exponent is 38 or more, of either sign.
_READ_COLUMNS = 7
_SMALLEST, _LARGEST = 1e-37, 9.99e37
_MAY_VANISH = ("radiative_acceleration", "turbulent_velocity")


def _field(value: float, width: int, decimals: int, form: str) -> str:
    """A number in the form "E" or "f", with fewer decimals if it would otherwise fill its columns.

    >>> _field(3.737e-4, 10, 3, "E"), _field(-3.737e-4, 10, 3, "E"), _field(2.3e-121, 10, 3, "E")
    (' 3.737E-04', ' -3.74E-04', ' 2.30E-121')
    """
    text = f"{value + 0.0:#{width}.{decimals}{form}}"
    if text[0] == " ":
        return text
    return _field(value, width, decimals - 1, form) if decimals else f" {text}"


def _scale_field(scale: float) -> str:
    """Nine columns. Five decimals, as ATLAS writes it, unless they would move [M/H] by 0.0005."""
    plain = f"{scale:9.5f}"
    return plain if abs(float(plain) / scale - 1) < 1.1e-3 and len(plain) == 9 else f"{scale:9.3E}"


def _convection_card(card: str) -> str:
    """Its numbers have six columns and two decimals. One that fills them gets a blank before it."""
    return re.sub(r"(?:\d{3}|-\d\d)\.\d\d", r" \g<0>", card)


def _rows(columns: Mapping[str, Floats]) -> list[str]:
    table = np.column_stack(
        [
            np.where(np.abs(values) < _SMALLEST, 0.0, values) if name in _MAY_VANISH else values
            for name, values in columns.items()
        ]
    )
    return [
        _field(mass, 15, 8, "E")
        + _field(temperature, 9, 1, "f")
        + "".join([_field(value, 10, 3, "E") for value in others])
        for mass, temperature, *others in table.tolist()
    ]


def unreadable(columns: Mapping[str, Floats]) -> list[str]:
    """The columns with a number too large or too small for SYNTHE and WIDTH, and for which zero is wrong."""
    found = []
    for name in list(columns)[:_READ_COLUMNS]:
        size = np.abs(columns[name])
        too_small = name not in _MAY_VANISH and ((size > 0) & (size < _SMALLEST)).any()
        if too_small or (size > _LARGEST).any():
            found.append(name)
    return found


def render(
    teff: float, logg: float, title: str, cards: Cards, columns: Mapping[str, Floats], pradk: float
) -> str:
    """A deck. `columns` holds its 7 to 10 quantities, in their order."""
    teff_decimals = 0 if abs(teff - round(teff)) < 0.005 or teff >= 99999.95 else 1
    pairs = [
        f"{z:3d}{_field(value, 7, 2, 'f')}" for z, value in zip(abundances.METALS, cards.metals, strict=True)
    ]
    rows = _rows(columns)
    lines = [
        f"TEFF {teff:#7.{teff_decimals}f}  GRAVITY{_field(logg, 8, 5, 'f')} LTE ",
        f"TITLE  {title:{TITLE_LENGTH}.{TITLE_LENGTH}}",
        f" OPACITY IFOP {cards.opacity}",
        f" CONVECTION {_convection_card(cards.convection)}",
        f"ABUNDANCE SCALE {_scale_field(cards.scale)} "
        f"ABUNDANCE CHANGE 1{_field(cards.hydrogen, 8, 5, 'f')} 2{_field(cards.helium, 8, 5, 'f')}",
        *(" ABUNDANCE CHANGE" + "".join(pairs[i : i + 6]) for i in range(0, len(pairs), 6)),
        f"READ DECK6 {len(rows):2d} " + ",".join(_HEADINGS[name] for name in columns),
        *rows,
        f"PRADK{_field(pradk, 11, 4, 'E')}",
        "BEGIN                    ITERATION  15 COMPLETED",
    ]
    return "\n".join(lines) + "\n"
