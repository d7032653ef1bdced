"""Choosing the sample: which periods and units stay, and the record of those that do not."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import InputError, left_out
from ...panel.blocks import Block, RegionSets, block_size, take_rows
from ...panel.partitions import Partitions
from ...tools.linalg import Array
from ...tools.messages import count, listing, percent
from ..columns.rows import Long
from ..log import Log, record, tally
from ..options import Options
from ..terms.formula import Formula
from .findings import UnitCounts
from .weights import ZERO_WEIGHT, mean_and_relative
from .wide import TOO_LATE, Wide

ALWAYS_TREATED = "treated in or before the first period"
_RULES = (ALWAYS_TREATED, TOO_LATE, ZERO_WEIGHT)


@dataclass(frozen=True)
class UnitChoice:
    """The rule that sorts units into treated cohorts, controls and those left out."""

    #: The periods kept are the first `n_periods`.
    n_periods: int
    #: 1 leaves out the units that are treated from the first period on, and 0 keeps them.
    first_cohort: int
    #: Cohorts from this one on are controls.
    first_control: int

    def complete(self, counts: UnitCounts) -> set[int]:
        """The cohorts that have a complete unit, kept or not."""
        return {cohort for cohort, fault in counts.units if fault >= self.n_periods}

    def treated(self, counts: UnitCounts) -> tuple[int, ...]:
        """The treated cohorts that are kept, in order."""
        return tuple(
            g for g in sorted(self.complete(counts)) if self.first_cohort <= g < self.n_periods
        )

    def _left_out(self, wide: Wide) -> Array:
        outside = (wide.cohort < self.first_cohort) | (wide.cohort >= self.n_periods)
        return (wide.mask.period < self.n_periods) | (outside & (wide.cohort < self.first_control))

    def gaps(self, wide: Wide | None) -> dict[int, int]:
        """By cohort, the number of faulty cells in a partition's kept units."""
        if wide is None or wide.mask.cells is None:
            return {}
        by_unit = wide.mask.cells[:, : self.n_periods].sum(axis=1) * ~self._left_out(wide)
        return {g: int(n) for g, n in enumerate(np.bincount(wide.cohort, by_unit)) if n}

    def blocks(self, reversals: bool, strata: Array | None, wide: Wide | None) -> list[Block]:
        """Cut a partition's kept units into blocks of one cohort and a few regions each."""
        if wide is None:
            return []
        end = self.n_periods
        key = np.minimum(wide.cohort, np.int16(end))
        sets = None
        if wide.regions is not None:
            sets = RegionSets.of(strata, np.maximum(wide.regions, 0), len(np.unique(key)), end)
            key = key + (end + 1) * sets.numbers
        key = np.where(self._left_out(wide), np.int16(-1), key)
        changing_weights = wide.weights is not None and wide.weights.ndim == 2
        changing_weights |= wide.exposure is not None
        own_operators = reversals or wide.unseen is not None or changing_weights
        gaps = 0 if wide.unseen is None else int(wide.unseen.sum(axis=1).max(initial=0))
        n_lacking = (end if reversals else gaps) if own_operators else None
        size = block_size(end, len(wide.covariates) + len(wide.baseline), n_lacking)
        order = np.argsort(key, kind="stable")
        starts = np.searchsorted(key[order], np.arange(int(key.max(initial=0)) + 2))
        return [
            _block(
                wide,
                sets,
                int(k) % (end + 1),
                order[start : min(start + size, starts[k + 1])],
                end,
                reversals,
            )
            for k in np.flatnonzero(np.diff(starts))
            for start in range(starts[k], starts[k + 1], size)
        ]

    def dropped(self, periods: pd.Index, wide: Wide | None) -> pd.DataFrame | None:
        """A partition's units that are left out, each with its first faulty period or cohort."""
        out = np.zeros(0, int) if wide is None else np.flatnonzero(self._left_out(wide))
        if wide is None or not len(out):
            return None
        cohort, fault = wide.cohort[out], wide.mask.period[out]
        incomplete = fault < self.n_periods
        reason = np.select(
            [incomplete, cohort == 0],
            [np.array(wide.mask.reasons)[wide.mask.code[out]], ALWAYS_TREATED],
            TOO_LATE,
        )
        return record(wide.units[out], periods[np.where(incomplete, fault, cohort)], reason)


def _block(
    wide: Wide, sets: RegionSets | None, cohort: int, rows: Array, n_periods: int, reversals: bool
) -> Block:
    baseline = np.array([column.take(rows) for column in wide.baseline]).reshape(-1, len(rows))
    outcome, *covariates = (
        take_rows(values, rows)[:, :n_periods] for values in (wide.outcome, *wide.covariates)
    )
    faulty = None if wide.unseen is None else wide.unseen[rows, :n_periods]
    for values in (outcome, *covariates) if faulty is not None else ():
        values[faulty] = 0
    weights, relative = None if wide.weights is None else wide.weights[rows], None
    if weights is not None and weights.ndim == 2:
        weights, relative = mean_and_relative(weights[:, :n_periods], faulty)
    undated = None if wide.undated is None else wide.undated[rows, :n_periods]
    return Block(
        cohort=cohort,
        outcome=outcome,
        covariates=tuple(covariates),
        baseline=baseline.T,
        units=wide.units.take(rows),
        weights=weights,
        relative_weights=relative,
        clusters=wide.clusters[0][rows] if wide.clusters else None,
        finer_clusters=wide.clusters[1][rows] if len(wide.clusters) > 1 else None,
        seen=~faulty if faulty is not None and faulty.any() else None,
        status=wide.status[rows]
        if reversals and wide.status is not None and cohort < n_periods
        else None,
        undated=undated if undated is not None and undated.any() else None,
        dose=None if wide.dose is None or cohort == n_periods else wide.dose[rows, :n_periods],
        exposure=None if wide.exposure is None else wide.exposure[rows, :n_periods],
        **({} if sets is None else sets.fields(rows)),
    )


def choose(
    counts: UnitCounts, n_periods: int, control: str | None, anticipation: int
) -> UnitChoice:
    """Decide which periods to use, and which cohorts are controls."""
    if control != "last":  # A unit that starts treated may have its untreated periods later.
        return UnitChoice(n_periods, 0 if counts.reversing else 1, n_periods)
    first = 1 + anticipation
    usable = [g for g, fault in counts.units if first < g < n_periods and fault >= g - anticipation]
    if not usable or not any(first <= g < max(usable) for g, _ in counts.units):
        raise InputError(
            "control='last' needs two or more treated cohorts with complete pre-treatment periods, "
            "the last of which serves as the control group. Each needs at least "
            f"{count(first, 'period')} before treatment, and one more for each factor."
        )
    return UnitChoice(max(usable) - anticipation, 1, max(usable))


def without_periods(log: Log, long: Long, counts: UnitCounts, chosen: UnitChoice) -> Log:
    """Report the periods and the stray rows that are left out."""
    labels = long.calendar.labels
    left = np.arange(len(labels))
    for position, (name, periods) in enumerate(long.seen.items()):
        empty = labels[np.setdiff1d(left, periods)]
        left = np.intersect1d(left, periods)
        what = name if position else "outcome"
        if len(empty):
            finding = f"Left out {count(len(empty), 'period')} with no {what}: {listing(empty)}."
            log = log.leaving_out(
                "rows left out", finding, empty, [f"no {what} for any unit"] * len(empty)
            )
    if len(late := labels[long.usable[chosen.n_periods :]]):
        reasons = ["the control cohort is treated or anticipating"] * len(late)
        log = log.with_records(Partitions([record([None] * len(late), late, reasons)]))
    unlabelled = f"without {long.unit!r} or {labels.name!r}"
    if counts.unlabelled_rows and log.options.missing == "raise":
        raise InputError(
            f"The data have {count(counts.unlabelled_rows, 'row')} {unlabelled}. Fill them in, or "
            "pass missing='drop' to leave those rows out."
        )
    stray = {"with every cell empty": counts.empty_rows, unlabelled: counts.unlabelled_rows}
    for what, n_rows in stray.items():
        if n_rows:
            rows = f"{count(n_rows, 'row')} {what}"
            log = log.leaving_out("rows left out", f"Left out {rows}.", [None], [rows])
    return log


def without_units(
    log: Log, wide: Partitions[Any], counts: UnitCounts, chosen: UnitChoice, periods: pd.Index
) -> tuple[Log, str]:
    """Report the units that are left out: the incomplete ones together, and the others by rule.

    The second result says that in a few words, for an error that follows from it.
    """
    options = log.options
    records = wide.map(partial(chosen.dropped, periods)).keep()
    reasons = records.sum(tally)
    log = log.with_records(records, sum(n for n, _, _ in reasons.values()))
    if incomplete := {reason: own for reason, own in reasons.items() if reason not in _RULES}:
        number = sum(n for n, _, _ in incomplete.values())
        n_units = count(number, "incomplete unit")
        if options.missing == "raise":
            raise InputError(
                f"The data have {n_units} ({_describe(incomplete)}). Fill the gaps, or pass "
                "missing='drop' to leave those units out, or "
                f"missing='keep'{options.other_method} to use their other cells."
            )
        gaps = counts.lacking.any()  # Otherwise they lack only a value of the whole unit.
        advice = "" if options.keeps_gaps else _sparse_periods(counts, periods)
        share = percent(number / counts.n_units)
        finding = f"Dropped {n_units}, {share} of all ({_describe(incomplete)})."
        code = "incomplete units" if gaps else "units without a value"
        log = log.adding(left_out(code, finding, advice))
    for reason in _RULES:
        if reason in reasons:
            n, units, _ = reasons[reason]
            finding = f"Dropped {count(n, 'unit')} ({listing(units, total=n)}): {reason}."
            log = log.adding(left_out(reason, finding))
    after = f" after dropping ({_describe(reasons)})" if reasons else ""
    return log, f"{after}. {_sparse_periods(counts, periods)}".rstrip()


def _describe(reasons: dict[str, tuple[int, list[Any], list[Any]]]) -> str:
    return "; ".join(
        f"{reason}: {count(n, 'unit')} ({listing(units, most=3, total=n)})"
        for reason, (n, units, _) in sorted(reasons.items())
    )


def _sparse_periods(counts: UnitCounts, periods: pd.Index) -> str:
    """Name the periods that most units lack, since leaving those out would keep the units."""
    lacked = counts.lacking > counts.n_units / 2
    if lacked.all() or not lacked.any():
        return ""
    return f"Most units lack {listing(periods[lacked])}: consider leaving out those periods."


def check_groups(
    chosen: UnitChoice, counts: UnitCounts, options: Options, formula: Formula, after: str
) -> None:
    """Refuse a sample that lacks treated or control units, `after` dropping some."""
    complete, cohorts = chosen.complete(counts), chosen.treated(counts)
    name = formula.treatment.name
    if not complete:
        stray = counts.unlabelled_rows
        hint = f" Also, {count(stray, 'row')} have no unit or period." if stray else ""
        if options.keeps_gaps:
            raise InputError(
                f"No unit is left{after}{hint} Leave out the variables that they lack."
            )
        raise InputError(
            f"No complete unit is left{after}{hint} Every unit needs a value in every period: "
            f"pass missing='keep'{options.other_method}, keep fewer periods or variables, or read "
            "a baseline variable with at(x, period)."
        )
    if not (cohorts or options.history):
        raise InputError(
            f"There are no treated units{after} Check {name!r}: some units must be first treated "
            f"within the sample, after at least {count(1 + options.anticipation, 'period')}."
        )
    if any(cohort >= chosen.first_control for cohort in complete) or options.control == "notyet":
        return
    if options.control is not None or (len(cohorts) < 2 and not counts.reversing):
        usable = len(cohorts) > 1 and cohorts[0] < cohorts[-1] - options.anticipation
        not_yet = f"control='notyet'{options.other_method} to use every untreated period"
        if counts.reversing or (options.carryover is not None and usable):
            way_out = f"Pass {not_yet}."
        elif usable:
            way_out = f"Pass {not_yet}, or control='last' for the last cohort's alone."
        else:
            way_out = "Add untreated units, or use proxy_event_study, which needs none."
        codes = " In cohort(), mark them with NaN, 0 or inf." if formula.dated else ""
        raise InputError(f"There are no never-treated units{after}{codes} {way_out}")
