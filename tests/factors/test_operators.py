"""Operators that are never written out, against plain matrices."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from factorimpute import InputError, datasets
from factorimpute.factors.masked.prediction import Predictor, Root
from factorimpute.panel import limits
from factorimpute.panel.design import FreePaths
from factorimpute.tools.linalg import complement

from ..helpers import allowed, quiet
from ..plain import fimp


def plain(mask, regressors, covariance):
    """W and the prediction errors of one pattern, by inverting its own covariance."""
    inverse = np.zeros_like(covariance)
    inverse[np.ix_(mask, mask)] = np.linalg.inv(covariance[np.ix_(mask, mask)])
    loadings = np.linalg.solve(regressors.T @ inverse @ regressors, regressors.T @ inverse)
    weights = inverse - inverse @ regressors @ loadings
    return weights, np.eye(len(mask)) - regressors @ loadings - covariance @ weights


@given(st.integers(0, 1000), st.sampled_from([0, 0.1, 0.6]), st.integers(1, 4), st.integers(4, 12))
def test_the_low_rank_form_is_generalised_least_squares(seed, missing, n_patterns, end):
    rng = np.random.default_rng(seed)
    masks = (rng.random((n_patterns, 12)) >= missing) & (np.arange(12) < end)
    masks[:, 1:3] = True
    regressors, root, more = (
        rng.normal(size=(12, 2)),
        rng.normal(size=(12, 30)),
        rng.normal(size=(12, 1)),
    )
    covariance = root @ root.T + more @ more.T
    predictor = Predictor(masks, regressors, Root.of(root @ root.T, more))
    weights, errors = map(
        np.array, zip(*(plain(m, regressors, covariance) for m in masks), strict=True)
    )
    paths, sets = rng.normal(size=(n_patterns, 12)), rng.normal(size=(2, n_patterns, 12))
    for operators, expected in (
        (predictor.weights, weights),
        (predictor.errors, errors),
        (predictor.errors.transposed(), errors.swapaxes(1, 2)),
        (predictor.error_covariance(), errors @ covariance @ errors.swapaxes(1, 2)),
        (predictor.posterior_covariance(), covariance - covariance @ weights @ covariance),
    ):
        pairs = [
            (operators.dense, expected),
            (operators.apply(paths, slice(None)), np.einsum("pts,ps->pt", expected, paths)),
            (operators.total(paths[:, :2]), np.einsum("pj,pts->jts", paths[:, :2], expected)),
            (operators.row_sums(sets), np.einsum("jpt,pts->jts", sets, expected)),
            (operators.entries_on_diagonal(), np.einsum("ptt->pt", expected)),
        ]
        for ours, theirs in pairs:
            assert_allclose(ours, theirs, atol=1e-8 * max(np.abs(theirs).max(), 1))


def test_a_sum_over_few_gaps_in_a_long_panel():
    rng = np.random.default_rng(0)
    masks, root = rng.random((3, 80)) > 0.02, rng.normal(size=(80, 200))
    predictor = Predictor(masks, np.ones((80, 1)), Root.of(root @ root.T))
    expected = sum(plain(mask, np.ones((80, 1)), root @ root.T)[0] for mask in masks)
    assert_allclose(predictor.weights.total(np.ones((3, 1)))[0], expected, atol=1e-12)


@pytest.mark.parametrize("formula", ["y ~ treat", "y ~ treat | w1 + w2"])
def test_refits_with_fewer_controls_than_periods_equal_whole_fits(formula):
    data = datasets.simulate_panel(14, 40, cohorts=[30, 35], never_treated=0.6, seed=0)
    call = {"method": "ridge", "weights": "size", "observed_factors": "trend"}
    data["size"] = 1 + data["id"] % 3
    with quiet():
        jackknife = fimp(formula, data, **call).jackknife(progress=False)
        refits = [fimp(formula, data[data["id"] != i], **call).att for i in data["id"].unique()]
    allowance = allowed(jackknife)
    assert jackknife.att_se**2 - allowance == pytest.approx(13 * np.var(refits), rel=1e-8)


@given(st.integers(0, 1000), st.integers(0, 3), st.sampled_from([0, 0.3]))
def test_the_free_paths_are_those_of_a_complete_qr(seed, n_known, unseen):
    rng = np.random.default_rng(seed)
    seen = (rng.random(9) >= unseen) | (np.arange(9) < 4)
    columns, paths = rng.normal(size=(seen.sum(), n_known)), rng.normal(size=(2, 3, 9))
    free, expected = FreePaths.beside(columns, seen), np.zeros((9, seen.sum() - n_known))
    expected[seen] = complement(columns)
    assert_allclose(free.dense, expected, atol=1e-12)
    assert_allclose(free.paths(free.coordinates(paths)), paths @ expected @ expected.T, atol=1e-12)


def test_a_year_of_daily_spells():
    data = datasets.simulate_panel(200, 365, seed=0)

    def fit(starts):
        data["treat"] = (data["id"] % 2 == 0) & (data["time"] - starts).between(0, 6)
        with quiet():
            return fimp("y ~ treat", data, method="twfe", carryover=1)

    few = fit(100 + 50 * (data["id"] % 4))
    assert few.att == pytest.approx(few.resid[data["treat"]].mean())
    many = fit(100 + data["id"])
    assert many.att == pytest.approx(many.resid[data["treat"]].mean())


def test_dropped_units_do_not_count_towards_the_limit_on_starts(monkeypatch):
    monkeypatch.setattr(limits.check_cells, "__defaults__", ("cohorts", 36))
    data = datasets.simulate_panel(100, 12, seed=0)
    start = np.where(data["id"] < 10, 2 + data["id"], 5)
    data["treat"] = (data["id"] < 50) & (data["time"] - start).between(0, data["id"] % 4)
    with quiet():
        with pytest.raises(InputError, match="9 cohorts × 12 periods is above"):
            fimp("y ~ treat", data, method="twfe", carryover=0)
        incomplete = data[(data["id"] >= 10) | (data["time"] > 1)]
        fit = fimp("y ~ treat", incomplete, method="twfe", carryover=0)
    assert "after exit. 4 groups of cells × 12 periods" in fit.test_carryover().reason


def test_ridge_with_gaps_ignores_huge_unit_effects():
    data = datasets.simulate_panel(120, 16, seed=0)
    data = data[np.random.default_rng(0).random(len(data)) > 0.15]
    with quiet():
        plain, shifted = (
            fimp("y ~ cohort(first_treated) | w1 + w2", frame, method="ridge", missing="keep")
            for frame in (data, data.assign(y=data["y"] + 1e6 * (data["id"] % 7)))
        )
    assert_allclose([shifted.att, shifted.att_se], [plain.att, plain.att_se], rtol=1e-7)


def test_ridge_with_gaps_keeps_few_predictors():
    data = datasets.simulate_panel(200, 120, cohorts=[60, 80, 100], seed=0)
    data = data[(data["time"] > data["id"] % 50) & (data["id"] % 120 != data["time"])]
    tracemalloc.start()
    try:
        with quiet():
            fimp("y ~ cohort(first_treated) | w1", data, method="ridge", missing="keep")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 5 * data.memory_usage().sum() + 50 * 2**20
