"""The treated units' mean outcome, as observed and as imputed without treatment."""

from functools import partial
from typing import Any

import numpy as np

from ..factors.masked.control_sample import control_sample
from ..inference.aggregates import units_behind
from ..inference.fitted import LONG_PANEL, Fitted
from ..inference.placebos import MeanGaps, mean_gaps
from ..inference.targets import average
from ..inference.unit_level import treated_units
from ..panel.blocks import Block
from ..panel.design import Design
from ..tools.linalg import Array, rows_by, stacked
from ..tools.messages import count, text
from . import canvas
from .effect_plots import forecast_starts
from .fit_plots import find_cohort
from .labels import placebo_caption, row_labels

_LINES = "Observed", "Imputed without treatment"
#: Over more periods than this, many cycles of a season would fill the plot, so means are shown.
_MOST_PERIODS, _MANY_CYCLES = 200, 15


def by_event_time(fitted: Fitted, gaps: MeanGaps, demean: bool, ax: Any) -> Any:
    """All cohorts, lined up at the start of treatment."""
    dated = fitted.cells.cohorts >= fitted.first_dated
    return _plot(fitted, gaps, dated, None, "Event time", demean, ax)


def by_period(fitted: Fitted, gaps: MeanGaps, cohort: Any, demean: bool, ax: Any) -> Any:
    """One cohort or all of them, with a rule where the first starts."""
    if fitted.switches_off:
        fitted, gaps = _past_exits(fitted, gaps)
    cohorts, periods = fitted.cells.cohorts, fitted.panel.names.periods
    shown, xlabel = np.ones(len(cohorts), dtype=bool), str(periods.name)
    if cohort is not None:
        shown = np.arange(len(cohorts)) == find_cohort(fitted, cohort)
        xlabel += f" (cohort {text(periods[cohorts[shown][0]])})"
    return _plot(fitted, gaps, shown, cohorts[shown][0], xlabel, demean, ax)


def _past_exits(fitted: Fitted, gaps: MeanGaps) -> tuple[Fitted, MeanGaps]:
    """Add the cells after each spell. The placebos stay as they are."""
    cells = (longer := fitted.held_out().grouped(past_exits=True)).cells
    values, weights = cells.means[:, 0].copy(), cells.cell_weights.copy()
    before = cells.event_time < 0
    before &= np.isin(cells.cohorts, fitted.cells.cohorts)[:, None]
    placebo = fitted.cells.event_time < 0
    values[before], weights[before] = gaps.gaps[placebo], gaps.weights[placebo]
    later = mean_gaps(longer, longer, "fitted").half_widths

    def half_widths(row: Array, alpha: float) -> Array:
        """Where a row has both kinds of cell, the later ones' interval is the longer."""
        early = np.full(placebo.shape, -1)
        early[placebo] = row[before]
        widths = gaps.half_widths(early, alpha)
        after = later(np.where(cells.event_time >= 0, row, -1), alpha)
        size = row.max() + 1
        after, widths = (
            np.pad(w, (0, size - len(w)), constant_values=np.nan) for w in (after, widths)
        )
        return np.where(np.isnan(after), widths, after)

    return longer, MeanGaps(values, weights, gaps.placebos, half_widths)


def _plot(
    fitted: Fitted,
    gaps: MeanGaps,
    shown: Array,
    start: int | None,
    xlabel: str,
    demean: bool,
    ax: Any,
) -> Any:
    """`shown` flags the cohorts, and `start` is the first one's period, or None for event time."""
    panel, cells = fitted.panel, fitted.cells
    used = (cells.cell_weights > 0) & shown[:, None]
    if gaps.placebos.starts and panel.design.n_periods > LONG_PANEL:  # Show what is forecast.
        first = min(gaps.placebos.starts)
        every = np.arange(panel.design.n_periods)
        used &= cells.since_start >= first if start is None else every >= start + first
    position = cells.event_time[used] if start is None else np.nonzero(used)[1]
    x, row = np.unique(position, return_inverse=True)

    def mean(values: Array, weights: Array) -> Array:
        total = np.bincount(row, weights[used])
        return np.bincount(row, (weights * values)[used]) / np.where(total > 0, total, np.nan)

    outcomes = (
        _demeaned(fitted) if demean else cells.mean_of(panel, lambda b: b.in_levels(b.observed))
    )
    observed = mean(outcomes, cells.cell_weights)
    values = np.where(gaps.weights > 0, gaps.gaps, 0)
    known = np.ones(len(x), dtype=bool)
    if gaps.placebos.kind == "forecast":
        # Where most cells have a gap, the others take the forecasts' mean. Elsewhere none is drawn.
        before = cells.since_start < -panel.design.anticipation
        known = np.bincount(row, (2 * gaps.weights - cells.cell_weights)[used]) >= -1e-9
        forecast = np.nan_to_num(mean(values, gaps.weights * before))
        values[used & before] = forecast[row[before[used]]]
    imputed = np.where(known, observed - mean(values, cells.cell_weights), np.nan)
    ax, onset = canvas.axes(ax), (start or 0) - panel.design.anticipation
    crowded = len(x) > max(_MOST_PERIODS, _MANY_CYCLES * panel.design.season)
    season = panel.design.season if crowded else 0
    point, rows = _cycles(x, onset, season), np.full(used.shape, -1)
    at, *lines = (np.bincount(point, own) / np.bincount(point) for own in (x, observed, imputed))
    for j, (line, label) in enumerate(zip(lines, _LINES, strict=True)):
        ax.plot(at, line, **canvas.style(j, len(at)), label=label)
    rows[used] = point[row]
    canvas.around(ax, at, lines[1], gaps.half_widths(rows, 0.05))
    if start is None or shown.sum() == 1:  # Otherwise each cohort's forecasts start elsewhere.
        starts = np.add(gaps.placebos.starts, start or 0)
        forecast_starts(ax, starts, x[known.argmax()])
    if start is None:
        canvas.ticks(ax, x, canvas.signs([str(t) for t in x]))
    else:
        canvas.ticks(ax, x, row_labels(panel.names.periods[x]))
    ylabel = panel.names.outcome
    if len(treated := treated_units(fitted)) == 1:
        ylabel += f"\n({panel.names.unit}: {text(treated[0])})"
    else:
        rows[used] = row
        canvas.unit_counts(ax, x, units_behind(panel, average(cells, rows)))
    periods = "period" if panel.names.regions is None else f"{panel.names.regions.name}:period"
    ylabel += f"\n(net of unit and {periods} means)" if demean else ""
    ylabel += f"\n(means of {season} periods)" if season else ""
    xlabel += placebo_caption(gaps.placebos)
    if cells.grouping.past_exits:
        on = cells.mean_of(panel, panel.design.treated)
        if (last := x[row[on[used] > 0]].max(initial=-1)) in x[:-1]:
            ax.axvline(last + 0.5, color=canvas.RULE, linewidth=0.8, linestyle=":", zorder=1)
        if not panel.design.lasting:
            carryover = panel.design.carryover
            wait = f" and {count(carryover, 'period')} more" if carryover else ""
            xlabel += f"\nAfter an exit{wait}, outcomes are part of the fit"
    begins = "Anticipation" if panel.design.anticipation else "Treatment"
    ax.axvline(onset - 0.5, color=canvas.RULE, linewidth=1, zorder=1, label=f"{begins} starts")
    return canvas.finish(ax, xlabel, ylabel, zero=False)


def _cycles(x: Array, onset: int, season: int) -> Array:
    """Number the positions by whole cycles, counted from the `onset`, or else one by one.

    A part of a cycle at either end joins its neighbour, unless that lies across the onset.
    """
    if not season:
        return np.arange(len(x))
    first, last = min(-((onset - x[0]) // season), -1), max((x[-1] + 1 - onset) // season - 1, 0)
    return np.unique(np.clip((x - onset) // season, first, last), return_inverse=True)[1]


def _demeaned(fitted: Fitted) -> Array:
    """Mean outcomes by group, less the controls' period effects and each unit's untreated level."""
    panel, design = fitted.panel, fitted.panel.design
    if not design.by_cell:
        controls = control_sample(panel).centre[0] if design.twoway else panel.controls.mean.outcome
        gaps = np.vstack([group.mean.outcome for group in panel.treated]) - controls
        return gaps - gaps[:, : design.common_pre_periods].mean(axis=1, keepdims=True)
    equations = panel.sum(partial(_period_equations, design))
    solved = {r: np.linalg.lstsq(a, b, rcond=1e-10)[0] for r, (a, b) in equations.items()}
    by_region = stacked(solved, panel.names.n_regions)

    def centred(block: Block) -> Array:
        gaps, cells = block.outcome - by_region[block.region], design.untreated(block)
        level = (gaps * cells).sum(axis=1) / np.maximum(cells.sum(axis=1), 1)
        return block.in_levels(gaps - level[:, None])

    return fitted.cells.mean_of(panel, centred)


def _period_equations(design: Design, block: Block) -> dict[int, tuple[Array, Array]] | None:
    """Σ w M and Σ w M y for a region's period effects, where M demeans a unit's untreated cells.

    Plain period means would move whenever units with other levels enter or leave the controls.
    """
    if not design.informs(block):
        return None
    cells = 1.0 * design.untreated(block)
    shares = cells / np.maximum(cells.sum(axis=1, keepdims=True), 1)
    demeaned = cells * (block.outcome - (shares * block.outcome).sum(axis=1, keepdims=True))
    cells, demeaned = block.weigh(cells), block.weigh(demeaned)
    return {
        region: (
            np.diag(cells[at].sum(axis=0)) - cells[at].T @ shares[at],
            demeaned[at].sum(axis=0),
        )
        for region, at in rows_by(block.region)
    }
