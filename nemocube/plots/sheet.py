"""One figure of all the plots, for the demo."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from .color_diagram import color_color
from .maps import error_map, gap_map, missing_counts
from .models import spectrum, structure


def sheet(grid: xr.Dataset, full: xr.Dataset, colours: xr.DataArray, star: Mapping[str, Any]) -> Any:
    """The figure. It needs no display."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(15, 10.5), layout="constrained")
    top, bottom = np.ravel(figure.subfigures(2, 1, height_ratios=[3, 1]))  # type: ignore[arg-type]
    (a, b, c), (d, e, f) = top.subplots(2, 3)
    rest = {axis: star[axis] for axis in ("mh", "vmicro")}
    gap_map(grid, ax=a)
    gap_map(full, ax=b)
    error_map(colours.sel(color="uvby:c1"), ax=c, **rest)
    structure(full, ax=d, **star)
    spectrum(full, ax=e, **star)
    color_color(
        colours.sel(teff=slice(5000, None)),
        "uvby:b-y",
        "uvby:c1",
        stars=colours.dwp.interp(star),
        ax=f,
        **rest,
    )
    missing_counts(full, ax=bottom.subplots(1, 4))
    return figure
