"""How `fit-sed` presents a fit: columns, notes, the lines above a table, and one star on the screen."""

from collections.abc import Mapping, Sequence
from typing import Any

import click
import numpy as np
import xarray as xr

from .. import schema
from ..errors import InputError
from . import photometry, terminal
from .star_options import by_label


def _measured(result: xr.Dataset) -> list[str]:
    """The quantities that have an error."""
    return [str(name) for name in result.data_vars if f"{name}_error" in result]


def columns(result: xr.Dataset) -> dict[str, Any]:
    """The results, the flags and the second solution, and then each band's model and residual."""
    names = [key for name in _measured(result) for key in (name, f"{name}_error")]
    names += ["chi2", "dof", "flag", *(str(name) for name in result if str(name).endswith("_second"))]
    found = {f"{name}_fit" if f"{name}_error" in result else name: result[name].values for name in names}
    return found | by_label(result["magnitude"], "_model") | by_label(result["residual"], "_residual")


def details(result: xr.Dataset) -> dict[str, Any]:
    """Notes that say which parameter or band a flag is about, each with its stars."""
    found = {
        f"{name} is not measured": np.isinf(result[f"{name}_error"].values) for name in _measured(result)
    }
    return found | by_label(result["outlier"], " does not fit")


def notes(star: xr.Dataset) -> list[str]:
    """One star's flags in words."""
    flag = star["flag"]
    words = zip(flag.attrs["flag_masks"], flag.attrs["flag_meanings"].split(), strict=True)
    found = [word.replace("_", " ") for bit, word in words if flag.item() & bit]
    found += ["uses filled models"] * bool(star.get(schema.FILLED, False))
    return found + [text for text, marked in details(star).items() if marked]


def comments(cube: xr.Dataset, result: xr.Dataset, asked: Mapping[str, Any]) -> list[str]:
    """What was fitted to what, and everything that was assumed."""
    bands = result["band"].values
    free = result["parameter"].values.tolist()
    floors = result["band_floor"].values
    floor = "; ".join(
        f"{value:g} mag in {' '.join(bands[floors == value]) if np.ptp(floors) else 'every band'}"
        for value in np.unique(floors)
    )
    typed = [f"--{name} {text}" for name in ("mag", "flux", "fix", "prior") for text in asked[name]]
    once = [name for name in ("flux_unit", "sigma", "parallax") if asked[name] is not None]
    typed += [f"--{name.replace('_', '-')} {asked[name]}" for name in once]
    weak = result.attrs["weak_priors"]
    units = [
        f"{name} in {result[name].attrs['units']}"
        for name in _measured(result)
        if result[name].attrs.get("units")
    ]
    scales = [line for line in photometry.remarks(cube.sel(band=bands)) if not line.startswith("synthesize")]
    return [
        f"Fitted {', '.join(free)} to {', '.join(bands)}",
        *([" ".join(typed)] if typed else []),
        f"Errors include the interpolation's, and a floor of {floor}",
        *([f"Where a star has no prior: {weak}"] if weak else []),
        "; ".join(units),
        *scales,
    ]


def _with_error(value: float, error: float) -> str:
    """Both to two digits of the error."""
    if not np.isfinite(value):
        return "not measured"
    if not 0 < error < np.inf:
        return f"{value:.4g} +- {error:g}"
    digits = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{value:.{digits}f} +- {error:.{digits}f}"


def show(star: xr.Dataset, head: Sequence[str]) -> None:
    """Print one star."""
    click.echo(terminal.printable("\n".join(f"# {line}" for line in head)))
    rows = []
    for name in _measured(star):
        value, second = star[name].item(), star[f"{name}_second"].item()
        units = star[name].attrs.get("units", "") if np.isfinite(value) else ""
        other = f" (second solution: {second:.4g})" if np.isfinite(second) else ""
        rows.append([name, f"{_with_error(value, star[f'{name}_error'].item())} {units}{other}"])
    rows.append(["chi2", f"{star['chi2'].item():.1f} for {star['dof'].item()} degrees of freedom"])
    terminal.section("Fit", [*rows, ["note", "; ".join(notes(star)) or "ok"]])
    bands = [star.sel(band=label) for label in star["band"].values]
    records = [
        {
            "band": band["band"].item(),
            "model": f"{band['magnitude'].item():.3f}",
            "residual": f"{band['residual'].item():+.3f}",
            "sigma": f"{band['sigma'].item():.3f}" + "  does not fit" * band["outlier"].item(),
        }
        for band in bands
    ]
    terminal.table("Magnitudes", records)


def save_plot(star: xr.Dataset, path: str) -> None:
    """Draw the star into an image file, whose suffix decides the format."""
    from .. import plots
    from ..plots.common import pyplot

    figure = plots.sed(star).figure
    try:
        figure.savefig(path, dpi=150)
    except ValueError as error:
        raise InputError(f"--plot {path}: {error}.") from None
    finally:
        pyplot().close(figure)
    click.echo(f"Wrote {path}", err=True)
