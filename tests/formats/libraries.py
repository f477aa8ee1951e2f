"""Synthetic spectra in the files of PHOENIX, SVO and Lyon: black bodies with one line."""

import io

import numpy as np
from astropy.io import fits

WAVE_NAME = "WAVE_PHOENIX-ACES-AGSS-COND-2011.fits"
ANGSTROM = np.geomspace(2100, 60_000, 700).round(2)


def black_body(angstrom, teff):
    """pi B_lambda in erg / (s cm2 Angstrom)."""
    return 3.741771852e27 / angstrom**5 / np.expm1(np.minimum(1.438776877e8 / (angstrom * teff), 200))


def flux(angstrom, teff, logg=4.5):
    return black_body(angstrom, teff) * (1 - 0.1 * logg * np.exp(-(((angstrom - 6563) / 60) ** 2)))


def _fits(array, **keywords):
    stream = io.BytesIO()
    fits.PrimaryHDU(array, fits.Header(keywords)).writeto(stream)
    return stream.getvalue()


def wave_file(angstrom=ANGSTROM):
    return _fits(angstrom, UNIT="Angstrom", COMMENT="Wavelength array for PHOENIX grid")


def phoenix_file(per_angstrom, teff, logg=4.5, mh=0.0, alpha=0.0, **keywords):
    stated = {"PHXTEFF": teff, "PHXLOGG": logg, "PHXM_H": mh, "PHXALPHA": alpha, "BUNIT": "erg/s/cm^2/cm"}
    return _fits((per_angstrom * 1e8).astype(">f4"), **(stated | keywords))


def high_resolution(teff=5000, logg=4.5, angstrom=ANGSTROM):
    return phoenix_file(flux(angstrom, teff, logg), teff, logg)


def phoenix(teff=5000, logg=4.5, mh=0.0, alpha=0.0, factor=1.0, **keywords):
    """With its wavelengths in the header, from 3000 Angstrom."""
    axis = {"CRVAL1": np.log(3000), "CDELT1": 2e-3, "CTYPE1": "AWAV-LOG"}
    values = factor * flux(3000 * np.exp(2e-3 * np.arange(1060)), teff, logg)
    return phoenix_file(values, teff, logg, mh, alpha, **(axis | keywords))


def svo_text(teff=10000, logg=8.0, angstrom=ANGSTROM, title="Koester WD models", values=None, **others):
    stated = {"teff": f"{teff} K", "logg": f"{logg} log(cm/s2)", **others}
    lines = [f"# {title}", *(f"# {key} = {value} (a parameter)" for key, value in stated.items()), "#"]
    lines += ["# column 1: WAVELENGTH (ANGSTROM), in Angstrom", "# column 2: FLUX (ERG/CM2/S/A), Flux"]
    values = flux(angstrom, teff, logg) if values is None else values
    return "\n".join(lines + [f"{x:15.9g} {y:15.9g} " for x, y in zip(angstrom, values, strict=True)]) + "\n"


def svo_votable(teff=10000, logg=8.0, angstrom=ANGSTROM):
    pairs = zip(angstrom, flux(angstrom, teff, logg), strict=True)
    rows = "".join(f"<TR>\n<TD>{x:.9g}</TD><TD>{y:.9g}</TD></TR>\n" for x, y in pairs)
    return f"""<?xml version="1.0"?>
<VOTABLE version="1.1"><RESOURCE><TABLE>
<PARAM name="Collection" utype="DataID.Collection" value="koester" datatype="char" arraysize="*"/>
<PARAM name="Dataset_Length" utype="ssa:Dataset.Length" value="{len(angstrom)}" datatype="int"/>
<PARAM name="teff" unit="K" value="{teff}" datatype="float"/>
<PARAM value='{logg}' name='logg' datatype="float"></PARAM>
<FIELD name="WAVELENGTH" unit="ANGSTROM" datatype="float"/>
<FIELD name="FLUX" unit="ERG/CM2/S/A" datatype="float"/>
<DATA><TABLEDATA>
{rows}</TABLEDATA></DATA></TABLE></RESOURCE></VOTABLE>
"""


def lyon(teff=2800, angstrom=ANGSTROM, offset=-8.0):
    """Every other row first, and then the rest. A minus sign touches the number before it."""
    logs = np.log10([flux(angstrom, teff), black_body(angstrom, teff)]) - offset
    rows = [f"{x:13.3f}{f:11.4E}{b:11.4E}  1 0" for x, f, b in zip(angstrom, *logs, strict=True)]
    return "\n".join(rows[::2] + rows[1::2]).replace("E", "D") + "\n"
