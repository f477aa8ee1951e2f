"""Finding the parameters at which a grid matches observations."""
