import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import nemocube as nc
from nemocube import schema

from .spectra import black_bodies, own_system

STAR = {"teff": 7250.0, "logg": 4.13, "mh": -0.05, "vmicro": 2}
NAMES = ["dlogf_dlogteff", "dlogf_dlogg"]


@pytest.fixture(scope="module")
def grid():
    cube = nc.tutorial.grid(gaps=False)[["flux", "status"]]
    return cube.sel(teff=slice(6600, 8000), logg=slice(3.5, 4.7), mh=slice(-0.2, 0.1), vmicro=[2]).compute()


@pytest.fixture(scope="module")
def colors(grid):
    return grid.colors.synthesize("uvby")


def test_a_black_body_follows_planck():
    flux = black_bodies(np.arange(6000, 8001, 100)).expand_dims(logg=[3.0, 4.0, 5.0])
    flux = (flux * 10 ** (0.02 * flux.logg)).assign_attrs(flux.attrs)
    result = flux.colors.band_derivatives(own_system((499, 501, 503), (0, 1, 0)), teff=7030, logg=4.2)
    x = 1.438776877e7 / (501 * 7030)
    assert result.dlogf_dlogteff.item() == pytest.approx(x / -np.expm1(-x), rel=2e-4)
    assert result.dlogf_dlogg.item() == pytest.approx(0.02)


def test_they_equal_finite_differences_of_the_magnitudes(grid, colors):
    def log_flux(**changes):
        return -0.4 * colors.magnitude.dwp.interp(**STAR | changes).values

    h, result = 1e-6, grid.colors.band_derivatives("uvby", **STAR)
    by_teff = log_flux(teff=STAR["teff"] * 10**h) - log_flux(teff=STAR["teff"] / 10**h)
    by_logg = log_flux(logg=STAR["logg"] + h) - log_flux(logg=STAR["logg"] - h)
    assert_allclose(result.to_dataarray(), np.array([by_teff, by_logg]) / (2 * h), rtol=0, atol=1e-6)
    assert schema.SYNTHETIC in result.attrs
    assert schema.SYNTHETIC in result.dlogf_dlogg.attrs


@pytest.mark.parametrize("axis", ["teff", "logg"])
def test_they_do_not_jump_at_nodes(colors, axis):
    nodes = colors[axis].values[1:-1]
    left, right = (colors.colors.band_derivatives(**STAR | {axis: nodes * (1 + e)}) for e in (-1e-10, 1e-10))
    for name in NAMES:
        assert_allclose(left[name], right[name], rtol=0, atol=1e-7)


def test_fields_are_lazy_and_agree_with_stars(grid, colors, no_compute):
    with no_compute():
        field = grid.chunk(teff=3, logg=4).colors.band_derivatives("uvby")
    assert field.dlogf_dlogteff.dims == colors.magnitude.dims
    node = {"teff": 7200, "logg": 4.0, "mh": 0, "vmicro": 2}
    expected = colors.magnitude.colors.band_derivatives(**node)
    assert_allclose(field.sel(node).to_dataarray(), expected.to_dataarray(), atol=1e-10)


def test_a_list_of_stars(colors):
    stars = {"teff": xr.DataArray([7250, 6900], dims="star"), "logg": xr.DataArray([4.13, 3.9], dims="star")}
    result = colors.colors.band_derivatives(**STAR | stars)
    assert result.dlogf_dlogg.dims == ("star", "band")
    assert_allclose(result.isel(star=0).to_dataarray(), colors.colors.band_derivatives(**STAR).to_dataarray())


def test_a_hole_is_nan_in_a_field_and_an_error_at_a_star(grid):
    holed = grid.copy(deep=True)
    holed.flux.loc[7200, 4.2, 0] = np.nan
    holed.status.loc[7200, 4.2, 0] = 0
    field = holed.colors.band_derivatives("uvby")
    for name in NAMES:
        assert (field[name].isnull() == (holed.status == 0)).all()
    with pytest.raises(nc.OutOfGridError):
        holed.colors.band_derivatives("uvby", **STAR)
    assert holed.colors.band_derivatives("uvby", bounds="nan", **STAR).dlogf_dlogg.isnull().all()
    assert holed.dwp.fill_gaps().colors.band_derivatives("uvby", **STAR).filled


def test_a_tree(grid):
    result = xr.DataTree.from_dict({"a": grid}).colors.band_derivatives("uvby", **STAR)
    xr.testing.assert_identical(result["a"].to_dataset(), grid.colors.band_derivatives("uvby", **STAR))


def test_what_has_no_band_derivatives(colors):
    with pytest.raises(nc.InputError, match="other orders"):
        colors.colors.band_derivatives(derivative={"teff": 2})
    for source, systems, message in [
        (colors.color_index, None, "need spectra"),
        (colors.sel(teff=7200), None, "teff as an axis"),
        (colors, "ubv", "no spectra"),
    ]:
        with pytest.raises(nc.InputError, match=message):
            source.colors.band_derivatives(systems)


def test_the_errors_are_those_of_the_magnitudes_slopes(colors):
    result = colors.colors.band_derivatives(**STAR)
    assert list(result.data_vars) == NAMES and not result.on_jump
    by_teff, by_logg = (colors.magnitude.dwp.error(**STAR, derivative={axis: 1}) for axis in ("teff", "logg"))
    assert_allclose(result.dlogf_dlogteff_error, 0.4 * np.log(10) * STAR["teff"] * by_teff)
    assert_allclose(result.dlogf_dlogg_error, 0.4 * by_logg)
    linear = colors.colors.band_derivatives(**STAR, method="linear")
    assert (abs(linear.dlogf_dlogteff - result.dlogf_dlogteff) < linear.dlogf_dlogteff_error).all()


def test_the_jump_of_the_1993_grid_warns_and_the_2003_grid_is_smooth_there(reference, k93, no_compute):
    star = {"teff": 7400, "logg": 3.9, "mh": 0, "vmicro": 2}
    near = {"teff": slice(6000, 9000), "mh": [0]}
    old = k93[["flux", "status"]].sel(near).compute()
    with pytest.warns(nc.NemocubeWarning, match="teff=7400, logg=3.9.* on a jump") as caught:
        rough = old.colors.band_derivatives("uvby", **star).sel(band="uvby:u")
    assert len(caught) == 1 and rough.on_jump
    smooth = nc.read_grid(reference / "ck04").sel(near).compute().colors.band_derivatives("uvby", **star)
    smooth = smooth.sel(band="uvby:u")
    assert not smooth.on_jump and smooth.dlogf_dlogteff_error < 0.2
    assert 1.5 < smooth.dlogf_dlogteff - rough.dlogf_dlogteff < 2 * rough.dlogf_dlogteff_error
    with no_compute():
        lazy = old.chunk(teff=4).colors.band_derivatives("uvby", **star)
    with pytest.warns(nc.NemocubeWarning, match="on a jump"):
        lazy.dlogf_dlogg.variable.compute()
