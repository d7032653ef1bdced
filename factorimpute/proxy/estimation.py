"""The reduced forms of one sample or two, and 2SLS and efficient GMM from them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.sandbox.regression.gmm import LinearIVGMM

from ..exceptions import EstimationError, InputError
from ..tools.linalg import COLLINEAR, Array, independent, inverse, solve
from ..tools.messages import quoted, text
from .regression import Regression
from .terms import TREND, PolicyTerms


@dataclass(frozen=True)
class ReducedForm:
    """Small enough to keep. The first stage, the plots and Anderson-Rubin sets come from it."""

    #: The outcome, then the proxies.
    responses: list[str]
    #: The exogenous terms, then the instruments.
    names: list[str]
    n_instruments: int
    #: Regressors × responses.
    coefficients: Array
    #: Responses × regressors × responses × regressors.
    covariance: Array
    #: The degrees of freedom of `covariance`.
    df: int

    @property
    def n_proxies(self) -> int:
        """The number of proxies."""
        return len(self.responses) - 1

    @property
    def excluded(self) -> slice:
        """The instruments' positions among the regressors."""
        return slice(len(self.names) - self.n_instruments, None)

    def combine(self, mix: Array) -> tuple[Array, Array]:
        """The coefficients and covariance for a linear combination of the responses."""
        return self.coefficients @ mix, np.einsum("a,aibj,b->ij", mix, self.covariance, mix)

    def wald(self, mix: Array) -> float:
        """The statistic for the instruments having no bearing on a combination of the responses."""
        values, covariance = self.combine(mix)
        at = self.excluded
        precision = inverse(covariance[at, at])
        return np.nan if precision is None else float(values[at] @ precision @ values[at])

    def first_stage_f(self) -> pd.Series:
        """Each proxy's robust F statistic, net of the other proxies if there are several."""
        statistics = {}
        for j, name in enumerate(self.responses[1:], 1):
            others = [k for k in range(1, len(self.responses)) if k != j]
            mix = np.eye(len(self.responses))[j]
            if others:
                root = np.linalg.cholesky(self.combine(mix)[1][self.excluded, self.excluded])
                whitened = np.linalg.solve(root, self.coefficients[self.excluded])
                mix[others] = -np.linalg.lstsq(whitened[:, others], whitened[:, j], rcond=None)[0]
            statistics[name] = self.wald(mix) / (self.n_instruments - len(others))
        return pd.Series(statistics, dtype=float)


def reduced_form(regressions: list[Regression]) -> ReducedForm:
    """Join one sample's regressions, or two samples'. Clusters with the same label covary."""
    first, last = regressions[0], regressions[-1]
    if first.names != last.names:
        raise InputError(
            "The two frames give different controls, so their regressions cannot be combined. Use "
            "controls that vary, with the same categories, in both."
        )
    parts = [regression.influence() for regression in regressions]
    covariance = parts[0].T @ parts[0]
    if len(parts) > 1:
        # By their text, since one frame may hold as numbers what the other holds as strings.
        ours, theirs = (pd.Index(part.cluster_labels).map(text) for part in regressions)
        match = theirs.get_indexer(ours)
        shared = parts[0][match >= 0].T @ parts[1][match[match >= 0]]
        covariance = np.block([[covariance, shared], [shared.T, parts[1].T @ parts[1]]])
    responses = [name for regression in regressions for name in regression.responses]
    return ReducedForm(
        responses=responses,
        names=first.names,
        n_instruments=first.n_instruments,
        coefficients=np.hstack([regression.coefficients for regression in regressions]),
        covariance=covariance.reshape((len(responses), len(first.names)) * 2),
        df=min(regression.n_clusters for regression in regressions) - 1,
    )


class Coefficients(NamedTuple):
    """Coefficients on the exogenous terms, then on the proxies."""

    params: Array
    covariance: Array
    efficient: bool
    #: Hansen's statistic; NaN if exactly identified or if there are too few clusters.
    j_statistic: float


def solve_iv(form: ReducedForm, regressions: list[Regression], weighting: str) -> Coefficients:
    """Fit the outcome's reduced form with the proxies'.

    The reduced forms hold all that a linear IV estimator needs, so statsmodels solves a problem
    with one row for each regressor rather than one for each observation.
    """
    outcome = regressions[0]
    n_exogenous = len(form.names) - form.n_instruments
    if not form.n_proxies:
        return Coefficients(form.coefficients[:, 0], form.covariance[0, :, 0], False, np.nan)
    design = np.hstack([np.eye(len(form.names), n_exogenous), form.coefficients[:, 1:]])
    explained = design.T @ outcome.gram @ design
    if not independent(explained, COLLINEAR * np.diag(explained)).all():
        raise EstimationError(
            f"The leads do not predict {quoted(form.responses[1:])} apart from the other terms. "
            "Check that no proxy is also a control, or a copy of another proxy."
        )

    def gap_covariance(params: Array) -> Array:
        """The covariance of the outcome's reduced form less what `params` implies for it."""
        mix = np.append(1, -params[n_exogenous:])
        if len(regressions) > 1:
            return form.combine(mix)[1]
        coefficients = np.append(params[:n_exogenous], np.zeros(form.n_instruments))
        scores = outcome.scores(mix[None], coefficients[None])
        return solve(outcome.gram, solve(outcome.gram, scores.T @ scores).T)

    weights, j_statistic = outcome.gram, np.nan
    params = _minimise(form.coefficients[:, 0], design, weights)
    efficient = False
    covariance = gap_covariance(params)
    if form.n_instruments > form.n_proxies:
        precision = inverse(covariance) if form.df > len(covariance) else None
        if precision is None and weighting == "efficient":
            raise EstimationError(
                f"{form.df + 1} clusters are too few for an efficient weight matrix with "
                f"{len(covariance)} moments. Use weighting='auto'."
            )
        if precision is not None:
            second = _minimise(form.coefficients[:, 0], design, precision)
            gap = form.coefficients[:, 0] - design @ second
            j_statistic = float(gap @ precision @ gap)
            efficient = weighting == "efficient" or (
                weighting == "auto" and form.df + 1 >= 2 * len(gap)
            )
            if efficient:
                params, weights, covariance = second, precision, gap_covariance(second)
    bread = solve(design.T @ weights @ design, design.T @ weights)
    factor = outcome.correction(len(params)) if len(regressions) == 1 else 1.0
    return Coefficients(params, factor * bread @ covariance @ bread.T, efficient, j_statistic)


def _minimise(target: Array, design: Array, weights: Array) -> Array:
    scale = np.sqrt(np.diag(weights))
    root = np.linalg.cholesky(weights / np.outer(scale, scale)).T * scale
    size = np.linalg.norm(root @ design, axis=0)
    model = LinearIVGMM(root @ target, root @ design / size, np.eye(len(target)))
    return model.fitgmm(None, weights=np.eye(len(target))) / size


def net_of_trend(
    terms: PolicyTerms, form: ReducedForm, solution: Coefficients
) -> tuple[ReducedForm, Coefficients]:
    """The line passes through the normalised period. Its slope becomes the last coefficient."""
    assert terms.window is not None
    assert terms.normalize is not None
    times = {
        terms.name(j): j - terms.normalize for j in range(terms.window[0], terms.window[1] + 1)
    }
    distance = np.array([times.get(name, 0) for name in form.names], dtype=float)
    fitted = (distance < 0) & (distance > -terms.trend)
    if (precision := inverse(solution.covariance[np.ix_(fitted, fitted)])) is None:
        raise EstimationError(
            "There are too few clusters to weight the trend's periods. Use trend_method='ols'."
        )
    slope = np.zeros(len(distance))
    slope[fitted] = precision @ distance[fitted] / (distance[fitted] @ precision @ distance[fitted])
    change = np.vstack([np.eye(len(slope)) - np.outer(distance, slope), slope])
    change[np.abs(change) < 1e-12] = 0  # A single fitted period lies on the line.
    params, covariance = change @ solution.params, change @ solution.covariance @ change.T
    names = [*form.names, f"{terms.policy}[{TREND}]"]
    form = replace(
        form, names=names, coefficients=params[:, None], covariance=covariance[None, :, None]
    )
    return form, solution._replace(params=params, covariance=covariance)
