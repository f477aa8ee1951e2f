"""Recognise a file by its content, and hand it to its format."""

from collections.abc import Iterator, Sequence
from typing import IO

from . import registry
from .entry import Source
from .model import Damaged, Model, NotAModel, Wanted
from .registry import File, Format


def format_of(file: File, formats: Sequence[Format]) -> Format:
    """The first of the formats that recognises the file. Raises NotAModel or Damaged."""
    for format in formats:
        if format.recognise and format.recognise(file):
            return format
    if not file.start.strip():
        raise NotAModel("an empty file")
    if file.start.startswith("VERSION HTTPS://GIT-LFS"):
        raise Damaged("this is a Git LFS pointer in place of the file; `git lfs pull` fetches it")
    raise NotAModel(f"not {registry.readable()}")


def models_in(file: File, format: Format, wanted: Wanted = None) -> Iterator[Model]:
    """The models of a file, one at a time."""
    if format.read is None:
        reason = format.refusal or "which nemocube does not read"
        raise NotAModel(f"{registry.with_article(format.description)}, {reason}")
    for model in format.read(file, wanted):
        if wanted is None or model.place in wanted:
            yield model


def parse(stream: IO[bytes], wanted: Wanted = None) -> Iterator[Model]:
    """The models in a nameless stream of any known format."""
    file = File(stream, Source("", ""))
    yield from models_in(file, format_of(file, registry.formats()), wanted)
