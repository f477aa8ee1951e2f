"""The first step of a fill: its weights, from the coordinates and the holes alone. No model is read."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ... import schema, status
from ...array_types import Bools
from ...schema import Status
from ..weights import Axis
from . import methods


@dataclass
class FillWeights:
    """How to fill all the variables that have the same holes. Arrays run over `dims`."""

    dims: list[Hashable]
    before: Any  # each node's status before the fill
    writable: Bools  # the nodes that hold nothing, or only an earlier fill
    wanted: Bools  # those of them that are to be filled
    plan: methods.Plan  # the weights of the wanted nodes that the method can reach
    names: list[Hashable]  # the variables

    def serves(self, verdict: status.Verdict) -> bool:
        """Whether a variable with this status has the same gaps, and so can share these weights."""
        return (
            self.dims == list(verdict.flags.dims)
            and np.array_equal(self.before, verdict.flags.values)
            and np.array_equal(self.writable, verdict.writable.values)
        )

    def spread(self, base: Any, values: Any) -> Any:
        """A copy of an array over the nodes, with `values` at the filled ones."""
        out = base.copy()
        out.flat[self.plan.filler.gaps] = values
        return out

    @property
    def after(self) -> xr.Variable:
        """Each node's status after the fill."""
        return xr.Variable(self.dims, self.spread(self.before, self.plan.flags))

    @property
    def quality(self) -> xr.Variable:
        """The paper's q at the filled nodes, 0 at the gaps that stay empty, and NaN elsewhere."""
        unfilled = np.where(self.wanted & (self.before == Status.MISSING), 0.0, np.nan)
        return xr.Variable(self.dims, self.spread(unfilled, self.plan.quality))


def find_weights(axes: Sequence[Axis], verdict: status.Verdict, chosen: Bools, method: str) -> FillWeights:
    """The weights for those of the `chosen` nodes that may be written to."""
    before = np.ascontiguousarray(verdict.flags.values)
    writable = verdict.writable.values
    wanted = chosen & writable
    plan = methods.METHODS[method](axes, schema.is_computed(before), np.flatnonzero(wanted))
    return FillWeights(list(verdict.flags.dims), before, writable, wanted, plan, names=[])
