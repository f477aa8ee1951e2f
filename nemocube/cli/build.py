"""`nemocube build`: model files become a store."""

import warnings
from typing import Any

import click
import numpy as np
import xarray as xr

from .. import progress, schema, status
from ..errors import NemocubeWarning
from ..formats import registry
from ..formats.report import REPORT_ATTR
from ..models import read
from ..store.save import save_grid
from . import options
from .star_options import check_free


def _selection(ctx: click.Context, option: click.Parameter, pairs: tuple[str, ...]) -> dict[str, Any]:
    """NAME=VALUE as `select=`. A name given twice selects both values."""
    values: dict[str, list[float | str]] = {}
    for pair in pairs:
        name, _, value = (part.strip() for part in pair.partition("="))
        if not name or not value:
            raise click.BadParameter(f"{pair!r} is not NAME=VALUE, such as vmicro=2.")
        try:
            values.setdefault(name, []).append(float(value))
        except ValueError:
            values[name].append(value)
    return {name: given if len(given) > 1 else given[0] for name, given in values.items()}


def _wavelengths(ctx: click.Context, option: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    try:
        first, last, step = map(float, text.split(":"))
        if 0 < first < last and 0 < step <= last - first and (last - first) / step < 1e8:
            return first + step * np.arange(int((last - first) / step + 1e-6) + 1)
    except ValueError:
        pass
    raise click.BadParameter(f"{text!r} is not FIRST:LAST:STEP in nm, such as 300:2500:0.5.")


@click.command("build", epilog=f"A model file is {registry.readable()}.")
@click.argument("paths", nargs=-1, required=True)
@click.option(
    "-o", "--output", required=True, metavar="STORE", help="The store to write: .zarr, .nc or a URL."
)
@click.option("--alpha/--no-alpha", default=None, help="Take the alpha-enhanced or the scaled-solar models.")
@click.option("--mh", type=float, help="[M/H] of the files that state none.")
@click.option("--vmicro", type=float, help="Microturbulence, in km/s, of the files that state none.")
@click.option(
    "--select",
    multiple=True,
    metavar="NAME=VALUE",
    callback=_selection,
    help="Take only these models, where there are several sets. May be repeated.",
)
@click.option(
    "--wavelength", metavar="FIRST:LAST:STEP", callback=_wavelengths, help="Rebin spectra onto these, in nm."
)
@click.option("--skip-broken", is_flag=True, help="Leave out damaged model files instead of stopping.")
@click.option("--keep-strays", is_flag=True, help="Give off-grid models axis values of their own.")
@click.option("--subgrids", is_flag=True, help="Make each folder a subgrid. NEMO's layout needs no flag.")
@options.overwrite
@options.scheduler
def command(paths: tuple[str, ...], output: str, subgrids: bool, overwrite: bool, **keywords: Any) -> None:
    """Build a store from model files, folders, patterns and archives.

    Everything that is skipped or settled is listed, with its file and line.
    """
    chosen = read.Options(**keywords)
    check_free(output, overwrite)
    found = read.look(paths[0] if len(paths) == 1 else paths, chosen)
    several = subgrids or len(read.subgrids_in(found)) > 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NemocubeWarning)  # the report has them in full
        grid = read.several_grids(found, chosen) if several else read.one_grid(found, chosen)
    del found
    cubes = [node.dataset for node in grid.subtree] if isinstance(grid, xr.DataTree) else [grid]
    for cube in cubes:
        for line in cube.attrs[REPORT_ATTR].splitlines():
            click.echo(line, err=True)
    with progress.computing("Writing the store"):
        save_grid(grid, output, overwrite=overwrite)
    for cube in cubes:
        if "status" in cube:
            click.echo(_summary(cube))
    click.echo(f"Wrote {output}")


def _summary(cube: xr.Dataset) -> str:
    dims = [str(dim) for dim in cube["status"].dims]
    names = ("structure", "flux", "color_index", "bolometric_correction")
    flags = {name: status.node_status(cube, name, dims) for name in names if name in cube}
    held = ", ".join(f"{np.count_nonzero(own):,} with {name}" for name, own in flags.items())
    axes = " x ".join(f"{cube.sizes[axis]} {axis}" for axis in dims)
    name = f"{cube.attrs['subgrid']}: " if "subgrid" in cube.attrs else ""
    kind = "synthetic models" if schema.SYNTHETIC in cube.attrs else "models"
    return f"{name}{np.count_nonzero(cube['status']):,} {kind} ({held}) on {axes}"
