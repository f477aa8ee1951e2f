"""`nemocube colors`: synthetic photometry of a grid, or of stars within it."""

from typing import TYPE_CHECKING, Any

import click
import dask
import numpy as np
import xarray as xr

from .. import progress, schema
from ..colors.listing import systems_table
from ..errors import InputError
from ..store.open import open_grid
from . import axis_options, options, photometry, star_options, terminal
from .star_options import Stars

if TYPE_CHECKING:
    from ..tables.star_table import StarTable


@click.command("colors", cls=axis_options.CommandWithAxes)
@click.argument("store", required=False)
@star_options.parameter_options
@photometry.colour_options
@click.option(
    "--ebv",
    metavar="E[,E...]",
    help="E(B-V). Several values give a store an axis; a table's column counts too.",
)
@click.option(
    "--magnitudes",
    type=click.Choice(["own", "vega", "ab", "st", "instrumental"]),
    help="Add surface magnitudes and bolometric corrections on this scale; own is each system's.",
)
@click.option("--errors", is_flag=True, help="Add each value's estimated interpolation error.")
@click.option(
    "-o", "--output", metavar="PATH", help="A table for stars, or a .zarr or .nc store for the whole grid."
)
@options.subgrid
@options.overwrite
@options.scheduler
def command(
    store: str | None,
    table: str | None,
    systems: tuple[str, ...],
    ebv: str | None,
    errors: bool,
    output: str | None,
    subgrid: str | None,
    overwrite: bool,
    **how: Any,
) -> None:
    """Colour indices of one star, a table of stars, or the whole grid in STORE.

    Give any further axis of STORE as --NAME VALUE, such as --alpha 0.2, or as a column of the table.
    Without STORE, list the photometric systems.
    """
    if store is None:
        if axis_options.any_given():
            raise click.UsageError("A value along an axis needs a STORE.")
        terminal.table("Photometric systems", systems_table())
        return
    star_options.check_free(output, overwrite)
    given = {axis: how.pop(axis) for axis in schema.AXES}
    listed = star_options.read_table(table)
    one_star = axis_options.any_given() or any(value is not None for value in given.values())
    whole = listed is None and not one_star
    values = [star_options.number("--ebv", text) for text in ebv.split(",")] if ebv else []
    if whole != star_options.is_store(output) or (len(values) > 1 and not whole):
        raise InputError(
            "Give either stars (--teff and so on, or --stars) for a table, with at most one --ebv, "
            "or -o with a .zarr or .nc store for the colours of the whole grid."
        )
    cube = open_grid(store, subgrid=subgrid)
    given |= axis_options.further_axes(cube)
    reddening = _reddening(values, listed)
    if "flux" not in cube and "ebv" not in cube.dims and reddening is not None:
        stored = cube["ebv"].values if "ebv" in cube.coords else 0.0
        if np.all(np.asarray(reddening) == stored):
            reddening = None  # the stored colours have the E(B-V) that is asked for
        elif np.any(stored):
            raise InputError(
                f"This store's colours were reddened by E(B-V)={stored}, and it has no fluxes to redden "
                "anew. Ask for that E(B-V), or use a store of fluxes."
            )
    colours = photometry.colour_cube(cube, photometry.system_names(systems), ebv=reddening, **how)
    if whole:
        from ..store.save import save_grid

        with progress.computing("Synthesising"):
            save_grid(colours, str(output), overwrite=overwrite)
        for line in photometry.remarks(colours):
            click.echo(line)
        click.echo(f"Wrote {output}" + " (synthetic)" * (schema.SYNTHETIC in cube.attrs))
        return
    if values:
        given["ebv"] = values[0]
        if "ebv" not in colours.dims:  # as an axis, it shows in the table
            colours = colours.drop_vars("ebv", errors="ignore").expand_dims(ebv=values)
    if not how["magnitudes"] and colours.sizes.get("color"):
        colours = colours.drop_dims("band", errors="ignore")
    _tabulate(colours, Stars.of(colours, given, listed), errors, output, overwrite)


def _reddening(values: list[float], table: "StarTable | None") -> Any:
    """The E(B-V) to synthesise at: those of --ebv, or else nodes that span the table's column, or None."""
    if values:
        return values[0] if len(values) == 1 else values
    per_star = None if table is None else table.numbers("ebv")
    return None if per_star is None else photometry.ebv_nodes(per_star)


def _tabulate(colours: xr.Dataset, chosen: Stars, errors: bool, output: str | None, overwrite: bool) -> None:
    results = [colours.dwp.interp(chosen.parameters, bounds=chosen.bounds)]
    if errors:
        results.append(colours.dwp.error(chosen.parameters, bounds=chosen.bounds))
    with progress.computing("Synthesising"):
        results = list(dask.compute(*results))
    columns: dict[str, Any] = {}
    for name, kind in (("color_index", ""), ("magnitude", ""), ("bolometric_correction", "_bc")):
        for result, ending in zip(results, ("", "_error"), strict=False):
            if name in result:
                columns |= star_options.by_label(result[name].round(5), kind + ending)
    columns["note"] = chosen.notes(colours, results[0])
    chosen.write(columns, colours, output, overwrite, photometry.remarks(colours))
