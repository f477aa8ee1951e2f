"""What the fitting commands share: --fix and --prior, which take numbers or columns, and a fit's notes."""

from collections.abc import Mapping, Sequence
from typing import Any

import click
import numpy as np
import xarray as xr

from .. import schema
from ..array_types import Bools
from ..errors import InputError, warn
from ..tables import headings
from ..tables.wanted import Wanted, parameter
from . import options, photometry, star_options
from .star_file import Batch, StarFile
from .star_options import STAR

_NO_FIT_REMEDY = (
    "A star needs as many values and priors as there are free parameters. Check the columns used, above, "
    "or hold some parameters with --fix or --prior."
)
fix_option = click.option(
    "--fix",
    multiple=True,
    metavar="NAME[=VALUE]",
    help="Fix a parameter, at the table's values if none is given.",
)
prior_option = click.option(
    "--prior",
    multiple=True,
    metavar="NAME=MEAN,WIDTH",
    help="A Gaussian prior. Each may be a number or a column.",
)


class Constraints:
    """The texts of --fix and --prior. Each value is a number, or the key of a column in a batch.

    Make it before `stars.match`, pass `wanted` to that, and call `check` after it.
    """

    def __init__(self, stars: StarFile, fix: Sequence[str], prior: Sequence[str]) -> None:
        self._stars = stars
        self.comments = [*(f"--fix {text}" for text in fix), *(f"--prior {text}" for text in prior)]
        self.wanted: list[Wanted] = []
        self.fixed: dict[str, float | str] = {}
        self.priors: dict[str, tuple[float | str, float | str]] = {}
        for name, text in options.pairs("--fix", fix).items():
            if name == "ebv" and text in stars.table.names:  # so that e(B-V) is not taken for an error too
                stars.chosen[name] = text
                text = ""
            if text:
                self.fixed[name] = self._value(name, name, text)
            else:
                self.fixed[name] = name
                self.wanted.append(parameter(name))
        for name, text in options.pairs("--prior", prior).items():
            parts = [part.strip() for part in text.split(",")]
            if len(parts) != 2:
                raise InputError("Give each --prior its mean and width, as in --prior logg=4.4,0.1.")
            key = f"the prior on {name}"
            mean = self._value(key, name, parts[0])
            self.priors[name] = mean, self._value(f"the width of {key}", name, parts[1], error_of=key)

    def _value(self, key: str, name: str, text: str, error_of: str | None = None) -> float | str:
        try:
            return float(text)
        except ValueError:
            self._stars.use(key, parameter(name), text, error_of)
            return key

    def check(self) -> None:
        """Refuse --fix NAME if the table has no such column."""
        for one in self.wanted:
            if one.name not in self._stars.found:
                raise self._stars.lacks(one.name, "Give a number, or the heading of a column.")

    def reddening(self, cube: xr.Dataset, max_ebv: float | None) -> Any:
        """The nodes of E(B-V) that the models need, or None."""
        if "ebv" in self.fixed:
            options.refuse(["max_ebv"], "fits E(B-V), and --fix ebv holds it. Leave out one of them.")
            value = self.fixed["ebv"]
            if "ebv" in cube.dims:
                return None
            if value == 0 and "flux" not in cube and "ebv" not in cube.coords:
                del self.fixed["ebv"]  # stored colours are unreddened already
                return None
            return photometry.ebv_nodes(self._stars.span(value) if isinstance(value, str) else [value])
        used = {source.column.position for source in self._stars.sources.values()}
        stated = set()
        for position, name in enumerate(self._stars.table.names):
            meant = headings.parameter_of(name)[0]
            if position not in used:
                stated.add(meant)
            elif meant == "ebv" and name not in self._stars.chosen.values():
                warn(
                    f"{name} is ambiguous, and was taken for the error of B-V. "
                    "If it is the reddening, pass --fix ebv "
                    f"--column 'ebv={name}'."
                )
        if max_ebv is None and "ebv" not in self.priors and stated & {"ebv", "av"}:
            click.echo(
                "Note: the table's E(B-V) is not used. Pass --fix ebv to redden the models by it.", err=True
            )
        if max_ebv is not None and not max_ebv >= 0:
            raise InputError(f"--max-ebv is {max_ebv:g}. Give a positive E(B-V), in mag.")
        return None if max_ebv is None else photometry.ebv_nodes([0, max_ebv])

    def of(self, batch: Batch) -> tuple[dict[str, Any], dict[str, Any]]:
        """`fixed` and `priors` for a batch of stars."""

        def value(source: float | str) -> Any:
            return xr.DataArray(batch.numbers(source), dims=STAR) if isinstance(source, str) else source

        def lacking(source: float | str) -> Bools:
            return np.isnan(batch.numbers(source) if isinstance(source, str) else source) & ~batch.spoilt

        for name, (mean, width) in self.priors.items():
            batch.note(lacking(mean) | lacking(width), f"no prior on {name}")
        fixed = {name: value(source) for name, source in self.fixed.items()}
        return fixed, {name: tuple(map(value, sources)) for name, sources in self.priors.items()}


def note_flags(batch: Batch, result: xr.Dataset, cube: xr.Dataset, fixed: Mapping[str, Any]) -> None:
    """Note the flags of each star's fit in words, and any fixed value that is off the grid."""
    flag = result.flag
    for bit, word in zip(flag.attrs["flag_masks"], flag.attrs["flag_meanings"].split(), strict=True):
        batch.note(flag.values & bit, word.replace("_", " "), _NO_FIT_REMEDY if word == "no_fit" else "")
    batch.note(result.get(schema.FILLED, False), "uses filled models")
    for axis, values in fixed.items():
        if np.ndim(values) and axis in cube.dims:
            batch.note(
                star_options.beyond(cube, axis, values.values) & batch.observed(), f"off the grid in {axis}"
            )
