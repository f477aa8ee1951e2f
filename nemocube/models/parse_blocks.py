"""The second pass: a variable's values as an array, or as dask blocks that parse their own files."""

import itertools
import math
import uuid
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import schema
from ..array_types import Floats
from ..errors import FormatError
from ..formats import detect, registry
from ..formats.entry import Entry
from ..formats.family import Family
from ..formats.model import Damaged, Model, Place
from ..formats.registry import File, Format
from . import archives, depths, scan
from .archives import Source
from .node_layout import Layout

BLOCK_BYTES = 32 * 2**20
_BLOCK_SAMPLES = 2**25  # that one block reads, where spectra are rebinned onto far fewer


class Job(NamedTuple):
    """Where in a block one model goes, and what the first pass found in it."""

    position: tuple[int, ...]
    digest: int
    scale: depths.Scale | None


Jobs = dict[Source, dict[Place, Job]]


def in_memory(
    entries: Sequence[Entry], indices: NDArray[np.intp], shape: Sequence[int], layout: Layout, family: Family
) -> Floats:
    """The array, from the values that the first pass kept."""
    values = np.full((*shape, *layout.sizes.values()), np.nan)
    for entry, index in zip(entries, indices.tolist(), strict=True):
        layout.put(entry.model, entry.scale, values[tuple(index)], family)
    return values


def lazy(
    entries: Sequence[Entry],
    indices: NDArray[np.intp],
    shape: Sequence[int],
    layout: Layout,
    formats: Sequence[Format],
) -> Any:
    """The dask array. Its blocks follow the files, so that few blocks open each."""
    import dask.array as da

    inner = tuple(layout.sizes.values())
    lengths = _block_lengths(entries, indices, shape, 8 * math.prod(inner))
    needed = layout.for_blocks()
    jobs: dict[tuple[int, ...], Jobs] = {}
    blocks, within = np.divmod(indices, lengths)
    for entry, block, index in zip(entries, blocks.tolist(), within.tolist(), strict=True):
        places = jobs.setdefault(tuple(block), {}).setdefault(entry.source, {})
        places[entry.model.place] = Job(tuple(index), entry.digest, entry.scale)
    chunks = da.core.normalize_chunks((*lengths, *inner), (*shape, *inner))
    name = f"parse-{layout.variable}-{uuid.uuid4().hex}"
    graph = {}
    for block in itertools.product(*(range(len(sizes)) for sizes in chunks)):
        size = tuple(sizes[i] for sizes, i in zip(chunks, block, strict=True))
        graph[(name, *block)] = (partial(_load, jobs.get(block[: len(shape)], {}), size, needed, formats),)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks)))


def _block_lengths(
    entries: Sequence[Entry], indices: NDArray[np.intp], shape: Sequence[int], model_bytes: int
) -> list[int]:
    """A block is a (Teff, log g) plane, and also spans the axes along which single files run."""
    if model_bytes >= 8 * schema.LONG_SPECTRUM:  # as they are stored, so that no chunk needs two blocks
        return schema.long_spectrum_chunks(shape)
    files = np.unique([entry.source.path for entry in entries], return_inverse=True)[1]
    samples = max(entry.model.sampling.size if entry.model.sampling else 1 for entry in entries)
    room = max(1, min(BLOCK_BYTES // model_bytes, _BLOCK_SAMPLES // samples))
    lengths = [1] * len(shape)
    axes = range(len(shape))
    for axis in (*reversed(axes[:2]), *reversed(axes[2:])):
        spanned = len(np.unique(files * shape[axis] + indices[:, axis])) >= 1.5 * (files.max() + 1)
        if axis < 2 or spanned:
            lengths[axis] = min(shape[axis], room)
            room //= lengths[axis]
    return lengths


def _load(jobs: Jobs, shape: tuple[int, ...], layout: Layout, formats: Sequence[Format] = ()) -> Floats:
    """One block, parsed from its files. Pickles of released versions name no formats."""
    formats = formats or registry.formats()
    block = np.full(shape, np.nan)
    for _, group in itertools.groupby(sorted(jobs), key=lambda source: source.path):
        sources = list(group)
        left = set(sources)
        try:
            for source, open_stream in archives.contents(sources[0], sources):
                if source in left and _fill(block, source, open_stream, jobs[source], layout, formats):
                    left.remove(source)
        except Damaged as error:
            raise _changed(sources[0], f" ({error})") from None
        if left:
            raise _changed(min(left), "")
    return block


def _fill(
    block: Floats,
    source: Source,
    open_stream: archives.Opener,
    jobs: dict[Place, Job],
    layout: Layout,
    formats: Sequence[Format],
) -> bool:
    """Whether all the models were found as the first pass saw them."""
    done = 0
    with open_stream() as stream:
        file = File(stream, source)
        format = detect.format_of(file, formats)
        for model in itertools.islice(detect.models_in(file, format, jobs), len(jobs)):
            job = jobs.get(model.place)
            if job is None or scan.digest(model.values) != job.digest:
                return False
            layout.put(model, job.scale, block[job.position], format.family)
            done += 1
    return done == len(jobs)


def read_again(entry: Entry, format: Format) -> Model:
    """A model whose values the first pass dropped."""
    source = entry.source
    try:
        for _, open_stream in archives.contents(source, [source]):
            with open_stream() as stream:
                for model in detect.models_in(File(stream, source), format, [entry.model.place]):
                    if scan.digest(model.values) == entry.digest:
                        return model
    except Damaged as error:
        raise _changed(source, f" ({error})") from None
    raise _changed(source, "")


def _changed(source: Source, detail: str) -> FormatError:
    return FormatError(
        f"{source.at()} has changed or is out of reach since read_grid saw it{detail}. Call read_grid "
        "again. On a cluster, every worker must find the files under the same path."
    )
