"""Learning the penalty from the likelihood of the treated units' mean path before treatment."""

import numpy as np
from scipy.linalg import orth
from scipy.special import softmax

from ...tools.linalg import Array
from .noise import BandAndPaths, Shrunk
from .treated_gap import MeanResiduals

#: A grid for the standard deviation of a gap, in units of the controls' own spread. Its ends are
#: far beyond any gap that matters, and its points are 12% apart.
ROOTS = np.geomspace(1e-4, 1e3, 141)
#: The log of a standard half-Cauchy's mass around each, the usual weak prior for a scale.
LOG_PRIOR = np.log(softmax(np.log(ROOTS / (1 + ROOTS**2))))
#: The L estimated slopes have the noise S L/n in all. Part of that is in the estimated ΠΠ' already,
#: so only this share is added.
_SLOPE_NOISE = 0.5


class Evidence:
    """A mean path r has the covariance κ(ΠΠ' + S L/2n) + sS, where s is its noise.

    The term in L/2n stands for the noise in the L estimated slopes Π. Everything is whitened by S.
    """

    def __init__(
        self, means: MeanResiduals, noise: Shrunk | BandAndPaths, paths: Array, known: Array
    ) -> None:
        """`known` lacks the constant."""
        self.means, self._noise, self._paths, self._known = means, noise, paths, known
        #: L/2n.
        self.slope_noise = paths.shape[1] * means.control_noise * _SLOPE_NOISE

    def _early(self, mean: Array, n_pre: int) -> tuple[Array, Array, int]:
        """The whitened path and slopes before treatment, less the known factors, and their rank."""
        whitened = self._noise.whiten(np.column_stack([mean, self._paths, self._known]), n_pre)
        whitened, known = np.split(whitened, [1 + self._paths.shape[1]], axis=1)
        known = orth(known) if known.size else known[:, :0]
        whitened = whitened - known @ (known.T @ whitened)
        return whitened[:, 0], whitened[:, 1:], n_pre - 1 - known.shape[1]

    def seen(self) -> tuple[float, float]:
        """r'S⁻¹r on the pre-periods, and its k dimensions. Both are means over the cohorts."""
        means = self.means
        early = map(self._early, means.pools @ means.paths, means.n_pre)
        squares, dimensions = means.shares @ np.array([(r @ r, k) for r, _, k in early])
        return float(squares), float(dimensions)

    def log_likelihood(self, mean: Array, n_pre: int, noise: Array | float, kappa: Array) -> Array:
        """-(log det Σ + r'Σ⁻¹r) / 2 over `n_pre` periods, for Σ = κΠΠ' + (s + κL/2n)S.

        r is the `mean` path, and s its `noise`, which broadcasts with `kappa`. After whitening, S
        is the identity, so Σ is diagonal in the singular vectors of Π.
        """
        mean, paths, dimensions = self._early(mean, n_pre)
        directions, strengths, _ = np.linalg.svd(paths, full_matrices=False)
        along = (mean @ directions) ** 2
        # The variance in each of the slopes' directions, and in all the others.
        across = noise + kappa * self.slope_noise
        n_across = dimensions - len(along)
        deviance = n_across * np.log(across) + (mean @ mean - along.sum()) / across
        for square, strength in zip(along, strengths, strict=True):
            inside = across + kappa * strength**2
            deviance = deviance + np.log(inside) + square / inside
        return -deviance / 2

    def pooled(self, kappa: Array, tau: Array | float = 0.0, scale: float = 1.0) -> Array:
        """The log likelihood of a gap that all cohorts share, when s becomes `scale` (s + τ).

        Each cohort is pooled with all later ones on its own pre-periods, and counts by its share of
        the treated cells.
        """
        means, total = self.means, np.zeros(())
        for share, pool, n_pre in zip(means.shares, means.pools, means.n_pre, strict=True):
            noise = scale * (means.noise_of(pool) + tau)
            total = total + share * self.log_likelihood(pool @ means.paths, n_pre, noise, kappa)
        return total

    def apart(self, kappa: Array) -> Array:
        """The log likelihood of each cohort's own gap, from its contrast with all later ones."""
        means, total = self.means, np.zeros(len(kappa))
        contrasts = np.eye(len(means.n_pre))[:-1] - means.pools[1:]
        for mix, n_pre in zip(contrasts, means.n_pre, strict=False):
            noise = means.noise_of(mix)
            total += self.log_likelihood(mix @ means.paths, n_pre, noise, kappa * (mix @ mix))
        return total


def geometric_mean(posterior: Array) -> float:
    """Of a variance, from its posterior on the grid."""
    return float(np.exp(posterior @ np.log(ROOTS**2)))


#: The prior chance that cohorts differ in their gaps at all. It is small, since with many small
#: cohorts a chance difference would otherwise set the penalty.
DIFFER = 0.1


def cohort_variance(evidence: Evidence) -> float:
    """The posterior median of the variance of a cohort's own gap: 0 unless they clearly differ."""
    variances = np.append(0, ROOTS**2)
    prior = np.append(np.log(1 - DIFFER), np.log(DIFFER) + LOG_PRIOR)
    posterior = softmax(evidence.apart(variances) + prior)
    return float(variances[np.searchsorted(posterior.cumsum(), 0.5)])


def shared_posterior(evidence: Evidence) -> Array:
    """On the grid, of κ for the gap that all cohorts share."""
    return softmax(evidence.pooled(ROOTS**2) + LOG_PRIOR)


def shared_variance(evidence: Evidence) -> float:
    """exp E[log κ] under the `shared_posterior`."""
    return geometric_mean(shared_posterior(evidence))


def relative_kappa(kappa: float, noise: float, slope_noise: float) -> float:
    """κ̃ = κ / (s + κL/2n), where s is `noise` and L/2n is `slope_noise`.

    The mean residual has the covariance κΠΠ' + (s + κL/2n)S, which is a multiple of M = S + κ̃ΠΠ'.
    The weights on the pre-periods do not depend on that multiple.
    """
    return kappa / (noise + kappa * slope_noise)


def learned_penalty(evidence: Evidence, by_cohort: float) -> float:
    """κ̃, for the larger of the shared gap's variance and that of a cohort's own gap."""
    kappa = max(shared_variance(evidence), by_cohort)
    noise = evidence.means.noise_of(evidence.means.pools[0])
    return relative_kappa(kappa, noise, evidence.slope_noise)
