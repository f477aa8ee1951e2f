"""Keeps checking what can still be checked in a store to which another program has added.

Such a store still has its lists of checksums. An array whose own metadata are as they were saved is checked
chunk by chunk, as ever. An array that is new, or was rewritten, is read as it is.
"""

import json
from collections.abc import AsyncIterator, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import zarr
from zarr.abc.store import ByteRequest, Store
from zarr.storage import MemoryStore, StorePath

from ..private_api.zarr import Buffer, BufferPrototype, sync
from .checksums import SAVED_ATTRS, CheckedStore, fetch, sha256
from .foreign import SavedAttrs
from .read_only import ReadOnlyStore
from .targets import CHECKSUMS, METADATA

_ARRAY_METADATA = ("zarr.json", ".zarray")


@dataclass(frozen=True)
class _CheckedArray:
    """An array that is as it was saved: its group, and the SHA-256 of a chunk that holds nothing."""

    group: CheckedStore
    empty_chunk: str


class EditedStore(ReadOnlyStore):
    """A whole store, read-only, in which the chunks of the unchanged arrays are checked."""

    def __init__(self, inner: Store, label: str) -> None:
        super().__init__()
        self.inner = inner
        self.groups = list(_listed_groups(inner, label))
        self.checked = {path: array for group in self.groups for path, array in _unchanged_arrays(group)}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EditedStore) and self.groups == other.groups

    @property
    def supports_listing(self) -> bool:
        return self.inner.supports_listing

    def differences(self) -> tuple[list[str], list[str]]:
        """The files that differ from the lists, and in words those that the unchanged arrays have lost."""
        changed = []
        lost = []
        for group in self.groups:
            for key, listed in sync(group.entries()).items():
                path = group.prefix + key
                data = sync(fetch(self.inner, path, group.label))
                array = self._array_of(path)
                if data is not None and sync(group.fault(key, data)):
                    changed.append(path)
                elif data is None and array is not None and listed["sha256"] != array.empty_chunk:
                    lost.append(f"the chunk {path} is missing")
                elif data is None and key.partition("/")[2] in _ARRAY_METADATA:
                    lost.append(f"{path} is missing")
        return changed, lost

    def _array_of(self, key: str) -> _CheckedArray | None:
        return next((array for path, array in self.checked.items() if key.startswith(f"{path}/")), None)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        array = self._array_of(key)
        if array is None or key.rpartition("/")[2] in METADATA:
            return await self.inner.get(key, prototype, byte_range)
        within_group = key.removeprefix(array.group.prefix)
        listed = (await array.group.entries()).get(within_group, {})
        # When xarray writes an array again, it removes the chunks that hold only NaN.
        if listed.get("sha256") == array.empty_chunk and not await self.inner.exists(key):
            return None
        return await array.group.get(within_group, prototype, byte_range)

    async def exists(self, key: str) -> bool:
        return await self.inner.exists(key)

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self.inner.list_prefix(prefix)

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self.inner.list_dir(prefix)


def _listed_groups(inner: Store, label: str, prefix: str = "") -> Iterator[CheckedStore]:
    """Each group that still has its list of checksums."""
    listing = sync(fetch(inner, prefix + CHECKSUMS, label))
    if listing is None:
        return
    group = CheckedStore(inner, prefix, label)
    entries = group.adopt(listing)
    yield group
    for key in entries:
        if key.endswith(f"/{CHECKSUMS}"):
            yield from _listed_groups(inner, label, prefix + key.removesuffix(CHECKSUMS))


def saved_attrs(groups: Iterable[CheckedStore]) -> SavedAttrs:
    """The attributes that each group had when it was saved, where its list records them."""
    found = {}
    for group in groups:
        recorded = (entry[SAVED_ATTRS] for entry in sync(group.entries()).values() if SAVED_ATTRS in entry)
        found[group.prefix.strip("/")] = next(recorded, None)
    return found


def _unchanged_arrays(group: CheckedStore) -> Iterator[tuple[str, _CheckedArray]]:
    for key in sync(group.entries()):
        name, _, file = key.partition("/")
        if file not in _ARRAY_METADATA:
            continue
        data = sync(fetch(group.inner, group.prefix + key, group.label))
        if sync(group.fault(key, data)) is None:
            yield group.prefix + name, _CheckedArray(group, _empty_chunk(json.loads(data.tobytes())))


def _empty_chunk(metadata: dict[str, Any]) -> str:
    """The SHA-256 of a chunk of this array that holds only the fill value."""
    files: dict[str, Any] = {}
    with zarr.config.set({"array.write_empty_chunks": True}):
        array = zarr.Array.from_dict(StorePath(MemoryStore(files)), metadata)
    if array.fill_value is None or not array.size:
        return ""
    array[tuple(map(slice, array.shards or array.chunks))] = array.fill_value
    return sha256(next(iter(files.values())).to_bytes())
