import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rdcont.data.build import build_samples, read_variables
from rdcont.data.formula import display_name, parse_formula, parse_terms
from rdcont.data.source import Source
from rdcont.errors import DataError, FormulaError, RDError


def test_brackets_and_quotes_split_nothing():
    parsed = parse_formula('I(a + b) + `c|d` ~ I((t > 0) | (u > 0)) | Q("r ~ s") | f(x, "+)") + z')
    assert parsed.outcomes == ("I(a + b)", "`c|d`")
    assert parsed.treatment == "I((t > 0) | (u > 0))"
    assert parsed.running == 'Q("r ~ s")'
    assert parsed.covariates == (('f(x, "+)")',), ("z",))


@pytest.mark.parametrize("formula", ["y ~ 1 | r", "y ~ r", "y ~ 1 | r | x", "y ~\n 1 |\n r"])
def test_sharp_designs(formula, frame, build):
    sample = build(formula, frame)
    assert sample.treatment is None
    assert sample.binary_treatment
    assert sample.names.running == "r"


@pytest.mark.parametrize(
    ("part", "terms"),
    [
        ("a*b", [("a",), ("b",), ("a", "b")]),
        ("a + b + a - 1", [("a",), ("b",)]),
        ("a*b - a:b", [("a",), ("b",)]),
        ("(a + b)**2 + b:a", [("a",), ("b",), ("a", "b")]),
        ("1", []),
    ],
)
def test_covariates_follow_patsy(part, terms):
    assert list(parse_terms(part)) == terms


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ t + x | r", "Write 'y ~ t | r | x' or 'y ~ x | r | t'"),
        ("y ~ t | r + x | z", "give rd() cutoff={'r': ..., 'x': ...}"),
        ("y ~ t | r + x | z", "Write 'y ~ t | r | x + z'"),
        ("y ~ r * t + z", "or 'y ~ t | r | z'"),
        ("y ~ r + t + r:t", "or 'y ~ t | r'"),
        ("y ~ 1 + r + I(r >= 0)", "Write 'y ~ 1 | r'"),
        ("y ~ t | 1 + r | z", "Write 'y ~ t | r | z'"),
        ("y ~ r + I(r**2) + t", "or 'y ~ t | r'"),
        ("y ~ 0 | r | z", "Write 'y ~ 1 | r | z'"),
        ("y ~ t * z | r", "For effects by group, use fit_by"),
        ("y ~ t + r", "Write 'y ~ t | r' or 'y ~ r | t'"),
        ("y ~ d", "'y ~ d | running'"),
        ("y = t | r", "exactly one '~'"),
        ("~ t | r", "No outcome"),
        ("y ~ t |", "No running variable"),
        ("y ~ t | r | x | z", "'|' too many"),
        ("y + ~ t | r", "nothing on one side"),
        ("y + y ~ t | r", "listed twice"),
        ("y - t ~ t | r", "I(y - t)"),
        ("y ~ t | r | x**2", "I(x**2)"),
        ("y ~ t | r | x^2", "I(x**2)"),
        ("y ~ t | r | I(z^2)", "power with **"),
        ("log(y ~ t | r", "')' is missing"),
        ("y ~ `t | r", "never closed"),
        ("y ~ t | r | regoin", "Did you mean 'region'?"),
        ("y ~ t | r | log(regoin)", "Did you mean 'region'?"),
        ("y ~ t | votes", "The columns are: y, t, r"),
        ("y ~ t | r | log(exp)", "'exp' is not a column"),
        ("y ~ t | r | id", "'id' is not a column"),
        ("ln(y) ~ t | r", "Did you mean 'log'?"),
        ("y ~ t | r | t", "'t' cannot also be a covariate"),
        ("y ~ bs(t, df=4) | r", "4 columns"),
        ("y ~ t | r | " + "*".join("abcdefghijklmnop"), "limit of 2,000"),
        (None, "must be a string"),
    ],
)
def test_mistakes_are_explained(formula, message, frame, build):
    with pytest.raises(FormulaError, match=re.escape(message)):
        build(formula, frame)


@pytest.mark.parametrize(
    "name", ["odd name", "pop.1990", "año", "an\u0303o", "class", "µg", "a|b~c+d", "it's", "1990"]
)
@pytest.mark.parametrize("written", ["`{}`", 'Q("{}")'])
def test_odd_names(name, written, frame, build):
    term = written.format(name)
    data = frame.rename(columns={"y": name})
    sample = build(f"{term} ~ t | r | log({term}):x", data, subset=f"`{name}` > 0")
    assert sample.names.outcome == name
    np.testing.assert_array_equal(sample.outcome, frame.y)
    np.testing.assert_allclose(sample.covariates[:, 0], np.log(frame.y) * frame.x)


@pytest.mark.parametrize("name", ["class", "pop.1990", "odd name", "µg", 1990])
def test_unambiguous_names_need_no_quotes(name, frame, build):
    sample = build(f"{name} ~ t | r", frame.rename(columns={"y": name}))
    np.testing.assert_array_equal(sample.outcome, frame.y)


def test_terms_show_as_typed():
    assert display_name("I(a/b)") == "I(a/b)"
    assert display_name("log(`a b`)") == "log(a b)"


def test_functions_and_columns_may_share_a_name(frame, build):
    import math

    data = frame.rename(columns={"x": "exp", "t": "C"})
    scope = {"log": math.log, "I": np.eye(2)}
    sample = build("log(exp) ~ I(C / 2) | r | exp(z) + C(d)", data, scope)
    np.testing.assert_allclose(sample.outcome, np.log(frame.x))
    np.testing.assert_allclose(sample.covariates[:, 0], np.exp(frame.z))


def test_column_names_and_contents_are_never_evaluated(frame, build):
    calls = []
    data = frame.assign(**{"touch()": frame.z, "text": ["touch()", "b"] * 20})
    scope = {"touch": lambda: calls.append(1)}
    sample = build("y ~ t | r | `touch()` + text", data, scope, subset="`touch()` < 99")
    table = read_variables(Source(data, scope), ["touch()", "text"], sample.rows)
    assert list(table) == ["touch()", "text[touch()]"]
    assert not calls


def test_a_scalar_is_not_a_variable(frame, build):
    with pytest.raises(DataError, match="one value for each row"):
        build("y ~ k | r", frame, {"k": 3})


PIECES = [
    *"ytrxd~|+-*:/()[]`\"' ,.1\\#\n^@",
    "**2",
    "log(",
    "I(",
    "C(",
    "Q(",
    "region",
    "class",
    "é",
]
NOISE = st.lists(st.sampled_from(PIECES), max_size=8).map("".join)
TEMPLATES = ["{}", "{} ~ t | r", "y ~ {} | r", "y ~ t | {}", "y ~ t | r | {}", "y ~ t | r | x{}"]


@given(st.sampled_from(TEMPLATES), NOISE)
def test_any_text_gives_a_sample_or_an_rderror(frame, template, noise):
    try:
        samples = build_samples(template.format(noise), Source(frame))
    except RDError as error:
        assert len(str(error).split()) > 3  # noqa: PT017
    else:
        assert all(
            np.isfinite(s.outcome).all() and np.isfinite(s.covariates).all() for s in samples
        )


@given(st.text(min_size=1, max_size=12).filter(lambda name: name not in ("t", "r")))
def test_any_name_survives_quoting(frame, build, name):
    data = frame[["y", "t", "r"]].rename(columns={"y": name})
    for term in [f"Q({name!r})"] + ([] if "`" in name else [f"`{name}`"]):
        assert build(f"{term} ~ t | r", data).names.outcome == name
        np.testing.assert_array_equal(build(f"I({term}) ~ t | r", data).outcome, frame.y)
