"""Errors of derivatives, and the warning on a jump. Their calibration on real grids is in tests/accuracy."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import nemocube as nc

TEFF = xr.DataArray(np.arange(5000.0, 9001, 250), dims="teff")
LOGG = xr.DataArray(np.arange(2.0, 5.1, 0.5), dims="logg")
BY_TEFF = {"teff": 1}


def synthetic(step=0.0):
    """Smooth made-up values, which drop by `step` between 7250 and 7500 K."""
    values = 4 * np.log(TEFF / 5000) + 0.05 * np.sin(LOGG) - step * (TEFF > 7300)
    return values.assign_coords(teff=TEFF, logg=LOGG).rename("value").assign_attrs(units="mag")


def test_a_slope_has_an_error_on_a_node_and_the_units_of_the_derivative():
    grid, stars = synthetic(), {"teff": np.arange(5000, 9001, 50), "logg": 4}
    slope, error = grid.dwp.interp(**stars, derivative=BY_TEFF), grid.dwp.error(**stars, derivative=BY_TEFF)
    true = abs(slope - 4 / slope.teff)
    assert (true < 2 * error).all() and error.median() < 30 * true.median()
    assert {key: error.attrs[key] for key in slope.attrs} == slope.attrs
    in_kilokelvin = grid.assign_coords(teff=grid.teff / 1000).dwp.error(
        teff=stars["teff"] / 1000, logg=4, derivative=BY_TEFF
    )
    assert_allclose(in_kilokelvin, 1000 * error, rtol=1e-6)
    xr.testing.assert_identical(grid.dwp.error(**stars, derivative={"teff": 0}), grid.dwp.error(**stars))


@pytest.mark.parametrize("derivative", [{"x": 1}, {"y": 1}, {"x": 2}, {"x": 1, "y": 1}])
@pytest.mark.filterwarnings("ignore:.*on a jump")
def test_the_estimate_covers_what_noise_does_to_a_derivative(derivative):
    rng = np.random.default_rng(0)
    nodes = {"x": np.arange(9) * 250.0, "y": np.arange(8) * 0.5}
    noise = xr.DataArray(rng.normal(0, 1, (9, 8, 100)), nodes, dims=["x", "y", "draw"])
    stars = {dim: np.linspace(0, x[-1], 4 * len(x) - 3) for dim, x in nodes.items()}
    true = abs(noise.dwp.interp(stars, derivative=derivative))
    error = noise.dwp.error(stars, derivative=derivative)
    assert (true < 2 * error).mean() > 0.9 and error.median() < 5 * true.median()


def test_in_log_space_the_product_rule_applies():
    log, star = synthetic(), {"teff": [6000, 6130], "logg": 3.8}
    flux = np.exp(log).assign_attrs({nc.schema.SPACE: "log"})
    expected = flux.dwp.interp(**star) * (
        log.dwp.error(**star, derivative=BY_TEFF)
        + abs(log.dwp.interp(**star, derivative=BY_TEFF)) * log.dwp.error(**star)
    )
    assert_allclose(flux.dwp.error(**star, derivative=BY_TEFF), expected, rtol=1e-6)


def test_a_filled_neighbour_adds_to_the_error_of_a_slope():
    holed = synthetic().where((TEFF != 7000) | (LOGG != 4))
    filled = holed.dwp.fill_gaps(where=True)
    star = {"teff": 7250, "logg": 4, "derivative": BY_TEFF}
    unmarked = filled.reset_coords(drop=True)
    assert filled.dwp.error(**star) > unmarked.dwp.error(**star)
    assert_allclose(filled.chunk(teff=3).dwp.error(**star), filled.dwp.error(**star))


def test_derivatives_that_are_zero_unknown_or_misspelt():
    cube = synthetic().to_dataset().assign(other=np.sin(LOGG)).expand_dims(mh=[0.0])
    assert cube.dwp.error(teff=6100, logg=3.8, mh=0, derivative=BY_TEFF).other == 0
    assert cube.dwp.error(teff=6100, logg=3.8, mh=0, derivative={"mh": 1}).value.isnull()
    for options, message in [
        ({"derivative": BY_TEFF}, "needs stars"),
        ({"logg": 4, "derivative": BY_TEFF}, "no value was given"),
        ({"teff": 6000, "derivative": {"teff": -1}}, "whole number"),
        ({"teff": 6000, "derivative": "teff"}, "must map"),
    ]:
        with pytest.raises(nc.InputError, match=message):
            cube.dwp.error(**options)


def test_a_star_on_a_jump_gets_a_warning_and_one_two_cells_away_does_not():
    grid, star = synthetic(step=0.06), {"teff": 7400, "logg": 3.9}
    for ask in (grid.dwp.interp, grid.dwp.error):
        with pytest.warns(nc.NemocubeWarning, match="teff=7400, logg=3.9 lies on a jump"):
            ask(**star, derivative=BY_TEFF)
        ask(**star)
        ask(teff=[6990, 7760], logg=3.9, derivative=BY_TEFF)
    with pytest.warns(
        nc.NemocubeWarning, match="teff=7250, logg=2 and 13 more of the 119 stars lie on a jump"
    ):
        grid.dwp.gradient(teff=TEFF.values, logg=LOGG.values)
    assert not synthetic().dwp.error(teff=TEFF.values, derivative=BY_TEFF).on_jump.any()


def test_a_lazy_result_stays_lazy_and_warns_when_it_is_computed(no_compute):
    grid = synthetic(step=0.06).chunk(teff=4)
    with no_compute():
        error = grid.dwp.error(teff=[6000, 7400, 9500], logg=3.9, derivative=BY_TEFF, bounds="nan")
    assert_array_equal(error.on_jump, [False, True, False])
    with pytest.warns(nc.NemocubeWarning, match="on a jump"):
        assert error.values[1] > 10 * error.values[0]
