"""`nemocube demo`: the main job, end to end, on the synthetic grid."""

import importlib.util
from pathlib import Path

import click

from .. import progress, tutorial
from ..errors import StoreError
from ..models.write import write_model
from ..store.open import open_grid
from ..store.save import save_grid

_MARK = "README.txt"
_ABOUT = (
    "Written by `nemocube demo`, which replaces these files. The models are synthetic: not for science.\n"
)
_STAR = {"teff": 5777, "logg": 4.44, "mh": 0.0, "vmicro": 1.5}
_NEXT = """
Now with a real grid:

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
    """Build, fill, save, reopen and interpolate a synthetic grid, and print colours."""
    folder = Path(output)
    mark = folder / _MARK
    if (
        folder.exists()
        and any(folder.iterdir())
        and not (mark.is_file() and mark.read_bytes() == _ABOUT.encode())
    ):
        raise StoreError(f"{folder} holds files that the demo did not write. Choose another folder with -o.")
    folder.mkdir(parents=True, exist_ok=True)
    mark.write_bytes(_ABOUT.encode())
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
    if importlib.util.find_spec("matplotlib") is None:
        click.echo('\nFor a sheet of plots, install the plot extra: pip install ".[plot]"')
    else:
        from ..plots.sheet import sheet

        sheet(grid, stored, colours, _STAR).savefig(folder / "synthetic.png", dpi=100)
        click.echo(f"\n6. Plotted it all in {folder / 'synthetic.png'}.")
    click.echo(_NEXT)
