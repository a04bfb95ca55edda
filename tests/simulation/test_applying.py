"""`simstudy.apply`."""

from dataclasses import replace

import numpy as np
import pytest
from commands import study
from support import batch, estimates

import simstudy
from simstudy import Data
from simstudy.core.catalogue import REGISTERED
from simstudy.core.data import take
from simstudy.design.study import load_study
from simstudy.io.workspace import locate
from simstudy.plugins.contract import FIELDS
from simstudy.runner.plan import make_plan
from simstudy.runner.stored.blocks import StoredWork
from simstudy.store.parts import Store

RNG = np.random.default_rng(3)
DATA = batch(RNG.normal(size=(4, 6)), 10 ** RNG.uniform(-3, 1, (4, 6)), size=20, df=19)
LEVELS = (0.8, 0.95)


@pytest.mark.parametrize("name", ["reml", "dl+kh", "q-profile", "gen-l"])
def test_it_gives_what_a_study_gives_on_a_batch_and_on_one_replicate(name):
    wanted = estimates(name, DATA, levels=LEVELS, draws=50)
    whole, one = (simstudy.apply(name, d, LEVELS, draws=50) for d in (DATA, take(DATA, 2)))
    assert whole.keys() == one.keys() == wanted.keys()
    for estimand, estimate in wanted.items():
        for field in FIELDS:
            if (numbers := getattr(estimate, field)) is not None:
                np.testing.assert_array_equal(getattr(whole[estimand], field), numbers)
                np.testing.assert_allclose(getattr(one[estimand], field), numbers[2], 1e-12)


def test_data_of_ones_own_making():
    # Q = 8 on 2 degrees of freedom, with unit weights.
    assert simstudy.apply("dl", Data([-2, 0, 2], 1))["tau2"].value == pytest.approx(3)
    own = Data(DATA.y, DATA.v, size=20, df=19)
    whole, one = (
        simstudy.apply("gen-l", d, 0.9)["beta0"]
        for d in (own, replace(own, y=own.y[1], v=own.v[1]))
    )
    np.testing.assert_allclose(one.upper, whole.upper[1], 1e-12)


def test_a_failure_raises_alone_and_is_nan_in_a_batch():
    @simstudy.heterogeneity("picky")
    def picky(data, most=1.0):
        return 1 / int(data.y[0] < most)

    data = Data([[0, 1, 2], [5, 1, 2], [0, np.nan, 2]], 1)
    lower = simstudy.apply("picky+wald", data)["beta0"].lower[:, 0]
    assert lower[0] == pytest.approx(1 - 1.959964 * np.sqrt(2 / 3)) and np.isnan(lower[1:]).all()
    with pytest.raises(ZeroDivisionError):
        simstudy.apply("picky", Data([5, 1, 2], 1))
    assert simstudy.apply("picky", Data([5, 1, 2], 1), options={"most": 9})["tau2"].value == 1


@pytest.mark.parametrize(
    ("name", "keywords", "words"),
    [
        ("remll+kh", {}, 'Did you mean "reml"'),
        ("q-profile+kh", {}, "unknown method"),
        ("dl", {"levels": [95]}, "write 0.95"),
        ("dl", {"options": {"x": 1}}, 'has no option "x"'),
    ],
)
def test_a_slip_is_named(name, keywords, words):
    with pytest.raises(simstudy.InputError, match=words):
        simstudy.apply(name, Data([1, 2, 4], 1), **keywords)


def test_the_needs_of_the_method_are_checked():
    simstudy.method("sized", needs="size")(lambda data: {})
    with pytest.raises(simstudy.InputError, match="does not apply to these data: it needs study"):
        simstudy.apply("sized", Data([1, 2, 4], 1))


PLUGIN = """
@simstudy.heterogeneity("inner")
def inner(data):
    return 0.25

@simstudy.method("outer")
def outer(data, levels):
    return simstudy.apply("inner+wald", data, levels)

@simstudy.method("same", batched=True)
def same(data, levels):
    return simstudy.apply("dl+kh", data, levels)
"""


def test_what_a_plugin_applies_counts_for_its_identity(client, tmp_path, monkeypatch):
    def outdated():
        plan = make_plan(load_study(locate(file, tmp_path)))
        counts = StoredWork(plan, Store(plan.study.paths.jobs)).missing().sum(axis=0)
        return {m.name for m, count in zip(plan.code.methods, counts, strict=True) if count}

    file = study(tmp_path, PLUGIN, methods=["dl+kh", "outer", "same"], replicates=20)
    rows = simstudy.run(file, tmp_path, client=client).performance.set_index("method")
    np.testing.assert_array_equal(rows.loc["same", "value"], rows.loc["dl+kh", "value"])
    errors = rows.loc["outer"].query("measure == 'model_se'")["value"]
    assert list(errors) == pytest.approx(np.sqrt([0.35 / 4, 0.35 / 6])) and not outdated()
    (tmp_path / "mine.py").write_text((tmp_path / "mine.py").read_text().replace("0.25", "0.5"))
    assert outdated() == {"outer"}
    rule = REGISTERED.get('method "+kh"')
    monkeypatch.setitem(REGISTERED._built_in, rule.identifier, replace(rule, version="next"))
    assert outdated() == {"outer", "same", "dl+kh"}
