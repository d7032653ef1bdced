"""The record of one fit, which inference, diagnostics, reports and storage all take."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..exceptions import InputError
from ..factors.base import Departure, FirstStage
from ..factors.counting import RankTests
from ..factors.fit import Description, FirstStageFit
from ..factors.registry import configure
from ..imputation.effects import Imputation
from ..imputation.imputer import Imputer
from ..imputation.solution import (
    FAILURES,
    Solution,
    longest_horizon,
    periods_needed,
    solve,
    with_forecasts,
)
from ..panel import limits
from ..panel.core import Panel
from ..reading.individuals.within import Slopes
from ..reading.log import Log
from ..tools.checks import whole_number
from ..tools.linalg import Array
from .bootstrap import Bootstrap
from .cells import Cells, Grouping
from .estimates import ANALYTIC, COMPLETE, Estimate, FirstStageNoise, Naive, Published, Sandwich
from .targets import Target, overall
from .thin.rule import ConditionalRule, ThinRule
from .thin.working_model import Learner

#: Each forecast costs a fit. So a panel of more periods than this has only the nearest few, or as
#: many as cover the nearest periods.
LONG_PANEL, _NEAR_FORECASTS, _NEAR_PERIODS = 60, 2, 12


@dataclass(frozen=True)
class Fitted:
    """A sample, its first stage, a table of its effects, and their kind of covariance."""

    #: The units that the first stage was solved on.
    sample: Panel
    log: Log
    stage: FirstStage
    fit: FirstStageFit
    description: Description
    variance: Sandwich
    learner: Learner
    #: How the covariance was resampled, if it was.
    resampling: Bootstrap | None = None

    @staticmethod
    def analytic(
        cov_type: str, panel: Panel, cells: Cells, learner: Learner, stage: FirstStageNoise
    ) -> Sandwich:
        """One of the `ANALYTIC` kinds of covariance."""
        if cov_type not in COMPLETE:
            panel.require_one_way(f"The {cov_type} covariance")
        if cov_type == "published":
            return Published.of(panel, cells)
        if cov_type == "naive":
            return Naive(panel, cells, stage)
        rule = ConditionalRule if cov_type == "conditional" else ThinRule
        return rule(panel, cells, stage, learner=learner)

    @classmethod
    def of(
        cls,
        solution: Solution,
        log: Log,
        stage: FirstStage,
        cov_type: str,
        cells: Cells | None = None,
    ) -> Self:
        """From a solved first stage, and its `cells` if they are known already."""
        sample, fit, panel = solution
        cells, learner = cells or Cells.of(panel, Imputation.of(fit, panel)), Learner(panel, fit)
        noise = FirstStageNoise(panel, cells.imputation)
        variance = cls.analytic(cov_type, panel, cells, learner, noise)
        return cls(sample, log, stage, fit, fit.description, variance, learner)

    @property
    def panel(self) -> Panel:
        """The units of the sample that have estimates."""
        return self.variance.panel

    @property
    def cells(self) -> Cells:
        """The table of effects."""
        return self.variance.cells

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self.variance.cov_type

    @property
    def solution(self) -> Solution:
        """The first stage and its units."""
        return Solution(self.sample, self.fit, self.panel)

    @property
    def name(self) -> str:
        """The method in brief."""
        return (self.stage.short_name or self.stage.name) + self.departure.suffix

    @property
    def departure(self) -> Departure:
        """How the method departs from the estimator that has its name."""
        return self.stage.departure(self.sample)

    @property
    def label(self) -> str:
        """That in a table, where "TWFE" alone would pass for the two-way regression."""
        stage = self.stage
        is_twfe = stage.short_name and stage.n_factors == 0 and stage.uses_treated
        return f"{self.name} imputation" if is_twfe else self.name

    def estimate(self, target: Target) -> Estimate:
        """A target on this fit's cells, with its errors."""
        return Estimate(target, self.variance)

    def refit(self, sample: Panel, **options: Any) -> Self:
        """Both stages again, with other options or on a changed `sample`, and analytic errors."""
        stage = configure(self.stage, **options)
        return self.of(solve(stage, sample), self.log, stage, self.analytic_cov_type)

    def _with_cells(self, panel: Panel, cells: Cells) -> Self:
        """Another table for the same units, with analytic errors."""
        noise = self._noise_of(cells.imputation)
        variance = self.analytic(self.analytic_cov_type, panel, cells, self.learner, noise)
        return replace(self, variance=variance, resampling=None)

    def _noise_of(self, imputation: Imputation) -> FirstStageNoise:
        """This fit's own, if the imputation has the same first stages."""
        own = self.variance.stage
        same = (
            imputation is own.imputation
            or len(imputation.stages) == len(own.imputation.stages) == 1
        )
        return (
            own
            if same and self.cov_type != "published"
            else FirstStageNoise(self.panel, imputation)
        )

    def grouped(self, **changes: Any) -> Self:
        """The same effects in other groups. The `changes` are to the fields of `Grouping`."""
        grouping = replace(self.cells.grouping, **changes)
        if grouping == self.cells.grouping:
            return self
        panel = grouping.split(self.panel) if changes.get("subgroups") else self.panel
        cells = Cells.of(panel, self.cells.imputation, grouping)
        limits.check_cells(len(cells.cohorts), panel.design.n_periods, "groups of cells")
        return self._with_cells(panel, cells)

    def _imputed_by(self, imputation: Imputation) -> Self:
        return self._with_cells(self.panel, Cells.of(self.panel, imputation, self.cells.grouping))

    def held_out(self) -> Self:
        """The same fit with the method's own held-out placebos, if it has them."""
        if (fit := self.fit.held_out()) is self.fit:
            return self
        held_out = self._imputed_by(Imputation.of(fit, self.panel))
        return replace(held_out, stage=self.stage.held_out(), fit=fit)

    def forecast_leads(
        self,
        horizon: int | None,
        first: float = -np.inf,
        last: float = np.inf,
        cohort: int | None = None,
        share: float = 0.5,
        near: float | None = 0,
    ) -> range:
        """How far before the start each origin lies, to forecast the event times `first` to `last`.

        By default the horizon is the number of treated event times among those, but at most half
        of the longest history, and short enough for a `share` of the treated units to be forecast.
        Given a `cohort`, only its units count. On a long panel only the nearest forecasts are made,
        and those back to the event time `near`, unless that is None.
        """
        cells, onset = self.cells, -self.panel.design.anticipation
        own = True if cohort is None else (cells.cohorts == cohort)[:, None]
        event = cells.since_start[(cells.cell_weights > 0) & own]
        history = onset - int(event.min())
        if horizon is None:
            bounds = [min(event.max(), last if last >= 0 else np.inf) + 1, history // 2]
            bounds.append(longest_horizon(self.panel, self.periods_needed, share, cohort))
            horizon = int(max(min(bounds), 1))
        horizon = whole_number("horizon", horizon, 1)
        if near is not None and self.panel.design.n_periods > LONG_PANEL:
            first = max(first, min(near, onset - max(_NEAR_FORECASTS * horizon, _NEAR_PERIODS)))
        nearest, farthest = max(onset - last, 1), min(onset - first, history)
        return range(math.ceil(nearest / horizon) * horizon, int(farthest) + horizon, horizon)

    def forecasts(self, leads: range) -> Self:
        """The same fit with forecast placebos."""
        if self.memo.get("leads") != (leads, leads.step):  # Only the latest are kept.
            imputation = with_forecasts(self.stage, self.solution, leads)
            self.memo.update(forecasts=self._imputed_by(imputation), leads=(leads, leads.step))
        return self.memo["forecasts"]

    def taking_the_model_as_true(self) -> Self:
        """Without the allowance for a gap that the model rules out, for a check on such gaps."""
        return replace(self, variance=replace(self.variance, model_is_true=True))

    @property
    def analytic_cov_type(self) -> str:
        """The kind of covariance before any resampling."""
        return self.cov_type if self.cov_type in ANALYTIC else "robust"

    @cached_property
    def thin_rule(self) -> ThinRule:
        """The rule for thin samples, with its model of the errors, even if the fit has another."""
        if isinstance(self.variance, ThinRule):
            return self.variance
        noise = self._noise_of(self.cells.imputation)
        return ThinRule(self.panel, self.cells, noise, learner=self.learner)

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """What the warnings, the summary and the tables would each work out again."""
        return {}

    @cached_property
    def overall(self) -> Estimate:
        """The mean effect over all treated cells."""
        return self.estimate(overall(self.cells))

    @property
    def imputer(self) -> Imputer:
        """The fitted imputation."""
        return self.cells.imputation.imputer

    @cached_property
    def n_factors(self) -> int:
        """The number of estimated factors that the imputation takes out in full."""
        return self.fit.factors(self.fit.params).shape[1]

    @cached_property
    def n_shown_factors(self) -> int:
        """The number that the user sees."""
        return self.fit.shown_factors().shape[1]

    @property
    def within_slopes(self) -> Slopes | None:
        """The slopes of covariates that vary among a cell's individuals."""
        return self.log.individuals.slopes if self.log.individuals else None

    @property
    def has_slopes(self) -> bool:
        """Whether any covariate is in the fit."""
        return bool(self.fit.slopes or self.within_slopes)

    @property
    def rank_tests(self) -> RankTests | None:
        """The tests of the factor count, if the method has them."""
        return self.stage.rank_tests(self.sample)

    @property
    def switches_off(self) -> bool:
        """Whether any unit's treatment ends."""
        return self.panel.switches_off

    @property
    def first_dated(self) -> int:
        """The first period whose spells count by event time.

        Those under way in period 0 began at an unknown time, so they count only if they are all.
        """
        return int(self.cells.treated[self.cells.cohorts > 0].any())

    def with_lasting_effects(self) -> Self:
        """The fit with no cell after an exit, or this one if it cannot do without those."""
        design = self.sample.design
        if design.lasting or not self.switches_off:
            return self
        design = replace(design, carryover=design.n_periods, min_pre=0)
        with suppress(*FAILURES):
            return self.refit(replace(self.sample, design=design), **self.description.choices)
        return self

    @cached_property
    def leaves_out_undated(self) -> bool:
        """Whether event studies leave out the spells whose start a gap hides.

        Not if those are all there are, nor under a given carryover. That takes each unit's status
        to run on through a gap, as R's fect does.
        """
        design = self.panel.design
        if not self.n_undated or (self.switches_off and not design.lasting):
            return False
        dated = Cells.of(self.panel, self.cells.imputation, Grouping(dated=True))
        return bool(dated.treated.any())

    @cached_property
    def n_undated(self) -> int:
        """The number of units in which a gap hides a start of treatment."""
        return self.panel.sum(
            lambda b: 0 if b.undated is None else int(b.undated.any(axis=1).sum())
        )

    def by_exit(self) -> Self:
        """The same fit, with the cells after each spell grouped by the period in which it ends."""
        if not (self.switches_off and len((by_exit := self.grouped(exits=True)).cells.cohorts)):
            raise InputError("Effects after exit need a treatment that switches off.")
        return by_exit

    def _without_forecasts(self) -> Cells:
        """The same groups, with the cells that have no forecast too."""
        if self.cells.imputation.leads is None:
            return self.cells
        return Cells.of(self.panel, Imputation.of(self.fit, self.panel), self.cells.grouping)

    def seen_cells(self) -> Array:
        """Groups × periods flags of the cells that are seen, with a placebo or without."""
        seen = self._without_forecasts()
        return seen.cell_weights[[seen.position[key] for key in self.cells.position]] > 0

    def balanced(self, window: tuple[int, int]) -> Self:
        """The same fit, with only the treated units' spells that are seen over a whole window."""
        (first, last), cells = window, self._without_forecasts()
        inside = (cells.event_time >= first) & (cells.event_time <= last)
        spans = np.count_nonzero(cells.cell_units * inside, axis=1) > last - first
        if not (inside & (cells.cell_units < cells.n_units[:, None]))[spans].any():
            return self
        if not len((balanced := self.grouped(window=(first, last))).cells.cohorts):
            raise InputError(
                f"No treated unit is seen at every event time from {first} to {last}, so shorten "
                "the window, or leave out balanced=True."
            )
        return balanced

    @property
    def automatic(self) -> bool:
        """Whether the data chose the factor count."""
        return self.counts_factors and self.stage.n_factors == "auto"

    @property
    def counts_factors(self) -> bool:
        """Whether the method has a factor count."""
        return "n_factors" in self.description.choices

    @property
    def periods_needed(self) -> int:
        """The fewest pre-treatment periods that this model can be fitted with."""
        return periods_needed(self.fit, self.panel.design)

    @property
    def same_count(self) -> dict[str, Any]:
        """The option that gives a refit this fit's factor count."""
        return {"n_factors": self.n_factors} if self.counts_factors else {}

    @property
    def found_no_factor(self) -> bool:
        """Whether instruments chose zero factors, as useless ones do whatever the truth."""
        tests = self.rank_tests if self.automatic and not self.n_factors else None
        return tests is not None and tests.most > 0
