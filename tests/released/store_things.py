"""Stores one of everything that users keep, in the current folder. It runs with a *release* on the path."""

import pickle
from pathlib import Path

import numpy as np

import nemocube as nc

STAR = {"teff": 5530.0, "logg": 3.7, "mh": -0.2, "vmicro": 2.0}
STORES = ["grid.zarr", "grid.nc", "filled.zarr", "colors.zarr", "archive"]
SYSTEM = """
title = "Two triangles"
unit = "nm"
detector = "photon"
magnitudes = "ab"
[bands]
blue = { table = "blue.csv" }
red = { table = "red.csv" }
[indices.blue-red]
terms = { blue = 1, red = -1 }
zero_point = 0.25
"""


def grid():
    """A small, lazy, synthetic grid with one hole."""
    whole = nc.tutorial.grid(
        gaps=False, teff=range(5000, 6201, 300), logg=[3, 3.5, 4, 4.5], mh=[-0.5, 0], vmicro=2
    )
    present = (whole.teff != 5900) | (whole.logg != 4) | (whole.mh != 0)
    return whole.where(present)


def solver(start):
    return nc.tutorial.exact(**{name: start[name].item() for name in STAR})


def lazy_sources():
    """An interpolator of a lazy cube pickles the cube's recipe, and so the names of the functions in it."""
    stored = nc.open_grid("grid.zarr")
    return {
        "zarr": stored.structure,
        "netcdf": nc.open_grid("grid.nc").flux,
        "tutorial": grid().structure,
        "files": nc.read_grid("decks", lazy=True).structure,
        "colors": stored.colors.synthesize("uvby").color_index,
        "reddened": stored.colors.synthesize("uvby", ebv=0.1).bolometric_correction,
        "relaxation": stored.dwp.fill_gaps().structure,
        "direct": stored.dwp.fill_gaps("direct").flux,
        "adaptive": stored.dwp.fill_gaps("adaptive").structure,
        "resampled": stored.structure.dwp.interp(teff=np.linspace(5000, 5600, 5)),
        "slopes": stored.flux.dwp.interp(teff=np.linspace(5000, 5600, 5), derivative={"teff": 1}),
        "errors": stored.flux.dwp.error(teff=np.linspace(5050, 5550, 5)),
        "gradient": stored.flux.dwp.gradient(teff=np.linspace(5000, 5600, 5)).isel(wrt=0),
    }


def main():
    cube = grid()
    nc.save_grid(cube, "grid.zarr")
    nc.save_grid(cube, "grid.nc")
    nc.save_grid(cube.dwp.fill_gaps(), "filled.zarr")
    nc.save_grid(cube.dwp.fill_gaps().colors.synthesize("uvby", ebv=[0, 0.2]), "colors.zarr")
    nc.publish_grid(cube, "archive", name="kept", license="CC0-1.0", citation="Synthetic", shards=True)
    cube.dwp.converge(solver, resume="resume")

    Path("decks").mkdir()
    for number, index in enumerate(np.ndindex(3, 4, 2)):
        nc.write_model(cube.structure[*index, 0], f"decks/{number}.dat")
    Path("triangles.toml").write_text(SYSTEM)
    Path("blue.csv").write_text("400,0\n450,1\n500,0\n")
    Path("red.csv").write_text("600,0\n650,1\n700,0\n")

    expected = {name: nc.open_grid(name).compute().to_dict(data="array") for name in STORES}
    expected["triangles"] = cube.colors.synthesize("triangles.toml").color_index.values
    Path("pickles").mkdir()
    for name, source in lazy_sources().items():
        function = source.dwp.interpolator(list(STAR))
        Path("pickles", name).write_bytes(pickle.dumps(function))
        expected[name] = source.compute().dwp.interp(STAR).values
    Path("expected").write_bytes(pickle.dumps(expected))


if __name__ == "__main__":
    main()
