"""Only a surface flux gets a bolometric correction."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import nemocube as nc

from .spectra import black_bodies, star

FLUX = star([4500, 6000, 9000, 30000])
AT_10_PC = (6.957e8 / 3.0857e17) ** 2


def scaled(flux, factor):
    return (flux * factor).assign_attrs(flux.attrs)


@pytest.mark.parametrize("factor", [AT_10_PC, 1 / (4 * np.pi), 1 / np.pi, 4, 1e7])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_scaled_spectrum_has_no_correction_and_the_others_keep_theirs(no_compute, factor, lazy):
    flux = scaled(FLUX, xr.DataArray([1, factor, 1, 1], dims="teff"))
    with pytest.warns(nc.NemocubeWarning, match="teff=6000 is no surface flux"):
        with no_compute():
            result = (flux.chunk(teff=2, wavelength=200) if lazy else flux).colors.synthesize(
                "ubv", ebv=[0, 1]
            )
        result = result.compute()
    expected = FLUX.colors.synthesize("ubv", ebv=[0, 1])
    assert_allclose(result.color_index, expected.color_index, atol=1e-10)
    assert_allclose(result.bolometric_correction, expected.bolometric_correction.where(FLUX.teff != 6000))


@pytest.mark.parametrize(
    ("flux", "system"),
    [
        (star(2500), "ubv"),
        (star().sel(wavelength=slice(1000, None)), "twomass"),
        (star().sel(wavelength=slice(None, 400)), "galex"),
        (star().where(star().wavelength > 1000).assign_attrs(FLUX.attrs), "twomass"),
    ],
)
def test_a_distance_shows_in_cool_stars_and_without_the_optical(flux, system):
    assert flux.colors.synthesize(system).bolometric_correction.notnull().all()
    with pytest.warns(nc.NemocubeWarning, match="no surface flux"):
        assert "bolometric_correction" not in scaled(flux, AT_10_PC).colors.synthesize(system)


@pytest.mark.parametrize("lazy", [False, True])
def test_the_colours_of_a_scaled_grid_still_interpolate(lazy):
    grid = nc.tutorial.grid(gaps=False)[["flux", "status"]].isel(teff=slice(4), logg=slice(3), mh=0, vmicro=0)
    grid = grid if lazy else grid.compute()
    at = {"teff": 4300, "logg": grid.logg.mean().item() + 0.01}
    with pytest.warns(nc.NemocubeWarning, match="no surface flux"):
        colors = grid.assign(flux=scaled(grid.flux, AT_10_PC)).colors.synthesize("ubv")
        result = colors.dwp.interp(**at).compute()
    assert_allclose(result.color_index, grid.colors.synthesize("ubv").dwp.interp(**at).color_index)
    assert result.bolometric_correction.isnull().all() if lazy else "bolometric_correction" not in result


def test_every_real_model_is_a_surface_flux(k93):
    result = k93.colors.synthesize("galex")
    assert result.bolometric_correction.notnull().equals(result.magnitude.notnull())


@pytest.mark.parametrize("factor", [1 / np.pi, 0.5, 2, np.pi])
@pytest.mark.parametrize("lazy", [False, True])
def test_the_integral_shows_a_small_factor(factor, lazy):
    flux = scaled(black_bodies([3000, 3500, 4500, 6000, 30000]), factor)
    with pytest.warns(nc.NemocubeWarning, match="is no surface flux"):
        result = (flux.chunk(teff=2) if lazy else flux).colors.synthesize("ubv").compute()
    assert result.bolometric_correction.isnull().all() if lazy else "bolometric_correction" not in result


@pytest.mark.parametrize("factor", [0.5, 2])
@pytest.mark.parametrize("cut", [lambda f: f.chunk(wavelength=200), lambda f: f.sel(wavelength=slice(950))])
def test_a_small_factor_is_doubted_without_the_integral(factor, cut):
    with pytest.warns(nc.NemocubeWarning, match="may be no surface flux"):
        cut(scaled(star(6000), factor)).colors.synthesize("ubv").compute()


@pytest.mark.parametrize("ebv", [0.05, 0.1, 0.3, 1])
def test_dust_is_not_taken_for_a_wrong_factor(ebv):
    flux = star([6000, 9000, 30000])
    dimmed = scaled(flux, 10 ** (-0.4 * 3.1 * ebv * (550 / flux.wavelength) ** 1.3))
    assert dimmed.colors.synthesize("ubv").bolometric_correction.notnull().all()


def test_a_dim_cool_star_is_doubted_even_if_it_looks_reddened():
    flux = star(3500)
    dimmed = scaled(flux, 10 ** (-0.4 * 3.1 * (550 / flux.wavelength) ** 1.3))
    with pytest.warns(nc.NemocubeWarning, match="may be no surface flux"):
        assert dimmed.colors.synthesize("ubv").bolometric_correction.notnull().all()
