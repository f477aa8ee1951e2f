"""A format is one module, and the formats that are not read are named."""

import csv
import itertools
import json

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose

import nemocube as nc
from nemocube import schema
from nemocube.cli import main
from nemocube.formats import registry

from . import samples, toy

DEPTHS = [-3.0, -1.2, 0.0, 0.3]
NODES = ((5000, 5500, 6000, 6500, 7000), (3, 3.5, 4, 4.5, 5), (0,), (2,), (0, 10, 20, 30, 40))
HOLE = (6000, 4, 0, 2, 20)


def layers(teff, logg, mh, vmicro, spin):
    """Linear in the logarithm, so that filling and interpolation are exact."""
    rise = np.array(DEPTHS)
    return np.column_stack(
        [10 ** (3 + teff / 1e4 + spin / 500 + rise / 10), 10 ** (logg + spin / 100 + rise)]
    )


def colors(teff, logg, mh, vmicro, spin):
    return {"toy:a-b": teff / 1e4 + spin / 100, "toy:b-c": logg / 5 - spin / 200, "toy:c-d": spin / 50}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    axes = dict(schema.AXIS_TABLE)
    toy.install()
    rows = ["TOY"]
    for node in itertools.product(*NODES):
        if node != HOLE:
            star = dict(zip(toy.AXES, node, strict=True))
            rows.append(json.dumps({"star": star, "depths": DEPTHS, "layers": layers(*node).tolist()}))
            rows.append(json.dumps({"star": star, "colors": colors(*node)}))
    (tmp_path / "models").mkdir()
    (tmp_path / "models/grid.txt").write_text("\n".join(rows))
    monkeypatch.chdir(tmp_path)
    yield tmp_path / "models"
    schema.AXIS_TABLE.clear()
    schema.AXIS_TABLE.update(axes)


def run(command):
    result = CliRunner().invoke(main, command.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_a_toy_format_with_a_fifth_axis_goes_through_the_commands(folder):
    assert "1 vmicro x 5 spin" in run("build models -o toy.zarr")
    run("fill toy.zarr -o filled.zarr")
    filled = nc.open_grid("filled.zarr")
    assert_allclose(filled.structure.sel(dict(zip(toy.AXES, HOLE, strict=True))), layers(*HOLE), rtol=1e-6)

    star = (6100, 4.1, 0, 2, 23)
    run("interp filled.zarr --teff 6100 --logg 4.1 --mh 0 --vmicro 2 --spin 23 --format toy -o star.mod")
    written = nc.read_model("star.mod")
    assert written.spin == 23 and written.log_tau_ross.values.tolist() == DEPTHS
    assert_allclose(written.structure, layers(*star), rtol=1e-6)

    seen = colors(*star)
    (folder.parent / "stars.csv").write_text(f"{','.join(seen)}\n{','.join(map(str, seen.values()))}\n")
    run("fit filled.zarr --stars stars.csv --sigma 0.01 -o fit.csv")
    lines = (folder.parent / "fit.csv").read_text().splitlines()
    (fit,) = csv.DictReader(line for line in lines if not line.startswith("#"))
    assert_allclose(
        [float(fit[f"{axis}_fit"]) for axis in ("teff", "logg", "spin")], [6100, 4.1, 23], rtol=1e-4
    )


def test_a_new_format_is_read_lazily_too_and_keeps_its_depths_and_properties(folder):
    cube = nc.read_grid(folder)
    xr.testing.assert_identical(nc.read_grid(folder, lazy=True).compute(), cube)
    assert cube.log_tau_ross.values.tolist() == DEPTHS
    assert cube.mass.count() == 124 and cube.mass.max() == 1.5
    assert "mixture" not in cube.attrs


def test_messages_list_a_new_format(folder):
    (folder.parent / "notes").write_text("hello")
    with pytest.raises(nc.FormatError, match="or toy model"):
        nc.read_grid("notes")
    with pytest.raises(nc.InputError, match="'toy'"):
        nc.write_model(xr.Dataset(), "star.mod", format="none")
    assert "toy" in run("interp --help")


def test_two_families_make_no_cube(folder):
    (folder / "deck").write_text(samples.deck())
    with pytest.raises(nc.FormatError, match=r"ATLAS deck.*toy model.*different families"):
        nc.read_grid(folder)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"   50   -4\n" + b" 2.917000D-07" * 6 + b"\n", "TLUSTY"),
        (b"\x89HDF\r\n\x1a\n" + bytes(600), "HDF5.*MSG"),
        (b"TITLE x\nT EFF= 5000. GRAV= 4.0  MODEL TYPE= 0 WLSTD= 5000\n", "krz"),
    ],
)
def test_a_known_format_is_refused_by_its_name(tmp_path, content, name):
    (tmp_path / "model").write_bytes(content)
    with pytest.raises(nc.FormatError, match=name):
        nc.read_model(tmp_path / "model")


def test_real_krz_files_are_refused_by_their_name(reference):
    with pytest.raises(nc.FormatError, match=r"SME's krz.*SME's krz"):
        nc.read_grid(reference / "marcs_formats/*.krz.gz")
