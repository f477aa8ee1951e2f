"""The compiled kernels of the interpolation. Importing any of them imports numba."""
