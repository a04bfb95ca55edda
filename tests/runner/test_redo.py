"""Computing methods again, trying failures again, and saying what a run leaves out."""

import os

import pytest
from commands import assert_identical, invoke, performance, stored, study
from support import executable, write

import simstudy
from simstudy.runner import run

pytestmark = pytest.mark.long

# Another process stands for what no identity can see, such as a full disk.
PLUGIN = """
def is_full():
    return os.system("echo >> {folder}/calls; test -e {folder}/full") == 0

@simstudy.heterogeneity("single", depends_on=[])
def single(data):
    time.sleep(0.001)
    if is_full() and data.y[0] > 0.8:
        raise OSError(f"No space for {{data.y[0]}}")
    return data.y.var()

@simstudy.method("shifted", batched=True, depends_on=[])
def shifted(data):
    return {{"beta0": simstudy.Estimate(value=data.y[:, 0] + is_full())}}
"""


def make(folder, methods, full=False):
    folder.mkdir(exist_ok=True)
    if full:
        (folder / "full").touch()
    keys = {"methods": ["dl", *methods], "replicates": 30, "measures": ["median_bias"]}
    return study(folder, PLUGIN.format(folder=folder), **keys)


def calls(folder):
    """Since it was last asked."""
    (folder / "calls").touch()
    count = len((folder / "calls").read_text())
    (folder / "calls").unlink()
    return count


def test_only_the_failed_replicates_of_a_slow_method_are_tried_again(tmp_path, client):
    methods, sound, folder = ["single", "single+kh"], tmp_path / "sound", tmp_path / "full"
    simstudy.run(make(sound, methods), sound, client=client)
    file = make(folder, methods, full=True)
    failed = simstudy.run(file, folder, client=client).failures.query("method == 'single'")
    (folder / "full").unlink()
    calls(folder)
    printed = invoke("run", file, "--workspace", folder).stdout
    assert printed.count("No space") == 1 and "So did single+kh." in printed
    assert f"single failed on {failed['count'].sum()} of 60" in printed
    assert "--retry-failed" in printed and calls(folder) == 0

    assert simstudy.run(file, folder, client=client, retry_failed=True).failures.empty
    assert (
        calls(folder) == failed["count"].sum() + 2 * 4 * 3
    )  # two trials of three: twice, and with two shifts
    assert_identical(performance(folder), performance(sound))
    assert simstudy.estimates(file, folder, config=0)["error"].isna().all()
    assert (
        "Nothing has failed" in invoke("run", file, "--retry-failed", "--workspace", folder).stderr
    )
    assert calls(folder) == 0


def test_recompute_replaces_a_methods_numbers_on_the_same_data(tmp_path, client, capsys):
    file = make(tmp_path, ["shifted", "single", "single+kh"])
    before = simstudy.run(file, tmp_path, client=client).performance
    (tmp_path / "full").touch()
    after = simstudy.run(file, tmp_path, client=client, recompute="shif*").performance
    assert_identical(*(rows.query("method != 'shifted'") for rows in (before, after)))
    change = (after["value"] - before["value"])[after["method"] == "shifted"]
    assert list(change[after["measure"].isin(["bias", "median_bias"])]) == pytest.approx([1] * 4)

    failures = simstudy.run(file, tmp_path, client=client, recompute=["single"]).failures
    assert set(failures["method"]) == {"single", "single+kh"}
    assert "again: single, single+kh. " in capsys.readouterr().err


def test_nothing_is_dropped_for_a_slip_or_a_plugin_that_does_not_run(tmp_path, client):
    plugin = f"""
    @simstudy.heterogeneity("m", depends_on=[])
    def m(data):
        return 1 / os.system("test -e {tmp_path}/broken")
    """
    file = study(tmp_path, plugin, methods=["m"], replicates=5)
    simstudy.run(file, tmp_path, client=client)
    parts, flags = set(tmp_path.rglob("part-*")), ("--workspace", tmp_path, "--recompute")
    assert 'no method "n" is in this study' in invoke("run", file, *flags, "n", status=2).stderr
    (tmp_path / "broken").touch()
    assert "left as it is" in invoke("run", file, *flags, "m", status=1).stderr
    assert set(tmp_path.rglob("part-*")) == parts


def test_new_numbers_reach_the_results_even_if_their_run_did_not(tmp_path, client, monkeypatch):
    file = make(tmp_path, ["shifted"])
    before = simstudy.run(file, tmp_path, client=client).table("bias", "beta0")["value"]
    (tmp_path / "full").touch()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(run, "publish", lambda *_: 1 / 0)
        simstudy.run(file, tmp_path, client=client, recompute="shifted")
    after = simstudy.run(file, tmp_path, client=client).table("bias", "beta0")["value"]
    assert list(after - before) == pytest.approx([0, 1])


def test_submit_drops_work_once_the_queue_has_taken_the_job(tmp_path, client, monkeypatch):
    file = study(tmp_path, replicates=10)
    simstudy.run(file, tmp_path, client=client)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    profile = write(tmp_path / "p.toml", 'kind = "slurm"\nhost = "127.0.0.1"')
    flags = "--cluster", profile, "--workspace", tmp_path, "--recompute", "dl+kh"
    for status, left in ((2, 40), (0, 20)):
        for name in ("sbatch", "squeue", "scancel"):
            executable(tmp_path / name, f"exit {status * (name == 'sbatch')}")
        invoke("submit", file, *flags, status=status)
        assert stored(tmp_path) == left


def test_a_plugin_that_always_raises_is_stopped_early(tmp_path, client):
    plugin = f"""
    @simstudy.heterogeneity("m", batched=True)
    def m(data):
        with open("{tmp_path}/calls", "a") as file:
            file.write(".")
        raise ValueError("no luck")
    """
    file = study(tmp_path, plugin, methods=["dl", "m", "m+kh"], replicates=2000)
    with pytest.raises(simstudy.IncompleteError, match=r"raised on all 48 .*no luck") as error:
        simstudy.run(file, tmp_path, client=client)
    assert str(error.value).count("no luck") == 1 and calls(tmp_path) < 64
    assert set(performance(tmp_path)["method"]) == {"dl"}


def test_a_run_says_what_it_leaves_out_and_how_to_get_it_back(tmp_path, client, capsys):
    file = study(tmp_path, replicates=40, methods=["cochran"])
    extra = write(tmp_path / "x.py", 'import simstudy\nsimstudy.heterogeneity("x")(lambda d: 0)')
    whole = simstudy.run(file, tmp_path, client=client, plugins=extra).performance
    simstudy.run(file, tmp_path, client=client, replicates=20)
    said = capsys.readouterr().err
    assert "lack these methods: x, x+wald" in said
    assert f'run with plugins=["{os.path.relpath(extra)}"]' in said
    assert "the present ones on 40" in said and "run without replicates=" in said

    write(tmp_path / "results/s/report-files.json", '{"files": ["report.html"]}')
    write(tmp_path / "results/s/report.html", "")
    again = invoke("run", file, "--plugin", extra, "--workspace", tmp_path)
    assert "Nothing to compute" in again.stdout and "was removed" in again.stderr
    assert_identical(performance(tmp_path), whole)
    assert "x.py" in invoke("run", file, "--workspace", tmp_path).stderr.partition("--plugin ")[2]
