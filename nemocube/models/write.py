"""`write_model`: one structure as an ATLAS9 deck or a MOOG model."""

import math
from collections.abc import Mapping
from numbers import Integral

import numpy as np
import xarray as xr

from .. import schema, status
from ..errors import InputError, warn
from ..formats import moog, moog_abundances
from ..formats.atlas import deck, deck_writer
from ..formats.atlas.abundances import MIXTURES
from ..formats.model import Floats
from ..paths import write_whole
from . import cards as card_variables
from .archives import PathLike
from .one_model import OneModel, one_model

FORMATS = ("atlas9", "moog")
_SAME_SPEED = 1e-3  # km/s: the rounding of a deck's turbulence column


def write_model(
    model: xr.Dataset | xr.DataArray,
    path: PathLike,
    format: str = "atlas9",
    vmicro: float | None = None,
    *,
    layers: int | None = None,
    abundances: str = "absolute",
    overwrite: bool = False,
) -> None:
    """Write one model for ATLAS9, SYNTHE, WIDTH and Turbospectrum, or for MOOG.

    Args:
        model: A result of `.dwp.interp` or `read_model`, or one node of a grid. Pass the Dataset:
            `structure` alone does not carry the grid's abundances.
        path: The file to write.
        format: "atlas9" or "moog".
        vmicro: The microturbulence to write, in km/s, in place of the model's own. The structure
            stays as it is.
        layers: Write only this many of the layers, spread over the whole depth. By default a deck gets
            all, with a warning above the 99 that SYNTHE holds. MOOG holds 100, so of 288 it gets every third.
        abundances: What a MOOG model lists. "absolute": the elements that depart from the model's own
            scaled-solar mixture, at the model's values. "offsets": the same elements, as far from MOOG's
            Sun as they are from the model's. "all": every element, at the model's values.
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
    content = render(model, format, vmicro, layers=layers, abundances=abundances)
    write_whole(path, content.encode("ascii"), overwrite)


def render(
    model: xr.Dataset | xr.DataArray,
    format: str,
    vmicro: float | None = None,
    *,
    layers: int | None = None,
    abundances: str = "absolute",
) -> str:
    """The text that `write_model` writes."""
    if not isinstance(format, str) or format.lower() not in FORMATS:
        raise InputError(f"format={format!r} is unknown. Choose {' or '.join(map(repr, FORMATS))}.")
    if layers is not None and not (isinstance(layers, Integral) and layers >= 2):
        raise InputError(f"layers={layers!r} must be a whole number, 2 or more.")
    if not isinstance(abundances, str) or abundances not in moog_abundances.CHOICES:
        raise InputError(f"abundances={abundances!r} is unknown. Choose one of {moog_abundances.CHOICES}.")
    if format.lower() == "moog":
        return _moog(one_model(model, vmicro, schema.CORE_QUANTITIES[:5]), layers, abundances)
    if abundances == "offsets":
        raise InputError(
            "abundances='offsets' is for format='moog'. A deck gives every element at the model's value."
        )
    return _atlas9(one_model(model, vmicro, schema.CORE_QUANTITIES), layers)


def _atlas9(one: OneModel, layers: int | None) -> str:
    one = one.thinned(layers or one.layers)
    _check_deck_layers(one.layers)
    teff, logg, mh, vmicro = (one.star[axis] for axis in schema.AXES)
    cards, numbers = card_variables.of_model(one.dataset, teff, mh)
    if not _is_synthetic(one.dataset):
        card_variables.warn_of_defaults(one.dataset)
    columns = _deck_columns(one, numbers)
    if unreadable := deck_writer.unreadable(columns):
        warn(
            f"The model's {unreadable[0]} has values outside 1e-37 to 1e38. SYNTHE and WIDTH pass over such "
            "a number, and take the next column for it. Check the model's units."
        )
    star = f"[{_number(mh)}{'a' * cards.alpha}] VTURB={_number(vmicro)}"
    title = _title(one.dataset, numbers, star, deck_writer.TITLE_LENGTH)
    return deck_writer.render(teff, logg, title, cards, columns, max(numbers["pradk"], 0.0))


def _check_deck_layers(count: int) -> None:
    remedy = "Pass layers=72 (--layers 72), or another number, to thin it."
    if count > deck_writer.MAX_LAYERS:
        raise InputError(f"The model has {count} layers, and a deck holds {deck_writer.MAX_LAYERS}. {remedy}")
    if count > deck_writer.USUAL_LAYERS:
        warn(
            f"The deck has {count} layers. The usual builds of SYNTHE, WIDTH and ATLAS9 hold "
            f"{deck_writer.USUAL_LAYERS}, and Turbospectrum reads only the first {count // 10}. {remedy}"
        )


def _deck_columns(one: OneModel, numbers: Mapping[str, float]) -> dict[str, Floats]:
    """The columns of the deck, with the eighth in the form that the grid's nearer decks have."""
    columns, total = dict(one.columns), deck.total_flux(one.star["teff"])
    is_flux = numbers.get("column_8_is_flux", "convective_flux" in columns) >= 0.5
    eighth = "convective_flux" if is_flux else "convective_fraction"
    if "convective_flux" in columns:
        columns["convective_fraction"] = columns["convective_flux"] / total
    elif "convective_fraction" in columns:
        columns["convective_flux"] = columns["convective_fraction"] * total
    else:
        eighth = "radiative_flux"
    return _leading(columns, (*deck.COLUMNS[:7], eighth, *deck.COLUMNS[8:]))


def _leading(columns: Mapping[str, Floats], names: tuple[str, ...]) -> dict[str, Floats]:
    """The named columns, up to the first that the model lacks."""
    count = next((i for i, name in enumerate(names) if name not in columns), len(names))
    return {name: columns[name] for name in names[:count]}


def _moog(one: OneModel, layers: int | None, abundances: str) -> str:
    stride = math.ceil(one.layers / moog.MAX_LAYERS)
    one = one.thinned(layers or math.ceil(one.layers / stride))
    if one.layers > moog.MAX_LAYERS:
        raise InputError(
            f"layers={layers} is more than the {moog.MAX_LAYERS} that MOOG holds. Ask for fewer."
        )
    teff, logg, mh, vmicro = (one.star[axis] for axis in schema.AXES)
    cards, numbers = card_variables.of_model(one.dataset, teff, mh)
    if card_variables.lacks(one.dataset, "abundance") and not _is_synthetic(one.dataset):
        _warn_of_lost_mixture(one.dataset, abundances)
    elements = moog_abundances.to_list(cards, mh, abundances)

    speeds = one.columns["turbulent_velocity"] / 1e5
    if np.ptp(speeds) < _SAME_SPEED:
        speeds = np.array([vmicro])
    table = np.column_stack(list(_leading(one.columns, deck.COLUMNS[:7]).values()))
    # In its own output MOOG overwrites the title from column 55, so what matters comes first.
    star = f"TEFF={_number(teff)} LOGG={_number(logg)} [M/H]={_number(mh)}{'a' * cards.alpha}"
    return moog.render(_title(one.dataset, numbers, star, moog.TITLE_LENGTH), table, speeds, mh, elements)


def _warn_of_lost_mixture(dataset: xr.Dataset, abundances: str) -> None:
    """Warn if a model without its abundances shows that they are not scaled-solar, or all are asked for."""
    attrs = dataset.attrs | dataset.variables["structure"].attrs
    is_alpha = attrs.get("mixture") == MIXTURES[True]
    if (is_alpha or "changed_elements" in attrs) and "abundance" not in dataset:
        mixture = "is alpha-enhanced" if is_alpha else f"has changed elements ({attrs['changed_elements']})"
        warn(
            f"The model {mixture} but has no `abundance` values, so MOOG will use a scaled-solar "
            "mixture. If its grid has that variable, interpolate the whole Dataset and not `structure` alone."
        )
    elif abundances == "all" or "abundance" in dataset:
        card_variables.warn_of_defaults(dataset, ("abundance",))


def _is_synthetic(dataset: xr.Dataset) -> bool:
    return schema.SYNTHETIC in dataset.attrs or schema.SYNTHETIC in dataset.variables["structure"].attrs


def _is_filled(dataset: xr.Dataset) -> bool:
    filled = status.filled_nodes(dataset, "structure")
    return filled is not None and bool(filled.values.any())


def _title(dataset: xr.Dataset, numbers: Mapping[str, float], star: str, length: int) -> str:
    """The star and where its model comes from, in shorter words if the line would not hold them."""
    filled = _is_filled(dataset)
    extended = abs(numbers.get("extrapolated", 0)) >= 0.1  # between nodes, a weighted count
    start = f"{'SYNTHETIC ' * _is_synthetic(dataset)}{star} NEMOCUBE"
    full = start + ", FROM FILLED MODELS" * filled + ", ENDS EXTRAPOLATED" * extended
    return full if len(full) <= length else start + " FILLED" * filled + " EXTRAP" * extended


def _number(value: float) -> str:
    return np.format_float_positional(round(value, 5) + 0.0, trim="0")
