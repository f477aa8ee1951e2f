"""Small grids and independent oracles for the tests of `.dwp`."""

import numpy as np
import xarray as xr

import nemocube as nc
from nemocube.dwp.core import kernel_choice

NEMO = {name: nc.tutorial.grid()[name].values for name in ("teff", "logg", "mh", "vmicro")}


def use_kernels(monkeypatch, which):
    """Send small queries to "numpy", to the "compiled" kernels, or to the one that goes by "cells"."""
    for limit in ("SMALL_WORK", "ENOUGH_IN_NUMPY"):
        monkeypatch.setattr(kernel_choice, limit, 1 << 40 if which == "numpy" else 0)
    if which == "cells":
        monkeypatch.setattr(kernel_choice, "_FEW_COLUMNS", 0)


def random_grid(seed, shape, columns=None, holes=0.0, log=False):
    """Random values on uneven axes x0, x1, ..., with a share of the nodes missing."""
    rng = np.random.default_rng(seed)
    axes = {f"x{a}": np.cumsum(rng.uniform(0.3, 2, n)) for a, n in enumerate(shape)}
    values = rng.uniform(1, 2, (*shape, columns) if columns else shape)
    values[rng.random(shape) < holes] = np.nan
    attrs = {"interpolation_space": "log"} if log else {}
    return xr.DataArray(values, axes, dims=[*axes, "column"][: values.ndim], attrs=attrs)


def axes_of(grid):
    return [dim for dim in grid.dims if dim.startswith("x") or dim in NEMO]


def random_stars(grid, count, seed=0, on_nodes=0.0):
    """Points inside the axes. Each coordinate is a node with the chance `on_nodes`."""
    rng, stars = np.random.default_rng(seed), {}
    for dim in axes_of(grid):
        nodes = grid[dim].values
        between = rng.uniform(nodes.min(), nodes.max(), count)
        stars[dim] = xr.DataArray(
            np.where(rng.random(count) < on_nodes, rng.choice(nodes, count), between), dims="star"
        )
    return stars


def hide(grid, mask):
    """The grid without the models where the NumPy mask is true."""
    return grid.where(~xr.DataArray(mask, dims=axes_of(grid)))


def paper_1d(x, f, x0):
    """The paper's formula for two to four neighbours: a line, a parabola, or the blend of two."""
    if len(x) == 4:
        left, right = paper_1d(x[:3], f[:3], x0), paper_1d(x[1:], f[1:], x0)
        return ((x[2] - x0) * left + (x0 - x[1]) * right) / (x[2] - x[1])
    return sum(f[i] * np.prod([(x0 - xj) / (xi - xj) for xj in x if xj != xi]) for i, xi in enumerate(x))


def paper_neighbours(usable, node):
    """For each axis with neighbours: its number, their positions and the paper's weight."""
    for a, m in enumerate(node):
        line = np.flatnonzero(usable[(*node[:a], slice(None), *node[a + 1 :])])
        left, right = list(line[line < m]), list(line[line > m])
        near = left[-3:] if not right else right[:3] if not left else left[-2:] + right[:2]
        if n := len(near):
            yield (
                a,
                near,
                0.5 ** (4 - n) * (-(n**3) + 9 * n**2 - 14 * n + 12) / 6 / sum(abs(m - i) for i in near),
            )


def paper_stencils(axes, usable, gaps):
    """For each gap, and each of its axes: the neighbours' index, their factors, and the axis's share."""
    stencils = []
    for node in gaps:
        found = list(paper_neighbours(usable, node))
        total = sum(weight for _, _, weight in found)
        stencils.append(
            [
                (
                    (*node[:a], near, *node[a + 1 :]),
                    paper_1d(axes[a][near], np.eye(len(near)), axes[a][node[a]]),
                    weight / total,
                )
                for a, near, weight in found
            ]
        )
    return stencils


def paper_fill(axes, values, relax, tolerance=1e-12):
    """The paper's direct result for (*nodes, column) values, then its sweeps until nothing changes."""
    values = values.copy()
    usable = ~np.isnan(values[..., 0])
    gaps = [tuple(node) for node in np.argwhere(~usable)]

    def sweep(stencils):
        change = 0.0
        for node, lines in zip(gaps, stencils, strict=True):
            new = sum(share * (factors @ values[index]) for index, factors, share in lines)
            change = max(change, np.abs(new - values[node]).max())
            values[node] = new
        return change

    sweep(paper_stencils(axes, usable, gaps))
    if relax:
        stencils = paper_stencils(axes, np.ones_like(usable), gaps)
        for _ in range(20_000):
            if sweep(stencils) < tolerance:
                break
        else:
            raise AssertionError("the sweeps did not settle")
    return values
