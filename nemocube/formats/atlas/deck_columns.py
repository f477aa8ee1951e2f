"""What the columns of an ATLAS deck hold, by the headings on its READ DECK card."""

import math
import re
from functools import lru_cache

import numpy as np

from ...array_types import Floats
from ...schema import CORE_QUANTITIES, STEFAN_BOLTZMANN
from ..model import Damaged, Note

COLUMNS = (*CORE_QUANTITIES, "turbulent_velocity", "convective_flux", "convective_velocity", "sound_speed")
FRACTION_COLUMNS = (*COLUMNS[:7], "convective_fraction", *COLUMNS[8:])
# The two forms of one quantity. A cube holds only one of them.
CONVECTIVE = ("convective_flux", "convective_fraction")

# The headings of each quantity, ATLAS's own first, in the order that the quantities have in a cube.
_HEADINGS = {
    "column_mass": ("RHOX",),
    "temperature": ("T", "TEMP"),
    "gas_pressure": ("P", "PG", "PGAS"),
    "electron_density": ("XNE", "NE"),
    "rosseland_opacity": ("ABROSS", "KAPROSS"),
    "radiative_acceleration": ("ACCRAD",),
    "turbulent_velocity": ("VTURB",),
    "convective_flux": ("FLXCNV",),
    "convective_fraction": ("CONVFRAC",),
    "radiative_flux": ("FLXRAD",),
    "convective_velocity": ("VCONV", "VCOMV"),  # the misspelling is in real files
    "sound_speed": ("VELSND",),
    # These two are converted, to an electron density and a radiative acceleration.
    "electron_pressure": ("PE",),
    "radiation_pressure": ("PRAD",),
}
_QUANTITY = {heading: name for name, headings in _HEADINGS.items() for heading in headings}
_BOLTZMANN = 1.380649e-16  # erg / K
_MOST_KM_PER_S = 100  # a turbulent velocity below this is not in cm/s
# Gas this hot, at the bottom of an atmosphere, has far more electrons per cm^3 than this.
_HOT, _FEWEST_ELECTRONS = 5000, 1e7


def total_flux(teff: float) -> float:
    """sigma Teff^4 / 4 pi: the unit in which column 8 of a deck is a fraction."""
    return STEFAN_BOLTZMANN * teff**4 / (4 * math.pi)


def read(table: Floats, headings: str, teff: float) -> tuple[tuple[str, ...], Floats, tuple[Note, ...]]:
    """The quantities of a deck, their values in the cube's order and units, and notes on what was done.

    `headings` is the text after the layer count. Columns beyond the headings have their usual meaning.
    """
    names, headed, left_out = _names(headings, table.shape[1])
    notes = list(left_out)
    columns = {name: table[:, i] for i, name in enumerate(names) if name}
    if headed <= 7 < len(names) and table[0, 7] > 0 and np.array_equal(table[:, 6], table[:, 7]):
        columns = {name: columns[name] for name in names[:7] if name}
        message = "column 8 has no heading and repeats column 7; it and those after it are left out"
        notes.append(Note("skipped", message))
    if (np.diff(columns["column_mass"][:3]) < 0).all() and (np.diff(columns["column_mass"]) < 0).all():
        columns = {name: column[::-1] for name, column in columns.items()}
        notes.append(Note("columns", "its layers run from the bottom up, and were turned round"))
    notes += _convert(columns, teff)
    notes += _check_electrons(columns)
    _name_convective_column(columns, teff)
    labels = tuple(name for name in _HEADINGS if name in columns)
    is_unchanged = not notes and names in (labels, COLUMNS[: len(names)])
    return labels, table if is_unchanged else np.column_stack([columns[n] for n in labels]), tuple(notes)


@lru_cache(maxsize=64)
def _names(headings: str, count: int) -> tuple[tuple[str, ...], int, tuple[Note, ...]]:
    """The quantity in each column ("" if unknown), how many columns have a heading, and notes."""
    words = re.findall(r"[^\s,;]+", re.split("[!#]", headings)[0])
    if not (7 <= count <= len(COLUMNS) or 5 <= count == len(words)):
        raise Damaged(f"a layer has {count} numbers, where a deck has 7 to 10", 1)
    words = words[:count]
    names = [_QUANTITY.get(word, "") for word in words]
    if words and not names[-1]:  # the end of a card can be cut off, as in VELSN
        whole = [heading for heading in _QUANTITY if heading.startswith(words[-1])]
        names[-1] = _QUANTITY[whole[0]] if len(whole) == 1 and len(words[-1]) > 2 else ""
    notes = [
        Note("columns", f"column {i + 1} has the unknown heading {word[:20]}, and is left out")
        for i, word in enumerate(words)
        if not names[i]
    ]
    for i in range(len(words), count):
        is_taken = COLUMNS[i] in names or FRACTION_COLUMNS[i] in names
        names.append("" if is_taken else COLUMNS[i])
        if is_taken:
            notes.append(Note("columns", f"column {i + 1} has no heading, and is left out"))
    _check_names(names, " ".join(words)[:80])
    return tuple(names), len(words), tuple(notes)


def _check_names(names: list[str], headings: str) -> None:
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise Damaged(f"the headings {headings} name {_HEADINGS[twice[0]][0]} twice", 0)
    held = {*names, "electron_density"} if "electron_pressure" in names else set(names)
    if lacking := [name for name in CORE_QUANTITIES[:5] if name not in held]:
        raise Damaged(f"the headings {headings} lack {_HEADINGS[lacking[0]][0]} ({lacking[0]})", 0)


def _convert(columns: dict[str, Floats], teff: float) -> list[Note]:
    """Bring the columns to the cube's quantities and units."""
    done = []
    electrons = columns.pop("electron_pressure", None)
    radiation = columns.pop("radiation_pressure", None)
    with np.errstate(all="ignore"):
        if electrons is not None and "electron_density" not in columns:
            columns["electron_density"] = electrons / (_BOLTZMANN * columns["temperature"])
            done.append("its electron density is PE / kT")
        if radiation is not None and "radiative_acceleration" not in columns:
            columns["radiative_acceleration"] = np.gradient(radiation, columns["column_mass"])
            done.append("its radiative acceleration is approximated by the slope of PRAD along RHOX")
    if "radiative_acceleration" not in columns:
        columns["radiative_acceleration"] = np.full(len(columns["column_mass"]), np.nan)
        done.append("it has no ACCRAD, so its radiative acceleration is NaN")
    if "turbulent_velocity" in columns and 0 < columns["turbulent_velocity"].max() < _MOST_KM_PER_S:
        columns["turbulent_velocity"] = columns["turbulent_velocity"] * 1e5
        done.append(f"its VTURB is below {_MOST_KM_PER_S}, and is taken as km/s where ATLAS expects cm/s")
    if "radiative_flux" in columns and 0 < columns["radiative_flux"].max() < 2:
        columns["radiative_flux"] = columns["radiative_flux"] * total_flux(teff)
        done.append("its FLXRAD is a share of the total flux, and was multiplied by that")
    return [Note("columns", message) for message in done]


def _check_electrons(columns: dict[str, Floats]) -> list[Note]:
    """Notice an electron pressure or a logarithm in the place of the electron density."""
    temperature, electrons = columns["temperature"].item(-1), columns["electron_density"].item(-1)
    if not (temperature > _HOT and electrons < _FEWEST_ELECTRONS):
        return []
    message = (
        f"its XNE is {electrons:.3g} at {temperature:g} K, too low for an electron density, and is kept; "
        "if the column is an electron pressure, head it PE"
    )
    return [Note("columns", message)]


def _name_convective_column(columns: dict[str, Floats], teff: float) -> None:
    """Tell the convective flux from its share of the total: both occur under FLXCNV, or with no heading.

    The flux is of the order of density times convective velocity cubed. The share is over 1e8 times smaller.
    """
    if "convective_flux" not in columns:
        return
    if "convective_fraction" in columns:
        del columns["convective_fraction"]
        return
    layer = int(columns["convective_flux"].argmax())
    temperature, pressure, flux, velocity = (
        columns[name].item(layer) if name in columns else 0.0
        for name in ("temperature", "gas_pressure", "convective_flux", "convective_velocity")
    )
    carried = pressure * velocity * velocity * velocity / (1e8 * max(temperature, 1.0))
    if not (flux > 100 or 0 < carried < flux * math.sqrt(total_flux(teff))):
        columns["convective_fraction"] = columns.pop("convective_flux")
