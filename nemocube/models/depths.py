"""How structures are brought onto common optical depths."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from ..array_types import Floats
from ..errors import FormatError
from ..formats.entry import Scale
from ..schema import QUANTITIES

SAME = 1e-3  # two layers this close in log tau are one
MAX_EXTRAPOLATION = 1.0  # in log tau


def usual_scales(scales: Iterable[Scale]) -> dict[int, Scale]:
    """For each layer count, the even scale that most structures have, or else the median of their depths."""
    tally = Counter(scales)
    usual = {}
    for count in sorted({scale.layers for scale in tally}):
        alike = Counter({scale: n for scale, n in tally.items() if scale.layers == count})
        even = Counter({scale: n for scale, n in alike.items() if scale.step})
        if 2 * even.total() >= alike.total():
            usual[count] = even.most_common(1)[0][0]
        else:
            median = np.median([scale.log_tau for scale in alike.elements()], axis=0)
            usual[count] = Scale(count, 0, 0, tuple(median.tolist()))
    return usual


def common_depths(scales: Sequence[Scale]) -> Floats:
    """The depths of the coarsest scale that lie within all the others."""
    depths = [scale.log_tau for scale in scales]
    top, bottom = max(d[0] for d in depths) - SAME, min(d[-1] for d in depths) + SAME
    common = min((d[(d >= top) & (d <= bottom)] for d in depths), key=len)
    if len(common) < 2:
        listed = "; ".join(map(str, scales))
        raise FormatError(f"The decks share no optical depths: they have {listed}. Build them separately.")
    return common


def overhang(own: Floats, depths: Floats) -> tuple[int, float]:
    """How many of the depths lie outside a structure's own, and how far in log tau."""
    beyond = np.maximum(own[0] - depths, depths - own[-1])
    return int((beyond > SAME).sum()), float(beyond.max())


def resample(table: Floats, quantities: Sequence[str], own: Floats, depths: Floats, teff: float) -> Floats:
    """A structure at other depths. Layers that it has keep their numbers.

    Others lie on the line through the two nearest layers, in the logarithm of positive quantities.
    Quantities that may be zero keep their end values outside the structure. Below it, the temperature rises
    no faster than if radiation carried the whole flux.
    """
    nearest = np.abs(depths[:, None] - own).argmin(axis=1)
    result = table[nearest]
    new = np.abs(own[nearest] - depths) > SAME
    if new.any():
        upper = np.clip(np.searchsorted(own, depths[new]) - 1, 0, len(own) - 2)
        first, second = table[upper], table[upper + 1]
        weight = ((depths[new] - own[upper]) / np.maximum(np.diff(own), SAME)[upper])[:, None]
        in_log = np.array([QUANTITIES[name][1] == "log" for name in quantities]) & (first > 0) & (second > 0)
        with np.errstate(all="ignore"):
            linear = first + np.clip(weight, 0, 1) * (second - first)
            result[new] = np.where(in_log, first * (second / first) ** weight, linear)
    if "temperature" not in quantities:
        return result
    column = quantities.index("temperature")
    below = depths > own[-1] + SAME
    with np.errstate(all="ignore"):
        radiative = (table[-1, column] ** 4 + 0.75 * teff**4 * (10 ** depths[below] - 10 ** own[-1])) ** 0.25
    result[below, column] = np.minimum(result[below, column], radiative)
    return result
