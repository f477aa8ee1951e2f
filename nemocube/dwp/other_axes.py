"""Widen a request to all axes of the grid, for the jobs that compare a star's cell with those around it."""

from collections.abc import Hashable, Iterable
from dataclasses import replace

import numpy as np
import xarray as xr

from .apply import Request
from .labels import sorted_axes


def with_other_axes(request: Request, dims: Iterable[Hashable]) -> Request:
    """The request with those of `dims` that it leaves out asked for at all their nodes, in the cube's order.

    An estimate looks along every axis of the grid, whether or not the stars name it.
    """
    cube, query = request.cube, request.query
    for dim in dims:
        if dim in query.axes or dim not in cube.indexes or cube.sizes[dim] < 2:
            continue
        nodes = cube.variables[dim].values
        if nodes.dtype.kind not in "fiu" or not np.isfinite(nodes).all() or not cube.indexes[dim].is_unique:
            continue
        cube, (axis,) = sorted_axes(cube, [dim])
        query = replace(
            query,
            axes=query.axes | {dim: axis},
            points=query.points | {dim: xr.Variable(dim, axis.nodes[nodes.argsort().argsort()])},
            sizes=query.sizes | {dim: len(axis)},
        )
    return replace(request, cube=cube, query=query)
