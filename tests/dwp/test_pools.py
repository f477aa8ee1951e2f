"""Interpolators in the process pools that samplers use."""

import multiprocessing
import os
import pickle
import subprocess
import sys
from functools import partial

import pytest
from numpy.testing import assert_allclose

from .grids import axes_of, random_grid

METHODS = [method for method in ("fork", "spawn") if method in multiprocessing.get_all_start_methods()]


def noted(block, log):
    with log.open("a") as file:
        file.write(f"{os.getpid()}\n")
    return block


def logged_interpolator(grid, log):
    """An interpolator of a lazy cube of two chunks, each of which notes the process that reads it."""
    lazy = grid.chunk(x0=3).data
    cube = grid.copy(data=lazy.map_blocks(partial(noted, log=log), meta=lazy._meta))
    return cube.dwp.interpolator(axes_of(grid))


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", METHODS)
def test_a_worker_answers_and_reads_the_cube_once(method, tmp_path):
    grid, log = random_grid(0, (6, 4), 3), tmp_path / "reads"
    thetas = [grid.x0.values[[0, -1]].mean() + 0.1 * i for i in range(5)]
    thetas = [(x0, float(grid.x1.mean())) for x0 in thetas]
    called, fresh = logged_interpolator(grid, tmp_path / "other"), logged_interpolator(grid, log)
    expected = [called(theta) for theta in thetas]
    with multiprocessing.get_context(method).Pool(1) as pool:
        for f in (called, fresh):
            assert_allclose(pool.map_async(f, thetas, chunksize=1).get(timeout=300), expected)
    assert len(log.read_text().split()) == 2


def test_copies_share_their_values_but_other_interpolators_do_not():
    grid = random_grid(0, (6,))
    x = float(grid.x0.mean())
    for factor in (1, 2):
        f = (factor * grid).dwp.interpolator("x0")
        assert_allclose(pickle.loads(pickle.dumps(f))(x), factor * grid.dwp.interp(x0=x))


def test_kernels_of_different_vector_widths_are_cached_apart():
    code = (
        "from nemocube.dwp.core.fast import by_cell as c;"
        "print(c.LANES, c.cell_by_cell.compiled.py_func.__qualname__)"
    )
    found = []
    for features in ({}, {"NUMBA_CPU_FEATURES": "+avx512f"}):
        env = {k: v for k, v in os.environ.items() if k != "NUMBA_CPU_FEATURES"}
        env |= {"NUMBA_CPU_NAME": "generic", **features}
        found.append(subprocess.check_output([sys.executable, "-c", code], env=env, text=True).split())
    (narrow, narrow_name), (wide, wide_name) = found
    assert (narrow, wide) == ("8", "32")
    assert narrow_name != wide_name
