"""How catalogues spell the stellar parameters, and their units."""

import re

import numpy as np

from ..formats.model import Floats
from ..formats.text import PLAIN

# Parameter -> its spellings, in lower case and without punctuation.
_SPELLINGS = {
    "teff": "teff teffk temperature effectivetemperature temp steff stteff teffgspphot teffgspspec",
    "log_teff": "logteff logte logt lgteff log10teff",
    "logg": "logg log10g lgg gravity surfacegravity logsurfacegravity stlogg logggspphot logggspspec",
    "mh": "mh feh meh metallicity met stmet mhgspphot mhgspspec",
    "vmicro": "vmicro vmic vturb vt xi \u03be \u03bet xit microturbulence micro",
    "ebv": "ebv ebminusv reddening",
}
_PARAMETER = {word: name for name, words in _SPELLINGS.items() for word in words.split()}
PARAMETERS = ("teff", "logg", "mh", "vmicro", "ebv")
# Headings whose letters would pass for a parameter: the error of B-V, an H magnitude, and Tycho's V.
_LOOKALIKES = re.compile(r"e_[Bb]-[Vv]|e_BV|[mM]_?H(?<!MH)(?<!M_H)|VT|V_T")
_WITH_UNIT = (
    r"(.+?)\s*\((.+)\)",
    r"(.+?)\s*\[(.+)\]",
    r"(.+?)\s*/\s*(.+)",
    r"(.+?)[ _](k?K|km/?s|dex|cgs|mag)",
)
_NO_UNIT = re.compile("err|unc|sig|min|max|low|up|flag|ref|src|source")  # as in Teff (error)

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


def _spelled(heading: str) -> str | None:
    if _LOOKALIKES.fullmatch(heading):
        return None
    return _PARAMETER.get(re.sub(r"\\rm|\\mathrm|[\W_]", "", heading.lower()))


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
    plain = unit.translate(PLAIN).lower().replace("\u00b2", "2").replace("\u207b", "-").replace("\u00b9", "1")
    plain = re.sub(r"log10|log|dex|[\s()\[\]{}*^.']", "", plain)
    return re.sub(r"s-(\d)", r"/s\1", plain).removesuffix("1").strip("-")


def is_unit(name: str, unit: str) -> bool:
    """Whether a text is a unit of this parameter, or none at all."""
    return not _plain_unit(unit) or _plain_unit(unit) in _UNITS[name]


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
    factor, offset = _UNITS[name].get(_plain_unit(unit), _SAME)
    return values / round(1 / factor) if factor < 1 else values * factor + offset
