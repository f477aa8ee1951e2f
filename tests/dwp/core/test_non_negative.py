"""What cannot be negative is not, by any route."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from nemocube import schema

TEFF = np.arange(4000.0, 5501, 250)
# None is on a node, where a value that is cut off can have a kink.
STARS = {"teff": np.linspace(3913, 5593, 43), "logg": np.linspace(1.03, 3.97, 43)}
LINEAR = ["turbulent_velocity", "convective_flux", "convective_fraction", "convective_velocity"]


@pytest.fixture
def structure():
    """Synthetic structures in which convection sets in at a temperature that depends on the depth."""
    labels = [*schema.CORE_QUANTITIES, *LINEAR]
    values = np.ones((len(TEFF), 4, 3, len(labels))) * np.array([1.0, 2, 3])[:, None]
    onset = TEFF[:, None, None] + 100 * np.arange(4)[:, None] - 250 * np.arange(3) - 4600
    values[..., 6:] = np.maximum(onset, 0)[..., None] ** 2
    coords = schema.axis_coords({"teff": TEFF, "logg": [1, 2, 3, 4]})
    coords |= schema.structure_coords(labels, [-1, 0, 1])
    dims = ("teff", "logg", "depth", "quantity")
    return xr.DataArray(values, coords, dims, "structure", schema.STRUCTURE_ATTRS)


def stars(**shifts):
    return {dim: xr.DataArray(x + shifts.get(dim, 0), dims="star") for dim, x in STARS.items()}


def test_overshoots_become_zero_and_nothing_else_changes(structure, path):
    raw = structure.dwp.interp(stars(), bounds="extrapolate", space="linear")
    assert (raw.sel(quantity=LINEAR) < 0).any()
    expected = np.maximum(raw.values, 0)
    close = {"rtol": 1e-10, "atol": 1e-8}
    for cube in (structure, structure.chunk(teff=3, depth=2, quantity=3)):
        found = cube.dwp.interp(stars(), bounds="extrapolate").values
        assert found.min() == 0
        assert_allclose(found, expected, **close)
        one = cube.sel(quantity="convective_flux").dwp.interp(stars(), bounds="extrapolate")
        assert_allclose(one, expected[..., 7], **close)
    assert structure.dwp.interp(STARS, bounds="extrapolate").min() == 0
    f = structure.dwp.interpolator(bounds="extrapolate")
    assert_allclose(f(*STARS.values()), expected, **close)
    assert_allclose([f(*star) for star in zip(*STARS.values(), strict=True)], expected, **close)


@pytest.mark.parametrize("quantity", [slice(None), "convective_velocity"])
def test_derivatives_are_those_of_the_cut_values(structure, quantity):
    cube, options = structure.sel(quantity=quantity), {"bounds": "extrapolate"}
    above, below = (cube.dwp.interp(stars(teff=step), **options).values for step in (1e-4, -1e-4))
    expected, f = (above - below) / 2e-4, cube.dwp.interpolator(**options)
    for found in (
        cube.dwp.interp(stars(), derivative={"teff": 1}, **options),
        cube.chunk(teff=2).dwp.gradient(stars(), **options).sel(wrt="teff"),
        f.gradient(*STARS.values())[..., 0],
        [f.gradient(*star)[..., 0] for star in zip(*STARS.values(), strict=True)],
    ):
        assert_allclose(found, expected, atol=1e-4)


def test_a_difference_keeps_its_sign_though_it_keeps_the_name(structure):
    difference = structure.sel(quantity=LINEAR) - 5e6
    raw = difference.dwp.interp(stars(), bounds="nan", space="linear")
    assert_array_equal(difference.dwp.interp(stars(), bounds="nan"), raw)
    f = difference.dwp.interpolator(bounds="nan")
    assert_allclose([f(*star) for star in zip(*STARS.values(), strict=True)], raw)


def test_only_the_name_tells_a_flux_from_what_may_be_negative():
    step = xr.DataArray([0.0, 0, 0, 8], {"x": [0, 1, 2, 3]})
    result = xr.Dataset({"flux": step, "color_index": step}).dwp.interp(x=1.5)
    assert result.flux == 0
    assert result.color_index == -0.5


def test_an_interpolator_from_an_older_pickle_cuts_off_too(structure):
    f = structure.dwp.interpolator(bounds="extrapolate")
    newer = {"_key", "_squeezed", "_never_negative", "_is_copy"}
    old = object.__new__(type(f))
    old.__setstate__({key: value for key, value in f.__getstate__().items() if key not in newer})
    assert_array_equal(old(*STARS.values()), f(*STARS.values()))
