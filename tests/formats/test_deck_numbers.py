"""Numbers of a deck that could be taken for others."""

import re

import pytest

import nemocube as nc
from tests.formats import samples


def read(tmp_path, content):
    (tmp_path / "deck").write_text(content)
    return nc.read_model(tmp_path / "deck")


@pytest.mark.parametrize("exponent", ["D-01", "E-001", "e-1"])
def test_exponents_on_the_cards_count(tmp_path, exponent):
    deck = re.sub("TITLE.*", "TITLE none", samples.deck(5500, 4.0, 0.0, 2.0))
    deck = re.sub(r"SCALE +\S+", f"SCALE 1.0{exponent}", deck)
    model = read(tmp_path, re.sub(r"GRAVITY +\S+", f"GRAVITY 5.{exponent}", deck))
    assert (model.logg, model.mh) == (0.5, -1)


def test_a_pressure_under_the_heading_of_the_electron_density_warns(reference, tmp_path):
    deck = (reference / "standard_stars/asunodfnew.dat").read_text()
    with pytest.warns(nc.NemocubeWarning, match="too low for an electron density"):
        read(tmp_path, deck.replace("P,XNE", "XNE,P"))
