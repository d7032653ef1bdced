"""Learning the penalty: how large a loading gap the instruments leave unexplained."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import orth, solve_triangular
from scipy.special import softmax

from ...tools.linalg import Array
from .gaps import Gaps

#: Values of the square root of kappa, and the log of a half-Cauchy's mass around each.
_ROOTS = np.geomspace(1e-4, 1e3, 141)
_LOG_PRIOR = np.log(softmax(np.log(_ROOTS / (1 + _ROOTS**2))))
#: The prior chance that cohorts differ in their gaps at all.
DIFFER = 0.1


class Penalty(NamedTuple):
    """The learned prior for the loading gaps."""

    #: The variance of each gap that cohorts share, and of each cohort's departure from it.
    common: float
    own: float
    #: The variance of the gap that the weights are chosen for, over the treated units' noise.
    kappa: float
    #: The trace of the gaps' posterior covariance.
    doubt: float
    #: The variance of a gap that the slopes do not span, over one unit's noise.
    unspanned: float


class _Evidence:
    """Whitened pre-period gaps. Each has covariance kappa PP' + (s + kappa slack) I."""

    def __init__(self, differences: Array, paths: Array, known: Array, slack: float) -> None:
        self._root, self._slack = np.linalg.cholesky(differences), slack
        self._paths, self._known = self._whiten(paths), self._whiten(known)

    def _whiten(self, paths: Array) -> Array:
        """The first entries depend on the first periods alone."""
        return solve_triangular(self._root, np.diff(paths, axis=0), lower=True, check_finite=False)

    def directions(self, n_pre: int) -> tuple[Array, Array, Array]:
        """A basis of the known factors, and the slopes' singular vectors and squared values."""
        known = (
            orth(self._known[: n_pre - 1])
            if self._known.size and n_pre > 1
            else np.zeros((n_pre - 1, 0))
        )
        paths = self._paths[: n_pre - 1]
        vectors, values, _ = np.linalg.svd(paths - known @ (known.T @ paths), full_matrices=False)
        return known, vectors, values**2

    def log_likelihood(self, gap: Array, n_pre: int, noise: float, kappa: Array) -> Array:
        """Up to a constant, for each value of kappa."""
        known, vectors, strengths = self.directions(n_pre)
        gap = self._whiten(gap)[: n_pre - 1]
        gap = gap - known @ (known.T @ gap)
        along, floor = (gap @ vectors) ** 2, noise + kappa * self._slack
        raised = floor[:, None] + kappa[:, None] * strengths
        rest = (len(gap) - known.shape[1] - len(along)) * np.log(floor) + (
            gap @ gap - along.sum()
        ) / floor
        return -(rest + (np.log(raised) + along / raised).sum(axis=1)) / 2


def learn(gaps: Gaps, differences: Array, paths: Array, known: Array) -> Penalty:
    """The gaps' variances, from their posterior on a grid. `known` lacks the constant."""
    slack = paths.shape[1] * gaps.control_noise / 2
    evidence, shares = _Evidence(differences, paths, known, slack), gaps.cells / gaps.cells.sum()

    def noise(mix: Array) -> float:
        """Of a combination of the cohorts' gaps."""
        controls = mix.sum() ** 2 + np.sum((mix @ gaps.instruments) ** 2)
        return float(mix @ gaps.noise @ mix + controls * gaps.control_noise)

    pools = np.triu(np.broadcast_to(gaps.weights, gaps.noise.shape))
    pools = pools / pools.sum(axis=1, keepdims=True)
    if not paths.size:
        return Penalty(0.0, 0.0, 0.0, 0.0, 0.0)
    kappa = np.append(0, _ROOTS**2)
    pooled, apart = np.zeros(len(kappa)), np.zeros(len(kappa))
    for g, n_pre in enumerate(gaps.n_pre):
        # A cohort is pooled with all later ones, and then contrasted with them.
        pooled += shares[g] * evidence.log_likelihood(
            pools[g] @ gaps.paths, n_pre, noise(pools[g]), kappa
        )
        if g + 1 < len(pools):
            mix = np.eye(len(pools))[g] - pools[g + 1]
            apart += evidence.log_likelihood(
                mix @ gaps.paths, n_pre, noise(mix), kappa * (mix @ mix)
            )
    posterior = softmax(pooled[1:] + _LOG_PRIOR)
    # The mean is cautious, as an allowance should be. The weights do better with a typical value.
    common, typical = (posterior @ _ROOTS) ** 2, np.exp(posterior @ np.log(kappa[1:]))
    prior = np.append(np.log(1 - DIFFER), np.log(DIFFER) + _LOG_PRIOR)
    # The median is zero unless the cohorts clearly differ.
    own = kappa[np.searchsorted(softmax(apart + prior).cumsum(), 0.5)] if len(pools) > 1 else 0.0
    total = max(typical, own)
    floor, (unseen, noisy) = noise(pools[0]) + total * slack, np.zeros(2)
    for share, n_pre in zip(shares, gaps.n_pre, strict=True):
        known, _, strengths = evidence.directions(n_pre)
        unseen += share * (paths.shape[1] - np.sum(total * strengths / (total * strengths + floor)))
        by_chance = 2 * slack * (n_pre - 1 - known.shape[1])
        noisy += share * (by_chance / strengths.sum() if strengths.sum() > by_chance else 1)
    # As far as the slopes are noise, the pre-periods have not revealed the gap at all.
    size = max(common, own)
    # The root guards against a gap too small to show among few controls. Simulation set its weight.
    guard = np.sqrt(size * (1 + 200 * gaps.control_noise))
    unspanned = max(noisy * paths.shape[1] * (size + guard) - size * unseen, 0)
    return Penalty(
        float(common), float(own), total / floor, size * unseen, unspanned * gaps.control_noise
    )
