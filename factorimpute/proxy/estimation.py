"""2SLS and efficient GMM, on one sample or two."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from statsmodels.sandbox.regression.gmm import LinearIVGMM

from ..exceptions import EstimationError
from ..tools.linalg import COLLINEAR, Array, independent, inverse, solve
from ..tools.messages import quoted
from .reduced_form import ReducedForm
from .regression import Regression
from .terms import TREND, PolicyTerms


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
        scores = outcome.scores(mix, np.append(params[:n_exogenous], np.zeros(form.n_instruments)))
        return solve(outcome.gram, solve(outcome.gram, scores.T @ scores).T)

    weights, j_statistic = outcome.gram, np.nan
    params, efficient = _minimise(form.coefficients[:, 0], design, weights), False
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
