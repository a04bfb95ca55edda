"""Egger's test against metafor's `regtest`, and PET and PEESE against R's `lm`."""

import json

import numpy as np
import pytest
from support import FIXTURES, batch, estimates, sample

from simstudy.core.needs import unmet
from simstudy.core.outcome import p_values

PINNED = json.loads((FIXTURES / "field_methods.json").read_text())
Y, V = np.array(PINNED["y"]), np.array(PINNED["v"])


@pytest.mark.parametrize("unit", [1, 1e-6])
@pytest.mark.parametrize("moderated", [False, True])
def test_egger_is_regtest(moderated, unit):
    data = batch(Y * unit, V * unit**2, PINNED["x"] if moderated else None)
    found, expected = estimates("egger", data)["symmetry"], PINNED["egger"][moderated]
    assert found.value / found.se == pytest.approx(expected["t"], rel=1e-9)
    assert p_values(found) == pytest.approx(expected["p"], rel=1e-9)


@pytest.mark.parametrize("name", ["pet", "peese"])
def test_pet_and_peese_are_intercepts_of_lm(name):
    e = estimates(name, batch(Y, V))["beta0"]
    assert [e.value[0], e.se[0], e.lower[0, 0], e.upper[0, 0]] == pytest.approx(PINNED[name])


@pytest.mark.parametrize(("sign", "sides"), [("either", (1, -1)), ("positive", (1,))])
def test_pet_peese_takes_peese_where_pet_finds_an_effect(sign, sides):
    data = sample("canonical", 300, k=9, beta=0, tau2=0.1, delta=V.tolist()).data
    pet, peese = (estimates(name, data)["beta0"] for name in ("pet", "peese"))
    found = (p_values(pet) < 0.1) & np.isin(np.sign(pet.value), sides)
    both = estimates("pet-peese", data, sign=sign)["beta0"]
    assert 0.1 < found.mean() < 0.9
    np.testing.assert_array_equal(both.lower, np.where(found[:, None], peese.lower, pet.lower))


def test_they_do_not_apply_to_equal_variances():
    assert unmet(["unequal-variances"], batch(Y, 0.1))
    assert not unmet(["unequal-variances"], batch(Y, V))
