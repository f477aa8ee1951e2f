"""Long CSV tables through `nemocube colors` and `nemocube fit`, on uvby colours of the synthetic grid.

Each command runs in a process of its own on a tenth of the rows and on all, which shows how its time and its
memory grow. `python -m tests.benchmarks.bench_tables ROWS [ROWS_TO_FIT]` runs it at another size.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import nemocube as nc

from .timing import Row, python

ROWS = 10_000_000
BOX = {"teff": (5500, 7500), "logg": (3.0, 4.6), "mh": (-1.0, 0.4)}
INDICES = ["uvby:b-y", "uvby:m1", "uvby:c1"]
COMMANDS = {"colors": [], "fit": ["--system", "uvby", "--sigma", "0.003", "--fix", "mh"]}
# Runs a command, and prints its seconds of CPU and its peak of resident memory in bytes.
MEASURED = """
import re, resource, sys, time
from nemocube.cli import main
start = time.process_time()
main(sys.argv[1:], standalone_mode=False)
if sys.platform == "linux":  # where ru_maxrss also counts the parent's memory
    peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
else:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(time.process_time() - start, peak)
"""


def write_stars(path, colours, count):
    """A table of `count` rows, in which the stars repeat after 250,000."""
    rng = np.random.default_rng(0)
    size = min(250_000, count)
    stars = {dim: xr.DataArray(rng.uniform(*ends, size), dims="star") for dim, ends in BOX.items()}
    seen = colours.color_index.dwp.interp(**stars, vmicro=2).values + rng.normal(0, 0.003, (size, 3))
    columns = stars | {label[5:]: values for label, values in zip(INDICES, seen.T, strict=True)}
    header, *lines = pd.DataFrame(columns).round(4).to_csv(index_label="id").splitlines(keepends=True)
    with path.open("w") as table:
        table.write(header)
        for start in range(0, count, size):
            table.writelines(lines[: count - start])


def run(rows=ROWS, rows_to_fit=None):
    colours = nc.tutorial.grid(gaps=False, vmicro=[2]).colors.synthesize("uvby")
    colours = colours.sel(color=INDICES).drop_dims("band").compute()
    with tempfile.TemporaryDirectory() as name:
        store, stars, out = (Path(name, file) for file in ("uvby.nc", "stars.csv", "out.csv"))
        nc.save_grid(colours, store)

        def measure(command, count):
            write_stars(stars, colours, count)
            arguments = [command, store, "--stars", stars, "-o", out, "--overwrite", *COMMANDS[command]]
            seconds, peak = map(float, python("-c", MEASURED, *arguments).split()[-2:])
            with out.open() as lines:
                assert sum(line[0].isdigit() for line in lines) == count
            return seconds, peak

        for command, count in (("colors", rows), ("fit", rows_to_fit or rows)):
            measure(command, min(count // 10, 100_000))  # so that the compiler's time is not counted
            (tenth, tenth_peak), (seconds, peak) = measure(command, count // 10), measure(command, count)
            yield Row(
                f"`{command}`, {count:,} rows, CPU time",
                seconds,
                "ten runs on a tenth",
                10 * tenth,
                note=f"peak memory {peak / 1e6:,.0f} MB; on a tenth, {tenth_peak / 1e6:,.0f} MB",
            )


if __name__ == "__main__":
    for row in run(*map(int, sys.argv[1:])):
        print(row, flush=True)
