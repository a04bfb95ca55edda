import numpy as np
import pytest
from commands import assert_identical, invoke
from scipy import stats
from support import ROOT

import simstudy

EXAMPLES = ROOT / "examples"


@pytest.fixture(scope="module")
def figures(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    results = simstudy.run(EXAMPLES / "study.toml", folder, client=client)
    assert results.failures.empty
    rows = results.performance.merge(results.configurations).query("estimand == 'beta0'")
    return rows.set_index(["chance", "method", "measure"]).sort_index()


def test_the_examples_do_what_they_say(figures):
    spread, cut = np.sqrt(0.15), (1.959964 * np.sqrt(0.1) - 0.2) / np.sqrt(0.15)
    seen = stats.norm.sf(cut) + 0.1 * stats.norm.cdf(cut)
    for chance, bias in ((0.1, 0.9 * spread * stats.norm.pdf(cut) / seen), (1, 0)):
        for method in ("resampled-mean", "median-residual+kh"):
            found = figures.loc[chance, method, "bias"]
            assert abs(found["value"] - bias) < 4 * found["mcse"]
    width = figures.xs((1, "width"), level=["chance", "measure"])["value"]
    assert width["dl+inflated"] == pytest.approx(1.2 * width["dl+wald"])
    assert width["dl-doubled"] == pytest.approx(2 * width["dl+wald"])
    assert width["median-residual+kh"] == pytest.approx(width["fe+kh"])  # with equal variances


def test_from_init_to_a_table_with_ones_own_method(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    invoke("init", ".")
    assert invoke("check", "designs/my_methods.py").stdout.count(": ok, ") == 2
    first = simstudy.run("example", client=client, replicates=20).performance
    table = invoke("table", "example", "--measure", "coverage", "--estimand", "beta0", "--by", "k")
    assert "my-range+kh" in table.stdout and "my-unweighted-t" in table.stdout
    (tmp_path / "designs" / "example.toml").write_text("# mine")
    assert "kept  designs/example.toml" in invoke("init", ".").stdout
    assert (tmp_path / "designs" / "example.toml").read_text() == "# mine"
    with pytest.warns(UserWarning, match="older than the last edit of example.toml"):
        assert_identical(simstudy.load("results/example").performance, first)
