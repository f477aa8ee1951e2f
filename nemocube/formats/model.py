"""One model as a file gives it, before it has a place in a grid."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import FormatError

Floats = NDArray[np.float64]
# Where a model starts in its file: a line number, or the name of a table column.
Place = int | str
# The places to parse. None asks for all.
Wanted = Collection[Place] | None

KURUCZ_1993 = "Kurucz 1993, ATLAS9 Stellar Atmosphere Programs and 2 km/s Grid, CD-ROM 13"
CASTELLI_2003 = "Castelli & Kurucz 2003, IAU Symposium 210, A20"


class Damaged(FormatError):
    """A fault in a file whose name the parser does not know. The caller adds it."""

    def __init__(self, cause: str, place: Place | None = None) -> None:
        super().__init__(cause)
        self.place = place


class NotAModel(Damaged):
    """A file of some other kind."""


class Title(NamedTuple):
    """What a model's title says."""

    mh: float | None = None
    vmicro: float | None = None
    alpha: bool = False
    reference: str = ""
    synthetic: bool = False
    mixing_length: float | None = None


class Note(NamedTuple):
    """What a reader did to a model, for the build's report."""

    kind: str
    message: str


class Cards(NamedTuple):
    """What the control cards of an ATLAS deck say."""

    scale: float
    hydrogen: float
    helium: float
    metals: tuple[float, ...]  # log10 N/N_total of elements 3 to 99, before the scale
    shift: float  # the part of [M/H] that is in `metals` and not in `scale`
    shift_is_exact: bool
    alpha: bool
    opacity: str
    convection: str


@dataclass(slots=True)
class Model:
    """The values of one variable at one node.

    A title can be wrong, so `mh` and `vmicro` hold what the rest of the model says, or None.
    `labels` names the last axis of `values`: quantities, wavelengths in nm, or colours.
    """

    variable: str
    place: Place
    teff: float | None
    logg: float | None
    title: Title
    labels: tuple[Any, ...]
    values: Floats
    mh: float | None = None
    vmicro: float | None = None
    cards: Cards | None = None
    pradk: float = np.nan
    remark: str = ""  # what a user must be told about these values
    notes: tuple[Note, ...] = ()
    scale: float | None = None  # the ABUNDANCE SCALE of a deck that lists no elements, and so has no `cards`
