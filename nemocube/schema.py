"""Names, units, flags and conventions of the cube. Everything may import this module."""

from collections.abc import Hashable, Mapping, Sequence
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

FORMAT_VERSION = 1
FORMAT_ATTR = "nemocube_format"

_HERE = Path(__file__).parent
# Inside the package when installed from a wheel, beside it in a checkout.
CATALOGS = _HERE / "catalogs" if (_HERE / "catalogs").is_dir() else _HERE.parent / "catalogs"

PAPER = "Nendwich, Heiter, Kupka, Nesvacil & Weiss 2004, Comm. in Asteroseismology 144"

AXES = ("teff", "logg", "mh", "vmicro")
AXIS_ATTRS = {
    "teff": {"long_name": "effective temperature", "units": "K"},
    "logg": {"long_name": "surface gravity", "units": "dex(cm / s2)"},
    "mh": {"long_name": "metallicity [M/H]", "units": "dex"},
    "vmicro": {"long_name": "microturbulence", "units": "km / s"},
}

# The attribute, or the coordinate along `quantity`, whose value "log" asks for log-space arithmetic.
SPACE = "interpolation_space"
# As that attribute: follow the coordinate, and if a selection has dropped it, take log space.
BY_QUANTITY = "by quantity"

# Label -> (units, space). The first six are in every structure; the rest are further deck columns.
QUANTITIES = {
    "column_mass": ("g / cm2", "log"),
    "temperature": ("K", "log"),
    "gas_pressure": ("dyn / cm2", "log"),
    "electron_density": ("1 / cm3", "log"),
    "rosseland_opacity": ("cm2 / g", "log"),
    "radiative_acceleration": ("cm / s2", "log"),
    "turbulent_velocity": ("cm / s", "linear"),
    "convective_flux": ("erg / (s cm2)", "linear"),
    "convective_fraction": ("", "linear"),
    "radiative_flux": ("erg / (s cm2)", "linear"),
    "convective_velocity": ("cm / s", "linear"),
    "sound_speed": ("cm / s", "log"),
}
CORE_QUANTITIES = tuple(QUANTITIES)[:6]

STRUCTURE_ATTRS = {"long_name": "atmospheric structure", SPACE: BY_QUANTITY}
FLUX_ATTRS = {"long_name": "surface flux F_lambda", "units": "erg / (s cm2 nm)", SPACE: "log"}
WAVELENGTH_ATTRS = {"long_name": "wavelength", "units": "nm"}

# Boolean coordinate: on a cube, the filled nodes; on a result, whether filled models went into it.
FILLED = "filled"
# Boolean coordinate on interpolated or filled structures: true where one breaks a physical rule.
UNPHYSICAL = "unphysical"
# Attribute of synthetic data, on the dataset and on each variable. Its value says what the data are.
SYNTHETIC = "synthetic"

LIGHT_SPEED = 2.99792458e17  # nm / s
STEFAN_BOLTZMANN = 5.670374419e-5  # erg / (s cm2 K4), CODATA 2018


class Status(IntEnum):
    """Values of the `status` variable."""

    MISSING = 0
    CONVERGED = 1
    PARTIALLY_CONVERGED = 2
    FILLED_DIRECT = 3
    FILLED_RELAXATION = 4
    FILLED_ADAPTIVE = 5


class FillCheck(IntEnum):
    """Values of a variable `<name>_check`: how a filled model fared in its check. 0 at all other nodes."""

    PASSED = 0
    SIMPLER = 1
    BAD_NEIGHBOUR = 2
    LEFT_EMPTY = 3


CHECK_ATTRS = {
    "long_name": "how the filled model fared in its check",
    "flag_values": [int(verdict) for verdict in FillCheck],
    "flag_meanings": " ".join(verdict.name.lower() for verdict in FillCheck),
}


def axis_coords(values: Mapping[str, ArrayLike]) -> dict[str, xr.Variable]:
    """Float64 coordinates with units for stellar axes. A scalar gives a scalar coordinate."""
    return {
        name: xr.Variable((name,) * np.ndim(nodes), np.asarray(nodes, np.float64), AXIS_ATTRS.get(name))
        for name, nodes in values.items()
    }


def structure_coords(quantities: Sequence[str], log_tau_ross: ArrayLike) -> dict[str, xr.Variable]:
    """The coordinates along `depth` and `quantity` of a structure."""
    units, spaces = zip(*(QUANTITIES[name] for name in quantities), strict=True)
    depth_attrs = {"long_name": "log10 of the Rosseland optical depth"}
    return {
        "log_tau_ross": xr.Variable("depth", np.asarray(log_tau_ross, np.float64), depth_attrs),
        "quantity": xr.Variable("quantity", np.array(quantities, dtype=object)),
        "units": xr.Variable("quantity", np.array(units, dtype=object)),
        SPACE: xr.Variable("quantity", np.array(spaces, dtype=object)),
    }


def status_variable(dims: Sequence[Hashable], flags: ArrayLike) -> xr.Variable:
    """A `status` variable with its CF flag attributes."""
    attrs = {
        "long_name": "origin of the model",
        "flag_values": [int(flag) for flag in Status],
        "flag_meanings": " ".join(flag.name.lower() for flag in Status),
    }
    return xr.Variable(dims, np.asarray(flags, np.int8), attrs)


def is_bookkeeping(name: Hashable) -> bool:
    """Whether a name is one that flags have. `status.is_flag` tells whether a variable really is one."""
    return name in ("status", "quality", FILLED, UNPHYSICAL) or str(name).endswith(("_status", "_check"))


def read_small(variable: xr.Variable) -> xr.Variable:
    """Read a coordinate or flag variable at once, in this thread unless a cluster may hold it."""
    if variable.chunks is None:
        return variable
    import dask.config

    on_cluster = dask.config.get("scheduler", None) == "dask.distributed"
    return variable.compute() if on_cluster else variable.compute(scheduler="synchronous")


def is_computed(flags: NDArray[Any]) -> NDArray[np.bool_]:
    """Where status flags mark a model from an atmosphere code, not a filled or missing one."""
    return (flags == Status.CONVERGED) | (flags == Status.PARTIALLY_CONVERGED)


def node_chunks(sizes: Mapping[Hashable, int]) -> dict[Hashable, int]:
    """Default chunk lengths: small along the stellar axes, whole along all other dims.

    A four-node stencil spans c + 3 nodes on average along an axis in chunks of c. With (4, 4, 2, 4),
    one star on NEMO's axes reads under four times the bytes of its 256 models.
    """
    lengths = dict(zip(AXES, (4, 4, 2, 4), strict=True))
    return {dim: max(1, min(size, lengths.get(str(dim), size))) for dim, size in sizes.items()}


def with_history(attrs: Mapping[Any, Any], step: str) -> dict[Any, Any]:
    """A copy of the attributes with one more line in `history`, the record of what was done."""
    return {**attrs, "history": "\n".join(filter(None, [attrs.get("history"), step]))}
