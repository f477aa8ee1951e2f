"""The `nemocube` command. Each subcommand is a module here that defines `command`."""

import warnings
from importlib import import_module
from typing import Any

import click

from .. import __version__
from ..errors import NemocubeError, NemocubeWarning

COMMANDS = (
    "demo",
    "build",
    "info",
    "fill",
    "interp",
    "colors",
    "audit",
    "fit",
    "fit-sed",
    "publish",
    "verify",
    "seal",
    "catalog",
)


class _Commands(click.Group):
    """Loads only the subcommand that runs, and prints errors and warnings without tracebacks."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        module = cmd_name.replace("-", "_")
        return import_module(f"{__name__}.{module}").command if cmd_name in COMMANDS else None

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("default", NemocubeWarning)
            warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (NemocubeError, OSError) as error:
                message = getattr(error, "_shell_message", None) or str(error)
                raise click.ClickException(message) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="nemocube")
def main() -> None:
    """Build, fill, interpolate and publish grids of stellar model atmospheres."""
