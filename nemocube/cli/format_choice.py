"""The choices of `--format`."""

import click

from ..formats import registry


class WritableFormat(click.Choice):  # type: ignore[type-arg]
    """The formats that have a writer when the command runs, so that one registered later is among them."""

    def __init__(self) -> None:
        self.case_sensitive = True

    @property
    def choices(self) -> list[str]:  # type: ignore[override]
        return registry.writable()
