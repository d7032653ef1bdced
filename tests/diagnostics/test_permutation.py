"""The permutation test for a few treated units."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from factorimpute import InputError

from ..helpers import fit_model, quiet, states
from ..plain import fimp


def placebo_effects(model, data):
    """Each control, treated in turn among the other controls."""
    controls = data[data["id"] > 1]
    laws = ((controls["id"] == j) & (controls["time"] > 9) for j in controls["id"].unique())
    return np.array([fit_model(model, controls.assign(treat=1 * law)).att for law in laws])


@pytest.mark.parametrize("model", ["twfe", "qld onestep", "pca covariate", "cce"])
def test_one_treated_unit_by_hand(model):
    data = states(1, 12)
    fit, placebos = fit_model(model, data), placebo_effects(model, data)
    # A placebo is compared with eleven controls, and the treated unit with twelve.
    larger = np.abs(placebos) / np.sqrt(1 + 1 / 11) >= abs(fit.att) / np.sqrt(1 + 1 / 12)
    assert fit.test_permutation().pvalue == (1 + larger.sum()) / 13
    lines = [line.get_ydata() for line in fit.plot_placebo_gaps().lines]
    drawn = sorted(np.mean(line[9:]) for line in lines if len(line) == 12)
    assert_allclose(drawn, sorted([fit.att, *placebos]))


def late_entry(data):
    return data[(data["id"] > 1) | (data["time"] >= 9)], {"missing": "keep"}


def small_region(data):
    return data.assign(region=data["id"] <= 2), {"absorb": "region:time"}


@pytest.mark.parametrize("design", [late_entry, small_region])
@pytest.mark.smoke
def test_the_pvalue_is_uniform(design):
    """A treated unit with fewer cells or fewer controls is noisier, but no more surprising."""
    data, options = design(states(1, 11))
    pvalues = []
    for seed in range(40):
        y = np.random.default_rng(seed).normal(size=len(data))
        with quiet():
            fit = fimp("y ~ treat", data.assign(y=y), method="twfe", **options)
        pvalues.append(fit.test_permutation().pvalue)
    # The mean of 40 uniform ranks among 12 is 0.54, with a standard deviation of 0.045.
    assert np.mean(pvalues) == pytest.approx(0.54, abs=0.11)


def test_a_large_effect_has_the_smallest_pvalue():
    data = states(2, 10)
    data["y"] += 100 * data["treat"]
    assert fit_model("twfe", data).test_permutation().pvalue == pytest.approx(1 / 66)


def gaps_by_hand(model, data, units):
    """The mean gap in each period, with some units treated among the other controls."""
    controls = data["id"].isin(units) | (data.groupby("id")["treat"].transform("max") == 0)
    law = data[controls].assign(treat=1 * (data["id"].isin(units) & (data["time"] > 9)))
    return fit_model(model, law).counterfactual().groupby("time")["effect"].mean().to_numpy()


PARTS = {"two-sided": np.abs, "greater": lambda g: g.clip(0), "less": lambda g: (-g).clip(0)}


def ratio(gaps, alternative="two-sided"):
    return np.sqrt(np.mean(PARTS[alternative](gaps[9:]) ** 2) / np.mean(gaps[:9] ** 2))


@pytest.mark.parametrize("model", ["qld onestep", "pca covariate", "cce", "ridge alone"])
@pytest.mark.many_cases
def test_the_ratio_by_hand(model):
    data = states(1, 12)
    fit, gaps = fit_model(model, data), [gaps_by_hand(model, data, [j]) for j in range(1, 14)]
    kind = "held_out" if "ridge" in model else "fitted"
    for alternative in PARTS:
        ratios = np.array([ratio(own, alternative) for own in gaps])
        test, rank = (
            fit.test_permutation("ratio", alternative, placebos=kind),
            np.sum(ratios >= ratios[0]),
        )
        assert (test.statistic, test.pvalue) == pytest.approx((ratios[0], rank / 13))
        assert f"ranks {rank} of 13" in " ".join(str(test).split())


def test_the_ratio_of_several_units_is_that_of_their_mean_gap_by_event_time():
    data = states(2, 10).assign(size=lambda f: f["id"])
    data.loc[(data["id"] == 2) & (data["time"] == 9), "treat"] = 1
    fit = fit_model("twfe", data, weights="size", anticipation=1)
    controls, treated = data[data["id"] > 2], data[data["id"] <= 2].copy()
    means = (controls["y"] * controls["size"]).groupby(controls["time"]).sum() / sum(range(3, 13))
    treated["event"] = treated["time"] - 11 + treated["id"]
    gaps = treated["y"] - treated["time"].map(means)
    gaps -= gaps.where(treated["event"] < -1).groupby(treated["id"]).transform("mean")
    sizes = treated.groupby("event")["size"].sum()
    event = (gaps * treated["size"]).groupby(treated["event"]).sum() / sizes
    late, early = (
        np.average(event[at] ** 2, weights=sizes[at]) for at in (event.index >= 0, event.index < -1)
    )
    assert fit.test_permutation("ratio").statistic == pytest.approx(np.sqrt(late / early))


def test_the_ratio_gives_the_treated_unit_no_head_start():
    """Its pre-periods must not fit the first stage, since a placebo's do not."""
    data = states(1, 10)
    never, notyet = (
        fit_model("pca", data, control=control).test_permutation("ratio")
        for control in ("never", "notyet")
    )
    assert tuple(notyet) == pytest.approx(tuple(never), rel=1e-5)


@pytest.mark.parametrize("model", ["twfe", "ridge alone"])
def test_the_ratio_needs_an_error_before_treatment(model):
    test = fit_model(model, states(1, 10).query("time >= 9")).test_permutation("ratio")
    assert "no error before treatment" in test.reason


@pytest.mark.parametrize("statistic", ["effect", "ratio"])
@pytest.mark.parametrize("n_treated", [1, 2])
def test_one_sided_tests_mirror_each_other(statistic, n_treated):
    data = states(n_treated, 19)
    data["y"] += 100 * data["treat"]
    up, down = (fit_model("twfe", data.assign(y=sign * data["y"])) for sign in (1, -1))
    greater, less = (up.test_permutation(statistic, side) for side in ("greater", "less"))
    assert greater.verdict.startswith("Rejected")  # One in twenty reaches the 5% level.
    assert less.pvalue > 0.99
    assert down.test_permutation(statistic, "less").pvalue == greater.pvalue


def test_too_few_controls_to_reject():
    data = states(1, 16)
    fit = fit_model("twfe", data.assign(y=data["y"] + 100 * data["treat"]))
    text = " ".join(str(fit.test_permutation()).split())
    assert "smallest possible p-value is 0.059. This result reaches it." in text
    assert "ranks 1 of 17" in text
    with pytest.raises(InputError, match="two-sided"):
        fit.test_permutation(alternative="two.sided")


def test_the_plot_leaves_out_badly_fitted_controls():
    data = states(1, 12)
    fit, gaps = fit_model("pca", data), [gaps_by_hand("pca", data, [j]) for j in range(1, 14)]
    errors = np.mean(np.array(gaps)[:, :9] ** 2, axis=1)
    limit = np.median(errors[1:]) / errors[0]
    ax = fit.plot_placebo_gaps(mspe_limit=limit)
    drawn = [np.mean(line.get_ydata()[:9] ** 2) for line in ax.lines if len(line.get_ydata()) == 12]
    assert_allclose(sorted(drawn[:-1]), sorted(errors[1:])[:6])
    assert "6 left out" in ax.get_legend().get_texts()[0].get_text()
    with pytest.raises(InputError, match="leaves out every control"):
        fit.plot_placebo_gaps(mspe_limit=1e-9)
