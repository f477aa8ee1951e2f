"""What users stored with a release still opens. The release itself, taken from git, stores the files."""

import io
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import nemocube as nc

from . import store_things
from .store_things import STAR, STORES

RELEASES = ["104df2b"]
RECIPES = "zarr netcdf tutorial files colors reddened relaxation direct adaptive resampled slopes gradient"


@pytest.fixture(scope="module", params=RELEASES)
def kept(request, tmp_path_factory):
    """The folder of what one release stored."""
    command = ["git", "archive", "--format=zip", request.param, "nemocube", "catalogs"]
    try:
        archive = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("needs the git history")
    code, folder = tmp_path_factory.mktemp("release"), tmp_path_factory.mktemp("kept")
    zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(code)
    environment = {**os.environ, "PYTHONPATH": str(code)}
    subprocess.run([sys.executable, store_things.__file__], cwd=folder, env=environment, check=True)
    return folder


@pytest.fixture(scope="module")
def expected(kept):
    return pickle.loads((kept / "expected").read_bytes())


@pytest.mark.parametrize("name", STORES)
def test_stores_open_whole(kept, expected, name):
    xr.testing.assert_identical(nc.open_grid(kept / name).compute(), xr.Dataset.from_dict(expected[name]))
    nc.verify_grid(kept / name)


def test_a_filled_store_keeps_its_filled_node(kept):
    again = nc.open_grid(kept / "filled.zarr").dwp.fill_gaps()
    assert (again.status == nc.Status.FILLED_RELAXATION).sum() == 1
    assert again.dwp.interp(STAR | {"teff": 5850}).filled


def test_a_catalog(kept, expected):
    grid = nc.open_grid("kept", catalog=kept / "archive" / "catalog.toml")
    xr.testing.assert_equal(grid.compute(), xr.Dataset.from_dict(expected["archive"]))


def test_a_photometric_system(kept, expected):
    colors = nc.open_grid(kept / "grid.zarr").colors.synthesize(kept / "triangles.toml")
    assert_allclose(colors.color_index, expected["triangles"], rtol=1e-12)


def test_a_resumed_loop_repeats_no_run(kept):
    result = store_things.grid().dwp.converge(lambda start: pytest.fail("repeated"), resume=kept / "resume")
    assert result.status.sel(teff=5900, logg=4, mh=0).item() == nc.Status.CONVERGED


@pytest.mark.parametrize("name", RECIPES.split())
def test_pickled_interpolators_of_lazy_cubes(kept, expected, name):
    function = pickle.loads((kept / "pickles" / name).read_bytes())
    assert_allclose(function(**STAR), expected[name], rtol=1e-9)


def test_a_pickled_interpolator_of_error_estimates(kept, expected):
    """Its recipe calls today's estimate, which may be larger than the release's."""
    errors = pickle.loads((kept / "pickles" / "errors").read_bytes())(**STAR)
    assert 0.5 < np.median(errors / expected["errors"]) < 10
