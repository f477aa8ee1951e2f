"""Plots of a whole grid: where its gaps lie, and how large its interpolation errors are."""

from typing import Any

import numpy as np
import xarray as xr

from .. import schema, status
from ..dwp.gaps.which_nodes import default_gaps
from ..dwp.labels import grid_dims, model_names
from ..errors import InputError
from ..schema import Status
from . import common
from .common import LABELS, Source

_PLANE = ("teff", "logg")
_GREY = "0.85"


def _missing_and_filled(grid: xr.Dataset | xr.DataArray) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """Over the nodes: the gaps that are still open, the filled nodes, and the nodes beyond the grid's edge.

    A gap is what `fill_gaps` would fill. The empty corner beyond the Eddington limit is none.
    """
    cube = grid if isinstance(grid, xr.Dataset) else grid.to_dataset(name="values")
    dims = grid_dims(cube, None)
    numbers = status.overall_status(cube, model_names(cube, dims), dims).transpose(*dims, ...)
    flags = xr.DataArray(numbers, {dim: cube[dim].values for dim in numbers.dims}).sortby(list(dims))
    is_gap = default_gaps(schema.is_computed(flags.values), flags.dims, len(dims))
    missing = flags == Status.MISSING
    return missing & is_gap, flags >= Status.FILLED_DIRECT, missing & ~is_gap


def _cells(ax: Any, values: xr.DataArray, edges: xr.DataArray | None = None, **style: Any) -> Any:
    """Colour each (Teff, log g) node, or with `edges` each cell between those nodes."""
    nodes = values if edges is None else edges
    shading = "nearest" if edges is None else "flat"
    mesh = ax.pcolormesh(nodes.teff, nodes.logg, values.transpose("logg", "teff"), shading=shading, **style)
    ax.set(xlabel=LABELS["teff"], ylabel=LABELS["logg"])
    common.scale_teff(ax, nodes.teff)
    ax.xaxis.set_inverted(True)
    ax.yaxis.set_inverted(True)
    return mesh


def gap_map(grid: Source, *, ax: Any = None) -> Any:
    """The gaps over Teff and log g: before filling their number, after it the least quality q.

    Grey marks places beyond the grid's edge, and a cross those where a filled grid still has gaps.
    """
    grid = common.opened(grid)
    gaps, filled, beyond = _missing_and_filled(grid)
    common.require_dims(gaps, _PLANE, {})
    others = [dim for dim in gaps.dims if dim not in _PLANE]
    counts = gaps.sum(others)
    cube = grid if isinstance(grid, xr.Dataset) else grid.to_dataset(name="values")
    quality = status.flag(cube, "quality")
    if quality is None or not filled.any():
        ax = common.new_axes(ax, grid, f"Gaps: {counts.sum().item():,}")
        _show_counts(ax, counts)
    else:
        ax = common.new_axes(ax, grid, f"Gaps: {filled.sum().item():,} filled, {counts.sum().item():,} left")
        labelled = xr.DataArray(quality, {dim: cube[dim].values for dim in quality.dims}).reindex_like(filled)
        least = labelled.where(filled).fillna(np.inf).min(others)
        mesh = _cells(ax, least.where(least < np.inf), cmap="viridis", vmin=0, vmax=1)
        ax.figure.colorbar(mesh, ax=ax, label="least quality q of the fills")
        rows, columns = np.nonzero(counts.transpose(*_PLANE).values)
        if rows.size:
            ax.plot(
                gaps.teff[rows], gaps.logg[columns], "x", color="crimson", markersize=4, label="gaps left"
            )
    _show_edge(ax, beyond.all(others))
    return ax


def _show_counts(ax: Any, counts: xr.DataArray) -> None:
    from matplotlib.ticker import MaxNLocator

    most = max(1, counts.max().item())
    colours = common.pyplot().get_cmap("plasma_r", most)
    mesh = _cells(ax, counts.where(counts > 0), cmap=colours, vmin=0.5, vmax=most + 0.5)
    if counts.any():
        ax.figure.colorbar(
            mesh, ax=ax, label="missing models", ticks=MaxNLocator(integer=True, min_n_ticks=1)
        )


def _show_edge(ax: Any, beyond: xr.DataArray) -> None:
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    handles = ax.get_legend_handles_labels()[0]
    if beyond.any():
        _cells(ax, beyond.where(beyond), cmap=ListedColormap([_GREY]))
        handles.append(Patch(facecolor=_GREY, edgecolor="0.6", label="beyond the grid"))
    if handles:
        ax.legend(handles=handles, loc="upper left", fontsize="small")


def missing_counts(grid: Source, *, ax: Any = None) -> Any:
    """The number of gaps along each axis, and how many of them are filled.

    Nodes beyond the grid's edge are no gaps. It takes and returns one axes for each stellar axis of the grid.
    """
    grid = common.opened(grid)
    gaps, filled, _ = _missing_and_filled(grid)
    dims = [dim for dim in schema.axes_of(grid) if dim in gaps.dims]
    if ax is None:
        ax = common.pyplot().subplots(1, len(dims), figsize=(3.6 * len(dims), 3), layout="constrained")[1]
    panels = np.atleast_1d(ax)
    if len(panels) != len(dims):
        raise InputError(f"ax= must hold {len(dims)} axes, one for each of {', '.join(dims)}.")
    for panel, dim in zip(panels, dims, strict=True):
        others = [other for other in gaps.dims if other != dim]
        _bars(panel, gaps.sum(others), filled.sum(others))
        common.new_axes(panel, grid, f"Gaps by {dim}")
        panel.set(xlabel=common.axis_label(grid[dim]), ylabel="models")
    if panels[0].containers:
        panels[0].legend(fontsize="small")
    return panels


def _bars(ax: Any, missing: xr.DataArray, filled: xr.DataArray) -> None:
    """The counts along one axis, those of the filled models on top."""
    nodes = missing[missing.dims[0]]
    steps = np.diff(nodes.values)
    width = 0.8 * np.minimum(np.append(steps, np.inf), np.append(np.inf, steps)) if steps.size else 0.8
    if missing.any():
        ax.bar(nodes, missing, width, label="missing", color="crimson")
    if filled.any():
        ax.bar(nodes, filled, width, bottom=missing, label="filled", color="tab:blue")
    ax.set_ylim(0, 1.08 * max(1, (missing + filled).max().item()))
    ax.yaxis.get_major_locator().set_params(integer=True)
    if nodes.name == "teff":
        common.scale_teff(ax, nodes)
    elif nodes.size <= 5:
        ax.set_xticks(nodes.values)


def error_map(values: xr.DataArray, *, ax: Any = None, **at: Any) -> Any:
    """The estimated interpolation error of one value at the middle of each (Teff, log g) cell."""
    if not isinstance(values, xr.DataArray):
        raise InputError('Pass one value of the grid, such as colors.color_index.sel(color="uvby:b-y").')
    at = common.unreddened(values, at)
    edges = common.slice_at(values, at, _PLANE).sortby(list(_PLANE))
    middles = {dim: (edges[dim].values[1:] + edges[dim].values[:-1]) / 2 for dim in _PLANE}
    errors = common.slice_at(values.dwp.error(middles | at, bounds="nan"), {}, _PLANE).compute()
    labels = [values[dim].item() for dim in ("color", "band", "quantity") if dim in values.coords]
    places = [dim for dim in ("log_tau_ross", "wavelength", *at) if dim in errors.coords]
    units = values.attrs.get("units") or (values["units"].item() if "units" in values.coords else "")
    title = f"Estimated error of {labels[0] if labels else values.name}"
    ax = common.new_axes(
        ax, values, f"{title}\n{common.describe({dim: errors[dim] for dim in places})}".strip()
    )
    mesh = _cells(ax, errors, edges, cmap="magma_r", norm="log" if (errors > 0).any() else "linear")
    ax.figure.colorbar(mesh, ax=ax, label=units)
    return ax
