"""Models that lie on no grid would make a cube that is nearly all holes, and a store of countless files."""

import math
from collections.abc import Mapping

from ..errors import FormatError
from ..formats.report import Report

# Shares of the nodes that have a model. The most ragged real grid seen, Claret & Bloemen's, has 12 %.
_WARN_BELOW = 0.05
_REFUSE_BELOW = 0.01
_HARMLESS_NODES = 20_000  # a cube up to this size is small, however empty


def check(models: int, lengths: Mapping[str, int], remedy: str, report: Report) -> None:
    """Refuse or warn if the models take few of the nodes that axes of these lengths span."""
    nodes = math.prod(lengths.values())
    if models >= _WARN_BELOW * nodes:
        return
    axes = " x ".join(f"{length} {axis}" for axis, length in lengths.items())
    if models < _REFUSE_BELOW * nodes and nodes > _HARMLESS_NODES:
        raise FormatError(f"The {models} models do not form a grid: they would need {axes} nodes. {remedy}")
    report.warnings.append(
        f"The {models} models hardly form a grid: {1 - models / nodes:.1%} of its {axes} nodes are empty, so "
        f"little can be interpolated, and a store would be mostly holes. {remedy}"
    )
