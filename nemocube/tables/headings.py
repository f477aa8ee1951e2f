"""How catalogues spell the stellar parameters, and their units."""

import re

import numpy as np

from .. import schema
from ..array_types import Floats
from ..formats.text import PLAIN

# Spellings of what is no row of the table of axes, in lower case and without punctuation.
_OTHER_SPELLINGS = {
    "log_teff": ("logte", "logt", "lgteff", "log10teff"),
    "ebv": ("ebminusv", "reddening"),
}
# Headings whose letters would pass for a parameter: the error of B-V, an H magnitude, and Tycho's V.
_LOOKALIKES = re.compile(r"e_[Bb]-[Vv]|e_BV|[mM]_?H(?<!MH)(?<!M_H)|VT|V_T")
_WITH_UNIT = (
    r"(.+?)\s*\((.+)\)",
    r"(.+?)\s*\[(.+)\]",
    r"(.+?)\s*/\s*(.+)",
    r"(.+?)[ _](k?K|km/?s|dex|cgs|mag)",
)
# Words in the place of a unit that make the column something else, as in "Teff (error)".
_NO_UNIT = re.compile("err|unc|sig|min|max|low|up|flag|ref|src|source")

# Parameter -> unit, reduced as in _plain_unit -> (factor, offset).
_SAME = (1.0, 0.0)
_UNITS = {
    "teff": {"k": _SAME, "kelvin": _SAME, "kk": (1e3, 0.0), "1000k": (1e3, 0.0)},
    "log_teff": {"k": _SAME},
    "logg": {"cgs": _SAME, "cm/s2": _SAME, "m/s2": (1.0, 2.0), "si": (1.0, 2.0)},
    "mh": {"sun": _SAME, "solar": _SAME},
    "vmicro": {"km/s": _SAME, "kms": _SAME, "m/s": (1e-3, 0.0), "cm/s": (1e-5, 0.0)},
    "ebv": {"mag": _SAME, "mmag": (1e-3, 0.0)},
}


def is_parameter(name: str) -> bool:
    """Whether a column of this name is also looked for under other spellings."""
    return name in schema.AXIS_TABLE or name == "ebv"


def _letters(heading: str) -> str:
    """A heading in lower case, without punctuation or LaTeX's font commands."""
    return re.sub(r"\\rm|\\mathrm|[\W_]", "", heading.lower())


def _spelled(heading: str) -> str | None:
    """The parameter that a heading without a unit names, if any."""
    if _LOOKALIKES.fullmatch(heading):
        return None
    spellings = _OTHER_SPELLINGS | {name: axis.spellings for name, axis in schema.AXIS_TABLE.items()}
    letters = _letters(heading)
    for name, words in spellings.items():
        if any(letters == _letters(word) for word in (name, *words)):
            return name
    return None


def parameter_of(heading: str) -> tuple[str | None, str]:
    """The parameter that a column heading names, and the unit in that heading.

    >>> parameter_of("T_eff (kK)"), parameter_of("[Fe/H]"), parameter_of("e_Teff")
    (('teff', 'kK'), ('mh', ''), (None, ''))
    """
    heading = heading.translate(PLAIN).strip()[:80]
    for pattern in _WITH_UNIT:
        split = re.fullmatch(pattern, heading)
        if split and (name := _spelled(split[1])) and not _NO_UNIT.search(split[2].lower()):
            return name, split[2]
    return _spelled(heading), ""


def _plain_unit(unit: str) -> str:
    """One spelling for a unit: "km s^-1" becomes "km/s", and "log(cm/s2)" becomes "cm/s2"."""
    plain = unit.translate(PLAIN).lower().replace("\u00b2", "2").replace("\u207b", "-").replace("\u00b9", "1")
    plain = re.sub(r"log10|log|dex|[\s()\[\]{}*^.']", "", plain)
    return re.sub(r"s-(\d)", r"/s\1", plain).removesuffix("1").strip("-")


def _units_of(name: str) -> dict[str, tuple[float, float]]:
    """The units that a parameter may come in. An axis without conversions takes only its own."""
    return _UNITS.get(name) or {_plain_unit(schema.axis_row(name).units): _SAME}


def is_unit(name: str, unit: str) -> bool:
    """Whether a text is a unit of this parameter, or none at all."""
    return not _plain_unit(unit) or _plain_unit(unit) in _units_of(name)


def is_plain(heading: str, unit: str) -> bool:
    """Whether a column means the same to nemocube without its unit."""
    name = parameter_of(heading)[0]
    if name in (None, "log_teff"):
        return unit != "mmag"
    return is_unit(str(name), unit) and converted(np.ones(1), str(name), unit)[0] == 1


def converted(values: Floats, name: str, unit: str) -> Floats:
    """Values in the cube's unit. The unit must pass `is_unit`."""
    if name == "log_teff" or (name == "teff" and re.match(r"log|dex", unit.strip().lower())):
        with np.errstate(over="ignore"):
            return 10**values
    factor, offset = _units_of(name).get(_plain_unit(unit), _SAME)
    if factor < 1:
        return values / round(1 / factor)  # 1000 is exact in binary, and 0.001 is not
    return values * factor + offset
