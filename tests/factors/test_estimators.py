"""Each first stage against a plain, slow calculation or an exact truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.linalg import null_space

from factorimpute import EstimationError, IdentificationWarning, InputError, datasets

from ..helpers import assert_same, by_cohort, fit_model, impute, quiet, starts, wide
from ..plain import fimp


def cells(fit, **options):
    return fit.aggregate("cohort_time", **options).params


@pytest.mark.parametrize("weighting", ["onestep", "efficient"])
def test_qld_by_hand(data, weighting):
    y, start = wide(data, "y"), starts(data)
    never, common = start == 8, start.min()
    y = y - y[never].mean(axis=0)
    y = y - y[:, :common].mean(axis=1, keepdims=True)
    basis = null_space((np.arange(8) < common)[None].astype(float))
    w = np.column_stack([wide(data, name)[never, 0] for name in ("w1", "w2")])
    w = np.linalg.qr(w - w.mean(axis=0))[0]
    z = y[never] @ basis
    left = np.linalg.svd(z.T @ w)[0]
    theta = np.zeros(6)
    if weighting == "efficient":
        moments = np.array([np.kron(left[:, 1:].T @ a, b) for a, b in zip(z, w, strict=True)])
        slope = np.kron(np.eye(6), (left[:, 0] @ z.T @ w)[:, None])
        weights = np.linalg.inv(moments.T @ moments)
        theta = -np.linalg.solve(slope.T @ weights @ slope, slope.T @ weights @ moments.sum(axis=0))
    factor = basis @ (left[:, 1:] @ theta - left[:, 0])
    fit = fimp("y ~ treat | w1 + w2", data, n_factors=1, weighting=weighting)
    assert_allclose(cells(fit), by_cohort(data, impute(y, factor[:, None], start)), atol=1e-10)
    assert abs(np.corrcoef(fit.factors["factor 1"], factor)[0, 1]) == pytest.approx(1)


def test_no_factors_is_a_difference_in_means():
    data = datasets.simulate_panel(80, 5, cohorts=[4], never_treated=0.5, seed=0)
    y, treated = wide(data, "y"), starts(data) < 5
    change = y[:, 3:].mean(axis=1) - y[:, :3].mean(axis=1)
    fit = fimp("y ~ treat", data, n_factors=0)
    assert fit.att == pytest.approx(change[treated].mean() - change[~treated].mean())
    sizes = np.array([treated.sum(), (~treated).sum()])
    plug_in = change[treated].var() / sizes[0] + change[~treated].var() / sizes[1]
    factor = (1 / sizes).sum() / ((sizes - 1) / sizes**2).sum()
    assert fit.att_se == pytest.approx(np.sqrt(plug_in * factor))
    naive = fimp("y ~ treat", data, n_factors=0, cov_type="naive")
    assert naive.att_se == pytest.approx(pd.Series(change[treated]).sem())


@pytest.mark.parametrize(
    "model", ["qld", "qld auto", "qld covariate", "pca covariate", "pca projected"]
)
def test_without_noise_the_effects_are_exact(model, data):
    slope = 2.0 if "covariate" in model or "projected" in model else 0.0
    loading = data["w1"] + data["w2"] ** 2 + 3 * data["first_treated"].notna()
    y = data["id"] % 7 + data["time"] ** 2 + loading * np.sin(data["time"]) + slope * data["x"]
    fit = fit_model(model, data.assign(y=y + data["true_effect"]))
    assert fit.n_factors == 1
    assert_allclose(cells(fit), by_cohort(data, wide(data, "true_effect")), atol=1e-8)
    if slope:
        assert_allclose(fit.slopes.params, slope)


def test_cohort_slopes_without_noise(data):
    slope = data["first_treated"].fillna(1.0)
    y = data["w1"] * np.sin(data["time"]) + slope * data["x"] + 2 * data["treat"]
    fit = fit_model("qld cohort slopes", data.assign(y=y))
    assert fit.slopes.params.round(8).to_dict() == {"x[never]": 1, "x[5]": 5, "x[6]": 6, "x[7]": 7}
    assert fit.att == pytest.approx(2)


def test_pca_by_hand(data):
    y, start = wide(data, "y"), starts(data)
    y = y - y[start == 8].mean(axis=0)
    controls = y[start == 8] - y[start == 8].mean(axis=1, keepdims=True)
    factors = np.column_stack([np.ones(8), np.linalg.svd(controls)[2][:2].T])
    assert_allclose(
        cells(fit_model("pca", data)), by_cohort(data, impute(y, factors, start)), atol=1e-10
    )


def test_pca_with_fewer_controls_than_periods():
    data = datasets.simulate_panel(
        40, 40, never_treated=0.3, n_factors=2, serial_correlation=0, seed=0
    )
    n_controls = (starts(data) == 40).sum()
    assert n_controls < 20
    with quiet():
        fit = fimp("y ~ treat", data, method="pca")
        with pytest.raises(EstimationError, match=f"at most {n_controls - 1} factors"):
            fimp("y ~ treat", data, method="pca", n_factors=n_controls)
    assert fit.n_factors == 2
    assert abs(fit.att - data.attrs["att"]) < 3 * fit.att_se


@pytest.mark.parametrize("n_factors", [0, 1, 2, 3])
def test_pca_finds_the_factor_count(n_factors):
    with quiet():
        found = [
            fimp(
                "y ~ treat", datasets.simulate_panel(n_factors=n_factors, seed=seed), method="pca"
            ).n_factors
            for seed in range(5)
        ]
    assert found == [n_factors] * 5


def test_pca_warns_about_short_panels(data):
    with pytest.warns(IdentificationWarning, match="serially correlated"):
        fimp("y ~ treat", data, method="pca", n_factors=1)


@pytest.mark.parametrize("averages", ["all", "covariates"])
@pytest.mark.parametrize("slopes", ["pooled", "cohort"])
def test_cce_by_hand(data, averages, slopes):
    y, x, start = wide(data, "y"), wide(data, "x"), starts(data)
    means = [v[start == 8].mean(axis=0) for v in ((y, x) if averages == "all" else (x,))]
    total, on_x = (impute(v, np.column_stack([np.ones(8), *means]), start.min()) for v in (y, x))
    pre_y, pre_x = total[:, : start.min()], on_x[:, : start.min()]
    groups = start if slopes == "cohort" else np.zeros_like(start)
    slope = np.array(
        [(pre_x * pre_y)[groups == g].sum() / (pre_x**2)[groups == g].sum() for g in groups]
    )
    fit = fimp("y ~ treat + x", data, method="cce", averages=averages, slopes=slopes)
    assert_allclose(cells(fit), by_cohort(data, total), atol=1e-10)
    assert_allclose(cells(fit, covariate="x"), by_cohort(data, on_x), atol=1e-10)
    assert_allclose(
        cells(fit, component="indirect"), by_cohort(data, slope[:, None] * on_x), atol=1e-10
    )
    assert_allclose(
        cells(fit, component="direct"), by_cohort(data, total - slope[:, None] * on_x), atol=1e-10
    )


def test_cce_needs_pre_periods(data):
    with pytest.raises(InputError, match="needs 5 pre-treatment periods.*cohorts 5"):
        fimp("y ~ treat + x + I(x ** 2)", data, method="cce")


@pytest.mark.parametrize(
    ("formula", "dummies", "options"),
    [
        ("y ~ treat", "", {}),
        ("y ~ treat + x", "+ x", {}),
        ("y ~ treat + x | w1", "+ x + C(time):w1", {}),
        ("y ~ treat", "+ C(id):time", {"observed_factors": "trend"}),
    ],
)
def test_twfe_against_dummy_regression(formula, dummies, options, data):
    data = data[data["id"] <= 60]
    untreated = data[data["treat"] == 0]
    with quiet():
        ols = smf.wls(f"y ~ C(id) + C(time) {dummies}", untreated, weights=untreated["size"]).fit()
        fit = fimp(formula, data, method="twfe", weights="size", **options)
    expected = ols.predict(data)[data["first_treated"].notna()]
    assert_allclose(fit.counterfactual()["imputed"], expected, atol=1e-8)
    if "x" in dummies:
        assert fit.slopes.params["x"] == pytest.approx(ols.params["x"])


def test_observed_factors_by_hand(data):
    series = pd.DataFrame({"oil": np.sin(np.arange(12.0))}, index=range(12)).iloc[::-1]
    y, start = wide(data, "y"), starts(data)
    known = np.column_stack([np.ones(8), np.sin(np.arange(1.0, 9))])
    expected = by_cohort(data, impute(y - y[start == 8].mean(axis=0), known, start.min()))
    assert_allclose(cells(fimp("y ~ treat", data, observed_factors=series)), expected, atol=1e-10)
    trend = pd.DataFrame({"t": 1e6 + 3 * np.arange(8)}, index=range(1, 9))
    assert_same(fit_model("qld trend", data, observed_factors=trend), fit_model("qld trend", data))


@pytest.mark.parametrize("model", ["qld trend", "pca", "cce outcome alone", "twfe"])
def test_unit_trends_are_absorbed(model, data):
    moved = data.assign(y=data["y"] + data["time"] * np.cos(data["id"]))
    assert_same(*(fit_model(model, frame, observed_factors="trend") for frame in (moved, data)))


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        (pd.DataFrame({"a": [1.0, 2.0]}, index=[1, 2]), "none or several for 3"),
        (pd.DataFrame({"a": np.ones(8)}, index=range(1, 9)), "constant or collinear"),
        (pd.DataFrame({"a": [np.nan, *range(7)]}, index=range(1, 9)), "missing values for 1"),
        (np.arange(8), "indexed by period"),
        ("trends", "Did you mean 'trend'"),
    ],
)
def test_bad_observed_factors(factors, message, data):
    with pytest.raises(InputError, match=message):
        fimp("y ~ treat", data, observed_factors=factors)


def test_anticipation_moves_the_start(data):
    earlier = data.assign(treat=(data["time"] >= data["first_treated"] - 1).astype(int))
    allowed, moved = fit_model("qld anticipation", data), fit_model("qld", earlier)
    assert_allclose(allowed.aggregate().params, moved.aggregate().params)
    assert allowed.att == pytest.approx(moved.aggregate("overall", window=(1, 9)).params.iloc[0])


def test_small_control_groups_stop_at_one_step():
    data = datasets.simulate_panel(70, seed=0)
    assert (starts(data) == 10).sum() < 2 * 9 * 2
    with quiet():
        auto = fimp("y ~ treat | w1 + w2", data)
        assert_same(
            auto, fimp("y ~ treat | w1 + w2", data, n_factors=auto.n_factors, weighting="onestep")
        )
    text = " ".join(str(auto.summary()).split())
    assert "one-step" in text
    assert "Bartlett" in text


def test_too_few_controls_to_choose_the_count():
    data = datasets.simulate_panel(60, never_treated=0.15, seed=0)
    with pytest.raises(InputError, match="Give n_factors"):
        fimp("y ~ treat | w1 + w2", data, weighting="published")
    with pytest.warns(IdentificationWarning, match="too few to test"):
        fit = fimp("y ~ treat | w1 + w2", data)
    assert "(by prediction)" in str(fit.summary())
    samples = (datasets.simulate_panel(60, never_treated=0.15, seed=seed) for seed in range(15))
    with quiet():
        counts = [fimp("y ~ treat | w1 + w2", sample).n_factors for sample in samples]
    assert counts.count(1) > len(counts) / 2  # The true count, from about nine controls.
    with pytest.raises(EstimationError, match="singular"):
        fimp("y ~ treat | w1 + w2", data, n_factors=1, weighting="efficient")


def test_rejecting_every_count_warns():
    with pytest.warns(IdentificationWarning, match="Every testable factor count was rejected"):
        fit = fimp("y ~ treat | w1 + w2", datasets.simulate_panel(n_factors=3, seed=0))
    assert fit.n_factors == 2
    assert "exactly identified" in fit.jtest().reason


def test_useless_instruments_warn():
    data = datasets.simulate_panel(instrument_noise=1e3, seed=0)
    with pytest.warns(IdentificationWarning, match="Weak instruments"):
        fimp("y ~ treat | w1 + w2", data, n_factors=2)


def test_a_doubtful_automatic_count_warns():
    """A faint second factor escapes the test, but the treated units load heavily on it."""
    data = datasets.simulate_panel(150, n_instruments=3, seed=0)
    loading = 0.1 * (data["w2"] - data["w3"]) + 30 * data["first_treated"].notna()
    data["y"] += loading * np.cos(data["time"])
    with pytest.warns(IdentificationWarning, match="too few factors.*n_factors=2"):
        assert fimp("y ~ treat | w1 + w2 + w3", data).n_factors == 1
