"""Find the files behind paths, and open them through compression and archives, within limits.

Archives are read in place. Nothing is unpacked, so no member can land anywhere on the disk.
"""

import bz2
import glob
import gzip
import io
import lzma
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, cast

from ..errors import InputError, StoreError
from ..formats.entry import Source
from ..formats.model import Damaged, NotAModel

MAX_FILE_BYTES = 16 * 2**30
MAX_UNPACKED_BYTES = 64 * 2**30
MAX_EXPANSION = 200  # model files shrink about 5 times
FREE_BYTES = 64 * 2**20  # what any file may unpack to, whatever its own size
MAX_FILES = 2_000_000

PathLike = str | os.PathLike[str]
Paths = PathLike | Iterable[PathLike]
Opener = Callable[[], AbstractContextManager[IO[bytes]]]

_CODECS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_ZIP = b"PK\x03\x04"
# zipfile raises RuntimeError for a password, and its subclass NotImplementedError for an unknown method.
_UNREADABLE = (
    OSError,
    EOFError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
    tarfile.TarError,
    zipfile.BadZipFile,
)


def find(paths: Paths) -> list[Source]:
    """Every file that paths, folders and glob patterns lead to, once, in the order given."""
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    if not isinstance(given, Iterable):
        raise InputError(f"{paths!r} is not a path. Give a file, a folder, a pattern, or a list of them.")
    found: dict[str, Source] = {}
    for pattern in given:
        base, roots = _expand(pattern)
        for path in (path for root in roots for path in _walk(root, set())):
            size = path.stat().st_size if path.is_file() else 0
            found.setdefault(
                os.path.realpath(path), Source(str(path), path.relative_to(base).as_posix(), size=size)
            )
            if len(found) > MAX_FILES:
                raise InputError(
                    f"{pattern} holds more than {MAX_FILES:,} files. Name the models' own folder."
                )
    return list(found.values())


def _expand(pattern: PathLike) -> tuple[Path, list[Path]]:
    """The folder from which names are shown, and the paths that a pattern matches."""
    if not isinstance(pattern, str | os.PathLike) or not os.fspath(pattern):
        raise InputError(f"{pattern!r} is not a path. Give a file, a folder or a pattern.")
    if re.match(r"\w\w+://", str(pattern)):
        raise InputError(f"{pattern} is an address. Download the files first; open_grid opens stores by URL.")
    path = Path(os.path.normpath(Path(pattern).expanduser().absolute()))
    if os.path.lexists(path):
        return path.parent, [path]
    matches = sorted(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
    if not matches:
        raise StoreError(f"{pattern} does not exist, and no file matches it. Check the path.")
    return next(folder for folder in path.parents if folder.is_dir()), matches


def _walk(path: Path, seen: set[str]) -> Iterator[Path]:
    """The files under a path. Stores, hidden and closed folders come as one item, to be listed."""
    is_open = path.is_dir() and os.access(path, os.R_OK | os.X_OK)
    is_hidden = bool(seen) and path.name.startswith(".")
    if not is_open or is_hidden or (path / "zarr.json").exists() or (path / ".zgroup").exists():
        yield path
    elif (real := os.path.realpath(path)) not in seen:
        seen.add(real)
        for child in sorted(path.iterdir()):
            yield from _walk(child, seen)


class _Allowance:
    """How many bytes one file on disk may still unpack to."""

    def __init__(self, size: int) -> None:
        self.limit = self.left = min(MAX_UNPACKED_BYTES, FREE_BYTES + MAX_EXPANSION * size)

    def check(self, count: int) -> None:
        if count > self.left:
            raise Damaged(
                f"it unpacks to more than its limit of {self.limit:,} bytes, far beyond what model files do; "
                "if it is genuine, unpack it first"
            )

    def spend(self, count: int) -> None:
        self.check(count)
        self.left -= count


class _Metered(io.RawIOBase):
    """Unpacked bytes, up to a length, charged to an allowance."""

    def __init__(self, stream: IO[bytes], allowance: _Allowance, length: int | None = None) -> None:
        self._stream, self._allowance, self._length = stream, allowance, length
        self._position = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = min(len(buffer), 2**22)
        if self._length is not None:
            count = min(count, self._length - self._position)
        data = self._stream.read(count)
        self._allowance.spend(len(data))
        self._position += len(data)
        buffer[: len(data)] = data
        return len(data)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except _UNREADABLE as error:
        cause = getattr(error, "strerror", None) or str(error)[:120]
        fault = "cannot be read" if getattr(error, "errno", None) else "is cut short or damaged"
        raise Damaged(f"the file {fault} ({cause})") from error


def _metered(stream: IO[bytes], allowance: _Allowance, length: int | None = None) -> io.BufferedReader:
    return io.BufferedReader(_Metered(stream, allowance, length))


def _unpacked(stream: io.BufferedReader, allowance: _Allowance) -> io.BufferedReader:
    """The stream without its compression. Browsers sometimes add a second layer."""
    for _ in range(2):
        magic = stream.peek(6)
        if magic.startswith(b"\x1f\x9d"):
            raise Damaged("it is packed with Unix compress (.Z); unpack it with `gzip -d` first")
        codec = next((codec for mark, codec in _CODECS.items() if magic.startswith(mark)), None)
        if codec is None:
            break
        stream = _metered(codec(stream), allowance)
    return stream


def _is_zip(stream: io.BufferedReader, name: str) -> bool:
    """NumPy's files and spreadsheets are zip files too, but are no archives of models."""
    return stream.peek(4).startswith(_ZIP) and not name.lower().endswith((".npz", ".xlsx", ".ods"))


def _is_tar(stream: io.BufferedReader) -> bool:
    return stream.peek(512)[257:262] == b"ustar"


@contextmanager
def _member(
    name: str, open_raw: Callable[[], IO[bytes] | None], allowance: _Allowance
) -> Iterator[IO[bytes]]:
    with _explained():
        raw = open_raw()
        if raw is None:
            raise NotAModel("a link or a device in an archive")
        stream = _unpacked(_metered(raw, allowance), allowance)
        if _is_zip(stream, name) or _is_tar(stream):
            raise NotAModel("an archive within an archive; unpack the outer one to read it")
        yield stream


@contextmanager
def _plain(stream: IO[bytes]) -> Iterator[IO[bytes]]:
    with _explained():
        yield stream


class _StrictHeader(tarfile.TarInfo):
    """tarfile takes a cut or damaged header for the end of the archive. This does not."""

    @classmethod
    def fromtarfile(cls, archive: tarfile.TarFile) -> Any:
        try:
            return super().fromtarfile(archive)
        except (tarfile.HeaderError, ValueError, OverflowError) as error:
            if type(error).__name__ == "EOFHeaderError":
                raise
            raise tarfile.ReadError(str(error)) from error


def _tar_members(file: Source, stream: IO[bytes], allowance: _Allowance) -> Iterator[tuple[Source, Opener]]:
    with tarfile.open(fileobj=stream, mode="r|", tarinfo=_StrictHeader, bufsize=2**16) as archive:
        for count, info in enumerate(archive):
            if count >= MAX_FILES or info.size < 0:
                raise Damaged(f"the archive is damaged, or has more than {MAX_FILES:,} members")
            allowance.check(info.size)
            if not info.isdir():
                source = Source(file.path, file.name, info.name, info.offset_data, info.size)
                regular = info.isfile() and not info.issparse()
                raw = partial(archive.extractfile, info) if regular else lambda: None
                yield source, partial(_member, info.name, raw, allowance)
    while stream.read(2**20):  # a compressed stream checks its sum at its end
        pass


def _tar_members_at(
    members: Collection[Source], stream: IO[bytes], allowance: _Allowance
) -> Iterator[tuple[Source, Opener]]:
    """Members whose positions are known, without a look at the others' headers."""
    position = 0
    for member in sorted(members, key=lambda member: member.offset):
        if stream.seekable():
            position = stream.seek(member.offset)
        while position < member.offset and (skipped := stream.read(min(member.offset - position, 2**22))):
            position += len(skipped)
        raw = _metered(stream, allowance, member.size)
        yield member, partial(_member, member.member, partial(cast, IO[bytes], raw), allowance)
        while raw.read(2**22):
            pass
        position += member.size


def _zip_members(
    file: Source, stream: IO[bytes], allowance: _Allowance, only: Collection[Source] | None
) -> Iterator[tuple[Source, Opener]]:
    try:
        archive = zipfile.ZipFile(stream)
    except ValueError as error:
        raise zipfile.BadZipFile(str(error)) from error
    listed = archive.infolist()
    allowance.check(sum(info.file_size for info in listed))
    indices = None if only is None else {member.offset for member in only}
    for index, info in enumerate(listed):
        if not info.filename.endswith("/") and (indices is None or index in indices):
            source = Source(file.path, file.name, info.filename, index, info.file_size)
            yield source, partial(_member, info.filename, partial(_zip_open, archive, info), allowance)


def _zip_open(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> IO[bytes]:
    try:
        return archive.open(info)
    except (ValueError, OverflowError) as error:
        raise zipfile.BadZipFile(str(error)) from error


def contents(file: Source, only: Collection[Source] | None = None) -> Iterator[tuple[Source, Opener]]:
    """The file itself, or its members (`only` these), each with a way to open it before the next comes."""
    path = Path(file.path)
    with _explained(), ExitStack() as stack:
        if path.is_dir():
            next(path.iterdir(), None)  # a closed folder may hold models: that is an error
            raise NotAModel("a hidden folder" if path.name.startswith(".") else "a Zarr store, for open_grid")
        size = path.stat().st_size
        if not path.is_file():
            raise NotAModel("a pipe or a device")
        if size > MAX_FILE_BYTES:
            raise Damaged(f"it has {size:,} bytes, and the limit is {MAX_FILE_BYTES:,}; split it")
        allowance = _Allowance(size)
        raw = stack.enter_context(path.open("rb"))
        if _is_zip(raw, path.name):
            yield from _zip_members(file, raw, allowance, only)
        elif not _is_tar(stream := _unpacked(raw, allowance)):
            yield file, partial(_plain, stream)
        elif only is None:
            yield from _tar_members(file, stream, allowance)
        else:
            yield from _tar_members_at(only, stream, allowance)
