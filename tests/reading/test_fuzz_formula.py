"""Any text gives a formula or an InputError, and quickly."""

from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from factorimpute import InputError
from factorimpute.matching.effect_terms import bound_terms, parse_terms
from factorimpute.reading.terms.expressions import bind, quoting_advice
from factorimpute.reading.terms.formula import parse

pytestmark = pytest.mark.filterwarnings("ignore::SyntaxWarning", "ignore::DeprecationWarning")

COLUMNS = ["y", "d", "x", "a b", "é", 3]
PIECES = [
    *"ydx~|+-*/:()[]{},.'\"\\#=<>!&@$?`;%^019 \n\t\r\0é²µ\ud800",
    *["**", "'''", "1e999", "0x", "not ", " if ", "lambda ", "lambda v: v", "None", "a b", "f'{"],
    *["cohort(", "at(", "at(x, ", "Q(", "Q('a b')", "C(", "I(", "np.log(", "lag(", "np.where("],
    *[".isin(", ".map(", ".astype(", ".where(", ".str", "[1]", "{[]}", "{[]: 1}", "*x", "na="],
]
SOUP = st.lists(st.sampled_from(PIECES), max_size=9).map("".join)
SHAPES = ["{}{}", "{} ~ d{}", "y ~ {} | {}", "y ~ d + I({}) + x{}", "y ~ d | at(x, {}){}"]
TEXTS = st.builds(str.format, st.sampled_from(SHAPES), SOUP, SOUP | st.just("") | st.text())


def read(text):
    quoting_advice(text, COLUMNS)
    with suppress(InputError):
        for variable in parse(text).variables():
            bind(variable.code, COLUMNS, {})
    with suppress(InputError):
        bound_terms(parse_terms(text), COLUMNS, {})
    with suppress(InputError):
        bind(text, COLUMNS, {})


@settings(max_examples=300, derandomize=True, deadline=None)
@given(TEXTS)
def test_any_text(text):
    read(text)


@pytest.mark.parametrize(
    "terms",
    [
        "*".join(f"x{k}" for k in range(40)),
        "(" + "+".join(f"x{k}" for k in range(40)) + ")**40",
        "(" * 5000 + "x" + ")" * 5000,
        "I(" + "-" * 5000 + "x)",
        "I(" + "x+" * 400 + "x)",
        "I(x" + ".abs()" * 400 + ")",
        "+".join(["x"] * 5000),
        "x**" + "9" * 5000,
        "at(x, {[]})",
        "at(x, [1])",
        "Q(x.y)",
        "x\0",
    ],
    ids=lambda terms: ascii(terms[:12]),
)
def test_hard_cases(terms):
    read(f"y ~ d | {terms}")
    read(terms)
