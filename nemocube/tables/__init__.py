"""Tables of stars, as astronomers bring them."""
