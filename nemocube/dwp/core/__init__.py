"""Interpolation of plain arrays. Nothing here knows of labels."""
