"""Teff, log g and [M/H] from b-y, m1 and c1, in `ck04-colors`, on one thread."""

import warnings

import numpy as np
import xarray as xr
from scipy.interpolate import RegularGridInterpolator
from scipy.optimize import least_squares

import nemocube as nc

from .rivals import in_one_piece
from .timing import Row, race, threads

BOX = {"teff": (5500, 7500), "logg": (3.0, 4.6), "mh": (-1.0, 0.4)}
SIGMA = 0.003


def run():
    cube = nc.open_grid("ck04-colors").color_index.sel(color=["uvby:b-y", "uvby:m1", "uvby:c1"])
    cube = in_one_piece(cube.sel(vmicro=2, ebv=0, drop=True))
    rng = np.random.default_rng(0)
    truth = {dim: xr.DataArray(rng.uniform(*ends, 10_000), dims="star") for dim, ends in BOX.items()}
    observed = cube.dwp.interp(**truth) + rng.normal(0, SIGMA, (10_000, 3))
    axes = [cube[dim].values for dim in BOX]
    model = RegularGridInterpolator(axes, cube.values)
    bounds = np.array([(4000, 10_000), (2, 5), (-2.5, 0.5)]).T  # the rival needs a box without holes

    def rival():
        for seen in observed.values[:200]:
            least_squares(
                lambda p, seen=seen: (model(p)[0] - seen) / SIGMA,
                bounds.mean(axis=0),
                bounds=bounds,
                x_scale=[200, 0.2, 0.2],
            )

    with threads(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", nc.NemocubeWarning)
        cube.dwp.fit(observed, sigma=SIGMA)
        times = race(lambda: cube.dwp.fit(observed, sigma=SIGMA), rival)
    note = "nemocube searches the whole grid, and the rival has one start"
    yield Row(
        "fit of 10,000 stars, for each",
        times[0] / 10_000,
        "`least_squares` over scipy's linear",
        times[1] / 200,
        None,
        note,
    )
