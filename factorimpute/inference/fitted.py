"""The record of one fit, which inference, diagnostics, reports and storage all take."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..exceptions import InputError
from ..factors.base import FirstStage
from ..factors.counting.rank import RankTests
from ..factors.fit import Description, FirstStageFit
from ..factors.registry import configure
from ..imputation.masked import AnyImputer, imputable, imputer_for
from ..imputation.origins import longest_horizon, periods_needed, with_forecasts
from ..imputation.solution import FAILURES, Solution, solve
from ..panel import limits
from ..panel.blocks import Block
from ..panel.core import Panel
from ..reading.individuals.within import Slopes
from ..reading.log import Log
from ..tools.checks import whole_number
from ..tools.linalg import Array
from .aggregates.averages import Averages, overall
from .bootstrap import Bootstrap
from .estimates import ANALYTIC, COMPLETE, Estimates
from .estimation import estimate
from .thin.rule import ThinRule

#: Each forecast costs a fit. So a panel of more periods than this has only the nearest few, or as
#: many as cover the nearest periods.
LONG_PANEL, _NEAR_FORECASTS, _NEAR_PERIODS = 60, 2, 12


def _estimate(
    panel: Panel,
    fit: FirstStageFit,
    cov_type: str,
    learned: ThinRule | None,
    cells: Any = None,
) -> Estimates:
    estimates = estimate(panel, fit, cov_type, cells)
    if cov_type not in COMPLETE:
        return estimates
    return replace(estimates, rule=ThinRule(panel, fit, estimates, learned))


@dataclass(frozen=True)
class Fitted:
    """A sample, its first stage and its estimates."""

    #: The units that the first stage was solved on, and those of them that have estimates.
    sample: Panel
    panel: Panel
    log: Log
    stage: FirstStage
    fit: FirstStageFit
    description: Description
    estimates: Estimates
    #: How the covariance was resampled, if it was.
    resampling: Bootstrap | None = None
    #: Under forecast placebos, the fit without them.
    forecast_of: "Fitted | None" = None

    @classmethod
    def of(
        cls, solution: Solution, log: Log, stage: FirstStage, cov_type: str, cells: Any = None
    ) -> Self:
        """From a solved first stage, and its effects if `cells` holds them already."""
        sample, fit, panel = solution
        estimates = _estimate(panel, fit, cov_type, None, cells)
        return cls(sample, panel, log, stage, fit, fit.description, estimates)

    @property
    def solution(self) -> Solution:
        """The first stage and its units."""
        return Solution(self.sample, self.fit, self.panel)

    def refit(self, sample: Panel, **options: Any) -> Self:
        """Both stages again, with other options or on a changed `sample`, and analytic errors."""
        stage = configure(self.stage, **options)
        sample, fit, panel = solve(stage, sample)
        solved = replace(self, sample=sample, stage=stage, fit=fit, description=fit.description)
        return solved.on(panel, same_units=False)

    def held_out(self) -> Self:
        """The same fit with the method's own held-out placebos, if it has them."""
        if (fit := self.fit.held_out()) is self.fit:
            return self
        return replace(self, stage=self.stage.held_out(), fit=fit).on(self.panel)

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
        estimates, onset = self.estimates, -self.panel.design.anticipation
        own = True if cohort is None else (estimates.cohorts == cohort)[:, None]
        event = estimates.event_time[(estimates.cell_weights > 0) & own]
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
            _, fit, panel = with_forecasts(self.stage, self.solution, leads)
            self.memo["forecasts"] = replace(self, fit=fit, forecast_of=self._detached()).on(panel)
            self.memo["leads"] = leads, leads.step
        return self.memo["forecasts"]

    def _detached(self) -> Self:
        """This fit without its memo, for the memo to hold with no cycle of references."""
        twin = replace(self)
        vars(twin)["thin_rule"] = self.thin_rule
        return twin

    def taking_the_model_as_true(self) -> Self:
        """Without the allowance for a gap that the model rules out, for a check on such gaps."""
        return replace(self, estimates=replace(self.estimates, unspanned=None, unspanned_df=None))

    def left_out(self) -> list[Block]:
        """The units of the sample that have no estimates."""
        if self.sample.n_units == self.panel.n_units:
            return []
        flags = imputable(self.fit)
        return self.sample.keep(lambda block: ~flags(block)).blocks()

    def for_resampling(self, what: str) -> Self:
        """The fit that a bootstrap or a jackknife starts from.

        Those resample the treated units, so their interval is for a population's mean effect.
        """
        self.panel.require_in_memory(what)
        if self.estimates.cov_type != "conditional":
            return self
        return replace(self, estimates=_estimate(self.panel, self.fit, "robust", self.thin_rule))

    def grouped_sample(self) -> Panel:
        """The sample in the groups of `panel`, for resampling."""
        if self.forecast_of is not None:  # Each resample flags the cells that it can forecast.
            panel = replace(self.forecast_of.panel, design=self.panel.design)
            return replace(self.forecast_of, panel=panel).grouped_sample()
        left_out = self.left_out()
        return self.panel.holding(self.panel.blocks() + left_out) if left_out else self.panel

    def on(self, panel: Panel, same_units: bool = True) -> Self:
        """The same first stage, for other groups of units, with analytic errors.

        With the `same_units`, the model of the errors stays as it was learned.
        """
        learned = self.thin_rule if same_units else None
        estimates = _estimate(panel, self.fit, self.analytic_cov_type, learned)
        return replace(self, panel=panel, estimates=estimates, resampling=None)

    @property
    def analytic_cov_type(self) -> str:
        """The kind of covariance before any resampling."""
        return self.estimates.cov_type if self.estimates.cov_type in ANALYTIC else "robust"

    @cached_property
    def thin_rule(self) -> ThinRule:
        """The rule for thin samples, with its model of the errors, even if the fit has another."""
        rule = self.estimates.rule
        if isinstance(rule, ThinRule):
            return rule
        whole = self.forecast_of
        return ThinRule(self.panel, self.fit, None, None if whole is None else whole.thin_rule)

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """What the warnings, the summary and the tables would each work out again."""
        return {}

    @cached_property
    def overall(self) -> Averages:
        """The mean effect over all treated cells."""
        return overall(self.estimates)

    @cached_property
    def imputer(self) -> AnyImputer:
        """The fitted imputation."""
        return imputer_for(self.fit, self.panel.design)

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
        return bool(self.estimates.slopes or self.within_slopes)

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
        later = self.estimates.cell_weights * (self.estimates.event_time >= 0)
        return int(later[self.estimates.cohorts > 0].any())

    def with_lasting_effects(self) -> Self:
        """The fit with no cell after an exit, or this one if it cannot do without those."""
        design = self.sample.design
        if design.lasting or not self.switches_off:
            return self
        design = replace(design, carryover=design.n_periods, min_pre=0)
        with suppress(*FAILURES):
            return self.refit(replace(self.sample, design=design), **self.description.choices)
        return self

    def dated(self) -> Self:
        """The same fit without the spells whose start a gap hides, if it `leaves_out_undated`."""
        if self.panel.design.dated or not self.leaves_out_undated:
            return self
        return self.on(replace(self.panel, design=replace(self.panel.design, dated=True)))

    @cached_property
    def leaves_out_undated(self) -> bool:
        """Not if those spells are all there are, nor under a given carryover.

        That takes each unit's status to run on through a gap, as R's fect does.
        """
        design = self.panel.design
        if not self.n_undated or (self.switches_off and not design.lasting):
            return False
        panel = replace(self.panel, design=replace(design, dated=True))
        return bool(panel.treated and panel.has_treated_cells)

    @cached_property
    def n_undated(self) -> int:
        """The number of units in which a gap hides a start of treatment."""
        return self.panel.sum(
            lambda b: 0 if b.undated is None else int(b.undated.any(axis=1).sum())
        )

    def by_exit(self) -> Self:
        """The same fit, with the cells after each spell grouped by the period in which it ends."""
        panel = replace(self.panel, design=replace(self.panel.design, exits=True))
        if not (self.switches_off and panel.treated):
            raise InputError("Effects after exit need a treatment that switches off.")
        limits.check_spells(len({g for g, _ in panel.groups}) - 1, panel.design.n_periods, "end")
        return self.on(panel)

    def with_outcome(self) -> Self:
        """The same fit, with the observed outcome's means as a last series."""
        design = replace(self.panel.design, with_outcome=True)
        return self.on(replace(self.panel, design=design).with_groups(self.panel.groups))

    def _without_forecasts(self) -> Panel:
        """The same groups, with the cells that have no forecast too."""
        if self.forecast_of is None:
            return self.panel
        return replace(self.forecast_of.panel, design=self.panel.design)

    def seen_cells(self) -> Array:
        """Groups × periods flags of the cells that are seen, with a placebo or without."""
        groups = self._without_forecasts().groups
        return np.array([groups[g.mean.group].cell_weights > 0 for g in self.panel.treated])

    def balanced(self, window: tuple[int, int]) -> Self:
        """The same fit, with only the treated units' spells that are seen over a whole window."""
        (first, last), groups = window, self._without_forecasts().treated
        event = np.arange(self.panel.design.n_periods) - [[group.mean.cohort] for group in groups]
        inside = (event >= first) & (event <= last)
        n_seen = np.array([group.cell_units for group in groups]) * inside
        spans = np.count_nonzero(n_seen, axis=1) > last - first
        if not (inside & (n_seen < [[g.n_units] for g in groups]))[spans].any():
            return self
        panel = replace(self.panel, design=replace(self.panel.design, window=(first, last)))
        if not panel.treated:
            raise InputError(
                f"No treated unit is seen at every event time from {first} to {last}, so shorten "
                "the window, or leave out balanced=True."
            )
        return self.on(panel)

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
