"""The jackknife against refits by hand."""

import numpy as np
import pytest

from factorimpute import EstimationError, InferenceWarning, datasets

from ..helpers import every_method, fit_model, quiet, reopened, states
from ..plain import fimp


@every_method
@pytest.mark.many_cases
def test_it_leaves_out_each_cluster(model, data):
    data["state"] %= 15
    count = {"n_factors": 1} if model == "pca" else {}
    fit = fit_model(model, data, cluster="state", **count)
    refits = [
        fit_model(model, data[data["state"] != j], cluster="state", cov_type="naive", **count)
        for j in range(15)
    ]
    jackknifed = fit.jackknife(progress=False)
    assert (jackknifed.att, jackknifed.cov_type) == (fit.att, "jackknife")
    expected = np.sqrt(14 * np.var([refit.att for refit in refits]))
    if model == "ridge":  # It adds its allowance for bias.
        assert expected < jackknifed.att_se < 1.5 * expected
    else:
        assert jackknifed.att_se == pytest.approx(expected)
    assert reopened(jackknifed).att_se == pytest.approx(jackknifed.att_se)


@pytest.mark.parametrize("missing", [0, 0.1])
def test_fixed_weights(missing):
    data = datasets.simulate_panel(30, 8, cohorts=[5, 7], seed=0)
    data = data[(np.random.default_rng(0).random(len(data)) >= missing) | (data["time"] == 1)]

    def fit_on(frame):
        with quiet():
            return fimp("y ~ cohort(first_treated)", frame, method="twfe", missing="keep")

    def average(fit):
        return fit.aggregate("overall", weights={5: 1, 7: 3})

    refits = [average(fit_on(data[data["id"] != j])).params.iloc[0] for j in range(1, 31)]
    jackknifed = fit_on(data).jackknife(progress=False)
    assert average(jackknifed).bse.iloc[0] == pytest.approx(np.sqrt(29 * np.var(refits)))


def test_a_lone_treated_unit_is_refused():
    with pytest.raises(EstimationError, match="cannot refit without 1 cluster"):
        fit_model("twfe", states(1, 12)).jackknife(progress=False)


def test_a_lone_controls_periods_have_no_error():
    data = states(10, 10)
    fit = fit_model("twfe", data[(data["id"] <= 11) | (data["time"] < 12)], missing="keep")
    with pytest.warns(InferenceWarning, match="only control unit"):
        jackknifed = fit.jackknife(progress=False)
    assert jackknifed.aggregate("time").bse.isna().tolist() == [False, False, True]
    assert "only control unit" in " ".join(str(jackknifed.summary()).split())
