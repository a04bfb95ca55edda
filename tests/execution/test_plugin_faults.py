"""What a user's first version of a method does, and what they are told."""

import re
import shlex

import pytest
from commands import command, invoke, performance, study

import simstudy

FLAKY = """
def answer(y):
    return {"beta0": simstudy.Estimate(value=y)}

@simstudy.method("first")
def first(data):
    return answer(data.y[0])

@simstudy.method("raises")
def raises(data):
    if data.y[0] > 1:
        raise ArithmeticError("too large")
    return answer(data.y[0])

@simstudy.method("batch-raises", batched=True)
def batch_raises(data):
    if (data.y[:, 0] > 1).any():
        raise ArithmeticError("too large")
    return answer(data.y[:, 0])

@simstudy.method("nan")
def nan(data):
    return answer(np.nan if data.y[0] > 1 else data.y[0])

@simstudy.method("warns", batched=True)
def warns(data):
    if (data.y[:, 0] > 1).any():
        warnings.warn("rather large")
    return answer(data.y[:, 0])

@simstudy.heterogeneity("tau")
def tau(data):
    return 1 / int(data.y[0] <= 1)
"""


def test_only_the_replicates_that_fail_are_lost(tmp_path):
    losers = ["raises", "batch-raises", "nan", "tau", "tau+kh"]
    file = study(tmp_path, FLAKY, methods=["dl", "first", "warns", *losers])
    summary = command(tmp_path, "run", file, "--workers", 1).stdout
    results = simstudy.load(tmp_path / "results/s")
    rows = results.performance.query("estimand == 'beta0' and measure == 'bias'")
    total = 0
    for config in (0, 1):
        first = simstudy.estimates(file, tmp_path, config=config, methods="first")["value"]
        count, own = (first > 1).sum(), rows[rows["config"] == config].set_index("method")
        assert 10 < count < 100
        assert (own.loc[losers, ["n", "failed"]] == [300 - count, count]).all(axis=None)
        assert (own.loc[["dl", "first", "warns"], "failed"] == 0).all()
        assert list(own.loc[losers[:3], "value"]) == pytest.approx(
            [first[first <= 1].mean() - 0.3] * 3
        )
        issues = results.failures.query("config == @config").set_index("method")
        assert issues["count"].to_dict() == dict.fromkeys([*losers, "warns"], count)
        assert (issues["replicate"] == (first > 1).argmax()).all()
        assert issues.at["raises", "location"].endswith("mine.py:13")
        assert issues.at["warns", "location"].endswith("mine.py:29")
        total += count
    assert f"raises failed on {total} of 600 replicates, such as: ArithmeticError" in summary
    assert f"warns gave {total} warnings" in summary

    hint = shlex.split(summary.partition("To see one: simstudy ")[2].splitlines()[0])
    replay = invoke(*hint[:-1], "raises", "--workspace", tmp_path, status=1)
    assert "Traceback" in replay.stderr and 'mine.py", line 13' in replay.stderr
    assert float(replay.stdout.splitlines()[4].split()[0]) > 1


@pytest.mark.parametrize(
    ("plugin", "line", "words"),
    [
        ("import no_such_package", 3, "does not import: ModuleNotFoundError"),
        ("x = 1\ndef broken(:", 4, "does not import: SyntaxError"),
        ("\n\nx = 1\nraise SystemExit", 4, "does not import"),
        ('@simstudy.method("m", slow="yes")\ndef f(data): return 0', 3, "slow must be true"),
        ('@simstudy.method("a+b")\ndef f(data): return 0', 3, "must not contain +"),
        ('@simstudy.method("m", needs="sizes")\ndef f(data): ...', 3, 'Did you mean "size"'),
        ('@simstudy.method("m")\ndef f(data, alpha): ...', 3, '"alpha" needs a default'),
        ('@simstudy.heterogeneity("m")\ndef f(data): return data.y', 3, "must be a single number"),
        ('@simstudy.heterogeneity("m")\ndef f(data):\n    data.y[0] = 1', 5, "writes to its data"),
        ('@simstudy.heterogeneity("m")\ndef f(data):\n    return data.yi', 5, "raised on all"),
    ],
)
def test_a_broken_plugin_is_named_with_its_line_before_any_work(tmp_path, plugin, line, words):
    message = invoke(
        "run", study(tmp_path, plugin, methods=None), "--workspace", tmp_path, status=2
    )
    assert f"mine.py:{line}: " in message.stderr and words in message.stderr
    assert not list(tmp_path.glob("jobs/s/parts/*"))


@pytest.mark.long
def test_plugins_that_hang_or_crash_are_named_and_the_others_finish(tmp_path):
    plugin = """
    @simstudy.heterogeneity("hangs")
    def hangs(data):
        while data.y[0] > 1.5:
            pass
        return 0

    @simstudy.heterogeneity("crashes")
    def crashes(data):
        return os.kill(os.getpid(), 9) if data.y[0] > 1.5 else 0
    """
    file = study(tmp_path, plugin, methods=["hangs", "crashes", "dl+kh"], time_limit=1.5)
    message = command(tmp_path, "run", file, "--workers", 1, status=1).stderr
    assert 'mine.py:3: method "hangs" did not return within 1.5 s' in message
    assert 'mine.py:9: method "crashes" ended its process (Killed)' in message
    assert set(performance(tmp_path).query("method == 'dl+kh'")["n"]) == {300}
    with pytest.warns(UserWarning) as caveats:
        simstudy.load(tmp_path / "results/s")
    assert "not finished" in str(caveats[0].message)


def test_check_finds_each_breach_of_the_contract(tmp_path):
    plugin = """
    @simstudy.method("shape")
    def shape(data):
        return {"beta0": simstudy.Estimate(lower=np.zeros(17), upper=np.ones(17))}

    @simstudy.method("reversed")
    def reversed_bounds(data, levels):
        return {"beta0": simstudy.Estimate(lower=levels, upper=-levels)}

    @simstudy.heterogeneity("unseeded")
    def unseeded(data):
        return np.random.default_rng().uniform()

    @simstudy.heterogeneity("mixes", batched=True)
    def mixes(data):
        return np.full(len(data.y), data.y.var())

    @simstudy.heterogeneity("sound")
    def sound(data, rng):
        return rng.uniform()
    """
    study(tmp_path, plugin)
    found = invoke("check", tmp_path / "mine.py", status=2)
    assert re.search(r'"sound": ok, [\d,]+ µs a replicate', found.stdout)
    faults = dict(re.findall(r'mine.py:\d+: method "(\w+)": (.*)', found.stderr))
    assert faults.keys() == {"shape", "reversed", "unseeded", "mixes"}
    assert "has shape (17,)" in faults["shape"] and "lower bound above" in faults["reversed"]
    assert "when called again" in faults["unseeded"] and "alone than among" in faults["mixes"]
