"""What a build remembers of a spectrum's wavelengths, once the numbers of a large input are dropped."""

import hashlib
from collections.abc import Callable
from typing import IO, NamedTuple

import numpy as np

from ..array_types import Floats

# A step of more than this share of the wavelength is a gap: nothing is known of the flux within it.
LONGEST_STEP = 0.1
_BLOCKS = 256

Span = tuple[float, float]


class Companion(NamedTuple):
    """A file that holds the wavelengths of other files."""

    format: str  # the name of the format that recognises it
    pattern: str  # its usual name, as a glob pattern
    read: Callable[[IO[bytes]], Floats]  # gives rising wavelengths in nm


class Sampling(NamedTuple):
    """A summary of a spectrum's wavelengths, and of its flux."""

    size: int
    key: str = ""  # the same for the same wavelengths
    spans: tuple[Span, ...] = ()  # in nm: the stretches between gaps
    integral: float = np.nan  # of the flux, in erg / (s cm2)
    # Where a companion holds the wavelengths, only the size and the `block_means` of the flux are known.
    companion: Companion | None = None
    means: Floats | None = None


def sampling_of(nm: Floats, integral: float = np.nan) -> Sampling:
    """The summary of rising wavelengths."""
    gaps = np.flatnonzero(np.diff(nm) > LONGEST_STEP * nm[1:])
    starts = nm[np.append(0, gaps + 1)].tolist()
    ends = nm[np.append(gaps, nm.size - 1)].tolist()
    key = hashlib.sha256(np.ascontiguousarray(nm).data).hexdigest()
    return Sampling(nm.size, key, tuple(zip(starts, ends, strict=True)), integral)


def block_starts(size: int) -> np.ndarray:
    """Where each of a few hundred equal runs of samples begins."""
    return np.arange(0, size, -(-size // _BLOCKS))


def block_means(flux: Floats) -> Floats:
    """The mean flux of each run. They give the integral, roughly, when the wavelengths are found."""
    starts = block_starts(flux.size)
    return np.add.reduceat(flux, starts) / np.diff(starts, append=flux.size)
