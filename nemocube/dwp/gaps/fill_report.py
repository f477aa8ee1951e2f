"""What a filled grid says of its fill: `status`, `quality`, the checks and the text of `fill_report`."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ... import schema, status
from ...errors import warn
from ...schema import Status
from . import fill_record
from .fill_weights import FillWeights


def summary(cube: xr.Dataset, weights: FillWeights, method: str, chosen: bool, quiet: bool) -> str:
    """One line on what was filled, how well, and what was left. Warns of what fell short of the request."""
    plan = weights.plan
    missing = weights.after.values == Status.MISSING
    text = f"{', '.join(map(str, weights.names))}: filled {len(plan.flags):,} nodes by the {method} method"
    if len(plan.flags):
        low, middle, high = np.quantile(plan.quality, [0, 0.5, 1])
        text += f", with quality q from {low:.2f} to {high:.2f} (median {middle:.2f})"
    shortfalls = []
    if method == "relaxation" and (count := int((plan.flags == Status.FILLED_DIRECT).sum())):
        shortfalls.append(
            f"the sweeps do not settle for {count:,} nodes, which have the direct result and that status"
        )
    if (left := missing & weights.wanted).any():
        shortfalls.append(
            f"left {left.sum():,} gaps with no computed model along any axis: "
            f"{fill_record.listed_nodes(cube, weights.dims, left)}"
        )
    if shortfalls and not quiet:
        warn(
            f"fill_gaps, {', '.join(map(str, weights.names))}: {'; '.join(shortfalls)}. "
            "See status and quality."
        )
    if (beyond := missing & ~weights.wanted).any():
        reason = (
            "outside where="
            if chosen
            else "beyond the edge of the computed models (where=True fills them too)"
        )
        shortfalls.append(f"left {beyond.sum():,} nodes {reason}")
    return "; ".join([text, *shortfalls])


def with_status_and_quality(cube: xr.Dataset, all_weights: Sequence[FillWeights]) -> xr.Dataset:
    """Record the fill. A node counts as filled if any of its variables is, at their least q."""
    quality: Any = all_weights[0].quality
    for weights in all_weights[1:]:
        quality = np.fmin(quality, weights.quality)
    earlier = status.flag(cube, "quality")
    quality_name = status.name_for(cube, "quality")
    flags = {name: weights.after for weights in all_weights for name in weights.names}
    cube = status.with_marks(status.with_flags(cube.drop_vars(quality_name, errors="ignore"), flags))
    filled = cube.variables[status.name_for(cube, schema.FILLED)]
    if earlier is not None and set(earlier.dims) <= set(filled.dims):
        quality = quality.fillna(earlier.where(filled))
    values = quality.transpose(*filled.dims).values
    return cube.assign({quality_name: xr.Variable(filled.dims, values, status.QUALITY_ATTRS)})


def with_check_results(
    cube: xr.Dataset,
    all_weights: Sequence[FillWeights],
    verdicts: dict[Hashable, xr.Variable | None],
    quiet: bool,
) -> xr.Dataset:
    """Record how each fill fared in its check. Where that is known by now, mark failed nodes as missing."""
    for weights in all_weights:
        kept = weights.spread(weights.before >= Status.FILLED_DIRECT, False)
        for name in weights.names:
            cube = fill_record.with_check(cube, name, verdicts[name], xr.Variable(weights.dims, kept))
    known = {name: own for name, own in verdicts.items() if own is not None and own.chunks is None}
    cube = fill_record.apply_checks(cube, known, quiet)
    return fill_record.settle(cube, quiet) if quiet else cube
