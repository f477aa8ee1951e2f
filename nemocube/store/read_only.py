"""The common part of nemocube's own Zarr stores, which are only read."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any, NoReturn

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store

from ..private_api.zarr import Buffer, BufferPrototype


class ReadOnlyStore(Store):
    """A store whose every read goes through `get`. Zarr's WrapperStore has other ways to read."""

    supports_writes = False
    supports_deletes = False

    def __init__(self) -> None:
        super().__init__(read_only=True)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, span) for key, span in key_ranges))

    def _unsupported(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise NotImplementedError("An opened grid is only read, and by key.")

    set = delete = _unsupported

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        self._unsupported()

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        self._unsupported()

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")


def byte_span(request: ByteRequest | None, size: int) -> tuple[int, int]:
    """The start and end of the bytes that Zarr asks for, in a file of this size."""
    if request is None:
        return 0, size
    if isinstance(request, RangeByteRequest):
        return request.start, min(request.end, size)
    if isinstance(request, OffsetByteRequest):
        return request.offset, size
    return max(0, size - request.suffix), size
