"""Saves a Zarr store to remote storage such as S3, where a folder cannot be renamed in one step.

A new version is first written inside the old store, in the folder `.incoming`, and then copied over it.
At every moment a reader finds one of the two complete. staging.py does this job on a local disk.
"""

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
    is_zarr_group,
    make_parent,
    writing,
    writing_order,
)


@contextmanager
def new_store(fs: Any, root: str, label: str, overwrite: bool) -> Iterator[Folder]:
    """A folder to write into: `root` itself, or its `.incoming` if a store is there already."""
    incoming = f"{root}/{INCOMING}"
    with writing(label):
        if not is_zarr_group(fs, root) and is_zarr_group(fs, incoming):
            _move_in(fs, root)
    check_target(fs, root, label, overwrite, is_folder=True)
    with writing(label):
        replacing = is_zarr_group(fs, root)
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
        if replacing:
            _move_in(fs, root)
        else:
            fs.rm_file(f"{root}/{UNFINISHED}")


def _move_in(fs: Any, root: str) -> None:
    """Copy the incoming store over the old one.

    Meanwhile the root has no metadata, so readers turn to the incoming store. A copy that is cut off is
    done again by the next save.
    """
    incoming = f"{root}/{INCOMING}"
    _remove(fs, root, [key for key in files_below(fs, root) if not key.startswith(f"{INCOMING}/")])
    keys = sorted(files_below(fs, incoming), key=writing_order)
    chunks = [key for key in keys if not writing_order(key)[0]]
    one_by_one = keys
    if fs.async_impl:  # it copies many files at once, in any order: fine for chunks, not for metadata
        one_by_one = keys[len(chunks) :]
        fs.copy([f"{incoming}/{key}" for key in chunks], [f"{root}/{key}" for key in chunks])
    for key in one_by_one:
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
