"""Ridge QLD, this package's extension of quasi-long differencing."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ...exceptions import InputError, Notice
from ...panel.core import Panel
from ..base import Derivative, FirstStage, Variants
from ..counting.masked_rank import most_factors
from ..counting.rank import RankTests
from ..fit import Description, FirstStageFit
from ..masked.control_sample import control_sample
from ..qld.stage import QLD
from ..seasons import cycle_notices
from .derivative import Backwards
from .penalty import Evidence, cohort_variance, learned_penalty
from .prediction import Prior
from .regression import ControlRegression, differenced, reduced_form
from .treated_gap import (
    MeanResiduals,
    Pooled,
    loading_gap,
    mean_residuals,
    pooled,
    stillness_notices,
    with_gls_paths,
)
from .variance import RidgeFit, with_variance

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
    uses_covariates = uses_baseline = needs_twoway = fits_period_slopes = learns_seasons = True
    short_name = "Ridge"

    @property
    def name(self) -> str:
        """The method's name in summaries."""
        return "Ridge QLD"

    def check_design(self, twoway: bool) -> None:
        """It works in first differences around the controls' means."""
        if not twoway:
            raise InputError(
                "method='ridge' has unit and period effects. Leave out effects='none'."
            )

    def rank_tests(self, panel: Panel) -> RankTests | None:
        """QLD's, which describe the instruments but choose nothing here."""
        return QLD().rank_tests(panel)

    def variants(self, panel: Panel, fit: FirstStageFit) -> Variants:
        """From nearly QLD with every direction as a factor, to no factor model."""
        if not panel.names.baseline:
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
            early.gap = sums and loading_gap(means, sums, fit.state.paths, fit.prior.kappa)
        return early

    def differentiated(self, sample: Panel, fit: FirstStageFit) -> Derivative:
        """The controls also set S and the penalty."""
        assert isinstance(fit, RidgeFit)
        fixed = {
            "the sizes": sample.design.multiplicative,
            "the model of the seasons": sample.design.season,
            "the correlation within clusters": sample.names.cluster is not None and fit.prior.kappa,
        }
        steps = Backwards(sample, fit, *self._evidence(sample, fit, reduced_form(sample)))
        return Derivative(steps.derivative, " and ".join(compress(fixed, fixed.values())))

    def _pooled(self, panel: Panel, fit: RidgeFit, means: MeanResiduals) -> Pooled | None:
        return pooled(panel, fit, means) if panel.design.masked else None

    def _evidence(
        self, panel: Panel, fit: RidgeFit, form: ControlRegression
    ) -> tuple[Pooled | None, Evidence]:
        """The treated units' sums if they have gaps, and the likelihood of their mean paths."""
        design, means = panel.design, mean_residuals(panel, fit)
        sums = self._pooled(panel, fit, means)
        means = with_gls_paths(means, sums, fit.prior.matrix) if sums else means
        return sums, Evidence(means, form.noise, form.state.paths, design.known[:, 1:])

    def fit(self, panel: Panel) -> FirstStageFit:
        """Regress the controls' paths on the instruments, then learn the penalty and the bias."""
        design, form = panel.design, reduced_form(panel)
        paths = form.state.paths
        plain = Prior(design.known, form.noise.levels, paths, 0.0)
        fit = RidgeFit(control_sample(panel), form.state, plain, plain)
        sums, evidence = self._evidence(panel, fit, form)
        by_cohort = cohort_variance(evidence) if paths.size else 0.0
        kappa = self.kappa if paths.size else 0.0
        if kappa is None:
            kappa = learned_penalty(evidence, by_cohort) / self.penalty
        notices: tuple[Notice, ...] = ()
        if not panel.quiet:
            steps = differenced(form.squares.matrix())
            notices = cycle_notices(steps, form.share, design)
            notices += stillness_notices(steps, evidence.means, panel.names.periods)
        fit = replace(
            fit,
            regression_prior=form.prior,
            prior=plain.with_kappa(kappa),
            description=Description({"Factors": "no count"}, (_NOTE,), notices),
            variogram=form.noise.variogram,
            # A unit with no cell to spare shows nothing of its own loadings.
            extra_cells=int(design.masked and paths.size > 0 and most_factors(panel) > 0),
            gap=loading_gap(evidence.means, sums, paths, kappa) if sums and kappa else None,
            predicts=self.predicts,
        )
        return fit if panel.estimates_only else with_variance(panel, fit, form, evidence, by_cohort)

    def fit_masked(self, panel: Panel) -> FirstStageFit:
        """The same steps."""
        return self.fit(panel)
