"""The single abundances of a MOOG model: which to list, and the mixture that a list stands for.

MOOG scales its own Sun by [M/H], and then replaces the elements that the file lists. A deck gives every
element, and does not say which Sun it started from. That is found by comparing it with the usual ones.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...array_types import Floats
from ...errors import InputError
from ..atlas.abundances import ABSENT, ALPHA_ELEMENTS, DEFAULT_METALS, METALS, default_hydrogen_helium
from ..atlas.header import Cards

LAST_ELEMENT = 95
MOOG_SOURCE = "Asplund et al. 2009"

# log10 N/N_H + 12 from Li to U. None: no stable isotope.
# fmt: off
# Anders & Grevesse 1989, as Kurucz's 1993 grid has them.
_ANDERS_GREVESSE = (
    1.16, 1.15, 2.60, 8.56, 8.05, 8.93, 4.56, 8.09, 6.33, 7.58, 6.47, 7.55, 5.45, 7.21, 5.50,
    6.56, 5.22, 6.36, 3.10, 4.99, 4.00, 5.67, 5.39, 7.67, 4.92, 6.25, 4.21, 4.60, 2.88, 3.41,
    2.37, 3.35, 2.63, 3.23, 2.60, 2.90, 2.24, 2.50, 1.42, 1.92, None, 1.84, 1.12, 1.69, 0.94,
    1.86, 1.46, 2.00, 1.00, 2.24, 1.51, 2.23, 1.12, 2.13, 1.22, 1.55, 0.71, 1.50, None, 1.00,
    0.51, 1.12, 0.10, 1.10, 0.26, 0.93, 0.00, 1.08, 0.76, 0.88, 0.13, 1.11, 0.27, 1.45, 1.35,
    1.80, 1.01, 1.09, 0.90, 1.85, 0.71, None, None, None, None, None, None, 0.12, None, -0.47,
)
# Asplund, Grevesse & Sauval 2005, as APOGEE's ATLAS9 grid has them.
ASPLUND_2005 = (
    1.05, 1.38, 2.70, 8.39, 7.78, 8.66, 4.56, 7.84, 6.17, 7.53, 6.37, 7.51, 5.36, 7.14, 5.50,
    6.18, 5.08, 6.31, 3.05, 4.90, 4.00, 5.64, 5.39, 7.45, 4.92, 6.23, 4.21, 4.60, 2.88, 3.58,
    2.29, 3.33, 2.56, 3.28, 2.60, 2.92, 2.21, 2.59, 1.42, 1.92, None, 1.84, 1.12, 1.69, 0.94,
    1.77, 1.60, 2.00, 1.00, 2.19, 1.51, 2.27, 1.07, 2.17, 1.13, 1.58, 0.71, 1.45, None, 1.01,
    0.52, 1.12, 0.28, 1.14, 0.51, 0.93, 0.00, 1.08, 0.06, 0.88, -0.17, 1.11, 0.23, 1.45, 1.38,
    1.64, 1.01, 1.13, 0.90, 2.00, 0.65, None, None, None, None, None, None, 0.06, None, -0.52,
)
# Asplund et al. 2009, ARA&A 47, 481, as MOOG has them.
ASPLUND_2009 = (
    1.05, 1.38, 2.70, 8.43, 7.83, 8.69, 4.56, 7.93, 6.24, 7.60, 6.45, 7.51, 5.41, 7.12, 5.50,
    6.40, 5.03, 6.34, 3.15, 4.95, 3.93, 5.64, 5.43, 7.50, 4.99, 6.22, 4.19, 4.56, 3.04, 3.65,
    2.30, 3.34, 2.54, 3.25, 2.52, 2.87, 2.21, 2.58, 1.46, 1.88, None, 1.75, 0.91, 1.57, 0.94,
    1.71, 0.80, 2.04, 1.01, 2.18, 1.55, 2.24, 1.08, 2.18, 1.10, 1.58, 0.72, 1.42, None, 0.96,
    0.52, 1.07, 0.30, 1.10, 0.48, 0.92, 0.10, 0.84, 0.10, 0.85, -0.12, 0.85, 0.26, 1.40, 1.38,
    1.62, 0.92, 1.17, 0.90, 1.75, 0.65, None, None, None, None, None, None, 0.02, None, -0.54,
)
# Where Castelli's alpha-enhanced models at [M/H] -4 start from other values than Anders & Grevesse's.
_CASTELLI_UPDATES = {
    6: 8.55, 7: 7.97, 8: 8.87, 9: 4.60, 10: 8.08, 16: 7.30, 18: 6.50, 19: 5.10, 21: 3.18, 22: 5.03,
    26: 7.50, 38: 2.97, 40: 2.60, 57: 1.17, 58: 1.58,
}
# fmt: on

_PER_TOTAL = 12.04  # ATLAS subtracts this from a solar abundance to count it against all atoms
_SAME = 0.0075  # dex: a deck gives abundances with two decimals
_SAME_HYDROGEN = 0.02  # dex: how far hydrogen makes room for metals in a scaled-solar grid
_SAME_HELIUM = 0.02  # dex
_TRACE = ABSENT + 5  # an element below this is absent, even if a metallicity was added to its -20


class Sun(NamedTuple):
    """A solar mixture in the terms of a deck."""

    hydrogen: float  # N/N_total
    helium: float  # log10 N/N_H + 12
    metals: Floats  # log10 N/N_total of elements 3 to 99


def _per_total(solar: Sequence[float | None]) -> Floats:
    padded = [*solar, *[None] * (len(METALS) - len(solar))]
    return np.array([ABSENT if value is None else round(value - _PER_TOTAL, 2) for value in padded])


_MOOG_SUN = Sun(0.92, 10.93, _per_total(ASPLUND_2009))
_GREVESSE_SAUVAL_SUN = Sun(0.92, 10.93, np.array(DEFAULT_METALS))
_CASTELLI_SUN = Sun(
    0.92, 10.93, _per_total([_CASTELLI_UPDATES.get(z, old) for z, old in enumerate(_ANDERS_GREVESSE, 3)])
)
_SUNS = (
    _GREVESSE_SAUVAL_SUN,
    Sun(0.911, 10.99, _per_total(_ANDERS_GREVESSE)),
    _CASTELLI_SUN,
    Sun(0.92, 10.93, _per_total(ASPLUND_2005)),
    _MOOG_SUN,
)


def _interpolated_sun(metals: Floats) -> Sun:
    """The Sun of a mixture from between Castelli's alpha-enhanced models at [M/H] -4 and her others.

    Those start from different Suns, and a model between them starts from a blend of the two.
    """
    first = _GREVESSE_SAUVAL_SUN
    step = _CASTELLI_SUN.metals - first.metals
    telling = np.abs(step) > 0.05
    weight = np.median((metals - first.metals)[telling] / step[telling])
    return first._replace(metals=first.metals + np.clip(weight, -0.5, 1.5) * step)


def _own_sun(metals: Floats) -> Sun:
    """The Sun that a mixture follows in most elements, even if they are all shifted alike."""

    def agreeing(sun: Sun) -> int:
        excess = (metals - sun.metals)[sun.metals > _TRACE]
        return int((np.abs(excess - np.median(excess)) < _SAME).sum())

    return max((*_SUNS, _interpolated_sun(metals)), key=agreeing)


def alpha_excess(metals: Floats) -> float:
    """[alpha/Fe] of a deck's mixture: its alpha elements against the other metals, in its own Sun."""
    excess = metals - _own_sun(metals).metals
    alphas = excess[[element - METALS.start for element in ALPHA_ELEMENTS]]
    return float(np.median(alphas) - np.median(excess[metals > _TRACE]))


def changed_elements(metals: Floats) -> list[int]:
    """The elements in which a deck's mixture departs from its own Sun."""
    sun = _own_sun(metals)
    changed = (np.abs(metals - sun.metals) > _SAME) & ((metals > _TRACE) | (sun.metals > _TRACE))
    return [element for element, is_changed in zip(METALS, changed, strict=True) if is_changed]


def to_list(cards: Cards, mh: float, choice: str) -> dict[int, float]:
    """Element -> log10 N/N_H + 12, for the lines after NATOMS. `choice` is `abundances=` of write_model."""
    if cards.hydrogen <= 0:
        raise InputError("The model has no hydrogen, against which MOOG counts all abundances. Write a deck.")
    metals = np.array(cards.metals)
    sun = _own_sun(metals)
    absolute = metals + mh + 12 - math.log10(cards.hydrogen)
    excess = metals - sun.metals
    if abs(lack_of_hydrogen := math.log10(sun.hydrogen / cards.hydrogen)) > _SAME_HYDROGEN:
        excess += lack_of_hydrogen

    listed = (metals > _TRACE) | (sun.metals > _TRACE)
    if choice != "all":
        listed &= np.abs(excess) > _SAME
    values = absolute
    if choice == "offsets":
        values = np.where(sun.metals > _TRACE, _MOOG_SUN.metals + _PER_TOTAL + mh + excess, absolute)
    elements = {z: float(values[i]) for i, z in enumerate(METALS) if listed[i] and z <= LAST_ELEMENT}

    helium = 12 + math.log10(max(cards.helium, 10**ABSENT) / cards.hydrogen)
    if choice == "all" or abs(helium - sun.helium) > _SAME_HELIUM:
        shift = _MOOG_SUN.helium - sun.helium if choice == "offsets" else 0.0
        return {2: helium + shift} | elements
    return elements


def mixture(elements: Mapping[int, float], mh: float) -> tuple[float, ...]:
    """The metals of a MOOG model in the terms of a deck: log10 N/N_total, before [M/H] is added."""
    metals = dict(zip(METALS, _MOOG_SUN.metals.tolist(), strict=True))
    per_hydrogen = {z: value - mh - 12 for z, value in elements.items() if z in METALS}
    hydrogen = _MOOG_SUN.hydrogen
    for _ in range(2):  # the listed elements change the share of hydrogen a little
        metals |= {z: value + math.log10(max(hydrogen, 1e-5)) for z, value in per_hydrogen.items()}
        hydrogen = default_hydrogen_helium(list(metals.values()), mh)[0]
    return tuple(metals.values())
