"""A deck's control cards in the cube: into the variables `cards` and `abundance`, and out again."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ... import schema
from ...errors import InputError, warn
from ..entry import Entry
from ..report import Report
from . import abundances, deck
from .eddington import LIGHT_SPEED
from .header import Cards

# `convection` is 1 where it is on. `column_8_is_flux` is 1 where the deck gave a flux, 0 for a fraction.
# `extrapolated` counts the end layers that the deck did not reach.
CARDS = ("pradk", "abundance_scale", "hydrogen", "helium", "convection", "column_8_is_flux", "extrapolated")
_HOPF = 0.7104  # radiation pressure at the surface of a grey atmosphere, in sigma Teff^4 / c


def _grey_pradk(teff: float) -> float:
    return _HOPF * schema.STEFAN_BOLTZMANN * teff**4 / (LIGHT_SPEED / 1e7)  # in cm / s


def variables(
    entries: Sequence[Entry], indices: NDArray[np.intp], axes: dict[str, NDArray[np.float64]], report: Report
) -> xr.Dataset:
    """`cards` at each node, and `abundance` along [M/H] and alpha. Empty unless all decks have cards."""
    pairs = [(entry, entry.model.extras.cards) for entry in entries if entry.model.extras.cards]
    if len(pairs) < len(entries):
        if pairs:
            report.warnings.append(
                f"{len(entries) - len(pairs)} of the {len(entries)} structures give no abundances, so the "
                "cube keeps none, and files written from it get a solar mixture. Build them separately."
            )
        return xr.Dataset()
    about = {"long_name": "log10 of N / N_total, before [M/H] is added", "units": "dex"}
    if "alpha" in axes:
        abundance = xr.Variable(("mh", "alpha", "element"), _mixtures_by_alpha(pairs, axes, report), about)
    else:
        abundance = xr.Variable(("mh", "element"), _mixtures(pairs, axes["mh"], report), about)
    mixtures = xr.Dataset({"abundance": abundance}, {"element": np.array(abundances.METALS)})
    if not all(cards.convection for _, cards in pairs):  # a MOOG model has a mixture, but no control cards
        return mixtures
    values = np.full((*map(len, axes.values()), len(CARDS)), np.nan)
    values[tuple(indices.T)] = [_row(entry, cards) for entry, cards in pairs]
    switched = Counter(cards.convection for _, cards in pairs)
    on = [card for card, _ in switched.most_common() if card.startswith("ON")]
    off = [card for card, _ in switched.most_common() if card.startswith("OFF")]
    if len(on) > 1:
        lengths = " and ".join(card.split()[1] for card in on)
        report.warnings.append(
            f"The decks mix CONVECTION cards, with l/H {lengths}. Written decks get the first."
        )
    attrs = {
        "long_name": "numbers on the control cards of the ATLAS deck",
        "opacity": Counter(cards.opacity for _, cards in pairs).most_common(1)[0][0],
        "convection_on": [*on, deck.NO_CONVECTION][0],
        "convection_off": [*off, deck.NO_CONVECTION][0],
    }
    numbers = xr.Dataset({"cards": ((*axes, "card"), values, attrs)}, {"card": np.array(CARDS, dtype=object)})
    return numbers.assign(mixtures)


def _row(entry: Entry, cards: Cards) -> tuple[float, ...]:
    model = entry.model
    pradk = _grey_pradk(entry.parameters["teff"]) if math.isnan(model.extras.pradk) else model.extras.pradk
    is_flux = "convective_flux" in model.labels
    is_on = cards.convection.startswith("ON")
    return pradk, cards.scale, cards.hydrogen, cards.helium, is_on, is_flux, entry.extrapolated


def _shift(cards: Cards, mh: float) -> float:
    """How much of [M/H] a deck has added to its elements. The cube keeps the mixture without it."""
    if not cards.shift or cards.scale <= 0 or abundances.scale_fits(cards.scale, mh):
        return 0.0
    return cards.shift if cards.shift_is_exact else round(mh - math.log10(cards.scale), 3)


def _mixtures(
    pairs: Sequence[tuple[Entry, Cards]], nodes: NDArray[np.float64], report: Report
) -> NDArray[np.float64]:
    """The mixture that most decks have at each [M/H], or at the nearest [M/H] that has decks."""
    alike: dict[tuple[float, int], list[tuple[Entry, Cards]]] = {}
    for entry, cards in pairs:
        alike.setdefault((entry.parameters["mh"], id(cards)), []).append((entry, cards))
    owners: dict[float, dict[tuple[float, ...], list[Entry]]] = {}
    for (mh, _), group in alike.items():
        cards = group[0][1]
        shift = _shift(cards, mh)
        metals = tuple(x if x == abundances.ABSENT else round(x - shift, 3) for x in cards.metals)
        owners.setdefault(mh, {}).setdefault(metals, []).extend(entry for entry, _ in group)
    usual = {mh: _usual_mixture(mixtures, report) for mh, mixtures in owners.items()}
    return np.array([usual[min(usual, key=lambda mh: abs(mh - node))] for node in nodes.tolist()])


def _mixtures_by_alpha(
    pairs: Sequence[tuple[Entry, Cards]], axes: dict[str, NDArray[np.float64]], report: Report
) -> NDArray[np.float64]:
    """The mixtures along [M/H] for each alpha. One that only fluxes have gets the nearest, enhanced to it."""
    sets: dict[float, list[tuple[Entry, Cards]]] = {}
    for entry, cards in pairs:
        sets.setdefault(entry.parameters["alpha"], []).append((entry, cards))
    found = {alpha: _mixtures(own, axes["mh"], report) for alpha, own in sets.items()}
    planes = []
    for node in axes["alpha"].tolist():
        nearest = min(found, key=lambda alpha: abs(alpha - node))
        planes.append(abundances.enhanced(found[nearest], node - nearest))
    return np.stack(planes, axis=1)


def _usual_mixture(owners: dict[tuple[float, ...], list[Entry]], report: Report) -> tuple[float, ...]:
    usual = max(owners, key=lambda metals: len(owners[metals]))
    for metals, entries in owners.items():
        if metals != usual:
            i = int(np.abs(np.subtract(metals, usual)).argmax())
            others = f" and {len(entries) - 1} more have" if len(entries) > 1 else " has"
            message = f"this deck{others} element {i + 3} at {metals[i]:g} where most have {usual[i]:g}"
            report.note(entries[0].where, "peculiar", f"{message}; kept, but written with the usual mixture")
    return usual


def _has_five_decimals(value: float) -> bool:
    """Whether a number has five decimals, and so is a deck's own and not one between nodes."""
    return abs(value * 1e5 - round(value * 1e5)) < 1e-6


def _by_label(model: xr.Dataset, name: str, dim: str) -> dict[Any, float]:
    """The finite values of one model's `cards` or `abundance`, by their labels."""
    variable = model.variables.get(name)
    if variable is None or variable.dims not in ((dim,), ()) or dim not in model.variables:
        return {}
    pairs = zip(model.variables[dim].values.ravel().tolist(), variable.values.ravel().tolist(), strict=True)
    return {label: value for label, value in pairs if math.isfinite(value)}


def lacks(model: xr.Dataset, name: str) -> bool:
    """Whether one model is without some or all of the `cards` or `abundance` that a file is written from."""
    if name == "cards":
        return not _by_label(model, name, "card").keys() >= {"pradk", "hydrogen", "helium", "convection"}
    return not _by_label(model, name, "element").keys() >= set(abundances.METALS)


def alpha_of(model: xr.Dataset) -> float | None:
    """One model's place on an alpha axis, if its grid has one."""
    alpha = model.coords.variables.get("alpha")
    is_number = alpha is not None and alpha.ndim == 0 and alpha.dtype.kind in "iuf"
    return float(model["alpha"]) if is_number and np.isfinite(model["alpha"]) else None


def _metals(model: xr.Dataset) -> tuple[float, ...]:
    """The model's mixture, with the default, at the model's alpha, for any element that it lacks."""
    own = _by_label(model, "abundance", "element")
    if own and max(own.values()) > 0:
        element = max(own, key=own.__getitem__)
        raise InputError(
            f"The model's `abundance` of element {element} is {own[element]:g}. It must be log10 N/N_total "
            "before [M/H] is added, which is negative: subtract 12.04 from a value on the scale of H = 12."
        )
    default = abundances.enhanced(abundances.DEFAULT_METALS, alpha_of(model) or 0.0)
    defaults = zip(abundances.METALS, default.tolist(), strict=True)
    return tuple(own.get(element, value) for element, value in defaults)


def of_model(model: xr.Dataset, teff: float, mh: float) -> tuple[Cards, dict[str, float]]:
    """The cards to write for one model, and its numbers by the names in CARDS."""
    metals = _metals(model)
    hydrogen, helium = abundances.default_hydrogen_helium(metals, mh)
    numbers = {"pradk": _grey_pradk(teff), "hydrogen": hydrogen, "helium": helium, "convection": 0.0}
    own = _by_label(model, "cards", "card")
    numbers |= own
    attrs = model.variables["cards"].attrs if own else {}
    if numbers["hydrogen"] <= 0 or numbers["helium"] < 0:
        if "hydrogen" not in own:
            raise InputError(
                f"At mh={mh:g} the model's metals leave no room for hydrogen. Check `abundance`."
            )
        numbers |= {name: max(numbers[name], 0.0) for name in ("hydrogen", "helium")}
    scale = numbers.get("abundance_scale", 0.0)
    is_own = _has_five_decimals(scale) and math.isclose(scale, 10**mh, rel_tol=0.002)
    total = numbers["hydrogen"] + numbers["helium"]
    # Where H and He make room for the metals they are linear in the scale, and so share its
    # interpolation error, which is known.
    correction = 1.0
    if not _has_five_decimals(scale) and 0 < total < 0.9999:
        correction += (scale - 10**mh) * float(np.power(10, metals).sum()) / total
    cards = Cards(
        scale if is_own else 10**mh,
        numbers["hydrogen"] * correction,
        numbers["helium"] * correction,
        metals,
        0.0,
        True,
        abundances.is_alpha_enhanced(metals),
        attrs.get("opacity", deck.DEFAULT_OPACITY),
        attrs.get("convection_on" if numbers["convection"] >= 0.5 else "convection_off", deck.NO_CONVECTION),
    )
    return cards, numbers


def warn_of_defaults(model: xr.Dataset, names: Sequence[str] = ("abundance", "cards")) -> None:
    """Say so if a file gets cards or abundances that are not its grid's own."""
    instead = {
        "abundance": f"the solar mixture of {abundances.DEFAULT_SOURCE}",
        "cards": "the solar He/H, a grey PRADK and CONVECTION OFF",
    }
    if alpha := alpha_of(model):
        instead["abundance"] += f", with {alpha:+g} dex on the alpha elements"
    if lacking := [name for name in names if lacks(model, name)]:
        warn(
            f"The model has no {' or '.join(map(repr, lacking))} values, or not all, so in their place the "
            f"file gets {'; and '.join(instead[name] for name in lacking)}. If its grid has those variables, "
            "interpolate the whole Dataset and not `structure` alone."
        )
