"""The main job on Kurucz's whole 1993 grid, through the commands: build, fill, colours and a deck."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import constants

import nemocube as nc

from ..dwp.gaps.test_fill_check import black_bodies
from ..programs import synthe
from .test_query_commands import run, table


def test_the_whole_1993_grid(reference, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folders = " ".join(
        f'"{(reference / name).as_posix()}"' for name in ("kurucz1993", "kurucz1993_metal_poor")
    )
    run(f"build {folders} -o grid.zarr")
    assert (nc.open_grid("grid.zarr").status > 0).sum() == 7618

    output = run("fill grid.zarr -o full.zarr").output
    assert "flux: filled 270 nodes" in output and "without a suspect computed model" in output
    full = nc.open_grid("full.zarr")
    filled = (full.flux_status >= nc.Status.FILLED_DIRECT).values
    ratio = full.flux.integrate("wavelength") / (1e3 * constants.sigma * full.teff**4)
    assert filled.sum() == 270 and np.abs(ratio.values[filled] - 1).max() < 0.15

    (tmp_path / "stars.csv").write_text("id,teff,logg,mh\nsun,5777,4.44,0\nfilled,3500,5,-5\n")
    stars = table(run("colors full.zarr --system ubv --stars stars.csv").stdout)
    sun, dwarf = stars["ubv:B-V"]
    assert sun == pytest.approx(0.66, abs=0.02)
    assert 1.4 < dwarf < 2

    run("interp full.zarr --teff 5777 --logg 4.44 --mh 0 -o sun.dat")
    deck = synthe((tmp_path / "sun.dat").read_text())
    assert (deck.teff, deck.logg, deck.scale) == pytest.approx((5777, 4.44, 1))
    expected = full.structure.dwp.interp(teff=5777, logg=4.44, mh=0, vmicro=2)
    assert_allclose(deck.layers[:, :5], expected[:, :5], rtol=1e-3)
    assert_allclose(deck.layers[:, -1], 2e5)


def test_fill_says_what_it_left_empty_and_the_audit_marks_filled_models(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid = black_bodies([5500, 5750, 6000, 40000], [3.0, 4.0, 5.0])
    grid.flux[-1] = grid.flux[1, 1] = np.nan
    nc.save_grid(grid, "grid.zarr")
    result = run("fill grid.zarr -o full.zarr --everywhere")
    assert "3 were left empty" in result.stdout and "left empty" in result.stderr
    assert (nc.open_grid("full.zarr").status > 0).sum() == 9
    assert "filled" in run("audit full.zarr").stdout
    run("fill grid.zarr -o raw.zarr --everywhere --no-check")
    assert (nc.open_grid("raw.zarr").status > 0).all()
