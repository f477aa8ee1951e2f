"""Error estimates and the audit. Their calibration on real grids is in tests/accuracy."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import nemocube as nc

from .grids import random_grid, random_stars


def test_the_estimate_is_zero_on_nodes_and_for_parabolas():
    grid = random_grid(0, (6, 5), holes=0.1)
    assert_array_equal(grid.dwp.error(x0=grid.x0.values, x1=grid.x1.values, bounds="nan"), 0 * grid)
    assert (grid.x0**2 * grid.x1).dwp.error(**random_stars(grid, 50)).max() < 1e-11


def test_the_estimate_has_the_variables_units_and_bounds_the_true_error():
    grid = (
        nc.tutorial.grid(gaps=False)
        .isel(teff=slice(6, 14), depth=slice(None, None, 6))[["structure", "status"]]
        .compute()
    )
    stars = random_stars(grid.status, 200)
    error = grid.dwp.error(**stars).structure
    true = abs(
        grid.dwp.interp(**stars).structure
        - nc.tutorial.exact(**stars).structure.isel(depth=slice(None, None, 6))
    )
    assert (true < 2 * error).mean() > 0.9 and (error / true).median() < 30
    assert_array_equal(error.units, grid.units)
    assert_allclose((1000 * grid.structure).dwp.error(**stars), 1000 * error, rtol=1e-5)


def test_extrapolation_is_less_certain_the_further_it_goes():
    errors = random_grid(1, (6,)).assign_coords(x0=range(6)).dwp.error(x0=[4.5, 6, 7], bounds="extrapolate")
    assert (np.diff(errors) > 0).all()


@pytest.mark.parametrize("values", [[0, 1, 4, 9], [1, 2, 3, 4], [5, 1, 4, 2], [3, 1, 2], [1, 2]])
def test_beyond_an_end_the_estimate_is_positive_and_grows_however_it_is_asked_for(values):
    line = xr.DataArray(np.array(values, float), {"x": range(len(values))})
    for x in (len(values) - 1 + np.array([0, 0.1, 1, 2, 5]), -np.array([0, 0.1, 1, 2, 5])):
        errors = line.dwp.error(x=x, bounds="extrapolate").values
        assert errors[0] == 0 and (np.diff(errors) > 0).all()
        assert_allclose([line.dwp.error(x=one, bounds="extrapolate") for one in x], errors)
        assert_allclose(line.chunk(x=1).dwp.error(x=x, bounds="extrapolate"), errors)


def test_the_estimate_grows_while_an_extrapolated_flux_dies_away():
    flux = xr.DataArray([1, 0.2, 1e-2, 1e-4, 1e-7], {"x": range(5)}, attrs={nc.schema.SPACE: "log"})
    assert (np.diff(flux.dwp.error(x=[4, 4.2, 5, 6, 8], bounds="extrapolate")) > 0).all()


def test_an_axis_that_the_stars_leave_out_counts_as_if_asked_for_at_its_nodes():
    grid = random_grid(3, (12, 7, 6), columns=2, holes=0.05).rename(x0="teff", x1="logg", x2="mh")
    grid = grid.isel(logg=[3, 0, 1, 6, 2, 5, 4])
    mh = grid.mh.values[:-1] + 0.3 * np.diff(grid.mh)
    whole = grid.dwp.error(teff=grid.teff.values, logg=grid.logg.values, mh=mh, bounds="nan")
    assert (whole > 0).mean() > 0.7
    for source in (grid, grid.chunk(teff=5, mh=3)):
        xr.testing.assert_allclose(source.dwp.error(mh=mh).compute(), whole)
    one = grid.chunk(teff=1).dwp.error(teff=grid.teff.item(6), mh=mh, bounds="nan")
    assert_allclose(one, whole.isel(teff=6))


@pytest.mark.parametrize("cell", [0, 3, 6])
def test_the_estimate_covers_the_scatter_of_models_in_end_cells_and_inner_ones(cell):
    x, y = np.arange(15.0), np.arange(400.0)
    noise = np.random.default_rng(0).normal(0, 0.01, (15, 400))
    truth = xr.DataArray(np.sin(x / 9)[:, None] + y / 100 + noise, {"x": x, "y": y})
    thin, stars = truth[::2], {"x": 2 * cell + 1, "y": y}
    true, error = abs(thin.dwp.interp(stars) - truth.sel(stars)), thin.dwp.error(stars)
    assert (true < 2 * error).mean() > 0.9 and error.median() < 4 * true.median()


@pytest.mark.parametrize("names", [("teff", "logg", "mh"), ("logg", "mh", "teff"), ("mh", "teff", "logg")])
@pytest.mark.parametrize(
    ("shape", "share"), [((13, 6, 5), 0.9), ((5, 3, 4), 0.85), ((3, 5, 4), 0.85), ((13, 1, 1), 0.8)]
)
def test_every_kind_of_cell_covers_pure_noise(names, shape, share):
    """Short lines, and a line with none beside it, show their scatter less surely."""
    nodes = {name: np.arange(float(size)) for name, size in zip(names, shape, strict=True)}
    noise = np.random.default_rng(0).normal(0, 1, (*shape, 20_000 // np.prod(shape)))
    truth = xr.DataArray(noise, nodes, dims=[*names, "draw"])
    thin, stars = truth[::2], nodes | {names[0]: nodes[names[0]][1::2]}
    true, error = abs(thin.dwp.interp(stars) - truth.sel(stars)), thin.dwp.error(stars)
    assert ((true < 2 * error).mean([*names[1:], "draw"]) > share).all()


def test_the_estimate_does_not_depend_on_the_order_of_the_axes():
    grid = random_grid(4, (8, 6, 3, 2), holes=0.05).rename(x0="teff", x1="logg", x2="mh", x3="vmicro")
    stars = random_stars(grid, 100)
    error = grid.dwp.error(stars, bounds="nan")
    assert (error > 0).any()
    assert_allclose(grid.T.dwp.error(dict(reversed(stars.items())), bounds="nan"), error)


@pytest.mark.parametrize("method", ["direct", "relaxation", "adaptive"])
def test_filled_nodes_carry_an_estimate(small, method):
    full = small.dwp.fill_gaps(method)
    error = full.dwp.error().flux
    assert_array_equal((error > 0).all("wavelength"), full.filled)
    assert (error.where(~full.filled, 0) == 0).all()
    node = {"teff": 4000, "logg": 5, "mh": -2, "vmicro": 2}
    assert_allclose(full.flux.dwp.error(**node), error.sel(node))
    assert_allclose(
        full.flux.chunk(teff=3).dwp.error(teff=4000, logg=5), error.sel(teff=4000, logg=5), rtol=1e-7
    )
    truth = nc.tutorial.grid(gaps=False).flux.sel({dim: full[dim] for dim in full.flux.dims})
    assert (abs(full.flux - truth) < 2 * error).where(full.filled).mean() > 0.9


@pytest.fixture(scope="module")
def sound():
    grid = nc.tutorial.grid(vmicro=2).isel(
        teff=slice(4, 14), logg=slice(9), mh=slice(3, 9), depth=slice(None, None, 4)
    )
    return grid.compute()


NODE = {"teff": 5200, "logg": 2.8, "mh": -0.2, "vmicro": 2}


@pytest.mark.parametrize("fault", ["temperature", "flux", "order"])
def test_the_audit_finds_one_corrupt_model_and_no_other(sound, fault):
    grid = sound.copy(deep=True)
    if fault == "temperature":
        grid.structure.loc[NODE | {"quantity": fault}] *= 1.05
    elif fault == "flux":
        grid.flux.loc[NODE] *= 1.05
    else:
        mass = grid.structure.loc[NODE | {"quantity": "column_mass"}]
        mass[5] = mass[4]
    audit = grid.dwp.audit()
    assert audit.sizes["rank"] == (grid.status > 0).sum() and (audit.score.diff("rank") <= 0).all()
    assert audit.suspect.sum() == 1 and {dim: audit[dim][0].item() for dim in NODE} == NODE
    assert audit.flux_ratio[0] == pytest.approx(1.05 if fault == "flux" else 1)
    assert audit.unphysical[0] == (fault == "order")
    xr.testing.assert_allclose(grid.chunk(teff=3, depth=7).dwp.audit().compute(), audit)


def test_part_of_a_spectrum_has_no_flux_ratio(sound):
    audit = sound.sel(wavelength=slice(400, 700)).dwp.audit()
    assert audit.flux_ratio.isnull().all() and not audit.suspect.any()


def test_the_audit_of_kurucz_1993(k93):
    grid = k93[["structure", "flux", "status"]].copy()
    node = {"teff": 5500, "logg": 4.5, "mh": -0.3, "vmicro": 2}
    grid["structure"] = grid.structure.copy()
    grid.structure.loc[node | {"quantity": "temperature"}] *= 1.05
    table = grid.dwp.audit().to_dataframe().set_index(list(node))
    assert list(table.index[:2]) == [(3500, 4, -2, 2), (3500, 5, -2, 2)]
    assert table.flux_ratio.iloc[:2].round(1).tolist() == [1.8, 1.7]
    assert tuple(node.values()) in table.index[:10] and table.suspect[tuple(node.values())]
    assert table.suspect.mean() < 0.01
