"""Data that a plugin's author puts together."""

import numpy as np
import pandas as pd
import pytest
from support import BCG

import simstudy
from simstudy import Arms, Data, weighted_fit
from simstudy.core import streams
from simstudy.core.catalogue import collecting
from simstudy.core.parameters import Configuration
from simstudy.simulation.simulate import simulate

Y, V = [1, -2, 0.5, 4], [0.001, 2, 30, 1]


@pytest.mark.parametrize("form", [list, np.array, pd.Series])
def test_without_x_the_fit_is_the_weighted_mean(form):
    data, weights = Data(form(Y), form(V)), 1 / (np.array(V) + 0.1)
    fit = weighted_fit(data, 0.1)
    assert fit.beta == pytest.approx([np.average(Y, weights=weights)])
    assert fit.se == pytest.approx([weights.sum() ** -0.5])
    assert (data.k, data.p, data.residual_df) == (4, 1, 3)


def test_a_batch_may_give_once_what_its_replicates_share():
    y = np.random.default_rng(1).normal(size=(3, 4))
    fit = weighted_fit(Data(y, 0.5, [[1, j] for j in range(4)]), [0, 1, 2])
    np.testing.assert_allclose(fit.beta, np.polyfit(range(4), y.T, 1).T[:, ::-1])


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"y": Y}, "need y and v, or else arms and a measure"),
        ({"y": Y, "v": V[1:]}, r"v has the shape \(3,\), but y has \(4,\)"),
        ({"y": Y, "v": V, "x": Y}, "x must have a row for each of 4 trials"),
        ({"y": 1, "v": 1}, r"y must have the shape \(k,\)"),
        ({"arms": Arms(size_t=V, size_c=V), "measure": "or"}, '"or" needs events_t, events_c'),
    ],
)
def test_data_that_make_no_sense_are_refused(keywords, words):
    with pytest.raises(simstudy.InputError, match=words):
        weighted_fit(Data(**keywords))


def test_arms_and_a_measure_give_the_effect_sizes():
    a, b, c, d = (pd.read_csv(BCG)[name] for name in ("tpos", "tneg", "cpos", "cneg"))
    data = Data(arms=Arms(size_t=a + b, size_c=c + d, events_t=a, events_c=c), measure="or")
    np.testing.assert_allclose(data.y, np.log(a * d / (b * c)))
    np.testing.assert_allclose(data.v, 1 / a + 1 / b + 1 / c + 1 / d)
    np.testing.assert_array_equal(data.size, a + b + c + d)


def test_a_model_may_return_arms_alone_and_keeps_the_studys_moderators():
    def trials(k, x):
        arms = Arms(size_t=10, size_c=40, events_t=np.arange(1, k + 1), events_c=8)
        return Data(arms=arms, measure="rd")

    with collecting() as parts:
        simstudy.model("trials")(trials)
    keys = {"k": 3, "moderators": "index"}
    configuration = Configuration("test", 0, "trials", keys, streams.key("test"))
    data = simulate(parts[0], configuration, 0, slice(0, 2)).data
    assert data.y[1] == pytest.approx([-0.1, 0, 0.1]) and data.x[1, :, 1].tolist() == [1, 2, 3]
