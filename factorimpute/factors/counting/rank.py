"""How many factors the instruments reveal. See "The factor count" in docs/maths.md.

There are n controls, whose paths have K coordinates, and L instruments.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from ...exceptions import IdentificationWarning, InputError, Notice
from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.scores import Scores
from ...tools.linalg import Array, inverse, row_kron, times, whitener
from ...tools.messages import count
from ..complete.one_step import one_step
from ..complete.second_moments import residual
from ..complete.subspace import Space, SubspaceFit


def rank_statistic(total: Array, covariance: Array) -> float | None:
    """(Σ m)' (Σ mm')⁻¹ (Σ m), or None if the middle is singular.

    m holds the (K - p)(L - p) moments that p factors set to zero. `total` is their sum over the
    controls, and `covariance` the sum of their outer products over controls or clusters.
    """
    precision = inverse(covariance)
    return None if precision is None else float(total @ precision @ total)


def bartlett_statistic(trailing: Array, n_units: float, n_free: int, n_instruments: int) -> float:
    """-(n - 1 - (K + L + 1)/2) Σ log(1 - ρ²), over the `trailing` correlations ρ after the p-th."""
    unexplained = np.maximum(1 - trailing**2, 1e-300)
    size = n_units - 1 - (n_free + n_instruments + 1) / 2
    return float(-size * np.log(unexplained).sum())


def noise_correlations(n_values: int, n_units: float, n_free: int, n_instruments: int) -> Array:
    """(√(K - j + 1) + √(L - j + 1)) / √n, for j from 1 to `n_values`, and at most 1.

    That is about the j-th canonical correlation if there are only j - 1 factors.
    """
    j = np.arange(1, n_values + 1)
    noise = (np.sqrt(n_free - j + 1) + np.sqrt(n_instruments - j + 1)) / np.sqrt(n_units)
    return np.minimum(noise, 1)


#: The level of each test in choosing the count. Too few factors cost more than too many.
SELECTION_LEVEL = 0.10
TRY_RIDGE = (
    "method='ridge' needs no factor count, and widens its intervals when instruments are weak. It "
    "is this package's extension, with evidence from simulation and no published proof."
)


class RankTest(NamedTuple):
    """The test that there are no more than some number of factors."""

    statistic: float
    df: int
    pvalue: float

    @classmethod
    def of(cls, statistic: float, df: int) -> "RankTest":
        """Refer a statistic to the chi-squared distribution."""
        return cls(float(statistic), df, float(stats.chi2.sf(statistic, df)))


class Canonical(NamedTuple):
    """Canonical correlations between never-treated residuals and instruments."""

    correlations: Array
    outcome_vectors: Array
    instrument_vectors: Array


class RankTests:
    """Tests of each factor count, computed when first asked for."""

    def __init__(self, panel: Panel, space: Space) -> None:
        self.space, (_, n_free, n_instruments) = space, space.moments.cross.shape
        self._fits: dict[int, tuple[SubspaceFit, Canonical]] = {}
        room = panel.design.common_pre_periods - panel.design.n_known
        self._begin(panel, n_free, n_instruments, panel.controls.effective_units, None, room)

    def _begin(
        self,
        panel: Panel,
        n_free: int,
        n_instruments: int,
        n_units: float,
        n_clusters: int | None,
        room: int,
    ) -> None:
        self.panel, self.n_free, self.n_instruments = panel.detached(), n_free, n_instruments
        self.n_units, self._n_clusters, self._needed = (
            n_units,
            n_clusters,
            2 * n_free * n_instruments,
        )
        self._tests: dict[int, RankTest | None] = {}
        #: Why a count could not be fitted, if any could not.
        self.failures: dict[int, str] = {}
        #: The most factors that the instruments and the pre-treatment periods allow.
        self.most = min(n_instruments, room)

    @property
    def available(self) -> bool:
        """Whether there are enough controls for any statistic."""
        return self.n_units > self.n_free + self.n_instruments + 1

    @property
    def _robust(self) -> bool:
        return self.n_units >= self._needed

    @property
    def _clustered(self) -> bool:
        return self._robust and (self._n_clusters or self.panel.n_clusters[1]) >= self._needed

    @property
    def name(self) -> str:
        """The statistic in use."""
        return "rank test" if self._robust else "Bartlett's rank test"

    @property
    def _side(self) -> str:
        return "control" if self.panel.design.masked else "never-treated"

    @property
    def counted(self) -> str:
        """What `n_units` is the number of."""
        return "effective " * self.panel.names.weighted + f"{self._side} units"

    @property
    def note(self) -> str:
        """What the reader should know about the statistic."""
        if not self.available:
            return (
                f"{self.n_units:.0f} {self.counted} are too few to test the factor count with "
                f"{count(self.n_instruments, 'instrument')}: it takes more than "
                f"{self.n_free + self.n_instruments + 1}."
            )
        notes = []
        if not self._robust:
            notes.append(
                f"With fewer than {self._needed} {self.counted}, the factor count is tested "
                "with Bartlett's statistic, which assumes homoskedastic errors."
            )
        if self.panel.names.cluster is not None and not self._clustered:
            few = f"{self._side} clusters" if self._robust else self.counted
            notes.append(
                f"With fewer than {self._needed} {few}, the test of the factor count takes units "
                "as independent."
            )
        return " ".join(notes)

    def _fit(self, n_factors: int) -> tuple[SubspaceFit, Canonical]:
        moments = self.space.moments
        key = n_factors if len(moments.series) > 1 else 0  # Only the slopes depend on the count.
        if key not in self._fits:
            fit = one_step(self.space, key)
            slopes = fit.control_slopes
            root = whitener(moments.residual_covariance(slopes))
            left, values, right = np.linalg.svd(root.T @ moments.residual_cross(slopes))
            self._fits[key] = fit, Canonical(np.minimum(values, 1), root @ left, right.T)
        return self._fits[key]

    def correlations(self, n_factors: int) -> Array:
        """The canonical correlations, at the slopes that go with a count."""
        return self._fit(n_factors)[1].correlations

    def strength(self, n_factors: int) -> tuple[Array, Array]:
        """The canonical correlations, and the level that pure noise would give each."""
        correlations = self.correlations(n_factors)
        sizes = self.n_units, self.n_free, self.n_instruments
        return correlations, noise_correlations(len(correlations), *sizes)

    def test(self, n_factors: int) -> RankTest | None:
        """Test one count; None if it leaves nothing to test."""
        if n_factors not in self._tests:
            testable = self.available and n_factors < min(self.n_free, self.n_instruments)
            self._tests[n_factors] = self._compute(n_factors) if testable else None
        return self._tests[n_factors]

    def _compute(self, n_factors: int) -> RankTest | None:
        fit, canonical = self._fit(n_factors)
        left = canonical.outcome_vectors[:, n_factors:]
        right = canonical.instrument_vectors[:, n_factors:]
        df = left.shape[1] * right.shape[1]
        if not df:
            return None
        if self._robust:
            statistic = self._robust_statistic(fit, left, right)
            if statistic is not None:
                return RankTest.of(statistic, df)
        return self._bartlett(canonical.correlations[n_factors:], df)

    def _bartlett(self, correlations: Array, df: int) -> RankTest:
        sizes = self.n_units, self.n_free, self.n_instruments
        return RankTest.of(bartlett_statistic(correlations, *sizes), df)

    def _robust_statistic(self, fit: SubspaceFit, left: Array, right: Array) -> float | None:
        moments, weight = self.space.moments, self.panel.controls.weight
        slopes = fit.control_slopes
        mean = (left.T @ moments.residual_cross(slopes) @ right).ravel()
        rotated = moments.rotate(left)
        # The slopes are estimated, which moves the moments by this much for each unit.
        through_slopes = np.zeros((0, len(mean)))
        if len(slopes):
            in_slopes = -(rotated.cross[1:] @ right).reshape(len(slopes), -1)
            through_slopes = weight * fit.influence_map(self.panel)[:, -len(slopes) :] @ in_slopes

        def scores(block: Block) -> Scores | None:
            if not block.never_treated:
                return None
            residuals = residual(rotated.coordinates(block), slopes)
            rows = row_kron(residuals, times(moments.instruments(block), right))
            if len(slopes):
                rows = rows + np.asarray(fit.moments(fit.params, block)) @ through_slopes
            return Scores(np.arange(len(mean)), rows)

        covariance = self.panel.covariance(scores, len(mean), self._clustered).dense()
        return rank_statistic(weight * mean, covariance)

    def select(self) -> tuple[int, list[Notice]]:
        """The smallest count not rejected at 10%, or else the most that is possible."""
        if not self.available:
            raise InputError(f"{self.note} Give n_factors, or use fewer instruments or periods.")
        for n_factors in range(self.most + 1):
            test = self.test(n_factors)
            if n_factors and n_factors in self.failures:
                message = (
                    f"A factor count of {n_factors - 1} was rejected at 10%, but is used because "
                    "one more could not be fitted."
                )
                why = self.failures[n_factors]
                return n_factors - 1, [
                    Notice(IdentificationWarning, "count rejected", message, why)
                ]
            if n_factors == self.n_instruments:
                break
            if test is None or test.pvalue >= SELECTION_LEVEL:  # None: nothing is left to explain.
                return n_factors, []
        limit = "instruments" if n_factors == self.n_instruments else "pre-treatment periods"
        message = (
            f"Every testable factor count was rejected at 10%, so the count is {n_factors}, the "
            f"most that the {limit} allow. There may be more factors than that, which would bias "
            "the estimates."
        )
        advice = f"Add {limit} to find out."
        return n_factors, [
            Notice(IdentificationWarning, "count rejected", message, advice, TRY_RIDGE)
        ]

    def weak_notices(self, n_factors: int) -> list[Notice]:
        """A warning if the last factor's canonical correlation is no more than noise."""
        if not n_factors or self.panel.quiet:
            return []
        if not self.available:
            message = f"{self.note} The instruments' strength cannot be judged either."
            return [Notice(IdentificationWarning, "count untested", message)]
        correlation, noise = (values[n_factors - 1] for values in self.strength(n_factors))
        if correlation > noise:
            return []
        message = (
            f"Weak instruments: the canonical correlation for factor {n_factors} is "
            f"{correlation:.3f}, not above the {noise:.3f} that pure noise gives. Estimates and "
            "standard errors may mislead."
        )
        advice = "Use fewer factors, or instruments that predict the loadings better."
        return [Notice(IdentificationWarning, "weak instruments", message, advice, TRY_RIDGE)]
