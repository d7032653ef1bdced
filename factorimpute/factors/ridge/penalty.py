"""Learning the penalty from the likelihood of the treated units' mean path before treatment."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.special import softmax

from ...tools.linalg import Array
from .noise import Shrunk
from .treated_gap import MeanResiduals

#: A grid for the standard deviation of a gap, in units of the controls' own spread. Its ends are
#: far beyond any gap that matters, and its points are 12% apart.
ROOTS = np.geomspace(1e-4, 1e3, 141)
#: The log of a standard half-Cauchy's mass around each, the usual weak prior for a scale.
LOG_PRIOR = np.log(softmax(np.log(ROOTS / (1 + ROOTS**2))))
#: The L estimated slopes have the noise S L/n in all. Part of that is in the estimated ΠΠ' already,
#: so only this share is added.
_SLOPE_NOISE = 0.5


class Spectrum(NamedTuple):
    """A mean path r before treatment, whitened by S, in the singular vectors of [Π, G]."""

    #: In each of those directions, and last in all the others together: the sum of r's squares,
    #: the number of dimensions, and the variance that a κ of one gives each.
    squares: Array
    dimensions: Array
    strengths: Array

    def variances(self, kappa: Any, noise: float) -> Array:
        """Those of Σ = κ([Π, G][Π, G]' + SL/2n) + sS, in a row for each κ. s is the `noise`."""
        return np.multiply.outer(kappa, self.strengths) + noise

    def log_likelihood(self, kappa: Array, noise: float) -> Array:
        """-(log det Σ + r'Σ⁻¹r) / 2, for each κ."""
        variances = self.variances(kappa, noise)
        return -(np.log(variances) @ self.dimensions + 1 / variances @ self.squares) / 2


class Evidence:
    """A mean path r has the covariance κ([Π, G][Π, G]' + SL/2n) + sS, where s is its noise.

    The term in L/2n stands for the noise in the L estimated `paths` [Π, G].
    """

    def __init__(self, means: MeanResiduals, noise: Shrunk, paths: Array, known: Array) -> None:
        """`known` lacks the constant."""
        self.means, n_rows = means, len(means.paths)
        # The first rows of a whitened path depend on its first periods alone.
        whitened = noise.whiten(np.hstack([means.paths.T, paths, known]), len(paths))
        self._means, self._paths, self._known = np.split(
            whitened, [n_rows, n_rows + paths.shape[1]], axis=1
        )
        #: L/2n.
        self.slope_noise = paths.shape[1] * means.control_noise * _SLOPE_NOISE
        #: Each cohort pooled with all later ones, on its own pre-periods, and that mean's s.
        self.pools = [*map(self.spectrum, means.pools, means.n_pre)]
        self.noises = [*map(means.noise_of, means.pools)]

    def spectrum(self, mix: Array, n_pre: int) -> Spectrum:
        """Of a `mix` of the rows' mean paths over `n_pre` periods, less the known factors."""
        both, known = np.column_stack([self._means @ mix, self._paths]), self._known[: n_pre - 1]
        known = orth(known) if known.size else known[:, :0]
        both = both[: n_pre - 1] - known @ (known.T @ both[: n_pre - 1])
        mean, (directions, values, _) = both[:, 0], np.linalg.svd(both[:, 1:], full_matrices=False)
        n_free = n_pre - 1 - known.shape[1]
        along, values = (mean @ directions[:, :n_free]) ** 2, values[:n_free]
        return Spectrum(
            np.append(along, max(mean @ mean - along.sum(), 0)),
            np.append(np.ones(len(along)), n_free - len(along)),
            np.append(values**2, 0) + self.slope_noise,
        )

    @property
    def dimensions(self) -> float:
        """k, the pre-periods less the known factors, as a mean over the treated cells."""
        return float(self.means.shares @ [pool.dimensions.sum() for pool in self.pools])

    def pooled(self, kappa: Array) -> Array:
        """The log likelihood of a gap that all cohorts share.

        Each of the `pools` counts by its cohort's share of the treated cells.
        """
        pairs = zip(self.pools, self.noises, strict=True)
        return self.means.shares @ [pool.log_likelihood(kappa, noise) for pool, noise in pairs]

    def misfit(self, kappa: float, inflation: float, tau: float) -> float:
        """r'Σ⁻¹r where s becomes c(s + τ), with c the `inflation`, as a mean like `pooled`."""
        pairs = zip(self.pools, self.noises, strict=True)
        sums = [
            pool.squares @ (1 / pool.variances(kappa, inflation * (s + tau))) for pool, s in pairs
        ]
        return float(self.means.shares @ sums)

    def apart(self, kappa: Array) -> Array:
        """The log likelihood of each cohort's own gap, from its contrast with all later ones."""
        means, total = self.means, np.zeros(len(kappa))
        contrasts = np.eye(len(means.n_pre))[:-1] - means.pools[1:]
        for mix, n_pre in zip(contrasts, means.n_pre, strict=False):
            spectrum = self.spectrum(mix, n_pre)
            total += spectrum.log_likelihood(kappa * (mix @ mix), means.noise_of(mix))
        return total


#: The prior chance that cohorts differ in their gaps at all. It is small, since with many small
#: cohorts a chance difference would otherwise set the penalty.
DIFFER = 0.1


def cohort_variance(evidence: Evidence) -> float:
    """The posterior median of the variance of a cohort's own gap: 0 unless they clearly differ."""
    variances = np.append(0, ROOTS**2)
    prior = np.append(np.log(1 - DIFFER), np.log(DIFFER) + LOG_PRIOR)
    posterior = softmax(evidence.apart(variances) + prior)
    return float(variances[np.searchsorted(posterior.cumsum(), 0.5)])


def shared_variance(evidence: Evidence) -> float:
    """exp E[log κ] under the posterior, for the gap that all cohorts share."""
    posterior = softmax(evidence.pooled(ROOTS**2) + LOG_PRIOR)
    return float(np.exp(posterior @ np.log(ROOTS**2)))


def relative_kappa(kappa: float, noise: float, slope_noise: float) -> float:
    """κ̃ = κ / (s + κL/2n), where s is `noise` and L/2n is `slope_noise`.

    The mean residual has the covariance κΠΠ' + (s + κL/2n)S, which is a multiple of M = S + κ̃ΠΠ'.
    The weights on the pre-periods do not depend on that multiple.
    """
    return kappa / (noise + kappa * slope_noise)


class GapVariances(NamedTuple):
    """κ for the loading gap that all cohorts share, and for each cohort's own."""

    shared: float = 0.0
    by_cohort: float = 0.0


def learned_penalty(evidence: Evidence, gaps: GapVariances) -> float:
    """κ̃, for the larger of the two variances."""
    return relative_kappa(max(gaps), evidence.noises[0], evidence.slope_noise)
