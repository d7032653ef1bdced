"""What a fit answers: its parameters, their averages and its summary.

The results hand every such question to an `Answers`. Those of a saved file come from the file.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics.alternatives import alternatives
from ..diagnostics.cautions import resampling_notices
from ..effects import Effects
from ..exceptions import InferenceWarning, InputError, Notice, Unavailable
from ..factors.registry import stage_options
from ..inference import targets
from ..inference.aggregates import Aggregate, component_of, event_clock, units_behind
from ..inference.cells import doses, outcomes
from ..inference.estimates import Estimate
from ..inference.fitted import Fitted
from ..inference.hypotheses import restricted
from ..inference.per_dose import PerDose
from ..inference.placebos import (
    Placebos,
    check_placebos,
    placebo_component,
    with_placebos,
)
from ..inference.resampling import resampled
from ..inference.second_stage import SecondStage
from ..inference.stacked_moments import parameter_names
from ..matching.columns import UserColumns, subgroups
from ..matching.effect_terms import EffectRegression, read_projection
from ..matching.treated_cells import TreatedCells
from ..panel import limits
from ..panel.blocks import Block
from ..panel.core import Names, Panel
from ..panel.design import Design
from ..percentages import OfImputed, OfLogarithm, in_percent, seems_transformed, what_of
from ..reading.options import Options
from ..reading.terms.formula import logarithm
from ..report.labels import Context, row_labels
from ..report.summary import (
    IN_PERCENT,
    PER_DOSE,
    WINDOW,
    footer,
    long_name,
    overall_table,
    remarks,
    sample_facts,
    summarize,
)
from ..report.tables import Summary
from ..tools.caller import issue
from ..tools.checks import choice
from ..tools.linalg import Array, diagonal_blocks
from ..tools.messages import count, listing

_TITLES = {
    "overall": "Overall effect",
    "event": "Event study",
    "cohort": "Effects by cohort",
    "time": "Effects by period",
    "cohort_time": "Effects by cohort and period",
    "exit": "Effects by time since exit",
}
#: The series that a scale divides by, or takes the imputed outcomes from.
_BESIDE = {"percent": outcomes, "dose": doses}
_STATISTICS = r"\b(?:mean|median|quantile|std|qcut|rank|center|standardize)\("
_OF_TREATED = "A term's means, quantiles and the like are those of the treated cells alone."
_ACROSS_DOSES = (
    "A slope on the dose compares units that got different doses. It is the effect of a higher "
    "dose only if those units would respond alike to the same one."
)
_UNDER_WAY = (
    "Spells that are under way in the first period are dated from it, though they may be older.",
    "Spells that are under way in the first period are left out: their event time is unknown.",
)


def sample_options(sample: Panel, given: Options) -> dict[str, Any]:
    """The keywords of `fimp` that shape a sample."""
    names, design = sample.names, sample.design
    additive = "twoway" if design.twoway else "none"
    return {
        "unit": list(names.unit_parts) or names.unit,
        "time": names.periods.name,
        "cluster": names.clusters,
        "weights": names.weights,
        "exposure": names.exposure,
        "absorb": given.absorb,
        "panel": not names.individuals,
        "missing": given.missing,
        "control": "notyet" if design.notyet else given.control or "never",
        "effects": "multiplicative" if design.multiplicative else additive,
        "observed_factors": given.observed_factors,
        "season": design.season or False,
        "anticipation": design.anticipation,
        "carryover": design.carryover if sample.switches_off else given.carryover,
        "min_pre": design.min_pre,
    }


def _exit_notes(design: Design) -> tuple[str, ...]:
    if design.lasting:
        return ("These are imputed from the periods before treatment alone.",)
    which = f"From {design.carryover} on, the" if design.carryover else "These"
    return (f"{which} periods are part of the fit, which pulls them towards zero.",)


def _undated_notes(fitted: Fitted) -> tuple[str, ...]:
    if not fitted.n_undated:
        return ()
    what = "Event time counts from the first period that shows it."
    if fitted.cells.grouping.dated:
        what = "Those spells count in the overall effect, but not by event time."
    return (f"A gap hides when treatment starts in {count(fitted.n_undated, 'unit')}. {what}",)


def _check_scale(scale: str, outcome: str, plain: bool, weights: Any) -> tuple[float, str] | None:
    """Refuse a scale that has no meaning. If it matters, say what the outcome is a logarithm of."""
    if choice("scale", scale, ("level", "percent", "total", "dose")) in ("level", "dose"):
        return None
    logged = logarithm(outcome)
    if scale == "percent" and not plain:
        raise InputError("A percentage is of the total effect on the outcome, not of a part.")
    if scale == "total" and weights is not None:
        raise InputError("A total counts every treated cell once, so leave out weights=.")
    if (scale == "total" and logged) or (seems_transformed(outcome) and not logged):
        what = "total" if scale == "total" else "percentage"
        way_out = "write np.log(...) in the formula, or " if scale == "percent" else ""
        raise InputError(
            f"Effects on {outcome} give no {what} of "
            f"{logged[1] if logged else 'the original outcome'}. For that, {way_out}fit it in "
            "levels and pass effects='multiplicative'."
            + (" If the column is in levels, rename it." if outcome.isidentifier() else "")
        )
    return logged


def _in_total(context: Context, names: Names) -> Context:
    """The description of some effects, once they are sums."""
    cells = "individuals" if names.individuals else "units"
    weighted = "" if names.weights is None else f", each times its {names.weights}"
    return replace(
        context,
        title=f"{context.title}, in total",
        axis=f"Total {context.axis[0].lower()}{context.axis[1:]}",
        facts={"Scale": "total", **context.facts},
        notes=(*context.notes, f"These are sums over the treated {cells} and periods{weighted}."),
    )


def _per_dose(context: Context, names: Names, has_untreated_rows: bool) -> Context:
    """The description of some effects, once they are over the doses."""
    note = f"These are sums of effects over sums of {names.dose or 'the treatment'}."
    if has_untreated_rows:
        note += " A period without treatment counts with its unit's mean dose."
    return replace(
        context,
        title=f"{context.title}, for each unit of dose",
        axis=f"{context.axis}, for each unit of {names.dose or 'dose'}",
        facts={"Scale": "dose", **context.facts},
        notes=(*context.notes, note),
    )


def _with_positive_base(
    index: pd.Index, row: Array, imputed: Array, bins: tuple[int | None, int | None]
) -> tuple[pd.Index, Array, list[Notice]]:
    """The labels and the cells' rows, without the averages whose imputed mean is not positive."""
    if (positive := imputed > 0).all():
        return index, row, []
    rows = listing(row_labels(index[~positive], bins))
    finding = f"The mean imputed outcome is not positive for {rows}, so it has no percentage."
    advice = "Report levels, or if the outcome is positive, average over more cells."
    if not positive.any():
        raise InputError(f"{finding} {advice}")
    renumbered = np.append(np.where(positive, positive.cumsum() - 1, -1), -1)
    notice = Notice(
        InferenceWarning, "no percentage", f"{finding} Those rows are left out.", advice
    )
    return index[positive], renumbered[row], [notice]


def _regions(block: Block) -> Array:
    return np.full(len(block), block.region)


def _with_bases(both: Estimate, rows: Array) -> Array:
    """The covariance of some effects, and then of their mean imputed outcomes."""
    return both(np.append(rows, rows + len(both.values) // 2))


@dataclass(frozen=True)
class Request(Aggregate):
    """The arguments of `aggregate`: which averages, and of what."""

    by: Any = None
    component: str = "total"
    covariate: str | None = None
    placebos: str = "fitted"
    horizon: int | None = None
    scale: str = "level"


@dataclass(frozen=True)
class SummaryRequest:
    """The arguments of `summary`."""

    alpha: float = 0.05
    window: Any = WINDOW
    placebos: str | None = None
    horizon: int | None = None
    title: str | None = None
    yname: str | None = None


def same_arguments(one: Any, other: Any) -> bool:
    """Whether two calls agree in every argument, where one of them holds only plain values."""
    pairs = zip(vars(one).values(), vars(other).values(), strict=True)
    return all(type(a) is type(b) and a == b for a, b in pairs)


class Answers:
    """Those of a fit that is at hand. `columns` holds the user's further columns."""

    #: The kind of placebo where a call names none. A saved file keeps that of its release.
    placebos = "forecast"

    def __init__(self, fitted: Fitted, columns: UserColumns) -> None:
        self.fitted, self.columns = fitted, columns
        self.cov_type, self.resampling = fitted.cov_type, fitted.resampling
        self.n_units = fitted.panel.n_units

    @property
    def n_factors(self) -> int:
        """The number of estimated factors."""
        return self.fitted.n_shown_factors

    @property
    def refit(self) -> "Answers":
        """Those of a fit that the first stage gives today, as resampling must start from."""
        return self

    @property
    def options(self) -> dict[str, Any]:
        """Every keyword of `fimp`, as it was settled."""
        fitted = self.fitted
        return (
            stage_options(fitted.stage, dict(fitted.description.choices))
            | sample_options(fitted.sample, fitted.log.options)
            | {"cov_type": fitted.analytic_cov_type}
        )

    def kind_of(self, placebos: str | None, horizon: int | None) -> str:
        """The placebos that a call asks for."""
        if placebos is None:
            placebos = self.placebos if horizon is None else "forecast"
        return check_placebos(placebos, horizon)

    def dropped(self) -> pd.DataFrame:
        """What was left out."""
        return self.fitted.log.dropped()

    def _context(self, title: str, axis: str = "Estimate", **more: Any) -> Context:
        fitted = self.fitted
        return Context(
            title,
            fitted.panel.names.outcome,
            axis,
            fitted.panel.n_rows,
            fitted.cov_type,
            facts=footer(fitted),
            sample=partial(sample_facts, fitted),
            remarks=partial(remarks, fitted),
            **more,
        )

    @cached_property
    def _every(self) -> Estimate:
        cells, by_cohort = self.fitted.cells, np.zeros(len(self.fitted.fit.params))
        for (cohort, _), position in cells.imputation.slopes.items():
            if cohort is not None:  # A cohort's own slopes rest on its units alone.
                by_cohort[position] = self.fitted.variance.support.treated[
                    cells.cohorts == cohort
                ].sum()
        return self.fitted.estimate(targets.parameters(cells, by_cohort))

    @cached_property
    def parameters(self) -> Effects:
        """Each cohort's effects and placebos, and then the first stage's parameters."""
        every, names = self._every, parameter_names(self.fitted.panel, self.fitted.cells)
        context = self._context("Parameters")
        return Effects(pd.Index(names), every.values, every, every.df_of, context)

    def errors_of(self, positions: Any, n_restrictions: int) -> tuple[Array, Array]:
        """Some parameters' covariance and degrees of freedom, to test so many restrictions."""
        return self._every.errors(positions, n_restrictions)

    def joint_test(self, restrictions: Any) -> tuple[Any, Any]:
        """What statsmodels needs to test some restrictions on the parameters together."""
        return restricted(self.parameters.params, self.errors_of, restrictions, True)

    def slopes(self) -> Effects:
        """The covariates' slopes."""
        if not self.fitted.has_slopes:
            raise Unavailable("The fit has no covariates. Add them as in 'y ~ treat + x'.")
        every, slopes = self.parameters, list(self.fitted.fit.slopes.values())
        at = len(every) - len(self.fitted.fit.params) + np.array(slopes, dtype=int)
        names, values = list(every.params.index[at]), every.params.to_numpy()[at]
        covariance, df = self.errors_of(at, 1) if slopes else (np.zeros((0, 0)), np.zeros(0))
        if (within := self.fitted.within_slopes) is not None:
            names, values = [*within.names, *names], np.append(within.values, values)
            covariance = diagonal_blocks([within.root @ within.root.T, covariance])
            df = np.append(np.full(len(within.names), within.df), df)
        return Effects(pd.Index(names), values, covariance, df, self._context("Covariate slopes"))

    def aggregate(self, asked: Request) -> Effects:
        """Averages of the effects."""
        kind, window, weights, scale = asked.kind, asked.window, asked.weights, asked.scale
        component, covariate, placebos = asked.component, asked.covariate, asked.placebos
        if isinstance(weights, str) and weights == "units":
            return self._over_units(asked)
        names, horizon = self.fitted.panel.names, asked.horizon
        plain = component == "total" and covariate is None
        percent, logged = scale == "percent", _check_scale(scale, names.outcome, plain, weights)
        lasting = kind == "exit" and placebos == "forecast" and horizon is None
        placebos, leads = "fitted" if lasting else placebos, None
        if check_placebos(placebos, horizon) != "fitted" and not asked.has_placebos:
            raise InputError(
                "placebos= applies to aggregate('event') and aggregate('cohort_time')."
            )
        if placebos == "forecast":
            near = 0 if window is None else window[0] - 1
            leads = self.fitted.forecast_leads(
                horizon, *asked.span, None, 1 if asked.balanced else 0.5, near
            )
        by_event_time = kind == "event" or (window is not None and kind != "exit")
        fitted, labels = self.regrouped(
            by=asked.by,
            by_exit=kind == "exit",
            lasting=lasting,
            placebos=placebos,
            leads=leads,
            dated=by_event_time and weights is None,
            balanced_over=window if asked.balanced else None,
            beside=None if logged else _BESIDE.get(scale),
        )
        cells = fitted.cells
        effect = component_of(cells, names, component, covariate)
        effect, present = placebo_component(fitted, effect, placebos)
        if asked.balanced:
            seen = present if leads is None else fitted.seen_cells()
            present = present & asked.spanning(cells.event_time, seen)
        if scale == "dose":  # A unit may be seen only before its treatment.
            present = present & (cells.means[:, -1] > 0)
        notes = _exit_notes(fitted.panel.design) if kind == "exit" else ()
        notes += _undated_notes(fitted) if by_event_time else ()
        if (kind == "event" or window is not None) and cells.cohorts[0] == 0:
            first = self.fitted.first_dated if weights is None else 0  # Weights name their cohorts.
            present = present & (cells.cohorts >= first)[:, None]
            notes += (_UNDER_WAY[first],)
        index, row, fixed = asked.assign(cells, names.periods, labels, present)
        notices = [what_of(names.outcome)]
        if percent and not logged:
            imputed = targets.series(cells, -1).minus(effect)
            base = targets.average(cells, row, imputed, fixed).values
            index, row, more = _with_positive_base(index, row, base, asked.bins(cells))
            notices += more
        if scale == "total":  # N θ, where the weight N of each row's cells is taken as fixed.
            sizes = np.bincount(row[row >= 0], cells.cell_weights[row >= 0])
            effect = effect.times(sizes[row.ravel()])
        target = (PerDose.of if scale == "dose" else targets.average)(cells, row, effect, fixed)
        means = (
            fitted.overall if same_arguments(asked, Request("overall")) else fitted.estimate(target)
        )
        onset = -self.fitted.panel.design.anticipation
        what = "Effect" if component == "total" else f"{component.capitalize()} effect"
        axis, title = f"{what} on {covariate or names.outcome}", _TITLES[kind]
        context = self._context(
            title if plain else f"{title}: {axis[0].lower()}{axis[1:]}",
            axis,
            bins=asked.bins(cells),
            onset=onset,
            placebos=target.reach @ (cells.event_time.ravel() >= onset) == 0,
            placebo_kind=Placebos.of(placebos, fitted),
            units=partial(units_behind, fitted.panel, target),
            shows_units=fitted.panel.design.masked or leads is not None,
            notes=notes,
            subgroups=asked.by is not None,
            clock=partial(event_clock, cells, names.periods),
            as_fitted=partial(self.aggregate, replace(asked, placebos="fitted", horizon=None)),
        )
        if scale == "total":
            index = pd.Index(["Total"]) if index.equals(pd.Index(["ATT"])) else index
            context = _in_total(context, names)
        if scale == "dose":
            context = _per_dose(context, names, asked.has_placebos or kind == "exit")
        levels = Effects(index, means.values, means, means.df_of, context)
        if not percent:
            return levels
        issue(notice for notice in notices if notice.category)
        if logged:
            return OfLogarithm(levels, logged[0], in_percent(context, notices))
        both = fitted.estimate(target.beside(targets.average(cells, row, imputed, fixed)))
        joint = partial(_with_bases, both)
        return OfImputed(levels, both.values[len(index) :], joint, in_percent(context, notices))

    def _over_units(self, asked: Request) -> Effects:
        """A regression of the effects on a constant, in which each unit's weights sum to one."""
        if not same_arguments(asked, Request("overall", weights="units")):
            raise InputError(
                "A mean over units is for aggregate('overall'), and takes no other option."
            )
        fitted = self.fitted
        cells = TreatedCells.of(fitted.panel, fitted.log.individuals)
        own = cells.weights(fitted.panel)
        shares = pd.Series(own / np.bincount(cells.unit, own)[cells.unit], cells.index)
        mean = self.projected(read_projection(fitted, self.columns, "1", shares))
        context = replace(mean.context, title="Overall effect, as a mean over units")
        index = pd.Index(["ATT, mean over units"])
        return Effects(
            index, mean.params.to_numpy(), mean.cov_params().to_numpy(), mean.df.to_numpy(), context
        )

    def projected(self, projection: EffectRegression) -> Effects:
        """The coefficients of a regression of the effects."""
        fitted, outcome = self.fitted, self.fitted.panel.names.outcome
        # Each region's cells rest on its own controls. In one table, the fewest count for all.
        n_cells = fitted.cells.cell_weights.size * fitted.panel.names.n_regions
        if n_cells <= limits.COHORTS_BY_PERIODS:
            fitted = fitted.grouped(subgroups=_regions)
        regression = SecondStage(fitted.panel, fitted.cells, projection.on_cells)
        if (report := self.fitted.resampling) is not None:
            fitted = resampled(fitted, report, regression)
            issue(resampling_notices(fitted))
        coefficients, names = fitted.estimate(regression), pd.Index(projection.terms.names)
        first_group = regression.reach[:, : fitted.panel.design.n_periods]
        undated = fitted.cells.cohorts[0] == 0 and not first_group.nnz
        notes = []
        if undated:
            notes.append(_UNDER_WAY[1])
        if names.str.contains(_STATISTICS).any():
            notes.append(_OF_TREATED)
        if fitted.panel.names.dose in projection.terms.frame:
            notes.append(_ACROSS_DOSES)
        context = self._context(
            "Regression of the effects",
            f"Effect on {outcome}",
            units=projection.units_behind,
            notes=tuple(notes),
        )
        return Effects(
            names,
            coefficients.values,
            coefficients,
            coefficients.df_of,
            context,
        )

    def regrouped(
        self,
        *,
        placebos: str,
        leads: range | None,
        by: Any = None,
        by_exit: bool = False,
        lasting: bool = False,
        dated: bool = False,
        balanced_over: Any = None,
        beside: Callable[[Block], Array] | None = None,
    ) -> tuple[Fitted, pd.Index | None]:
        """The fit with other groups of cells or other placebos, and the same kind of covariance."""
        fitted = self.fitted
        if lasting and fitted.switches_off and not fitted.panel.design.lasting:
            fitted = self.refit.fitted.with_lasting_effects()
        codes, labels = (
            (None, None)
            if by is None
            else subgroups(fitted.panel, self.columns.get(fitted.panel, by))
        )
        dated = dated and fitted.leaves_out_undated
        fitted = with_placebos(fitted.by_exit() if by_exit else fitted, placebos, leads)
        fitted = fitted.grouped(subgroups=codes, dated=dated, beside=beside)
        fitted = fitted if balanced_over is None else fitted.balanced(balanced_over)
        return self._as_resampled(fitted), labels

    def _as_resampled(self, fitted: Fitted) -> Fitted:
        """Other estimates from the same sample, with this fit's bootstrap or jackknife."""
        if (report := self.fitted.resampling) is None or fitted is self.fitted:
            return fitted
        if "resampled" not in fitted.memo:
            fitted.memo["resampled"] = resampled(fitted, report)
        issue(resampling_notices(fitted.memo["resampled"]))
        return fitted.memo["resampled"]

    def _in_percent(self) -> Effects | None:
        """The overall effect, if the outcome is known to be an amount or the logarithm of one.

        Any other column may hold a logarithm or an index, whose percentage would mislead.
        """
        names, design = self.fitted.panel.names, self.fitted.panel.design
        if design.multiplicative or logarithm(names.outcome):
            with warnings.catch_warnings(), suppress(InputError, InferenceWarning):
                warnings.simplefilter("error", InferenceWarning)  # It is unbounded, or in doubt.
                percent = self.aggregate(Request("overall", scale="percent"))
                return percent if np.isfinite(percent.conf_int().to_numpy()).all() else None
        return None

    def summary(self, layout: SummaryRequest) -> Summary:
        """The overall effect beside other methods', then the event study and the tests."""
        fitted, overall = self.fitted, Request("overall")
        rows = {long_name(fitted): self.aggregate(overall)}
        if (percent := self._in_percent()) is not None:
            rows[IN_PERCENT] = percent
        if fitted.panel.names.dose is not None:
            rows[PER_DOSE] = self.aggregate(Request("overall", scale="dose"))
        for part in ("direct", "indirect") if fitted.cells.imputation.n_series > 1 else ():
            rows[f"Its {part} part"] = self.aggregate(Request("overall", component=part))
        for other in alternatives(fitted):
            if not isinstance(other, str):
                name = other.label
                if other.counts_factors:
                    name = f"Brown and Butts, {count(other.n_factors, 'factor')}"
                rows[name] = Answers(other, self.columns).aggregate(overall)
        placebos = self.kind_of(layout.placebos, layout.horizon)
        event = Request("event", layout.window, placebos=placebos, horizon=layout.horizon)
        shown = [self.aggregate(event), *([self.slopes()] if fitted.has_slopes else [])]
        tables = [effects.summary(layout.alpha) for effects in shown]
        head = overall_table(rows, layout.alpha, layout.title, layout.yname)
        return summarize(fitted, head, tables)


class OfFit:
    """What the parts of the results share. A saved file fits again when they ask for its fit."""

    _answers: Answers

    @property
    def _fitted(self) -> Fitted:
        return self._answers.fitted

    @property
    def _refit(self) -> Fitted:
        """For whatever solves the first stage again, and sets the result beside the fit's own."""
        return self._answers.refit.fitted

    @property
    def _columns(self) -> UserColumns:
        return self._answers.columns
