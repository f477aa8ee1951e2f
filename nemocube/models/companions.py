"""Find the file that holds the wavelengths of others, such as PHOENIX's WAVE file."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from ..array_types import Floats
from ..errors import FormatError
from ..formats.entry import Entry, Source
from ..formats.model import Damaged
from ..formats.registry import Format
from ..formats.sampling import Companion
from . import archives

# PHOENIX's site has the WAVE file two folders above the spectra.
_FOLDERS_UP = 2


def wavelengths_for(
    entry: Entry, companion: Companion, size: int, scanned: Mapping[Source, Format]
) -> Floats:
    """The `size` wavelengths, in nm, of a spectrum. `scanned` has the format of each file of the build."""
    given = [source for source, format in scanned.items() if format.name == companion.format]
    others = []
    for sources in (given, *_nearby(entry.source, companion)):
        found = {source: _read(source, companion) for source in sources}
        fitting = [source for source, nm in found.items() if nm.size == size]
        for source in fitting[1:]:
            if not np.array_equal(found[source], found[fitting[0]]):
                raise FormatError(
                    f"{fitting[0].at()} and {source.at()} hold different wavelengths, and either could "
                    f"belong to {entry.where}. Remove one, or build their spectra separately."
                )
        if fitting:
            return found[fitting[0]]
        others += [f"{source.at()} has {nm.size:,}" for source, nm in found.items()]
    cause = others[0] if others else "none was found"
    raise FormatError(
        f"{entry.where} takes its {size:,} wavelengths from a file {companion.pattern}, but {cause}. "
        "Put that file beside the spectra, or name it among the paths."
    )


def _nearby(spectrum: Source, companion: Companion) -> Iterator[list[Source]]:
    """The files of that name in the spectrum's folder, and then in each of the folders above it."""
    for folder in list(Path(spectrum.path).parents)[: _FOLDERS_UP + 1]:
        paths = sorted(path for path in folder.glob(companion.pattern) if path.is_file())
        yield [Source(str(path), path.name) for path in paths]


def _read(source: Source, companion: Companion) -> Floats:
    try:
        for _, open_stream in archives.contents(source, [source] if source.member else None):
            with open_stream() as stream:
                return companion.read(stream)
        raise Damaged("it holds no wavelengths")
    except Damaged as error:
        raise FormatError(f"{source.at(error.place)}: {error}. Mend the file or fetch it again.") from None
