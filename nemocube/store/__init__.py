"""Cubes in Zarr and netCDF: saving, opening, checking, and the catalog of known grids."""
