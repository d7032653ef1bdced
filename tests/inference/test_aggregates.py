import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from factorimpute import InferenceWarning, InputError, datasets

from ..helpers import every_method, fit_model, plain_sandwich
from ..plain import fimp

KEYS = {
    "event": ["event_time"],
    "cohort": ["cohort"],
    "time": ["time"],
    "cohort_time": ["cohort", "time"],
}


def unit_effects(fit, data):
    return fit.counterfactual().reset_index().merge(data[["id", "time", "size", "state"]])


def own_placebos(model, kind):
    """Before treatment, ridge's counterfactual is its held-out prediction."""
    held_out = model == "ridge" and kind in ("event", "cohort_time")
    return {"placebos": "held_out"} if held_out else {}


def mean_by(rows, keys):
    sums = rows.assign(total=rows["effect"] * rows["size"]).groupby(keys)[["total", "size"]].sum()
    return sums["total"] / sums["size"]


@pytest.mark.parametrize("kind", KEYS)
@every_method
def test_aggregates_average_the_unit_effects(model, kind, data):
    fit = fit_model(model, data, weights="size")
    rows = unit_effects(fit, data)
    after = rows[rows["event_time"] >= 0]
    expected = mean_by(rows if kind in ("event", "cohort_time") else after, KEYS[kind])
    found = fit.aggregate(kind, **own_placebos(model, kind)).params
    assert list(found.index) == list(expected.index)
    assert_allclose(found, expected, atol=1e-10)
    assert fit.att == pytest.approx(np.average(after["effect"], weights=after["size"]))
    assert_allclose(rows["observed"] - rows["imputed"], rows["effect"], atol=1e-10)


@pytest.mark.parametrize("model", ["qld no factors", "pca covariate", "cce", "twfe everything"])
@pytest.mark.many_cases
def test_standard_errors_are_derivatives_in_each_units_weight(model):
    """The infinitesimal jackknife needs no formula, and sees the cohort shares move."""
    data = datasets.simulate_panel(
        60, 6, cohorts=[5, 6], never_treated=0.6, serial_correlation=0, effect=5, seed=0
    )
    options = {"component": "direct"} if model == "cce" else {}

    def overall(unit):
        nudged = data.assign(weight=1 + 1e-6 * (data["id"] == unit))
        fit = plain_sandwich(fit_model(model, nudged, weights="weight"))
        return fit.aggregate("overall", **options)

    base = overall(0)
    influence = (
        np.array([overall(unit).params.iloc[0] - base.params.iloc[0] for unit in range(1, 61)])
        / 1e-6
    )
    post = data.groupby("id")["treat"].sum()
    # TWFE's controls are all the cells that are untreated once any unit is treated.
    controls = 2 - post if model.startswith("twfe") else 1 * (post == 0)
    sides = np.array([(cells**2).sum() / cells.sum() ** 2 for cells in (post, controls)])
    factor = sides.sum() / (sides * (1 - sides)).sum()
    assert base.bse.iloc[0] == pytest.approx(np.sqrt(factor * influence @ influence), rel=1e-4)


def test_windows(fit, data):
    rows = unit_effects(fit, data.assign(size=1))
    binned = fit.aggregate("event", window=(-2, 1))
    expected = mean_by(rows.assign(event_time=rows["event_time"].clip(-3, 2)), "event_time")
    assert_allclose(binned.params, expected)
    assert "<=-3" in str(binned)
    assert ">=2" in str(binned)
    assert_allclose(fit.aggregate("event", window=(-2, 1), binned=False).params, expected.loc[-2:1])
    short = rows[rows["event_time"].between(0, 1)]
    assert fit.aggregate("overall", window=(0, 1)).params.iloc[0] == pytest.approx(
        short["effect"].mean()
    )
    kept = rows[(rows["cohort"] <= 6) & rows["event_time"].between(-2, 2)]
    assert_allclose(
        fit.aggregate("event", window=(-2, 2), balanced=True).params, mean_by(kept, "event_time")
    )


def test_own_weights_match_a_contrast(fit):
    found = fit.aggregate("overall", weights={(5, 5): 1, (6, 8): 3})
    contrast = fit.t_test("0.25 * ATT(5, 5) + 0.75 * ATT(6, 8)")
    assert_allclose(
        [found.params.iloc[0], found.bse.iloc[0]], [contrast.effect.item(), contrast.sd.item()]
    )
    equal = fit.aggregate("event", weights=pd.Series(1.0, [5, 6, 7])).params[0]
    assert equal == pytest.approx(fit.params[["ATT(5, 5)", "ATT(6, 6)", "ATT(7, 7)"]].mean())


@every_method
def test_subgroups(model, data):
    data["region"] = np.where(data["id"] % 3 == 0, "north", "south")
    data["y"] += 3 * data["treat"] * (data["region"] == "north")
    fit = fit_model(model, data)
    rows = fit.counterfactual().reset_index().merge(data[["id", "time", "region"]]).assign(size=1)
    overall = fit.aggregate("overall", by="region")
    assert_allclose(overall.params, mean_by(rows[rows["event_time"] >= 0], "region"))
    assert_allclose(
        fit.aggregate("event", by="region", **own_placebos(model, "event")).params,
        mean_by(rows, ["region", "event_time"]),
        atol=1e-10,
    )
    gap = overall.transform(lambda b: b["north"] - b["south"])
    assert overall.test_equal().statistic == pytest.approx(gap.tvalues.iloc[0] ** 2)
    assert overall.test_equal().pvalue < 0.001
    assert fit.aggregate("event", by="region").test_equal().df == 4
    everyone = fit.aggregate("overall", by=pd.Series("all", range(1, 301)))
    assert everyone.bse.iloc[0] == pytest.approx(fit.att_se)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("evnt", {}, "Did you mean 'event'"),
        ("event", {"window": 3}, "pair of event times"),
        ("event", {"window": (2, 3)}, "mix periods before and after"),
        ("event", {"window": (3, -3)}, "runs backwards"),
        ("event", {"balanced": True}, "needs the window"),
        ("event", {"window": (-7, 3), "balanced": True}, "No effects are left"),
        ("overall", {"binned": False}, "applies only"),
        ("overall", {"weights": {5: 1}}, "no entry for the cohorts 6, 7"),
        ("overall", {"weights": {4: 1}}, "not in the fit"),
        ("overall", {"weights": {5: -1}}, "contrasts"),
        ("overall", {"by": "x"}, "varies within"),
        ("overall", {"by": "stat"}, "Did you mean 'state'"),
        ("overall", {"by": pd.Series({1: "a"})}, "missing for the treated units"),
        ("overall", {"component": "direct"}, "need method='cce'"),
    ],
)
def test_bad_requests(fit, kind, options, message):
    with pytest.raises(InputError, match=message):
        fit.aggregate(kind, **options)


def test_delta_method(fit):
    path = fit.aggregate()
    percent = path.transform(lambda b: 100 * (np.exp(b) - 1))
    assert_allclose(percent.bse, 100 * np.exp(path.params) * path.bse, rtol=1e-6)
    ratio = path.transform(lambda b: {"growth": b[2] / b[0]})
    gradient = np.array([-path.params[2] / path.params[0] ** 2, 1 / path.params[0]])
    variance = gradient @ path.cov_params().loc[[0, 2], [0, 2]] @ gradient
    assert ratio.bse["growth"] == pytest.approx(np.sqrt(variance))


def test_uniform_band(fit):
    path = fit.aggregate()
    band, pointwise = path.conf_int(uniform=True), path.conf_int()
    pd.testing.assert_frame_equal(band, fit.aggregate().conf_int(uniform=True))
    assert (band[1] > pointwise[1]).all()
    draws = np.random.default_rng(1).multivariate_normal(
        np.zeros(len(path)), path.cov_params(), 40_000
    )
    inside = (np.abs(draws) <= (band[1] - path.params).to_numpy()).all(axis=1)
    assert inside.mean() == pytest.approx(0.95, abs=0.005)


def test_uniform_band_with_a_singular_covariance(fit):
    copies = fit.aggregate("overall").transform(lambda b: [b.iloc[0], -2 * b.iloc[0], 0.0])
    assert_allclose(copies.conf_int(uniform=True), copies.conf_int(), atol=0.02 * fit.att_se)
    assert copies.conf_int(uniform=True).iloc[2].tolist() == [0, 0]


def test_usual_members(fit):
    assert_allclose(fit.bse, np.sqrt(np.diag(fit.cov_params())))
    name = "ATT(5, 6)"
    assert fit.pvalues[name] == pytest.approx(2 * stats.norm.sf(abs(fit.tvalues[name])))
    assert fit.conf_int(0.1).loc[name, 1] == pytest.approx(
        fit.params[name] + stats.norm.isf(0.05) * fit.bse[name]
    )
    assert fit.t_test(name).pvalue == pytest.approx(fit.pvalues[name])
    names = ["ATT(5, 5)", "ATT(6, 6)"]
    values, covariance = fit.params[names] - 1, fit.cov_params(column=names)
    joint = fit.wald_test("ATT(5, 5) = 1, ATT(6, 6) = 1")
    assert joint.statistic == pytest.approx(values @ np.linalg.solve(covariance, values))
    assert fit.f_test("ATT(5, 5) = 1, ATT(6, 6) = 1").pvalue == pytest.approx(
        joint.pvalue, rel=0.05
    )
    with pytest.raises(InputError, match="params.index"):
        fit.t_test("ATT(4, 4)")


@pytest.mark.parametrize("cluster", [None, "state"])
def test_a_lone_cohort_has_no_standard_error_of_its_own(data, cluster):
    lone = data["id"] == 1 if cluster is None else data["state"] == 1
    data["first_treated"] = data["first_treated"].mask(lone, 8)
    with pytest.warns(InferenceWarning, match="cohort 8"):
        fit = fimp(
            "y ~ cohort(first_treated) | w1 + w2",
            data,
            n_factors=1,
            cluster=cluster,
            cov_type="naive",
        )
    errors = fit.aggregate("cohort").bse
    assert errors.isna().tolist() == [False, False, False, True]
    assert np.isnan(fit.aggregate().bse[-7])
    assert fit.aggregate().conf_int(uniform=True).loc[-6:].notna().all(axis=None)
    assert fit.att_se > 0
    assert fit.t_test("ATT(5, 5)").sd > 0
    assert np.isfinite([fit.test_twfe().pvalue, fit.test_pretrends().pvalue]).all()
    with pytest.raises(InputError, match="no standard error"):
        fit.t_test("ATT(8, 8)")


def test_placebos_follow_their_rows_through_transform(fit):
    event = fit.aggregate("event", window=(-3, 2))
    for function in (lambda b: b[::-1], lambda b: b.loc[0:], lambda b: dict(enumerate(b))):
        assert event.transform(function).test_equal()[::2] == pytest.approx(event.test_equal()[::2])


@pytest.mark.parametrize("cluster", [None, "state"])
@pytest.mark.parametrize("model", ["qld covariate", "cce", "ridge", "twfe"])
def test_the_covariance_in_runs_of_rows_is_the_whole_one(model, cluster, data, monkeypatch):
    dense = fit_model(model, data, cluster=cluster)
    expected = dense.cov_params(), str(dense.summary())
    monkeypatch.setattr("factorimpute.effects.ROWS_AT_ONCE", 7)
    pieces = fit_model(model, data, cluster=cluster)
    assert_allclose(pieces.bse, dense.bse, atol=1e-9)
    assert_allclose(pieces.cov_params(), expected[0], atol=1e-12)
    assert str(pieces.summary()) == expected[1]
