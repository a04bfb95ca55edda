"""An estimand, and a field of `Data`, are each described in one place."""

import dataclasses

import numpy as np
import pytest
from support import outcome, sample

import simstudy
from simstudy.core.data import arrays_of, map_arrays, take, with_keys
from simstudy.core.estimands import ESTIMANDS, Estimand
from simstudy.performance.summarise import summarise
from simstudy.performance.sums import POINT, REJECT
from simstudy.report.labels import Labels


def test_a_row_of_the_table_gives_an_estimand_its_truth_label_shape_and_null(monkeypatch):
    row = Estimand("spread of the ratios", "S", null=1, truth=lambda tau2: np.exp(np.sqrt(tau2)))
    monkeypatch.setitem(ESTIMANDS, "spread", row)

    @simstudy.method("made-up")
    def made_up(data, size=()):
        return {"spread": simstudy.Estimate(value=np.ones(size), lower=[0.9], upper=[1.1])}

    drawn = sample("canonical", 4, k=3, beta=[0], tau2=0.25, delta=1)
    np.testing.assert_allclose(drawn.truth["spread"], np.exp(0.5))
    assert Labels({}, True, False).subject("spread") == "the spread of the ratios S"
    sums = summarise(outcome("made-up", drawn.data), drawn.truth, np.array([0.95]), range(4))[1]
    assert np.frombuffer(sums)[POINT + REJECT] == 0
    assert "must be a single number" in outcome("made-up", drawn.data, size=3).errors[0].message


def test_a_prediction_is_a_single_number():
    simstudy.method("vector")(lambda data: {"theta_new": simstudy.Estimate(value=data.y)})
    with pytest.raises(simstudy.InputError, match="must be a single number"):
        simstudy.fit([0, 1, 2], [1, 1, 1], methods="vector")


def test_no_field_of_the_data_is_lost_on_the_way():
    rows = np.arange(12.0).reshape(4, 3)
    arms = simstudy.Arms(**{field.name: rows for field in dataclasses.fields(simstudy.Arms)})
    others = {"arms": arms, "measure": "md", "intercept": False, "extra": {"dose": rows}}
    names = [f.name for f in dataclasses.fields(simstudy.Data) if f.name[0] != "_"]
    data = with_keys(simstudy.Data(**dict.fromkeys(names, rows) | others), rows)
    for part in (take(data, 2), map_arrays(data, lambda _, array: array[2])):
        arrays = dict(arrays_of(part))
        assert arrays.keys() == {*names, *vars(arms), "extra dose"} - others.keys()
        assert all(list(array) == [6, 7, 8] for array in arrays.values())
        assert (part.measure, part.intercept) == ("md", False)
