"""Turn whatever a user passes as `systems` into systems."""

import difflib
import os
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, MissingExtraError
from ..schema import CATALOGS
from .bands import Band
from .definition import parse_system, read_system
from .filters import Filter, from_object, load_speclite, speclite_names
from .systems import System, plain_colors

SYSTEMS = CATALOGS / "systems"


def catalog_names() -> list[str]:
    """The systems of the catalog: one for each file."""
    return sorted(path.stem for path in SYSTEMS.glob("*.toml"))


@cache
def _catalog_system(name: str) -> System:
    return read_system(SYSTEMS / f"{name}.toml")


def _unknown(name: str, groups: Iterable[str], more: str) -> InputError:
    close = difflib.get_close_matches(name.lower(), [*catalog_names(), *groups], n=1)
    return InputError(
        f"Unknown photometric system {name!r}. {f'Did you mean {close[0]!r}? ' if close else ''}"
        f"The catalog has {', '.join(catalog_names())}. {more} "
        "A .toml file of your own and an SVO identifier, such as Paranal/HAWKI.Ks, also serve."
    )


def _from_speclite(name: str) -> list[Filter]:
    """`gaiadr3` or `gaiadr3-*` is a whole group, `gaiadr3-G` or `gaiadr3:G` one band."""
    try:
        groups = speclite_names()
    except MissingExtraError as error:
        raise _unknown(name, (), str(error)) from None
    asked, _, band = name.replace(":", "-").partition("-")
    group = next((group for group in groups if group.lower() == asked.lower()), None)
    if group is None:
        raise _unknown(name, groups, f"speclite has {', '.join(groups)}.")
    if band in ("", "*"):
        return sorted((load_speclite(group, band) for band in groups[group]), key=lambda one: one.band.pivot)
    if band not in groups[group]:
        raise InputError(f"{group} has no band {band!r}. Choose from: {', '.join(groups[group])}.")
    return [load_speclite(group, band)]


def _from_name(name: str) -> Iterable[System | Filter]:
    if name.lower() in catalog_names():
        return [_catalog_system(name.lower())]
    if name.lower().endswith(".toml") or ("/" in name and os.path.isfile(name)):  # noqa: PTH113, never raises
        return [read_system(Path(name).expanduser())]
    if "/" in name:
        from . import svo

        if match := svo.IDENTIFIER.fullmatch(name):
            return [svo.load_svo(*match.groups())]
    return _from_speclite(name)


def _flatten(thing: Any, position: str = "") -> Iterator[System | Filter]:
    if isinstance(thing, System):
        yield thing
    elif isinstance(thing, str):
        yield from _from_name(thing.strip())
    elif isinstance(thing, os.PathLike):
        yield read_system(Path(thing).expanduser())
    elif isinstance(thing, Mapping):
        yield parse_system(thing, Path(), "custom", f"The system {thing.get('name', 'custom')!r}")
    elif converted := from_object(thing, f"band{position}"):
        yield converted
    elif isinstance(thing, Iterable):
        for number, member in enumerate(thing, 1):
            yield from _flatten(member, f"{position}{number}")
    else:
        raise InputError(
            f"{thing!r} is no photometric system. Pass a name, a .toml file, a filter object, or arrays as "
            '{"unit": "nm", "detector": "photon", "bands": {"x": {"wavelength": ..., "response": ...}}}.'
        )


def _add_band(bands: dict[str, Band], new: Filter) -> None:
    old = bands.setdefault(new.name, new.band)
    same_wavelengths = np.array_equal(old.wavelength, new.band.wavelength)
    if not (same_wavelengths and np.array_equal(old.weight, new.band.weight)):
        raise InputError(f"Two different filters are named {new.group}:{new.name}. Rename one.")


def _group_system(name: str, bands: dict[str, Band]) -> System:
    references = tuple(band.source for band in bands.values())
    return System(name, bands, plain_colors(bands), magnitudes=None, references=references)


def resolve(systems: Any = None) -> list[System]:
    """The systems, in the order asked for and each once. None stands for the whole catalog."""
    found: dict[str, System | dict[str, Band]] = {}
    for item in _flatten(catalog_names() if systems is None else systems):
        name = item.name if isinstance(item, System) else item.group
        held = found.setdefault(name, item if isinstance(item, System) else {})
        if isinstance(item, Filter) and isinstance(held, dict):
            _add_band(held, item)
        elif held is not item:
            raise InputError(f"Two systems are named {name!r}. Pass each once, or give yours another name.")
    if not found:
        raise InputError('The list of systems is empty. Name one, such as "uvby", or pass None for all.')
    return [held if isinstance(held, System) else _group_system(name, held) for name, held in found.items()]
