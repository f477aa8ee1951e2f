"""Photometric amplitudes and phases of pulsation modes, and the degree that fits the observed ones."""
