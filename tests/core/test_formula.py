"""The formula reader against Python's own arithmetic, and on malformed and hostile text."""

import math
import random

import numpy as np
import pytest

from simstudy.core.errors import InputError
from simstudy.core.formula import FUNCTIONS, read_formula

NAMES = {"k": 4, "trial": np.arange(1, 5), "a": 0.5, "word": "one-large", "absent": np.nan}


def value(text):
    formula = read_formula(text)
    if unknown := set(formula.names) - NAMES.keys():
        raise InputError(f"unknown {unknown}")
    return formula.evaluate(NAMES.__getitem__, 4)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("20 * where(trial == 1, 10, 1)", [200, 20, 20, 20]),
        ("1 < trial <= k - 1", [0, 1, 1, 0]),
        ("trial in (1, 4) or not trial % 2", [1, 1, 0, 1]),
        ("trial not in [2] and word != 'equal'", [1, 0, 1, 1]),
        ("sum(a) + mean(trial) + max(trial) + min(trial)", 2 + 2.5 + 4 + 1),
        ("max(trial, 2, 3 * a)", [2, 2, 3, 4]),
        ("round(trial / 2) + floor(a) + ceil(a)", [1, 2, 3, 3]),
        ("where(trial > 1, 6 / (trial - 1), 0)", [0, 6, 3, 2]),
        ("\n  sqrt(k)\n  + log(exp(3))\n", 5),
        ("-2 ** 2 + 7 // 2 + True", 0),
        ("9 ** 9 ** 9 ** 9", math.inf),
        ("where(log(-1) > 0, 1, 2)", math.nan),
        ("absent == 1 or k == 4", 1),
        ("absent == 1 and k == 5", 0),
        ("not absent == 1", math.nan),
    ],
)
def test_values(text, expected):
    np.testing.assert_allclose(value(text), expected)


def test_random_arithmetic_agrees_with_python():
    rng = random.Random(1)

    def expression(depth):
        if not depth:
            number = rng.uniform(1, 9)
            return repr(number), number
        (left, a), (right, b) = expression(depth - 1), expression(rng.randrange(depth))
        results = {"+": a + b, "-": a - b, "*": a * b, "<": float(a < b), ">=": float(a >= b)}
        sign = rng.choice(list(results))
        return f"({left} {sign} {right})", results[sign]

    for text, expected in (expression(4) for _ in range(200)):
        assert value(text) == expected


@pytest.mark.parametrize(
    "text",
    [
        *("", " ", "1 +", "k = 2", "(1", "1; 2", "1 # a\n + 2", "k\0", "\ud800", "1if k else 2"),
        *("__import__('os').getcwd()", "k.__class__", "trial[0]", "(lambda: 1)()", "eval('1')"),
        *("[a for a in trial]", "f'{k}'", "(a := 1)", "max(*trial)", "round(a, ndigits=1)"),
        *(
            "None",
            "...",
            "1j",
            "b'a'",
            "{1}",
            "k is 4",
            "k in trial",
            "k in [[4]]",
            "1 << 99",
            "~k",
        ),
        *("2 ^ 3", "'a' * 10 ** 9", "word + 1", "word < 'b'", "word == 1", "word", "where(1)"),
        *("9" * 400, "1e999", "-" * 1500 + "1", "(" * 900 + "1" + ")" * 900, "1+" * 900 + "1"),
        *("k" + ".a" * 900, "1+" * 10**6 + "1", "max()", 3, ["k"]),
    ],
    ids=lambda text: ascii(text)[:24],
)
def test_what_is_not_a_formula_is_refused_in_one_short_line(text):
    with pytest.raises(InputError, match=r"\A.{10,200}\Z"):
        value(text)


def test_any_text_gives_numbers_or_an_input_error():
    rng = random.Random(2)
    tokens = [*NAMES, *(f"{name}(" for name in FUNCTIONS), *"()()[],.+-*/%<>=!'\"\\\n:_@é01239"]
    tokens += ["**", "==", " and ", " or ", " not ", " in ", "lambda ", "'x'", "1e308", "()"]
    read = 0
    for _ in range(20_000):
        try:
            found = value("".join(rng.choices(tokens, k=rng.randint(1, 7))))
        except InputError:
            continue
        read += 1
        assert found.dtype == float and found.size in (1, 4)
    assert read > 300
