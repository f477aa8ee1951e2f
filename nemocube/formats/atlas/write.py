"""One model as an ATLAS9 deck: which cards, columns and title it gets. `deck_writer` sets them out."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from ... import schema, status
from ...array_types import Floats
from ...errors import InputError, warn
from ..moog.abundances import alpha_excess
from ..writer import OneModel, WriteOptions
from . import cards as card_variables
from . import deck, deck_writer
from .alpha import OTHER_SUN
from .header import Cards


def render(one: OneModel, options: WriteOptions) -> str:
    """The text of the deck."""
    if options.abundances == "offsets":
        raise InputError(
            "abundances='offsets' is for format='moog'. A deck gives every element at the model's value."
        )
    one = one.thinned(options.layers or one.layers)
    _check_deck_layers(one.layers)
    teff, logg, mh, vmicro = (one.star[axis] for axis in schema.AXES)
    cards, numbers = card_variables.of_model(one.dataset, teff, mh)
    check_alpha(one, cards)
    if not is_synthetic(one.dataset):
        card_variables.warn_of_defaults(one.dataset)
    columns = _deck_columns(one, numbers)
    if unreadable := deck_writer.unreadable(columns):
        warn(
            f"The model's {unreadable[0]} has values outside 1e-37 to 1e38. SYNTHE and WIDTH pass over such "
            "a number, and take the next column for it. Check the model's units."
        )
    star = f"[{title_number(mh)}{'a' * cards.alpha}] VTURB={title_number(vmicro)}"
    title = title_of(one.dataset, numbers, star, deck_writer.TITLE_LENGTH)
    return deck_writer.render(teff, logg, title, cards, columns, max(numbers["pradk"], 0.0))


def check_alpha(one: OneModel, cards: Cards) -> None:
    """Warn if the model's alpha is not that of its abundances. A title may count it from another Sun."""
    if one.number("alpha") is not None:
        one.check_label("alpha", alpha_excess(np.array(cards.metals)), OTHER_SUN)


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
    return leading(columns, (*deck.COLUMNS[:7], eighth, *deck.COLUMNS[8:]))


def leading(columns: Mapping[str, Floats], names: tuple[str, ...]) -> dict[str, Floats]:
    """The named columns, up to the first that the model lacks."""
    count = next((i for i, name in enumerate(names) if name not in columns), len(names))
    return {name: columns[name] for name in names[:count]}


def is_synthetic(dataset: xr.Dataset) -> bool:
    return schema.SYNTHETIC in dataset.attrs or schema.SYNTHETIC in dataset.variables["structure"].attrs


def _is_filled(dataset: xr.Dataset) -> bool:
    filled = status.filled_nodes(dataset, "structure")
    return filled is not None and bool(filled.values.any())


def title_of(dataset: xr.Dataset, numbers: Mapping[str, float], star: str, length: int) -> str:
    """The star and where its model comes from, in shorter words if the line would not hold them."""
    filled = _is_filled(dataset)
    extended = abs(numbers.get("extrapolated", 0)) >= 0.1  # between nodes, a weighted count
    start = f"{'SYNTHETIC ' * is_synthetic(dataset)}{star} NEMOCUBE"
    marks = " FILLED" * filled + " EXTRAP" * extended
    if (alpha := card_variables.alpha_of(dataset)) is not None:
        with_alpha = start.replace(" NEMOCUBE", f" ALPHA={title_number(round(alpha, 3))} NEMOCUBE")
        start = with_alpha if len(with_alpha + marks) <= length else start
    full = start + ", FROM FILLED MODELS" * filled + ", ENDS EXTRAPOLATED" * extended
    return full if len(full) <= length else start + marks


def title_number(value: float) -> str:
    return np.format_float_positional(round(value, 5) + 0.0, trim="0")
