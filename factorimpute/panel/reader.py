"""Reading a formula and a data frame into a Panel, with the record of what was left out."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..exceptions import DroppedDataWarning, IdentificationWarning, InputError, InputWarning, Notice
from ..messages import count, listing, quoted
from . import design, limits, regressors, sample, timing
from .core import Names, Panel
from .formula import Formula, Variable, variables_of
from .frames import Table
from .partitions import Partitions
from .rows import Long, read_long
from .wide import Census, Recipe, widen


@dataclass(frozen=True)
class Request:
    """The options that shape the sample."""

    unit: Any
    time: Any
    cluster: Any
    weights: Any
    missing: str
    control: str
    anticipation: int
    twoway: bool
    observed_factors: Any
    #: The factors asked for. Each takes one pre-treatment period.
    n_factors: int
    #: Whether each factor also takes one baseline variable.
    instrumented: bool


class Log(NamedTuple):
    """How the sample came about."""

    #: Frames of what was left out, which stay on the workers until someone asks.
    left_out: tuple[Partitions[pd.DataFrame | None], ...]
    n_dropped: int
    notes: tuple[str, ...]
    notices: tuple[Notice, ...]

    def dropped(self) -> pd.DataFrame:
        """Everything that was left out, and why."""
        frames = [frame for part in self.left_out for frame in part.sum(lambda f: [f])]
        frames = [frame for frame in frames if frame is not None and len(frame)]
        return pd.concat(frames, ignore_index=True) if frames else sample.record([], [], [])


def read_panel(
    formula: Formula, table: Table, request: Request, namespace: Mapping[str, Any]
) -> tuple[Panel, Log]:
    """Check the data, choose the sample and cut it into blocks."""
    keys = table.keys(request.unit, request.time)
    _check_roles(formula, keys)
    options = {"cluster": request.cluster, "weights": request.weights}
    others = [table.require(option, name) for option, name in options.items() if name is not None]
    long = read_long(formula, table, keys, others, namespace)
    calendar = long.calendar.select(long.with_outcome)
    limits.check_width(
        len(calendar), regressors.width(formula.covariates + formula.baseline, long.levels)
    )

    recipe = Recipe(
        formula=formula,
        calendar=long.calendar,
        kept=long.with_outcome,
        levels=long.levels,
        read_at={v: _baseline_period(v, long) for v in variables_of(formula.baseline)},
        cluster=request.cluster,
        weights=request.weights,
        anticipation=request.anticipation,
    )
    wide = long.rows.with_whole_units().map(partial(widen, recipe)).keep()
    census: Census = wide.sum(lambda part: part and part.census)
    ((covariates, baseline),) = census.names
    limits.check_width(len(calendar), len(covariates) + len(baseline))
    if not census.switches and any(cohort < len(calendar) for cohort, _ in census.units):
        raise timing.flag_error(formula.text, formula.treatment.name, table.names)

    n_known = request.twoway + design.count_observed(request.observed_factors)
    _check_factor_count(request, census, len(calendar), n_known, len(baseline))
    min_pre = n_known + request.n_factors
    chosen = sample.choose(census, len(calendar), request.control, request.anticipation, min_pre)
    cohorts = [
        g for g in sorted(chosen.cohorts(census)) if chosen.first_cohort <= g < chosen.n_periods
    ]
    limits.check_cells(len(cohorts), chosen.n_periods)
    left_out = wide.map(partial(sample.Sample.dropped, chosen, calendar.labels)).keep()
    reasons = left_out.sum(sample.tally)
    other_records, notices = _period_and_row_records(long, census, chosen, request.missing)
    notices += sample.unit_notices(reasons, request.missing, min_pre)
    _check_groups(chosen, census, cohorts, request, reasons, formula)

    calendar = calendar.select(np.arange(chosen.n_periods))
    known, observed = design.known_factors(request.observed_factors, request.twoway, calendar)
    panel = Panel(
        partitions=wide.map(chosen.blocks).keep(),
        design=design.Design(known, request.twoway, tuple(cohorts), request.anticipation),
        names=Names(
            formula=formula.text,
            outcome=formula.outcome.name,
            unit=long.unit,
            periods=calendar.labels,
            covariates=covariates,
            baseline=baseline,
            observed_factors=observed,
            cluster=request.cluster,
            weights=request.weights,
        ),
    )
    design.require_identified(panel.design, observed)
    notices += [*calendar.notices, *calendar.spacing_notices(), *_cautions(formula, census)]
    n_dropped = sum(n_units for n_units, _ in reasons.values())
    notes = _notes(census, request, calendar.labels)
    return panel, Log((Partitions([other_records]), left_out), n_dropped, notes, tuple(notices))


def _check_roles(formula: Formula, keys: tuple[Any, Any]) -> None:
    if formula.treatment in variables_of(formula.covariates + formula.baseline):
        raise InputError(
            f"The treatment {formula.treatment.name!r} also appears in another term. For effects "
            "by subgroup, fit without that term and call aggregate(..., by=column)."
        )
    for variable in variables_of(formula.baseline):
        if variable.code in [form.format(key) for key in keys for form in ("{}", "C({})")]:
            raise InputError(
                f"{variable.name!r} follows '|', where instruments go, not fixed effects. Unit and "
                "period effects are already in the model, so remove it."
            )


def _baseline_period(variable: Variable, long: Long) -> int:
    if variable.period is None:
        return int(long.with_outcome[0])
    (period,) = long.calendar.find([variable.period], variable.name)
    if period < 0:
        labels = long.calendar.labels
        raise InputError(
            f"{variable.name!r} asks for period {variable.period!r}, which is not in the data. "
            f"The periods run from {labels[0]} to {labels[-1]}."
        )
    return int(period)


def _period_and_row_records(
    long: Long, census: Census, chosen: sample.Sample, missing: str
) -> tuple[pd.DataFrame | None, list[Notice]]:
    """Report the periods and the stray rows that are left out."""
    labels = long.calendar.labels
    entries: list[tuple[Any, str]] = []
    messages = []
    if len(long.with_outcome) < len(labels):
        empty = labels.delete(long.with_outcome)
        entries += [(period, "no outcome for any unit") for period in empty]
        messages.append(
            f"Left out {count(len(empty), 'period')} with no outcome: {listing(empty)}."
        )
    late = labels[long.with_outcome[chosen.n_periods :]]
    entries += [(period, "the control cohort is treated or anticipating") for period in late]
    if census.unlabelled_rows and missing == "raise":
        raise InputError(
            f"The data have {count(census.unlabelled_rows, 'row')} without {long.unit!r} or "
            f"{labels.name!r}. Fill them in, or pass missing='drop' to leave those rows out."
        )
    for n_rows, what in (
        (census.empty_rows, "with every cell empty"),
        (census.unlabelled_rows, f"without {long.unit!r} or {labels.name!r}"),
    ):
        if n_rows:
            entries.append((None, f"{count(n_rows, 'row')} {what}"))
            messages.append(f"Left out {entries[-1][1]}.")
    records = sample.record([None] * len(entries), *zip(*entries, strict=True)) if entries else None
    return records, [Notice(DroppedDataWarning, message) for message in messages]


def _check_factor_count(
    request: Request, census: Census, n_periods: int, n_known: int, n_baseline: int
) -> None:
    """Refuse a factor count that no cohort, or no instrument, is left for."""
    cohorts = sorted({g for g, fault in census.units if g < n_periods and fault >= g})
    latest = cohorts[-2:-1] if request.control == "last" else cohorts[-1:]
    room = latest[0] - request.anticipation - n_known if latest else -1
    most = min(room, n_baseline) if request.instrumented else room
    if 0 <= most < request.n_factors:
        cause = (
            f"{count(n_known + request.n_factors, 'pre-treatment period')}, and no cohort has "
            f"more than {room + n_known}"
            if most == room
            else f"as many instruments after '|', and the formula has {n_baseline}"
        )
        raise InputError(
            f"n_factors={request.n_factors} needs {cause}. At most {most} can be fitted."
        )


def _check_groups(
    chosen: sample.Sample,
    census: Census,
    cohorts: list[int],
    request: Request,
    reasons: dict[str, tuple[int, list[Any]]],
    formula: Formula,
) -> None:
    """Refuse a sample that, after dropping, lacks treated or control units."""
    complete, name = chosen.cohorts(census), formula.treatment.name
    after = f" after dropping ({sample.describe(reasons)})" if reasons else ""
    if not complete:
        stray = census.unlabelled_rows
        hint = f" Also, {count(stray, 'row')} have no unit or period." if stray else ""
        raise InputError(
            f"No complete unit is left{after}.{hint} Every unit needs a value in every period: "
            "keep fewer periods or variables, or read a baseline variable with at(x, period)."
        )
    if not cohorts:
        raise InputError(
            f"There are no treated units{after}. Check {name!r}: some units must be first treated "
            f"within the sample, after at least {count(chosen.first_cohort, 'period')}."
        )
    if not any(cohort >= chosen.first_control for cohort in complete):
        usable = len(cohorts) > 1 and cohorts[0] < cohorts[-1] - request.anticipation
        way_out = (
            "Pass control='last' to use the last cohort as controls until it is treated."
            if usable
            else "Add untreated units, or use proxy_event_study, which needs none."
        )
        codes = " In cohort(), mark them with NaN, 0 or inf." if formula.dated else ""
        raise InputError(f"There are no never-treated units{after}.{codes} {way_out}")


def _cautions(formula: Formula, census: Census) -> list[Notice]:
    notices = []
    if census.anticipating:
        message = (
            f"{count(census.anticipating, 'control unit')} adopt just after the last period, so "
            "with anticipation they respond within the sample. Leave out those units or periods."
        )
        notices.append(Notice(InputWarning, message))
    own = [v.name for v in variables_of(formula.baseline) if v.code == formula.outcome.code]
    if own:
        message = (
            f"{quoted(own)} is the outcome itself. If it is from a period in the sample, it shares "
            "that period's error and is not a valid instrument."
        )
        notices.append(Notice(IdentificationWarning, message))
    return notices


def _notes(census: Census, request: Request, periods: pd.Index) -> tuple[str, ...]:
    notes = []
    if census.varying:
        names = listing(sorted(census.varying), most=10)
        notes.append(
            f"Varying over time, so entered at the first period's value ({periods[0]}): {names}."
        )
    if request.control == "last":
        notes.append(f"The last cohort serves as controls, so the sample ends in {periods[-1]}.")
    return tuple(notes)
