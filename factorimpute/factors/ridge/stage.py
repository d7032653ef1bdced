"""Ridge QLD, this package's extension of quasi-long differencing."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...exceptions import Notice
from ...panel.core import Panel
from ..base import FirstStage, Variants
from ..counting import RankTests, most_factors
from ..fit import Description, FirstStageFit
from ..masked.control_sample import ControlSample
from ..qld import QLD
from ..stationary import cycle_notices
from .penalty import (
    Evidence,
    GapVariances,
    MeanResiduals,
    Pooled,
    cohort_variance,
    learned_penalty,
    loading_gap,
    mean_residuals,
    pooled,
    shared_variance,
    with_gls_paths,
)
from .prediction import Prior
from .regression import (
    CONTROLS_PER_SLOPE,
    ControlRegression,
    SlopeSupport,
    reduced_form,
    support_notices,
)
from .variance import RidgeFit, allowance, with_variance

#: The multiples of the learned penalty that `sensitivity` shows. The estimate is flat beyond them.
_PENALTIES = 0.001, 0.01, 0.1, 1.0, 10.0, 100.0, 1000.0, np.inf
_NOTE = (
    "Ridge QLD is this package's extension of Brown and Butts's estimator. Its evidence comes from "
    "simulation, and it has no published proof."
)


@dataclass(frozen=True)
class Ridge(FirstStage):
    """It penalises the QLD moments where QLD imposes them, and weights periods by their noise."""

    #: The penalty on the loading gap, over the one that is learned.
    penalty: float = 1.0
    #: Whether the placebos are held out, for refits that stand in for such a fit.
    predicts: bool = False
    #: κ̃, for refits that do not learn it again.
    kappa: float | None = None
    #: The `SlopeSupport`, for refits that do not find it again.
    support: tuple[int, float] | None = None
    uses_covariates = uses_baseline = needs_twoway = fits_period_slopes = learns_seasons = True
    adapts = True
    controls_per_slope = CONTROLS_PER_SLOPE
    name = "Ridge QLD"
    short_name = "Ridge"

    def rank_tests(self, panel: Panel) -> RankTests | None:
        """QLD's, which describe the instruments but choose nothing here."""
        return QLD().rank_tests(panel)

    def variants(self, panel: Panel, fit: FirstStageFit) -> Variants:
        """From nearly QLD with every direction as a factor, to no factor model."""
        assert isinstance(fit, RidgeFit)
        if not fit.prior.paths.size:
            return Variants("penalty", {np.inf: self}, np.inf)
        return Variants(
            "penalty", {value: replace(self, penalty=value) for value in _PENALTIES}, self.penalty
        )

    def held_out(self) -> "Ridge":
        """The stage of `RidgeFit.held_out`."""
        return replace(self, predicts=True)

    def with_penalty_of(self, fit: FirstStageFit) -> "Ridge":
        """The stage with that fit's κ̃."""
        assert isinstance(fit, RidgeFit)
        return replace(self, kappa=fit.prior.kappa)

    def retimed(self, fit: FirstStageFit, panel: Panel) -> FirstStageFit | None:
        """On never-treated controls, only the pooled gap has seen the treated units' cells."""
        if not isinstance(fit, RidgeFit) or panel.design.pooled:
            return None
        before, now = fit.controls.design.sizes, panel.design.sizes
        if before and now and not np.allclose(before.divisors, now.divisors, rtol=1e-7, atol=0):
            return None
        early = fit.with_design(panel.design)
        if fit.gap is not None:
            means = mean_residuals(panel, early)
            sums = pooled(panel, early, means)
            early.gap = sums and loading_gap(means, sums, fit.prior.paths, fit.prior.kappa)
        return early

    _allowance = staticmethod(allowance)

    def _support(self, panel: Panel) -> SlopeSupport:
        if self.support:
            return SlopeSupport(*self.support)
        return panel.remember("slope support", partial(SlopeSupport.of, panel))

    def _regression(self, panel: Panel) -> tuple[ControlSample, ControlRegression]:
        controls = self._support(panel).instruments(panel)
        return controls, reduced_form(panel, controls)

    def _pooled(self, panel: Panel, fit: RidgeFit, means: MeanResiduals) -> Pooled | None:
        return pooled(panel, fit, means) if panel.design.masked else None

    def fit(self, panel: Panel) -> FirstStageFit:
        """Regress the controls' paths on the instruments, then learn the penalty and the bias."""
        design = panel.design
        controls, form = self._regression(panel)
        paths = np.hstack([form.state.paths, form.target.paths(design)])
        plain = Prior(design.known, form.noise.levels, paths, 0.0)
        fit = RidgeFit(controls, form.state, plain, plain)

        means = mean_residuals(panel, fit)
        if sums := self._pooled(panel, fit, means):
            means = with_gls_paths(means, sums, plain.matrix)
        evidence = Evidence(means, form.noise, paths, design.known[:, 1:])
        gaps, kappa = GapVariances(), 0.0
        if paths.size:
            gaps = GapVariances(shared_variance(evidence), cohort_variance(evidence))
            kappa = (
                learned_penalty(evidence, gaps) / self.penalty if self.kappa is None else self.kappa
            )

        notices: tuple[Notice, ...] = ()
        if not panel.quiet:
            notices = cycle_notices(design)
            notices += support_notices(panel, controls)
        choices = {"support": list(self._support(panel))} if panel.names.baseline else {}
        mix, n_slopes = form.target.mix, form.state.paths.shape[1]
        fit = replace(
            fit,
            regression_prior=form.prior,
            prior=plain.with_kappa(kappa),
            description=Description({}, (_NOTE,), notices, choices=choices),
            mix=mix,
            n_own=form.target.n_estimated,
            variogram=mix.variogram if mix and design.season else None,
            # A unit with no cell to spare shows nothing of its own loadings.
            extra_cells=int(design.masked and n_slopes > 0 and most_factors(panel) > 0),
            gap=loading_gap(means, sums, paths, kappa) if sums and kappa else None,
            predicts=self.predicts,
        )
        if panel.estimates_only:
            return fit
        return with_variance(panel, fit, form, evidence, partial(self._allowance, evidence, gaps))

    def fit_masked(self, panel: Panel) -> FirstStageFit:
        """The same steps."""
        return self.fit(panel)
