"""`nemocube colors --apparent`: each star's size and distance, from an option or from a table's column."""

from collections.abc import Callable
from math import inf
from typing import Any

import click
import numpy as np
import xarray as xr

from ..array_types import Bools
from ..errors import InputError
from ..schema import STAR_UNITS
from ..tables import matching
from ..tables.wanted import Wanted, parameter
from .star_file import Batch, StarFile
from .star_options import STAR

# One of each pair is needed. If a table has both, the first is used.
_PAIRS = (("radius", "luminosity"), ("distance", "parallax"))
# A bare R, L or d is left out, since it may be a magnitude, a longitude or a diameter.
_SPELLINGS = {
    "radius": ("rad", "rstar", "R/Rsun", "st_rad", "radius_gspphot", "radius_flame"),
    "luminosity": ("lum", "lstar", "L/Lsun", "lum_flame"),
    "distance": ("dist", "sy_dist", "distance_gspphot", "r_med_geo", "rgeo"),
    "parallax": ("plx",),
}
OPTIONS = {
    "radius": "In solar radii. It implies --apparent, as do the next three.",
    "luminosity": "In solar luminosities, in place of the radius.",
    "distance": "In pc. 10 gives absolute magnitudes.",
    "parallax": "In mas, in place of the distance.",
}


def apparent_options(command: Callable[..., Any]) -> Callable[..., Any]:
    for name, text in reversed(OPTIONS.items()):
        command = click.option(f"--{name}", type=float, help=text)(command)
    text = "Add apparent magnitudes, from a table's radius or luminosity and distance or parallax."
    return click.option("--apparent", is_flag=True, help=text)(command)


def _wanted(name: str) -> Wanted:
    return parameter(name, *_SPELLINGS[name], unit=STAR_UNITS[name], limits=(0, inf))


class Placement:
    """The stars' sizes and distances: `shared` has those of the options, and `wanted` those of columns."""

    def __init__(self, typed: dict[str, float | None], stars: StarFile | None) -> None:
        self.shared = {name: value for name, value in typed.items() if value is not None}
        self.wanted: list[Wanted] = []
        for name, value in self.shared.items():
            if not 0 < value < inf:
                raise InputError(f"--{name} is {value:g}. Give a positive number, in {STAR_UNITS[name]}.")
        for first, second in _PAIRS:
            if first in self.shared and second in self.shared:
                raise InputError(f"Give --{first} or --{second}, not both.")
            if first not in self.shared and second not in self.shared:
                self.wanted.append(self._column(stars, first, second))

    @staticmethod
    def _column(stars: StarFile | None, first: str, second: str) -> Wanted:
        hint = " --distance 10 gives absolute magnitudes." * (first == "distance")
        if stars is None:
            raise InputError(f"Apparent magnitudes need --{first} or --{second}.{hint}")
        chosen_first = sorted((first, second), key=lambda name: not stars.chosen.get(name))
        passed_over = [name for name in (first, second) if stars.chosen.get(name) == ""]
        stars.chosen = {name: heading for name, heading in stars.chosen.items() if name not in passed_over}
        for name in (name for name in chosen_first if name not in passed_over):
            chosen = {name: stars.chosen[name]} if name in stars.chosen else {}
            if matching.match(stars.table.head.headings, [_wanted(name)], chosen):
                return _wanted(name)
        raise stars.lacks(
            f"{first} or {second}",
            f"Choose one with --column {first}=HEADING, or give all stars one value with --{first}.{hint}",
        )

    @property
    def comment(self) -> str:
        names = [*self.shared, *(one.name for one in self.wanted)]
        return "Magnitudes are apparent, from the " + " and the ".join(
            f"{n} in {STAR_UNITS[n]}" for n in names
        )

    def apply(self, at_surface: xr.Dataset, batch: Batch | None = None) -> xr.Dataset:
        """The interpolated stars, seen from their distances."""
        columns = {one.name: xr.DataArray(batch.numbers(one.name), dims=STAR) for one in self.wanted if batch}
        bounds = "nan" if columns else "raise"
        return at_surface.colors.apparent(**self.shared, **columns, bounds=bounds)

    def note_gaps(self, seen: xr.Dataset, batch: Batch, usable: Bools) -> Bools:
        """Note the stars that have colours but no magnitudes, and return those that have both."""
        for one in self.wanted:
            lacking = usable & np.isnan(seen["distance" if one.name == "parallax" else one.name].values)
            remedy = f"Check the column of {one.name}, which is read in {one.unit}."
            batch.note(lacking, f"no magnitudes: no usable {one.name}", remedy)
            usable = usable & ~lacking
        return usable
