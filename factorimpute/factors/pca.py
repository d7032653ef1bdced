"""Principal components of the never-treated outcomes, projected on any baseline variables.

Without those, the factor count comes from the gaps between eigenvalues.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..exceptions import EstimationError, IdentificationWarning, Notice
from ..panel.core import Panel
from ..tools.linalg import Array
from ..tools.messages import count
from .complete.second_moments import control_moments
from .complete.subspace import Space, one_step
from .counting import CountedStage, check_count, early_cohort_notices
from .fit import Description, FirstStageFit
from .masked.control_sample import control_sample
from .masked.projection import ProjectionFit
from .masked.solving import with_factors
from .ridge.regression import reduced_form

#: Below this many periods, a fit without instruments warns of its bias from persistent errors.
SHORT_PANEL = 30
#: The most factors that are considered. Short panels cannot support more.
MOST_AUTOMATIC = 8


@dataclass(frozen=True)
class PCA(CountedStage):
    """Without baseline variables, this is Xu's generalized synthetic control."""

    n_factors: int | str = "auto"

    usually_without_baseline = True
    name = "Principal components"
    short_name = "PCA"

    def space(self, panel: Panel) -> Space:
        """Coordinates after removing the known factors over all periods."""
        moments = control_moments(panel).whiten_instruments()
        return Space(moments, panel.design.free.dense, instrumented=bool(panel.names.baseline))

    def fit(self, panel: Panel) -> FirstStageFit:
        """Take the leading eigenvectors."""
        n_factors, description = self._count(panel)
        return replace(one_step(self.shared_space(panel), n_factors), description=description)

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
            n_factors, notices = tests.select()
            chosen = f"by {tests.name}"
        else:
            n_factors, notices = by_eigenvalues(panel, self.shared_space, self.most_factors(panel))
            chosen = "by eigenvalue gap"
            if panel.design.masked:
                n_factors, notices = most_that_fit(panel, n_factors, notices)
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


def by_eigenvalues(
    panel: Panel, space: Callable[[Panel], Space], most: int
) -> tuple[int, list[Notice]]:
    """Apply `last_gap` to the larger half of the eigenvalues of the controls' covariance."""
    design, n_free = panel.design, panel.design.free.size
    n_controls = int(control_sample(panel).counts.sum(axis=0).max()) - design.twoway
    candidates = min(min(n_free, n_controls) // 2, MOST_AUTOMATIC)
    if design.masked:
        whole = control_sample(panel)
        plain = replace(whole, baseline_map=whole.baseline_map[:, :0])
        covariance = reduced_form(panel, plain).covariance
    else:
        controls = space(panel)._replace(instrumented=False)
        slopes = np.zeros(0)
        if panel.names.covariates:
            slopes = one_step(controls, candidates).control_slopes
        covariance = controls.moments.residual_covariance(slopes)
    values = np.linalg.eigvalsh(covariance)[::-1]
    n_factors = last_gap(values[: candidates + 1], max(n_free, n_controls))
    if n_factors <= most:
        return n_factors, []
    message = (
        f"The eigenvalues suggest {n_factors} factors, but the pre-treatment periods and baseline "
        f"variables allow only {most}, so the estimates may be biased."
    )
    return most, [Notice(IdentificationWarning, "count limited", message)]


def most_that_fit(panel: Panel, wanted: int, notices: list[Notice]) -> tuple[int, list[Notice]]:
    """Step down from the `wanted` count to the first that the untreated cells can fix."""
    n_factors = wanted
    while n_factors:
        try:
            with_factors(panel, n_factors, instrumented=bool(panel.names.baseline))
            break
        except EstimationError:
            n_factors -= 1
    if n_factors == wanted:
        return wanted, notices
    message = (
        f"The eigenvalues suggest at least {count(wanted, 'factor')}, but the untreated cells can "
        f"fix only {n_factors}, which is the count used. A factor left out may bias the estimates."
    )
    return n_factors, [Notice(IdentificationWarning, "count limited", message)]


def last_gap(values: Array, n_draws: int) -> int:
    """The number of eigenvalues before the last one that is less than about half its predecessor.

    Taking the last gap and not the largest finds a modest factor behind a dominant one. The
    threshold widens in small samples, where noise alone spreads the eigenvalues.
    """
    values = np.maximum(values, 1e-12 * values[0])
    gaps = np.flatnonzero(values[:-1] > 2 * (1 + 1 / np.sqrt(n_draws)) * values[1:])
    return int(gaps[-1]) + 1 if len(gaps) else 0
