"""The amplitude ratios and phase differences of each degree against wavelength, with the observed ones."""

from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from . import common

_MARKERS = "osD^v<>"


def _label(mode: xr.Dataset) -> str:
    chi2 = rf", $\chi^2$ = {mode['chi2'].item():.1f}" if "chi2" in mode else ""
    return rf"$\ell$ = {mode['degree'].item()}{chi2}"


def _draw(ax: Any, modes: xr.Dataset, name: str, x: Any) -> None:
    for i in range(modes.sizes["degree"]):
        mode = modes.isel(degree=i)
        value, error = mode[name].values, mode[f"{name}_error"].values
        marker = _MARKERS[i % len(_MARKERS)]
        (line,) = ax.plot(x, value, marker=marker, markersize=4, linewidth=1.2, label=_label(mode))
        ax.fill_between(x, value - error, value + error, color=line.get_color(), alpha=0.15, linewidth=0)
    if f"observed_{name}" in modes:
        seen, sigma = mode[f"observed_{name}"], mode[f"observed_{name}_error"]
        ax.errorbar(x, seen, sigma, fmt="o", color="black", fillstyle="none", capsize=3, label="observed")


def mode_amplitudes(modes: xr.Dataset, *, ax: Any = None) -> Any:
    """Each degree's amplitude ratios and phase differences, with their errors shaded, and the observed ones.

    Args:
        modes: A result of `.colors.mode_amplitudes`, for one star and one set of parameters, or a ranking.
        ax: A pair of axes, for the ratios and for the differences.

    Returns:
        The pair of axes.
    """
    if not isinstance(modes, xr.Dataset) or "amplitude_ratio" not in modes:
        raise InputError("The plot needs a result of .colors.mode_amplitudes with f_t and psi, or a ranking.")
    common.require_dims(modes["amplitude_ratio"], ["band"], {})
    modes = modes if "degree" in modes.dims else modes.expand_dims("degree")
    modes = modes.squeeze(
        [dim for dim in modes.dims if dim not in ("degree", "band") and modes.sizes[dim] == 1]
    )
    if more := [dim for dim in modes["amplitude_ratio"].dims if dim not in ("degree", "band")]:
        raise InputError(f"The plot needs a single {more[0]}. Select one with .sel() or .isel().")
    if ax is None:
        ax = common.pyplot().subplots(2, sharex=True, layout="constrained", figsize=(6.4, 6.4))[1]
    if np.shape(ax) != (2,):
        raise InputError("The plot has two panels. Pass a pair of axes, as from plt.subplots(2).")
    has_pivots = "band_pivot" in modes.coords
    modes = modes.sortby("band_pivot") if has_pivots else modes
    x = modes["band_pivot"].values if has_pivots else np.arange(modes.sizes["band"])
    star = {axis: modes[axis] for axis in ("teff", "logg", "mh") if axis in modes.coords}
    ratios, phases = common.new_axes(ax[0], modes, common.describe(star)), ax[1]
    _draw(ratios, modes, "amplitude_ratio", x)
    _draw(phases, modes, "phase_difference", x)
    reference = modes["reference"].item().rpartition(":")[2]
    ratios.set_ylabel(f"amplitude over that in {reference}")
    phases.set_ylabel(f"phase minus that in {reference} (degrees)")
    names = [label.rpartition(":")[2] for label in modes["band"].values]
    phases.set_xticks(
        x, [f"{name}\n{nm:.0f}" for name, nm in zip(names, x, strict=True)] if has_pivots else names
    )
    phases.set_xlabel("band, and its wavelength (nm)" if has_pivots else "band")
    ratios.legend(fontsize="small")
    return ax
