"""What a format that can be written offers, and what it is given."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from .. import schema
from ..array_types import Floats
from ..errors import InputError, warn


@dataclass(frozen=True)
class OneModel:
    """What a model file is written from."""

    dataset: xr.Dataset  # in memory, without stellar dims
    star: dict[str, float]  # the parameters, in K, dex and km/s
    columns: dict[str, Floats]  # by quantity, in cgs, from the top down; and log_tau_ross if it is known

    @property
    def layers(self) -> int:
        return len(self.columns["temperature"])

    @property
    def is_blend(self) -> bool:
        """Whether it was interpolated between spherical and plane-parallel models."""
        return bool(schema.is_blend(self.number("spherical") or 0))

    def number(self, name: str) -> float | None:
        """A coordinate with a single value, such as a mass. None if the model lacks it."""
        coord = self.dataset.coords.variables.get(name)
        if coord is None or coord.ndim or coord.dtype.kind not in "fiub" or not np.isfinite(coord.values):
            return None
        return float(coord.values)

    def check_label(self, name: str, in_abundances: float, tolerance: float) -> None:
        """Warn if a coordinate such as alpha was set to another value than the abundances have."""
        label = self.number(name)
        if label is not None and abs(label - in_abundances) > tolerance:
            warn(
                f"The model has {name}={label:g}, but its abundances give {round(in_abundances, 2) + 0.0:g}, "
                f"and the file lists those. Setting the coordinate does not change them: interpolate a grid "
                f"at the {name} that you want."
            )

    def logarithm(self, name: str) -> Floats:
        """log10 of a column."""
        if not (self.columns[name] > 0).all():
            raise InputError(f"The model's {name} is not positive in every layer, so it has no logarithm.")
        return np.log10(self.columns[name])

    def thinned(self, layers: int) -> "OneModel":
        """With at most this many of its layers. They keep even steps if a stride gives that number."""
        if layers >= self.layers:
            return self
        rows = np.arange(0, self.layers, math.ceil(self.layers / layers))
        if len(rows) != layers:
            rows = np.linspace(0, self.layers - 1, layers).round().astype(int)
        return replace(self, columns={name: column[rows] for name, column in self.columns.items()})


class WriteOptions(NamedTuple):
    """The keywords of `write_model` that are left to the format."""

    layers: int | None
    abundances: str


ABUNDANCE_CHOICES = ("absolute", "offsets", "all")


class Writer(NamedTuple):
    """How to write a format. A model that lacks a quantity or a parameter is refused before `render`."""

    render: Callable[[OneModel, WriteOptions], str]
    quantities: tuple[str, ...]  # needed in every layer
    variables: tuple[
        str, ...
    ] = ()  # wanted in `OneModel.dataset` beside the structure, if the model has them
    parameters: tuple[str, ...] = schema.AXES
    reason: str = ""  # why a model without the quantities cannot be written, for the message
    otherwise: "Writer | None" = None  # another form of the file, for a model without them

    def form_for(self, quantities: Collection[str]) -> "Writer":
        """The first form of the file that a model with these quantities suits, or else the last."""
        if self.otherwise is None or set(self.quantities) <= set(quantities):
            return self
        return self.otherwise.form_for(quantities)
