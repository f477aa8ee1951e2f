"""Options that several commands share."""

from collections.abc import Sequence

import click
from click.core import ParameterSource

from ..errors import InputError, StoreError, require


def _connect(ctx: click.Context, _: click.Parameter, address: str | None) -> None:
    if address is None:
        return
    distributed = require("distributed", "distributed", "--scheduler")
    try:
        ctx.with_resource(distributed.Client(address, timeout=10))
    except (OSError, ValueError) as error:
        raise StoreError(
            f"No dask scheduler answers at {address} ({error}). "
            "Check the address, or leave out --scheduler to work on this machine."
        ) from error


scheduler = click.option(
    "--scheduler",
    metavar="ADDRESS",
    callback=_connect,
    expose_value=False,
    help="Run on the dask cluster at this address.",
)
subgrid = click.option("--subgrid", metavar="NAME", help="The subgrid to use, if the store holds several.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
column = click.option(
    "--column",
    multiple=True,
    metavar="NAME=HEADING",
    help="Take NAME, such as teff, b-y or b-y_error, from this column; NAME= takes it from none.",
)
bounds = click.option(
    "--bounds",
    type=click.Choice(["raise", "nan", "extrapolate"]),
    help="For a star off the grid: stop (the default for one star), leave it without a result (the default "
    "for a table), or extrapolate and mark it.",
)


def typed(*names: str) -> list[str]:
    """The options that the user typed, even with their default value: of these parameters, or of all."""
    context = click.get_current_context(silent=True)
    if context is None:
        return []
    return [
        parameter.opts[-1]
        for parameter in context.command.params
        if (parameter.name in names or not names)
        and context.get_parameter_source(str(parameter.name)) not in (None, ParameterSource.DEFAULT)
    ]


def refuse(names: Sequence[str], cause: str) -> None:
    """Refuse the first of these parameters that was typed, since it would change nothing."""
    if given := typed(*names):
        raise InputError(f"{given[0]} {cause}")


def pairs(option: str, texts: Sequence[str]) -> dict[str, str]:
    """NAME=VALUE options as a mapping. A bare NAME has an empty value."""
    found = {name.strip(): value.strip() for name, _, value in (text.partition("=") for text in texts)}
    if len(found) < len(texts):
        raise InputError(f"{option} names something twice: {', '.join(texts)}. Give each once.")
    return found
