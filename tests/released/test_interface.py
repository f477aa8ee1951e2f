"""Whatever a release offered is still offered. Additions are free."""

import json
import pickle
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from . import interface

HERE = Path(__file__).parent
PINNED = [item for path in HERE.glob("interface_*.json") for item in json.loads(path.read_text()).items()]


def pinned(part):
    rows = [(key.split()[1], value) for key, value in PINNED if key.split()[0] == part]
    return pytest.mark.parametrize(("name", "released"), rows, ids=[name for name, _ in rows])


@pytest.fixture(scope="module")
def today():
    return {
        "signatures": interface.signatures(),
        "commands": interface.commands(),
        "labels": interface.labels(),
    }


@pinned("signatures")
def test_calls_keep_their_meaning(today, name, released):
    arguments = today["signatures"][name]
    by_name = {argument: (kind, default) for argument, kind, default in arguments}
    for position, (argument, kind, default) in enumerate(released):
        if kind.startswith("VAR_"):
            assert kind in [own for own, _ in by_name.values()]
            continue
        assert by_name[argument][0] in (kind, "POSITIONAL_OR_KEYWORD")
        assert default in (None, by_name[argument][1])
        if kind != "KEYWORD_ONLY":
            assert arguments[position][0] == argument
    required = {argument for argument, kind, default in arguments if default is None and "VAR_" not in kind}
    assert required <= {argument for argument, _, default in released if default is None}


@pinned("commands")
def test_commands_keep_their_options(today, name, released):
    options = {spelling: option for option in today["commands"][name] for spelling in option["spellings"]}
    for old in released:
        for spelling in old["spellings"]:
            new = options[spelling]
            assert new["flag"] == old["flag"], spelling
            assert new["repeats"] >= old["repeats"], spelling
            assert old["default"] in (None, new["default"]), spelling
            assert not new["choices"] or set(old["choices"]) <= set(new["choices"]), spelling
    was_required = {spelling for old in released if old["required"] for spelling in old["spellings"]}
    assert all(was_required & set(new["spellings"]) for new in options.values() if new["required"])


@pinned("labels")
def test_labels_stay(today, name, released):
    assert set(released) <= set(today["labels"][name])


@pytest.mark.parametrize(
    "name",
    [
        "dwp.accessor.DWPAccessor",
        "dwp.interpolator.Interpolator",
        "colors.accessor.ColorsAccessor",
        "store.read.read_grid",
        "store.read.read_grids",
        "store.read.read_model",
        "store.write.write_model",
        "store.save.save_grid",
        "store.open.open_grid",
        "store.open.open_grids",
        "store.publish.publish_grid",
        "store.verify.verify_grid",
        "store.solver.ProgramSolver",
        "schema.Status",
        "errors.NemocubeWarning",
    ],
)
def test_the_module_paths_that_a_released_manual_showed_still_import(name):
    module, _, member = name.rpartition(".")
    assert getattr(import_module(f"nemocube.{module}"), member).__name__ == member


def test_an_interpolator_pickled_by_a_release():
    """The file holds a synthetic structure with a hole, some stars, and the values that the release gave."""
    function, stars, values, slopes = pickle.loads((HERE / "interpolator_104df2b.pickle").read_bytes())
    assert np.isfinite(values).all()
    assert_allclose(function(*stars), values, rtol=1e-12)
    assert_allclose(function(*stars[:, 0]), values[0], rtol=1e-12)
    # A slope that is zero comes out as the rounding error of the value, whose digits depend on the kernel.
    is_zero = np.abs(slopes) < 1e-13 * np.abs(values[..., None])
    found = function.gradient(*stars)
    assert_allclose(found[~is_zero], slopes[~is_zero], rtol=1e-9)
    assert (np.abs(found) < 1e-13 * np.abs(values[..., None]))[is_zero].all()
    assert_allclose(pickle.loads(pickle.dumps(function))(*stars), values, rtol=1e-12)
