"""Real spectra of PHOENIX, SVO and Lyon."""

import gzip

import numpy as np
import pytest
from astropy.io import fits

import nemocube as nc

from ..accuracy import spectra
from ..formats import libraries
from .test_read import put


def deepest(flux, low, high):
    return flux.sel(wavelength=slice(low, high)).idxmin("wavelength")


@pytest.mark.parametrize(
    ("folder", "low", "high"),
    [
        ("phoenix_r10000", 0.93, 0.94),
        ("svo_koester", 0.99, 1.01),
        ("svo_kurucz", 0.99, 1.01),
        ("svo_btsettl", 0.97, 1.03),
        ("lyon", 0.97, 1.03),
    ],
)
def test_integrals_and_rebinned_magnitudes(reference, folder, low, high):
    least, most = spectra.shares(reference / "spectra" / folder)
    assert low <= round(least, 2) <= round(most, 2) <= high
    errors = spectra.rebinning_errors(reference / "spectra" / folder, 0.5)
    assert errors.notnull().any(errors.dims[:-1]).sum() >= errors.sizes["band"] - 2  # PHOENIX lacks U and u
    assert errors.max() < 1


@pytest.mark.parametrize("lazy", [False, True])
def test_rebinning_that_changes_broad_bands_warns(reference, lazy):
    nm = np.arange(310, 2490, 2.0)
    nc.read_grid(reference / "spectra/phoenix_r10000/lte05[01]*", wavelength=nm, lazy=lazy)
    with pytest.warns(nc.NemocubeWarning, match="too coarse for precise photometry: in .*lte012"):
        nc.read_grid(reference / "spectra/svo_btsettl/*-4.5-*", wavelength=nm, lazy=lazy)


def test_phoenix_has_na_d_in_vacuum_and_one_faint_spectrum(reference):
    cube = spectra.cube(reference / "spectra/phoenix_r10000")
    assert cube.wavelength.medium == "vacuum"
    np.testing.assert_allclose(deepest(cube.flux, 588.8, 589.4), 589.158, atol=0.006)
    np.testing.assert_allclose(deepest(cube.flux, 589.5, 590.0), 589.756, atol=0.006)
    assert "1 of 13 spectra stands out" in cube.build_report and "lte05900" in cube.build_report


def test_svo_has_balmer_lines_in_air_and_lyman_lines_in_vacuum(reference):
    cube = spectra.cube(reference / "spectra/svo_koester")
    assert cube.wavelength.medium == "air" and cube.flux.dims == ("teff", "logg", "wavelength")
    star = cube.flux.sel(teff=10000, logg=8)
    assert deepest(star, 650, 660) == pytest.approx(656.28, abs=0.005)
    assert deepest(star, 102, 103) == pytest.approx(102.572, abs=0.01)  # in air, 102.503


def test_svos_air_and_lyons_vacuum_are_the_same_wavelengths(reference):
    """SVO's BT-Settl came from Lyon, so synthesize must find Lyon's wavelengths again."""
    from nemocube.colors.spectra import read_spectra

    svo, lyon = (read_spectra(spectra.cube(reference / "spectra" / name)) for name in ("svo_btsettl", "lyon"))
    ours, theirs = (
        nm[(nm > 50.01) & (nm < 2499.99) & (abs(nm - 200) > 0.01)] for nm in (svo.wavelength, lyon.wavelength)
    )
    np.testing.assert_allclose(ours, theirs, rtol=2e-6)


def test_brown_dwarfs_get_bolometric_corrections(reference):
    colors = spectra.cube(reference / "spectra/lyon").colors.synthesize("twomass")
    assert colors.bolometric_correction.notnull().all()


def test_an_excerpt_of_high_resolution_flux_on_the_real_wave_file(reference, tmp_path):
    folder = reference / "spectra/phoenix_hires"
    wave = folder / f"{libraries.WAVE_NAME}.gz"
    with gzip.open(next(folder.glob("sample_*"))) as stream:
        angstrom, per_micron = np.loadtxt(stream, unpack=True)
    flux = np.interp(fits.getdata(wave), angstrom, per_micron / 1e4, left=0, right=0)
    put(tmp_path, {"star.fits": libraries.phoenix_file(flux, 3900)})
    with pytest.warns(nc.NemocubeWarning, match="times sigma Teff"):
        cube = nc.read_grid([tmp_path, wave])
    assert cube.sizes["wavelength"] == 1_569_128
    found = cube.flux.squeeze().sel(wavelength=angstrom[1:-1] / 10, method="nearest")
    np.testing.assert_allclose(found, per_micron[1:-1] / 1000, rtol=1e-6)


def test_rebinning_atlas_fluxes(reference):
    path = next((reference / "ck04").rglob("*_5000.fits*"))
    own, finer = (nc.read_grid(path, wavelength=nm) for nm in (None, np.arange(290, 2500, 0.5)))
    before, after = (cube.colors.synthesize("bessell").magnitude for cube in (own, finer))
    assert after.notnull().all() and abs(after - before).max() < 1e-3
