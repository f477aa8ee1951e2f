"""What `nemocube interp` writes for other programs."""

from pathlib import Path

import pytest
from click.testing import CliRunner

import nemocube as nc
from nemocube.cli import main
from tests import programs
from tests.formats import samples


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("store")
    (folder / "alpha.dat").write_text(samples.plane(-1.0, alpha=0.4, layers=120, step=0.0625))
    nc.save_grid(nc.read_grid(folder / "alpha.dat"), folder / "grid.zarr")
    return str(folder / "grid.zarr")


@pytest.fixture
def interp(store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(options, star="--teff 5300 --logg 3.7 --mh -1"):
        return CliRunner().invoke(
            main, ["interp", store, *f"{star} {options}".split()], catch_exceptions=False
        )

    return run


@pytest.mark.parametrize("name", ["a.nc", "a.nc4", "a.netcdf", "A.NC4"])
def test_netcdf_names_are_those_of_save_grid(interp, name):
    assert interp(f"-o {name}").exit_code == 0
    assert Path(name).read_bytes().startswith(b"\x89HDF") and nc.open_grid(name).teff == 5300


def test_layers(interp):
    whole = interp("")
    assert "READ DECK6 120 " in whole.stdout and "--layers" in whole.stderr
    thinned = interp("--layers 60")
    assert len(programs.synthe(thinned.stdout).layers) == 60 and not thinned.stderr
    Path("stars.csv").write_text("teff,logg,mh\n5300,3.7,-1\n")
    interp("--layers 50 --format moog -o models", star="--stars stars.csv")
    assert len(programs.moog(Path("models/star1.mod").read_text()).layers) == 50


def test_abundances(interp):
    assert programs.moog(interp("--format moog --abundances offsets").stdout).abundances[8] == 8.09


@pytest.mark.parametrize("option", ["--layers 60", "--abundances all"])
def test_options_for_model_files_are_not_passed_over(interp, option):
    result = interp(f"{option} -o a.nc")
    assert result.exit_code and f"{option.split()[0]} writes a structure" in result.stderr


def test_a_microturbulence_for_files_changes_no_table(interp):
    assert "--write-vmicro is for model files" in interp("--write-vmicro 1 -o a.csv").stderr
