"""Quasi-long differencing: factors identified by baseline instruments."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..exceptions import EstimationError, InputError, Notice
from ..panel.blocks import Block
from ..panel.core import Panel
from ..tools.linalg import Array, complement, inverse, times
from ..tools.messages import count
from .as_if import Impute, as_if_errors, covered_cells, folds, median_timing
from .complete.second_moments import control_moments, residual
from .complete.subspace import Normalisation, Space, SubspaceFit, alternate, one_step
from .counting import (
    CompleteRankTests,
    CountedStage,
    RankTest,
    RankTests,
    check_count,
    early_cohort_notices,
)
from .fit import Description, FirstStageFit
from .masked.projection import ProjectionFit
from .masked.solving import with_factors

#: Each fold costs a fit for every count, and more folds change the errors little.
_FOLDS = 20


@dataclass(eq=False)
class QLDFit(SubspaceFit):
    """A subspace fit whose unit effects come from the periods before the first cohort."""

    published_weights: bool = False
    uncentred: bool = False
    common_known = True

    def as_published(self) -> tuple[FirstStageFit, bool]:
        """The paper has no finite-sample factor, and its recipe leaves instruments uncentred."""
        return replace(self, theta_scale=1.0, uncentred=self.published_weights), False

    def instruments(self, block: Block) -> Array:
        """Centred, except in the paper's weight matrix and its standard errors."""
        if self.uncentred:
            return times(block.baseline, self.space.moments.baseline_map)
        return super().instruments(block)


@dataclass(frozen=True)
class QLD(CountedStage):
    """Brown and Butts's estimator."""

    n_factors: int | str = "auto"
    weighting: str = "auto"
    slopes: str = "pooled"

    name = "Quasi-long differencing"
    short_name = "QLD"

    def needs_instruments(self, has_baseline: bool) -> bool:
        """Always."""
        return True

    def space(self, panel: Panel) -> Space:
        """Coordinates for the within-transformed outcome, which has lost `n_known` dimensions."""
        basis, rotation = panel.design.within_coordinates
        moments = control_moments(panel).rotate(rotation)
        return Space(moments.whiten_instruments(), basis, instrumented=True)

    def rank_tests(self, panel: Panel) -> RankTests | None:
        """The rank tests, or the published J tests under the published recipe."""
        if self.weighting == "published" and panel.names.baseline and not panel.design.masked:
            return panel.remember("J tests", lambda: JTests(panel, self.space))
        return super().rank_tests(panel)

    def fit(self, panel: Panel) -> FirstStageFit:
        """Choose the factor count, then solve each GMM step in closed form."""
        tests = self.rank_tests(panel)
        n_factors, chosen, notices = self._count(panel, tests)
        fit, weighting, notes = self._weighted(panel, self.shared_space(panel), n_factors)
        if self.slopes == "cohort" and panel.names.covariates:
            fit = fit.with_cohort_slopes(panel)
        description = _described(tests, n_factors, chosen, notices, weighting)
        choices = {"n_factors": n_factors, "weighting": weighting}
        return replace(fit, description=replace(description, notes=notes, choices=choices))

    @property
    def refused_with_gaps(self) -> dict[str, str]:
        """Those that need the closed forms."""
        given = {"weighting": self.weighting, "slopes": self.slopes}
        return {k: v for k, v in given.items() if v in ("efficient", "published", "cohort")}

    def fit_masked(self, panel: Panel) -> FirstStageFit:
        """The one-step estimate, by iteration."""
        for option, value in self.refused_with_gaps.items():
            raise InputError(
                f"{option}={value!r} needs complete units, never-treated controls, a treatment "
                f"that stays on and common period effects. Leave out {option}=."
            )
        tests = self.rank_tests(panel)
        n_factors, chosen, notices = self._count(panel, tests)
        fit = with_factors(panel, n_factors, instrumented=True)
        description = _described(tests, n_factors, chosen, notices, "onestep")
        return ProjectionFit(fit.controls, fit.state, description)

    def _count(self, panel: Panel, tests: RankTests | None) -> tuple[int, str, list[Notice]]:
        if isinstance(self.n_factors, int):
            check_count(panel, self.n_factors, instrumented=True)
            return self.n_factors, "given", []
        if tests is None and panel.names.observed_factors:
            return 0, "no instruments", []
        if early := early_cohort_notices(panel, tests is None):
            return 0, "too few pre-periods", early
        if tests is None:
            raise InputError(
                "Quasi-long differencing needs instruments: baseline variables that vary across "
                "units and predict their response to common shocks, as in 'y ~ treat | w1 + w2'. "
                "Without any, use method='ridge', 'pca' or 'cce', or n_factors=0 for parallel "
                "trends."
            )
        if not tests.available and self.weighting != "published":
            return by_prediction(panel, tests.most), "by prediction", []
        n_factors, notices = tests.select()
        return n_factors, f"by {tests.name}", notices

    def _weighted(
        self, panel: Panel, space: Space, n_factors: int
    ) -> tuple[QLDFit, str, tuple[str, ...]]:
        """The fit, the weighting that it has, and a note if that is not the best."""
        if self.weighting == "published" and n_factors:
            return published_steps(panel, space, n_factors)[0], "published", ()
        start = one_step(space, n_factors)
        first = QLDFit(space, start.normalisation, start.theta, start.control_slopes)
        _, n_free, n_instruments = space.moments.cross.shape
        n_controls, needed = panel.controls.n_units, 2 * n_free * n_instruments
        if self.weighting == "onestep" or not n_factors:
            return first, "onestep" if self.weighting == "auto" else self.weighting, ()
        if n_factors == n_instruments:  # Exactly identified: every weighting agrees.
            return first, "efficient" if self.weighting == "auto" else self.weighting, ()
        if self.weighting == "auto" and n_controls < needed:
            note = (
                f"With fewer than {needed} never-treated units the efficient weight matrix is too "
                "noisy, so the estimate is one-step."
            )
            return first, "onestep", (note,)
        efficient = efficient_step(panel, first)
        if efficient is not None:
            return efficient, "efficient", ()
        if self.weighting == "efficient":
            raise EstimationError(
                "The moments' covariance is singular with "
                f"{count(n_controls, 'never-treated unit')}, so there is no efficient weight "
                "matrix. Use weighting='auto' or 'onestep'."
            )
        note = "The moments' covariance is singular, so the estimate is one-step."
        return first, "onestep", (note,)


def _described(
    tests: RankTests | None, n_factors: int, chosen: str, notices: list[Notice], weighting: str
) -> Description:
    details = {"Factors": f"{n_factors} ({chosen})"}
    if n_factors:
        details["Weighting"] = weighting
    weak = tests.weak_notices(n_factors) if tests else []
    return Description(details, notices=(*notices, *weak), choices={"n_factors": n_factors})


def efficient_step(panel: Panel, first: QLDFit) -> QLDFit | None:
    """Weight by the inverse covariance of the one-step moments; None if that is singular."""
    moments, normalisation = first.space.moments, first.normalisation
    covariance, n_controls = moment_covariance(panel, first), panel.controls.n_units
    size = np.trace(moments.residual_covariance(first.control_slopes))
    weights = None if np.trace(covariance) < 1e-18 * size else inverse(covariance)
    if weights is None or len(weights) >= n_controls - 1:
        return None

    def theta_at(slopes: Array) -> Array:
        return normalisation.gmm_step(moments.residual_cross(slopes), weights)

    slopes = alternate(
        moments, lambda at: normalisation.factors(theta_at(at)), first.control_slopes
    )
    theta = theta_at(slopes)
    mean = (normalisation.annihilator(theta) @ moments.residual_cross(slopes)).ravel()
    scale = estimated_weights_factor(mean, weights, theta.size, n_controls)
    return replace(
        first, theta=theta, control_slopes=slopes, factor_weights=weights, theta_scale=scale
    )


def moment_covariance(panel: Panel, first: QLDFit) -> Array:
    """The controls' mean of m m', for their moments m at the one-step estimate."""
    moments = first.space.moments

    def products(block: Block) -> Array | None:
        if not block.never_treated:
            return None
        paths = residual(moments.coordinates(block), first.control_slopes)
        return block.gram([first.factor_moments(first.theta, paths, block)])

    return panel.sum(products) / panel.controls.weight


def estimated_weights_factor(mean: Array, weights: Array, n_params: int, n_controls: int) -> float:
    """√(n / (n - q) / (1 - m'Wm)), by which the influence of Θ allows for estimated weights.

    `mean` is the vector m of mean moments at the estimate, and `weights` is W. There are q more
    moments than parameters, and n controls.
    """
    n_overidentifying = len(mean) - n_params
    criterion = mean @ weights @ mean
    return float(np.sqrt(n_controls / (n_controls - n_overidentifying) / (1 - criterion)))


def published_steps(panel: Panel, space: Space, n_factors: int) -> tuple[QLDFit, float]:
    """Two-step GMM with the published normalisation and weights, and its J statistic.

    Brown and Butts normalise the factors to minus the identity in the last p periods and use
    pseudo-inverses, because the within transformation leaves their moments linearly dependent.
    Working in the dimensions that remain gives the same numbers with ordinary inverses.
    """
    if panel.names.covariates:
        raise InputError("The published recipe has no covariates. Use weighting='auto' with them.")
    pivot = space.basis[len(space.basis) - n_factors :]
    normalisation = Normalisation(np.linalg.pinv(pivot), complement(pivot.T), pivot)
    cross, no_slopes = space.moments.cross[0], np.zeros(0)
    # Step one weights the instruments equally in the units in which they were given.
    unwhiten = np.linalg.inv(space.moments.baseline_map)
    first = normalisation.gmm_step(
        cross, np.kron(np.eye(normalisation.shape[0]), unwhiten @ unwhiten.T)
    )
    start = QLDFit(space, normalisation, first, no_slopes, uncentred=True)
    weights = inverse(moment_covariance(panel, start))
    if weights is None:
        raise EstimationError(
            "The published recipe's weight matrix is singular: it needs more never-treated units "
            "than periods × instruments. Use weighting='auto'."
        )
    theta = normalisation.gmm_step(cross, weights)
    solved = QLDFit(
        space, normalisation, theta, no_slopes, factor_weights=weights, published_weights=True
    )
    mean = (normalisation.annihilator(theta) @ cross).ravel()
    return solved, panel.controls.effective_units * float(mean @ weights @ mean)


class JTests(CompleteRankTests):
    """The published J tests, with the published degrees of freedom."""

    @property
    def name(self) -> str:
        """The statistic in use."""
        return "published J test"

    @property
    def note(self) -> str:
        """What the reader should know about the statistic."""
        if not self.available:
            return super().note
        return (
            "The published J test takes units as independent, and counts degrees of freedom that "
            "the within transformation removes."
        )

    def _compute(self, n_factors: int) -> RankTest:
        df = (self.panel.design.n_periods - n_factors) * (self.n_instruments - n_factors)
        return RankTest.of(published_steps(self.panel, self.space, n_factors)[1], df)


def by_prediction(panel: Panel, most: int) -> int:
    """The factor count that best predicts controls which the fit has not seen.

    Each fold of controls is imputed as if it were treated with the median cohort. This serves
    when the controls are too few for a rank test, so they are brought together.
    """
    if panel.n_never_treated < 4:
        return 0
    timing, informs = median_timing(panel), panel.design.informs
    # Folds hold units, so that clustering leaves the count as it is.
    blocks = panel.sum(lambda block: [replace(block, clusters=None)] if informs(block) else [])
    controls = panel.holding(blocks)
    losses = np.zeros(min(most, panel.n_never_treated - 3) + 1)
    for rest, fold in folds(controls, _imputing(panel, 0), timing, _FOLDS):
        for n_factors in np.flatnonzero(np.isfinite(losses)):
            try:
                impute = _imputing(rest, int(n_factors))
            except EstimationError:
                losses[n_factors] = np.inf
                continue
            for block in fold.blocks():
                errors = as_if_errors(impute, covered_cells(rest), timing, block)
                losses[n_factors] += block.total(
                    np.nan_to_num(errors[:, timing.cohort :]) ** 2
                ).sum()
    return int(losses.argmin())


def _imputing(panel: Panel, n_factors: int) -> Impute:
    fit = with_factors(panel, n_factors, instrumented=True)
    return partial(fit.effects, fit.params)
