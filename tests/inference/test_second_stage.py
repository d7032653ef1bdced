"""project()."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from factorimpute import InputError, compare, datasets

from ..helpers import every_method, fit_model, quiet, reopened, spread
from ..plain import fimp


def panel(n_units=150):
    data = datasets.simulate_panel(n_units, 8, slope=0.5, seed=1)
    rng, unit = np.random.default_rng(0), data["id"]
    dose = rng.uniform(size=len(data))
    return data.assign(
        y=data["y"] + 50 + dose * data["treat"],
        dose=dose,
        kind=np.array(["a", "b", "c"])[unit % 3],
        region=1 * (unit % 7 == 0),
        state=unit // 2,
        size=1.0 + unit % 4,
        moving=rng.uniform(1, 3, len(data)),
    )


DATA = panel()
FIT = fit_model("qld", DATA)
SPELLS = DATA.assign(treat=(DATA["time"] - DATA["first_treated"]).isin([0, 2]) * 1)
PEOPLE = pd.concat([DATA, DATA.assign(x=DATA["dose"], y=DATA["y"] + DATA["moving"])])
DESIGNS = {
    "plain": (DATA, {}),
    "large": (panel(400), {}),
    "weights and clusters": (DATA, {"weights": "moving", "cluster": "state"}),
    "gaps": (DATA[DATA["dose"] > 0.05], {"missing": "keep", "control": "notyet"}),
    "regions": (panel(400), {"absorb": "region:time", "weights": "size"}),
    "spells": (SPELLS, {"carryover": 0}),
    "individuals": (PEOPLE, {"panel": False}),
}


def assert_equal(one, other):
    for member in ("params", "bse", "df", "n_units"):
        assert_allclose(getattr(one, member), getattr(other, member), rtol=1e-7, err_msg=member)


@pytest.mark.parametrize(
    ("model", "design"),
    [
        (model, design)
        for model in ("qld covariate", "ridge", "twfe", "cce cohort slopes")
        for design in DESIGNS
        if "cce" not in model or design in ("plain", "weights and clusters")
    ],
)
@pytest.mark.many_cases
def test_dummies_give_the_aggregates(model, design):
    data, options = DESIGNS[design]
    fit, by = fit_model(model, data, **options), "region" if design == "regions" else "kind"
    assert_equal(fit.project("1"), fit.aggregate("overall"))
    assert_equal(fit.project(f"0 + C({by})"), fit.aggregate("overall", by=by))
    events = fit.aggregate("event", window=(0, 1), binned=False)
    assert_equal(fit.project("0 + C(event_time)", window=(0, 1)), events)
    imputed = (fit.counterfactual().query("event_time >= 0")["imputed"]).agg(["min", "max"])
    assert (
        imputed["min"]
        < 100 * fit.att / fit.aggregate("overall", scale="percent").params.iloc[0]
        < imputed["max"]
    )


@pytest.mark.parametrize("kind", ["multiplier", "nonparametric", "jackknife"])
def test_dummies_give_the_resampled_aggregates(kind):
    fit = fit_model("twfe", panel(40))
    options = {"progress": False}
    fit = (
        fit.jackknife(**options) if kind == "jackknife" else fit.bootstrap(kind, draws=9, **options)
    )
    assert_equal(fit.project("0 + C(kind)"), fit.aggregate("overall", by="kind"))


@every_method
def test_coefficients_are_those_of_a_regression_on_the_residuals(model):
    fit, terms = fit_model(model, DATA), "bs(dose, df=4) + kind * event_time + C(cohort)"
    rows = DATA.assign(
        cohort=DATA["first_treated"].astype("Int64"),
        event_time=DATA["time"] - DATA["first_treated"],
    )
    rows = rows[rows["event_time"].between(0, 2)].astype({"cohort": int})
    design = patsy.dmatrix(terms, rows, return_type="dataframe")
    expected = sm.WLS(fit.resid[rows.index], design, weights=rows["moving"]).fit().params
    pd.testing.assert_series_equal(fit.project(terms, "moving", (0, 2)).params, expected)


def test_twfe_has_gardners_covariance():
    """Gardner's formula, from dummies for every unit and period."""
    data = panel(400)
    first = np.hstack([pd.get_dummies(data["id"]), pd.get_dummies(data["time"]).iloc[:, 1:]]) * 1.0
    on = data[["treat"]].to_numpy()
    second, untreated = np.column_stack([np.ones(len(data)), data["dose"]]) * on, first * (1 - on)
    left = data["y"].to_numpy() - first @ np.linalg.lstsq(untreated, data["y"], rcond=None)[0]
    slopes = np.linalg.lstsq(second, left, rcond=None)[0]
    through = untreated @ np.linalg.solve(untreated.T @ untreated, first.T @ second)
    scores = second * (left - second @ slopes)[:, None] - through * left[:, None]
    scores = pd.DataFrame(scores @ np.linalg.inv(second.T @ second)).groupby(data["id"]).sum()
    effects = fit_model("twfe", data).project("dose")
    assert_allclose(effects.params, slopes)
    ratio = effects.bse.to_numpy() / np.linalg.norm(scores, axis=0)
    assert ((ratio > 1) & (ratio < 1.005)).all()  # The finite-sample factor.


@pytest.mark.parametrize("options", [{"n_factors": 1}, {"n_factors": 1, "control": "notyet"}])
@pytest.mark.many_cases
def test_the_sandwich_is_the_spread_of_each_units_influence(options):
    """A unit's influence is the derivative of the estimate in its log weight."""
    data = panel(36)

    def estimates(unit):
        with quiet():
            weights = data["size"] * (1 + 1e-6 * (data["id"] == unit))
            fit = fimp("y ~ treat | w1", data.assign(size=weights), weights="size", **options)
        return fit.project("dose"), fit.aggregate("overall", scale="percent")

    values = np.array([np.hstack([e.params for e in estimates(unit)]) for unit in range(37)])
    slopes, percent = estimates(0)
    (both,) = percent.joint.args
    of_ratio = np.array([100, -percent.params.iloc[0]]) / both.values[1]
    variances = [*np.diag(spread(slopes)), of_ratio @ both.variance.spread(both) @ of_ratio]
    influence = (values[1:] - values[0]) / 1e-6
    assert_allclose(np.sqrt(variances), np.linalg.norm(influence, axis=0), rtol=2e-3)


@given(st.floats(-100, 100), st.floats(1e-6, 1e6))
def test_a_slope_follows_its_terms_units(shift, scale):
    dose = scale * (DATA.set_index(["id", "time"])["dose"] + shift)
    assert_allclose(FIT.project(dose).bse["dose"] * scale, SLOPE.bse["dose"], rtol=1e-6)


SLOPE = FIT.project("dose")


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("dose + I(2 * dose)", {}, r"'I\(2 \* dose\)' is collinear"),
        ("treat", {}, "'treat' is constant among the treated"),
        ("dose + C(dose > 2)", {}, r"'C\(dose > 2\)' is constant among the treated"),
        ("pd.cut(dose, [0, 0.5, 0.8])", {}, r"'pd.cut.*' is missing"),
        ("kind.map({'a': 'x', 'b': 'y'})", {}, "is missing"),
        (DATA["dose"], {}, "indexed by the data's rows"),
        ("dose", {"weights": DATA["size"]}, "indexed by the data's rows"),
        ("holed", {}, r"'holed' is missing .* in 1 cell \(\d+ in 8\)"),
        ("np.log(event_time)", {}, r"'np.log\(event_time\)' is missing or infinite"),
        ("doze", {}, "Did you mean 'dose'"),
        ("lag(dose)", {}, "reads other periods"),
        ("y ~ dose", {}, "right-hand side"),
        ("dose", {"weights": "holed"}, "missing or negative in 1 cell"),
        ("dose", {"window": (-1, 2)}, "starts before treatment"),
        ("dose", {"window": (9, 9)}, "No treated cell is left"),
    ],
)
def test_refusals(terms, options, message):
    last = DATA.index[DATA["treat"] == 1][-1]
    data = DATA.assign(holed=DATA["dose"].where((DATA.index != last) & (DATA["treat"] == 1)))
    with pytest.raises(InputError, match=message):
        fit_model("qld", data).project(terms, **options)


def test_individuals_must_share_their_terms():
    fit = fit_model("twfe", PEOPLE, panel=False, weights="moving")
    assert_equal(fit.project("dose", weights="moving"), fit.project("dose"))
    with pytest.raises(InputError, match="'x' differs among the individuals"):
        fit.project("x")


def test_after_loading():
    fit = fit_model("qld", DATA)
    expected, loaded = fit.project("dose + time"), reopened(fit)
    assert_equal(loaded.project("dose + time"), expected)
    with pytest.raises(InputError, match="'w1' is not one. Pass it as a Series indexed by unit"):
        loaded.project("w1")
    with pytest.raises(InputError, match="'cohort' is not one"):
        reopened(fit_model("qld", DATA.assign(cohort=DATA["size"]))).project("cohort")
    trait = DATA.groupby("id")["w1"].first()
    assert_equal(loaded.project("trait"), fit.project("w1"))
    assert_equal(loaded.project(trait), fit.project("w1"))


def test_dask_and_shuffled_rows():
    shuffled = DATA.sample(frac=1, random_state=0, ignore_index=True)
    for data in (shuffled, dd.from_pandas(shuffled, 2)):
        fit = fit_model("qld", data)
        assert_equal(fit.project("dose * kind"), FIT.project("dose * kind"))
        assert_equal(fit.aggregate(scale="percent"), FIT.aggregate(scale="percent"))


def test_tests_and_tables():
    assert SLOPE.t_test("dose = 0").tvalue.item() == pytest.approx(SLOPE.tvalues["dose"])
    assert SLOPE.wald_test("dose = 0").pvalue == pytest.approx(SLOPE.pvalues["dose"])
    table = compare({"Linear": SLOPE, "By kind": FIT.project("dose + kind")})
    assert "kind[T.b]" in table.as_text()
    assert f"{SLOPE.params['dose']:.4f}" in table.as_latex()
    percent = FIT.aggregate("overall", scale="percent").params.iloc[0]
    assert f"{percent:.4f}" in (table := compare(FIT, scale="percent").as_text())
    assert "percent" in table
    with pytest.raises(InputError, match="different kinds"):
        compare(FIT.aggregate("cohort"), FIT.aggregate("time"))


def test_the_curve_averages_over_the_other_variables():
    terms = "center(dose) + I(dose**2) + C(kind)"
    x, curve = FIT.plot_heterogeneity("dose", terms=terms).lines[0].get_data()
    slopes, rows = FIT.project(terms).params, DATA[DATA["treat"] == 1]
    shares = rows["kind"].value_counts(normalize=True)
    level = slopes.iloc[:3] @ np.array([1, shares["b"], shares["c"]])
    assert_allclose(
        curve, level + slopes.iloc[3] * (x - rows["dose"].mean()) + slopes.iloc[4] * x**2
    )
    with pytest.raises(InputError, match="statistic of its column"):
        FIT.plot_heterogeneity("dose", terms="I(dose - dose.mean())")


def test_whole_numbers_do_not_overflow():
    fit = fit_model("qld", DATA.assign(people=DATA["id"] * 40_000))
    assert_equal(fit.project("I(people**3)"), fit.project("I((1.0 * people)**3)"))


@pytest.mark.parametrize("options", [{}, {"cluster": "state", "weights": "size"}])
def test_a_slope_on_extreme_doses_has_the_jackknifes_error(options):
    """The effects dwarf the noise, so refits of the regression alone show the whole variance."""
    rng = np.random.default_rng(0)
    dose, slope = rng.pareto(1.5, 151)[DATA["id"]], rng.normal(size=151)[DATA["id"]]
    data = DATA.assign(dose=dose, y=DATA["y"] + 1e4 * dose * slope * DATA["treat"])
    fit, rows = fit_model("twfe", data, **options), data[data["treat"] == 1]
    clusters = rows[options.get("cluster", "id")].to_numpy()
    root = np.sqrt(rows["size"].to_numpy() if options else np.ones(len(rows)))
    columns = np.array([rows["dose"], fit.resid[rows.index], root])

    def refit(kept):
        return np.polyfit(*columns[:2, kept], 1, w=columns[2, kept])[0]

    changes = np.array([refit(clusters != c) for c in np.unique(clusters)]) - refit(slice(None))
    expected = np.sqrt(changes @ changes * (1 - 1 / len(changes)))
    assert fit.project("dose").bse["dose"] == pytest.approx(expected, rel=1e-3)
    assert fit.project("I(dose + 7)").bse.iloc[1] == pytest.approx(expected, rel=1e-3)
