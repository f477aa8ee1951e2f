"""`--NAME VALUE` for any axis of a store, though the store is opened only after the options are read."""

from collections.abc import Iterator, Sequence
from difflib import get_close_matches

import click
import xarray as xr

from .. import schema

# Where click's context keeps the options that were added for this run, and their values.
_OPTIONS = "nemocube.axis_options"
_VALUES = "nemocube.axis_values"


class CommandWithAxes(click.Command):
    """A command that takes an unknown option with a number for a value along an axis of that name."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        known = {flag for parameter in super().get_params(ctx) for flag in parameter.opts}
        unknown = [flag for flag in dict.fromkeys(_flags_with_numbers(args)) if flag not in known]
        ctx.meta[_VALUES] = {}
        ctx.meta[_OPTIONS] = [
            click.Option([flag, f"axis_{i}"], type=float, hidden=True, expose_value=False, callback=_keep)
            for i, flag in enumerate(unknown)
        ]
        return super().parse_args(ctx, args)

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        return [*super().get_params(ctx), *ctx.meta.get(_OPTIONS, [])]


def _flags_with_numbers(args: Sequence[str]) -> Iterator[str]:
    """The long options that are given a number, as `--alpha 0.2` or `--alpha=0.2`."""
    for word, following in zip(args, [*args[1:], ""], strict=False):
        flag, equals, attached = word.partition("=")
        if not flag.startswith("--") or not flag[2:].replace("-", "_").isidentifier():
            continue
        try:
            float(attached if equals else following)
        except ValueError:
            continue
        yield flag


def _keep(ctx: click.Context, option: click.Parameter, value: float | None) -> None:
    if value is not None:
        ctx.meta[_VALUES][option.opts[0]] = value


def any_given() -> bool:
    """Whether a value was given for an axis that has no option of its own."""
    return bool(click.get_current_context().meta[_VALUES])


def further_axes(cube: xr.Dataset) -> dict[str, float]:
    """The values given for axes that have no option of their own. Refuses a name that is no axis."""
    ctx = click.get_current_context()
    # Another program's store may have a dim such as alpha without the mark of an axis.
    axes = dict.fromkeys([*schema.axes_of(cube), *(name for name in schema.AXIS_TABLE if name in cube.dims)])
    values = {}
    for flag, value in ctx.meta[_VALUES].items():
        name = flag.removeprefix("--")
        name = name if name in axes else name.replace("-", "_")
        if name not in axes:
            choices = {own for parameter in ctx.command.params for own in parameter.opts}
            choices |= {f"--{axis}" for axis in axes}
            guess = "".join(f" Did you mean {close}?" for close in get_close_matches(flag, choices, 1))
            raise click.UsageError(
                f"No such option: {flag}, and the grid has no axis {name}. "
                f"Its axes are {', '.join(axes) or 'none'}.{guess}"
            )
        values[name] = value
    return values
