"""Replaces a store where folders cannot be renamed, so that a whole one is there at every moment."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from glob import has_magic
from typing import Any

from .targets import (
    INCOMING,
    UNFINISHED,
    Folder,
    check_target,
    files_below,
    is_sealed,
    make_parent,
    writing,
    writing_order,
)


@contextmanager
def new_store(fs: Any, root: str, label: str, overwrite: bool) -> Iterator[Folder]:
    """A first store is written in place, and a replacement inside the old one."""
    incoming = f"{root}/{INCOMING}"
    with writing(label):
        if not is_sealed(fs, root) and is_sealed(fs, incoming):
            _move_in(fs, root)
    check_target(fs, root, label, overwrite, is_folder=True)
    with writing(label):
        replacing = is_sealed(fs, root)
        folder = Folder(incoming if replacing else root, label, fs)
        _remove(fs, folder.root, files_below(fs, folder.root).keys() - {UNFINISHED})
    if not replacing:
        folder.put(UNFINISHED, b"A save to this store has not finished.\n")
    try:
        yield folder
    except BaseException:
        with suppress(Exception):
            _remove(fs, folder.root, files_below(fs, folder.root).keys() - {UNFINISHED})
        raise
    with writing(label):
        _move_in(fs, root) if replacing else fs.rm_file(f"{root}/{UNFINISHED}")


def _move_in(fs: Any, root: str) -> None:
    """Copy the incoming store over the old one. Meanwhile the root has no metadata, and readers turn
    to the incoming store. A move that is cut off is done again by the next save."""
    incoming = f"{root}/{INCOMING}"
    _remove(fs, root, [key for key in files_below(fs, root) if not key.startswith(f"{INCOMING}/")])
    keys = sorted(files_below(fs, incoming), key=writing_order)
    chunks = [key for key in keys if not writing_order(key)[0]]
    if fs.async_impl:
        fs.copy([f"{incoming}/{key}" for key in chunks], [f"{root}/{key}" for key in chunks])
    for key in keys[len(chunks) :] if fs.async_impl else keys:
        make_parent(fs, f"{root}/{key}")
        fs.cp_file(f"{incoming}/{key}", f"{root}/{key}")
    _remove(fs, incoming, keys)


def _remove(fs: Any, root: str, keys: Iterable[str]) -> None:
    """Remove files, the metadata first, so that what is left never opens as a store."""
    keys = sorted(keys, key=writing_order, reverse=True)
    metadata = [key for key in keys if writing_order(key)[0]]
    for key in metadata:
        fs.rm_file(f"{root}/{key}")
    chunks = [f"{root}/{key}" for key in keys[len(metadata) :]]
    if any(map(has_magic, chunks)):  # `rm` removes many files a request, but takes such names for patterns
        for path in chunks:
            fs.rm_file(path)
    elif chunks:
        fs.rm(chunks)
