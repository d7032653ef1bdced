"""The specification tests. Their size is measured in benchmarks/validity.py."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from factorimpute import InputError, datasets
from factorimpute.diagnostics.specification import placebos

from ..helpers import daily, every_model, fit_model, quiet, starts, wide
from ..plain import fimp

TESTS = [
    "test_twfe",
    "test_pretrends",
    "test_anticipation",
    "test_common_factors",
    "test_equal_slopes",
    "jtest",
]
FORMULA = "y ~ treat | w1 + w2"


@every_model
def test_every_test_gives_numbers_or_a_reason(model, data):
    fit = fit_model(model, data)
    for name in TESTS:
        test = getattr(fit, name)()
        assert "Null: " in str(test)
        assert bool(test.reason) == np.isnan(test.pvalue)
        assert ("Not applicable" if test.reason else "ejected at the 5% level") in str(test)
    counts = fit.test_n_factors()
    assert list(counts.columns) == ["statistic", "df", "pvalue"]
    assert ("at most p factors" if len(counts) else "not applicable") in str(counts)


def test_rank_statistic_by_hand(data):
    never = starts(data) == 8
    z = np.diff(wide(data, "y")[never], axis=1)
    w = np.column_stack([wide(data, name)[never, 0] for name in ("w1", "w2")])
    z, w = (np.linalg.qr(v - v.mean(axis=0))[0] for v in (z, w))
    left, _, right = np.linalg.svd(z.T @ w)
    moments = (z @ left[:, 1:]) * (w @ right[1])[:, None]

    def statistic(rows):
        return rows.sum(axis=0) @ np.linalg.solve(rows.T @ rows, rows.sum(axis=0))

    fit = fimp(FORMULA, data, n_factors=1)
    assert_allclose(
        tuple(fit.jtest()), [statistic(moments), stats.chi2.sf(statistic(moments), 6), 6]
    )
    assert fit.test_n_factors().loc[1, "statistic"] == fit.jval
    state = wide(data, "state")[never, 0]
    summed = np.array([moments[state == s].sum(axis=0) for s in np.unique(state)])
    assert fimp(FORMULA, data, n_factors=1, cluster="state").jval == pytest.approx(
        statistic(summed)
    )
    with quiet():
        few = fimp(
            FORMULA, data.assign(state=data["state"] % 10), n_factors=1, cluster="state"
        ).jtest()
    assert few.statistic == pytest.approx(fit.jval)
    assert "takes units as independent" in few.note


def test_pretrends_are_hotellings_test():
    data = datasets.simulate_panel(90, 6, cohorts=[5], n_factors=0, seed=0)
    y, treated = np.diff(wide(data, "y")[:, :4], axis=1), starts(data) < 6
    gap = y[treated].mean(axis=0) - y[~treated].mean(axis=0)
    covariance = sum(np.cov(y[side].T) / side.sum() for side in (treated, ~treated))
    fit = fimp("y ~ treat", data, n_factors=0)
    for by in ("event", "cohort"):
        test = fit.test_pretrends(by)
        assert test.df == 3
        assert test.statistic == pytest.approx(gap @ np.linalg.solve(covariance, gap), rel=0.01)
        assert test.pvalue > stats.chi2.sf(test.statistic, 3)


def test_degrees_of_freedom_come_from_the_known_rank(fit):
    assert fit.test_pretrends().df == 6 - 2
    assert fit.test_pretrends("cohort").df == (4 - 2) + (5 - 2) + (6 - 2)
    assert fit.test_twfe().df == 3
    assert fit.test_anticipation(2).df == 2
    assert fit.test_anticipation(2, "cohort").df == 6
    assert fit.test_common_factors().df == 3 - 1


def test_placebos_that_are_zero_by_construction():
    fit = fimp(FORMULA, datasets.simulate_panel(300, 5, cohorts=[3], seed=0), n_factors=1)
    assert fit.aggregate().params.loc[:-1].tolist() == [0, 0]
    assert "zero by construction" in fit.test_pretrends().reason
    assert "no cohort has 3 pre-treatment periods" in fit.test_anticipation().reason
    assert "(fixed)" in str(fit.summary())


def test_anticipation_is_a_test_on_the_refit(data):
    refit = fit_model("qld anticipation", data).aggregate()
    assert fit_model("qld", data).test_anticipation().statistic == pytest.approx(
        refit.tvalues[-1] ** 2
    )
    short = fit_model("qld", data).test_anticipation(3)
    assert "cohorts 5" in short.note


def test_no_factors_reports_the_overidentification_test(data):
    fit = fimp(FORMULA, data, n_factors=0)
    assert tuple(fit.test_twfe()) == tuple(fit.jtest())
    assert "no loadings to compare" in fit.test_twfe().note


def test_false_nulls_are_rejected():
    data = datasets.simulate_panel(seed=0)
    treated = data["first_treated"].notna()

    def fit(extra, formula=FORMULA, **options):
        return fimp(formula, data.assign(y=data["y"] + extra), n_factors=1, **options)

    early = fit(data["time"] == data["first_treated"] - 1)
    sloped = fit(treated * data["x"], "y ~ treat + x | w1 + w2", slopes="cohort")
    tests = [
        fit(0).test_twfe(),
        early.test_anticipation(),
        early.test_pretrends(),
        fit(treated * (data["time"] == 2) * data["w1"]).test_common_factors(),
        fit(np.cos(2 * data["time"]) * (data["w1"] - data["w2"])).jtest(),
        sloped.test_equal_slopes(),
    ]
    assert max(test.pvalue for test in tests) < 1e-4


@pytest.mark.smoke
def test_true_nulls_give_uniform_pvalues():
    pvalues = []
    for seed in range(60):
        data = datasets.simulate_panel(400, 8, selection=0, seed=seed)
        with quiet():
            fit = fimp("y ~ treat + x | w1 + w2", data, n_factors=1)
            sloped = fimp("y ~ treat + x | w1 + w2", data, n_factors=1, slopes="cohort")
        pvalues.append(
            [getattr(sloped if "slopes" in name else fit, name)().pvalue for name in TESTS]
        )
    assert min(stats.kstest(column, "uniform").pvalue for column in np.transpose(pvalues)) > 0.001


def test_equivalence(fit):
    placebos = fit.aggregate().conf_int(0.1).loc[-3:-1]
    edge = placebos.abs().max(axis=None)
    assert fit.test_equivalence(edge, window=(-3, -1)).pvalue == pytest.approx(0.05)
    assert (
        fit.test_equivalence(2 * edge, window=(-3, -1)).pvalue
        < 0.05
        < fit.test_equivalence(edge / 2).pvalue
    )
    with pytest.raises(InputError, match="positive"):
        fit.test_equivalence(0)


@pytest.mark.parametrize("method", ["ridge", "twfe"])
def test_a_long_panel_skips_only_a_test_that_it_could_not_give(method, monkeypatch):
    with quiet():
        fit = fimp("y ~ treat", daily(12, 50), method=method)
    quick = fit.test_pretrends()
    monkeypatch.setattr(placebos, "_far_too_many", lambda *_: False)
    assert quick == fit.test_pretrends()
    assert 0 < quick.df <= 10
