"""Kurucz's intensity files. No real grid is at hand, so one is written from the synthetic grid."""

import gzip

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose

import nemocube as nc
from nemocube.cli import main

from ...accuracy import limb as real

AXES = {"teff": [5400, 5600, 5800, 6000, 6200], "logg": [4.2, 4.4, 4.6], "mh": 0, "vmicro": 2}
HOLE = {"teff": 5800, "logg": 4.4}


def as_text(model):
    """One model in Kurucz's layout: F9.2, 1PE10.3, 16I6."""
    falling = model.intensity.sortby("mu", ascending=False).transpose("wavelength", "mu")
    mu = "".join(f"{x:6.3f}".replace("0.", " .") for x in falling.mu.values)
    lines = [
        f"TEFF {model.teff:6.0f}.  GRAVITY {model.logg:.5f}  SYNTHETIC [0.0] VTURB=2.0 NEMOCUBE",
        f"   wl(nm)    Inu(ergs/cm**2/s/hz/ster) for 17 mu in {len(falling)} frequency intervals",
        " " * 12 + mu,
    ]
    for nm, row in zip(falling.wavelength.values, falling.values, strict=True):
        ratios = "".join(f"{round(1e5 * x / row[0]):6d}" for x in row[1:].tolist())
        lines.append(f"{nm:9.2f}{row[0] * nm**2 / 2.99792458e17:10.3E}{ratios}")
    return "\n".join(lines) + "\n"


@pytest.fixture(scope="module")
def truth():
    return nc.tutorial.grid(gaps=False, intensities=True, **AXES).drop_vars("structure").compute()


@pytest.fixture(scope="module")
def path(truth, tmp_path_factory):
    nodes = [{"teff": t, "logg": g} for t in AXES["teff"] for g in AXES["logg"]]
    path = tmp_path_factory.mktemp("intensities") / "ip00k2.pck"
    path.write_text("".join(as_text(truth.sel(node).squeeze()) for node in nodes if node != HOLE))
    return path


@pytest.fixture(scope="module")
def one(truth):
    return as_text(truth.sel(HOLE).squeeze())


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "i.pck").write_text(text)
        return nc.read_model(tmp_path / "i.pck")

    return read


def close(found, true, rtol):
    visible = {"wavelength": slice(300, 3000)}
    assert_allclose(found.intensity.sel(visible), true.intensity.sel(visible), rtol=rtol)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_grid_is_read_filled_stored_and_interpolated(path, truth, tmp_path, lazy):
    grid = nc.read_grid(path, lazy=lazy)
    assert grid.intensity.dims == ("teff", "logg", "mh", "vmicro", "mu", "wavelength")
    assert grid.intensity.units == "erg / (s cm2 nm sr)" and grid.wavelength.medium == "vacuum"
    assert not grid.status.sel(HOLE).any() and "synthetic" in grid.attrs
    close(grid.sel(logg=4.2), truth.sel(logg=4.2), 1e-3)
    nc.save_grid(grid.dwp.fill_gaps(), tmp_path / "i.zarr")
    stored = nc.open_grid(tmp_path / "i.zarr")
    assert stored.intensity_check.max() == 0
    star = {"teff": 5750, "logg": 4.45, "mh": 0, "vmicro": 2}
    close(stored.dwp.interp(star), nc.tutorial.exact(**star, intensities=True), 0.01)
    ours, true = (cube.colors.synthesize("ubv", ebv=[0, 0.1]) for cube in (stored, truth))
    assert_allclose(ours.bolometric_correction, true.bolometric_correction, atol=1e-3)
    assert ours.filled.sum() == 1


def test_the_check_and_the_audit_know_the_flux_of_intensities(path):
    grid = nc.read_grid(path)
    grid.intensity.loc[{"teff": 5600, "logg": 4.4}] *= 1.3
    filled = grid.dwp.fill_gaps()
    assert "without a suspect computed model" in filled.fill_report
    worst = grid.dwp.audit().isel(rank=0)
    assert worst.teff == 5600 and abs(worst.flux_ratio - 1.3) < 0.01


def test_the_commands(path, truth, tmp_path):
    store, star = str(tmp_path / "i.zarr"), ["--teff", "5400", "--logg", "4.2"]
    assert "14 with intensity" in CliRunner().invoke(main, ["build", str(path), "-o", store]).output
    for more in (
        ["colors", store, "--system", "ubv", "--ebv", "0.1"],
        ["interp", store, "-o", str(tmp_path / "star.nc")],
    ):
        result = CliRunner().invoke(main, [*more, *star])
        assert result.exit_code == 0, result.output


def test_rebinning(path):
    grid = nc.read_grid(path, wavelength=np.arange(250, 900, 5))
    profiles = [cube.colors.limb_darkening("ubv").profile for cube in (grid, nc.read_grid(path))]
    assert_allclose(*profiles, atol=1e-3)


def test_the_tutorial_grid_has_intensities_only_when_asked(truth):
    plain = nc.tutorial.grid(gaps=False, **AXES)
    assert "mu" not in plain.dims
    xr.testing.assert_identical(plain.flux.compute(), truth.flux)
    flux = 2 * np.pi * (truth.intensity * truth.mu).integrate("mu")
    assert_allclose(flux.sel(wavelength=slice(300, None)), truth.flux.sel(wavelength=slice(300, None)), 0.02)


def with_row(text, row):
    lines = text.split("\n")
    lines[3] = row
    return "\n".join(lines)


@pytest.mark.parametrize("squeezed", [False, True])
def test_ratios_that_fill_their_fields(read, one, squeezed):
    text = with_row(one, "    90.00 1.000-101 99999100000123456******" + "     5" * 12)
    with pytest.warns(nc.NemocubeWarning, match="too large for their columns"):
        model = read("\n".join(" ".join(line.split()) for line in text.split("\n")) if squeezed else text)
    first = model.intensity.values[::-1, 0]
    assert_allclose(first[:6] / first[0], [1, 0.99999, 1, 1.23456, 9.99999, 5e-5])
    assert_allclose(first[0], 1e-101 * 2.99792458e17 / 90**2)
    assert_allclose(model.intensity[:, 1:], read(one).intensity[:, 1:], rtol=1e-14)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-3], "cut short in their last row"),
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: text[:170], "cut short"),
        (
            lambda text: with_row(text, "    90.00       NaN" + "     5" * 16),
            r"i.pck:4: .* is not a wavelength",
        ),
        (lambda text: text.replace(" 1.000  .900", "  .900"), "17 values of mu"),
        (lambda text: text.replace("    91.00", "    89.00"), "not positive and rising"),
    ],
)
def test_damage(read, one, change, message):
    with pytest.raises(nc.FormatError, match=message):
        read(change(one))


@pytest.mark.parametrize(
    ("name", "limit"), [("isun.pck.gz", 0.005), ("ivega.pck.gz", 0.005), ("ATLAS9_4000_40_p00.fits.gz", 0.02)]
)
def test_real_intensities_give_sigma_teff4(reference, name, limit):
    assert abs(real.integral(reference / "intensities" / name) - 1) < limit


def test_a_copy_that_has_lost_its_first_column(reference, read, one):
    """Its wavelengths from 100000 nm on lack their first digit."""
    sun = gzip.decompress((reference / "intensities/isun.pck.gz").read_bytes()).decode()
    for text in (one, sun):
        shifted = "\n".join(line[1:] for line in text.split("\n"))
        xr.testing.assert_equal(read(shifted), read(text))


def test_the_suns_intensities_give_its_colours(reference):
    sun = nc.read_model(reference / "intensities/isun.pck.gz")
    assert (sun.teff, sun.mh, sun.vmicro) == (5777, 0, 1.5)
    assert abs(sun.colors.synthesize("ubv").colors.index("B-V") - 0.66) < 0.02
