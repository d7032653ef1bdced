"""What the speed benchmark times. Each call goes from the long frame to standard errors.

Peers are imported inside their functions, so one that is not installed only skips its own rows.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from factorimpute import FactorImputationResults, fimp, plan_study, proxy_event_study

from .common import plain_fit

WINDOW = (-3, 2)


def _treatment(data: pd.DataFrame) -> str:
    """A frame without a status has the dates of adoption that the peers get."""
    return "treat" if "treat" in data else "cohort(cohort)"


def _fit(data: pd.DataFrame, **options: str) -> FactorImputationResults:
    instruments = " + ".join(name for name in data if name.startswith("w"))
    return plain_fit(f"y ~ {_treatment(data)} | {instruments}", data, **options)


def ours(data: pd.DataFrame, **options: str) -> object:
    """A QLD fit, with the factor count chosen, through to standard errors."""
    return _fit(data, **options).aggregate("event", placebos="fitted").bse


def bare(data: pd.DataFrame) -> object:
    """The call without options, through to the errors of its effects and forecast placebos."""
    instruments = " + ".join(name for name in data if name.startswith("w"))
    return fimp(f"y ~ {_treatment(data)} | {instruments}", data).aggregate("event").bse


def bare_on_sales(data: pd.DataFrame) -> object:
    """The call without options, and its summary."""
    return str(fimp("sales ~ ads", data, unit="city", time="date").summary())


def summarised(data: pd.DataFrame) -> object:
    """A QLD fit, and its summary."""
    return str(_fit(data).summary())


def projected(data: pd.DataFrame, **options: str) -> object:
    """A QLD fit, and then a regression of its effects on a variable and on event time."""
    fit = _fit(data, **options)
    return fit.aggregate("event", placebos="fitted").bse, fit.project("w1 + event_time").bse


def forecast(data: pd.DataFrame, **options: str) -> object:
    """A fit, and then its event study again with forecast placebos."""
    fit = _fit(data, **options)
    return fit.aggregate("event", placebos="fitted").bse, fit.aggregate(
        "event", placebos="forecast"
    ).bse


def control_weights(data: pd.DataFrame) -> object:
    """Ridge with gaps, and then its controls' weights over all cohorts."""
    fit = _fit(data, method="ridge", missing="keep")
    return fit.att_se, fit.control_weights(progress=False)


def pivot(data: pd.DataFrame) -> object:
    """The yardstick: only reshape the outcome."""
    return data.pivot(index="id", columns="time", values="y")


def _diff_diff(estimator: str, data: pd.DataFrame) -> object:
    import diff_diff

    columns = {"outcome": "y", "unit": "id", "time": "time", "first_treat": "cohort"}
    return getattr(diff_diff, estimator)().fit(data, **columns, aggregate="event_study")


def callaway_santanna(data: pd.DataFrame) -> object:
    """diff-diff's CallawaySantAnna."""
    return _diff_diff("CallawaySantAnna", data)


def imputation_did(data: pd.DataFrame) -> object:
    """diff-diff's ImputationDiD."""
    return _diff_diff("ImputationDiD", data)


def imputation_did_overall(data: pd.DataFrame) -> object:
    """The same, spared the event study, which takes most of its time on a long panel."""
    import diff_diff

    return diff_diff.ImputationDiD().fit(data, "y", "id", "time", "cohort")


def overall(data: pd.DataFrame, **options: str) -> object:
    """A fit with gaps, for the overall effect alone, as the fastest peer gives it."""
    return _fit(data, missing="keep", **options).att_se


def two_way(data: pd.DataFrame) -> object:
    """The same, for the same estimator as ImputationDiD."""
    return plain_fit(f"y ~ {_treatment(data)}", data, method="twfe", missing="keep").att_se


def feols(data: pd.DataFrame) -> object:
    """pyfixest's two-way fixed effects event study."""
    import pyfixest

    return pyfixest.feols("y ~ i(event, ref=-1) | id + time", data, vcov={"CRV1": "id"}).se()


def did2s(data: pd.DataFrame) -> object:
    """pyfixest's two-stage estimator."""
    import pyfixest

    return pyfixest.did2s(data, "y", "~ 0 | id + time", "~ i(event, ref=-1)", "treat", "id").se()


def fect(data: pd.DataFrame) -> object:
    """pyfector's interactive fixed effects, given the factor count and spared standard errors."""
    import pyfector

    return pyfector.fect(data, "y", "treat", ("id", "time"), method="ife", r=1, CV=False, se=False)


def ours_proxy(data: pd.DataFrame) -> object:
    """The dynamic proxy event study."""
    return proxy_event_study("y ~ policy | proxy", data, window=WINDOW, leads=[2]).aggregate().bse


def xtevent(data: pd.DataFrame) -> object:
    """StatsPAI's xtevent, with the same window and lead."""
    import statspai

    columns = {"y": "y", "policy": "policy", "panel": "id", "time": "time", "cluster": "id"}
    return statspai.xtevent(data, **columns, window=WINDOW, proxy=["proxy"], proxy_iv=2)


def feols_iv(data: pd.DataFrame) -> object:
    """pyfixest's IV on the same terms, which pandas has to form first."""
    import pyfixest

    (first, last), policy = WINDOW, data.groupby("id")["policy"]
    lag = {j: policy.shift(j) for j in range(first, last + 2)}
    terms = {f"term{j - first}": lag[j] - lag[j + 1] for j in range(first, last + 1) if j != -1}
    terms |= {"early": 1 - lag[first], "late": lag[last + 1]}
    rows = data.assign(**terms)[np.isfinite(sum(terms.values()))]
    lead = f"term{-2 - first}"
    formula = (
        f"y ~ {' + '.join(name for name in terms if name != lead)} | id + time | proxy ~ {lead}"
    )
    return pyfixest.feols(formula, rows, vcov={"CRV1": "id"}).se()


_TRAITS = "x1 + x2 + x3 + x4 + x5"


def ours_survey(data: pd.DataFrame, **options: str) -> object:
    """Individuals within states, with five covariates."""
    formula = f"y ~ treat + {_TRAITS}" + " | w1 + w2" * (not options)
    return (
        plain_fit(formula, data, panel=False, **options).aggregate("event", placebos="fitted").bse
    )


def did2s_survey(data: pd.DataFrame) -> object:
    """pyfixest's two-stage estimator on the same individuals, for the overall effect alone."""
    import pyfixest

    return pyfixest.did2s(data, "y", f"~ {_TRAITS} | id + time", "~ treat", "treat", "id").se()


def triple_difference(data: pd.DataFrame) -> object:
    """Individuals, with period effects by state, by eligibility and by race."""
    call = {"unit": ["state", "eligible"], "cluster": "state", "method": "twfe", "panel": False}
    absorb = "state:time + eligible:time + race:time"
    return (
        plain_fit("y ~ treat", data, absorb=absorb, **call)
        .aggregate("event", placebos="fitted")
        .bse
    )


def did2s_triple(data: pd.DataFrame) -> object:
    """pyfixest's two-stage estimator with the same effects, for the overall effect alone."""
    import pyfixest

    codes = {
        name + "_time": data[name] * 100 + data["time"] for name in ("state", "eligible", "race")
    }
    data = data.assign(unit=2 * data["state"] + data["eligible"], **codes)
    return pyfixest.did2s(
        data, "y", f"~ 0 | unit + {' + '.join(codes)}", "~ treat", "treat", "state"
    ).se()


def gravity(data: pd.DataFrame) -> object:
    """Poisson imputation with each exporter's and each importer's effect in every year."""
    absorb = "exporter:time + importer:time"
    return fimp("y ~ treat", data, method="twfe", effects="multiplicative", absorb=absorb).att_se


def fepois(data: pd.DataFrame) -> object:
    """pyfixest's Poisson regression with the same effects, clustered by pair."""
    import pyfixest

    formula = "y ~ treat | id + exporter^time + importer^time"
    return pyfixest.fepois(formula, data, vcov={"CRV1": "id"}).se()


_SALES = {"unit": "city", "time": "date", "effects": "multiplicative", "season": 7}


def sales(data: pd.DataFrame) -> object:
    """The fit that a plan is for."""
    return plain_fit("sales ~ ads", data, method="ridge", cov_type="conditional", **_SALES).att


def daily(data: pd.DataFrame, then: Callable[[Any], object] = id, **options: Any) -> object:
    """Ridge with its overall interval, and `then` one more call."""
    fit = plain_fit("sales ~ ads", data, unit="city", time="date", method="ridge", **options)
    return fit.aggregate("overall").conf_int(), str(then(fit))


def daily_with_gaps(data: pd.DataFrame) -> object:
    """The same without one row in a hundred."""
    return daily(data[np.random.default_rng(0).random(len(data)) > 0.01], missing="keep")


def synthetic_did(data: pd.DataFrame) -> object:
    """diff-diff's SyntheticDiD with its jackknife."""
    import diff_diff

    data = data.assign(
        ever=data.groupby("city")["ads"].transform("max"), day=data["date"].factorize()[0]
    )
    after = data["day"][data["ads"] > 0].unique().tolist()
    return diff_diff.SyntheticDiD(variance_method="jackknife").fit(
        data, "sales", "ever", "city", "day", post_periods=after
    )


def search(data: pd.DataFrame) -> object:
    """A plan for three numbers of units and two lengths. A short panel gets one of each."""
    sizes, lengths = ([2, 5, 10], [14, 28]) if len(data) > 10_000 else (2, 7)
    call = {"n_treated": sizes, "periods": lengths, "choose": "best", "progress": False}
    return plan_study("sales", data, **call, **_SALES)


def bare_overall(data: pd.DataFrame, **options: str) -> object:
    """A call with no other options, through to the overall effect's standard error."""
    return fimp(f"y ~ {_treatment(data)}", data, **options).att_se


def bare_events(data: pd.DataFrame, **options: str) -> object:
    """The same, through to the errors of its effects and forecast placebos."""
    return fimp(f"y ~ {_treatment(data)}", data, **options).aggregate("event").bse


STAGGERED = {
    "fimp": ours,
    "with summary": summarised,
    "with project": projected,
    "with forecasts": forecast,
    "ridge": partial(ours, method="ridge"),
    "no options": bare,
    "pivot": pivot,
    "CallawaySantAnna": callaway_santanna,
    "ImputationDiD": imputation_did,
    "feols": feols,
    "did2s": did2s,
    "fect": fect,
}
GAPS = {
    "fimp": overall,
    "with project": partial(projected, missing="keep"),
    "with forecasts": partial(forecast, missing="keep"),
    "ridge": partial(overall, method="ridge"),
    "TWFE": two_way,
    "no options": bare_overall,
    "ImputationDiD": imputation_did,
    "ImputationDiD, overall": imputation_did_overall,
}
LARGE = {
    "TWFE": partial(bare_overall, method="twfe"),
    "with forecasts": partial(bare_events, method="twfe"),
    "with state effects": partial(bare_overall, method="twfe", absorb="state:time"),
    "no options": bare_overall,
    "no options, with forecasts": bare_events,
    "no options, with state effects": partial(bare_overall, absorb="state:time"),
}
WEIGHTS = {"ridge": GAPS["ridge"], "with control weights": control_weights}
PROXY = {"proxy_event_study": ours_proxy, "xtevent": xtevent, "feols IV": feols_iv}
SURVEY = {"TWFE": partial(ours_survey, method="twfe"), "fimp": ours_survey, "did2s": did2s_survey}
TRIPLE = {"TWFE": triple_difference, "did2s": did2s_triple}
GRAVITY = {"TWFE": gravity, "fepois": fepois}
PLAN = {"fimp": sales, "plan_study": search}
DAILY = {
    "ridge": daily,
    "with seasons": partial(daily, effects="multiplicative", season=7),
    "with summary": partial(daily, then=lambda fit: fit.summary()),
    "with permutation": partial(daily, then=lambda fit: fit.test_permutation()),
    "with project": partial(daily, then=lambda fit: fit.project("event_time").bse),
    "with gaps": daily_with_gaps,
    "no options, with summary": bare_on_sales,
    "SyntheticDiD": synthetic_did,
}
