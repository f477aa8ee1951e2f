"""`nemocube demo`: a real star fitted with the shipped colours, then the main job on the synthetic grid."""

import importlib.util
from pathlib import Path

import click

from .. import progress, tutorial
from ..errors import StoreError
from ..models.write import write_model
from ..store.open import open_grid
from ..store.save import save_grid

_MARK = "README.txt"
_OURS = "Written by `nemocube demo`, which replaces these files."
_ABOUT = f"{_OURS} Those named synthetic are not for science.\n"
# HD 164922: magnitudes from Gaia DR3 and 2MASS. Gaia's errors are a round figure, far below the fit's floor.
_PHOTOMETRY = {
    "gaiadr3:G": (6.802, 0.003),
    "gaiadr3:BP": (7.199, 0.003),
    "gaiadr3:RP": (6.234, 0.003),
    "twomass:J": (5.553, 0.026),
    "twomass:H": (5.203, 0.017),
    "twomass:Ks": (5.113, 0.020),
}
_PARALLAX = (45.495, 0.017)  # mas, from Gaia DR3
_PRIORS = {"logg": (4.4, 0.1), "mh": (0.2, 0.1)}
# What is printed: its title, its decimals, and its value among the Gaia benchmark stars (Soubiran et al.).
_RESULTS = {
    "teff": ("Teff (K)", 0, "5392 +- 66"),
    "angular_diameter": ("diameter (mas)", 3, "0.412 +- 0.010"),
    "radius": ("radius (solar)", 3, ""),
    "luminosity": ("luminosity (solar)", 3, ""),
}
_STAR = {"teff": 5777, "logg": 4.44, "mh": 0.0, "vmicro": 1.5}
_NEXT = """
Real colours and fits need nothing more:

    nemocube colors ck04-colors --teff 5772 --logg 4.44 --mh 0 --radius 1 --distance 10 --color G-Ks
    nemocube fit-sed --stars stars.csv --fix ebv=0 -o fitted.csv

With a real grid of your own:

    nemocube build models/ -o grid.zarr      # your ATLAS9 decks and fluxes
    nemocube fill grid.zarr -o full.zarr
    nemocube interp full.zarr --teff 5777 --logg 4.44 --mh 0 --vmicro 2 --format moog -o sun.mod
    nemocube colors full.zarr --stars stars.csv --system uvby -o colors.csv

With the atlas9 extra, the name ck03 stands for Castelli & Kurucz's real structures:

    nemocube interp ck03 --teff 5777 --logg 4.44 --mh 0 --format moog -o sun.mod"""


@click.command("demo")
@click.option(
    "-o", "--output", default="nemocube-demo", show_default=True, metavar="FOLDER", help="Where to write."
)
def command(output: str) -> None:
    """Fit a real star's photometry. Then build, fill, save and interpolate a synthetic grid."""
    folder = Path(output)
    mark = folder / _MARK
    if (
        folder.exists()
        and any(folder.iterdir())
        and not (mark.is_file() and mark.read_bytes().startswith(_OURS.encode()))
    ):
        raise StoreError(f"{folder} holds files that the demo did not write. Choose another folder with -o.")
    folder.mkdir(parents=True, exist_ok=True)
    mark.write_bytes(_ABOUT.encode())
    can_plot = importlib.util.find_spec("matplotlib") is not None
    _real_star(folder, can_plot)
    _synthetic_grid(folder, can_plot)
    if not can_plot:
        click.echo('\nFor plots of all this, install the plot extra: pip install ".[plot]"')
    click.echo(_NEXT)


def _real_star(folder: Path, can_plot: bool) -> None:
    click.secho("A real star: HD 164922, at 22 pc", bold=True)
    click.echo("Fitting its Gaia DR3 and 2MASS magnitudes with the colours of Castelli & Kurucz's models.")
    star = open_grid("ck04-colors").colors.fit_sed(
        {band: value for band, (value, _) in _PHOTOMETRY.items()},
        sigma={band: error for band, (_, error) in _PHOTOMETRY.items()},
        fixed={"ebv": 0},
        priors=_PRIORS,
        parallax=_PARALLAX,
    )
    click.echo(f"\n    {'':<20}{'fitted':<18}by interferometry")
    for name, (title, decimals, published) in _RESULTS.items():
        fitted = f"{star[name]:.{decimals}f} +- {star[f'{name}_error']:.{decimals}f}"
        click.echo(f"    {title:<20}{fitted:<18}{published}".rstrip())
    if can_plot:
        from matplotlib.figure import Figure

        from .. import plots

        figure = Figure(layout="constrained")  # it needs no display
        plots.sed(star, ax=figure.subplots())
        figure.savefig(folder / "hd164922.png", dpi=100)
        click.echo(f"\nPlotted the fit in {folder / 'hd164922.png'}.")


def _synthetic_grid(folder: Path, can_plot: bool) -> None:
    click.secho("\nFrom a grid with gaps to a star's model", bold=True)
    grid = tutorial.grid(teff=range(4000, 8001, 200), mh=[-2, -1.5, -1, -0.5, 0, 0.5])
    click.echo(
        f"1. Built a SYNTHETIC grid of {grid.status.size:,} nodes from simple physics. Not for science."
    )
    full = grid.dwp.fill_gaps()
    click.echo(f"2. Gaps in {full.fill_report}.")
    with progress.computing("Saving"):
        save_grid(full, folder / "synthetic.zarr", overwrite=True)
    stored = open_grid(folder / "synthetic.zarr")
    click.echo(f"3. Saved it as {folder / 'synthetic.zarr'}, and opened that lazily.")
    star = stored.dwp.interp(**_STAR).compute()
    write_model(star, folder / "synthetic_sun.mod", format="moog", overwrite=True)
    where = ", ".join(f"{axis}={value:g}" for axis, value in _STAR.items())
    click.echo(f"4. Interpolated at {where}, and wrote {folder / 'synthetic_sun.mod'} for MOOG.")
    labels, systems = ["uvby:b-y", "uvby:m1", "uvby:c1", "ubv:U-B", "ubv:B-V"], ["uvby", "ubv"]
    colours = stored.colors.synthesize(systems).color_index.sel(color=labels).compute()
    exact = tutorial.exact(**_STAR).colors.synthesize(systems).color_index.sel(color=labels)  # type: ignore[arg-type]
    click.echo(
        f"5. Its synthetic colours:\n\n    {'index':<10}{'interpolated':>13}"
        f"{'estimated error':>17}{'exact':>9}"
    )
    for label, value, error, truth in zip(
        labels,
        colours.dwp.interp(**_STAR).values,
        colours.dwp.error(**_STAR).values,
        exact.values,
        strict=True,
    ):
        click.echo(f"    {label:<10}{value:>13.4f}{error:>17.4f}{truth:>9.4f}")
    if can_plot:
        from ..plots.sheet import sheet

        sheet(grid, stored, colours, _STAR).savefig(folder / "synthetic.png", dpi=100)
        click.echo(f"\n6. Plotted it all in {folder / 'synthetic.png'}.")
