"""The three kinds of placebo: fitted, held out and forecast. See "Placebos" in docs/maths.md."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, stats

from ...exceptions import IdentificationWarning, InferenceWarning, InputError, Notice
from ...factors.fit import FirstStageFit, count_moments
from ...imputation.forecasts import StackedFit
from ...imputation.linearised import moment_response
from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.design import Design
from ...tools.caller import issue
from ...tools.checks import choice
from ...tools.linalg import Array
from ...tools.messages import count, percent
from ..estimates import reference_df
from ..fitted import Fitted
from .averages import Component, average, series

PLACEBOS = ["fitted", "held_out", "forecast"]
_NOTES = {
    "fitted": "Placebos are fitted residuals, which are pulled towards zero.",
    "residual": "Placebos are residuals from the factor model alone, and not prediction errors.",
    "held_out": (
        "Placebos are held out: each is predicted without its own period. They show a dip in one "
        "period, but can hide a drift."
    ),
    "forecast": (
        "Placebos are forecasts up to {} ahead, each made as if treatment had started then."
    ),
}
Key = tuple[tuple[int, int], int]


class Placebos(NamedTuple):
    """Which placebos some estimates have."""

    #: A value of ``placebos=``, or "residual" for the fitted ones of a method that has its own.
    kind: str = ""
    horizon: int = 0
    #: The first event time of each forecast, from the latest to the earliest.
    starts: tuple[int, ...] = ()

    #: The number of treated units that have no forecast, and their share of the units' weight.
    n_lacking: int = 0
    share_lacking: float = 0.0

    @classmethod
    def of(
        cls, kind: str, fit: FirstStageFit, panel: Panel, cohort: int | None = None
    ) -> "Placebos":
        """Those of a fit that was made for this `kind`, in all the cohorts or in one."""
        if not isinstance(fit, StackedFit):
            return cls("residual" if kind == "fitted" and fit.held_out() is not fit else kind)
        starts = tuple(-origin.design.anticipation for origin in fit.origins[1:])
        n_lacking, lacking, whole = panel.sum(partial(_lacking, panel.design, cohort))
        return cls(kind, fit.horizon, starts, int(n_lacking), lacking / whole)

    @property
    def lacking(self) -> str:
        """A sentence on the units that have no forecast, if there are any."""
        return (
            f"They say nothing of {count(self.n_lacking, 'treated unit')} with too few earlier "
            f"periods, which is {percent(self.share_lacking)} of the treated units' weight."
        ) * bool(self.n_lacking)

    @classmethod
    def shared(cls, several: list["Placebos"]) -> "Placebos":
        """What several sets of estimates in one plot have in common."""
        if len({own.kind.replace("residual", "fitted") for own in several if own.kind}) > 1:
            return cls()
        if len({own.horizon for own in several}) > 1:
            return cls(several[0].kind)
        return max(several, key=lambda own: len(own.starts))

    @property
    def note(self) -> Notice:
        """What they are, for a table."""
        finding = _NOTES.get(self.kind, "").format(count(self.horizon, "period"))
        return Notice(None, "kind of placebo", f"{finding} {self.lacking}".strip())


def _lacking(design: Design, cohort: int | None, block: Block) -> Array | None:
    """Among all treated units, or those with a spell that starts at `cohort`."""
    if block.imputed is None:
        return None
    cells = (
        block.seen_cells if cohort is None else design.spells(block).get((cohort, block.subgroup))
    )
    if cells is None:
        return None
    counted = cells.any(axis=1)
    lacks = counted & ~(block.imputed & design.untreated(block) & cells).any(axis=1)
    return np.append(lacks.sum(), block.total(np.column_stack([lacks, 1.0 * counted])))


def check_placebos(kind: str, horizon: int | None) -> str:
    """Return the kind, if the horizon goes with it."""
    if choice("placebos", kind, PLACEBOS) != "forecast" and horizon is not None:
        raise InputError(
            "horizon= is the length of each forecast, so it needs placebos='forecast'."
        )
    return kind


def forecast_notices(fitted: Fitted, fit: StackedFit, placebos: Placebos) -> list[Notice]:
    """Warn of the forecasts that could not be made, or that have seen their own periods."""
    design, leads, notices = fitted.panel.design, fit.leads, []
    for lead, reason in fit.failures.items():
        first = -design.anticipation - lead
        finding = f"There is no forecast for the event times {first} to {first + leads.step - 1}."
        notices.append(Notice(InferenceWarning, "no forecast", finding, reason))
    # The nearest forecast is the one that most units should afford.
    if leads and leads[0] == leads.step > 1 and placebos.share_lacking > 0.5 + 1e-9:
        finding = f"Most treated units have no forecast placebos. {placebos.lacking}"
        notices.append(Notice(InferenceWarning, "no forecast", finding, "Pass a shorter horizon=."))
    earliest = [
        min(origin.design.cohorts) - origin.design.anticipation for origin in fit.origins[1:]
    ]
    if earliest and 0 < fitted.log.latest_baseline >= min(earliest):
        finding = (
            "A baseline variable is read in or after a period that is forecast. If it is the "
            "outcome, or follows it, the forecast has seen that period and can hide a drift."
        )
        notices.append(Notice(IdentificationWarning, "late baseline", finding))
    return notices


def with_placebos(fitted: Fitted, kind: str, leads: range | None) -> Fitted:
    """The fit from which `placebo_component` gives placebos of one kind."""
    if leads is None:
        return fitted.held_out() if kind == "held_out" else fitted
    forecasts = fitted.forecasts(leads)
    fit = forecasts.fit
    assert isinstance(fit, StackedFit)
    issue(forecast_notices(fitted, fit, Placebos.of(kind, fit, forecasts.panel)))
    return forecasts


def placebo_component(fitted: Fitted, component: Component, kind: str) -> tuple[Component, Array]:
    """The component with placebos of one kind, and groups × periods flags of the cells it has."""
    if kind != "held_out":
        return component, fitted.estimates.cell_weights > 0
    return held_out_placebos(fitted, component)


class MeanGaps(NamedTuple):
    """Groups × periods: the outcome less its imputation, and the weight of the cells behind it."""

    gaps: Array
    weights: Array
    placebos: Placebos
    #: From each cell's row, or -1, to half the length of the interval for each row's mean gap.
    half_widths: Callable[[Array, float], Array]


def mean_gaps(fitted: Fitted, own: Fitted, kind: str, cohort: int | None = None) -> MeanGaps:
    """In the groups of `fitted`, from its `own` version with one `kind` of placebo."""
    component, present = placebo_component(own, series(own.estimates), kind)
    kept = [
        g for g, group in enumerate(fitted.panel.treated) if group.mean.group in own.panel.groups
    ]
    gaps, weights = np.zeros((2, *fitted.estimates.cell_weights.shape))
    gaps[kept] = component.values.reshape(present.shape)
    weights[kept] = own.estimates.cell_weights * present

    def half_widths(row: Array, alpha: float) -> Array:
        widths, row = np.full(row.max() + 1, np.nan), np.where(present, row[kept], -1)
        rows, row[row >= 0] = np.unique(row[row >= 0], return_inverse=True)
        if len(rows):
            means = average(own.estimates, row, component)
            errors = np.sqrt(np.maximum(np.diag(means.covariance), 0))
            widths[rows] = stats.t.isf(alpha / 2, reference_df(means.df)) * errors
        return widths

    return MeanGaps(gaps, weights, Placebos.of(kind, own.fit, own.panel, cohort), half_widths)


def held_out_placebos(fitted: Fitted, component: Component) -> tuple[Component, Array]:
    """P⁻¹ e for each event time, where e holds its cells' fitted placebos, with the cells' flags.

    Giving the cells of one event time free effects takes them out of the fit, and these are those
    effects. Entry (i, j) of P is how far placebo i rises with the outcome in cell j. For one unit
    and a fixed first stage, P is 1 - h. Ridge holds each unit's cells out itself, in
    `Fitted.held_out`, so only the first stage's response is left to allow for.
    """
    estimates, panel, fit = fitted.estimates, fitted.panel, fitted.fit
    present = estimates.cell_weights > 0
    placebo = present & (estimates.event_time < -panel.design.anticipation)
    direct, moments = _responses(fitted, placebo)
    keys, n_periods = [group.mean.group for group in panel.treated], panel.design.n_periods
    through: dict[Any, Array] = {}
    if moments:
        bread = fit.influence_map(panel).T / fit.moment_scale()
        slope = fitted.imputer.slopes(panel, panel.treated)
        through = {
            g: slope(g)[:n_periods] @ bread for g in np.flatnonzero(placebo.any(axis=1)).tolist()
        }
    matrix = sparse.lil_array(sparse.identity(present.size))
    for event in np.unique(estimates.event_time[placebo]):
        groups, periods = np.nonzero(placebo & (estimates.event_time == event))
        shifted = [(keys[g], int(t)) for g, t in zip(groups, periods, strict=True)]
        response = np.array(
            [[direct.get((cell, key), 0.0) for cell in shifted] for key, _ in shifted]
        )
        if moments:
            rows = np.array([through[g][t] for g, t in zip(groups, periods, strict=True)])
            response += (
                rows @ np.array([moments.get(cell, np.zeros(rows.shape[1])) for cell in shifted]).T
            )
        free = np.abs(np.diag(response)) > 1e-6
        if free.any() and np.linalg.svd(response[np.ix_(free, free)], compute_uv=False)[-1] < 1e-7:
            free[:] = False  # These cells are all that some period effect rests on.
        present[groups[~free], periods[~free]] = False
        at = (groups * n_periods + periods)[free]
        matrix[np.ix_(at, at)] = np.linalg.inv(response[np.ix_(free, free)])
    matrix = sparse.csr_array(matrix)
    return Component(matrix @ component.values, matrix @ component.gradient), present


def _responses(fitted: Fitted, placebo: Array) -> tuple[dict[Any, float], dict[Key, Array]]:
    """What a unit shift in one cell does to its event time's cells, and to the summed moments."""
    panel, fit = fitted.panel, fitted.fit
    step = float(np.abs(fitted.estimates.cells[:, 0]).max()) or 1.0
    n_moments = count_moments(fit, panel)
    if panel.design.by_cell:
        groups = panel.groups
        kernel = partial(_block_responses, fitted.imputer, panel.design, groups, step, n_moments)
        return panel.sum(kernel) or ({}, {})
    direct: dict[Any, float] = {}
    moments: dict[Key, Array] = {}
    for group, periods in zip(panel.treated, map(np.flatnonzero, placebo), strict=True):
        key, kept = group.mean.group, np.diag(fitted.imputer.operator(group.mean.cohort))
        direct |= {((key, int(t)), key): kept[t] for t in periods}
        copies = group.mean.take(np.zeros(len(periods), dtype=int))
        response = (
            moment_response(fit, copies, step * np.eye(len(kept))[periods])
            if len(periods)
            else None
        )
        for t, row in zip(periods, response.dense(n_moments), strict=True) if response else ():
            moments[key, int(t)] = group.weight * row / step
    return direct, moments


def _block_responses(
    imputer: Any, design: Any, groups: dict, step: float, n_moments: int, block: Block
) -> tuple[dict, dict] | None:
    if block.never_treated:
        return None
    fit, spells, direct, moments = imputer.fit, design.spell_weights(block), {}, {}
    values = imputer.values(block)
    for key, counted in spells.items():
        for t in np.flatnonzero(
            counted[:, : max(key[0] - design.anticipation, 0)].any(axis=0)
        ).tolist():
            shift = (counted > 0) * (np.arange(design.n_periods) == t)
            shift = shift * step / groups[key].mean_sizes[t]
            change = (imputer.values(block.raised(shift)) - values) / step
            for other, flags in spells.items():  # A unit may be in several spells.
                weights = groups[other].cell_weights
                if (s := other[0] + t - key[0]) >= 0 and weights[s]:
                    direct[(key, t), other] = block.total(change[:, s] * flags[:, s]) / weights[s]
            if (response := moment_response(fit, block, shift)) is not None:
                moments[key, t] = block.total(response.dense(n_moments)) / step
    return direct, moments
