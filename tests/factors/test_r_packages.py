"""Numbers from fect 2.4.5, did 2.5.1, did2s 1.2.0, didimputation 0.5.1 and synthdid 0.0.9."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ..plain import fimp

TWFE, PCA = {"method": "twfe"}, {"method": "pca"}
VOTES, COVARIATES = "turnout ~ policy_edr", " + policy_mail_in + policy_motor"
JOBS = "lemp ~ cohort(g)"
UNITS = {"turnout": "abb", "mpdta": "countyreal", "switching": "id", "smoking": "State"}


@pytest.fixture(scope="module")
def fit(reference):
    def run(name, formula, **options):
        data = reference(name)
        if name == "mpdta":
            data = data.assign(
                g=data["first.treat"], w=np.exp(data["lpop"]), big=data["lpop"] > 3.2
            )
            data["wt"] = data["w"] * (1 + (data["year"] - 2003) * (data["countyreal"] % 3))
        return fimp(formula, data, unit=UNITS[name], missing="keep", **options)

    return run


@pytest.mark.parametrize(
    ("name", "formula", "options", "expected"),
    [
        # fect's "fe", and then with time.component.from="nevertreated".
        ("turnout", VOTES, TWFE, 1.67279834),
        ("turnout", VOTES + COVARIATES, TWFE, 1.4255664),
        ("turnout", VOTES, PCA | {"n_factors": 0}, 1.26138861),
        # Its "gsynth", and its "ife" once that has converged.
        ("turnout", VOTES, PCA | {"n_factors": 2}, 5.13049316),
        ("turnout", VOTES + COVARIATES, PCA | {"n_factors": 2}, 4.89577957),
        ("turnout", VOTES, PCA | {"n_factors": 2, "control": "notyet"}, 5.23568557),
        # Its min.T0, its reversals, and its fit for the test of carryover.
        ("mpdta", JOBS, TWFE | {"min_pre": 3}, -0.0337158535),
        ("switching", "Y ~ D + X1 + X2", TWFE | {"carryover": 0}, 7.81057399),
        ("switching", "Y ~ D + X1 + X2", TWFE | {"carryover": 2}, 8.13718098),
        # synthdid's did_estimate.
        ("smoking", "PacksPerCapita ~ treated", TWFE, -27.3491111),
    ],
)
def test_overall_effects(fit, name, formula, options, expected):
    assert fit(name, formula, **options).att == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "estimate", "error"),
    [
        (JOBS, {}, -0.0477099151, 0.0134784088),
        (JOBS, {"weights": "w"}, -0.0158522255, 0.0203343511),
        (JOBS, {"weights": "wt"}, -0.0245820775, 0.0175248371),
        (JOBS + " | lpop", {}, -0.0506270299, 0.0129864773),
        (JOBS, {"absorb": "big:time"}, -0.0503092664, 0.0129794794),
    ],
)
def test_did2s_has_the_same_estimate_and_no_correction_for_the_sample_size(
    fit, formula, options, estimate, error
):
    res = fit("mpdta", formula, **TWFE, **options)
    assert res.att == pytest.approx(estimate, abs=1e-6)
    assert error < res.att_se < 1.06 * error


def test_did2s_second_stages_and_did_in_the_first_years(fit):
    res = fit("mpdta", JOBS, **TWFE)
    assert_allclose(res.project("lpop").params, [-0.1135622467, 0.0185774534], atol=1e-6)
    by_event = [-0.03106692393, -0.05223485357, -0.13607811348, -0.10470746676]
    assert_allclose(res.aggregate().params.loc[0:], by_event, atol=1e-6)
    ridge = fit("mpdta", JOBS, method="ridge")
    assert ridge.aggregate("cohort").params[2004] == pytest.approx(-0.079749, abs=1e-6)
    assert_allclose(ridge.aggregate("time").params[:2], [-0.010503, -0.070423], atol=1e-6)


def test_fects_placebos_and_jackknife(fit):
    res = fit("turnout", VOTES, **TWFE)
    fitted = [-0.827632, -2.689381, -2.733890, -2.576571, -0.718312, 0.102896, -0.112008]
    assert_allclose(res.aggregate().params.loc[-4:2], fitted, atol=1e-6)
    held_out = [-0.8758578285, -3.0192804920, -3.0455066199, -2.8537498548]
    assert_allclose(res.aggregate(placebos="held_out").params.loc[-4:-1], held_out, atol=1e-6)
    forecast = res.aggregate(placebos="forecast", horizon=3, window=(-3, -1), binned=False)
    assert forecast.average((-3, -1)).params.item() == pytest.approx(-3.33931513, abs=1e-6)
    assert res.jackknife(progress=False).att_se == pytest.approx(3.31495941, abs=1e-6)
