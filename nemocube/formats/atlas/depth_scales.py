"""The optical depths of decks, which state none."""

from collections.abc import Iterable, Sequence

import numpy as np

from ...array_types import Floats
from ..entry import Scale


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
