"""A later replicate's answer is checked as strictly as the first one's."""

import numpy as np
import pytest

from simstudy import Estimate
from simstudy.core.errors import ContractError
from simstudy.plugins.contract import Assembly

USUAL = {"value": 1.0, "lower": np.zeros(2), "upper": np.ones(2)}


def second(**changes):
    assembly = Assembly(2, levels=2)
    for row, parts in enumerate([USUAL, USUAL | changes]):
        assembly.put(row, {"beta0": Estimate(**parts)})
    return assembly.estimates()["beta0"]


@pytest.mark.parametrize(
    "changes",
    [
        {"lower": 0.0},
        {"lower": np.zeros(1)},
        {"lower": None},
        {"value": np.ones(1)},
        {"value": "1"},
        {"value": np.array(1j)},
        {"contains": len},
    ],
)
def test_a_breach_is_refused(changes):
    with pytest.raises(ContractError):
        second(**changes)


def test_other_spellings_and_parts_are_kept():
    found = second(value=2, lower=[-1, -2], se=0.5)
    assert found.value.tolist() == [1, 2] and found.lower.tolist() == [[0, 0], [-1, -2]]
    np.testing.assert_array_equal(found.se, [np.nan, 0.5])
    np.testing.assert_array_equal(second(value=None).value, [1, np.nan])
