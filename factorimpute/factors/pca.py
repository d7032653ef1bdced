"""Principal components of the never-treated outcomes, projected on any baseline variables."""

from dataclasses import dataclass, replace

from ..exceptions import IdentificationWarning, Notice
from ..panel.core import Panel
from .complete.one_step import one_step
from .complete.second_moments import control_moments
from .complete.subspace import Space
from .counting.eigenvalues import by_eigenvalues
from .counting.stage import CountedStage, check_count, early_cohort_notices
from .fit import Description, FirstStageFit
from .masked.projection import ProjectionFit
from .masked.solving import with_factors

#: Below this many periods, a fit without instruments warns of its bias from persistent errors.
SHORT_PANEL = 30


@dataclass(frozen=True)
class PCA(CountedStage):
    """Without baseline variables, this is Xu's generalized synthetic control."""

    n_factors: int | str = "auto"

    usually_without_baseline = True
    short_name = "PCA"

    @property
    def name(self) -> str:
        """The method's name in summaries."""
        return "Principal components"

    def space(self, panel: Panel) -> Space:
        """Coordinates after removing the known factors over all periods."""
        moments = control_moments(panel).whiten_instruments()
        return Space(moments, panel.design.free.dense, instrumented=bool(panel.names.baseline))

    def fit(self, panel: Panel) -> FirstStageFit:
        """Take the leading eigenvectors."""
        n_factors, description = self._count(panel)
        return replace(one_step(self.space(panel), n_factors), description=description)

    def fit_masked(self, panel: Panel) -> FirstStageFit:
        """Least squares on the untreated cells, which is the interactive fixed effects fit."""
        n_factors, description = self._count(panel)
        fit = with_factors(panel, n_factors, instrumented=bool(panel.names.baseline))
        return ProjectionFit(fit.controls, fit.state, description)

    def _count(self, panel: Panel) -> tuple[int, Description]:
        tests = self.rank_tests(panel)
        notices: list[Notice] = []
        if isinstance(self.n_factors, int):
            n_factors, chosen = self.n_factors, "given"
        elif notices := early_cohort_notices(panel):
            n_factors, chosen = 0, "too few pre-periods"
        elif tests is not None and tests.available:
            (n_factors, notices), chosen = tests.select(), f"by {tests.name}"
        else:
            n_factors, notices = by_eigenvalues(panel, self.space, self.most_factors(panel))
            chosen = "by eigenvalue gap"
        check_count(panel, n_factors, bool(panel.names.baseline))
        if tests is not None:
            notices += tests.weak_notices(n_factors)
        elif n_factors and panel.design.n_periods < SHORT_PANEL:
            message = (
                f"In a short panel ({panel.design.n_periods} periods), principal components are "
                "biased if the errors are serially correlated or their variance changes over time."
            )
            advice = "Baseline variables after '|' avoid that bias."
            notices.append(Notice(IdentificationWarning, "short panel", message, advice))
        details, choices = {"Factors": f"{n_factors} ({chosen})"}, {"n_factors": n_factors}
        return n_factors, Description(details, (), tuple(notices), choices=choices)
