"""`nemocube fit`: stellar parameters from a table of colour indices."""

from typing import TYPE_CHECKING, Any

import click
import numpy as np
import xarray as xr

from .. import progress, schema
from ..errors import InputError
from ..store.open import open_grid
from . import options, photometry, star_options

if TYPE_CHECKING:
    from ..tables.star_table import StarTable

_ERROR_HEADINGS = ("{}_error", "{}_err", "e_{}", "sigma_{}")


@click.command("fit")
@click.argument("store")
@click.option(
    "--stars", "path", required=True, metavar="TABLE", help="The observations: CSV, ECSV, FITS or VOTable."
)
@photometry.colour_options
@click.option(
    "--sigma", type=float, help="The error of indices that have no error of their own in the table."
)
@click.option(
    "--fix",
    multiple=True,
    metavar="NAME[=VALUE]",
    help="Fix a parameter, at the table's values if none is given.",
)
@click.option(
    "--prior",
    multiple=True,
    metavar="NAME=MEAN,WIDTH",
    help="A Gaussian prior. Each may be a number or a column.",
)
@click.option("--max-ebv", type=float, help="Fit E(B-V) too, from 0 to this.")
@click.option("-o", "--output", metavar="TABLE", help="Where to write the result; by default it is printed.")
@options.subgrid
@options.overwrite
@options.scheduler
def command(
    store: str,
    path: str,
    systems: tuple[str, ...],
    sigma: float | None,
    fix: tuple[str, ...],
    prior: tuple[str, ...],
    max_ebv: float | None,
    output: str | None,
    subgrid: str | None,
    overwrite: bool,
    **how: Any,
) -> None:
    """Fit the colours of STORE to a table of stars.

    Head the columns like uvby:b-y, or like b-y with --system. An index's error is read from a column such
    as b-y_error or e_b-y. Empty cells are left out of that star's fit.
    """
    from ..tables.star_table import read_stars

    star_options.check_free(output, overwrite)
    table = read_stars(path)
    named = photometry.system_names(systems)
    fixed = {name: _value(table, text or name) for name, text in star_options.pairs("--fix", fix).items()}
    priors = {
        name: tuple(_value(table, part) for part in text.split(","))
        for name, text in star_options.pairs("--prior", prior).items()
    }
    if any(len(moments) != 2 for moments in priors.values()):
        raise InputError("Give each --prior its mean and width, as in --prior logg=4.4,0.1.")
    reddening = None
    if "ebv" in fixed:
        reddening = photometry.ebv_nodes(np.atleast_1d(fixed["ebv"]))
    elif max_ebv is not None:
        reddening = photometry.ebv_nodes([0, max_ebv])
    if reddening is None and table.numbers("ebv") is not None:
        click.echo(
            "Note: the table's E(B-V) is not used. Pass --fix ebv to redden the models by it.", err=True
        )
    colours = photometry.colour_cube(open_grid(store, subgrid=subgrid), named, ebv=reddening, **how)
    headings = _headings(table, [str(label) for label in colours.color.values], bool(named))
    observed = {label: star_options.column(table, heading, "") for label, heading in headings.items()}
    errors = {label: _errors(table, heading, observed[label], sigma) for label, heading in headings.items()}
    _note_near_misses(table, [str(label) for label in colours.color.values], headings)
    colours = colours.sel(color=list(headings)).drop_dims("band", errors="ignore")
    with progress.computing("Synthesising"):
        colours = colours.compute()
    lacking = [label for label in headings if colours.color_index.sel(color=label).isnull().all()]
    fitted = [label for label in headings if label not in lacking]
    if not fitted:
        raise InputError(f"No model of {store} has {', '.join(lacking)}. Fit other indices, or another grid.")
    left_out = [f"Left out, since no model has it: {label}" for label in lacking]
    for text in left_out:
        click.echo(f"Warning: {text}", err=True)
    with progress.computing("Fitting"):
        parts = {label: observed[label].chunk(10_000) for label in fitted}
        result = colours.color_index.dwp.fit(parts, sigma=errors, fixed=fixed, priors=priors).compute()
    free = list(result.parameter.values)
    columns = {
        f"{name}_fit" if name in free else str(name): v.values
        for name, v in result.data_vars.items()
        if v.ndim == 1
    }
    columns["note"] = _notes(result)
    comments = [
        f"Fitted {', '.join(free)} to {', '.join(fitted)}",
        *left_out,
        *(f"--fix {text}" for text in fix),
        *(f"--prior {text}" for text in prior),
    ]
    star_options.write_table(
        table, columns, colours, output, overwrite, [*comments, *photometry.remarks(colours)]
    )


def _value(table: "StarTable", text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return star_options.column(table, text.strip(), "Give a number, or the heading of a column.")


def _headings(table: "StarTable", labels: list[str], short: bool) -> dict[str, str]:
    """The table's heading for each index that it has."""
    found = {label: label for label in labels if label in table.names}
    for label in labels if short else ():
        if (heading := label.partition(":")[2]) in table.names and label not in found:
            if heading in found.values():
                raise InputError(
                    f"The column {heading} fits several of the systems. Head it in full, such as {label}."
                )
            found[label] = heading
    if not found:
        raise InputError(
            f"No column of {table.source} is a colour index; its columns are {', '.join(table.names)}. "
            f"Head them like {labels[0]}, or name their system with --system."
        )
    return found


def _note_near_misses(table: "StarTable", labels: list[str], headings: dict[str, str]) -> None:
    """Point out headings that differ from an index only in case, which matters: b-y is not B-Y."""
    meant = [*labels, *(label.partition(":")[2] for label in labels)]
    meant += [form.format(heading) for heading in headings.values() for form in _ERROR_HEADINGS]
    for name in table.names:
        if name not in meant and (close := [own for own in meant if own.lower() == name.lower()]):
            click.echo(f"Note: the column {name} is not used. If it means {close[0]}, head it so.", err=True)


def _errors(table: "StarTable", heading: str, observed: xr.DataArray, sigma: float | None) -> xr.DataArray:
    forms = [form.format(heading) for form in _ERROR_HEADINGS]
    own = [name for name in table.names if name in forms]
    errors = star_options.column(table, own[0], "") if own else observed * np.nan
    if sigma is None and (lacking := np.flatnonzero(errors.isnull() & observed.notnull())).size:
        raise InputError(
            f"{heading} of star {lacking[0] + 1} has no error. "
            f"Pass --sigma, or fill a column {heading}_error."
        )
    return errors if sigma is None else errors.fillna(sigma)


def _notes(result: xr.Dataset) -> list[str]:
    """For each star: "ok", or the flags of its fit in words."""
    words = dict(
        zip(result.flag.attrs["flag_masks"], result.flag.attrs["flag_meanings"].split(), strict=True)
    )
    filled = np.broadcast_to(result.get(schema.FILLED, False), result.flag.shape)
    notes = []
    for flag, uses_filled in zip(result.flag.values, filled, strict=True):
        remarks = [word.replace("_", " ") for bit, word in words.items() if flag & bit]
        if uses_filled:
            remarks.append("uses filled models")
        notes.append("; ".join(remarks) or "ok")
    return notes
