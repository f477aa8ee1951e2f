"""What docs/accuracy.md says of real stars."""

import pytest

import nemocube as nc

from . import real_stars


def test_the_dwarfs_of_casagrande(reference):
    _, teff, diameter = real_stars.compare(nc.open_grid("ck04-colors"), real_stars.dwarfs(reference))
    assert teff.count == 104 and abs(teff.median) < 30 and teff.scatter < 40 and abs(diameter.median) < 1


def test_the_benchmark_stars(reference):
    _, teff, _ = real_stars.compare(nc.open_grid("ck04-colors"), real_stars.benchmarks(reference))
    assert teff.count == 101 and abs(teff.median) < 50 and teff.robust_scatter < 125
    assert 0.5 <= teff.within <= 0.8


def test_the_solar_spectrum_has_the_observed_indices_and_the_model_has_not(reference):
    observed, of_spectrum, of_model = real_stars.solar_indices(reference)
    assert of_spectrum == pytest.approx(observed, abs=0.01)
    assert (of_model - observed)[1:] == pytest.approx([0.06, -0.045], abs=0.01)
