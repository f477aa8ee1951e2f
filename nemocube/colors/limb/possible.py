"""Report coefficients whose profile no star can have: negative, or brighter towards the limb."""

from collections.abc import Sequence
from itertools import combinations, product

import numpy as np
import xarray as xr

from ...array_types import Bools, Floats
from ...errors import warn
from .laws import Law

# A sound fit may stray at the very limb, so that is left out. The slack is a share of the central intensity.
_MU = np.array([0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1])
_SLACK = 0.02
_FAULTY = 0.02  # with this share of impossible profiles, none of a band's can be trusted
_WHAT = "an impossible profile, which is negative or brightens towards the limb"


def is_impossible(coefficients: Floats, law: Law) -> Bools:
    """(..., term) -> (...). A missing model is not impossible."""
    known = np.isfinite(coefficients).all(axis=-1)
    with np.errstate(all="ignore"):
        profile = law.profile(coefficients[known], _MU)
        brightening = np.maximum.accumulate(profile, axis=-1) - profile
    result = np.zeros(known.shape, bool)
    result[known] = ~((profile >= -_SLACK) & (brightening <= _SLACK)).all(axis=-1)
    return result


def _exchanged(rows: dict[str, Floats], law: Law) -> str:
    """A sentence on the term whose exchange between two faulty bands mends both, if there is one."""
    for (one, other), term in product(combinations(rows, 2), range(len(law.terms))):
        pair = np.stack([rows[one], rows[other]])
        pair[..., term] = pair[::-1, :, term].copy()
        if np.isfinite(pair).all(axis=-1).any() and not is_impossible(pair, law).any():
            return f" Exchanging coefficient {term + 1} of {one} and {other} makes all of them possible."
    return ""


def report_bands(coefficient: xr.DataArray, law: Law, used: Sequence[str], few_too: bool) -> None:
    """Warn of the `used` bands that are faulty throughout, and with `few_too` of any impossible profile."""
    table = coefficient.transpose("band", ..., "term").values
    names = coefficient["band"].values.tolist()
    rows = dict(zip(names, table.reshape(len(table), -1, len(law.terms)), strict=True))
    wrong = {name: is_impossible(own, law).sum() for name, own in rows.items()}
    models = {name: np.isfinite(own).all(axis=-1).sum() for name, own in rows.items()}
    faulty = {name: own for name, own in rows.items() if wrong[name] > _FAULTY * models[name]}
    if not (reported := [name for name in used if name in faulty or (few_too and wrong[name])]):
        return
    counts = ", ".join(f"{wrong[name]:,} of {models[name]:,} models in {name}" for name in reported)
    message = f"By the {law.name} law, the coefficients of {counts} give {_WHAT}."
    if doubted := [name for name in reported if name in faulty]:
        message += f" So the other models in {' and '.join(doubted)} may be wrong too."
        message += _exchanged(faulty, law)
    warn(f"{message} Check the table against its source, and the law.")


def report_star(coefficient: xr.DataArray, law: Law) -> None:
    """Warn if the coefficients at the star itself are impossible."""
    wrong = is_impossible(coefficient.transpose("band", ..., "term").values, law)
    if bands := coefficient["band"].values[wrong.reshape(len(wrong), -1).any(axis=1)].tolist():
        warn(f"At this star, the limb darkening in {', '.join(bands)} has {_WHAT}. Leave out such bands.")
