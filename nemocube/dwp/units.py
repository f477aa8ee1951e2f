"""The units that a user's numbers state, and their conversion to those of an axis."""

import re
from collections.abc import Hashable, Iterator, Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ..errors import InputError, warn
from ..private_api.dask import empty_chunk

# Common ways to write a unit that astropy does not know, or takes for another (A is its ampere).
_SPELLINGS = {
    "a": "Angstrom",
    "ang": "Angstrom",
    "um": "micron",
    "degk": "K",
    "kms": "km / s",
    "km/sec": "km / s",
    "[sun]": "dex",
    "[-]": "dex",
}


def in_attrs(attrs: Mapping[Any, Any]) -> Any:
    """The units among an array's attributes, or None."""
    return next((attrs[key] for key in ("units", "unit") if str(attrs.get(key) or "").strip()), None)


def carried_by(value: Any) -> Any:
    """The unit of a Quantity of astropy, pint or unyt, or of a table's column; else None."""
    if hasattr(value, "dask"):
        value = empty_chunk(value)
    if type(value).__module__.startswith("pandas"):  # whose attributes may be labels
        return None
    if type(value) is np.ma.MaskedArray:  # which hides the unit of a Quantity inside it
        value = value.data
    unit = getattr(value, "unit", None)
    if unit is not None and type(unit).__module__.startswith("astropy"):
        return unit
    unit = getattr(value, "units", None)
    return None if unit is None else str(unit)


def _readings(text: str) -> Iterator[tuple[str, str]]:
    """Ways to read a unit's name, each with its format, the most literal first."""
    text = re.sub(r"^log(10)? ?\(", "dex(", text.strip())
    if text.lower() in _SPELLINGS:
        yield _SPELLINGS[text.lower()], "generic"
    yield text, "generic"
    yield text, "cds"
    if len(text) > 4:  # a word such as "Angstroms", where case and plural do not change the meaning
        word = text.removesuffix("s").lower().replace("metre", "meter")
        yield word, "generic"
        yield word.capitalize(), "generic"


@lru_cache
def _parse(text: str) -> Any:
    """The astropy unit, or None if the text is not understood."""
    import astropy.units as u

    for reading, style in _readings(text):
        unit = u.Unit(reading, format=style, parse_strict="silent")
        if not isinstance(unit, u.UnrecognizedUnit):
            return unit
    return None


def _is_logarithmic(unit: Any) -> bool:
    return str(unit).startswith(("dex", "mag", "mmag"))


def convert(name: Hashable, numbers: Any, given: Any, wanted: Any) -> Any:
    """A float array, NumPy's or dask's, from the units `given` to those `wanted`, which may be None.

    `given` is an astropy unit, or the text of an attribute. Text that cannot be checked gives a warning.
    """
    if str(given) == str(wanted or ""):
        return numbers
    import astropy.units as u

    is_text = not isinstance(given, u.UnitBase | u.FunctionUnitBase)
    source = _parse(str(given)) if is_text else given
    target = _parse(str(wanted or ""))
    if source is None or isinstance(source, u.UnrecognizedUnit):
        warn(
            f"{name} is given in {str(given)!r}, which is no known unit, so its numbers are taken to be in "
            f"the grid's units, {str(wanted or 'none')!r}. Correct its units, or pass plain numbers."
        )
        return numbers
    if source == target or (source in (u.dex, u.dimensionless_unscaled) and _is_logarithmic(target)):
        return numbers
    if is_text and (target is None or not wanted):
        warn(
            f"{name} is given in {given}, but the grid states no known units for it, so the numbers are "
            'taken as they are. Set attrs["units"] on the grid\'s side, or pass plain numbers.'
        )
        return numbers
    if is_text and _is_logarithmic(target) and not _is_logarithmic(source):
        raise InputError(
            f"{name} has the units {str(given)!r}, but the grid's are logarithmic, {str(wanted)!r}. "
            "Catalogues label both kinds that way. Pass logarithms with the grid's units or with none, "
            "and other numbers as an astropy Quantity."
        )
    try:
        _convert_block(np.ones(1), source, target)
    except (u.UnitsError, ValueError, TypeError) as error:
        raise InputError(
            f"{name} is given in {given}, which does not convert to the axis's units, "
            f"{str(wanted or 'none')!r}. Pass it in units that do, or as plain numbers."
        ) from error
    function = partial(_convert_block, source=source, target=target)
    return (
        numbers.map_blocks(function, dtype=numbers.dtype) if hasattr(numbers, "dask") else function(numbers)
    )


def _convert_block(numbers: Any, source: Any, target: Any) -> Any:
    import astropy.units as u

    converted = source.to(target, numbers.astype(np.float64), equivalencies=u.temperature())
    # Single precision stays so, since its rounding is allowed for when a number is matched with a node.
    return np.asarray(converted, numbers.dtype)
