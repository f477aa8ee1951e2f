"""The files of Kurucz's ATLAS programs: decks, fluxes and colour tables."""
