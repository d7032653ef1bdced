"""Ridge QLD against plain calculations and known truths."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import sqrtm, toeplitz
from scipy.optimize import brentq, minimize
from scipy.special import expit

from factorimpute import EstimationError, InputError, datasets

from ..helpers import allowed, by_cohort, quiet, reopened, results_of, starts, wide
from ..plain import fimp

FORMULA = "y ~ treat | w1 + w2"


def two_factors_with_gaps(rng):
    """400 units a side and six pre-periods. 30% of the cells are missing, by both loadings."""
    design = {"cohorts": [7], "never_treated": 0.5, "n_factors": 2, "serial_correlation": 0}
    data = datasets.simulate_panel(800, 10, **design, instrument_noise=0, seed=rng)
    chance = expit(stats.zscore(data["w1"] + data["w2"]) - 1)
    for name in ("w1", "w2"):
        data[name] += rng.normal(size=801)[data["id"]]
    return data[rng.random(len(data)) > chance * 0.3 / chance.mean()]


def stationary_by_hand(sample):
    """The mix of the eight parts with the highest Gaussian likelihood, by a general optimiser."""
    lags, step = np.arange(len(sample) + 1), np.diff(np.eye(len(sample) + 1), axis=0)
    levels = {r: step @ toeplitz(r**lags) @ step.T for r in (0.0, 0.5, 0.8, 0.93)}
    steps = {r: toeplitz(r ** lags[:-1]) for r in (0.0, 0.6, 0.9, 1.0)}
    parts = [levels[0], steps[0], levels[0.5], steps[0.6], levels[0.8], levels[0.93], steps[0.9]]
    parts = np.array([*parts, steps[1]])[: max(len(sample), 2)]

    def deviance(mix):
        covariance = np.tensordot(mix, parts, 1)
        return np.linalg.slogdet(covariance)[1] + np.trace(np.linalg.solve(covariance, sample))

    best = minimize(deviance, np.ones(len(parts)), bounds=[(1e-9, None)] * len(parts), tol=1e-12)
    return np.tensordot(best.x, parts, 1)


def noise_by_hand(left, df):
    """S and G from the controls' residuals, in first differences."""
    (n, k), sample = left.shape, left.T @ left / df
    target = stationary_by_hand(sample)
    for _ in range(2):
        root = sqrtm(target)
        white = left @ np.linalg.inv(root)
        lengths = np.sum(white**2, axis=1)
        short = white * np.sqrt(np.minimum(1, 3 * np.median(lengths) / lengths))[:, None]
        values, vectors = np.linalg.eigh(short.T @ short / df)
        clear = values > 1.3 * (1 + np.sqrt(k / df)) ** 2
        values, vectors = values[clear], vectors[:, clear]
        rest = white - white @ vectors @ vectors.T
        own = root @ vectors * np.sqrt(values - 1)
        target = stationary_by_hand(root @ (rest.T @ rest / df + vectors @ vectors.T) @ root)
    share = 2 * (k + 1) / (2 * (k + 1) + n)
    return (1 - share) * sample + share * (target + own @ own.T), own


def by_hand(data, columns, kappa):
    """Each treated unit's effects, in first differences, one unit at a time."""
    y, start = np.diff(wide(data, "y")), starts(data)
    n_periods = y.shape[1] + 1
    controls = start == n_periods
    w = np.array([wide(data, name)[:, 0] for name in columns]).reshape(-1, len(y)).T
    w = w - w[controls].mean(axis=0)
    if columns:
        w = w @ np.linalg.inv(np.linalg.cholesky(w[controls].T @ w[controls] / controls.sum())).T
    regressors = np.column_stack([np.ones(len(y)), w])
    slopes = np.linalg.lstsq(regressors[controls], y[controls], rcond=None)[0]
    left = y - regressors @ slopes
    noise, own = noise_by_hand(left[controls], controls.sum() - regressors.shape[1])
    prior = noise + kappa * (slopes[1:].T @ slopes[1:] + own @ own.T)
    effects = np.full((len(y), n_periods), np.nan)
    for i in np.flatnonzero(~controls):
        k = start[i] - 1
        errors = left[i, k:] - prior[k:, :k] @ np.linalg.solve(prior[:k, :k], left[i, :k])
        effects[i, k + 1 :] = errors.cumsum()
    return by_cohort(data, effects)


@pytest.mark.parametrize("columns", [[], ["w1", "w2"]])
def test_effects_are_best_linear_predictions(data, columns):
    """Four steps of scoring come near the optimiser's mix, and do not reach it."""
    fit = fimp(f"y ~ treat | {' + '.join(columns) or 1}", data, method="ridge")
    expected = by_hand(data, columns, fit._fitted.fit.prior.kappa)
    found = fit.aggregate("cohort_time").params.to_numpy()
    assert_allclose(found[np.isfinite(expected)], expected[np.isfinite(expected)], atol=5e-3)


def test_the_penalty_runs_from_no_factor_model_to_qld(data):
    data = datasets.simulate_panel(20_000, cohorts=[7], n_instruments=1, seed=0)
    with quiet():
        fit, qld = fimp("y ~ treat | w1", data, method="ridge"), fimp("y ~ treat | w1", data)
    path, truth = fit.sensitivity()["estimate"], data.attrs["att"]
    assert path[1.0] == pytest.approx(fit.att)
    assert path[np.inf] == pytest.approx(np.nanmean(by_hand(data, ["w1"], 0)), abs=1e-4)
    assert abs(fit.att - truth) < 3 * fit.att_se < abs(path[np.inf] - truth)
    assert abs(fit.att - qld.att) < qld.att_se


@pytest.mark.parametrize(("formula", "noise"), [(FORMULA, 1), (FORMULA, 1e4), ("y ~ treat", 1)])
@pytest.mark.smoke
def test_coverage_with_strong_useless_and_no_instruments(formula, noise):
    covers = []
    for seed in range(100):
        data = datasets.simulate_panel(instrument_noise=noise, seed=seed)
        with quiet():
            lower, upper = (
                fimp(formula, data, method="ridge").aggregate("overall").conf_int().iloc[0]
            )
        covers.append(lower < data.attrs["att"] < upper)
    assert np.mean(covers) >= 0.9


def test_the_variance_by_hand():
    """One cohort and one own factor, in first differences, with κ's posterior by quadrature."""
    data = datasets.simulate_panel(120, 8, cohorts=[6], n_factors=0, seed=0)
    loadings = np.random.default_rng(1).normal(size=121)[data["id"]] + data["first_treated"].notna()
    data["y"] += loadings * np.array([0, 3, -2, 1, 4, -1, -3, 2, 5])[data["time"]]
    data["y"] += data["first_treated"].notna() * 0.6 * np.cos(3 * data["time"])
    y, controls = np.diff(wide(data, "y")), starts(data) == 8
    e, n, n_treated = y - y[controls].mean(axis=0), controls.sum(), (~controls).sum()
    with quiet():
        fit = fimp("y ~ treat", data, method="ridge")
    prior, pre = fit._fitted.fit.prior, np.s_[:4, :4]
    noise, (own,) = np.diff(np.diff(prior.noise), axis=0), np.diff(prior.paths.T)
    gap, s, signal = e[~controls, :4].mean(axis=0), 1 / n + 1 / n_treated, np.outer(own, own)

    def of_gap(kappa, scale):
        return (kappa * (signal + noise / (2 * n)) + scale * noise)[pre]

    roots = np.geomspace(1e-4, 1e3, 2000)
    posterior = [stats.multivariate_normal.pdf(gap, cov=of_gap(root**2, s)) for root in roots]
    posterior *= stats.halfcauchy.pdf(roots) * roots
    kappa = np.exp(np.average(np.log(roots**2), weights=posterior))
    whole = noise + kappa / (s + kappa / (2 * n)) * signal
    precision, late = np.linalg.inv(whole[pre]), np.array([3, 2, 1]) / 3
    b = np.append(-precision @ whole[:4, 4:] @ late, late)
    assert fit.att == pytest.approx(e[~controls].mean(axis=0) @ b, rel=1e-4)

    early, scores = e[controls, :4], e[controls] @ np.linalg.solve(noise, own)
    on_noise = n / (16 + n) / (n - 1) * np.einsum("is,st,it->i", early, precision, early)
    left_out = e[controls] @ b / (1 - on_noise - scores**2 / n)
    omega = (1 + scores * ((whole - noise)[0, 0] / own[0] ** 2 * own[:4] @ precision @ gap)) / n
    misfit = np.einsum("is,si->i", early, np.linalg.solve(noise[pre], early.T))
    c = max(np.sum(misfit / (1 - on_noise)) / (4 * (n - 1)), 1)
    tau = brentq(lambda tau: gap @ np.linalg.solve(of_gap(kappa, c * (s + tau)), gap) - 4, 0, 99)

    sandwich = (e[~controls] @ b).var() / n_treated + np.sum((omega * left_out) ** 2)
    factor = s / (s - 1 / n**2 - 1 / n_treated**2)
    unspanned = 2 * tau * (1 - 1 / n_treated) + kappa / (2 * n)
    allowance = kappa * (own @ b) ** 2 + unspanned * np.sum(left_out**2) / (n - 1)
    assert fit.att_se**2 == pytest.approx(factor * sandwich + allowance, rel=2e-3)


def test_the_allowance_does_not_hide_a_pre_trend():
    """The treated units have a trend of their own, which no control shows."""
    data = datasets.simulate_panel(n_factors=0, seed=0)
    data["y"] += data["first_treated"].notna() * data["time"]
    with quiet():
        fit = fimp("y ~ treat", data, method="ridge")
    assert fit.test_pretrends().pvalue < 1e-6
    assert fit.test_anticipation().pvalue < 1e-3
    # The allowance is nearly all of the variance, and its size rests on a few pre-periods.
    assert fit.aggregate("overall").df.iloc[0] < 10


@pytest.mark.parametrize("n_pre", [1, 2, 3])
def test_few_pre_periods_do_not_leave_the_interval_to_the_prior(n_pre):
    """The two sides' mean paths are made exactly parallel, so no gap is seen."""
    data = datasets.simulate_panel(400, 5, cohorts=[n_pre + 1], n_factors=0, seed=0)
    data["y"] -= data.groupby(["time", data["first_treated"].isna()])["y"].transform("mean")
    with quiet():
        ridge, twfe = (fimp("y ~ treat", data, method=method) for method in ("ridge", "twfe"))
    assert ridge.att_se < 1.02 * twfe.att_se
    assert ridge.aggregate("overall").df.iloc[0] > 100


def test_gaps_by_loading_leave_little_bias():
    errors, covers = [], []
    for seed in range(25):
        data = two_factors_with_gaps(np.random.default_rng(seed))
        data["y"] -= data["true_effect"]
        with quiet():
            fit = fimp("y ~ cohort(first_treated) | w1 + w2", data, method="ridge", missing="keep")
        errors.append(fit.att)
        covers.append(fit.aggregate("overall").pvalues.iloc[0] > 0.05)
    assert abs(np.mean(errors)) < np.std(errors)
    assert np.mean(covers) > 0.9


@settings(max_examples=5)
@given(st.integers(0, 99))
def test_one_missing_cell_changes_little(seed):
    data = datasets.simulate_panel(300, 8, seed=seed)
    cell = data.index[(data["first_treated"] == 7) & (data["time"] == 2)][0]
    with quiet():
        whole, gappy = (
            fimp(FORMULA, frame, method="ridge", missing="keep")
            for frame in (data, data.drop(cell))
        )
    assert abs(gappy.att - whole.att) < 0.1 * whole.att_se
    assert gappy.att_se == pytest.approx(whole.att_se, rel=0.03)


@pytest.mark.parametrize(
    ("formula", "missing"), [("", 0), ("", 0.15), (" | w1 + w2", 0), (" + x | w1", 0)]
)
def test_a_held_out_placebo_is_the_refit_without_its_period(data, formula, missing):
    data = data[(np.random.default_rng(0).random(len(data)) >= missing) | (data["time"] < 3)]
    with quiet():
        fit, early = (
            fimp(
                f"y ~ cohort(first_treated){formula}",
                data,
                method="ridge",
                missing="keep",
                anticipation=k,
            )
            for k in (0, 1)
        )
    refit = early._fitted
    if kappa := fit._fitted.fit.prior.kappa:
        stage = replace(refit.stage, penalty=refit.fit.prior.kappa / kappa)
        refit = replace(refit, stage=stage).refit(refit.sample)
    expected = results_of(refit, fit).aggregate("event").params[-1]
    held_out = fit.aggregate("event", placebos="held_out")
    assert held_out.params[-1] == pytest.approx(expected)
    assert_allclose(held_out.to_frame().loc[0:], fit.aggregate("event").to_frame().loc[0:])
    by_unit = fit.counterfactual().groupby("event_time")["effect"].mean()
    assert_allclose(by_unit, held_out.params)


@pytest.mark.parametrize("options", [{}, {"control": "notyet"}, {"absorb": "region:time"}])
def test_a_planted_dip_is_shown_at_its_size(options):
    data = datasets.simulate_panel(1000, 12, seed=0).assign(region=lambda d: d["id"] % 5)
    data["y"] -= 3 * (data["time"] - data["first_treated"] == -1)
    with quiet():
        fit = fimp(FORMULA, data, method="ridge", **options)
    # Later adopters carry the dip into the period effects, unless the fit stops before it.
    kind = (
        {"placebos": "forecast", "horizon": 1} if "control" in options else {"placebos": "held_out"}
    )
    assert fit.aggregate("event", **kind).params[-1] == pytest.approx(-3, abs=0.6)


@pytest.mark.parametrize("kind", ["multiplier", "nonparametric"])
def test_held_out_placebos_keep_the_bootstrap(data, kind):
    with quiet():
        fit = fimp("y ~ treat", data, method="ridge")
    resampled = reopened(fit.bootstrap(kind, draws=100, progress=False))
    ours, analytic = (f.aggregate("event", placebos="held_out") for f in (resampled, fit))
    assert ours.cov_type == "bootstrap"
    assert_allclose(ours.params, analytic.params)
    assert_allclose(ours.bse, analytic.bse, rtol=0.25)
    assert_allclose(ours.bse.loc[0:], resampled.aggregate("event").bse.loc[0:])


@pytest.mark.parametrize("control", ["never", "notyet"])
def test_plots_can_show_its_held_out_predictions(control):
    data = datasets.simulate_panel(40, 12, cohorts=[9], seed=0)
    with quiet():
        fit = fimp("y ~ treat", data, method="ridge", control=control)
    held_out = fit.aggregate("event", placebos="held_out").params
    ax, gaps = (
        plot(placebos="held_out") for plot in (fit.plot_counterfactual, fit.plot_placebo_gaps)
    )
    observed, imputed = (line.get_ydata() for line in ax.lines[:2])
    assert_allclose(observed - imputed, held_out)
    (treated,) = (line for line in gaps.lines if line.get_label().startswith("Treated"))
    assert_allclose(treated.get_ydata(), held_out)
    assert all("held out" in each.get_xlabel() for each in (ax, gaps))


def test_period_weights_reproduce_the_effect(data):
    fit = fimp("y ~ treat", data, method="ridge")
    weights, y, start = fit.period_weights(), wide(data, "y"), starts(data)
    assert_allclose(weights.sum(axis=1), 1)
    gap = y[start == 5].mean(axis=0) - y[start == 8].mean(axis=0)
    assert fit.aggregate("cohort").params[6] == pytest.approx(
        gap[5:].mean() - weights.loc[6].dropna() @ gap[:5]
    )


def test_summary_tests_and_refusals(data):
    with quiet():
        fit = fimp(FORMULA, data, method="ridge")
    text = " ".join(str(fit.summary()).split())
    assert all(part in text for part in ("Brown and Butts, 1 factor", "TWFE", "no published proof"))
    assert (
        fit.test_twfe().pvalue
        < 0.01
        < min(fit.test_pretrends().pvalue, fit.test_anticipation().pvalue)
    )
    assert fit.test_n_factors()["pvalue"][0] < 0.01
    for options in ({"n_factors": 1}, {"effects": "none"}, {"weighting": "onestep"}):
        with pytest.raises(InputError):
            fimp(FORMULA, data, method="ridge", **options)


def test_a_unit_whose_one_untreated_cell_shows_no_loading_is_reported():
    data = datasets.simulate_panel(seed=0)
    lone = (data["first_treated"] == 6) & (data["id"] % 2 == 0)
    gappy = data[~(lone & (data["time"] < 5))]
    with pytest.warns(UserWarning, match="too few untreated periods for the loadings"):
        fit = fimp("y ~ treat | w1 + w2", gappy, method="ridge", missing="keep")
    assert set(fit.dropped["unit"]) == set(data.loc[lone, "id"])
    assert (
        abs(fit.att - fit.counterfactual()["event_time"].loc[lambda e: e >= 0].mean() / 2 - 1) < 0.2
    )


@pytest.mark.parametrize("formula", ["y ~ treat", "y ~ treat | w1 + w2"])
@pytest.mark.parametrize("control", ["never", "notyet"])
@pytest.mark.parametrize("untreated", ["id + time", "id**0.5 + log(time)", "0 * id"])
def test_outcomes_without_noise_are_fitted_exactly_or_refused(formula, control, untreated):
    data = datasets.simulate_panel(200, seed=0)
    data["y"] = data.eval(f"{untreated} + 2 * treat")
    with quiet(), suppress(EstimationError):
        assert fimp(formula, data, method="ridge", control=control).att == pytest.approx(2)


@pytest.mark.parametrize("shape", [(16, 20), (12, 6)])
@pytest.mark.many_cases
def test_a_draw_that_the_instruments_fit_exactly_is_left_out(shape):
    data = datasets.simulate_panel(*shape, cohorts=[shape[1] - 2], never_treated=0.6, seed=0)
    with quiet():
        fit = fimp("y ~ treat | w1 + w2", data, method="ridge")
        assert fit.bootstrap(draws=300, progress=False).att_se < 10 * fit.att_se
    with pytest.raises(EstimationError, match="no noise"):
        fimp("I(id + w1 * np.sin(time)) ~ treat | w1", data, method="ridge")


@pytest.mark.parametrize("options", [{}, {"observed_factors": "trend", "weights": "id"}])
def test_where_fixed_effects_fit_the_controls_exactly_any_weights_give_the_effect(options):
    data = datasets.simulate_panel(20, 12, seed=0)
    with quiet():
        fit = fimp("I(id + time + treat) ~ treat", data, method="ridge", **options)
    assert fit.att == pytest.approx(1)


def test_refits_stay_exact_when_the_instruments_explain_nearly_everything():
    data = datasets.simulate_panel(18, 120, cohorts=[100], never_treated=0.8, seed=0)
    gap, noise = 3 * data["first_treated"].notna(), np.random.default_rng(0).normal(size=len(data))
    data["y"] = (data["w1"] + gap) * np.sin(data["time"]) + data["treat"] + 1e-5 * noise
    with quiet():
        jackknife = fimp("y ~ treat | w1", data, method="ridge").jackknife(progress=False)
        refits = [
            fimp("y ~ treat | w1", data[data["id"] != i], method="ridge").att for i in range(1, 19)
        ]
    allowance = allowed(jackknife)
    assert (jackknife.att_se**2 - allowance) / np.var(refits) == pytest.approx(17, rel=1e-3)
