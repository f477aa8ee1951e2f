"""Turns masked arrays and Quantities into plain NumPy arrays, with NaN for what is masked."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray


def plain(values: Any) -> NDArray[Any]:
    """The numbers without their unit. numpy's masks and astropy's both become NaN.

    >>> plain(np.ma.array([1, 2], mask=[False, True]))
    array([ 1., nan])
    """
    if isinstance(values, xr.DataArray | xr.Variable):
        values = values.data
    if isinstance(values, list | tuple) and any(hasattr(one, "mask") for one in values):
        return np.array([plain(one) for one in values])
    mask = getattr(values, "mask", False) if isinstance(values, np.ndarray) else False
    numbers = np.asarray(getattr(values, "unmasked", values))
    return np.where(mask, np.nan, numbers) if np.any(mask) else numbers
