"""What reading finds out about the units, and what the user is told of it."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ...exceptions import (
    DroppedDataWarning,
    IdentificationWarning,
    InputError,
    InputWarning,
    Notice,
)
from ...panel.design import Design
from ...panel.partitions import Partitions
from ...tools.linalg import Array
from ...tools.messages import count, listing, quoted, text
from ..columns.rows import Long
from ..options import Options
from ..terms.expressions import shortest_lag
from ..terms.formula import Formula, Variable, logarithm, syntax_tree, variables_of
from .doses import Doses

#: Fewer absent rows than this share of the others could hardly move an estimate.
_LEAST_ABSENT = 0.02
#: Small counts have at least this share of ones. Unlike a rating, they seldom reach their maximum.
_LEAST_ONES, _MOST_AT_THE_TOP = 0.1, 0.02
#: The absent rows must be this share of the zeros to be expected, which leaves room for chance.
_LEAST_OF_THE_ZEROS = 0.6
#: The least variance within a unit over its squared mean: that of small counts without their zeros,
#: and that of amounts which come near zero.
_SPREAD_OF_COUNTS, _SPREAD_OF_AMOUNTS = 0.05, 0.25
#: The correlation of a unit's size with its share of absent rows must be below this.
_SMALL_UNITS_LACK = -0.4


class AbsentRows(NamedTuple):
    """Signs that an export has left out the rows in which the outcome was zero.

    They are sums over untreated cells. An absent row counts if it lies between two of its unit's.
    """

    n_absent: int
    n_present: int
    n_not_positive: int
    #: The number of cells with each whole value, or under None with any other.
    frequencies: dict[float | None, int]
    #: Σ zz' for z = (1, log mean, share absent, variance over squared mean).
    gram: Array

    @classmethod
    def of(cls, outcome: Array, has_row: Array | None, onset: Array, name: str) -> Self:
        """From units × periods arrays, before each unit's `onset`. None flags every row."""
        before = np.arange(outcome.shape[1]) < onset[:, None]
        if found := logarithm(name):
            outcome = np.exp(found[0] * np.minimum(outcome, 700 / found[0])).round(9)
            outcome -= found[1].startswith("1 + ")
        present = before & np.isfinite(outcome)
        if (n_not_positive := np.count_nonzero(present & (outcome <= 0))) or has_row is None:
            return cls(0, 0, int(n_not_positive), {}, np.zeros((4, 4)))
        values, n_cells = outcome[present], present.sum(axis=1)
        begun = has_row.cumsum(axis=1) > 0
        to_come = has_row[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
        n_absent = np.sum(before & begun & to_come & ~has_row, axis=1)
        used = n_cells > 1
        cells = np.where(present, outcome, np.nan)[used]
        mean = np.nanmean(cells, axis=1)
        share = n_absent[used] / (n_absent + n_cells)[used]
        rows = np.array([used[used], np.log(mean), share, np.nanvar(cells, axis=1) / mean**2])
        frequencies: dict[float | None, int] = {None: len(values)}
        if (values == values.round()).all():
            frequencies = dict(zip(*np.unique(values, return_counts=True), strict=True))
        return cls(int(n_absent.sum()), len(values), 0, frequencies, rows @ rows.T)

    def finding(self, outcome: str) -> str:
        """Why the absent rows look like zeros, or nothing if they do not."""
        if self.n_not_positive or self.n_absent <= _LEAST_ABSENT * self.n_present:
            return ""
        means = self.gram[0] / self.gram[0, 0]
        (size, both), (_, share) = (self.gram / self.gram[0, 0] - np.outer(means, means))[1:3, 1:3]
        if means[3] > _SPREAD_OF_COUNTS and self._are_small_counts():
            sign = "it is a count that is often 1"
        elif (
            means[3] > _SPREAD_OF_AMOUNTS
            and self.gram[0, 0] >= 20
            and both < _SMALL_UNITS_LACK * np.sqrt(max(size * share, 1e-12))
        ):
            sign = "it is the small units that lack them"
        else:
            return ""
        return (
            f"The data seem to lack the rows in which {outcome!r} was zero: no untreated row has a "
            f"zero, {count(self.n_absent, 'row')} are absent, and {sign}. That biases the effect."
        )

    def _are_small_counts(self) -> bool:
        """Poisson counts with n₁ ones and n₂ twos have n₁² / 2n₂ zeros, and other counts more."""
        counts = {value: n for value, n in self.frequencies.items() if value is not None}
        if len(counts) < len(self.frequencies):
            return False
        ones, twos = counts.get(1, 0), counts.get(2, 0)
        return (
            ones > _LEAST_ONES * self.n_present
            and counts[max(counts)] < _MOST_AT_THE_TOP * self.n_present
            and self.n_absent > _LEAST_OF_THE_ZEROS * ones**2 / max(2 * twos, 1)
        )


class History(NamedTuple):
    """Addable counts of units, for one baseline variable."""

    #: Those in which it varies over time, and those that have it in several periods.
    varying: int
    repeated: int
    #: Those that lack it in the first period, and have it later.
    delayed: int
    #: Those that already respond to treatment when it is read, and those of them that were seen
    #: untreated without it.
    late: int
    too_late: int

    @property
    def dropped(self) -> int:
        """The units to leave out: the variable moves, and they lack its value before treatment."""
        return self.too_late if self.varying else 0

    @property
    def doubtful(self) -> int:
        """The other units whose value treatment may have moved. A fixed trait has none."""
        return 0 if self.repeated and not self.varying else self.late - self.dropped


class UnitCounts(NamedTuple):
    """Addable facts about the units, from which the sample is chosen."""

    #: The number of units by (cohort, first faulty period).
    units: dict[tuple[int, int], int]
    #: For each period, the number of units that lack a row or a value in it.
    lacking: Array
    #: The number of cells that respond to treatment in a period that is left out.
    exposed: int
    #: The units whose weight changes over time.
    reweighted: int
    empty_rows: int
    unlabelled_rows: int
    baseline: dict[Variable, History]
    #: The covariates that are the outcome of another period, with their lags.
    lagged_outcomes: set[tuple[str, int]]
    #: For each partition, the longest lag at which a cell that is used follows a treated outcome.
    longest_responses: set[int]
    #: The names of the covariate and baseline columns.
    names: set[tuple[tuple[str, ...], tuple[str, ...]]]
    #: The units that have a row in only one period.
    singles: int
    #: The cells whose outcome is infinite, as the logarithm of zero is.
    infinite: int
    #: Positive if any unit is seen both untreated and treated.
    switches: int = 0
    #: The cells in which the treatment is 1, and its values if any is neither that nor 0.
    ones: int = 0
    doses: Doses | None = None
    #: The number of treated units whose status is missing somewhere.
    blanks: int = 0
    #: The units in which treatment switches off, and those in which a gap hides when it does.
    reversing: int = 0
    hidden_exits: int = 0
    #: The units whose start follows an absent period, or one without a status.
    hidden: int = 0
    #: The units whose status is a comparison, and null in every row.
    undated: int = 0
    #: The units in which cells that are not used may hide the end of a spell.
    joined: int = 0
    #: Each cohort with the absent periods from an adoption date to its first period.
    delays: set[tuple[int, float]] = set()

    @property
    def n_units(self) -> int:
        """Complete or not."""
        return sum(self.units.values())


def gap_notices(
    outcome: str, wide: Partitions[Any], counts: UnitCounts, options: Options
) -> Iterator[Notice]:
    """Gaps that depend on the outcome bias the effect. Unless asked to keep them, refuse."""
    if not (options.keeps_gaps and counts.lacking.any()):
        return
    if counts.infinite:
        finding = (
            f"Left out {count(counts.infinite, 'cell')} in which {outcome} is infinite. If those "
            "are logarithms of zero, the effect leaves out any change in how often zeros occur."
        )
        yield Notice(DroppedDataWarning, "infinite outcome", finding)
    if options.individuals:
        return
    absent = wide.sum(lambda w: w and AbsentRows.of(w.outcome, w.has_row, w.onset, outcome))
    if finding := absent.finding(outcome):
        advice = "Add those rows, with zeros."
        if options.keeps_unasked:
            raise InputError(f"{finding} {advice} If they really are unknown, pass missing='keep'.")
        yield Notice(IdentificationWarning, "absent zeros", finding, advice)


def timing_notices(counts: UnitCounts, options: Options) -> Iterator[Notice]:
    """Warnings about timing that the data leave open."""
    if counts.exposed:
        reach = "anticipation" if options.carryover is None else "carryover or anticipation"
        yield Notice(
            InputWarning,
            "exposed cells",
            f"{count(counts.exposed, 'cell')} count as neither treated nor untreated, since they "
            f"are within the {reach} of treatment in a period outside the sample.",
        )
    if counts.hidden:
        yield Notice(
            InputWarning,
            "hidden dates",
            "A period that is absent or left out hides the adoption date of "
            f"{count(counts.hidden, 'unit')}, so event time counts from the first period in which "
            "each is seen treated.",
            "If you know the dates, give them to cohort().",
        )


def require_no_outcome_among_covariates(formula: Formula, long: Long, counts: UnitCounts) -> None:
    """Treatment moves such a covariate, so the imputed outcomes would hold part of its effect.

    A lag may be so long that it holds no treated outcome in any cell that is used.
    """
    outcome, reach = long.sources[formula.outcome], max(counts.longest_responses)
    made_of = {
        (v.name, shortest_lag(syntax_tree(v.code), outcome))
        for v in variables_of(formula.covariates)
        if outcome <= long.sources[v]
    }
    if lagged := sorted({name for name, lag in made_of | counts.lagged_outcomes if lag <= reach}):
        raise InputError(
            f"The covariate {quoted(lagged)} is made from the outcome, so it would carry treated "
            "outcomes into the imputed ones, and bias the effects. Leave it out: each unit's "
            "untreated outcomes already inform its imputed ones. A value from before any "
            "treatment can be a column of its own."
        )


def require_no_outcome_as_instrument(
    formula: Formula, read_at: Mapping[Variable, int], used: Array
) -> None:
    """It would share the error of the period that it is `read_at`, if the fit has `used` that."""
    own = [v.name for v, at in read_at.items() if v.code == formula.outcome.code and at in used]
    if own:
        raise InputError(
            f"{quoted(own)} after '|' is the outcome itself, in a period that the fit uses. It "
            "shares that period's error, so noise would pass for a trend. Leave it out: each "
            "unit's untreated outcomes already inform its imputed ones. A value from before the "
            "sample can be a column of its own."
        )


def term_notices(counts: UnitCounts) -> Iterator[Notice]:
    """Warnings about terms that treatment may have moved."""
    for variable, past in counts.baseline.items():
        if past.doubtful:
            yield Notice(
                IdentificationWarning,
                "late baseline",
                f"{variable.name!r} is read when {count(past.doubtful, 'unit')} already respond to "
                "treatment, which may have moved it.",
                "Use a value from before any treatment.",
            )


def notes(
    counts: UnitCounts, options: Options, design: Design, periods: pd.Index
) -> tuple[str, ...]:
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
        after = f"is taken to have no effect more than {count(design.carryover, 'period')} later"
        if design.lasting:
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
