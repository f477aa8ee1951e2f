"""The commands on ck04-colors: apparent magnitudes, and colours across systems."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nemocube as nc

from .test_query_commands import run, table

SUN = "--teff 5772 --logg 4.44 --mh 0"
# Made-up stars, headed as in PARSEC's and MIST's isochrones.
ROWS = "3.76125 4.44 0.0\n3.9 4.2 1.05\n3.4 5.1 -3.0\n"
TRACKS = [f"logTe logg logL\n{ROWS}", f"log_Teff log_g log_L\n{ROWS}"]


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def colors():
    return nc.open_grid("ck04-colors")


def test_one_star_needs_neither_vmicro_nor_ebv():
    output = run(f"colors ck04-colors {SUN} --system UBV").stdout
    sun = table(output).iloc[0]
    assert (sun.vmicro, sun.ebv) == (2, 0) and "Castelli & Kurucz" in output
    assert sun["ubv:B-V"] == pytest.approx(0.653, abs=0.02) and "ubv:V" not in sun and "uvby:b-y" not in sun


def test_the_suns_absolute_magnitudes():
    output = run(f"colors ck04-colors {SUN} --radius 1 --distance 10 --color G-Ks --errors").stdout
    sun = table(output).iloc[0]
    assert "Magnitudes are apparent" in output and "ubv:V" not in sun
    assert (sun["gaiadr3:G"], sun["twomass:Ks"]) == pytest.approx((4.67, 3.27), abs=0.03)
    assert sun["gaiadr3:G-twomass:Ks"] == pytest.approx(sun["gaiadr3:G"] - sun["twomass:Ks"], abs=2e-5)
    assert 0 < sun["gaiadr3:G-twomass:Ks_error"] < 0.003


@pytest.mark.parametrize("text", TRACKS)
def test_an_isochrone(colors, text):
    Path("track.txt").write_text(text)
    options = "--mh 0 --ebv 0.1 --distance 136 --system gaiadr3,twomass-Ks --color G-Ks"
    found = table(run(f"colors ck04-colors --stars track.txt {options}").stdout)
    stars = {"teff": 10 ** np.array([3.76125, 3.9]), "logg": [4.44, 4.2], "luminosity": [1, 10**1.05]}
    expected = colors.colors.apparent(**stars, mh=0, ebv=0.1, distance=136)
    assert_allclose(found["gaiadr3:G"][:2], expected.magnitude.sel(band="gaiadr3:G"), atol=1e-5)
    names = ["gaiadr3:BP-RP", "gaiadr3:G-twomass:Ks"]
    assert_allclose(found[names][:2], expected.colors.index(names), atol=1e-5)
    assert found.note[2].startswith("off the grid") and "twomass:J" not in found


def test_a_table_in_a_single_band_that_has_no_colour():
    Path("track.txt").write_text(TRACKS[0])
    found = table(run("colors ck04-colors --stars track.txt --mh 0 --distance 10 --system gaiadr3-G").stdout)
    assert found["gaiadr3:G"][0] == pytest.approx(4.67, abs=0.03) and found.note[1] == "ok"


def test_sizes_and_distances_from_columns():
    Path("stars.csv").write_text(
        "Teff,logg,FeH,l,R,Rad,Lum,Dist (kpc),Plx\n"
        "5772,4.44,0,120,7,1,100,0.1,1\n5772,4.44,0,120,7,,100,0.1,1\n5772,4.44,0,120,7,1,100,0,-1\n"
    )
    command = "colors ck04-colors --stars stars.csv --apparent --color BP-RP"
    found = table(run(command).stdout)
    assert found["gaiadr3:G"][0] == pytest.approx(9.67, abs=0.02) and found["gaiadr3:G"][1:].isna().all()
    assert "no usable radius" in found.note[1] and "no usable distance" in found.note[2]
    assert found["gaiadr3:BP-RP"].nunique() == 1
    chosen = table(run(f"{command} --column luminosity=Lum --column parallax=Plx").stdout)
    assert_allclose(chosen["gaiadr3:G"], [found["gaiadr3:G"][0]] * 2 + [np.nan], atol=2e-5)
    assert "luminosity from 'Lum'" in run(f"{command} --column radius=").stdout
    failed = run(f"{command} --column radius= --column luminosity=", fails=True)
    assert "radius or luminosity" in failed.output


def test_a_store_of_fluxes_gets_tied_magnitudes():
    nc.save_grid(
        nc.tutorial.grid(gaps=False, teff=[5600, 5800], logg=[4.4, 4.6], mh=[0], vmicro=[2]), "a.zarr"
    )
    sun = table(run(f"colors a.zarr {SUN} --luminosity 1 --parallax 100 --system ubv,hst --errors").stdout)
    assert_allclose(sun["ubv:U"] - sun["ubv:B"], sun["ubv:U-B"], atol=2e-5)
    assert_allclose(sun["ubv:V"] + sun["ubv:V_bc"], 4.74, atol=1e-3)
    assert not [name for name in sun if name.startswith("hst:555")]
    across = table(run(f"colors a.zarr {SUN} --color U-hst:F814W").stdout)
    assert_allclose(across["ubv:U-hst:F814W"], sun["ubv:U"] - sun["hst:F814W"], atol=2e-5)


def test_fit_takes_colours_across_systems(colors):
    star = colors.colors.apparent(teff=6100, logg=4.4, mh=0, radius=1, distance=10)
    g_ks, bp_rp = star.colors.index(["G-Ks", "BP-RP"]).values
    Path("stars.csv").write_text(f"Ks,G-Ks,e_G-Ks,bp_rp\n3.1,{g_ks},0.02,{bp_rp}\n")
    command = "fit ck04-colors --stars stars.csv --sigma 0.01 --fix logg=4.4 --fix mh=0"
    result = run(f"{command} --fix ebv=0 --color G-Ks,BP-RP")
    assert "Fitted teff to gaiadr3:G-twomass:Ks, gaiadr3:BP-RP" in result.stdout
    assert table(result.stdout).teff_fit[0] == pytest.approx(6100, abs=0.1)
    assert "no column for V-Ks" in run(f"{command} --color V-Ks", fails=True).output


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--radius 1", "--distance 10 gives absolute"),
        ("--apparent", "need --radius or --luminosity"),
        ("--radius 1 --luminosity 1 --distance 1", "not both"),
        ("--radius 1 --parallax -2", "positive number, in mas"),
        ("--magnitudes ab", "--magnitudes own"),
        ("--system sdss", "sdss2010"),
        ("--system gaiadr3 --color G-Ks", "must name every system"),
        ("--color g-r", "sdss2010:g-r or"),
        ("--ebv 0.1 --law F99", "cannot be reddened anew"),
    ],
)
def test_refusals(options, message):
    assert message in run(f"colors ck04-colors {SUN} {options}", fails=True).output


def test_info_and_catalog():
    assert "bands BP G RP; indices BP-G G-RP BP-RP" in run("info ck04-colors").output
    assert "shipped with nemocube" in run("catalog ck04-colors --fetch").output
