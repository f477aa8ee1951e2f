"""Coverage from the hole mask, and axes that a reader marks."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RegularGridInterpolator

import nemocube as nc
from nemocube import schema
from nemocube.dwp import coverage
from nemocube.dwp.weights import make_axis


@pytest.mark.parametrize("count", [1, 500, 50_000])
def test_a_point_is_covered_where_scipy_gives_no_weight_to_a_hole(count):
    rng = np.random.default_rng(count)
    nodes = [np.cumsum(rng.uniform(0.01, 1, n)) for n in (9, 2, 5)]
    present = rng.random((9, 2, 5)) > 0.1
    points = []
    for x in nodes:
        near_nodes = np.clip(rng.choice(x, count) + rng.choice([0, 0, 1e-10, -1e-10], count), x[0], x[-1])
        points.append(np.where(rng.random(count) < 0.5, near_nodes, rng.uniform(x[0], x[-1], count)))
    points[0][1::97] = np.nan
    on_holes = RegularGridInterpolator(nodes, 1.0 - present, bounds_error=False)(tuple(points))
    assert_array_equal(coverage.covered([make_axis(x) for x in nodes], present, points), on_holes == 0)


def test_a_marked_coordinate_is_an_axis_by_default():
    teff = xr.DataArray([5000.0, 5500, 6000], dims="teff")
    carbon = xr.DataArray([0.0, 0.5, 1], dims="carbon", attrs={schema.PARAMETER: 1})
    grid = (teff + 10 * carbon).assign_coords(teff=teff, carbon=carbon).drop_attrs(deep=False).rename("x")
    assert grid.dwp.interpolator().dims == ("teff", "carbon")
    assert_allclose(grid.dwp.interpolator()(5200, 0.3), 5203)
    assert "carbon" in grid.dwp.audit().coords


def test_the_advice_for_a_missing_model_can_help():
    teff, logg = np.arange(5000.0, 8000, 500), np.arange(1.0, 6)
    grid = xr.DataArray(np.add.outer(teff, logg), {"teff": teff, "logg": logg}, name="x").to_dataset()
    grid.x[4:, 0] = grid.x[2, 2] = np.nan  # a staircase, and a hole
    with pytest.raises(nc.OutOfGridError, match=r"close gaps with fill_gaps\(\)"):
        grid.dwp.interp(teff=6100, logg=3)
    for cube in (grid, grid.dwp.fill_gaps()):
        with pytest.raises(nc.OutOfGridError, match=r"beyond the edge.*fill_gaps\(where=True\)"):
            cube.dwp.interp(teff=6501, logg=1.5)
    assert grid.dwp.fill_gaps(where=True).dwp.interp(teff=6501, logg=1.5).x == pytest.approx(6502.5)
