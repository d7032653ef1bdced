"""A linear pre-trend, fitted to an event study's estimates by minimum distance."""

from dataclasses import replace

import numpy as np

from ..exceptions import EstimationError
from ..tools.linalg import inverse
from .estimation import Solution
from .reduced_form import ReducedForm
from .terms import TREND, Terms


def net_of_trend(
    terms: Terms, form: ReducedForm, solution: Solution
) -> tuple[ReducedForm, Solution]:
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
