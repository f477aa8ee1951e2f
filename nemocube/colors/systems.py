"""A photometric system: named bands, and indices that are linear in their magnitudes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise

from ..errors import InputError
from .bands import Band

SCALES = ("vega", "ab", "st", "instrumental")


@dataclass(frozen=True)
class Index:
    """A linear combination of magnitudes (`terms`) or of earlier indices (`of`).

    With a `zero_point` or a `standard`, the terms are instrumental magnitudes and a constant is added.
    With neither, they are the magnitudes of the result, on whichever scale those are.
    """

    terms: Mapping[str, float] = field(default_factory=dict)
    of: Mapping[str, float] = field(default_factory=dict)
    constant: float = 0.0
    star: str = ""  # the standard star, which has the value `standard`
    standard: float | None = None
    zero_point: float | None = None
    resolved_zero_point: float | None = None  # replaces zero_point where no band is undersampled
    note: str = ""


@dataclass(frozen=True, eq=False)
class System:
    """Bands and indices by name. A result labels them `<system>:<name>`."""

    name: str
    bands: Mapping[str, Band]
    indices: Mapping[str, Index]
    title: str = ""
    magnitudes: str | None = "ab"  # the system's own scale, one of SCALES. None leaves it to each band.
    stars: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    references: tuple[str, ...] = ()


def plain_colors(bands: Mapping[str, Band]) -> dict[str, Index]:
    """The colours of bands that neighbour in wavelength, and of three bands the outer pair too."""
    names = sorted(bands, key=lambda name: bands[name].pivot)
    pairs = [*pairwise(names), *([(names[0], names[2])] if len(names) == 3 else [])]
    colors = {f"{blue}-{red}": Index({blue: 1, red: -1}) for blue, red in pairs}
    if len(colors) < len(pairs):
        raise InputError(f"Two colours of the bands {names} would have one name. Rename those with a hyphen.")
    return colors
