"""Reading a formula and a data frame into a Panel, with the record of what was left out."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..panel import limits
from ..panel.core import Names, Panel
from ..panel.design import Design
from ..panel.partitions import Partitions
from ..tools.messages import quoted, text
from .columns.frames import Table
from .columns.rows import Long, read_long
from .individuals.absorbed import personal_terms
from .individuals.collapse import collapse
from .individuals.finish import finish, require_complete
from .individuals.people import Personal, RowSettings
from .log import Log, cautions, gap_notices, notes, period_and_row_records
from .options import (
    Options,
    check_groups,
    check_options,
    check_roles,
    reversal_advice,
)
from .periods import observed_factors
from .terms import regressors
from .terms.formula import Formula, Variable, variables_of
from .terms.levels import require_reference
from .units import selection, timing
from .units.regions import Regions, absorb_advice, absorbed_terms, by_period
from .units.settings import WideSettings
from .units.weights import require_exposures, require_not_negative
from .units.wide import UnitCounts, widen, without_late_baselines


def read_panel(
    formula: Formula, table: Table, options: Options, namespace: Mapping[str, Any]
) -> tuple[Panel, Log, Callable[[Panel, Log], tuple[Panel, Log]] | None]:
    """Check the data and cut them into blocks, whatever the first stage will be.

    For individuals, the last result adjusts the cells for their covariates, which
    must wait until the cells are settled.
    """
    keys = table.keys(options.unit, options.time)
    check_roles(formula, keys)
    check_options(formula, options)
    observed_factors.require_not_by_row(options.observed_factors, table.index)
    terms = absorbed_terms(options.absorb, table, keys[1])
    absorbed = list(dict.fromkeys(name for term in terms for name in term if name != keys[1]))
    named = {"cluster": options.cluster, "weights": options.weights, "exposure": options.exposure}
    others = [table.require(option, name) for option, name in named.items() if name is not None]
    # Under missing="keep" a period without any status costs no unit, so it need not go first.
    needs_status = not (formula.dated or options.missing == "keep")
    long = read_long(
        formula,
        table,
        keys,
        others + absorbed,
        namespace,
        needs_status=needs_status,
        individuals=options.individuals,
    )
    if options.exposure is not None:
        require_exposures(long, options.exposure)
    if not options.twoway:
        require_reference(formula, long.levels)
    width = regressors.width(formula.covariates + formula.baseline, long.levels)
    n_periods = 1 if options.individuals else len(long.usable)
    limits.check_width(n_periods, width, advice=absorb_advice(formula, keys[1]))
    personal: tuple[Personal, ...] = ()
    if options.individuals:
        terms, personal = personal_terms(terms, long, table.parts.get(keys[0], ()))
    by_unit = by_period(terms, keys[1])
    build = partial(_build, formula, table, options, by_unit)
    if not options.individuals:
        return *build(formula, long, options.weights), None
    of_units = dict.fromkeys([options.cluster, *(name for term in by_unit for name in term)])
    traits = tuple(name for name in of_units if name not in (None, keys[0]))
    settings = RowSettings(formula, long.calendar, long.levels, options.weights, traits, personal)
    cells = collapse(settings, long)
    if options.missing == "raise":
        require_complete(cells)
    panel, log = build(cells.formula, cells.long, cells.weights)
    return panel, log, partial(finish, cells, settings, long)


def _build(
    given: Formula,
    table: Table,
    options: Options,
    absorbed: list[tuple[Any, ...]],
    formula: Formula,
    long: Long,
    weights: Any,
) -> tuple[Panel, Log]:
    """From long data with one row for each cell, in which `formula` stands for the `given` one."""
    if not len(long.usable):
        raise InputError(f"No period has values for all of {quoted(long.seen, most=12)}.")
    calendar = long.calendar.select(long.usable)
    columns = list(dict.fromkeys(name for term in absorbed for name in term))
    regions = Regions.read(columns, long) if absorbed else None
    levels, strata = regions.strata(absorbed) if regions else ([], None)
    if levels:
        what = f"levels of {quoted(own.name for own in levels)}"
        limits.check_width(len(calendar), sum(map(len, levels)), what)

    settings = WideSettings(
        formula=formula,
        calendar=long.calendar,
        kept=long.usable,
        levels=long.levels,
        read_at={v: _baseline_period(v, long) for v in variables_of(formula.baseline)},
        cluster=options.cluster,
        weights=weights,
        collapsed=options.individuals,
        anticipation=options.anticipation,
        keep=options.missing == "keep",
        carryover=options.carryover,
        reversal_advice=reversal_advice(options),
        regions=regions,
        exposure=options.exposure,
    )
    rows = long.rows.with_whole_units()
    wide, counts = _counted(rows.map(partial(widen, settings)))
    if counts.reweighted:
        settings = replace(settings, changing_weights=True)
        wide, counts = _counted(rows.map(partial(widen, settings)))
    if counts.undated and not any(g == fault == len(calendar) for g, fault in counts.units):
        # With no other control in sight, the null of a term such as I(event_time >= 0) means never.
        settings = replace(settings, null_means_never=True)
        wide, counts = _counted(rows.map(partial(widen, settings)))
    if counts.reversing and options.carryover is None:
        options = replace(options, carryover=len(long.calendar))
        settings = replace(settings, carryover=options.carryover)
        wide, counts = _counted(rows.map(partial(widen, settings)))
    if delayed := [variable for variable, past in counts.baseline.items() if past.dropped]:
        wide, counts = _counted(wide.map(partial(without_late_baselines, delayed)))
    ((covariates, baseline),) = counts.names
    limits.check_width(len(calendar), len(covariates) * (not options.individuals) + len(baseline))
    _require_panel(counts, long.unit, options)
    if not counts.switches and any(cohort < len(calendar) for cohort, _ in counts.units):
        raise timing.flag_error(formula.text, formula.treatment.name, table.names, counts.blanks)

    chosen = selection.choose(counts, len(calendar), options.control, options.anticipation)
    cohorts = [
        g for g in sorted(chosen.cohorts(counts)) if chosen.first_cohort <= g < chosen.n_periods
    ]
    reversals = bool(counts.reversing)
    limits.check_cells(len(cohorts), chosen.n_periods)
    if reversals:
        limits.check_spells(len(wide.sum(chosen.spell_starts)), chosen.n_periods, "start")

    left_out = wide.map(partial(selection.UnitChoice.dropped, chosen, calendar.labels)).keep()
    reasons = left_out.sum(selection.tally)
    other_records, notices = period_and_row_records(long, counts, chosen, options.missing)
    notices += selection.unit_notices(
        reasons, options.missing, counts, calendar.labels, options.other_method
    )
    check_groups(chosen, counts, cohorts, options, reasons, formula, calendar.labels)

    calendar = calendar.select(np.arange(chosen.n_periods))
    factors, factor_names = observed_factors.known_factors(
        options.observed_factors, options.twoway, calendar
    )
    panel = Panel(
        partitions=wide.map(partial(chosen.blocks, reversals, strata)).keep(),
        design=Design(
            factors,
            options.twoway,
            tuple(cohorts),
            options.anticipation,
            notyet=options.control == "notyet" or None,
            min_pre=options.min_pre,
            carryover=options.carryover or 0,
            changing_weights=settings.changing_weights,
            multiplicative=options.multiplicative,
            season=options.season,
            strata=strata if len(levels) > 1 else None,
            grid=observed_factors.even_grid(calendar, bool(options.season)),
        ),
        names=Names(
            formula=formula.text,
            outcome=formula.outcome.name,
            unit=long.unit,
            periods=calendar.labels,
            covariates=covariates,
            baseline=baseline,
            observed_factors=factor_names,
            cluster=options.cluster,
            weights=options.weights,
            regions=levels[0] if levels else None,
            further_terms=tuple(levels[1:]),
            unit_parts=table.parts.get(long.unit, ()),
            individuals=options.individuals,
            exposure=options.exposure,
        ),
    )
    if options.multiplicative:
        require_not_negative(panel)
    notices += [
        *gap_notices(formula, counts, options),
        *long.notices,
        *calendar.notices,
        *calendar.spacing_notices(),
        *cautions(given, long, counts, options),
    ]
    n_dropped = sum(n_units for n_units, _ in reasons.values())
    remarks, gaps = (
        notes(counts, options, calendar.labels),
        wide.sum(chosen.gaps) if settings.keep else {},
    )
    latest = int(np.searchsorted(long.usable, max(settings.read_at.values(), default=0)))
    records: tuple[Partitions[Any], ...] = Partitions([other_records]), left_out
    log = Log(records, n_dropped, remarks, tuple(notices), None, options, gaps, latest)
    return panel, log._replace(calendar_cycle=calendar.cycle())


def _require_panel(counts: UnitCounts, unit: Any, options: Options) -> None:
    """Refuse data whose units are not followed over time, before their gaps get the blame."""
    n_units = sum(counts.units.values())
    complete = any(fault >= len(counts.lacking) for _, fault in counts.units)
    hopeless = not counts.switches or not (complete or options.missing == "keep")
    if counts.unlabelled_rows >= n_units:  # As from merged cells, which have their own advice.
        return
    if counts.singles == n_units or (counts.singles > n_units / 2 and hopeless):
        raise InputError(
            f"{counts.singles:,} of the {n_units:,} values of {unit!r} are seen in only one "
            "period, so they are not followed over time. If the rows are individuals, "
            + "pass panel=False and " * (not options.individuals)
            + "give unit= the column of their group, such as the state."
        )


def _counted(wide: Partitions[Any]) -> tuple[Partitions[Any], UnitCounts]:
    """The units, held for the passes to come, and their counts."""
    wide = wide.keep()
    return wide, wide.sum(lambda part: part and part.counts)


def _baseline_period(variable: Variable, long: Long) -> int:
    if variable.period is None:
        return int(long.usable[0])
    (period,) = long.calendar.find([variable.period], variable.name)
    if period < 0:
        labels = long.calendar.labels
        raise InputError(
            f"{variable.name!r} asks for period {variable.period!r}, which is not in the data. "
            f"The periods run from {text(labels[0])} to {text(labels[-1])}."
        )
    return int(period)
