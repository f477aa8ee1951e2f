"""Write ATLAS9 model decks."""

from . import abundances, fortran
from .model import Cards, Floats

_HEADINGS = ("RHOX", "T", "P", "XNE", "ABROSS", "ACCRAD", "VTURB", " FLXCNV", "VCONV", "VELSND")


def _scale_field(scale: float) -> str:
    """Nine columns. Five decimals, as ATLAS writes it, unless they would move [M/H] by 0.0005."""
    plain = f"{scale:9.5f}"
    return plain if abs(float(plain) / scale - 1) < 1.1e-3 and len(plain) == 9 else f"{scale:9.3E}"


def _fitted(value: float, width: int, decimals: int) -> str:
    return f"{value:{width}.{decimals}f}"[:width]


def render(teff: float, logg: float, title: str, cards: Cards, table: Floats, pradk: float) -> str:
    """A deck in the columns of ATLAS9's own output. `table` has the first 7 to 10 of COLUMNS."""
    whole = abs(teff - round(teff)) < 0.005
    pairs = [f"{z:3d}{value + 0.0:7.2f}" for z, value in zip(abundances.METALS, cards.metals, strict=True)]
    lines = [
        f"TEFF {f'{teff:#7.0f}' if whole else _fitted(teff, 7, 1)}  GRAVITY"
        f"{logg + 0.0:8.{5 if logg >= 0 else 4}f} LTE ",
        f"TITLE {title:74.74}",
        f" OPACITY IFOP {cards.opacity}",
        f" CONVECTION {cards.convection}",
        f"ABUNDANCE SCALE {_scale_field(cards.scale)} "
        f"ABUNDANCE CHANGE 1{cards.hydrogen:8.5f} 2{cards.helium:8.5f}",
        *(" ABUNDANCE CHANGE" + "".join(pairs[i : i + 6]) for i in range(0, len(pairs), 6)),
        f"READ DECK6{len(table):3d} " + ",".join(_HEADINGS[: table.shape[1]]),
        *(
            f"{fortran.exponential(mass, 15, 8)}{temperature:9.1f}"
            + "".join(fortran.exponential(value, 10, 3) for value in others)
            for mass, temperature, *others in table.tolist()
        ),
        f"PRADK{fortran.exponential(pradk, 11, 4)}",
        "BEGIN                    ITERATION  15 COMPLETED",
    ]
    return "\n".join(lines) + "\n"
