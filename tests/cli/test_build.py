"""`nemocube build`, and NEMO's folder layout written from the synthetic grid."""

import itertools
from contextlib import nullcontext

import numpy as np
import pytest
from click.testing import CliRunner

import nemocube as nc
from nemocube.cli import main
from tests.formats import samples

AXES = {"teff": [6000, 6200], "logg": [4.0, 4.2], "mh": [-0.5, 0.0], "vmicro": [0, 2]}
LAYERS = {"cgm072": 72, "cgm288": 288, "cm_288": 288, "mlt072": 72}


def build(*arguments):
    return CliRunner().invoke(main, ["build", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture(scope="module")
def nemo(tmp_path_factory):
    root = tmp_path_factory.mktemp("nemo") / "dvd"
    grids = {name: nc.tutorial.grid(name, gaps=False, **AXES)[["structure"]].load() for name in LAYERS}
    for (name, grid), node in itertools.product(grids.items(), itertools.product(*AXES.values())):
        folder = root / name / f"vmicro_{node[3]}"
        folder.mkdir(parents=True, exist_ok=True)
        model = grid.sel(dict(zip(AXES, node, strict=True)))
        with pytest.warns(nc.NemocubeWarning, match="288 layers") if LAYERS[name] == 288 else nullcontext():
            nc.write_model(model, folder / "t{}g{}m{}.mod".format(*node))
    (root / "cgm072/vmicro_0/info_p.ps").write_text("%!PS-Adobe-2.0")
    return root, grids


def test_nemo_layout_is_a_tree(nemo):
    root, grids = nemo
    tree = nc.read_grids(root)
    assert {name: child.attrs["layers"] for name, child in tree.children.items()} == LAYERS
    for name, grid in grids.items():
        np.testing.assert_allclose(tree[name].structure[..., :6], grid.structure, rtol=5e-4)
        np.testing.assert_array_equal(tree[name].log_tau_ross, grid.log_tau_ross)
        assert tree[name].attrs["subgrid"] == name and "synthetic" in tree[name].structure.attrs
    assert nc.read_grid(root / "cm_288").attrs["convection"] == "CM"
    with pytest.raises(nc.InputError, match="Use read_grids"):
        nc.read_grid(root)


def test_build_finds_the_layout(nemo, tmp_path):
    result = build(nemo[0], "-o", tmp_path / "nemo.zarr")
    assert "cgm288: 16 synthetic models (16 with structure)" in result.stdout
    assert "dvd/cgm072/vmicro_0/info_p.ps: skipped" in result.stderr
    assert set(nc.open_grids(tmp_path / "nemo.zarr").children) == set(LAYERS)


def test_build_reports_and_guards(tmp_path):
    (tmp_path / "a.dat").write_text(samples.plane() + samples.deck(5250, 3.9))
    (tmp_path / "b.dat").write_text(samples.deck(mh=-1)[:-400])
    arguments = [tmp_path / "a.dat", tmp_path / "b.dat", "-o", tmp_path / "grid.nc"]
    stopped = build(*arguments)
    assert stopped.exit_code == 1 and "b.dat:23: the model is cut short" in stopped.stderr
    assert "--skip-broken" in stopped.stderr and not (tmp_path / "grid.nc").exists()
    done = build(*arguments, "--skip-broken")
    assert "a.dat:493: off-grid" in done.stderr and "b.dat:23: broken" in done.stderr
    assert "--overwrite" in build(*arguments, "--skip-broken").stderr
    assert build(*arguments, "--skip-broken", "--overwrite", "--keep-strays").exit_code == 0
    assert nc.open_grid(tmp_path / "grid.nc").status.sum() == 13


def test_build_kurucz_1993(reference, k93, tmp_path):
    result = build(reference / "kurucz1993", "-o", tmp_path / "k93.zarr")
    assert "5,257 models (5,257 with structure, 5,257 with flux)" in result.stdout
    assert "224 decks with 72 layers" in result.stderr
    assert nc.open_grid(tmp_path / "k93.zarr").equals(k93)
