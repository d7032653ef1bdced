"""Choosing the number of factors. See "The factor count" in docs/maths.md.

There are n controls, whose paths have K coordinates, and L instruments.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import stats

from ..exceptions import EstimationError, IdentificationWarning, InputError, Notice
from ..panel import limits
from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.scores import Scores
from ..tools.linalg import Array, complement, inverse, row_kron, times, whitener
from ..tools.messages import count, text
from .base import FirstStage, Variants
from .complete.second_moments import residual
from .complete.subspace import Space, SubspaceFit, one_step
from .fit import FirstStageFit
from .masked.control_sample import control_sample
from .masked.projection import ProjectionFit, cells_needed
from .masked.solving import further_moments, with_factors

#: An automatic count must leave at least this share of the treated cells to be imputed.
LEAST_KEPT = 0.5
#: The level of each test in choosing the count. Too few factors cost more than too many.
SELECTION_LEVEL = 0.10
TRY_RIDGE = (
    "method='ridge' needs no factor count, and widens its intervals when instruments are weak. It "
    "is this package's extension, with evidence from simulation and no published proof."
)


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


def most_factors(panel: Panel) -> int:
    """The most factors that the thinnest period, and most of the treated cells, can afford."""
    if not panel.design.masked:
        return panel.design.common_pre_periods - panel.design.n_known

    def by_cells(block: Block) -> Array | None:
        if block.never_treated:
            return None
        untreated = panel.design.untreated(block).sum(axis=1)
        seen = panel.design.n_periods if block.seen is None else block.seen.sum(axis=1)
        return np.bincount(untreated, seen - untreated, panel.design.n_periods + 1)

    cells = panel.sum(by_cells)
    counts = control_sample(panel).counts.sum(axis=0)
    kept = np.cumsum(cells[::-1])[::-1] >= LEAST_KEPT * cells.sum()
    by_treated = np.flatnonzero(kept).max() - (cells_needed(panel.design.n_known, 1) - 1)
    return int(max(min(by_treated, counts[counts > 0].min() - 2), 0))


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


class RankTests(ABC):
    """Tests of each factor count, computed when first asked for."""

    def __init__(self, panel: Panel, n_free: int, n_instruments: int, n_units: float) -> None:
        self.panel = panel.detached()
        self.n_free, self.n_instruments, self.n_units = n_free, n_instruments, n_units
        self._needed = 2 * n_free * n_instruments
        self._tests: dict[int, RankTest | None] = {}
        #: Why a count could not be fitted, if any could not.
        self.failures: dict[int, str] = {}
        #: The most factors that the instruments and the pre-treatment periods allow.
        self.most = min(n_instruments, most_factors(panel))

    @property
    def available(self) -> bool:
        """Whether there are enough controls for any statistic."""
        return self.n_units > self.n_free + self.n_instruments + 1

    @property
    def _robust(self) -> bool:
        return self.n_units >= self._needed

    @property
    def _clustered(self) -> bool:
        if not self._robust:
            return False
        everyone, never_treated = self.panel.n_clusters
        return (everyone if self.panel.design.pooled else never_treated) >= self._needed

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
        units = f"{self._side} units"
        return f"effective {units}" if self.panel.names.weighted else units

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

    @abstractmethod
    def correlations(self, n_factors: int) -> Array:
        """The canonical correlations between the controls' residuals and the instruments."""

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

    @abstractmethod
    def _compute(self, n_factors: int) -> RankTest | None: ...

    def _bartlett(self, correlations: Array, df: int) -> RankTest:
        sizes = self.n_units, self.n_free, self.n_instruments
        return RankTest.of(bartlett_statistic(correlations, *sizes), df)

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


class CompleteRankTests(RankTests):
    """In closed form, for complete units."""

    def __init__(self, panel: Panel, space_of: Callable[[Panel], Space]) -> None:
        n_instruments = control_sample(panel).baseline_map.shape[1]
        super().__init__(
            panel, panel.design.free.size, n_instruments, panel.controls.effective_units
        )
        self._space_of = space_of
        self._fits: dict[int, tuple[SubspaceFit, Canonical]] = {}

    @cached_property
    def space(self) -> Space:
        """It can be large, and ridge seldom needs it."""
        return self._space_of(self.panel)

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

    def _compute(self, n_factors: int) -> RankTest | None:
        fit, canonical = self._fit(n_factors)
        left = canonical.outcome_vectors[:, n_factors:]
        right = canonical.instrument_vectors[:, n_factors:]
        df = left.shape[1] * right.shape[1]
        if not df:
            return None
        if self._robust and (statistic := self._robust_statistic(fit, left, right)) is not None:
            return RankTest.of(statistic, df)
        return self._bartlett(canonical.correlations[n_factors:], df)

    def _robust_statistic(self, fit: SubspaceFit, left: Array, right: Array) -> float | None:
        moments, weight = self.space.moments, self.panel.controls.weight
        slopes = fit.control_slopes
        mean = (left.T @ moments.residual_cross(slopes) @ right).ravel()
        rotated = moments.rotate(left)
        # The slopes are estimated, which moves the moments by this much for each unit.
        through_slopes = np.zeros((0, len(mean)))
        if len(slopes):
            in_slopes = -(rotated.cross[1:] @ right).reshape(len(slopes), -1)
            in_params = np.pad(in_slopes.T, ((0, 0), (len(fit.params) - len(slopes), 0)))
            through_slopes = weight * fit.bread_on(self.panel).on_moments(in_params).T

        def scores(block: Block) -> Scores | None:
            if not block.never_treated:
                return None
            residuals = residual(rotated.coordinates(block), slopes)
            rows = row_kron(residuals, times(moments.instruments(block), right))
            if len(slopes):
                rows = rows + np.asarray(fit.moments(fit.params, block)) @ through_slopes
            return Scores(np.arange(len(mean)), rows)

        covariance = self.panel.covariance(scores, len(mean), self._clustered)
        return rank_statistic(weight * mean, covariance)


class MaskedRankTests(RankTests):
    """Whether the instruments that a fit leaves unused are related to its residuals."""

    def __init__(self, panel: Panel) -> None:
        self._controls = controls = control_sample(panel)
        n_free = int((controls.counts.sum(axis=0) > 0).sum()) - panel.design.n_known
        super().__init__(panel, n_free, controls.baseline_map.shape[1], controls.n_units)

    def fitted(self, n_factors: int) -> ProjectionFit:
        """The fit with one count, which the test and the estimate share."""
        return with_factors(self.panel, n_factors, instrumented=True)

    def _correlations(self, fit: ProjectionFit, directions: Array) -> Array:
        """Canonical correlations of a fit's residuals with some combinations of the instruments."""

        def gram(block: Block) -> Array | None:
            if not self.panel.design.informs(block):
                return None
            terms = fit.terms(fit.params, block)
            left = terms.patterns.apply(terms.operators, terms.residuals)
            left = fit.coordinates.basis.coordinates(left)
            return block.gram([left, self._controls.instruments(block) @ directions])

        products, cut = self.panel.sum(gram), fit.coordinates.basis.size
        cross = (
            whitener(products[:cut, :cut]).T @ products[:cut, cut:] @ whitener(products[cut:, cut:])
        )
        return np.minimum(np.linalg.svd(cross, compute_uv=False), 1)

    @cached_property
    def _two_way_correlations(self) -> Array:
        return self._correlations(self.fitted(0), np.eye(self.n_instruments))

    def correlations(self, n_factors: int) -> Array:
        """Those of the two-way residuals, which gaps weaken a little."""
        return self._two_way_correlations

    def test(self, n_factors: int) -> RankTest | None:
        """A count that leaves nothing to test may still fail to be fitted."""
        try:
            self.fitted(n_factors)
        except EstimationError as error:
            self.failures[n_factors] = str(error)
            return None
        return super().test(n_factors)

    def _compute(self, n_factors: int) -> RankTest | None:
        fit = self.fitted(n_factors)
        mix = fit.state.mix if n_factors else None
        unused = np.eye(self.n_instruments) if mix is None else complement(mix)
        df = fit.coordinates.basis.size * unused.shape[1]

        def instruments(block: Block) -> Array | None:
            informs = self.panel.design.informs(block)
            return self._controls.instruments(block) @ unused if informs else None

        if self._robust:
            total, covariance = further_moments(
                self.panel, fit, fit.coordinates.basis.dense, instruments, self._clustered
            )
            if (statistic := rank_statistic(total, covariance)) is not None:
                return RankTest.of(statistic, df)
        return self._bartlett(self._correlations(fit, unused), df)


class CountedStage(FirstStage):
    """A first stage that takes its factor count from the user or from the data."""

    uses_covariates = uses_baseline = True

    def needs_instruments(self, has_baseline: bool) -> bool:
        """If the formula has any."""
        return has_baseline

    @abstractmethod
    def space(self, panel: Panel) -> Space:
        """The never-treated moments in this method's coordinates."""

    def most_factors(self, panel: Panel) -> int:
        """The most factors that the pre-treatment periods and any instruments allow."""
        most, n_instruments = most_factors(panel), len(panel.names.baseline)
        return min(most, n_instruments) if self.needs_instruments(bool(n_instruments)) else most

    def variants(self, panel: Panel, fit: FirstStageFit) -> Variants:
        """Each factor count that the sample allows, up to 8."""
        fitted = fit.description.choices["n_factors"]
        counts = range(max(min(self.most_factors(panel), 8), fitted) + 1)
        return Variants("n_factors", {p: replace(self, n_factors=p) for p in counts}, fitted)  # type: ignore[type-var]

    def retimed(self, fit: FirstStageFit, panel: Panel) -> FirstStageFit | None:
        """A masked fit on the never-treated has seen no other unit's cells."""
        if not isinstance(fit, ProjectionFit) or panel.design.pooled:
            return None
        return ProjectionFit(replace(fit.controls, design=panel.design), fit.state)

    def rank_tests(self, panel: Panel) -> RankTests | None:
        """The tests of the factor count, which need instruments."""
        if not panel.names.baseline:
            return None
        if panel.design.masked:
            return panel.remember("masked rank tests", lambda: MaskedRankTests(panel))
        return panel.remember(
            ("rank tests", self.name), lambda: CompleteRankTests(panel, self.space)
        )

    def shared_space(self, panel: Panel) -> Space:
        """`space`, which any tests have found already."""
        tests = self.rank_tests(panel)
        return tests.space if isinstance(tests, CompleteRankTests) else self.space(panel)


def check_count(panel: Panel, n_factors: int, instrumented: bool) -> None:
    """Refuse more factors than the instruments or the size limits allow."""
    n_instruments = len(panel.names.baseline)
    if instrumented and n_factors > n_instruments:
        raise InputError(
            f"n_factors={n_factors} needs as many usable instruments after '|', and there "
            f"{'is' if n_instruments == 1 else 'are'} {n_instruments}. At most {n_instruments} can "
            "be fitted; add instruments, or use method='pca' without any."
        )
    limits.check_width(panel.design.n_periods, n_factors, "factors")


def early_cohort_notices(panel: Panel, lacks_instruments: bool = False) -> list[Notice]:
    """A warning if the first cohort leaves no pre-treatment period to fit a loading."""
    if most_factors(panel) > 0:
        return []
    design = panel.design
    no_factor = (
        "the automatic count could consider no factor and the estimates rest on parallel trends"
    )
    if design.masked:
        cause = "Most treated units have too few untreated periods, or some period too few controls"
        return [Notice(IdentificationWarning, "count limited", f"{cause}, so {no_factor}.")]
    roomy = any(design.pre_periods(cohort) > design.n_known for cohort in design.cohorts)
    if not roomy:
        way_out = "Add earlier periods."
    elif lacks_instruments:
        way_out = "This method also needs instruments. Pass method='ridge', which needs none."
    else:
        way_out = f"Leave that cohort out with min_pre={design.n_known + 1}, or pass n_factors=1."
    message = (
        f"Cohort {text(panel.names.periods[design.cohorts[0]])} has only "
        f"{count(design.common_pre_periods, 'pre-treatment period')}, so {no_factor}."
    )
    return [Notice(IdentificationWarning, "count limited", message, way_out)]
