"""Readers that follow the rules of the programs which take our files. They share no code with the package.

The rules are those of Kurucz's free-format card reader (ATLAS9, SYNTHE, WIDTH9), of `babsma.f` in
Turbospectrum 19.1 and of `Inmodel.f` in MOOG. Where a program would stop, these raise ValueError. Where
it would go on with wrong numbers, so do they.
"""

import re
from types import SimpleNamespace

import numpy as np

SYNTHE_LAYERS = 99
_GREATEST_EXPONENT = 37
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[-+]\d+$)")
_CARD_NUMBER = re.compile(r"(-?(?:\d+\.?\d*|\.\d+))(?:(?:[ED]|(?=[-+]))([-+]?\d+))?")


def free_format(card):
    """The numbers that SYNTHE finds in the 80 columns of a card.

    A number ends at a blank or a comma. One that runs into anything else, such as a minus sign, or whose
    exponent is too large, is thrown away, and the scan goes on after the offending character.
    """
    card, found, position = card[:80] + " ", [], 0
    while number := _CARD_NUMBER.search(card, position):
        position = number.end() + 1
        if card[number.end()] in " ," and abs(int(number[2] or 0)) <= _GREATEST_EXPONENT:
            found.append(float(f"{number[1]}e{number[2] or 0}"))
    return found


def synthe(text):
    """A deck as SYNTHE and WIDTH read it. `layers` has seven columns, of which the last is the turbulence."""
    lines = iter(text.splitlines())
    deck = SimpleNamespace(abundances={})
    for card in lines:
        words = card[:80].split()
        if words[0] == "TEFF" and words[2] == "GRAVITY":
            deck.teff, deck.logg = free_format(card)
        elif words[0] == "TITLE":
            deck.title = card[6:80].strip()
        elif words[0] == "ABUNDANCE":
            numbers = free_format(card)
            if words[1] == "SCALE":
                deck.scale = numbers.pop(0)
            deck.abundances |= dict(zip(map(int, numbers[::2]), numbers[1::2], strict=True))
        elif words[:2] == ["READ", "DECK6"]:
            count = int(free_format(card.partition("DECK6")[2])[0])
            if count > SYNTHE_LAYERS:
                raise ValueError(f"{count} layers overrun the arrays")
            # A number that the card lacks is taken as zero.
            deck.layers = np.array([(free_format(next(lines)) + [0.0] * 7)[:7] for _ in range(count)])
        elif words[0] == "PRADK":
            (deck.pradk,) = free_format(card)
        elif words[0] == "BEGIN":
            return deck
        elif words[0] not in ("OPACITY", "CONVECTION"):
            raise ValueError(f"I DO NOT UNDERSTAND {words[0]}")
    raise ValueError("no BEGIN card")


def _listed(lines, count):
    """Fortran's `read *`: it starts on a new line, and goes on to further lines until it has its numbers."""
    words = []
    while len(words) < count:
        words += next(lines).replace(",", " ").split()
    return [float(word if "E" in word else _BARE_EXPONENT.sub("E", word)) for word in words[:count]]


def turbospectrum(text):
    """The five columns that Turbospectrum takes from a deck."""
    if not text.startswith("TEFF"):
        raise ValueError("no ATLAS model")
    lines = iter(text.splitlines())
    card = next(line for line in lines if line.startswith("READ"))
    return np.array([_listed(lines, 5) for _ in range(int(card[10:13]))])


def _fields_of_13(line):
    return [float(line[i : i + 13].replace(" ", "") or 0) for i in range(0, 78, 13)]


def moog(text):
    """A model of type KURUCZ as MOOG holds it after its guesses. `vmicro` is in km/s, for each layer."""
    lines = iter(text.splitlines())
    if next(lines)[:10].rstrip() != "KURUCZ":
        raise ValueError("not of type KURUCZ")
    title = next(lines)[:80]
    count = int(next(lines)[10:80].split()[0])
    if count > 100:
        raise ValueError("over 100 layers")
    layers = np.array([_listed(lines, 5) for _ in range(count)])
    _, temperature, pressure, electrons, _ = layers.T
    if pressure[-1] / pressure[0] < 10:
        pressure[:] = 10**pressure
    if electrons[-1] / electrons[0] < 20:
        electrons[:] = 10**electrons
    if electrons[-1] < 1e7:
        electrons /= 1.38054e-16 * temperature

    speeds = _fields_of_13(next(lines))
    if speeds[1]:
        speeds += _fields_of_13(next(lines))
        while len(speeds) < count:
            speeds += _fields_of_13(next(lines))
    else:
        speeds = speeds[:1] * count
    vmicro = np.array(speeds[:count]) / (1 if speeds[0] < 100 else 1e5)

    atoms, mh = _listed(iter([next(lines)[10:80]]), 2)
    pairs = _listed(lines, 2 * int(atoms))
    abundances = dict(zip(map(int, pairs[::2]), pairs[1::2], strict=True))
    if max(abundances, default=0) > 95:
        raise ValueError("an element overruns the arrays")
    _listed(lines, int(next(lines)[10:80].split()[0]))
    return SimpleNamespace(title=title, layers=layers, vmicro=vmicro, mh=mh, abundances=abundances)
