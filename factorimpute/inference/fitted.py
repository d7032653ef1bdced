"""The record of one fit, which inference, diagnostics, reports and storage all take."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from ..factors.base import Description, FirstStage, FirstStageFit
from ..factors.counting import CountedStage
from ..factors.rank import RankTests
from ..factors.registry import configure, fit_stage
from ..imputation.operators import Imputer
from ..panel.core import Panel
from ..reading.log import Log
from .bootstrap import Bootstrap
from .estimates import ANALYTIC, Estimates, estimate


@dataclass(frozen=True)
class Fitted:
    """A sample, its first stage and its estimates."""

    panel: Panel
    log: Log
    stage: FirstStage
    fit: FirstStageFit
    description: Description
    estimates: Estimates
    #: How the covariance was resampled, if it was.
    resampling: Bootstrap | None = None

    @classmethod
    def of(
        cls, panel: Panel, log: Log, stage: FirstStage, fit: FirstStageFit, cov_type: str
    ) -> Self:
        """Estimate the effects of a solved first stage."""
        return cls(panel, log, stage, fit, fit.description, estimate(panel, fit, cov_type))

    def refit(self, panel: Panel, **options: Any) -> Self:
        """Both stages again, with other options or on another panel, and analytic errors."""
        stage = configure(self.stage, **options)
        return self.of(panel, self.log, stage, fit_stage(stage, panel), self._analytic)

    def on(self, panel: Panel) -> Self:
        """The same first stage, for the same units in other groups, with analytic errors."""
        estimates = estimate(panel, self.fit, self._analytic)
        return replace(self, panel=panel, estimates=estimates, resampling=None)

    @property
    def _analytic(self) -> str:
        return self.estimates.cov_type if self.estimates.cov_type in ANALYTIC else "robust"

    @cached_property
    def imputer(self) -> Imputer:
        """The fitted imputation."""
        return Imputer(self.fit, self.fit.params, self.panel.design)

    @cached_property
    def n_factors(self) -> int:
        """The number of estimated factors."""
        return self.fit.factors(self.fit.params).shape[1]

    @property
    def rank_tests(self) -> RankTests | None:
        """The tests of the factor count, if the method has them."""
        return self.stage.rank_tests(self.panel) if isinstance(self.stage, CountedStage) else None

    @property
    def found_no_factor(self) -> bool:
        """Whether instruments chose zero factors, as useless ones do whatever the truth."""
        tests, automatic = self.rank_tests, self.stage.n_factors == "auto"
        return automatic and not self.n_factors and tests is not None and tests.most > 0
