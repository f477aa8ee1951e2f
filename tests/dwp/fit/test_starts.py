"""A fit finds the best minimum, ends exactly on bounds, and does not depend on how the stars are grouped."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

import nemocube as nc
from nemocube.dwp.fit import least_squares
from nemocube.dwp.fit.least_squares import Flag

from ...accuracy import fit_misses


@pytest.fixture(scope="module")
def colours(k93):
    return fit_misses.cubes(k93.sel(teff=slice(4000, 16000), logg=slice(2, 5), mh=slice(-1, 0.5)))["colours"]


def grid_of(function, **axes):
    """A grid whose values along `k` are the list that the function makes of the axes."""
    values = np.stack(function(*np.meshgrid(*axes.values(), indexing="ij")), axis=-1)
    return xr.DataArray(values, axes | {"k": list("abcdefgh"[: values.shape[-1]])})


def test_a_brute_force_search_finds_no_better_minimum(colours):
    case = fit_misses.CASES["8 colours against G, 4500-9000 K"]
    missed, _, lower = fit_misses.count_misses(colours, case, 400)
    assert missed == 0 and lower == 0


def test_an_unreddened_star_is_exactly_on_the_edge(colours):
    case = fit_misses.CASES["8 colours against G, 4500-9000 K"]
    truth = fit_misses.simulate(colours, case, 100, 2).truth * [1, 1, 1, 0]
    exact = np.column_stack([fit_misses.model_at(colours, truth), truth])
    result = fit_misses.fit(colours, case, fit_misses.Sample(truth, exact, None))
    assert (result.ebv == 0).all() and (result.flag & (Flag.EDGE | Flag.NOT_CONVERGED) == Flag.EDGE).all()
    assert_allclose(result.teff, truth[:, 0], atol=0.5)


def test_bounded_minima_are_those_of_scipy():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(5, 3)) + 2 * rng.normal(size=(5, 1))  # strongly correlated parameters
    nodes = np.array([0, 0.1, 0.3, 0.7])
    grid = grid_of(lambda *x: list(np.tensordot(matrix, x, 1)), teff=nodes, logg=nodes, mh=nodes)
    observed = rng.uniform(-0.5, 1.2, (100, 3)) @ matrix.T
    result = grid.dwp.fit(observed, sigma=0.1)
    found = np.column_stack([result.teff, result.logg, result.mh])
    rivals = [lsq_linear(matrix, seen, (0, 0.7), method="bvls") for seen in observed]
    sides = np.array([rival.active_mask for rival in rivals])
    assert_allclose(found, [rival.x for rival in rivals], atol=2e-4)
    assert (found[sides < 0] == 0).all() and (found[sides > 0] == 0.7).all()
    assert (result.flag & (Flag.EDGE | Flag.NOT_CONVERGED) == sides.any(axis=1)).all()


def test_a_fit_ends_exactly_in_a_corner_of_the_staircase():
    x = np.arange(6.0) / 10
    grid = grid_of(lambda t, g, m: [t, g, m**2 + m], teff=x, logg=x, mh=x)
    grid = grid.where((grid.teff < 0.35) & (grid.logg > 0.15))
    result = grid.dwp.fit({"a": 0.42, "b": 0.07, "c": 0.24}, sigma=0.01)
    assert result.teff == 0.3 and result.logg == 0.2 and result.mh == pytest.approx(0.2, abs=1e-4)
    assert result.flag.item() & Flag.EDGE


def test_a_search_with_more_valleys_than_starts_says_so(monkeypatch):
    x = np.arange(40.0)
    grid = grid_of(lambda t, g, m: [np.cos(np.pi * t), g, m], teff=x, logg=x[:2], mh=x[:2])
    star = {"a": 1.3, "b": 0.5, "c": 0.5}
    assert not grid.dwp.fit(star, sigma=0.01).flag.item() & Flag.SEARCH_INCOMPLETE
    monkeypatch.setattr(least_squares, "_MOST_STARTS", (2, 3))
    assert grid.dwp.fit(star, sigma=0.01).flag.item() & Flag.SEARCH_INCOMPLETE


@pytest.mark.filterwarnings("ignore:Some models lack")
@pytest.mark.parametrize(("seed", "width"), [(0, 5), (1, 4), (2, 6), (3, 110)])
def test_one_answer_however_the_stars_are_grouped(seed, width):
    rng, count = np.random.default_rng(seed), 12
    axes = {
        dim: np.sort(rng.uniform(0, 3, size)) for dim, size in zip(nc.schema.AXES, (9, 5, 4, 3), strict=True)
    }
    places = np.stack(np.meshgrid(*axes.values(), indexing="ij"), axis=-1)
    values = np.sin(places @ rng.normal(size=(4, width)))
    whole = xr.DataArray(values.copy(), axes | {"k": np.arange(width)})
    values[-3:, :2] = values[:2, ..., 0] = np.nan
    grid = whole.copy(data=values)
    truth = {dim: xr.DataArray(rng.uniform(x[0], x[-1], count), dims="star") for dim, x in axes.items()}
    truth["vmicro"][:3] = axes["vmicro"]
    observed = whole.dwp.interp(**truth).reset_coords(drop=True) + rng.normal(0, 0.03, (count, width))
    observed = observed.where(
        rng.random(observed.shape) > rng.uniform(0, 0.7 if width > 9 else 0.2, (count, 1))
    )
    stars = xr.Dataset(
        {
            "observed": observed,
            "sigma": observed.copy(data=rng.uniform(0.01, 0.05, observed.shape)),
            "vmicro": truth["vmicro"].where(np.arange(count) != 5),
            "logg": truth["logg"].where(rng.random(count) < 0.6),
        }
    )

    def fit(grid, s):
        result = grid.dwp.fit(
            s.observed, sigma=s.sigma, fixed={"vmicro": s.vmicro}, priors={"logg": (s.logg, 0.1)}
        )
        return result.reset_coords(drop=True).compute()

    expected = fit(grid, stars)
    assert expected.chi2.notnull().sum() == count - 1
    singly = xr.concat([fit(grid, stars.isel(star=[i])) for i in range(count)], "star")
    for result in (singly, fit(grid.chunk(teff=4), stars.chunk(star=int(rng.integers(2, 7))))):
        xr.testing.assert_allclose(result, expected, rtol=1e-7)
    for i in (1, 7):  # plain numbers, one of them on a node
        xr.testing.assert_allclose(fit(grid, stars.isel(star=i)), expected.isel(star=i), rtol=1e-7)
