import astropy.units as u
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import nemocube as nc

from .grids import axes_of, random_grid, random_stars


@pytest.mark.parametrize("shape", [(6,), (5, 1, 4), (6, 5, 4, 4)])
@pytest.mark.parametrize("columns", [None, 2, 40])
@pytest.mark.parametrize("log", [False, True])
def test_it_equals_interp_and_gradient_one_star_at_a_time_or_many(shape, columns, log, path):
    grid = random_grid(0, shape, columns, holes=0.04, log=log)
    grid[0] *= 0
    stars = random_stars(grid, 60, on_nodes=0.4)
    f, points = grid.dwp.interpolator(axes_of(grid), bounds="nan"), [x.values for x in stars.values()]
    for ours, expected in (
        (f, grid.dwp.interp(**stars, bounds="nan")),
        (f.gradient, grid.dwp.gradient(**stars, bounds="nan")),
    ):
        assert_allclose(ours(*points), expected, atol=1e-11)
        assert_allclose([ours(*point) for point in zip(*points, strict=True)], expected, atol=1e-11)


def test_arguments_broadcast_and_take_names_and_units(small):
    f = small.structure.transpose(..., "quantity", "depth").dwp.interpolator()
    assert f.dims == ("teff", "logg", "mh", "vmicro") and f.value_dims == ("quantity", "depth")
    expected = small.structure.dwp.interp(teff=5100, logg=3.9, mh=-0.4, vmicro=2).values.T
    assert_allclose(f(5100, 3.9, -0.4, 2), expected)
    assert_allclose(f(5.1 * u.kK, 3.9, vmicro=2, mh=-0.4), expected)
    assert f([[5100], [5150]], [3.7, 3.8, 3.9], -0.4, 2).shape == (2, 3, *expected.shape)
    value, slopes = f.value_and_gradient(5100, 3.9, -0.4, 2)
    assert_allclose(value, expected)
    assert slopes.shape == (*expected.shape, 4)


def test_errors(small):
    f = small.flux.dwp.interpolator()
    with pytest.raises(nc.OutOfGridError, match="teff=3000"):
        f(3000, 4, -1, 2)
    with pytest.raises(nc.OutOfGridError, match="needs the missing model"):
        f(4100, 4.9, -2, 2)
    with pytest.raises(nc.InputError, match="one argument for each"):
        f(5000, 4)
    with pytest.raises(nc.InputError, match="one variable"):
        small.dwp.interpolator()
    assert np.isnan(f(np.nan, 4, -1, 2)).all()


def test_one_array_holds_all_the_arguments(small):
    f, theta = small.flux.dwp.interpolator(), [5100, 3.9, -0.4, 2]
    expected, by_name = f(*theta), dict(zip(f.dims[::-1], theta[::-1], strict=True))
    labelled = xr.DataArray(theta[::-1], {"parameter": list(by_name)})
    for given in (theta, np.array(theta), [5.1 * u.kK, *theta[1:]], by_name, pd.Series(by_name), labelled):
        assert_allclose(f(given), expected)
    assert_allclose(f(np.array(theta[:3]), vmicro=2), expected)
    assert_allclose(f(np.array([theta] * 4)), [expected] * 4)
    assert_allclose(f.gradient(np.array(theta)), f.gradient(*theta))
    assert np.isnan(f(np.ma.array(theta, mask=[0, 1, 0, 0]))).all()
    for wrong in (theta[:3], [*theta, 1]):
        with pytest.raises(nc.InputError, match="one argument for each"):
            f(np.array(wrong))
    with pytest.raises(nc.InputError, match="teff is given twice"):
        f(3.9, -0.4, 2, teff=5100)


def test_an_axis_that_was_squeezed_out_accepts_its_one_value(small):
    cube, star = small.sel(vmicro=[2]).dwp.fill_gaps(), {"teff": 5100, "logg": 3.9, "mh": -0.4}
    squeezed = cube.squeeze()
    for method in ("interp", "gradient", "error", "covers"):
        found, expected = (getattr(own.dwp, method)(**star, vmicro=2) for own in (squeezed, cube))
        xr.testing.assert_allclose(found, expected)
    with pytest.raises(nc.OutOfGridError, match="only vmicro=2"):
        squeezed.dwp.interp(**star, vmicro=1)
    f, theta = squeezed.flux.dwp.interpolator(), list(star.values())
    expected = cube.flux.dwp.interp(**star, vmicro=2)
    for found in (f(**star, vmicro=2), f(*theta, 2), f([*theta, 2]), cube.flux.dwp.interpolator()(theta)):
        assert_allclose(found, expected)
    with pytest.raises(nc.OutOfGridError, match="only vmicro=2"):
        f(*theta, vmicro=1)
    assert np.isnan(squeezed.flux.dwp.interpolator(bounds="nan")(*theta, vmicro=1)).all()


def test_an_edit_of_the_cube_does_not_reach_an_interpolator_in_use():
    cube = xr.DataArray(np.arange(12.0).reshape(4, 3), {"teff": [4e3, 5e3, 6e3, 7e3], "logg": [3, 4, 5]})
    f = cube.dwp.interpolator()
    before = f(5500, 4)
    cube.values[...] *= 2
    assert f(5500, 4) == before
    assert cube.dwp.interpolator()(5500, 4) == 2 * before
