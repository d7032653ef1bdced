"""One partition of long rows as unit-level arrays, with each unit's first fault."""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...exceptions import InputError
from ...tools.linalg import Array
from ...tools.messages import quoted
from ..columns import cells
from ..columns.layout import Layout
from ..columns.rows import Rows
from ..terms import regressors
from ..terms.formula import Variable
from . import timing
from .absent_zeros import AbsentRows
from .baseline import History, read_baseline
from .regions import Regions
from .settings import Faults, WideSettings
from .treatment import read_treatment
from .weights import read_exposure, read_weights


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
    #: The covariates that are the outcome of an earlier period.
    lagged_outcomes: set[str]
    #: The names of the covariate and baseline columns.
    names: set[tuple[tuple[str, ...], tuple[str, ...]]]
    #: The units that have a row in only one period.
    singles: int
    absent: AbsentRows
    #: The cells whose outcome is infinite, as the logarithm of zero is.
    infinite: int
    #: Positive if any unit is seen both untreated and treated.
    switches: int = 0
    #: The number of treated units whose status is missing somewhere.
    blanks: int = 0
    #: The units in which treatment switches off, and those in which a gap hides when it does.
    reversing: int = 0
    hidden_exits: int = 0
    #: The units whose start follows a period that is left out, and has no status.
    hidden: int = 0
    #: The units whose status is a comparison, and null in every row.
    undated: int = 0
    #: The units in which cells that are not used may hide the end of a spell.
    joined: int = 0
    #: Never-treated units that adopt so soon after the sample that they anticipate within it.
    anticipating: int = 0


@dataclass(frozen=True)
class Wide:
    """The units of one partition, complete or not."""

    units: pd.Index
    cohort: Array
    outcome: Array
    covariates: list[Array]
    baseline: list[Array]
    #: One for each unit, or units × periods.
    weights: Array | None
    exposure: Array | None
    clusters: Array | None
    #: Units × periods flags of treatment, if it may switch off.
    status: Array | None
    undated: Array | None
    regions: Array | None
    faults: Faults
    #: Units × periods flags of the cells that are not used though their units are, if any.
    unseen: Array | None
    #: For each baseline variable, flags of the units that have it only once they are treated.
    too_late: dict[Variable, Array]
    counts: UnitCounts


#: So many units show whether two columns are the same, at no cost to a large panel.
_GLANCE = 200
#: A year of monthly data.
_LONGEST_LAG = 12
TOO_LATE = "first treated after the last period used, but anticipating within it"


def widen(settings: WideSettings, rows: Rows) -> Wide | None:
    """Reshape one partition, and find each unit's cohort and faults."""
    if not len(rows.frame):
        return None
    formula, full = settings.formula, rows.keys.layout(settings.calendar)
    layout = _restrict(full, settings.kept)
    faults = Faults(len(layout.units), layout.n_periods, settings.keep)
    if settings.collapsed and rows.observed is not None:
        faults.record(layout.wide(~rows.observed, False), "no complete row in the period")
    weights, reweighted = read_weights(settings, rows.frame, layout, faults)
    if not layout.balanced and layout.rows is not None:
        faults.record(layout.rows < 0, "no row for the period")
    outcome = layout.wide(rows.outcome)
    if rows.observed is not None:
        faults.record_missing(outcome, formula.outcome.name)
    exposure = read_exposure(settings, rows.frame, layout, faults)
    treatment = read_treatment(settings, rows.treatment, full, layout)
    faults.record(treatment.unknown, f"missing {formula.treatment.name}")

    covariates = regressors.expand(formula.covariates, rows.values, settings.levels)
    covariates = {name: layout.wide(column) for name, column in covariates.items()}
    baseline, histories, too_late = read_baseline(
        settings, rows.values, full, layout, treatment.onset
    )
    for name, values in [*covariates.items(), *baseline.items()]:
        faults.record_missing(values, name)
    clusters = None if settings.cluster is None else _clusters(settings, rows, layout, faults)
    regions = None if settings.regions is None else _regions(settings.regions, rows, layout, faults)
    if faults.cells is not None:
        _refuse_split_units(layout, np.asarray(faults.cells.any(axis=1)))
    if settings.keep and faults.cells is not None:
        faults.record(faults.cells.all(axis=1), "no complete row")
    unseen, exposed = faults.cells if settings.keep else None, treatment.exposed
    if exposed is not None and (settings.keep or settings.reversible):
        unseen = exposed if unseen is None else unseen | exposed
    elif exposed is not None:  # The other units have every cell, and so must these.
        faults.record_from(timing.first_true(exposed), TOO_LATE)
        exposed = None

    unplaced = rows.keys.unplaced(settings.calendar)
    n_empty = 0
    if len(unplaced):
        n_empty = int(rows.frame.iloc[unplaced].map(cells.is_missing).all(axis=1).sum())
    lacking = np.zeros(layout.n_periods, int) if faults.cells is None else faults.cells.sum(axis=0)
    has_row = None if layout.balanced else np.asarray(layout.rows) >= 0
    counts = UnitCounts(
        units=faults.tally(treatment.cohort),
        lacking=lacking,
        exposed=0 if exposed is None else int(exposed.sum()),
        reweighted=reweighted,
        empty_rows=n_empty,
        unlabelled_rows=len(unplaced) - n_empty,
        baseline=histories,
        lagged_outcomes={name for name, x in covariates.items() if _is_lag(x, outcome)},
        names={(tuple(covariates), tuple(baseline))},
        singles=0 if full.balanced else int(np.sum(np.sum(full.rows >= 0, axis=1) == 1)),  # type: ignore[operator]
        absent=AbsentRows.of(outcome, has_row, treatment.onset, formula.outcome.name),
        infinite=0 if rows.observed is None else int(np.isinf(outcome).sum()),
        **treatment.counts,
    )
    return Wide(
        units=layout.units,
        cohort=treatment.cohort.astype(np.int16),
        outcome=outcome,
        covariates=list(covariates.values()),
        baseline=list(baseline.values()),
        weights=weights,
        exposure=exposure,
        clusters=clusters,
        status=treatment.status,
        undated=treatment.undated,
        regions=regions,
        faults=faults,
        unseen=unseen,
        too_late=too_late,
        counts=counts,
    )


def without_late_baselines(variables: list[Variable], wide: Wide | None) -> Wide | None:
    """Mark the units that have some of these variables only once they respond to treatment."""
    if wide is None:
        return None
    faults = deepcopy(wide.faults)
    for variable in variables:
        faults.record(wide.too_late[variable], f"no {variable.name} before treatment")
    return replace(
        wide, faults=faults, counts=wide.counts._replace(units=faults.tally(wide.cohort))
    )


def _refuse_split_units(layout: Layout, incomplete: Array) -> None:
    """One unit under two spellings would otherwise pass as two units with gaps."""
    if layout.units.dtype.kind in "biufmM" or layout.rows is None:
        return
    units, has_row = layout.units[incomplete], pd.DataFrame(layout.rows[incomplete] >= 0)
    plain = pd.Index(
        ["".join(str(unit).casefold().split()).lstrip("0").removesuffix(".0") for unit in units]
    )
    alike = plain.duplicated(keep=False)
    n_labels = has_row[alike].groupby(plain[alike]).transform("sum").to_numpy()
    # Labels that have rows in many of the same periods belong to different units.
    apart = np.sum(n_labels > 1, axis=1) < np.sum(n_labels > 0, axis=1) / 3
    if apart.any():
        twins = units[alike][apart][plain[alike][apart].argsort()]
        raise InputError(
            f"The incomplete units {quoted(twins, most=4)} look like one unit spelled in several "
            "ways. Make the ids consistent, for example with .astype(str).str.strip()."
        )


def _is_lag(covariate: Array, outcome: Array) -> bool:
    """Whether a covariate is an earlier outcome, to single precision, in the first units."""
    for lag in range(1, min(_LONGEST_LAG + 1, outcome.shape[1])):
        now, before = covariate[:_GLANCE, lag:], outcome[:_GLANCE, :-lag]
        both = np.isfinite(now) & np.isfinite(before)
        agree = np.allclose(now[both], before[both], rtol=1e-6, atol=0)
        if agree and len(np.unique(now[both])) > 2:
            return True
    return False


def _restrict(layout: Layout, kept: Array) -> Layout:
    if len(kept) == layout.n_periods:
        return layout
    rows = layout.rows
    if rows is None:
        rows = layout.wide(np.arange(len(layout.units) * layout.n_periods))
    rows = rows[:, kept]
    return Layout(layout.units, len(kept), rows, bool((rows >= 0).all()))


def _clusters(settings: WideSettings, rows: Rows, layout: Layout, faults: Faults) -> Array:
    codes, labels = cells.labels(rows.frame[settings.cluster])
    wide = layout.wide(codes, -1)
    advice = "Cluster on a grouping that units never leave."
    code = timing.per_unit(wide, layout.units, f"The cluster {settings.cluster!r}", advice)
    faults.record_for_unit(wide < 0, f"missing {settings.cluster}")
    return labels.to_numpy()[code] if len(labels) else code


def _regions(regions: Regions, rows: Rows, layout: Layout, faults: Faults) -> Array:
    wide, name = layout.wide(regions.codes(rows.frame), -1), regions.labels.name
    advice = "absorb= takes a characteristic that units never change."
    faults.record_for_unit(wide < 0, f"missing {name}")
    return timing.per_unit(wide, layout.units, repr(name), advice)
