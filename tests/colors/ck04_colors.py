"""Write catalogs/ck04-colors: `python -m tests.colors.ck04_colors FLUXES...`.

FLUXES are the folders or archives of STScI's copy of the Castelli & Kurucz atlas. Needs the extras
filters and dust. nemocube/store/shipped.py describes the files.
"""

import json
import sys
import warnings

import numpy as np
import xarray as xr

import nemocube as nc
from nemocube import schema
from nemocube.colors import formulas, lookup, tied
from nemocube.store import catalog, shipped

NAME = "ck04-colors"
SURVEYS = ["bessell", "gaiadr3", "twomass", "sdss2010", "panstarrs", "wise2010", "lsst2023", "galex"]
SYSTEMS = [*lookup.catalog_names(), *SURVEYS]
EBV = [0, 0.2, 0.4, 0.6, 0.8, 1, 1.25, 1.5]
PRECISION = 1e-4  # mag: no magnitude, index or correction is off by more
# The fluxes have samples at 10, 20 and 40 micron, and none between.
FAR_INFRARED = np.geomspace(10_020, 40_000, 141)[1:-1]
FAR_BANDS = ["wise2010:W3", "wise2010:W4"]
FAR_NOTE = "approximate: the spectrum is a power law between its samples at 10, 20 and 40 micron"


def read_fluxes(sources):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nc.NemocubeWarning)  # that vmicro is assumed
        return nc.read_grid(sources, vmicro=2).load()


def with_far_infrared(grid):
    """The fluxes with power laws between the far samples. A straight line would be 60 % too high there."""
    far = grid.flux.sel(wavelength=slice(10_000, None))
    logs = np.log(far).assign_coords(wavelength=np.log(far.wavelength.values))
    between = np.exp(logs.interp(wavelength=np.log(FAR_INFRARED))).assign_coords(wavelength=FAR_INFRARED)
    flux = xr.concat([grid.flux, between], "wavelength").sortby("wavelength")
    flux["wavelength"].attrs = grid.wavelength.attrs
    return grid.drop_dims("wavelength").assign(flux=flux)


def synthesize(grid, ebv=EBV):
    """The colours in full precision."""
    cube = with_far_infrared(grid).colors.synthesize(SYSTEMS, ebv=ebv, magnitudes="tied")
    far_colors = cube.color.astype(str).str.contains("^wise2010:.*W[34]").values
    cube["band_undersampled"].values |= cube.band.isin(FAR_BANDS).values
    cube["color_undersampled"].values |= far_colors
    cube["color_note"].values[far_colors] = FAR_NOTE
    entry = catalog.entries()[NAME]
    references = dict.fromkeys([*entry.references, *cube.references.splitlines()])
    del cube.attrs["build_report"]
    return cube.assign_attrs(
        title=entry.title,
        comment=entry.note,
        references="\n".join(references),
        history=f"{NAME}: from {int((cube.status > 0).sum())} fluxes\n{cube.history.splitlines()[-1]}",
    )


def index_formulas(wavelength):
    """Each index as a sum of the tied magnitudes: coefficients by (band, index), and constants."""
    systems = lookup.resolve(SYSTEMS)
    channels = formulas.make_channels(systems, np.union1d(wavelength, FAR_INFRARED), None, None)
    indices = formulas.make_formulas(systems, channels, "stored")
    bands = tied.tie_bands(systems, channels, indices)
    of_raw = [formulas.as_matrix([one.terms for one in part.values()], channels) for part in (bands, indices)]
    matrix = np.linalg.solve(*of_raw).round(10)
    band_constants = np.array([one.constant for one in bands.values()])
    return matrix, np.array([one.constant for one in indices.values()]) - band_constants @ matrix


def arrays(cube, matrix):
    """What magnitudes.npz holds. A band that an index multiplies gets a finer step."""
    gain = np.abs(matrix).sum(axis=0)
    step = 1.96 * PRECISION / np.where(matrix != 0, gain, 0).max(axis=1).clip(min=2)
    present = cube.status.transpose(*shipped.STORED_AXES).values > 0
    magnitudes = cube.magnitude.transpose(*shipped.STORED_AXES, "ebv", "band").values[present]
    assert np.isfinite(magnitudes).all()
    counts = np.rint(magnitudes / step).T.astype(np.int64)
    differences = np.diff(np.diff(counts, axis=1, prepend=0), axis=2, prepend=0)
    folded = np.ascontiguousarray(2 * np.abs(differences) - (differences < 0), "<i4")
    planes = np.moveaxis(folded[..., None].view(np.uint8), -1, 0)
    return {"present": present, "step": step, "differences": np.ascontiguousarray(planes)}


def labels(cube, matrix, constants):
    """What labels.json holds."""
    bolometric = (cube.magnitude + cube.bolometric_correction).isel(ebv=0, band=0)
    indices = {
        color: {
            "terms": {band: value for band, value in zip(cube.band.values, column, strict=True) if value},
            "constant": round(constant, 7) + 0.0,
        }
        for color, column, constant in zip(cube.color.values, matrix.T, constants, strict=True)
    }
    return {
        "attrs": cube.attrs,
        "variables": {name: cube[name].attrs for name in cube.data_vars if name != "status"},
        "coords": {name: cube[name].variable.to_dict() for name in cube.coords},
        "bolometric_magnitude": bolometric.mean(["logg", "mh", "vmicro"]).round(7).values.tolist(),
        "indices": indices,
    }


def write(grid, folder):
    cube = synthesize(grid)
    matrix, constants = index_formulas(grid.wavelength.values)
    folder.mkdir(exist_ok=True)
    np.savez_compressed(folder / shipped.MAGNITUDES, **arrays(cube, matrix))
    text = json.dumps(labels(cube, matrix, constants), indent=1)
    (folder / shipped.LABELS).write_text(text + "\n", encoding="utf-8")
    return cube


if __name__ == "__main__":
    write(read_fluxes(sys.argv[1:] or sys.exit(__doc__)), schema.CATALOGS / NAME)
