"""What nemocube uses of xarray's internals."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import xarray as xr
from xarray.backends import CachingFileManager
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

# The netCDF library serves one thread at a time. xarray's own readers take this lock, so ours must too.
NETCDF_LOCK = NETCDF4_PYTHON_LOCK


def netcdf_file_manager(opener: Callable[..., Any], *arguments: Hashable) -> CachingFileManager:
    """Opens a file when it is needed. Managers share an open file only if their `arguments` are equal."""
    return CachingFileManager(opener, *arguments, lock=NETCDF_LOCK, manager_id="nemocube")


def unconverted_variable(dims: Sequence[Hashable], values: Any, attrs: Mapping[Any, Any]) -> xr.Variable:
    """A Variable of exactly these values. Ordinarily xarray would guess a type for an array of objects."""
    return xr.Variable(dims, values, attrs, fastpath=True)
