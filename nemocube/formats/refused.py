"""Formats that are known but not read, so that a message can name them."""

import re

from .registry import File, Format

# The numbers of layers and of values in each, and then the column masses, several on a line.
_TLUSTY = re.compile(r"\s{0,80}\d{1,4}[ \t]+-?\d{1,5}[ \t]*\n(?:[ \t]*\d\.\d+[DE][-+]\d\d){4}")
_KRZ = re.compile(r"(?m)^[ \t]{0,9}T ?EFF ?=.{0,40}GRAV.{0,40}MODEL TYPE ?=")
_HDF5 = b"\x89HDF\r\n\x1a\n"


def _is_tlusty(file: File) -> bool:
    return bool(_TLUSTY.match(file.start))


def _is_krz(file: File) -> bool:
    return bool(_KRZ.search(file.start[:1000]))


def _is_hdf5(file: File) -> bool:
    return file.head.startswith(_HDF5)


FORMATS = (
    Format("tlusty", "TLUSTY structure", _is_tlusty, rank=20),
    Format(
        "krz",
        "model in SME's krz format",
        _is_krz,
        rank=5,
        refusal="which nemocube does not read; use the model that it was made from",
    ),
    Format(
        "hdf5",
        "file in HDF5",
        _is_hdf5,
        rank=5,
        refusal="such as a grid of MSG, which nemocube does not read; a netCDF store is for open_grid",
    ),
)
