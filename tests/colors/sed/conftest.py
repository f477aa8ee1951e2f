import pytest

import nemocube as nc

from .stars import BANDS


@pytest.fixture(scope="package")
def colors():
    """The shipped magnitudes in nine bands, for cool and warm stars. Do not change it."""
    return nc.open_grid("ck04-colors").drop_dims("color").sel(band=BANDS, teff=slice(3500, 13000))
