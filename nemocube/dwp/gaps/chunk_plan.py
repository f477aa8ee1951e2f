"""Which chunks of a lazy grid hold the gaps of a fill, and the models that it draws on.

One plan serves all tasks of a fill, and each task looks up its own share. That keeps dask's graph small.
Nodes and chunks are flat indices. A *part* is a set of gaps that one task fills.
"""

import pickle
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...array_types import Bools, Ints
from .methods import Filler


def grouped(keys: Ints) -> Iterator[tuple[int, Ints]]:
    """Each distinct key, and where it occurs."""
    order = np.argsort(keys, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        yield int(keys[rows[0]]), rows


class ChunkPlan:
    """A filler's gaps and sources, sorted by the chunks of the nodes. `empty` marks nodes without values."""

    def __init__(self, filler: Filler, chunks: tuple[tuple[int, ...], ...], empty: Bools) -> None:
        self.filler = filler
        self.empty = empty
        self.counts = tuple(map(len, chunks))
        self.edges = [np.cumsum([0, *lengths]) for lengths in chunks]
        self.chunk_of_gap = self._place(filler.gaps)[0]
        # Gaps that depend on each other form a cluster. The clusters in the same chunks make one part.
        self.part_of_gap = np.empty(len(filler.gaps), np.int32)
        parts: dict[frozenset[int], int] = {}
        for _, rows in grouped(filler.clusters):
            own_chunks = frozenset(self.chunk_of_gap[rows].tolist())
            self.part_of_gap[rows] = parts.setdefault(own_chunks, len(parts))
        self.sources = np.unique(np.concatenate([matrix.indices for matrix in filler.maps.values()]))
        self.chunk_of_source = self._place(self.sources)[0]

    def __getstate__(self) -> bytes:
        """The weights repeat along the axes, so they travel to a cluster at a fraction of their size."""
        return zlib.compress(pickle.dumps(vars(self)), 1)

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(zlib.decompress(state)))

    def chunks_read(self) -> list[list[int]]:
        """For each part, the chunks that hold its sources."""
        pairs = []
        for matrix in self.filler.maps.values():
            rows_a_gap = matrix.shape[0] // len(self.filler.gaps)
            parts = np.repeat(self.part_of_gap, np.diff(matrix.indptr[::rows_a_gap]))
            pairs.append(np.stack([parts, self._place(matrix.indices)[0]], axis=1))
        read: list[list[int]] = [[] for _ in range(self.part_of_gap.max() + 1)]
        for part, chunk in np.unique(np.concatenate(pairs), axis=0).tolist():
            read[part].append(chunk)
        return read

    def parts_by_chunk(self) -> dict[int, list[int]]:
        """For each chunk with gaps, the parts that fill them."""
        return {
            chunk: np.unique(self.part_of_gap[rows]).tolist() for chunk, rows in grouped(self.chunk_of_gap)
        }

    def gaps_of(self, part: int) -> Ints:
        """The nodes that a part fills."""
        return self.filler.gaps[self.part_of_gap == part]

    def sources_in(self, chunk: int) -> tuple[Ints, ...]:
        """Where in a chunk the sources lie."""
        return self._place(self.sources[self.chunk_of_source == chunk])[1]

    def filler_of(self, part: int) -> tuple[Filler, list[tuple[Ints, Ints]]]:
        """A part's filler, and for each chunk that it reads: its sources there, and their rows there."""
        filler = self.filler.part(np.flatnonzero(self.part_of_gap == part))
        picks = [
            (rows, self.sources[self.chunk_of_source == chunk].searchsorted(filler.sources[rows]))
            for chunk, rows in grouped(self._place(filler.sources)[0])
        ]
        return filler, picks

    def places_in(self, chunk: int) -> list[tuple[Any, Ints]]:
        """For each part with gaps in a chunk: where they lie in it, and their rows in the part's result."""
        places = []
        for part in np.unique(self.part_of_gap[self.chunk_of_gap == chunk]):
            chunks, within = self._place(self.gaps_of(part))
            rows = np.flatnonzero(chunks == chunk)
            places.append((tuple(index[rows] for index in within), rows))
        return places

    def empty_in(self, chunk: int) -> Bools:
        """The chunk's share of `empty`."""
        index = np.unravel_index(chunk, self.counts)
        return self.empty[tuple(slice(*edges[i : i + 2]) for edges, i in zip(self.edges, index, strict=True))]

    def _place(self, nodes: Ints) -> tuple[Ints, tuple[Ints, ...]]:
        """Each node's chunk, and its index in that chunk."""
        index = np.unravel_index(nodes, self.empty.shape)
        chunks = [edges.searchsorted(i, "right") - 1 for edges, i in zip(self.edges, index, strict=True)]
        within = tuple(i - edges[c] for i, edges, c in zip(index, self.edges, chunks, strict=True))
        return np.ravel_multi_index(chunks, self.counts), within
