import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import nemocube as nc

STAR = {"teff": 5100, "logg": 3.9, "mh": -0.5, "vmicro": 2}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def colors():
    return (
        nc.tutorial.grid(gaps=False, teff=range(5000, 7001, 200), mh=[-0.5, 0], vmicro=2)
        .colors.synthesize("uvby")
        .compute()
    )


def test_gap_maps_show_counts_before_and_quality_after(small):
    before, full = nc.plots.gap_map(small), small.dwp.fill_gaps()
    assert (
        before.collections[0].get_array().sum() == (small.status == 0).sum()
        and "synthetic" in before.get_title()
    )
    assert nc.plots.gap_map(full).collections[0].get_array().min() == full.quality.min()
    assert nc.plots.gap_map(small.flux).collections[0].get_array().sum() == (small.status == 0).sum()


def test_missing_counts(small):
    for ax, dim in zip(nc.plots.missing_counts(small), STAR, strict=True):
        expected = (small.status == 0).sum([other for other in STAR if other != dim])
        assert_allclose([bar.get_height() for bar in ax.patches], expected)


def test_a_structure_lies_among_its_neighbours(small):
    own = plt.subplots()[1]
    assert nc.plots.structure(small, "gas_pressure", ax=own, **STAR) is own
    *corners, model = (line.get_ydata() for line in own.lines)
    assert len(corners) == 4 and (np.min(corners, 0) < model).all() and (model < np.max(corners, 0)).all()
    with pytest.raises(nc.InputError, match="single mh"):
        nc.plots.structure(small, teff=5100, logg=4, vmicro=2)


def test_spectrum_with_passbands():
    ax = nc.plots.spectrum(nc.tutorial.grid(), "uvby", **STAR)
    assert {"u", "v", "b", "y"} <= {text.get_text() for text in ax.texts}
    x, y = ax.lines[0].get_data()
    assert_allclose(y, nc.tutorial.exact(**STAR).flux.sel(wavelength=x), rtol=0.01)


def test_color_color_lines_pass_through_the_nodes(colors):
    ax = nc.plots.color_color(
        colors, "uvby:b-y", "uvby:c1", stars={"uvby:b-y": [0.4], "uvby:c1": [0.6]}, mh=0
    )
    assert_allclose(
        ax.lines[0].get_ydata()[::4], colors.color_index.sel(color="uvby:c1", logg=2, mh=0, vmicro=2)
    )
    assert ax.collections[0].get_offsets().tolist() == [[0.4, 0.6]]


def test_error_map(colors):
    c1 = colors.color_index.sel(color="uvby:c1")
    ax = nc.plots.error_map(c1, mh=-0.2)
    assert ax.collections[0].get_array()[0, 0] == pytest.approx(
        c1.dwp.error(teff=5100, logg=2.1, mh=-0.2, vmicro=2).item()
    )
    assert "uvby:c1" in ax.get_title()


def test_what_cannot_be_plotted_is_said(small, colors):
    indices = "uvby:b-y", "uvby:c1"
    for call, message in (
        (lambda: nc.plots.color_color(small, *indices), "synthesize"),
        (lambda: nc.plots.color_color(colors, *indices, logg=4, mh=0), "runs along logg"),
        (lambda: nc.plots.color_color(colors, *indices, stars={"b-y": 0.3}, mh=0), "under the labels"),
        (lambda: nc.plots.spectrum(colors), "needs flux"),
        (lambda: nc.plots.structure(small, **STAR | {"teff": [5000, 5100]}), "one value of teff"),
        (lambda: nc.plots.gap_map(small.sel(logg=4)), "runs along logg"),
        (lambda: nc.plots.gap_map(xr.DataTree(small)), "From a tree"),
    ):
        with pytest.raises(nc.InputError, match=message):
            call()


def test_real_grids_count_gaps_and_not_the_empty_corner(k93):
    assert nc.plots.gap_map(k93).get_title() == "Gaps: 122"
    assert sum(bar.get_height() for bar in nc.plots.missing_counts(k93)[1].patches) == 122


def test_a_grid_without_gaps_has_no_scale_of_them(colors):
    assert len(nc.plots.gap_map(colors).figure.axes) == 1


def test_isotherms_cover_the_diagram_and_their_labels_lie_apart():
    ax = nc.plots.color_color("ck04-colors", "uvby:b-y", "uvby:c1", mh=0)
    labels = {text.get_text() for text in ax.texts}
    assert {"5500", "6000", "7000", "10000"} <= labels
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
