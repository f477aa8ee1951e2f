"""Plots of grids, through the `plot` extra. Each draws on `ax`, or on a new figure, and returns its axes."""

from .grids import color_color, error_map, gap_map, missing_counts, spectrum, structure

__all__ = ["color_color", "error_map", "gap_map", "missing_counts", "spectrum", "structure"]
