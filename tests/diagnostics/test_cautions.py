"""A fit that is probably wrong says so."""

import warnings

import pytest

from factorimpute import IdentificationWarning, datasets

from ..helpers import quiet
from ..plain import fimp


def test_useless_instruments():
    data = datasets.simulate_panel(400, instrument_noise=1e3, seed=0)
    with pytest.warns(IdentificationWarning, match="placebos reject.*zero factors"):
        fit = fimp("y ~ treat | w1 + w2", data)
    assert fit.n_factors == 0
    assert fit.test_twfe().verdict.startswith("Inconclusive")
    assert "suffice" not in str(fit.summary())


@pytest.mark.parametrize("options", [{"method": "twfe"}, {"n_factors": 0}])
def test_placebos_reject_parallel_trends(options):
    with pytest.warns(IdentificationWarning, match="placebos reject"):
        fimp("y ~ treat", datasets.simulate_panel(400, seed=0), **options)


def test_few_fits_miss_in_silence():
    silent = 0
    for seed in range(60):
        data = datasets.simulate_panel(400, instrument_noise=8, seed=seed)
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            fit = fimp("y ~ treat | w1 + w2", data)
        silent += not seen and abs(fit.att - data.attrs["att"]) > 1.96 * fit.att_se
    assert silent <= 6


def test_cce_with_averages_that_are_noise():
    data = datasets.simulate_panel(400, n_factors=0, seed=0)
    data["y"] -= data.groupby("time")["y"].transform("mean")
    with pytest.warns(IdentificationWarning, match="no more than their sampling noise"):
        fimp("y ~ treat", data, method="cce")


def test_cce_on_divorce(reference):
    formula = "suicrt ~ cohort(divyear) + lnpersinc + afdcrolls"
    with quiet():
        fit = fimp(formula, reference("divorce"), unit="st", method="cce")
    assert "averages are nearly collinear" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("method", ["cce", "twfe"])
def test_factors_from_a_few_control_clusters_are_named(method, data):
    data["state"] = data["id"].where(data["first_treated"].notna(), -1 - data["id"] % 4)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fimp("y ~ treat", data, method=method, cluster="state")
    said = " ".join(str(warning.message) for warning in caught)
    assert ("from only 4 effective control clusters" in said) == (method == "cce")


def warned(formula, data, **options):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        fimp(formula, data, **options)
    return " ".join(str(warning.message) for warning in seen)


def test_a_weighted_count_of_controls_is_called_effective():
    data = datasets.simulate_panel(60, seed=0)
    never = data.loc[data["first_treated"].isna(), "id"].unique()
    data["size"] = 1 + 9 * data["id"].isin(never[:3])
    kish = (len(never) + 27) ** 2 / (len(never) + 297)
    said = warned("y ~ treat | w1 + w2", data, weights="size")
    assert f"{kish:.0f} effective never-treated units are too few" in said


def few_never_treated(n_never=8, **design):
    data = datasets.simulate_panel(400, seed=0, **design)
    never = data.loc[data["first_treated"].isna(), "id"].unique()
    return data[~data["id"].isin(never[n_never:])]


def test_one_cohort_has_no_later_adopters():
    said = warned("y ~ treat | w1 + w2", few_never_treated(cohorts=[6]), n_factors=1)
    assert "only 8 effective control units" in said
    assert "notyet" not in said
