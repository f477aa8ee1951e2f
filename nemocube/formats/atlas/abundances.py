"""The abundance cards of ATLAS decks, and the mixture to use where a model has none."""

import math
import re

import numpy as np
from numpy.typing import ArrayLike

from ...array_types import Floats
from ..model import Damaged
from ..text import DECIMAL

METALS = range(3, 100)
ALPHA_ELEMENTS = (8, 10, 12, 14, 16, 18, 20, 22)
ABSENT = -20.0
# A deck with up to this many elements changes only those. One with more, but not all, is damaged.
FEW_ELEMENTS = 20
MIXTURES = {False: "scaled-solar", True: "alpha-enhanced"}

DEFAULT_SOURCE = "Grevesse & Sauval 1998, Space Science Reviews 85, 161"
# log10 N/N_H + 12 from Li to U, as Castelli & Kurucz 2003 adopt them. None: no stable isotope.
# fmt: off
_GREVESSE_SAUVAL = (
    1.10, 1.40, 2.55, 8.52, 7.92, 8.83, 4.56, 8.08, 6.33, 7.58, 6.47, 7.55, 5.45, 7.33, 5.50,
    6.40, 5.12, 6.36, 3.17, 5.02, 4.00, 5.67, 5.39, 7.50, 4.92, 6.25, 4.21, 4.60, 2.88, 3.41,
    2.37, 3.41, 2.63, 3.31, 2.60, 2.97, 2.24, 2.60, 1.42, 1.92, None, 1.84, 1.12, 1.69, 0.94,
    1.77, 1.66, 2.00, 1.00, 2.24, 1.51, 2.17, 1.13, 2.13, 1.17, 1.58, 0.71, 1.50, None, 1.01,
    0.51, 1.12, 0.35, 1.14, 0.26, 0.93, 0.00, 1.08, 0.06, 0.88, -0.13, 1.11, 0.28, 1.45, 1.35,
    1.80, 1.01, 1.13, 0.90, 1.95, 0.71, None, None, None, None, None, None, 0.09, None, -0.50,
)
# fmt: on
DEFAULT_METALS = tuple(ABSENT if a is None else round(a - 12.04, 2) for a in _GREVESSE_SAUVAL + (None,) * 7)
_HELIUM_PER_HYDROGEN = 10 ** (10.93 - 12)
_IRON_PEAK = (21, 23, 24, 25, 26, 27, 28)
_SOLAR_SPREAD = 0.06  # dex: how far the solar mixtures in use with ATLAS differ in these medians

_PAIR = re.compile(rf"(\d{{1,2}})(?![\d.])\s*({DECIMAL}(?:E[-+]?\d\d?)?)")
_TABLE_ENTRY = re.compile(rf"(?<![\d.])(\d{{1,2}})[A-Z]{{1,2}} *({DECIMAL})(?: *([-+]?\d?\.\d+))?")


def default_hydrogen_helium(metals: ArrayLike, mh: float) -> tuple[float, float]:
    """Number fractions of H and He that add up to one with the scaled metals, at the solar He/H."""
    hydrogen = (1 - 10**mh * float(np.sum(10 ** np.asarray(metals)))) / (1 + _HELIUM_PER_HYDROGEN)
    return hydrogen, hydrogen * _HELIUM_PER_HYDROGEN


def enhanced(metals: ArrayLike, alpha: float) -> Floats:
    """Mixtures, with the elements along the last dim, whose alpha elements are raised by so many dex."""
    return np.asarray(metals, float) + alpha * np.isin(METALS, ALPHA_ELEMENTS)


def completed(given: dict[int, float], scale: float) -> dict[int, float]:
    """Element -> abundance, with the default mixture for the elements that a deck leaves unchanged."""
    hydrogen, helium = default_hydrogen_helium(DEFAULT_METALS, math.log10(max(scale, 1e-30)))
    return {1: hydrogen, 2: helium} | dict(zip(METALS, DEFAULT_METALS, strict=True)) | given


def read_changes(cards: str) -> dict[int, float]:
    """Element -> abundance, from all ABUNDANCE CHANGE cards."""
    found: dict[int, float] = {}
    for pairs in re.findall(r"BUNDANCE[ \t]+CHANGE(.*)", cards):
        if _PAIR.sub("", pairs).strip():
            raise Damaged(f"the card ABUNDANCE CHANGE {pairs.strip()[:60]} is not element-abundance pairs")
        found |= {int(element): float(value) for element, value in _PAIR.findall(pairs)}
    return found


def read_table(cards: str) -> tuple[dict[int, float], float]:
    """Element -> abundance from ATLAS12's ABUNDANCE TABLE, and the offset that most metals have there."""
    entries = _TABLE_ENTRY.findall(cards.partition("BUNDANCE TABLE")[2])
    offsets = [float(offset or 0) for element, _, offset in entries if int(element) > 2]
    found = {int(element): round(float(value) + float(offset or 0), 6) for element, value, offset in entries}
    return found, float(np.median(offsets)) if offsets else 0.0


def _excess(metals: ArrayLike, elements: tuple[int, ...]) -> float:
    """The median of some elements against the default mixture. One altered element does not move it."""
    return float(np.median((np.asarray(metals) - DEFAULT_METALS)[[z - 3 for z in elements]]))


def hidden_shift(metals: tuple[float, ...], offset: float) -> tuple[float, bool]:
    """The metallicity that was added to each element instead of the scale, and whether it is exact.

    It shows in technetium, which solar mixtures put at -20. Otherwise only the iron peak hints at it.
    """
    if offset:
        return offset, True
    peak = _excess(metals, _IRON_PEAK)
    for shift in (round(metals[43 - 3] - ABSENT, 3), 0.0):
        if abs(peak - shift) < _SOLAR_SPREAD:
            return shift, True
    return round(peak, 2), False


def is_alpha_enhanced(metals: ArrayLike) -> bool:
    """Whether O, Mg and Si stand above the solar ratio to the iron peak. Enhanced sets add 0.25 or more."""
    return _excess(metals, (8, 12, 14)) - _excess(metals, _IRON_PEAK) > 2 * _SOLAR_SPREAD


def scale_fits(scale: float, mh: float) -> bool:
    """Whether an ABUNDANCE SCALE, of five decimals at best, stands for this [M/H]."""
    return abs(mh) < 30 and math.isclose(scale, 10**mh, rel_tol=0.005, abs_tol=5.1e-6)
