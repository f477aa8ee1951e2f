"""Opens, through xarray, a Zarr store that another program has written, copied or added to."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import xarray as xr
from zarr.abc.store import Store

from .. import schema, status
from ..errors import FormatError, NemocubeError
from . import packing
from .chunking import is_small

# The attributes that each group had when nemocube saved it, by path. None where they were not recorded.
SavedAttrs = Mapping[str, dict[str, Any] | None]


@dataclass(frozen=True)
class ForeignGroup:
    """One group of such a store."""

    tree: xr.DataTree
    saved_attrs: SavedAttrs = field(default_factory=dict)
    edited = True

    @property
    def attrs(self) -> dict[Any, Any]:
        """xarray wipes a group's attributes when it adds a variable. Those that were saved come back."""
        if self.was_wiped():
            return {**(self.saved_attrs[self._path] or {}), **self.tree.attrs}
        return dict(self.tree.attrs)

    @property
    def children(self) -> list[str]:
        return _in_order(list(self.tree.children), self.attrs.get(packing.CHILDREN_ATTR, []))

    def child(self, name: str) -> "ForeignGroup":
        return ForeignGroup(self.tree.children[name], self.saved_attrs)

    def dataset(self) -> xr.Dataset:
        stored = self.tree.to_dataset()
        attrs = self.attrs
        coords = set(map(str, stored.coords))
        if self.was_wiped():
            saved_coords = attrs.pop("coordinates", "").split()
            coords |= set(saved_coords if self.saved_attrs[self._path] else _likely_coords(stored))
        names = _in_order(list(map(str, stored.variables)), attrs.get(packing.VARIABLES_ATTR, []))
        variables = {name: stored.variables[name].to_base_variable() for name in names}
        for name, variable in variables.items():
            if is_small(name, variable.dims, variable.size, name in coords):
                variables[name] = variable.compute(scheduler="synchronous")
        return packing.unpack(variables, coords & set(names), attrs)

    @property
    def _path(self) -> str:
        return self.tree.path.strip("/")

    def was_wiped(self) -> bool:
        """Whether nemocube saved this group, and its attributes have since been lost."""
        return self._path in self.saved_attrs and packing.CHECKSUMS_ATTR not in self.tree.attrs


def root(store: Store, label: str, consolidated: bool, saved_attrs: SavedAttrs | None = None) -> ForeignGroup:
    """The top group."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Object at .* is not recognized")  # such as checksums.json
            tree = xr.open_datatree(store, engine="zarr", chunks={}, consolidated=consolidated)  # type: ignore[arg-type]
    except NemocubeError:
        raise
    except Exception as error:
        raise FormatError(f"xarray cannot open {label} as labelled arrays: {error}") from error
    if not any(node.variables for node in tree.subtree):
        raise FormatError(
            f"{label} shows no variables. A web server cannot list a store whose metadata are not "
            "consolidated: run zarr.consolidate_metadata on it, or write it with `nemocube publish`. "
            "For one subgrid of such a store, give the store's own address and subgrid=."
        )
    packing.check_version(tree.attrs, label)
    return ForeignGroup(tree, saved_attrs or {})


def _in_order(names: list[str], order: list[str]) -> list[str]:
    """The names in the order in which they were saved, and any new ones after them."""
    return [name for name in order if name in names] + [name for name in names if name not in order]


def _likely_coords(cube: xr.Dataset) -> list[str]:
    """The coordinates of a cube that has lost the list of them: two flags, and what no model changes."""
    axes = set(schema.axes_of(cube))
    flags = {status.FILLED, status.UNPHYSICAL}
    return [
        str(name)
        for name, variable in cube.data_vars.items()
        if status.role_of(name) in flags or (axes and axes.isdisjoint(variable.dims))
    ]
