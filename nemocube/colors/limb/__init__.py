"""Limb darkening in passbands: from intensities, or from a published table of coefficients."""
