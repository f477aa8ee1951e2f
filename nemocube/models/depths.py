"""The optical depths of decks, which state none, and how decks are brought onto common ones."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import FormatError
from ..formats.model import Floats
from ..schema import QUANTITIES

SAME = 1e-3  # two layers this close in log tau are one
MAX_EXTRAPOLATION = 1.0  # in log tau


class Scale(NamedTuple):
    """Layers at even steps in log tau, or with `step` 0, at the `measured` depths, or else unknown."""

    layers: int
    bottom: float
    step: float
    measured: tuple[float, ...] = ()

    @property
    def is_known(self) -> bool:
        return bool(self.step or self.measured)

    @property
    def log_tau(self) -> Floats:
        if not self.is_known:
            return np.full(self.layers, np.nan)
        if not self.step:
            return np.array(self.measured)
        return (
            np.linspace(self.bottom - self.step * (self.layers - 1), self.bottom, self.layers).round(6) + 0.0
        )

    def __str__(self) -> str:
        return f"{self.layers} layers from log tau {self.log_tau[0]:g} to {self.log_tau[-1]:g}"


def scales_of(tables: Sequence[Floats]) -> list[Scale]:
    """The depth scale of each deck, from its opacity integrated over its column mass.

    ATLAS computes on even steps. The integral finds them within 0.01 dex below the top third. A model without
    opacities has an unknown scale.
    """
    scales: dict[int, Scale] = {}
    for count in {len(table) for table in tables}:
        which = [i for i, table in enumerate(tables) if len(table) == count]
        mass, opacity = (np.array([tables[i][:, column] for i in which]) for column in (0, 4))
        scales.update(zip(which, _even_steps(_integrate(mass, opacity)), strict=True))
    return [Scale(len(table), 0, 0) if np.isnan(table[0, 4]) else scales[i] for i, table in enumerate(tables)]


def _integrate(mass: Floats, opacity: Floats) -> Floats:
    with np.errstate(all="ignore"):
        slabs = np.diff(mass, prepend=0.0) * opacity
        slabs[:, 1:] = np.diff(mass) * (opacity[:, 1:] + opacity[:, :-1]) / 2
        return np.log10(np.clip(np.nan_to_num(np.cumsum(np.abs(slabs), axis=1)), 1e-99, 1e99))


def _middle(values: Floats, share: float = 0.5) -> Floats:
    return np.sort(values, axis=1)[:, int(share * (values.shape[1] - 1))]


def _even_steps(log_tau: Floats) -> Iterable[Scale]:
    count = log_tau.shape[1]
    lower = log_tau[:, count // 3 :]
    span = max(1, lower.shape[1] // 4)
    step = np.maximum(_middle(lower[:, span:] - lower[:, :-span]) / span, 1e-4)
    fraction = 1 / np.maximum(np.round(1 / step), 1)
    step = np.where(np.abs(fraction / step - 1) < 0.015, fraction, np.round(step, 4))
    bottoms = lower + step[:, None] * np.arange(lower.shape[1])[::-1]
    bottom = _middle(bottoms)
    even = (_middle(np.abs(bottoms - bottom[:, None]), 0.75) < 0.03) & (step > 1e-3)
    on_step = np.round(bottom / step) * step
    bottom = np.where(np.abs(on_step - bottom) < 0.02, on_step, np.round(bottom, 2)).round(6)
    for i, (is_even, last, width) in enumerate(
        zip(even.tolist(), bottom.tolist(), step.tolist(), strict=True)
    ):
        yield (
            Scale(count, last, width) if is_even else Scale(count, 0, 0, tuple(log_tau[i].round(4).tolist()))
        )


def usual_scales(scales: Iterable[Scale]) -> dict[int, Scale]:
    """For each layer count, the even scale that most decks have, or else the median of their depths."""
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
    """How many of the depths lie outside a deck's own, and how far in log tau."""
    beyond = np.maximum(own[0] - depths, depths - own[-1])
    return int((beyond > SAME).sum()), float(beyond.max())


def resample(table: Floats, quantities: Sequence[str], own: Floats, depths: Floats, teff: float) -> Floats:
    """A deck at other depths. Layers that it has keep their numbers.

    Others lie on the line through the two nearest layers, in the logarithm of positive quantities.
    Quantities that may be zero keep their end values outside the deck. Below it, the temperature rises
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
    below = depths > own[-1] + SAME
    with np.errstate(all="ignore"):
        radiative = (table[-1, 1] ** 4 + 0.75 * teff**4 * (10 ** depths[below] - 10 ** own[-1])) ** 0.25
    result[below, 1] = np.minimum(result[below, 1], radiative)
    return result
