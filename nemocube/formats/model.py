"""One model as a file gives it, before it has a place in a grid."""

from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import xarray as xr

from ..array_types import Floats
from ..errors import FormatError
from .sampling import Sampling

# Where a model starts in its file: a line number, or the name of a table column.
Place = int | str
# The places to parse. None asks for all.
Wanted = Collection[Place] | None


class Damaged(FormatError):
    """A fault in a file whose name the parser does not know. The caller adds it."""

    def __init__(self, cause: str, place: Place | None = None) -> None:
        super().__init__(cause)
        self.place = place


class NotAModel(Damaged):
    """A file of some other kind."""


class Note(NamedTuple):
    """What a reader did to a model, for the build's report."""

    kind: str
    message: str


@dataclass(slots=True)
class Model:
    """The values of one variable at one node, in the units of `schema`."""

    variable: str  # "structure", "flux", "color_index", or any other if `coords` is given
    place: Place
    parameters: dict[str, float]  # by the names of their axes; only those that the file states
    labels: tuple[Any, ...]  # along the last dim of `values`: quantities, wavelengths in nm, or colours
    values: Floats  # a structure has a row for each layer, from the top down
    _: KW_ONLY
    depths: Floats | None = None  # log tau_Ross of a structure's layers, if the file states it
    coords: Mapping[str, xr.Variable] | None = None  # for any other variable: one for each dim of `values`
    attrs: Mapping[str, Any] = field(default_factory=dict)  # for the variable in the cube
    properties: Mapping[str, float] = field(default_factory=dict)  # no axes, but kept at each node: a mass
    medium: str = "vacuum"  # of its wavelengths, or "air"
    sampling: Sampling | None = None  # of a flux from `spectrum.py`, which has no `labels`
    reference: str = ""  # the paper to cite
    synthetic: bool = False  # made-up numbers, not for science
    notes: tuple[Note, ...] = ()
    extras: Any = None  # whatever else the format's family needs; nothing else looks at it
