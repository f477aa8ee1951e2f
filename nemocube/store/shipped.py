"""Opens a grid of colours that ships in the package, such as `ck04-colors`.

Its folder in `catalogs/` has two files, which `python -m tests.colors.ck04_colors` writes:

- `magnitudes.npz` has the magnitudes of the models that exist, as whole multiples of each band's small step.
  To compress well, they are stored as differences from one model and one E(B-V) to the next.
- `labels.json` has the coordinates and attributes, each index as a sum of magnitudes, and the bolometric
  magnitude at each Teff. The indices and bolometric corrections follow from those.
"""

import json
import zipfile
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .. import schema
from ..array_types import Bools, Floats
from ..errors import FormatError

MAGNITUDES = "magnitudes.npz"
LABELS = "labels.json"
# The order of the models in the file. Teff runs fastest, since magnitudes are smoothest along it.
STORED_AXES = ("vmicro", "mh", "logg", "teff")


def _magnitudes(stored: Any) -> Floats:
    """The magnitudes by (model, ebv, band)."""
    planes = stored["differences"]  # by (byte, band, ebv, model): the four bytes of each number lie apart
    folded = np.stack(list(planes), axis=-1).view("<i4")[..., 0]
    differences = (folded >> 1) ^ -(folded & 1)  # 0, 1, 2, 3 ... stand for 0, -1, 1, -2 ...
    counts = differences.cumsum(axis=2, dtype=np.int32).cumsum(axis=1, dtype=np.int32)
    return np.multiply(counts.T, stored["step"], order="C")


def _indices(magnitudes: Floats, labels: dict[str, Any]) -> Floats:
    """The indices by (model, ebv, color)."""
    formulas = labels["indices"].values()
    bands = labels["coords"]["band"]["data"]
    matrix = np.array([[one["terms"].get(band, 0.0) for one in formulas] for band in bands])
    indices = magnitudes.reshape(-1, len(bands)) @ matrix
    indices += [one["constant"] for one in formulas]
    return indices.reshape(*magnitudes.shape[:-1], -1)


def _on_nodes(values: Floats, present: Bools) -> Floats:
    """From a list of models to (teff, logg, mh, vmicro, ...), with NaN where there is none."""
    cube = np.full((*present.shape[::-1], *values.shape[1:]), np.nan)
    cube[np.nonzero(present)[::-1]] = values
    return cube


def _coordinate(entry: dict[str, Any]) -> xr.Variable:
    dtype = object if isinstance(entry["data"][0], str) else None
    return xr.Variable(entry["dims"], np.array(entry["data"], dtype), entry["attrs"])


@dataclass(frozen=True)
class ShippedColors:
    """A shipped grid, as if it were a store. It is unpacked into memory, so it needs no cache."""

    folder: str

    edited = False

    @property
    def attrs(self) -> dict[Any, Any]:
        return {}

    @property
    def children(self) -> list[str]:
        return []

    def child(self, name: str) -> None:
        raise KeyError(name)

    def dataset(self) -> xr.Dataset:
        folder = schema.CATALOGS / self.folder
        try:
            labels = json.loads((folder / LABELS).read_bytes())
            with (folder / MAGNITUDES).open("rb") as file, np.load(file) as stored:
                present = stored["present"]
                magnitudes = _magnitudes(stored)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise FormatError(f"{folder} is lost or damaged: {error}. Install nemocube anew.") from error
        magnitude = _on_nodes(magnitudes, present)
        bolometric = np.reshape(labels["bolometric_magnitude"], (-1, 1, 1, 1, 1, 1))
        values = {
            "color_index": ("color", _on_nodes(_indices(magnitudes, labels), present)),
            "magnitude": ("band", magnitude),
            "bolometric_correction": ("band", bolometric - magnitude),
        }
        axes = STORED_AXES[::-1]
        variables = {
            name: xr.Variable((*axes, "ebv", dim), data, labels["variables"][name])
            for name, (dim, data) in values.items()
        }
        variables["status"] = schema.status_variable(axes, np.ascontiguousarray(present.T))
        coords = {name: _coordinate(entry) for name, entry in labels["coords"].items()}
        return xr.Dataset(variables, coords, labels["attrs"])
