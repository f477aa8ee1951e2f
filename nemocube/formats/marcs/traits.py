"""What tells one set of MARCS models from another, and the names that spell it out."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

REFERENCE = "Gustafsson et al. 2008, A&A 486, 951"
SPHERICAL = "spherical"
PLANE_PARALLEL = "plane-parallel"
# Where both geometries are to be had, the spherical model is taken below this log g.
LEAST_PLANE_PARALLEL_LOGG = 3.5
# G times the solar mass as MARCS has it, in cgs: R^2 g of its models. It is 0.5 % above today's value.
SOLAR_GM = 1.3341e26

# The abundance ratios to iron that a name gives, by their letters there.
RATIOS = {"A": "alpha", "C": "carbon", "N": "nitrogen", "O": "oxygen", "R": "r_process", "S": "s_process"}

_SIGNED = r"[-+]\d\.\d+"
_STAR = re.compile(rf"(?<![\d.])(\d{{4}})\.?_G({_SIGNED})")
_MASS = re.compile(r"_M(\d+(?:\.\d*)?)(?=_)")
_VMICRO = re.compile(r"_T(\d\d)(?!\d)")
_MIXTURE = re.compile(r"_T\d\d_([A-Z][A-Z\d])(?![-+A-Z\d])")
_ABUNDANCE = re.compile(rf"_([Z{''.join(RATIOS)}])({_SIGNED})")


@dataclass(frozen=True)
class Traits:
    """All that is known of a model beside its numbers. What a shortened name leaves out is None or empty."""

    mass: float | None  # in solar masses; 0 if plane-parallel
    mixture: str = ""  # the class, such as "st"
    ratios: Mapping[str, float] = field(default_factory=dict)  # by the values of RATIOS, in dex
    abundances: tuple[float, ...] = ()  # log10 N/N_H + 12 of the elements from 1 on

    @property
    def geometry(self) -> str | None:
        if self.mass is None:
            return None
        return SPHERICAL if self.mass else PLANE_PARALLEL


def read_name(name: str) -> tuple[dict[str, float], Traits]:
    """The parameters and traits in a name, which may be shortened. None at all if it lacks Teff and log g.

    >>> parameters, traits = read_name("s5000_g+2.0_m1.0_t02_st_z-0.50_a+0.20.flx")
    >>> parameters, traits.mass, traits.mixture, traits.ratios
    ({'teff': 5000.0, 'logg': 2.0, 'mh': -0.5, 'vmicro': 2.0}, 1.0, 'st', {'alpha': 0.2})
    """
    name = name.upper()
    star = _STAR.search(name)
    if star is None:
        return {}, Traits(None)
    parameters = {"teff": float(star[1]), "logg": float(star[2]) + 0.0}
    abundances = {letter: float(value) + 0.0 for letter, value in _ABUNDANCE.findall(name)}
    if "Z" in abundances:
        parameters["mh"] = abundances.pop("Z")
    if vmicro := _VMICRO.search(name):
        parameters["vmicro"] = float(vmicro[1])
    mass = 0.0 if name[: star.start()].endswith("P") else None
    if stated_mass := _MASS.search(name):
        mass = float(stated_mass[1])
    mixture = _MIXTURE.search(name)
    ratios = {RATIOS[letter]: value for letter, value in abundances.items()}
    return parameters, Traits(mass, mixture[1].lower() if mixture else "", ratios)
