"""What the estimates' joint confidence region holds: uniform bands, and the smoothest path."""

import numpy as np
from scipy import stats
from scipy.linalg import null_space

from ..exceptions import EstimationError
from ..tools.linalg import Array

_BAND_DRAWS, _BATCH = 100_000, 2_000


def pointwise_level(covariance: Array, alpha: float) -> float:
    """The level at which pointwise intervals cover all the estimates together with 1 - alpha.

    The draws have a fixed seed, so a band is the same on every run. Estimates with no variance
    take no part, and a singular correlation matrix is fine.
    """
    free = np.flatnonzero(np.diag(covariance) > 0)
    if len(free) < 2:
        return alpha
    errors = np.sqrt(np.diag(covariance)[free])
    values, vectors = np.linalg.eigh(covariance[np.ix_(free, free)] / np.outer(errors, errors))
    root = (vectors * np.sqrt(np.where(values > 1e-12 * values[-1], values, 0))) @ vectors.T
    rng = np.random.default_rng(0)
    batches = max(_BAND_DRAWS // _BATCH // (1 + len(free) // 100), 5)
    largest = [
        np.abs(rng.standard_normal((_BATCH, len(free))) @ root).max(axis=1) for _ in range(batches)
    ]
    simulated = 2 * stats.norm.sf(np.quantile(largest, 1 - alpha))
    sidak = 1 - (1 - alpha) ** (1 / len(free))  # No correlation needs a wider band than this.
    return float(np.clip(simulated, sidak, alpha))


MOST_DEGREE = 10


def smoothest_path(
    times: Array, values: Array, covariance: Array, alpha: float
) -> tuple[Array, int]:
    """The lowest-degree polynomial in the Wald region with the smallest leading coefficient.

    Directions without variance, such as a normalised period, must be matched exactly.
    """
    variances, vectors = np.linalg.eigh(covariance)
    free = variances > 1e-10 * variances[-1]
    whiten, exact = (vectors[:, free] / np.sqrt(variances[free])).T, vectors[:, ~free].T
    critical = stats.chi2.isf(alpha, free.sum())
    scaled = (times - times.mean()) / max(np.ptp(times) / 2, 1)
    for degree in range(min(MOST_DEGREE, len(times) - 1) + 1):
        powers = np.vander(scaled, degree + 1)
        allowed = (
            null_space(np.round(exact @ powers, 12), rcond=1e-9)
            if len(exact)
            else np.eye(degree + 1)
        )
        to_coefficients = allowed @ np.linalg.pinv(whiten @ powers @ allowed)
        coefficients = to_coefficients @ whiten @ values
        wald_margin = critical - np.sum((whiten @ (values - powers @ coefficients)) ** 2)
        if wald_margin < 0:
            continue
        # Move the leading coefficient towards zero, as far as the Wald region allows.
        leading = to_coefficients @ to_coefficients[0]
        if leading[0] > 0:
            move = min(abs(coefficients[0]), np.sqrt(wald_margin * leading[0]))
            coefficients -= np.sign(coefficients[0]) * move * leading / leading[0]
        return powers @ coefficients, degree
    raise EstimationError(
        f"No polynomial of degree up to {MOST_DEGREE} lies in the confidence region: no smooth "
        "confound explains this path."
    )
