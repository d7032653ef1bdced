"""The record of how a sample came about: what was left out, and what the reader should know."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..exceptions import (
    DroppedDataWarning,
    IdentificationWarning,
    InputError,
    InputWarning,
    Notice,
    left_out,
)
from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.partitions import Partitions
from ..tools.labels import as_given
from ..tools.linalg import Array
from ..tools.messages import count, listing, quoted, text
from .columns.rows import Long
from .individuals.within import Individuals
from .options import Options
from .terms.formula import Formula, variables_of
from .units import selection
from .units.weights import named_cells, with_mean_weights
from .units.wide import UnitCounts


class Log(NamedTuple):
    """How the sample came about."""

    #: Frames of what was left out, which stay on the workers until someone asks.
    left_out: tuple[Partitions[pd.DataFrame | None], ...] = ()
    n_dropped: int = 0
    notes: tuple[str, ...] = ()
    notices: tuple[Notice, ...] = ()
    #: None unless the rows are individuals.
    individuals: Individuals | None = None
    options: Options = Options()
    #: By cohort, the number of cells in which the units that are kept lack a row or a value.
    gaps: Mapping[int, int] = {}
    #: The position of the latest period at which a baseline variable is read.
    latest_baseline: int = 0
    #: The periods in the calendar's cycle, or 0. None if the periods lie on no even grid.
    calendar_cycle: int | None = None

    @property
    def n_gaps(self) -> int:
        """The sum of `gaps`."""
        return sum(self.gaps.values())

    def adding(self, *notices: Notice) -> "Log":
        """The log with further warnings."""
        return self._replace(notices=(*self.notices, *notices))

    def remarks(self) -> list[str]:
        """What the summary says that needs no warning."""
        gaps = f"The units that are kept lack a row or a value in {count(self.n_gaps, 'cell')}."
        return [gaps] * bool(self.n_gaps) + [*self.notes]

    def dropped(self) -> pd.DataFrame:
        """Everything that was left out, and why."""
        frames = [frame for part in self.left_out for frame in part.sum(lambda f: [f])]
        frames = [frame for frame in frames if frame is not None and len(frame)]
        frame = pd.concat(frames, ignore_index=True) if frames else selection.record([], [], [])
        return frame.assign(unit=pd.Series([*map(as_given, frame["unit"])], dtype=object))


def period_and_row_records(
    long: Long, counts: UnitCounts, chosen: selection.UnitChoice, missing: str
) -> tuple[pd.DataFrame | None, list[Notice]]:
    """Report the periods and the stray rows that are left out."""
    labels = long.calendar.labels
    entries: list[tuple[Any, str]] = []
    messages = []
    left = np.arange(len(labels))
    for position, (name, periods) in enumerate(long.seen.items()):
        empty, left = labels[np.setdiff1d(left, periods)], np.intersect1d(left, periods)
        what = name if position else "outcome"
        entries += [(period, f"no {what} for any unit") for period in empty]
        if len(empty):
            messages.append(
                f"Left out {count(len(empty), 'period')} with no {what}: {listing(empty)}."
            )
    late = labels[long.usable[chosen.n_periods :]]
    entries += [(period, "the control cohort is treated or anticipating") for period in late]
    if counts.unlabelled_rows and missing == "raise":
        raise InputError(
            f"The data have {count(counts.unlabelled_rows, 'row')} without {long.unit!r} or "
            f"{labels.name!r}. Fill them in, or pass missing='drop' to leave those rows out."
        )
    for n_rows, what in (
        (counts.empty_rows, "with every cell empty"),
        (counts.unlabelled_rows, f"without {long.unit!r} or {labels.name!r}"),
    ):
        if n_rows:
            entries.append((None, f"{count(n_rows, 'row')} {what}"))
            messages.append(f"Left out {entries[-1][1]}.")
    records = (
        selection.record([None] * len(entries), *zip(*entries, strict=True)) if entries else None
    )
    return records, [Notice(DroppedDataWarning, "rows left out", message) for message in messages]


def gap_notices(formula: Formula, counts: UnitCounts, options: Options) -> list[Notice]:
    """Gaps that depend on the outcome bias the effect. Unless asked to keep them, refuse."""
    if options.missing != "keep":
        return []
    notices, outcome = [], formula.outcome.name
    if counts.infinite:
        finding = (
            f"Left out {count(counts.infinite, 'cell')} in which {outcome} is infinite. If those "
            "are logarithms of zero, the effect leaves out any change in how often zeros occur."
        )
        notices.append(Notice(DroppedDataWarning, "infinite outcome", finding))
    if not options.individuals and (finding := counts.absent.finding(outcome)):
        advice = "Add those rows, with zeros."
        if options.keeps_unasked:
            raise InputError(f"{finding} {advice} If they really are unknown, pass missing='keep'.")
        notices.append(Notice(IdentificationWarning, "absent zeros", finding, advice))
    return notices


def cautions(formula: Formula, long: Long, counts: UnitCounts, options: Options) -> list[Notice]:
    """Warnings about timing that the data leave open, and about terms that treatment moves."""
    timing = [Notice(InputWarning, *parts) for parts in _timing_messages(counts, options)]
    terms = _endogenous_terms(formula, long, counts)
    return timing + [Notice(IdentificationWarning, *parts) for parts in terms]


def _timing_messages(counts: UnitCounts, options: Options) -> Iterator[tuple[str, ...]]:
    if counts.anticipating:
        yield (
            "controls anticipate",
            f"{count(counts.anticipating, 'control unit')} adopt just after the last period, so "
            "with anticipation they respond within the sample.",
            "Leave out those units or periods.",
        )
    if counts.exposed:
        reach = "anticipation" if options.carryover is None else "carryover or anticipation"
        yield (
            "exposed cells",
            f"{count(counts.exposed, 'cell')} count as neither treated nor untreated, since they "
            f"are within the {reach} of treatment in a period that is left out.",
        )
    if counts.hidden:
        yield (
            "hidden dates",
            f"A period that is left out hides the adoption date of {count(counts.hidden, 'unit')}, "
            "so event time counts from the first period in which each is seen treated.",
            "If you know the dates, give them to cohort().",
        )


def _endogenous_terms(
    formula: Formula, long: Long, counts: UnitCounts
) -> Iterator[tuple[str, ...]]:
    if own := [v.name for v in variables_of(formula.baseline) if v.code == formula.outcome.code]:
        yield (
            "outcome as instrument",
            f"{quoted(own)} is the outcome itself. If it is from a period in the sample, it shares "
            "that period's error and is not a valid instrument.",
        )
    outcome = long.sources[formula.outcome]
    made_of = {v.name for v in variables_of(formula.covariates) if outcome <= long.sources[v]}
    if lagged := sorted(made_of | counts.lagged_outcomes):
        yield (
            "outcome as covariate",
            f"The covariate {quoted(lagged)} is made from the outcome, so it carries treated "
            "outcomes into the imputed ones, and the effects are biased.",
            "Leave it out.",
        )
    for variable, past in counts.baseline.items():
        if past.doubtful:
            yield (
                "late baseline",
                f"{variable.name!r} is read when {count(past.doubtful, 'unit')} already respond to "
                "treatment, which may have moved it.",
                "Use a value from before any treatment.",
            )


def notes(counts: UnitCounts, options: Options, periods: pd.Index) -> tuple[str, ...]:
    """Remarks for the summary that need no warning."""
    notes = []
    varying = {
        v.name: past for v, past in counts.baseline.items() if past.varying and v.period is None
    }
    if varying:
        names = listing(sorted(varying), most=10)
        delayed = any(past.delayed for past in varying.values())
        when = (
            "each unit's first value"
            if delayed
            else f"the first period's value ({text(periods[0])})"
        )
        notes.append(f"Varying over time, so entered at {when}: {names}.")
    if counts.reweighted and not options.individuals:
        notes.append("The weights change over time, and each treated cell counts by its own.")
    if counts.reversing:
        after = (
            f"is taken to have no effect more than {count(options.carryover or 0, 'period')} later"
        )
        if (options.carryover or 0) >= len(periods) - 1:
            after = "no cell after an exit counts as untreated"
        notes.append(
            f"Treatment switches off in {count(counts.reversing, 'unit')}, and {after}. Event time "
            "counts from the start of each spell."
        )
    if counts.reversing and (counts.hidden_exits or counts.joined):
        notes.append("A spell is taken to run on through a gap, until the unit is seen untreated.")
    if options.control == "last":
        notes.append(
            f"The last cohort serves as controls, so the sample ends in {text(periods[-1])}."
        )
    return tuple(notes)


def drop_cells(
    panel: Panel, log: Log, flags: Callable[[Block], Array], reason: str
) -> tuple[Panel, Log]:
    """Keep the flagged cells, and report the others. If that is all of them, this very panel."""

    def lost(block: Block) -> list[tuple[Any, Any, bool]]:
        unit, period = np.nonzero(gone := block.seen_cells & ~flags(block))
        labels = block.units[unit], panel.names.periods[period], panel.design.treated(block)[gone]
        return list(zip(*labels, strict=True))

    if not (cells := panel.sum(lost)):
        return panel, log
    units, periods, treated = zip(*cells, strict=True)
    named = named_cells(units, periods)
    finding = f"Left out {named}, {sum(treated):,} of them treated. For each, {reason}."
    records: Partitions[Any] = Partitions([selection.record(units, periods, [reason] * len(cells))])
    log = log._replace(left_out=(*log.left_out, records))
    kept = panel.map(lambda block: [with_cells(flags(block), block)]).held()
    return kept, log.adding(left_out("not identified", finding))


def with_cells(flags: Array, block: Block) -> Block:
    """The block with gaps wherever a flag is false."""
    seen = block.seen_cells & flags
    block = replace(block, seen=None if seen.all() else seen)
    return block if flags.all() else with_mean_weights(block)
