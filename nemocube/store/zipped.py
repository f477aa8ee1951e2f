"""A Zarr store inside one zip file: reading it in place, and packing a folder into one."""

import asyncio
import os
import zipfile
import zlib
from collections.abc import AsyncIterator
from functools import lru_cache
from pathlib import Path

from zarr.abc.store import ByteRequest

from ..errors import FormatError
from ..private_api.zarr import Buffer, BufferPrototype
from .read_only import ReadOnlyStore, byte_span
from .targets import writing_order, zipped_root


class ZippedStore(ReadOnlyStore):
    """A zipped store, read-only.

    Unlike zarr's ZipStore, it finds a store that was zipped with its folder, and works in forked processes.
    """

    supports_listing = True

    def __init__(self, path: Path, label: str) -> None:
        super().__init__()
        self.path = path
        self.label = label
        folder = zipped_root(self._archive().namelist())
        if folder is None:
            raise FormatError(
                f"{label} is a zip file, but not of one Zarr store. "
                "For model files, use read_grid or `nemocube build`."
            )
        self.folder = folder

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ZippedStore) and self.path == other.path

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if not await self.exists(key):
            return None
        return prototype.buffer.from_bytes(await asyncio.to_thread(self._read, key, byte_range))

    async def exists(self, key: str) -> bool:
        try:
            self._archive().getinfo(self.folder + key)
        except KeyError:
            return False
        return True

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for name in self._archive().namelist():
            if name.startswith(self.folder + prefix) and not name.endswith("/"):
                yield name.removeprefix(self.folder)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = f"{prefix.rstrip('/')}/" if prefix else ""
        names = {key.removeprefix(folder).partition("/")[0] async for key in self.list_prefix(folder)}
        for name in sorted(names):
            yield name

    def _read(self, key: str, byte_range: ByteRequest | None) -> bytes:
        archive = self._archive()
        start, end = byte_span(byte_range, archive.getinfo(self.folder + key).file_size)
        try:
            with archive.open(self.folder + key) as file:
                file.seek(start)
                return file.read(end - start)
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise FormatError(f"{key} of {self.label} is damaged: {error}. Copy the file again.") from error

    def _archive(self) -> zipfile.ZipFile:
        state = self.path.stat()
        try:
            return _opened(self.path, os.getpid(), state.st_ino, state.st_mtime_ns)
        except zipfile.BadZipFile as error:
            raise FormatError(f"{self.label} is a zip file that is cut or damaged. Copy it again.") from error


@lru_cache(maxsize=8)
def _opened(path: Path, *process_and_version: int) -> zipfile.ZipFile:
    """Each process opens the file itself: a forked one would share its parent's position in it."""
    return zipfile.ZipFile(path)


def pack(folder: Path, target: Path) -> None:
    """Put a store's files into a zip file. The chunks are compressed already."""
    keys = [file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file()]
    with zipfile.ZipFile(target, "w", zipfile.ZIP_STORED) as archive:
        for key in sorted(sorted(keys), key=writing_order):
            archive.write(folder / key, key)
            (folder / key).unlink()  # so that the disk need not hold the store twice
