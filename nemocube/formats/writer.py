"""What a format that can be written offers, and what it is given."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from .. import schema
from ..array_types import Floats


@dataclass(frozen=True)
class OneModel:
    """What a model file is written from."""

    dataset: xr.Dataset  # in memory, without stellar dims
    star: dict[str, float]  # the parameters, in K, dex and km/s
    columns: dict[str, Floats]  # by quantity, in cgs, from the top down

    @property
    def layers(self) -> int:
        return len(self.columns["temperature"])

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
