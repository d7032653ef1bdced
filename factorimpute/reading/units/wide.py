"""One partition of long rows as unit-level arrays, with a mask of what cannot be used."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...exceptions import InputError
from ...tools.linalg import Array
from ...tools.messages import quoted
from ..columns import cells
from ..columns.layout import Layout
from ..columns.rows import Rows
from ..terms import regressors
from . import timing
from .baseline import read_baseline
from .findings import AbsentRows, UnitCounts
from .regions import Regions
from .settings import Mask, WideSettings
from .treatment import read_treatment
from .weights import read_exposure, read_weights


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
    mask: Mask
    #: Units × periods flags of the cells that are not used though their units are, if any.
    unseen: Array | None
    counts: UnitCounts


#: So many units show whether two columns are the same, at no cost to a large panel.
_GLANCE = 200
#: A year of monthly data.
_LONGEST_LAG = 12
TOO_LATE = "first treated after the last period used, but anticipating within it"


def widen(settings: WideSettings, rows: Rows) -> Wide | None:
    """Reshape one partition, and find each unit's cohort and what it lacks."""
    if not len(rows.frame):
        return None
    formula, options = settings.formula, settings.options
    full = rows.keys.layout(settings.calendar)
    layout = _restrict(full, settings.kept)
    mask = Mask(len(layout.units), layout.n_periods, options.keeps_gaps)
    if options.individuals and rows.observed is not None:
        mask.mark_cells(layout.wide(~rows.observed, False), "no complete row in the period")
    weights, reweighted = read_weights(settings, rows.frame, layout, mask)
    if not layout.balanced and layout.rows is not None:
        mask.mark_cells(layout.rows < 0, "no row for the period")
    outcome = layout.wide(rows.outcome)
    if rows.observed is not None:
        mask.mark_missing(outcome, formula.outcome.name)
    exposure = read_exposure(settings, rows.frame, layout, mask)
    treatment = read_treatment(settings, rows.treatment, full, layout)
    mask.mark_cells(treatment.unknown, f"missing {formula.treatment.name}")

    covariates = regressors.expand(formula.covariates, rows.values, settings.levels)
    covariates = {name: layout.wide(column) for name, column in covariates.items()}
    for name, values in covariates.items():
        mask.mark_missing(values, name)
    baseline, histories = read_baseline(settings, rows.values, full, layout, treatment.onset, mask)
    clusters = None if options.cluster is None else _clusters(settings, rows, layout, mask)
    regions = None if settings.regions is None else _regions(settings.regions, rows, layout, mask)
    if mask.cells is not None:
        _refuse_split_units(layout, np.asarray(mask.cells.any(axis=1)))
    if options.keeps_gaps and mask.cells is not None:
        mask.mark_units(mask.cells.all(axis=1), "no complete row")
    unseen = mask.cells if options.keeps_gaps else None
    exposed = treatment.exposed
    if exposed is not None and (options.keeps_gaps or options.reversible):
        unseen = exposed if unseen is None else unseen | exposed
    elif exposed is not None:  # The other units have every cell, and so must these.
        mask.mark_units(exposed.any(axis=1), TOO_LATE, timing.first_true(exposed))
        exposed = None

    unplaced = rows.keys.unplaced(settings.calendar)
    n_empty = 0
    if len(unplaced):
        n_empty = int(rows.frame.iloc[unplaced].map(cells.is_missing).all(axis=1).sum())
    lacking = np.zeros(layout.n_periods, int) if mask.cells is None else mask.cells.sum(axis=0)
    has_row = None if layout.balanced else np.asarray(layout.rows) >= 0
    counts = UnitCounts(
        units=mask.tally(treatment.cohort),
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
        mask=mask,
        unseen=unseen,
        counts=counts,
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


def _clusters(settings: WideSettings, rows: Rows, layout: Layout, mask: Mask) -> Array:
    codes, labels = cells.labels(rows.frame[settings.options.cluster])
    wide = layout.wide(codes, -1)
    advice = "Cluster on a grouping that units never leave."
    code = timing.per_unit(wide, layout.units, f"The cluster {settings.options.cluster!r}", advice)
    mask.mark_trait(wide < 0, f"missing {settings.options.cluster}")
    return labels.to_numpy()[code] if len(labels) else code


def _regions(regions: Regions, rows: Rows, layout: Layout, mask: Mask) -> Array:
    wide, name = layout.wide(regions.codes(rows.frame), -1), regions.labels.name
    advice = "absorb= takes a characteristic that units never change."
    mask.mark_trait(wide < 0, f"missing {name}")
    return timing.per_unit(wide, layout.units, repr(name), advice)
