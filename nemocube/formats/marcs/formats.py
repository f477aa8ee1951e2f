"""MARCS's kinds of file, and how each is recognised."""

from collections.abc import Iterator

from ..model import Model, Wanted
from ..registry import File, Format
from . import flux_file, model_file
from .family import MARCS
from .traits import read_name


def _name(file: File) -> str:
    return [*file.source.parts[-1:], ""][0]


def _is_model(file: File) -> bool:
    return bool(model_file.SIGNATURE.search(file.start[:1000]))


def _read_models(file: File, wanted: Wanted) -> Iterator[Model]:
    return model_file.parse(file.text(), wanted, _name(file))


def _is_wavelength_list(file: File) -> bool:
    return bool(flux_file.WAVELENGTH_LIST.match(file.start))


def _is_flux(file: File) -> bool:
    """A column of numbers says nothing of itself, so here the name must help."""
    is_named = ".flx" in _name(file).lower() or read_name(_name(file))[0]
    return bool(is_named and flux_file.ONE_NUMBER_A_LINE.match(file.start))


def _read_flux(file: File, wanted: Wanted) -> Iterator[Model]:
    yield flux_file.parse(file.text(), _name(file))


FORMATS = (
    Format("marcs", "MARCS model", _is_model, _read_models, family=MARCS),
    Format(
        "marcs_wavelengths",
        "list of MARCS's wavelengths",
        _is_wavelength_list,
        refusal="which is not needed: a .flx file is read without it",
    ),
    Format("marcs_flux", "MARCS flux", _is_flux, _read_flux, family=MARCS),
)
