"""`nemocube interp`: models between the nodes."""

from pathlib import Path
from typing import Any

import click
import numpy as np
import xarray as xr

from .. import progress, schema, status
from ..errors import InputError, warn
from ..store.open import open_grid
from . import axis_options, options, star_options
from .format_choice import WritableFormat
from .star_options import STAR, Stars


@click.command("interp", cls=axis_options.CommandWithAxes)
@click.argument("store")
@star_options.parameter_options
@click.option("--ebv", type=float, help="E(B-V), if the store has that axis.")
@click.option(
    "-o", "--output", metavar="PATH", help="A model file, a table, a store, or a folder for many models."
)
@click.option("--format", "format_", type=WritableFormat(), help="Of model files; by default atlas9.")
@click.option(
    "--write-vmicro", type=float, help="The microturbulence to write, in km/s, if not the model's own."
)
@click.option(
    "--layers",
    type=click.IntRange(min=2),
    metavar="N",
    help="Thin a model file to this many layers. SYNTHE holds 99, and MOOG 100.",
)
@click.option(
    "--abundances",
    type=click.Choice(["absolute", "offsets", "all"]),
    help="What a MOOG model lists: the elements that are not scaled-solar, at the model's values (absolute, "
    "the default) or as offsets from MOOG's own Sun; or all elements.",
)
@click.option(
    "--variable", metavar="NAME", help="What to interpolate, such as flux; by default the structure."
)
@options.subgrid
@options.overwrite
@options.scheduler
def command(
    store: str,
    table: str | None,
    output: str | None,
    format_: str | None,
    write_vmicro: float | None,
    layers: int | None,
    abundances: str | None,
    variable: str | None,
    subgrid: str | None,
    overwrite: bool,
    **given: float | None,
) -> None:
    """Interpolate STORE at one star or a table of stars.

    The suffix of the output decides: .zarr, .nc, .nc4 and .netcdf get every variable, and .csv, .ecsv, .fits
    and .vot a table. Any other name gets a model file, or with --stars is a folder of them. Without an
    output, one star's model is printed.

    Give any further axis of STORE as --NAME VALUE, such as --alpha 0.2, or as a column of the table.
    """
    from ..tables.star_table import is_table_name

    star_options.check_free(output, overwrite)
    cube = open_grid(store, subgrid=subgrid)
    given |= axis_options.further_axes(cube)
    chosen = Stars.of(cube, given, star_options.read_table(table))
    names = [
        name
        for name in ("structure", "color_index", "flux", *cube.data_vars)
        if name in cube and name not in status.flag_names(cube)
    ]
    if variable not in (None, *names) or not names:
        raise InputError(f"{store} has no variable {variable}. Choose one of {sorted(set(map(str, names)))}.")
    file_options = {"--format": format_, "--layers": layers, "--abundances": abundances}
    for_files = [option for option, value in file_options.items() if value]
    name = variable or ("structure" if for_files else str(names[0]))
    as_table = name != "structure" or is_table_name(output or "")
    no_model_files = as_table or star_options.is_store(output)
    if name not in cube or (for_files and no_model_files):
        raise InputError(
            f"{for_files[0]} writes a structure as a model file. "
            "Use a grid of structures, and a name such as sun.mod."
        )
    if write_vmicro is not None and no_model_files:
        warn("--write-vmicro is for model files, and changes nothing in a table or a store.")
    if variable or not star_options.is_store(output):
        others = [n for n in cube.data_vars if n != name and n not in status.flag_names(cube)]
        cube = cube.drop_vars([n for n in others if as_table or n in ("flux", "color_index", "magnitude")])
    if (
        name == "structure"
        and cube.sizes.get("vmicro") == 1
        and given["vmicro"] not in (None, *cube.vmicro.values)
    ):
        raise InputError(
            f"The grid has only vmicro={cube.vmicro.item():g}. Leave out --vmicro; "
            "--write-vmicro sets the value that a model file gives to the synthesis code."
        )
    result = cube.dwp.interp(chosen.parameters, bounds=chosen.bounds)
    with progress.computing("Interpolating"):
        if star_options.is_store(output):
            _save(result, cube, chosen, str(output), overwrite)
            return
        result = result.compute()
    if chosen.table is None and result.get(schema.FILLED, False):
        click.echo("Note: filled models went into this one.", err=True)
    if as_table:
        _tabulate(result, name, cube, chosen, output, overwrite)
    else:
        how = {
            "format": format_ or "atlas9",
            "vmicro": write_vmicro,
            "layers": layers,
            "abundances": abundances or "absolute",
        }
        _write_models(result, cube, chosen, output, how, overwrite)


def _save(result: xr.Dataset, cube: xr.Dataset, chosen: Stars, output: str, overwrite: bool) -> None:
    from ..store.save import save_grid
    from ..tables.star_table import as_arrays

    if chosen.table is not None:
        notes = chosen.notes(cube, result.drop_vars(schema.UNPHYSICAL, errors="ignore"))
        result = result.assign_coords(note=(STAR, np.array(notes, dtype=object)))
        theirs = as_arrays(chosen.table, [str(name) for name in (*result.variables, *result.dims)])
        result = result.assign_coords({name: (STAR, values) for name, values in theirs.items()})
    save_grid(result, output, overwrite=overwrite)
    click.echo(f"Wrote {output}" + " (synthetic)" * (schema.SYNTHETIC in cube.attrs))


def _tabulate(
    result: xr.Dataset, name: str, cube: xr.Dataset, chosen: Stars, output: str | None, overwrite: bool
) -> None:
    values = result[name].transpose(*[STAR] * (chosen.table is not None), ...)
    dims = [dim for dim in values.dims if dim != STAR]
    units = [f"{name} in {values.attrs['units']}"] if values.attrs.get("units") else []
    if chosen.table is None and name in ("structure", "flux"):
        star = ", ".join(f"{axis}={value:g}" for axis, value in chosen.parameters.items())
        if name == "structure":
            columns = {"log_tau_ross": result["log_tau_ross"].values} | star_options.by_label(values)
            units += [f"{k} in {u}" for k, u in zip(values.quantity.values, values.units.values, strict=True)]
        else:
            columns = {"wavelength": result["wavelength"].values, name: values.values}
            units.append("wavelength in nm")
        star_options.write_table(None, columns, cube, output, overwrite, [star, "; ".join(units)])
    elif len(dims) > 1:
        raise InputError(
            f"{name} has the dims {dims}, too many for a row of a table. Write to a .zarr or .nc store."
        )
    else:
        columns = star_options.by_label(values) if dims else {name: values.values}
        chosen.write(columns | {"note": chosen.notes(cube, result)}, cube, output, overwrite, units)


def _write_models(
    result: xr.Dataset,
    cube: xr.Dataset,
    chosen: Stars,
    output: str | None,
    how: dict[str, Any],
    overwrite: bool,
) -> None:
    from ..models.write import render, write_model

    if chosen.table is None and output is None:
        click.echo(render(result, **how), nl=False)
    elif output is None:
        raise InputError(
            "Many models need a place. Give -o a folder for model files, or a .zarr or .nc store."
        )
    elif chosen.table is None:
        write_model(result, output, overwrite=overwrite, **how)
        click.echo(f"Wrote {output}" + " (synthetic)" * (schema.SYNTHETIC in cube.attrs))
    else:
        notes = chosen.notes(cube, result)
        found = result.structure.notnull().any(["depth", "quantity"]).values
        digits = len(str(len(found)))
        files = [f"star{i + 1:0{digits}}.mod" if ok else "" for i, ok in enumerate(found)]
        Path(output).mkdir(parents=True, exist_ok=True)
        with progress.bar("Writing models", len(files)) as update:
            for i in np.flatnonzero(found):
                write_model(result.isel({STAR: i}), Path(output, files[i]), overwrite=overwrite, **how)
                update(completed=i)
        chosen.write({"file": files, "note": notes}, cube, str(Path(output, "stars.csv")), overwrite)
