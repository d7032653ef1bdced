"""What the speed benchmark times. Each call goes from the long frame to standard errors.

Peers are imported inside their functions, so one that is not installed only skips its own rows.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from factorimpute import FactorImputationResults, fimp, plan_study, proxy_event_study

WINDOW = (-3, 2)
_SALES = {"unit": "city", "time": "date"}


def _fit(data: pd.DataFrame, **options: Any) -> FactorImputationResults:
    """A frame without a status has the dates of adoption that the peers get."""
    treatment = "treat" if "treat" in data else "cohort(cohort)"
    baseline = " + ".join(name for name in data if name.startswith("w"))
    return fimp(f"y ~ {treatment} | {baseline or 1}", data, **options)


def overall(data: pd.DataFrame, **options: Any) -> object:
    """A fit, and the overall effect's standard error."""
    return _fit(data, **options).att_se


def events(data: pd.DataFrame, **options: Any) -> object:
    """A fit, and the errors of its effects and forecast placebos."""
    return _fit(data, **options).aggregate("event").bse


def summarised(data: pd.DataFrame) -> object:
    """A fit and its summary, which fits the other methods too."""
    return str(_fit(data).summary())


def callaway_santanna(data: pd.DataFrame) -> object:
    """diff-diff's CallawaySantAnna, with its event study."""
    import diff_diff

    columns = {"outcome": "y", "unit": "id", "time": "time", "first_treat": "cohort"}
    return diff_diff.CallawaySantAnna().fit(data, **columns, aggregate="event_study")


def imputation_did(data: pd.DataFrame) -> object:
    """diff-diff's ImputationDiD, for the overall effect alone."""
    import diff_diff

    return diff_diff.ImputationDiD().fit(data, "y", "id", "time", "cohort")


def ours_proxy(data: pd.DataFrame) -> object:
    """The dynamic proxy event study."""
    return proxy_event_study("y ~ policy | proxy", data, window=WINDOW, leads=[2]).aggregate().bse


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


def ours_survey(data: pd.DataFrame) -> object:
    """Individuals within states, with five covariates."""
    return fimp(f"y ~ treat + {_TRAITS}", data, panel=False).att_se


def did2s_survey(data: pd.DataFrame) -> object:
    """pyfixest's two-stage estimator on the same individuals, for the overall effect alone."""
    import pyfixest

    return pyfixest.did2s(data, "y", f"~ {_TRAITS} | id + time", "~ treat", "treat", "id").se()


def gravity(data: pd.DataFrame) -> object:
    """Poisson imputation with each exporter's and each importer's effect in every year."""
    absorb = "exporter:time + importer:time"
    return fimp("y ~ treat", data, method="twfe", effects="multiplicative", absorb=absorb).att_se


def fepois(data: pd.DataFrame) -> object:
    """pyfixest's Poisson regression with the same effects, clustered by pair."""
    import pyfixest

    formula = "y ~ treat | id + exporter^time + importer^time"
    return pyfixest.fepois(formula, data, vcov={"CRV1": "id"}).se()


def daily(data: pd.DataFrame, then: Callable[[Any], object] = id) -> object:
    """A fit to daily sales with its overall interval, and `then` one more call."""
    fit = fimp("sales ~ ads", data, **_SALES)
    return fit.aggregate("overall").conf_int(), str(then(fit))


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


STAGGERED = {
    "fimp": events,
    "with summary": summarised,
    "QLD": partial(events, method="qld"),
    "CallawaySantAnna": callaway_santanna,
}
GAPS = {"fimp": overall, "ImputationDiD": imputation_did}
LARGE = {
    "fimp": overall,
    "with forecasts": events,
    "with state effects": partial(overall, absorb="state:time"),
}
PROXY = {"proxy_event_study": ours_proxy, "feols IV": feols_iv}
SURVEY = {"fimp": ours_survey, "did2s": did2s_survey}
GRAVITY = {"fimp": gravity, "fepois": fepois}
PLAN = {"fimp": daily, "plan_study": search}
DAILY = {
    "fimp": daily,
    "with summary": partial(daily, then=lambda fit: fit.summary()),
    "SyntheticDiD": synthetic_did,
}
PEERS = {"CallawaySantAnna", "ImputationDiD", "feols IV", "did2s", "fepois", "SyntheticDiD"}
