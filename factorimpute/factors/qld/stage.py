"""Quasi-long differencing: factors identified by baseline instruments."""

from dataclasses import dataclass, replace

from ...exceptions import EstimationError, InputError, Notice
from ...panel.core import Panel
from ...tools.messages import count
from ..complete.one_step import one_step
from ..complete.second_moments import control_moments
from ..complete.subspace import Space
from ..counting.held_out import by_prediction
from ..counting.rank import RankTests
from ..counting.stage import CountedStage, check_count, early_cohort_notices
from ..fit import Description, FirstStageFit
from ..masked.projection import ProjectionFit
from ..masked.solving import with_factors
from . import published
from .fit import QLDFit, efficient_step


@dataclass(frozen=True)
class QLD(CountedStage):
    """The default first stage (Brown and Butts)."""

    n_factors: int | str = "auto"
    weighting: str = "auto"
    slopes: str = "pooled"

    short_name = "QLD"

    @property
    def name(self) -> str:
        """The method's name in summaries."""
        return "Quasi-long differencing"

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
            return panel.remember("J tests", lambda: published.JTests(panel, self.space(panel)))
        return super().rank_tests(panel)

    def fit(self, panel: Panel) -> FirstStageFit:
        """Choose the factor count, then solve each GMM step in closed form."""
        tests = self.rank_tests(panel)
        n_factors, chosen, notices = self._count(panel, tests)
        space = self.space(panel) if tests is None else tests.space
        fit, weighting = self._weighted(panel, space, n_factors)
        if self.slopes == "cohort" and panel.names.covariates:
            fit = fit.with_cohort_slopes(panel)
        description = Description(
            details={"Factors": f"{n_factors} ({chosen})"}
            | ({"Weighting": weighting} if n_factors else {}),
            notes=fit.description.notes,
            notices=(*notices, *(tests.weak_notices(n_factors) if tests else ())),
            choices={"n_factors": n_factors, "weighting": weighting},
        )
        return replace(fit, description=description)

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
        description = Description(
            details={"Factors": f"{n_factors} ({chosen})"}
            | ({"Weighting": "onestep"} if n_factors else {}),
            notices=(*notices, *(tests.weak_notices(n_factors) if tests else ())),
            choices={"n_factors": n_factors},
        )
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

    def _weighted(self, panel: Panel, space: Space, n_factors: int) -> tuple[QLDFit, str]:
        if self.weighting == "published" and n_factors:
            return published.two_steps(panel, space, n_factors)[0], "published"
        start = one_step(space, n_factors)
        first = QLDFit(space, start.normalisation, start.theta, start.control_slopes)
        _, n_free, n_instruments = space.moments.cross.shape
        n_controls, needed = panel.controls.n_units, 2 * n_free * n_instruments
        if self.weighting == "onestep" or not n_factors:
            return first, "onestep" if self.weighting == "auto" else self.weighting
        if n_factors == n_instruments:  # Exactly identified: every weighting agrees.
            return first, "efficient" if self.weighting == "auto" else self.weighting
        if self.weighting == "auto" and n_controls < needed:
            note = (
                f"With fewer than {needed} never-treated units the efficient weight matrix is too "
                "noisy, so the estimate is one-step."
            )
            return replace(first, description=Description(notes=(note,))), "onestep"
        efficient = efficient_step(panel, first)
        if efficient is not None:
            return efficient, "efficient"
        if self.weighting == "efficient":
            raise EstimationError(
                "The moments' covariance is singular with "
                f"{count(n_controls, 'never-treated unit')}, so there is no efficient weight "
                "matrix. Use weighting='auto' or 'onestep'."
            )
        note = "The moments' covariance is singular, so the estimate is one-step."
        return replace(first, description=Description(notes=(note,))), "onestep"
