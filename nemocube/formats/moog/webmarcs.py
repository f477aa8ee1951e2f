"""A MARCS model as MOOG's type WEBMARCS, which keeps its optical depths at 5000 Angstrom."""

import numpy as np

from ...array_types import Floats
from ...errors import warn
from ..atlas.write import title_number, title_of
from ..marcs import mixture
from ..writer import OneModel, WriteOptions
from . import model_file
from .abundances import ASPLUND_2009

QUANTITIES = ("tau_5000", "temperature", "electron_pressure", "gas_pressure")
_MOOG_SUN = np.array([12.0, 10.93, *(mixture.ABSENT if value is None else value for value in ASPLUND_2009)])


def render(one: OneModel, options: WriteOptions) -> str:
    """The text of the file. `one` has no more layers than MOOG holds."""
    log_tau = one.logarithm("tau_5000")
    temperature = one.columns["temperature"]
    # MOOG passes over these two.
    log_tau_ross = one.columns.get("log_tau_ross", np.zeros(one.layers))
    depth = one.columns.get("depth_times_gravity", np.zeros(one.layers)) / 10 ** one.star["logg"]
    # It takes the optical depths for logarithms only if the first is negative.
    is_negative = round(log_tau[0], 5) < 0
    electron_density = one.columns["electron_pressure"] / (model_file.BOLTZMANN * temperature)
    gas, electrons = model_file.guessed_columns(
        one.columns["gas_pressure"], electron_density, temperature, of_marcs=True
    )
    columns = [
        [f"{layer:3d}" for layer in range(1, one.layers + 1)],
        [f"{value:5.2f}" for value in log_tau_ross.tolist()],
        [f"{value:8.5f}" if is_negative else f"{10**value:.5E}" for value in log_tau.tolist()],
        [f"{value:10.3E}" for value in depth.tolist()],
        [f"{value:8.2f}" for value in temperature.tolist()],
        electrons,
        gas,
    ]
    rows = ["5000.0", *map(" ".join, zip(*columns, strict=True))]
    teff, logg, mh = (title_number(one.star[axis]) for axis in ("teff", "logg", "mh"))
    star = f"TEFF={teff} LOGG={logg} [M/H]={mh} MARCS{' BLEND' * one.is_blend}"
    title = title_of(one.dataset, {}, star, model_file.TITLE_LENGTH)
    elements = _to_list(_abundances(one), one.star["mh"], options.abundances)
    speeds = np.array([one.star["vmicro"]])
    return model_file.framed("WEBMARCS", title, one.layers, rows, speeds, one.star["mh"], elements)


def _abundances(one: OneModel) -> Floats:
    """The model's own, by their labels. Without them, MARCS's Sun scaled by [Fe/H] and [alpha/Fe]."""
    alpha = one.number("alpha")
    scaled = mixture.scaled(mixture.SUN, one.star["mh"], alpha or 0.0)
    own = mixture.of_model(one)
    if np.isnan(own).any() and (alpha is None or "changed_elements" in one.dataset["structure"].attrs):
        warn(
            "The model has no `log_epsilon` values, or not all, so MOOG gets a scaled-solar mixture"
            f"{f' with [alpha/Fe] = {alpha:g}' if alpha else ''}, which may not be the model's. If its grid "
            "has that coordinate, interpolate the whole Dataset and not `structure` alone."
        )
    return np.where(np.isnan(own), scaled, own)


def _to_list(abundances: Floats, mh: float, choice: str) -> dict[int, float]:
    """Element -> log10 N/N_H + 12, for the lines after NATOMS. `choice` is `abundances=` of write_model."""
    excess = abundances - mixture.scaled(mixture.SUN, mh, 0.0)
    in_sun = mixture.is_present(mixture.SUN)
    listed = (mixture.ELEMENTS > 1) & (mixture.is_present(abundances) | in_sun)
    if choice != "all":
        listed &= np.abs(excess) > mixture.SAME
    if choice == "offsets":
        abundances = np.where(in_sun, mixture.scaled(_MOOG_SUN, mh, 0.0) + excess, abundances)
    return dict(zip(mixture.ELEMENTS[listed].tolist(), abundances[listed].tolist(), strict=True))
