import numpy as np
import pandas as pd
import pytest

import svymix
from svymix import InputError
from svymix.formula.matrices import Coding, Matrices
from svymix.formula.parsing import parse
from tests.models import objective_of

rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": rng.poisson(3, 60),
        "x": rng.uniform(1, 2, 60),
        "a": np.tile(list("qpr"), 20),
        "b": np.repeat(list("uv"), 30),
        "k": np.tile([10, 2], 30),
        "g": np.repeat(range(6), 10),
        "class": np.tile([1, 1, 2, 2, 2], 12),
        "n.hours": rng.uniform(1, 5, 60),
        "two words": rng.normal(size=60),
    }
)


def columns(right, data=DATA, reference=None):
    formula = parse(f"y ~ {right}")
    matrices = Matrices(formula, data, np.arange(len(data)), Coding(), reference)
    return dict(zip(*matrices.columns(formula.terms, "Intercept"), strict=True))


def names(formula):
    return objective_of(formula, DATA, family="poisson").problem.parameters.names


def test_a_nested_slope_has_a_column_for_every_level():
    ours = columns("a / x")
    for level in DATA.a.unique():
        np.testing.assert_array_equal(ours[f"a[{level}]:x"], DATA.x * (DATA.a == level))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("log(x)", np.log(DATA.x)),
        ("np.log(x + 1)", np.log(DATA.x + 1)),
        ("I(x^2)", DATA.x**2),
        ("I(-x ** 2 / 2)", -(DATA.x**2) / 2),
        ("scale(x)", (DATA.x - DATA.x.mean()) / DATA.x.std()),
        ("I(a == 'p' & x > 1.5)", (DATA.a == "p") & (DATA.x > 1.5)),
        ("n.hours", DATA["n.hours"]),
        ("`two words`", DATA["two words"]),
        ("class", DATA["class"]),
        ("X", DATA.x),
    ],
)
def test_expressions(text, expected):
    np.testing.assert_allclose(columns(text)[text.strip("`")], expected)


def test_reference_levels():
    declared = DATA.assign(a=pd.Categorical(DATA.a, ["unused", "r", "q", "p"]))
    assert list(columns("a"))[1:] == ["a[q]", "a[r]"]
    assert list(columns("a", declared))[1:] == ["a[q]", "a[p]"]
    assert list(columns("a", reference={"a": "q"}))[1:] == ["a[p]", "a[r]"]
    assert list(columns("factor(k)"))[1:] == ["factor(k)[10]"]
    assert list(columns("factor(k)", reference={"k": 10}))[1:] == ["factor(k)[2]"]


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("(x|g)", ["var(1|g)", "var(x|g)", "cov(1,x|g)"]),
        ("(1 + x||g)", ["var(1|g)", "var(x|g)"]),
        ("(1|g) + (0 + x|g)", ["var(1|g)", "var(x|g)"]),
        ("(1|g/class)", ["var(1|g)", "var(1|g:class)"]),
        ("offset(log(n.hours)) + (1|g) + (1|class)", ["var(1|g)", "var(1|class)"]),
    ],
)
def test_group_terms(right, expected):
    assert names(f"y ~ {right}") == ["Intercept", *expected]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y x", "not a formula"),
        ("y ~ x + (1|g", "never closed"),
        ("y ~ x + 1|g", "its own brackets"),
        ("y ~ x^2", r"I\(x\^2\)"),
        ("y ~ two words", "backticks"),
        ("y ~ __import__('os')", "Cannot evaluate"),
        ("y ~ x * (1|g)", "interaction"),
        ("y ~ (1|g) + (x|g)", "repeated"),
        ("y ~ log(x - x)", "not finite"),
        ("y ~ n.huors", "Did you mean 'n.hours'"),
        ("cbind(y, y) ~ x", "binomial"),
    ],
)
def test_bad_formulas_name_a_remedy(formula, message):
    with pytest.raises(InputError, match=message):
        names(formula)


def test_a_stray_word_does_not_make_a_factor():
    stray = DATA.assign(x=DATA.x.astype(str).where(DATA.index != 7, "n/a"))
    with pytest.raises(InputError, match=r"mostly numbers.*7 \(n/a\)"):
        columns("x", stray)


def test_an_identifier_and_a_huge_interaction_are_refused_before_they_are_built():
    big = pd.DataFrame({"id": [f"p{i}" for i in range(100_000)]})
    big = big.assign(a=big.id.str[-2:] + "a", b=big.id.str[1:3] + "b")
    with pytest.raises(InputError, match="identifier"):
        columns("id", big)
    with pytest.raises(InputError, match="limits are 500 columns"):
        columns("a * b", big)


def test_negatives_in_brackets_are_named_as_text(pairs):
    spelt = pairs.x1.map(lambda x: f"({-x})" if x < 0 else str(x))
    with pytest.raises(InputError, match=r"has text in .*\(\(\d"):
        svymix.fit("y ~ x1", pairs.assign(x1=spelt), family="poisson")
