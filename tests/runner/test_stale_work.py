"""Stored work that no longer serves is dropped, and what is lost is said."""

import pytest
from commands import invoke, study
from support import write

import simstudy
from simstudy.runner.stored import redo

RANGES = """
[[scenario]]
model = "canonical"
k = 8
points = 4
tau2 = { range = [0, 0.5] }
delta = 0.1
"""
TEST = """
@simstudy.method("mild", batched=True, null={{"mild": "tau2 <= {most}"}})
def mild(data):
    from scipy.stats import chi2
    q = data.y.var(-1) * data.k / 0.2
    return {{"mild": simstudy.Estimate(p_value=chi2.sf(q, data.k - 1))}}
"""
UNSEEN = """
@simstudy.method("base")
def base(data):
    with os.popen("cat {folder}/value") as unseen:
        return {{"beta0": simstudy.Estimate(value=float(unseen.read()))}}

@simstudy.method("wrapper")
def wrapper(data, levels):
    return simstudy.apply("base", data, levels)
"""


@pytest.mark.long
def test_a_finding_of_stress_goes_with_its_hypothesis_and_its_loss_is_told(
    tmp_path, client, capsys
):
    def make(most):
        return study(tmp_path, TEST.format(most=most), RANGES, methods=["mild"])

    def stress(file):
        return simstudy.stress(file, tmp_path, client=client, methods="mild", budget=10_000).stress

    assert stress(make(0.5))["value"].item() > 0.3
    assert simstudy.run(make(0.15), tmp_path, client=client).stress.empty
    assert stress(make(0.15))["value"].item() < 0.2
    write(tmp_path / "jobs/s/stress.json", "{")
    simstudy.run(make(0.15), tmp_path, client=client)
    assert "stress.json is damaged" in capsys.readouterr().err


@pytest.mark.long
def test_stress_names_the_methods_that_it_takes_out_of_the_results(tmp_path, client, capsys):
    file = study(tmp_path, scenario=RANGES, methods=["dl+wald"], replicates=20)
    plugin = write(tmp_path / "a.py", "import simstudy\n" + TEST.format(most=0.1))
    simstudy.run(file, tmp_path, client=client, plugins=plugin)
    other = write(tmp_path / "b.py", plugin.read_text().replace("mild", "other"))
    simstudy.stress(file, tmp_path, client=client, plugins=other, methods="other", budget=10_000)
    assert "will lack these methods: mild" in capsys.readouterr().err


@pytest.mark.long
def test_recompute_reaches_what_applies_the_method_and_survives_an_interruption(
    tmp_path, client, monkeypatch
):
    def biases(**options):
        table = simstudy.run(file, tmp_path, client=client, **options).performance
        return set(table.query("measure == 'bias'")["value"].round(9))

    def interrupt(*_):
        raise KeyboardInterrupt

    file = study(
        tmp_path, UNSEEN.format(folder=tmp_path), methods=["base", "wrapper"], replicates=3
    )
    write(tmp_path / "value", "1.3")
    assert biases() == {1}
    write(tmp_path / "value", "2.3")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(redo.Discard, "commit", interrupt)
        biases(recompute="base")
    assert biases() == {2}


@pytest.mark.parametrize("lost", ["batches", "failures"])
def test_results_that_have_lost_a_file_say_so_and_a_run_mends_them(tmp_path, client, lost):
    file = study(tmp_path, replicates=40)
    (simstudy.run(file, tmp_path, client=client).folder / f"{lost}.parquet").unlink()
    said = invoke("report", file, "--workspace", tmp_path, status=2).stderr
    assert f"{lost}.parquet" in said
    assert (simstudy.run(file, tmp_path, client=client).folder / f"{lost}.parquet").exists()
