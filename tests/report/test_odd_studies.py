import re

import numpy as np
from commands import invoke, study

import simstudy

NULL = '[[scenario]]\nmodel = "mean-response"\nk = 9\nsize = 5\nsigma2 = 4\ntau2 = 0\n'


def words(page):
    return " ".join(re.sub(r"<[^>]*>", "", page.read_text("utf-8")).split())


def test_tests_alone_in_one_configuration(client, tmp_path):
    file = study(tmp_path, scenario=NULL, methods=["cochran", "anova-f"], replicates=8000)
    text = words(simstudy.run(file, tmp_path, client=client).report())
    assert (
        "use anova-f, the only test confirmed to reject at most 6% in the one configuration" in text
    )
    assert "not finished" not in text


def test_an_unfinished_run_says_so(client, tmp_path):
    folder = simstudy.run(
        study(tmp_path, None, NULL, methods="cochran"), tmp_path, client=client
    ).folder
    (folder / "manifest.json").unlink()  # as if the run had been stopped half way
    file = study(tmp_path, None, NULL.replace("= 9", "= { grid = [9, 3] }"), methods="cochran")
    invoke("report", file, "--workspace", tmp_path)
    assert "The run is not finished: 1 of 2 jobs are done." in words(folder / "report.html")


def test_an_unbounded_interval_that_sometimes_rejects_is_set_aside(client, tmp_path):
    scenario = {"model": "canonical", "k": 4, "beta": {"grid": [0, 1]}, "tau2": 0, "delta": 0.1}
    file = {"name": "s", "methods": ["p-uniform-star"], "replicates": 200, "scenario": [scenario]}
    results = simstudy.run(file, tmp_path, client=client)
    assert np.isinf(results.performance.query("measure == 'width'")["value"]).any()
    assert "infinite width" in results.answers.set_index("estimand").at["beta0", "sentence"]
