"""The abundances of MARCS models, as log10 N/N_H + 12 of the elements 1 to 92."""

import numpy as np
from numpy.typing import ArrayLike

from ...array_types import Bools, Floats
from ..atlas.abundances import ALPHA_ELEMENTS
from ..moog.abundances import ASPLUND_2005
from ..writer import OneModel

ELEMENTS = np.arange(1, 93)
ABSENT = -99.0
SAME = 0.0075  # dex: a model gives abundances with two decimals

# The Sun of MARCS is that of Grevesse, Asplund & Sauval 2007. Here it differs from their table of 2005.
_UPDATES = {
    21: 3.17,
    36: 3.25,
    40: 2.58,
    46: 1.66,
    54: 2.24,
    58: 1.70,
    59: 0.58,
    62: 1.00,
    64: 1.11,
    76: 1.25,
}
_METALS = [_UPDATES.get(z, ABSENT if value is None else value) for z, value in enumerate(ASPLUND_2005, 3)]
SUN = np.array([12.0, 10.93, *_METALS])
_IRON = 26


def is_present(abundances: Floats) -> Bools:
    """Which elements a mixture has. Interpolation may have moved an absent one a little from -99."""
    return abundances > ABSENT / 2


def scaled(abundances: Floats, mh: float, alpha: float) -> Floats:
    """A mixture with `mh` added to its metals, and `alpha` besides to O, Ne, Mg, Si, S, Ar, Ca and Ti."""
    added = mh * (ELEMENTS > 2) + alpha * np.isin(ELEMENTS, ALPHA_ELEMENTS)
    return np.where(is_present(abundances), abundances + added, ABSENT)


def of_model(one: OneModel) -> Floats:
    """A model's `log_epsilon`, by its labels, for a writer. NaN for the elements that it lacks."""
    model = one.dataset
    if "log_epsilon" not in model.variables or model["log_epsilon"].dims != ("element",):
        return np.full(len(ELEMENTS), np.nan)
    own = np.asarray(model["log_epsilon"].reset_coords(drop=True).reindex(element=ELEMENTS), float)
    one.check_label("mh", iron(own), 2 * SAME)
    one.check_label("alpha", ratios(own)["alpha"], 3 * SAME)
    return own


def iron(abundances: ArrayLike) -> float:
    """[Fe/H]."""
    return round(float(np.asarray(abundances)[_IRON - 1] - SUN[_IRON - 1]), 2) + 0.0


def ratios(abundances: ArrayLike) -> dict[str, float]:
    """[alpha/Fe], [C/Fe], [N/Fe] and [O/Fe]. The first is the median of the alpha elements."""
    over_iron = dict(zip(ELEMENTS.tolist(), np.asarray(abundances) - SUN - iron(abundances), strict=True))
    found = {"alpha": np.median([over_iron[z] for z in ALPHA_ELEMENTS])}
    found |= {"carbon": over_iron[6], "nitrogen": over_iron[7], "oxygen": over_iron[8]}
    return {name: round(float(value), 2) + 0.0 for name, value in found.items()}
