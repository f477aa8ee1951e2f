"""[alpha/Fe] as an axis: its value for each ATLAS model."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..entry import Entry
from ..moog.abundances import alpha_excess
from ..report import Report
from .identify import is_alpha

USUAL_ENHANCEMENT = 0.4  # dex, in Kurucz's and Castelli's sets whose names and titles have an "a"
_ROUNDING = 0.016  # dex: abundances have two decimals, and so has the Sun that they are compared with
OTHER_SUN = 0.1  # dex: how far a title's value may be from the abundances', if it counts from another Sun


@lru_cache(maxsize=256)
def _measured(metals: tuple[float, ...]) -> float:
    excess = alpha_excess(np.array(metals))
    round_value = round(excess * 20) / 20
    return (round_value if abs(excess - round_value) < _ROUNDING else round(excess, 2)) + 0.0


def make_parameter(entries: Sequence[Entry], report: Report) -> None:
    """Give each model an `alpha`: a deck by its abundances, any other by its title or its file's name."""
    assumed = []
    for entry in entries:
        header = entry.model.extras
        value = header.title.alpha_value
        if header.cards:
            measured = _measured(header.cards.metals)
            if value is not None and abs(value - measured) > OTHER_SUN:
                message = f"its title says alpha={value:g} and its abundances say {measured:g}, which hold"
                report.note(entry.where, "relabelled", message)
                value = None
            value = measured if value is None else value
        elif value is None:
            value = USUAL_ENHANCEMENT if is_alpha(entry) else 0.0
            if value:
                assumed.append(entry)
        entry.model.parameters["alpha"] = value
    if assumed:
        message = f"{len(assumed)} alpha-enhanced models do not say by how much; taken as {USUAL_ENHANCEMENT}"
        report.note(assumed[0].where, "assumed", message)
