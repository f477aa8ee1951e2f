"""Hide real models, predict them, and compare. Errors are in per cent, or in mmag for colours."""

import warnings
from functools import cache

import numpy as np
import xarray as xr
from scipy.interpolate import griddata

import nemocube as nc

UVBY = ["uvby:b-y", "uvby:m1", "uvby:c1"]
REGION = {"teff": slice(4000, 10000), "logg": slice(2, 5)}
DRAWS = range(1000, 1010)  # not the seeds that the methods were tuned with


@cache
def grid(reference, name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nc.NemocubeWarning)
        cube = (nc.open_grid(name) if name == "ck03" else nc.read_grid(reference / name)).sel(REGION).load()
    return (
        cube.assign(color_index=cube.colors.synthesize("uvby").color_index.reset_coords(drop=True))
        if "flux" in cube
        else cube
    )


@cache
def phoenix(reference):
    """PHOENIX's lambda F_lambda over Teff, log g, [M/H] and alpha, marked for log space as fluxes are."""
    table = xr.load_dataset(reference / "spectra" / "phoenix_four_axes.nc").log_lambda_flux
    return (10**table).rename("flux").drop_attrs().assign_attrs({nc.schema.SPACE: "log"})


def values(reference, name, what):
    """One kind of value of a grid, over the four axes and one more dim."""
    if name == "phoenix":
        return phoenix(reference).sel(logg=REGION["logg"], wavelength=slice(300, 1000, 4))
    cube = grid(reference, name)
    if what == "uvby":
        return cube.color_index.sel(color=UVBY)
    return (
        cube.flux.sel(wavelength=slice(300, 1000, 4)) if what == "flux" else cube.structure.sel(quantity=what)
    )


def scaled(difference, truth):
    return (
        1000 * abs(difference.values)
        if "color" in truth.dims
        else 100 * abs(difference.values / truth.values)
    )


def by_griddata(holed, hidden):
    """scipy's linear interpolation among the remaining nodes, in grid steps and in the same space as ours."""
    log = "color" not in holed.dims
    table, present = np.log(holed.values) if log else holed.values, holed.notnull().all(holed.dims[-1]).values
    live = [a for a in range(4) if holed.shape[a] > 1]
    result = holed.values.copy()
    found = griddata(np.argwhere(present)[:, live], table[present], np.argwhere(hidden)[:, live])
    result[hidden] = np.exp(found) if log else found
    return holed.copy(data=result)


@cache
def hidden_models(reference, name, what, method):
    """For each draw of 3 % of the nodes: the (model, value) true errors and our estimates of them."""
    truth, draws = values(reference, name, what), []
    for seed in DRAWS:
        hidden = (np.random.default_rng(seed).random(truth.shape[:4]) < 0.03) & truth.notnull().all(
            truth.dims[-1]
        ).values
        holed = truth.where(~xr.DataArray(hidden, dims=truth.dims[:4]))
        full = (
            by_griddata(holed, hidden) if method == "griddata" else holed.dwp.fill_gaps(method, where=hidden)
        )
        estimate = full * np.nan if method == "griddata" else full.dwp.error()
        draws.append((scaled(full - truth, truth)[hidden], scaled(estimate, truth)[hidden]))
    return draws


def pooled(draws):
    return tuple(np.concatenate(part) for part in zip(*draws, strict=True))


@cache
def thinned(reference, name, what, axes=None):
    """With every second node left out along `axes`: a mask of the nodes left out that are answered,
    and the errors of the parabolas, their estimates, and the errors of linear interpolation in the
    same space and in linear space.
    """
    truth = values(reference, name, what)
    axes = axes or [dim for dim in truth.dims[:4] if truth.sizes[dim] > 1]
    thin, where = (
        truth.isel(dict.fromkeys(axes, slice(None, None, 2))),
        {dim: truth[dim].values for dim in axes},
    )
    errors = [
        scaled(thin.dwp.interp(where, bounds="nan", **how) - truth, truth)
        for how in ({}, {"method": "linear"}, {"method": "linear", "space": "linear"})
    ]
    left_out = (
        np.isfinite(errors[0]).all(axis=-1) & thin.reindex_like(truth).isnull().all(truth.dims[-1]).values
    )
    return left_out, errors[0], scaled(thin.dwp.error(where, bounds="nan"), truth), *errors[1:]


@cache
def uvby(reference):
    """b-y, m1 and c1 over all of Kurucz's 1993 grid."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nc.NemocubeWarning)
        return (
            nc.read_grid(reference / "kurucz1993" / "fluxes")
            .colors.synthesize("uvby")
            .color_index.sel(color=UVBY)
            .load()
        )


def fitted(reference, teff, sigma=0.003):
    """Of simulated stars: the unflagged fits, their shares within one sigma, and the missed solutions."""
    rng, cube = np.random.default_rng(1000), uvby(reference)
    box = {"teff": teff, "logg": (2, 5), "mh": (-2, 1)}
    truth = {dim: xr.DataArray(rng.uniform(*ends, 10_000), dims="star") for dim, ends in box.items()}
    exact = cube.dwp.interp(**truth, vmicro=2, bounds="nan")
    offsets = []
    for noise in (rng.normal(0, sigma, exact.shape), 0):
        fit = cube.dwp.fit(exact + noise, sigma=sigma)
        offsets.append(
            np.array([(abs(fit[dim] - truth[dim]) / fit[f"{dim}_error"])[fit.flag == 0] for dim in box])
        )
    return offsets[0].shape[1], (offsets[0] < 1).mean(axis=1), (offsets[1] > 4).any(axis=0).sum()


def summary(errors):
    """The median, the 95th percentile and the worst."""
    return np.nanpercentile(errors, [50, 95, 100])


def calibration(errors, estimates):
    """The share of true errors under twice their estimate, and the ratio of the two medians."""
    return np.mean(errors < 2 * estimates), np.nanmedian(estimates) / np.median(errors)


STRUCTURE = ("temperature", "gas_pressure")
FILLED = [(name, what) for name in ("kurucz1993", "ck03", "apogee") for what in STRUCTURE]
FILLED[2:2] = [("kurucz1993", "uvby")]
FILLED += [("kurucz_vmicro", "uvby")]
THINNED = [("kurucz1993", what, None) for what in (*STRUCTURE, "flux", "uvby")]
THINNED += [("ck03", what, None) for what in STRUCTURE] + [("ck04", "flux", ("teff", "logg"))]
THINNED += [("phoenix", "flux", None)]
THINNED += [("kurucz_vmicro", what, axes) for axes in (None, ("vmicro",)) for what in (*STRUCTURE, "uvby")]
