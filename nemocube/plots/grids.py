"""Plots of a grid: its gaps, its errors, its structures, spectra and colours."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .. import schema
from ..dwp.labels import grid_dims, model_names, sorted_axes
from ..errors import InputError, require
from ..schema import Status
from ..status import flag, overall_status

_LABELS = {
    "teff": r"$T_\mathrm{eff}$ (K)",
    "logg": r"$\log g$",
    "mh": "[M/H]",
    "vmicro": r"$v_\mathrm{micro}$ (km/s)",
}
_MOST_LINES = 12


def _axis_label(axis: xr.DataArray) -> str:
    if axis.name in _LABELS:
        return _LABELS[str(axis.name)]
    name = axis.attrs.get("long_name", axis.name)
    units = axis.attrs.get("units")
    return f"{name} ({units})" if units else str(name)


def _pyplot() -> Any:
    return require("matplotlib.pyplot", "plot", "Plotting")


def _axes(ax: Any, source: xr.Dataset | xr.DataArray, title: str) -> Any:
    ax = _pyplot().subplots(layout="constrained")[1] if ax is None else ax
    ax.set_title(title + " (synthetic)" * (schema.SYNTHETIC in source.attrs), fontsize="medium")
    return ax


def _variable(source: Any, name: str | None = None) -> Any:
    """A Dataset's variable of that name, or else the cube or array itself."""
    if not isinstance(source, xr.Dataset | xr.DataArray):
        raise InputError("A plot takes one Dataset or DataArray. From a tree, pass tree[name].to_dataset().")
    if name is None or isinstance(source, xr.DataArray):
        return source
    if name not in source:
        remedy = "Call .colors.synthesize() first" if name == "color_index" else "Pass a grid that has it"
        raise InputError(f"The plot needs {name}, and the grid has {list(source.data_vars)}. {remedy}.")
    return source[name]


def _need(values: xr.DataArray, dims: Sequence[str], at: Mapping[str, Any]) -> None:
    if lacking := [dim for dim in dims if dim not in values.dims or dim in at]:
        raise InputError(f"The plot runs along {lacking[0]}. Keep that dim, and give no value for it.")


def _as_dataset(grid: xr.Dataset | xr.DataArray) -> xr.Dataset:
    return grid if isinstance(grid, xr.Dataset) else grid.to_dataset(name="values")


def _status(grid: xr.Dataset | xr.DataArray) -> xr.DataArray:
    grid = _variable(grid)
    cube = _as_dataset(grid)
    dims = grid_dims(cube, None)
    flags = overall_status(cube, model_names(cube, dims), dims)
    return xr.DataArray(flags, {dim: cube[dim].values for dim in flags.dims})


def _describe(values: Mapping[Any, Any]) -> str:
    return ", ".join(f"{axis}={float(value):g}" for axis, value in values.items())


def _at(values: xr.DataArray, at: Mapping[str, Any], keep: Sequence[str]) -> xr.DataArray:
    """The values over the dims `keep`, interpolated in the others. An axis of one node needs no value."""
    _need(values, keep, at)
    if many := [dim for dim, value in at.items() if np.ndim(value)]:
        raise InputError(f"The plot takes one value of {many[0]}. For more, call it again with the same ax=.")
    values = values.squeeze(
        [dim for dim in values.dims if values.sizes[dim] == 1 and dim not in (*at, *keep)]
    )
    if left := [dim for dim in values.dims if dim not in (*at, *keep)]:
        remedy = (
            f"Pass a value, as in {left[0]}=..."
            if left[0] in (*schema.axes_of(values), "ebv")
            else "Select one with .sel()"
        )
        raise InputError(f"The plot needs a single {left[0]}. {remedy}.")
    return values.dwp.interp(at) if at else values


def _over_teff_and_logg(ax: Any, values: xr.DataArray, label: str, **style: Any) -> None:
    mesh = ax.pcolormesh(
        values.teff, values.logg, values.transpose("logg", "teff"), shading="nearest", **style
    )
    ax.figure.colorbar(mesh, ax=ax, label=label)
    ax.set(xlabel=_LABELS["teff"], ylabel=_LABELS["logg"])
    if values.teff.max() > 4 * values.teff.min():  # else the cool stars would be a sliver
        ax.set_xscale("log")
        ax.set_xticks(
            ticks := [
                t
                for t in (2500, 3500, 5000, 7000, 10000, 15000, 25000, 50000)
                if values.teff.min() <= t <= values.teff.max()
            ],
            map(str, ticks),
        )
        ax.set_xticks([], minor=True)
    ax.xaxis.set_inverted(True)
    ax.yaxis.set_inverted(True)


def gap_map(grid: xr.Dataset | xr.DataArray, *, ax: Any = None) -> Any:
    """The gaps over Teff and log g: before filling their number, after it the least quality q.

    Grey marks places with no model at all, and a cross those where a filled grid still lacks some.
    """
    status = _status(grid)
    _need(status, ["teff", "logg"], {})
    others = [dim for dim in status.dims if dim not in ("teff", "logg")]
    missing, empty = (status == Status.MISSING).sum(others), (status == Status.MISSING).all(others)
    quality = flag(_as_dataset(grid), "quality")
    ax = _axes(ax, grid, "Quality of the filled models" if quality is not None else "Missing models")
    if quality is not None:
        least = xr.where(status >= Status.FILLED_DIRECT, quality, np.nan).fillna(np.inf).min(others)
        _over_teff_and_logg(ax, least.where(least < np.inf), "least q", cmap="viridis", vmin=0, vmax=1)
        rows, columns = np.nonzero(((missing > 0) & ~empty).transpose("teff", "logg").values)
        ax.plot(status.teff[rows], status.logg[columns], "x", color="crimson", markersize=4)
    else:
        _over_teff_and_logg(
            ax, missing.where((missing > 0) & ~empty), "missing models", cmap="plasma_r", vmin=0
        )
    ax.pcolormesh(
        status.teff,
        status.logg,
        empty.where(empty).transpose("logg", "teff"),
        shading="nearest",
        cmap="Greys",
        vmin=0,
        vmax=4,
    )
    return ax


def missing_counts(grid: xr.Dataset | xr.DataArray, *, ax: Any = None) -> Any:
    """The number of nodes without a computed model along each axis, and how many of them are filled.

    It takes and returns one axes for each stellar axis of the grid.
    """
    status = _status(grid)
    dims = [dim for dim in schema.axes_of(grid) if dim in status.dims]
    if ax is None:
        ax = _pyplot().subplots(1, len(dims), figsize=(3.2 * len(dims), 3), layout="constrained")[1]
    for own, dim in zip(axes := np.atleast_1d(ax), dims, strict=True):
        others = [other for other in status.dims if other != dim]
        missing, filled = (status == Status.MISSING).sum(others), (status >= Status.FILLED_DIRECT).sum(others)
        steps = np.diff(np.sort(status[dim].values))
        width = 0.8 * np.minimum(np.append(steps, np.inf), np.append(np.inf, steps)) if steps.size else 0.8
        for counts, base, label, color in (
            (missing, 0, "missing", "crimson"),
            (filled, missing, "filled", "tab:blue"),
        ):
            if counts.any():
                own.bar(
                    np.sort(status[dim]),
                    counts.sortby(dim),
                    width,
                    np.asarray((base + 0 * counts).sortby(dim)),
                    label=label,
                    color=color,
                )
        _axes(own, grid, f"Gaps by {dim}").set(xlabel=_axis_label(grid[dim]), ylabel="models")
    if axes[0].containers:
        axes[0].legend(fontsize="small")
    return axes


def structure(grid: xr.Dataset, quantity: str = "temperature", *, ax: Any = None, **star: Any) -> Any:
    """A star's interpolated structure against depth, among the models at the corners of its cell."""
    if quantity not in _variable(grid, "structure").quantity:
        raise InputError(
            f"The grid has no structure with {quantity!r}. Choose one of {schema.CORE_QUANTITIES}."
        )
    values = _variable(grid, "structure").sel(quantity=quantity)
    model = _at(values, star, ["depth"]).compute()
    cube, axes = sorted_axes(values.to_dataset(), list(star))
    box = {}
    for dim, axis in zip(star, axes, strict=True):
        first, last = axis.span(np.atleast_1d(model[dim].values), 0, False)
        box[dim] = slice(first[0], last[0] + 1)
    corners = cube.structure.isel(box).transpose(..., "depth").values.reshape(-1, model.size)
    ax = _axes(ax, grid, _describe({dim: model[dim] for dim in star}))
    ax.plot(model.log_tau_ross, corners.T, color="0.65", linewidth=0.7)[0].set_label("neighbours")
    ax.plot(model.log_tau_ross, model, color="crimson", label="interpolated")
    ax.set(xlabel=r"$\log \tau_\mathrm{Ross}$", ylabel=f"{quantity.replace('_', ' ')} ({model.units.item()})")
    ax.set_yscale("log" if quantity != "temperature" and (model > 0).all() else "linear")
    ax.legend(fontsize="small")
    return ax


def spectrum(source: xr.Dataset | xr.DataArray, systems: Any = "uvby", *, ax: Any = None, **star: Any) -> Any:
    """A spectrum, or a grid's at a star, with the passbands of the systems scaled to fit beneath it."""
    from astropy.units import Unit

    from ..colors.lookup import resolve

    flux = _at(_variable(source, "flux"), star, ["wavelength"])
    units = flux.wavelength.attrs.get("units", "nm")
    per_nm = Unit("nm").to(units)
    bands = [(name, band) for system in resolve(systems) for name, band in system.bands.items()]
    low = 0.9 * per_nm * min(band.wavelength[band.response > 0].min() for _, band in bands)
    high = 1.1 * per_nm * max(band.wavelength[band.response > 0].max() for _, band in bands)
    flux = flux.isel(wavelength=((flux.wavelength >= low) & (flux.wavelength <= high)).values).compute()
    ax, height = (
        _axes(ax, source, _describe({d: flux[d] for d in star}) or "Spectrum"),
        0.4 * float(flux.max()),
    )
    ax.plot(flux.wavelength, flux, color="black", linewidth=0.8)
    labelled: list[float] = []
    for name, band in bands:
        ax.fill_between(
            band.wavelength * per_nm, height * band.response / band.response.max(), alpha=0.35, linewidth=0
        )
        peak = band.wavelength[band.response.argmax()] * per_nm
        if all(abs(peak - other) > 0.03 * (high - low) for other in labelled):
            ax.text(peak, height, name, ha="center", va="bottom", fontsize="small")
            labelled.append(peak)
    ax.set(
        xlim=(low, high),
        ylim=(0, None),
        xlabel=f"wavelength ({units})",
        ylabel=f"flux ({flux.attrs.get('units', '')})",
    )
    return ax


def color_color(
    colors: xr.Dataset | xr.DataArray, x: str, y: str, *, stars: Any = None, ax: Any = None, **at: Any
) -> Any:
    """Two indices against each other, with lines of constant Teff and log g, at the other axes' values `at`.

    `stars` holds observations under the labels `x` and `y`: a dict, a table, or a DataArray along `color`.
    """
    index = _variable(colors, "color_index")
    _need(index, ["color"], at)
    if unknown := [label for label in (x, y) if label not in index.color]:
        raise InputError(f"There is no index {unknown[0]!r}. Choose from {', '.join(index.color.values)}.")
    plane = _at(index.sel(color=[x, y]), at, ["teff", "logg", "color"]).compute()
    ax = _axes(ax, colors, _describe({d: plane[d] for d in at}) or "Colours")
    extent, labelled = np.ptp(plane.stack(node=["teff", "logg"]).dropna("node").values, axis=1), list[Any]()
    for held, along, color in (("logg", "teff", "tab:blue"), ("teff", "logg", "tab:orange")):
        nodes = np.sort(plane[along].values)
        fine = np.interp(np.arange(4 * len(nodes) - 3) / 4, np.arange(len(nodes)), nodes)
        lines = plane.isel(
            {held: slice(None, None, -(-plane.sizes[held] // (_MOST_LINES if held == "teff" else 6)))}
        )
        for i, line in enumerate(
            lines.dwp.interp({along: fine}, bounds="nan").transpose(held, "color", along)
        ):
            ax.plot(*line.values, color=color, linewidth=0.8, label=None if i else _LABELS[held])
            if (
                known := line.dropna(along)
            ).size:  # Teff at a line's end; log g where the lines lie farthest apart
                spot = known.values[:, np.nanargmax(known.values[1]) if held == "logg" else -1]
                if all((np.abs(spot - other) > extent * [0.07, 0.035]).any() for other in labelled):
                    labelled.append(spot)
                    style = {
                        "textcoords": "offset points",
                        "color": color,
                        "fontsize": "x-small",
                        "ha": "center",
                    }
                    ax.annotate(f"{line[held].item():g}", spot, (0, 3 if held == "logg" else -9), **style)
    ax.margins(0.07)
    if stars is not None:
        try:
            points = [stars.sel(color=k) if isinstance(stars, xr.DataArray) else stars[k] for k in (x, y)]
        except (KeyError, TypeError, IndexError):
            raise InputError(
                f"stars= must hold values under the labels {x!r} and {y!r}. Rename its columns."
            ) from None
        ax.scatter(*points, s=14, color="black", zorder=3, label="stars")
    ax.set(xlabel=x, ylabel=y)
    ax.legend(fontsize="small")
    return ax


def error_map(values: xr.DataArray, *, ax: Any = None, **at: Any) -> Any:
    """The estimated interpolation error of one value at the middle of each (Teff, log g) cell."""
    if not isinstance(values, xr.DataArray):
        raise InputError('Pass one value of the grid, such as colors.color_index.sel(color="uvby:b-y").')
    _at(values, at, ["teff", "logg"])
    nodes = {dim: np.sort(values[dim].values) for dim in ("teff", "logg")}
    middles = {dim: (x[1:] + x[:-1]) / 2 for dim, x in nodes.items()}
    errors = _at(values.dwp.error(middles | at, bounds="nan"), {}, ["teff", "logg"]).compute()
    name = next(
        (values[dim].item() for dim in ("color", "band", "quantity") if dim in values.coords), values.name
    )
    units = values.attrs.get("units") or (values["units"].item() if "units" in values.coords else "")
    ax = _axes(ax, values, f"Estimated error of {name}")
    norm = "log" if (errors > 0).any() else "linear"
    _over_teff_and_logg(
        ax,
        errors,
        ", ".join(filter(None, [units, _describe({d: errors[d] for d in at})])),
        cmap="magma_r",
        norm=norm,
    )
    return ax


def _sheet(grid: xr.Dataset, full: xr.Dataset, colours: xr.DataArray, star: Mapping[str, Any]) -> Any:
    """One figure of all the plots, for the demo. It needs no display."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(15, 10.5), layout="constrained")
    top, bottom = np.ravel(figure.subfigures(2, 1, height_ratios=[3, 1]))  # type: ignore[arg-type]
    (a, b, c), (d, e, f) = top.subplots(2, 3)
    rest = {axis: star[axis] for axis in ("mh", "vmicro")}
    gap_map(grid, ax=a)
    gap_map(full, ax=b)
    error_map(colours.sel(color="uvby:c1"), ax=c, **rest)
    structure(full, ax=d, **star)
    spectrum(full, ax=e, **star)
    color_color(
        colours.sel(teff=slice(5000, None)),
        "uvby:b-y",
        "uvby:c1",
        stars=colours.dwp.interp(star),
        ax=f,
        **rest,
    )
    missing_counts(full, ax=bottom.subplots(1, 4))
    return figure
