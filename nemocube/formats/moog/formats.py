"""MOOG's format: how it is recognised, and which layers, abundances and title a written model gets."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from ... import schema
from ...errors import InputError, warn
from ..atlas import cards as card_variables
from ..atlas import deck
from ..atlas.abundances import MIXTURES
from ..atlas.family import ATLAS
from ..atlas.write import check_alpha, is_synthetic, leading, title_number, title_of
from ..model import Model, Wanted
from ..registry import File, Format
from ..writer import OneModel, WriteOptions, Writer
from . import abundances as moog_abundances
from . import model_file, webmarcs

_SAME_SPEED = 1e-3  # km/s: the rounding of a deck's turbulence column


def _recognise(file: File) -> bool:
    return bool(model_file.SIGNATURE.match(file.start))


def _read(file: File, wanted: Wanted) -> Iterator[Model]:
    return model_file.parse(file.text(), wanted)


def _thinned(one: OneModel, layers: int | None) -> OneModel:
    stride = math.ceil(one.layers / model_file.MAX_LAYERS)
    one = one.thinned(layers or math.ceil(one.layers / stride))
    if one.layers > model_file.MAX_LAYERS:
        raise InputError(
            f"layers={layers} is more than the {model_file.MAX_LAYERS} that MOOG holds. Ask for fewer."
        )
    return one


def _render_webmarcs(one: OneModel, options: WriteOptions) -> str:
    return webmarcs.render(_thinned(one, options.layers), options)


def _render_kurucz(one: OneModel, options: WriteOptions) -> str:
    one = _thinned(one, options.layers)
    abundances = options.abundances
    teff, logg, mh, vmicro = (one.star[axis] for axis in schema.AXES)
    cards, numbers = card_variables.of_model(one.dataset, teff, mh)
    check_alpha(one, cards)
    if card_variables.lacks(one.dataset, "abundance") and not is_synthetic(one.dataset):
        _warn_of_lost_mixture(one.dataset, abundances)
    elements = moog_abundances.to_list(cards, mh, abundances)

    speeds = one.columns["turbulent_velocity"] / 1e5
    if np.ptp(speeds) < _SAME_SPEED:
        speeds = np.array([vmicro])
    table = np.column_stack(list(leading(one.columns, deck.COLUMNS[:7]).values()))
    # In its own output MOOG overwrites the title from column 55, so what matters comes first.
    star = f"TEFF={title_number(teff)} LOGG={title_number(logg)} [M/H]={title_number(mh)}{'a' * cards.alpha}"
    return model_file.render(
        title_of(one.dataset, numbers, star, model_file.TITLE_LENGTH), table, speeds, mh, elements
    )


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


_KURUCZ = Writer(_render_kurucz, schema.CORE_QUANTITIES[:5], ("cards", "abundance"))
_WRITER = Writer(_render_webmarcs, webmarcs.QUANTITIES, otherwise=_KURUCZ)
# The types that are read hold ATLAS models. Rank 1 lets a reader of another type, such as WEBMARCS, go first.
FORMATS = (Format("moog", "MOOG model", _recognise, _read, _WRITER, family=ATLAS, rank=1),)
