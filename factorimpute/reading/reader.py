"""Reading a formula and a data frame into a Panel, with the record of what was left out."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..panel import limits
from ..panel.blocks import Block
from ..panel.core import Names, Panel
from ..panel.design import Design
from ..panel.partitions import Partitions
from ..tools.messages import quoted, text
from .columns.frames import Table
from .columns.rows import Long, Rows, is_status, read_long
from .individuals.collapse import collapse, finish, without_rows
from .individuals.people import Personal, RowSettings, personal_terms
from .log import Log
from .options import Options, WideSettings, check_options, check_roles
from .periods import observed_factors
from .terms import regressors
from .terms.formula import Formula, Variable, variables_of
from .terms.regressors import require_reference
from .units import findings, selection, timing
from .units.amounts import require_exposures, require_proportions
from .units.doses import require_a_dose
from .units.findings import UnitCounts
from .units.openings import without_openings
from .units.regions import Regions, absorb_advice, absorbed_terms, by_period
from .units.wide import widen

#: So many covariates fit on a panel of any length. More are nearly always some factor's dummies.
_FEW_COVARIATES = 50
#: The most regions × periods, which is 50 states over 40 years of months.
_MOST_REGION_EFFECTS = 25_000
#: Each of those effects has a sum with each period of each path. So many of them take about 2 GB.
_MOST_REGION_SUMS = 50_000_000


def read_panel(
    formula: Formula, table: Table, options: Options, namespace: Mapping[str, Any]
) -> tuple[Panel, Log, Callable[[Panel, Log], tuple[Panel, Log]] | None]:
    """Check the data and cut them into blocks, whatever the first stage will be.

    For individuals, the last result adjusts the cells for their covariates, which
    must wait until the cells are settled.
    """
    keys = table.keys(options.unit, options.time)
    check_roles(formula, keys, partial(is_status, formula, table, keys, namespace))
    check_options(formula, options)
    observed_factors.require_not_by_row(options.observed_factors, table.index)
    terms = absorbed_terms(options.absorb, table, keys[1])
    absorbed = list(dict.fromkeys(name for term in terms for name in term if name != keys[1]))
    named = {"weights": options.weights, "exposure": options.exposure}
    others = [table.require(option, name) for option, name in named.items() if name is not None]
    others += [table.require("cluster", name) for name in options.cluster]
    # Under missing="keep" a period without any status costs no unit, so it need not go first.
    needs_status = not (formula.dated or options.keeps_gaps)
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
    widths = [
        regressors.width(part, long.levels) for part in (formula.covariates, formula.baseline)
    ]
    n_periods = 1 if options.individuals else len(long.usable)
    _check_variables(n_periods, widths[0], widths[1], advice=absorb_advice(formula, keys[1]))
    personal: tuple[Personal, ...] = ()
    if options.individuals:
        terms, personal = personal_terms(terms, long, table.parts.get(keys[0], ()))
    by_unit = by_period(terms, keys[1])
    build = partial(_build, formula, table, by_unit)
    log = Log(options=options)
    if not options.individuals:
        return *build(log, formula, long, options.weights), None
    of_units = dict.fromkeys([*options.cluster, *(name for term in by_unit for name in term)])
    traits = tuple(name for name in of_units if name != keys[0])
    settings = RowSettings(formula, long.calendar, long.levels, options.weights, traits, personal)
    cells = collapse(settings, long)
    panel, log = build(without_rows(log, cells), cells.formula, cells.long, cells.weights)
    return panel, log, partial(finish, cells, settings, long)


def _build(
    given: Formula,
    table: Table,
    absorbed: list[tuple[Any, ...]],
    log: Log,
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

    read_at = {v: _baseline_period(v, long) for v in variables_of(formula.baseline)}
    findings.require_no_outcome_as_instrument(given, read_at, long.usable)
    settings = WideSettings(
        formula, log.options, long.calendar, long.usable, long.levels, read_at, weights, regions
    )
    settings = replace(settings, null_means_never=long.null_means_never)
    settings, wide, counts = _widened(settings, long.rows.with_whole_units())
    options = settings.options
    ((covariates, baseline),) = counts.names
    _check_variables(len(calendar), 0 if options.individuals else len(covariates), len(baseline))
    _check_absorbed(len(calendar), levels, len(baseline))
    _require_panel(counts, long.unit, options)
    findings.require_no_outcome_among_covariates(given, long, counts)
    if counts.doses:
        require_a_dose(formula, counts.doses, bool(counts.switches), bool(counts.ones))
    if not counts.switches and any(cohort < len(calendar) for cohort, _ in counts.units):
        raise timing.flag_error(formula.text, formula.treatment.name, table.names, counts.blanks)

    chosen = selection.choose(counts, len(calendar), options.control, options.anticipation)
    cohorts, reversals = chosen.treated(counts), bool(counts.reversing)
    limits.check_cells(len(cohorts), chosen.n_periods)
    log = selection.without_periods(log, long, counts, chosen)
    log, after_dropping = selection.without_units(log, wide, counts, chosen, calendar.labels)
    selection.check_groups(chosen, counts, options, formula, after_dropping)

    calendar = calendar.select(np.arange(chosen.n_periods))
    options = replace(options, season=calendar.season(options.season))
    factors, factor_names = observed_factors.known_factors(
        options.observed_factors, options.twoway, calendar
    )
    cluster, finer_cluster = (*options.cluster, None, None)[:2]
    panel = Panel(
        partitions=wide.map(partial(chosen.blocks, reversals, strata)).keep(),
        design=Design(
            factors,
            options.twoway,
            cohorts,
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
            cluster=cluster,
            finer_cluster=finer_cluster,
            weights=options.weights,
            regions=levels[0] if levels else None,
            further_terms=tuple(levels[1:]),
            unit_parts=table.parts.get(long.unit, ()),
            individuals=options.individuals,
            exposure=options.exposure,
            dose=formula.treatment.name if counts.doses else None,
        ),
    )
    panel = timing.with_delays(panel, counts.delays)
    if reversals:
        limits.check_cells(len(panel.sum(_spell_starts)), chosen.n_periods, "starts of spells")
    if options.multiplicative:
        require_proportions(panel)
    log = log._replace(
        options=options,
        notes=findings.notes(counts, options, panel.design, calendar.labels),
        gaps=wide.sum(chosen.gaps) if options.keeps_gaps else {},
        latest_baseline=int(np.searchsorted(long.usable, max(read_at.values(), default=0))),
        calendar_cycle=calendar.cycle(),
    )
    panel, log = without_openings(panel, log)
    return _fewer_clusters_first(panel), log.adding(
        *findings.gap_notices(formula.outcome.name, wide, counts, options),
        *calendar.notices,
        *calendar.spacing_notices(),
        *findings.timing_notices(counts, options),
        *findings.term_notices(counts),
    )


def _fewer_clusters_first(panel: Panel) -> Panel:
    """Under two-way clusters. If one grouping lies within the other, only the wider one counts."""
    if not panel.other_groupings:
        return panel
    names = panel.names
    first, second, pairs = (own.n_clusters[0] for own in (panel, *panel.other_groupings))
    if (second, str(names.finer_cluster)) < (first, str(names.cluster)):
        panel = panel.map(
            lambda b: [replace(b, clusters=b.finer_clusters, finer_clusters=b.clusters)],
            names=replace(names, cluster=names.finer_cluster, finer_cluster=names.cluster),
        )
    return panel.clustered(attrgetter("clusters")) if pairs == max(first, second) else panel


def _check_variables(n_periods: int, n_covariates: int, n_baseline: int, advice: str = "") -> None:
    """A baseline variable has a slope in every period. A few covariates cost only their columns."""
    n_variables = n_baseline if n_covariates <= _FEW_COVARIATES else n_baseline + n_covariates
    limits.check_width(n_periods, n_variables, advice=advice)


def _check_absorbed(n_periods: int, levels: list[pd.Index], n_baseline: int) -> None:
    """One term's effects are solved region by region, and those of several terms together."""
    what = f"levels of {quoted(own.name for own in levels)}"
    if len(levels) > 1:
        limits.check_width(n_periods, sum(map(len, levels)), what)
    elif levels:
        most = min(_MOST_REGION_EFFECTS, _MOST_REGION_SUMS // (n_periods * (1 + n_baseline)))
        limits.check_cells(len(levels[0]), n_periods, what, most)


def _require_panel(counts: UnitCounts, unit: Any, options: Options) -> None:
    """Refuse data whose units are not followed over time, before their gaps get the blame."""
    n_units = counts.n_units
    complete = any(fault >= len(counts.lacking) for _, fault in counts.units)
    hopeless = not counts.switches or not (complete or options.keeps_gaps)
    if counts.unlabelled_rows >= n_units:  # As from merged cells, which have their own advice.
        return
    if counts.singles == n_units or (counts.singles > n_units / 2 and hopeless):
        also = "" if options.individuals else "pass panel=False and "
        raise InputError(
            f"{counts.singles:,} of the {n_units:,} values of {unit!r} are seen in only one "
            f"period, so they are not followed over time. If the rows are individuals, {also}give "
            "unit= the column of their group, such as the state."
        )


def _widened(
    settings: WideSettings, rows: Partitions[Rows]
) -> tuple[WideSettings, Partitions[Any], UnitCounts]:
    """The units, held for the passes to come, and their counts.

    What some partition shows can change how all of them must be read, and then they are read again.
    """
    while True:
        wide = rows.map(partial(widen, settings)).keep()
        counts: UnitCounts = wide.sum(lambda part: part and part.counts)
        has_controls = (len(settings.kept),) * 2 in counts.units
        moving = tuple(variable for variable, past in counts.baseline.items() if past.dropped)
        if counts.reweighted and not settings.changing_weights:
            settings = replace(settings, changing_weights=True)
        elif counts.undated and not has_controls and not settings.null_means_never:
            # With no other control in sight, the null of a term like I(event_time >= 0) is never.
            settings = replace(settings, null_means_never=True)
        elif counts.reversing and not settings.options.reversible:
            lasting = replace(settings.options, carryover=len(settings.calendar))
            settings = replace(settings, options=lasting)
        elif moving and not settings.needed_early:
            settings = replace(settings, needed_early=moving)
        else:
            return settings, wide, counts


def _spell_starts(block: Block) -> set[int]:
    return set() if block.status is None else timing.spell_starts(block.status)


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
