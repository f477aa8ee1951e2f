"""The two-colour diagram of a grid, with its lines of constant Teff and log g."""

from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from . import common
from .common import LABELS, Source

_MOST_GRAVITIES = 6
_LEAST_SPACING = 0.07  # between two isotherms, as a share of the plot's size
_ROUND_STEPS = (10000, 5000, 1000, 500, 100, 1e-6)  # K: isotherms are drawn at round values first


def color_color(colors: Source, x: str, y: str, *, stars: Any = None, ax: Any = None, **at: Any) -> Any:
    """Two indices against each other, with lines of constant Teff and log g, at the other axes' values `at`.

    `x` and `y` are named as for `.colors.index`, such as "uvby:c1" or "G-Ks".
    `stars` holds observations under the labels `x` and `y`: a dict, a table, or a DataArray along `color`.
    Without `ebv`, there is no reddening. To look closer, select a range of the grid first.
    """
    colors = common.opened(colors)
    if isinstance(colors, xr.Dataset) and "magnitude" not in colors:
        common.require_dims(common.variable(colors, "color_index"), ["color"], at)
    index = colors.colors.index([x, y])
    if index.sizes["color"] < 2:
        raise InputError(f"{x!r} and {y!r} are the same colour. Name two that differ.")
    at = common.unreddened(index, at)
    plane = _plane(index, at)
    ax = common.new_axes(ax, colors, common.describe({dim: plane[dim] for dim in at}) or "Colours")
    gravities = plane.isel(logg=slice(None, None, -(-plane.sizes["logg"] // _MOST_GRAVITIES)))
    gravity_lines = _draw_lines(ax, gravities, "logg", "teff", "tab:blue")
    isotherms = _draw_lines(ax, plane.isel(teff=_spread_out(plane)), "teff", "logg", "tab:orange")
    if stars is not None:
        ax.scatter(*_observed(stars, x, y), s=14, color="black", zorder=3, label="stars")
    ax.margins(0.09)
    ax.set(xlabel=x, ylabel=y)
    ax.legend(fontsize="small")
    labels = [_along(ax, line, logg, gravity_lines) for logg, line in gravity_lines.items()]
    labels += [_at_ends(ax, line, teff) for teff, line in isotherms.items()]
    common.label_without_overlap(ax, labels)
    return ax


def _plane(index: xr.DataArray, at: dict[str, Any]) -> xr.DataArray:
    """The two indices over (teff, logg, color). A node that has no model at these values stays empty."""
    keep = ["teff", "logg", "color"]
    plane = common.slice_at(index, at, keep).compute().sortby(["teff", "logg"]).transpose(*keep)
    if plane.isnull().all():
        raise InputError(f"The grid has no values of {' and '.join(index.color.values)} here. Choose others.")
    return plane


def _observed(stars: Any, x: str, y: str) -> list[Any]:
    try:
        return [stars.sel(color=k) if isinstance(stars, xr.DataArray) else stars[k] for k in (x, y)]
    except (KeyError, TypeError, IndexError):
        raise InputError(
            f"stars= must hold values under the labels {x!r} and {y!r}. Rename its columns."
        ) from None


def _spread_out(plane: xr.DataArray) -> list[int]:
    """The Teff nodes whose isotherms lie well apart in the diagram, the roundest first."""
    extent = (plane.max(["teff", "logg"]) - plane.min(["teff", "logg"])).values
    points = plane.values / np.where(extent > 0, extent, 1)
    has_line = ~np.isnan(points).all(axis=(1, 2))
    chosen: list[int] = []
    for step in _ROUND_STEPS:
        is_round = np.isclose(plane.teff.values / step, np.round(plane.teff.values / step), rtol=0)
        for i in np.flatnonzero(is_round & has_line):
            distances = np.ma.masked_invalid(np.linalg.norm(points[chosen] - points[i], axis=-1))
            if not chosen or np.ma.filled(distances.mean(axis=1), np.inf).min() > _LEAST_SPACING:
                chosen.append(int(i))
    return chosen


def _draw_lines(ax: Any, plane: xr.DataArray, held: str, along: str, color: str) -> dict[float, Any]:
    """Draw a smooth line for each node of `held`. Returns the (point, 2) array of each."""
    nodes = plane[along].values
    fine = np.interp(np.arange(4 * len(nodes) - 3) / 4, np.arange(len(nodes)), nodes)
    lines: dict[float, Any] = {}
    for line in plane.dwp.interp({along: fine}, bounds="nan").transpose(held, along, "color"):
        ax.plot(*line.values.T, color=color, linewidth=0.8, label=None if lines else LABELS[held])
        if (known := line.dropna(along)).size:
            lines[line[held].item()] = known.values
    return lines


def _along(ax: Any, line: Any, logg: float, lines: dict[float, Any]) -> list[Any]:
    """Labels on a line of constant log g, first where it lies farthest from the other lines."""
    others = [other for other in lines.values() if other is not line]
    extent = np.ptp(np.concatenate([line, *others]), axis=0) + 1e-12
    room = np.zeros(len(line))
    if others:
        room = np.linalg.norm((line[:, None] - np.concatenate(others)) / extent, axis=-1).min(axis=1)
    style = {"color": "tab:blue", "fontsize": "x-small", "ha": "center", "va": "center"}
    box = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
    return [ax.text(*spot, f"{logg:g}", bbox=box, **style) for spot in line[np.argsort(-room)[:12:3]]]


def _at_ends(ax: Any, line: Any, teff: float) -> list[Any]:
    """Labels beyond the two ends of an isotherm, first at that of the highest gravity."""
    style = {"textcoords": "offset points", "color": "darkorange", "fontsize": "x-small"}
    outward = np.array([0.0, -1.0]) if line[-1, 1] <= line[0, 1] else np.array([0.0, 1.0])
    return [
        ax.annotate(f"{teff:g}", end, 6 * direction, ha="center", va="center", **style)
        for end, direction in ((line[-1], outward), (line[0], -outward))
    ]
