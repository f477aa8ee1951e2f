"""The MARCS model atmospheres (Gustafsson et al. 2008): structures and fluxes."""
