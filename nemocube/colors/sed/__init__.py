"""Fitting apparent magnitudes: temperatures, angular diameters, reddening, radii and luminosities."""
