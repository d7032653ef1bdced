"""Effects in percent."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from factorimpute import InferenceWarning, InputError, compare

from ..helpers import every_method, fit_model, quiet
from ..plain import fimp
from .test_second_stage import DATA, panel


@every_method
def test_percentages_are_ratios_of_means(model):
    fit = fit_model(model, DATA, weights="moving")
    treated = DATA["treat"] == 1
    effect, imputed = (
        (values * DATA["moving"])[treated].groupby(DATA["time"]).sum()
        for values in (fit.resid, fit.fittedvalues)
    )
    assert_allclose(fit.aggregate("time", scale="percent").params, 100 * effect / imputed)


def test_an_effect_in_proportion_to_size_has_a_precise_percentage():
    """The units' sizes move the numerator and the denominator together."""
    data = panel(400)
    level = np.exp(data["w1"] / 2) + np.random.default_rng(1).normal(0, 1e-4, len(data))
    fit = fit_model("twfe", data.assign(y=level * (1 + 0.1 * data["treat"])))
    for results in (fit, fit.bootstrap(draws=9, progress=False)):
        percent = results.aggregate("overall", scale="percent")
        assert abs(percent.params.iloc[0] - 10) < 3 * percent.bse.iloc[0] < 0.01


def test_a_lone_units_percentage_has_the_noise_of_its_imputation():
    fit = fit_model("ridge alone", DATA.assign(treat=(DATA["id"] == 1) & (DATA["time"] > 5)))
    observed, imputed = (
        fit.counterfactual().query("event_time >= 0")[["observed", "imputed"]].mean()
    )
    percent = fit.aggregate("overall", scale="percent")
    assert percent.bse.iloc[0] == pytest.approx(100 * observed / imputed**2 * fit.att_se)


def noisy_base(seed):
    """Positive outcomes whose imputed mean is noisy enough to skew the ratio."""
    rng, (unit, time) = np.random.default_rng(seed), np.divmod(np.arange(1920), 8)
    treat = (unit >= 40) & (time >= 4)
    shock = rng.lognormal(0, 1.2, 240)[unit] * (time >= 4)
    y = 0.5 + shock + 1.2 * treat + rng.uniform(size=1920)
    return pd.DataFrame({"id": unit, "time": time, "treat": treat, "y": y})


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("options", [{}, {"weights": {4: 1}}, {"placebos": "forecast"}])
def test_a_percentage_agrees_with_the_level_about_zero(seed, options):
    fit = fit_model("twfe", noisy_base(seed))
    with quiet():
        level, percent = (fit.aggregate(scale=s, **options) for s in ("level", "percent"))
    assert_allclose(percent.pvalues, level.pvalues)
    for how in ({}, {"alpha": 0.5}):
        assert_allclose(np.sign(percent.conf_int(**how)), np.sign(level.conf_int(**how)))
    tested = percent.t_test(np.eye(len(percent)))
    assert_allclose(tested.pvalue, level.pvalues)
    assert_allclose(tested.conf_int(), percent.conf_int())
    assert percent.wald_test("b[0], b[1]").pvalue == level.wald_test("b[0], b[1]").pvalue


def test_the_interval_holds_the_percentages_that_a_test_in_levels_does_not_reject():
    """If p is true, dividing the treated outcomes by 1 + p / 100 leaves no effect."""
    data = noisy_base(0)
    percent = fit_model("twfe", data).aggregate("overall", scale="percent")
    for end in percent.conf_int().iloc[0]:
        undone = fit_model("twfe", data.assign(y=data["y"] / (1 + end / 100 * data["treat"])))
        assert abs(undone.att / undone.att_se) == pytest.approx(
            stats.t.isf(0.025, percent.df.iloc[0])
        )
        assert percent.wald_test(f"ATT = {end}").pvalue == pytest.approx(0.05)
        assert percent.t_test(f"2 * ATT = {2 * end}").pvalue == pytest.approx(0.05)


def test_running_percentages_are_of_the_running_imputed_total():
    fit = fit_model("twfe", noisy_base(1))
    event = fit.aggregate("event", scale="percent")
    for running in (event.cumulative().to_frame().loc[[2]], event.average((0, 2)).to_frame()):
        assert_allclose(
            running, fit.aggregate("overall", window=(0, 2), scale="percent").to_frame()
        )
    assert_allclose(pickle.loads(pickle.dumps(event.cumulative())).bse, event.cumulative().bse)


def test_an_unclear_base_has_an_unbounded_interval_and_spares_the_other_rows():
    data = noisy_base(1)
    base = fit_model("twfe", data).fittedvalues[data["treat"]].groupby(data["time"]).mean()
    shift = data["time"].map({6: base[6] - 0.01, 7: base[7] + 1}).fillna(0)
    fit = fit_model("twfe", data.assign(y=data["y"] - shift + 3 * data["treat"]))
    with pytest.warns(InferenceWarning) as said:
        percent = fit.aggregate("time", scale="percent")
    assert "not positive for 7" in str(said[0].message)
    assert "unbounded for 6," in str(said[1].message)
    limits = percent.conf_int()
    assert list(limits.index) == [4, 5, 6]
    assert 0 < limits.loc[6, 0] < percent.params[6] < limits.loc[6, 1] == np.inf
    assert_allclose(
        limits.loc[[4, 5]],
        fit.aggregate("time", window=(0, 1), scale="percent").conf_int(),
    )
    for table in (percent, compare({"Lift": percent})):
        assert "unbounded for 6," in " ".join(str(table).split())
    ax = percent.plot()
    assert np.isfinite(ax.get_ylim()).all()
    assert "Runs off the axis" in ax.get_legend_handles_labels()[1]


def test_a_percentage_needs_a_positive_base():
    with pytest.raises(InputError, match="not positive for ATT"):
        fit_model("qld", DATA.assign(y=DATA["y"] - 500)).aggregate("overall", scale="percent")


SALES = DATA.assign(y=np.exp(DATA["y"] / 10), heads=DATA["size"])


def of(outcome, data=SALES, kind="overall"):
    with quiet():
        fit = fimp(f"{outcome} ~ treat", data, method="twfe")
    return fit.aggregate(kind, scale="percent"), fit.aggregate(kind)


@pytest.mark.parametrize(
    "outcome",
    [
        "np.log(y)",
        "np.log10(y)",
        "I(100 * np.log(y))",
        "np.log2(y / heads)",
        "I(np.log(y) - np.log(heads))",
    ],
)
def test_a_logged_outcome_gives_the_change_that_it_implies(outcome):
    percent, level = of(outcome)[0], of("np.log(y)")[1]
    assert_allclose(percent.params, 100 * np.expm1(level.params))
    assert_allclose(percent.conf_int(), 100 * np.expm1(level.conf_int()))
    assert_allclose(percent.bse, 100 * np.exp(level.params) * level.bse)
    assert percent.t_test(f"ATT = {percent.conf_int().iloc[0, 1]}").pvalue == pytest.approx(0.05)
    assert "not changes in the total" in " ".join(str(percent).split())


def test_running_percentages_of_a_logarithm_are_of_its_mean():
    percent, level = of("np.log(y)", kind="event")
    assert_allclose(percent.cumulative().params[2], 100 * np.expm1(level.params[[0, 1, 2]].mean()))


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        ("np.log1p(y)", "geometric mean of 1 . y.*units"),
        ("np.log(y + 1)", "constant added"),
    ],
)
def test_a_percentage_that_depends_on_the_units_warns(outcome, message):
    with pytest.warns(InferenceWarning, match=message):
        of(outcome)


def test_the_table_says_what_the_percentage_is_of():
    assert "percentages of the mean imputed y," in " ".join(str(of("y")[0]).split())


def test_each_row_of_a_t_test_has_its_own_degrees_of_freedom():
    fit = fit_model("ridge", panel(60))
    event = fit.aggregate("event")
    assert event.df.nunique() > 1
    for estimates in (event, fit):
        known = np.flatnonzero(estimates.bse > 0)
        tested = estimates.t_test(np.eye(len(estimates.params))[known])
        assert_allclose(tested.pvalue, estimates.pvalues.iloc[known], rtol=1e-6)
        assert_allclose(tested.conf_int(), estimates.conf_int().iloc[known], rtol=1e-6)
    assert f"{event.df[0]:.1f}" in str(event)
