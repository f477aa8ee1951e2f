"""What an opened store offers, whatever its format: a tree of groups, each opened on demand."""

from collections.abc import Iterator
from typing import Any, Protocol, TypeVar

import xarray as xr


class StoredGroup(Protocol):
    """One group of a store."""

    @property
    def attrs(self) -> dict[Any, Any]: ...

    @property
    def children(self) -> list[str]: ...

    @property
    def edited(self) -> bool:
        """Whether another program has written to it, so that its status may not match its values."""

    def child(self, name: str) -> Any: ...

    def dataset(self) -> xr.Dataset: ...


AnyGroup = TypeVar("AnyGroup", bound=StoredGroup)


def walk(node: AnyGroup, path: str = "") -> Iterator[tuple[str, AnyGroup]]:
    """A group and all below it, by path, with "" for the group itself."""
    yield path, node
    for name in node.children:
        yield from walk(node.child(name), f"{path}/{name}".lstrip("/"))
