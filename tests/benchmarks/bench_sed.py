"""`fit_sed` of simulated stars in nine bands, from Zarr to Zarr on two worker processes of 1.5 GB each.

`python -m tests.benchmarks.bench_sed COUNT` runs it for another number of stars than a million.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.interpolate import RegularGridInterpolator
from scipy.optimize import least_squares

import nemocube as nc

from ..colors.sed.stars import BANDS, catalogue
from .bench_scale import cluster
from .timing import Row, threads

BOX = {"teff": (4500, 7500), "logg": (3.6, 4.6), "mh": (-1, 0.3), "ebv": (0, 0.5)}
CHUNK = 2**15
SIGMA = 0.01
PRIOR = 0.1  # the width of those on log g and [M/H]
WORKERS = 2


def stars_of(colors, count, seed):
    truth, seen = catalogue(colors, count, seed, np.hypot(SIGMA, 0.02), BOX)
    rng = np.random.default_rng([seed, 1])
    priors = {dim: truth[dim] + rng.normal(0, PRIOR, count) for dim in ("logg", "mh")}
    return xr.Dataset({"magnitude": seen, "teff": truth["teff"], **priors})


def fit(colors, stars):
    priors = {dim: (stars[dim], PRIOR) for dim in ("logg", "mh")}
    return colors.colors.fit_sed(stars.magnitude, sigma=SIGMA, priors=priors, parallax=(5, 0.05))


def rival_seconds(colors, stars):
    """For each star: the same problem, from one start near a solar star, with the offset as a parameter."""
    values = colors.magnitude.squeeze("vmicro").transpose(*BOX, "band")
    axes = [values[dim].values for dim in BOX]
    model = RegularGridInterpolator(axes, values.values)
    bounds = np.array([*(axis[[0, -1]] for axis in axes), (-np.inf, np.inf)]).T

    def residuals(p, seen, means):
        return np.append((model(p[:4])[0] + p[4] - seen) / np.hypot(SIGMA, 0.02), (p[1:3] - means) / PRIOR)

    start = time.process_time()
    for seen, *means in zip(stars.magnitude.values, stars.logg.values, stars.mh.values, strict=True):
        guess = [6000, 4.2, -0.2, 0.1]
        guess.append(np.mean(seen - model(guess)[0]))
        least_squares(residuals, guess, bounds=bounds, x_scale=[200, 0.2, 0.2, 0.05, 0.1], args=(seen, means))
    return (time.process_time() - start) / stars.sizes["star"]


def stream(colors, count):
    """The cluster's record, and the share of the stars whose Teff is within one sigma of the truth."""
    with tempfile.TemporaryDirectory() as name:
        parts = [stars_of(colors, min(CHUNK, count - first), first) for first in range(0, count, CHUNK)]
        stars = xr.concat(parts, "star").chunk(star=CHUNK)
        nc.save_grid(stars, Path(name, "stars.zarr"))
        with cluster() as record:
            nc.save_grid(fit(colors, nc.open_grid(Path(name, "stars.zarr"))), Path(name, "fit.zarr"))
        found = nc.open_grid(Path(name, "fit.zarr"))
        return record, float((abs(found.teff - stars.teff) < found.teff_error).mean())


def run(count=10**6):
    warnings.filterwarnings("ignore", ".*reddening_degenerate")  # these stars have no systematic errors
    colors = nc.open_grid("ck04-colors").drop_dims("color").sel(band=BANDS)
    sample = stars_of(colors, min(count, CHUNK), 0)
    with threads(1):
        fit(colors, sample.isel(star=slice(500)))
        rival = rival_seconds(colors, sample.isel(star=slice(200)))
        start = time.process_time()
        fit(colors, sample)
        ours = (time.process_time() - start) / sample.sizes["star"]
    name = "`least_squares` over scipy's linear"
    note = "we search the whole grid, and the rival has one start"
    yield Row("`fit_sed` in memory on one thread, for each star", ours, name, rival, 100, note)
    record, within = stream(colors, count)
    note = f"{record['seconds']:.0f} s in all; peak memory of a worker {record['peak']:.0f} MB; "
    note += f"{within:.0%} within one sigma in Teff"
    work = f"`fit_sed` of {count:,} stars from Zarr to Zarr, for each star and worker"
    yield Row(work, WORKERS * record["seconds"] / count, name, rival, 100, note)


if __name__ == "__main__":
    for row in run(int(float(sys.argv[1]))):
        print(row, f"ratio {row.rival_seconds / row.seconds:.0f}", flush=True)
