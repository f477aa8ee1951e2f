"""What an ATLAS model says of itself in its title and control cards: the `extras` of its Model."""

import math
import re
from functools import lru_cache
from typing import Any, NamedTuple

from ...array_types import Floats
from ..model import Model, Note, Place
from ..text import DECIMAL, NUMBER, number

KURUCZ_1993 = "Kurucz 1993, ATLAS9 Stellar Atmosphere Programs and 2 km/s Grid, CD-ROM 13"
CASTELLI_2003 = "Castelli & Kurucz 2003, IAU Symposium 210, A20"

_MH = re.compile(
    rf"\[(?:M|FE)/H\][ =:]{{0,4}}({NUMBER})(A?)|\[ {{0,3}}({DECIMAL}) ?(A?)(?=[\]\d]| [A-Z]| *$)"
)
_VMICRO = re.compile(rf"\bV(?:TURB|MICRO|MIC|T)[ =:]{{0,4}}({DECIMAL})(?![\d.,E])")
_ALPHA = re.compile(rf"(?:\bALPHA|\[A(?:LPHA)?/(?:FE|M)\]) {{0,2}}= {{0,2}}({DECIMAL})")
_MIXING_LENGTH = re.compile(rf"\bL/H[ =:]{{0,4}}({DECIMAL})")
# How nemocube begins the title of a file that it writes from a synthetic grid.
_OUR_MARK = re.compile(r"\s*SYNTHETIC +(?:\[|TEFF=).*\bNEMOCUBE\b")


class Title(NamedTuple):
    """What a model's title says."""

    mh: float | None = None
    vmicro: float | None = None
    alpha: bool = False
    reference: str = ""
    synthetic: bool = False
    mixing_length: float | None = None
    alpha_value: float | None = None  # [alpha/Fe], where the title gives the number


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


class Header(NamedTuple):
    """A title can be wrong, so it is kept apart from the Model's `parameters`, which its numbers give."""

    title: Title
    cards: Cards | None = None
    pradk: float = math.nan
    scale: float | None = None  # the ABUNDANCE SCALE of a deck that lists no elements, and so has no `cards`
    has_convection: bool = False  # whether the column of the convective flux holds anything but zeros
    caveat: str = ""  # what a user must be told about a colour table


def atlas_model(
    variable: str,
    place: Place,
    header: Header,
    labels: tuple[Any, ...],
    values: Floats,
    notes: tuple[Note, ...],
    **parameters: float | None,
) -> Model:
    """A Model of the ATLAS family. A parameter that is None is not stated."""
    stated = {name: value for name, value in parameters.items() if value is not None}
    title = header.title
    return Model(
        variable,
        place,
        stated,
        labels,
        values,
        reference=title.reference,
        synthetic=title.synthetic,
        notes=notes,
        extras=header,
    )


@lru_cache(maxsize=256)
def read_title(text: str) -> Title:
    """What an upper-case title says.

    >>> read_title("SDSC GRID  [-0.5]   VTURB 2.0 KM/S")[:3]
    (-0.5, 2.0, False)
    """
    text = text[:200]
    mh, vmicro = _MH.search(text), _VMICRO.search(text)
    length, alpha = _MIXING_LENGTH.search(text), _ALPHA.search(text)
    unstated_mh = 0.0 if "SOLAR MODEL" in text else None
    reference = CASTELLI_2003 if re.search("NEW ?ODF|ODFNEW", text) else ""
    if "SDSC" in text:
        reference = KURUCZ_1993
    return Title(
        mh=number(mh[1] or mh[3]) if mh else unstated_mh,
        vmicro=float(vmicro[1]) if vmicro else None,
        alpha=bool(mh and (mh[2] or mh[4])),
        reference=reference,
        synthetic=bool(_OUR_MARK.match(text)),
        mixing_length=float(length[1]) or None if length else None,
        alpha_value=float(alpha[1]) if alpha else None,
    )
