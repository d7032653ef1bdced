"""Stata's output and the paper's applications."""

import pytest
from numpy.testing import assert_allclose

from factorimpute import IdentificationWarning, proxy_event_study

from ..helpers import quiet

DYNAMIC = ("y_base ~ z + x_r | eta_m", {"window": (-3, 2), "leads": [3]})
CASES = {
    "2sls_unit_time_cluster": (*DYNAMIC, {}),
    "2sls_unit_cluster": (*DYNAMIC, {"effects": "unit"}),
    "2sls_time_robust": (*DYNAMIC, {"effects": "time", "cov_type": "robust"}),
    "2sls_time_cluster": (*DYNAMIC, {"effects": "time"}),
    "2sls_none_robust": (*DYNAMIC, {"effects": "none", "cov_type": "robust"}),
    "2sls_none_cluster": (*DYNAMIC, {"effects": "none"}),
    "ols": ("y_base ~ z + x_r", {"window": (-3, 2)}, {}),
    "static": ("y_base ~ z", {}, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_stata(reference, case):
    formula, model, options = CASES[case]
    with quiet():
        fit = proxy_event_study(
            formula, reference("proxy_example"), unit="id", time="t", **model, **options
        )
    theirs = reference("proxy_example_expected").query("case == @case")
    names = [term if term in fit.params else f"z[{term}]" for term in theirs["term"]]
    assert sorted(names) == sorted(fit.params.index)
    assert_allclose(fit.params[names], theirs["coef"], rtol=0, atol=1e-6)
    errors = fit.bse[names]
    if "|" not in formula:  # These come from areg, whose factor is in docs/proxy.md.
        data = reference("proxy_example")
        n_units = data["id"].nunique()
        left = fit.nobs - len(names) - fit.nobs // n_units
        errors *= (left / (left - n_units + 1)) ** 0.5
    assert_allclose(errors, theirs["se"], rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("rest", "expected"),
    [
        ("", (0.0025907, 0.0009351)),
        ("+ log_eligible", (0.0036682, 0.0009598)),
        ("| log_eligible", (0.0034033, 0.0012680)),
    ],
)
def test_newspapers(reference, rest, expected):
    options = {
        "difference": True,
        "subset": "in_sample",
        "absorb": "state:year",
        "hold_policy": "gaps",
    }
    with quiet():
        fit = proxy_event_study(
            f"turnout ~ newspapers {rest}", reference("newspapers"), unit="county", **options
        )
    assert_allclose((fit.att, fit.att_se), expected, rtol=0, atol=5e-8)


def test_minimum_wage_is_weak(reference):
    formula = "log_teen_epop ~ log_minwage + teen_share | log_prime_epop"
    options = {"difference": True, "subset": "t.between(2, 120)", "weights": "teen_pop"}
    with pytest.warns(IdentificationWarning, match="first-stage F is 2.8"):
        fit = proxy_event_study(formula, reference("minwage"), unit="state", time="t", **options)
    assert not fit.anderson_rubin().bounded
    assert not fit.anderson_rubin("log_prime_epop").bounded
