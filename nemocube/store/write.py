"""`write_model`: one structure as an ATLAS9 deck or a MOOG model."""

import math
from typing import Any

import numpy as np
import xarray as xr

from .. import schema
from ..dwp.physical import unphysical
from ..errors import InputError, OutOfGridError, warn
from ..formats import abundances, deck, deck_writer, moog
from ..formats.model import Floats
from ..places import write_whole
from . import cards as card_variables
from .inputs import PathLike

FORMATS = ("atlas9", "moog")
_PARTS = ("structure", "cards", "abundance", "status", "structure_status")


def write_model(
    model: xr.Dataset | xr.DataArray,
    path: PathLike,
    format: str = "atlas9",
    vmicro: float | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Write one model for ATLAS9, SYNTHE and WIDTH, or for MOOG.

    Args:
        model: A result of `.dwp.interp` or `read_model`, or one node of a grid. Pass the Dataset:
            `structure` alone does not carry the grid's abundances.
        path: The file to write.
        format: "atlas9" or "moog". MOOG takes at most 100 layers, so of 288 it gets every third.
        vmicro: The microturbulence to write, in km/s, in place of the model's own. The structure
            stays as it is.
        overwrite: Replace an existing file.

    Raises:
        InputError: The model is not one structure.
        OutOfGridError: The model is missing from its grid.

    Examples:
        >>> import tempfile, nemocube as nc
        >>> sun = nc.tutorial.grid().dwp.interp(teff=5777, logg=4.44, mh=0, vmicro=2)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     nc.write_model(sun, f"{folder}/sun.mod", format="moog", vmicro=1.1)
        ...     float(nc.read_model(f"{folder}/sun.mod").vmicro)
        1.1
    """
    write_whole(path, render(model, format, vmicro).encode("ascii"), overwrite)


def render(model: xr.Dataset | xr.DataArray, format: str, vmicro: float | None = None) -> str:
    """The text that `write_model` writes."""
    if not isinstance(format, str) or format.lower() not in FORMATS:
        raise InputError(f"format={format!r} is unknown. Choose {' or '.join(map(repr, FORMATS))}.")
    chosen = {} if vmicro is None else {"vmicro": _speed(vmicro)}
    one = _one_model(model)
    star = _parameters(one, chosen)
    _check_values(one["structure"], star, 5 if format.lower() == "moog" else 6)
    columns = _columns(one["structure"], star["vmicro"], bool(chosen))
    return (_moog if format.lower() == "moog" else _atlas9)(one, star, columns)


def _speed(vmicro: Any) -> float:
    """In km/s, from a number or an astropy Quantity."""
    try:
        speed = float(vmicro.to_value("km / s") if hasattr(vmicro, "to_value") else vmicro)
    except (TypeError, ValueError):
        speed = math.nan
    if not 0 <= speed < 100:
        raise InputError(f"vmicro={vmicro!r} must be a number of km/s, from 0 to below 100.")
    return speed


def _one_model(model: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """The parts that a file needs, in memory, with dims (depth, quantity)."""
    if isinstance(model, xr.DataArray):
        model = model.to_dataset(name="structure")
    if not isinstance(model, xr.Dataset):
        raise InputError(
            f"A {type(model).__name__} is not a model. Pass the Dataset of one star in one subgrid."
        )
    if "structure" not in model or not {"depth", "quantity"} <= set(model["structure"].dims):
        raise InputError("The model has no `structure` over depth and quantity. Use a grid built from decks.")
    structure = model["structure"]
    if any(key in attrs for key in ("derivative", "error_of") for attrs in (model.attrs, structure.attrs)):
        raise InputError(
            "This is a derivative or an error estimate, not a model. Write a plain interp result."
        )
    others = {dim: size for dim, size in structure.sizes.items() if dim not in ("depth", "quantity")}
    if several := [f"{size} along {dim}" for dim, size in others.items() if size != 1]:
        raise InputError(
            f"A file holds one model, not {', '.join(several)}. Pick one with .dwp.interp or .sel."
        )
    one = model[[name for name in _PARTS if name in model]].squeeze(list(others))
    one = one.transpose("depth", "quantity", ...).compute()
    return one.sortby("log_tau_ross") if "log_tau_ross" in one.coords else one


def _parameters(one: xr.Dataset, chosen: dict[str, float]) -> dict[str, float]:
    own = {axis: float(one[axis]) for axis in schema.AXES if axis in one.coords and one[axis].ndim == 0}
    star = {axis: (own | chosen).get(axis, math.nan) for axis in schema.AXES}
    if unknown := [axis for axis, value in star.items() if not math.isfinite(value)]:
        raise InputError(
            f"The model's {unknown[0]} is not known. Set it: model.assign_coords({unknown[0]}=...)."
        )
    if not (
        0 < star["teff"] < 1e6 and abs(star["logg"]) < 10 and -30 < star["mh"] < 2.5 and star["vmicro"] >= 0
    ):
        raise InputError(
            f"{_describe(star)} does not fit a model file. Check the units: K, cgs, dex and km/s."
        )
    return star


def _describe(star: dict[str, float]) -> str:
    return ", ".join(f"{axis}={value:g}" for axis, value in star.items())


def _check_values(structure: xr.DataArray, star: dict[str, float], count: int) -> None:
    if structure.isnull().all():
        raise OutOfGridError(
            f"The model at {_describe(star)} is NaN: it is missing from its grid, or lies outside it. "
            "Choose another point, or fill the grid first with .dwp.fill_gaps()."
        )
    for name in schema.CORE_QUANTITIES[:count]:
        if name not in structure["quantity"] or not np.isfinite(structure.sel(quantity=name)).all():
            raise InputError(
                f"The model lacks {name}, or has NaN in it, and the file needs it in every layer."
            )
    if not 2 <= structure.sizes["depth"] <= 999 or abs(structure.sel(quantity="temperature")).max() >= 1e6:
        raise InputError(
            "A model file holds 2 to 999 layers, below 1e6 K. Select them with .isel(depth=...)."
        )
    if unphysical(structure):
        warn(
            f"The structure at {_describe(star)} is unphysical: a quantity is not positive, or column mass "
            "or pressure does not rise inward. It is written as it is; look at it before you use it."
        )


def _columns(structure: xr.DataArray, vmicro: float, chosen: bool) -> dict[str, Floats]:
    columns = dict(zip(structure["quantity"].values.tolist(), structure.values.T.astype(float), strict=True))
    own = columns.get("turbulent_velocity")
    if chosen or own is None or not abs(own[len(own) // 2] - vmicro * 1e5) <= 600:
        columns["turbulent_velocity"] = np.full(structure.sizes["depth"], vmicro * 1e5)
    return columns


def _table(columns: dict[str, Floats], names: tuple[str, ...]) -> Floats:
    """The named columns, up to the first that the model lacks."""
    count = next((i for i, name in enumerate(names) if name not in columns), len(names))
    return np.column_stack([columns[name] for name in names[:count]])


def _is_synthetic(one: xr.Dataset) -> bool:
    return schema.SYNTHETIC in one.attrs or schema.SYNTHETIC in one["structure"].attrs


def _origin(one: xr.Dataset, numbers: dict[str, float]) -> str:
    flags = schema.status_of(one, "structure")
    filled = one.coords.get(schema.FILLED, False) if flags is None else flags >= schema.Status.FILLED_DIRECT
    extended = abs(numbers.get("extrapolated", 0)) >= 0.1  # between nodes, a weighted count
    return "NEMOCUBE" + ", FROM FILLED MODELS" * bool(filled) + ", ENDS EXTRAPOLATED" * extended


def _number(value: float) -> str:
    return np.format_float_positional(round(value, 5) + 0.0, trim="0")


def _atlas9(one: xr.Dataset, star: dict[str, float], columns: dict[str, Floats]) -> str:
    cards, numbers = card_variables.of_model(one, star["teff"], star["mh"])
    if not _is_synthetic(one):
        card_variables.warn_of_defaults(one)
    total = deck.total_flux(star["teff"])
    as_flux = numbers.get("column_8_is_flux", "convective_flux" in columns) >= 0.5
    if "convective_flux" in columns:
        columns["convective_fraction"] = columns["convective_flux"] / total
    elif "convective_fraction" in columns:
        columns["convective_flux"] = columns["convective_fraction"] * total
    table = _table(columns, deck.COLUMNS if as_flux else deck.FRACTION_COLUMNS)
    title = (
        f"[{_number(star['mh'])}{'a' * cards.alpha}] VTURB={_number(star['vmicro'])} {_origin(one, numbers)}"
    )
    title = "SYNTHETIC " * _is_synthetic(one) + title
    return deck_writer.render(star["teff"], star["logg"], f" {title}", cards, table, numbers["pradk"])


def _moog(one: xr.Dataset, star: dict[str, float], columns: dict[str, Floats]) -> str:
    cards, numbers = card_variables.of_model(one, star["teff"], star["mh"])
    finite = {name: column for name, column in columns.items() if np.isfinite(column).all()}
    table = _table(finite, deck.COLUMNS[:7])
    table = table[:: math.ceil(len(table) / moog.MAX_LAYERS)]
    if misread := moog.misread_columns(table):
        warn(f"MOOG guesses from a column's range, and will take {' and '.join(misread)} in this model.")
    mixture = one["structure"].attrs.get("mixture", one.attrs.get("mixture"))
    if mixture == abundances.MIXTURES[True] and not cards.alpha:
        warn(
            "The model is alpha-enhanced but has no `abundance` values, so MOOG will use a scaled-solar "
            "mixture. If its grid has that variable, interpolate the whole Dataset and not `structure` alone."
        )
    offset = star["mh"] + 12 - math.log10(cards.hydrogen) if cards.alpha else 0.0
    elements = {z: cards.metals[z - 3] + offset for z in abundances.ALPHA_ELEMENTS if cards.alpha}
    teff, logg, mh = (_number(star[axis]) for axis in schema.AXES[:3])
    # MOOG overwrites the title from column 55, so what matters comes first.
    title = f"{'SYNTHETIC ' * _is_synthetic(one)}TEFF={teff} LOGG={logg} [M/H]={mh}{'a' * cards.alpha}"
    return moog.render(f"{title} {_origin(one, numbers)}", table, star["vmicro"], star["mh"], elements)
