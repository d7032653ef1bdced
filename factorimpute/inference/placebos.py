"""The three kinds of placebo: fitted, held out and forecast. See "Placebos" in docs/maths.md."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats

from ..exceptions import IdentificationWarning, InferenceWarning, InputError, Notice
from ..factors.fit import moment_response
from ..imputation.effects import Imputation
from ..panel.blocks import Block
from ..tools.caller import issue
from ..tools.checks import choice
from ..tools.linalg import Array
from ..tools.messages import count, percent
from .cells import Cells
from .estimates import derivative, reference_df
from .fitted import Fitted
from .targets import Component, average, series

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
    def of(cls, kind: str, fitted: Fitted, cohort: int | None = None) -> "Placebos":
        """Those of a fit that was made for this `kind`, in all the cohorts or in one."""
        imputation, fit = fitted.cells.imputation, fitted.fit
        if imputation.leads is None:
            return cls("residual" if kind == "fitted" and fit.held_out() is not fit else kind)
        starts = tuple(-origin.design.anticipation for origin in imputation.origins[1:])
        n_lacking, lacking, whole = fitted.panel.sum(partial(_lacking, imputation, cohort))
        return cls(kind, imputation.leads.step, starts, int(n_lacking), lacking / whole)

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


def _lacking(imputation: Imputation, cohort: int | None, block: Block) -> Array | None:
    """Among all treated units, or those with a spell that starts at `cohort`."""
    design = imputation.design
    cells = block.seen_cells if cohort is None else design.spells(block).get(cohort)
    if block.never_treated or cells is None:
        return None
    imputed = cells & imputation.imputed(block)
    counted = (cells if cohort is None else imputed).any(axis=1)
    lacks = counted & ~(imputed & design.untreated(block)).any(axis=1)
    return np.append(lacks.sum(), block.total(np.column_stack([lacks, 1.0 * counted])))


def check_placebos(kind: str, horizon: int | None) -> str:
    """Return the kind, if the horizon goes with it."""
    if choice("placebos", kind, PLACEBOS) != "forecast" and horizon is not None:
        raise InputError(
            "horizon= is the length of each forecast, so it needs placebos='forecast'."
        )
    return kind


def forecast_notices(fitted: Fitted) -> list[Notice]:
    """Warn of the forecasts that could not be made, or that have seen their own periods."""
    imputation, placebos = fitted.cells.imputation, Placebos.of("forecast", fitted)
    design, leads, notices = imputation.design, imputation.leads, []
    assert leads is not None
    for lead, reason in imputation.failures.items():
        first = -design.anticipation - lead
        finding = f"There is no forecast for the event times {first} to {first + leads.step - 1}."
        notices.append(Notice(InferenceWarning, "no forecast", finding, reason))
    # The nearest forecast is the one that most units should afford.
    if leads and leads[0] == leads.step > 1 and placebos.share_lacking > 0.5 + 1e-9:
        finding = f"Most treated units have no forecast placebos. {placebos.lacking}"
        notices.append(Notice(InferenceWarning, "no forecast", finding, "Pass a shorter horizon=."))
    earliest = [
        min(origin.design.cohorts) - origin.design.anticipation for origin in imputation.origins[1:]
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
    issue(forecast_notices(forecasts))
    return forecasts


def placebo_component(fitted: Fitted, component: Component, kind: str) -> tuple[Component, Array]:
    """The component with placebos of one kind, and groups × periods flags of the cells it has."""
    if kind != "held_out":
        return component, fitted.cells.cell_weights > 0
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
    component, present = placebo_component(own, series(own.cells), kind)
    kept = [fitted.cells.position[key] for key in own.cells.position]
    gaps, weights = np.zeros((2, *fitted.cells.cell_weights.shape))
    gaps[kept] = component.values.reshape(present.shape)
    weights[kept] = own.cells.cell_weights * present

    def half_widths(row: Array, alpha: float) -> Array:
        widths, row = np.full(row.max() + 1, np.nan), np.where(present, row[kept], -1)
        rows, row[row >= 0] = np.unique(row[row >= 0], return_inverse=True)
        if len(rows):
            means = own.estimate(average(own.cells, row, component))
            errors = np.sqrt(np.maximum(np.diag(means.covariance), 0))
            widths[rows] = stats.t.isf(alpha / 2, reference_df(means.df)) * errors
        return widths

    return MeanGaps(gaps, weights, Placebos.of(kind, own, cohort), half_widths)


def held_out_placebos(fitted: Fitted, component: Component) -> tuple[Component, Array]:
    """P⁻¹ e for each event time, where e holds its cells' fitted placebos, with the cells' flags.

    Giving the cells of one event time free effects takes them out of the fit, and these are those
    effects. Entry (i, j) of P is how far placebo i rises with the outcome in cell j. For one unit
    and a fixed first stage, P is 1 - h. Ridge holds each unit's cells out itself, in
    `Fitted.held_out`, so only the first stage's response is left to allow for.
    """
    cells, panel, bread = fitted.cells, fitted.panel, fitted.variance.stage.bread
    present = cells.cell_weights > 0
    placebo = present & (cells.since_start < -panel.design.anticipation)
    step = float(np.abs(cells.means[:, 0]).max()) or 1.0
    sizes = cells.mean_of(panel, lambda block: block.in_levels(np.ones(block.outcome.shape)))
    direct, moments = panel.sum(partial(_responses, cells, sizes, step))
    row, entries = np.where(placebo, placebo.cumsum().reshape(placebo.shape) - 1, -1), []
    if moments:
        on_moments = bread.after(derivative(panel, average(cells, row)).whole)
    for event in np.unique(cells.since_start[placebo]):
        own = placebo & (cells.since_start == event)
        groups, periods = np.nonzero(own)
        response = np.array([[direct.get((g, h, event), 0.0) for h in groups] for g in groups])
        for j, h in enumerate(groups):
            for columns, moved in moments.get((h, event), ()):
                response[:, j] += on_moments[np.ix_(row[own], columns)] @ moved
        free = np.abs(np.diag(response)) > 1e-6
        if free.any() and np.linalg.svd(response[np.ix_(free, free)], compute_uv=False)[-1] < 1e-7:
            free[:] = False  # These cells are all that some period effect rests on.
        present[groups[~free], periods[~free]] = False
        at = np.flatnonzero(own)[free]
        inverse = np.linalg.inv(response[np.ix_(free, free)])
        entries.append((inverse.ravel(), at.repeat(len(at)), np.tile(at, len(at))))
    others = np.flatnonzero(~(placebo & present))
    values, *places = map(
        np.concatenate, zip((np.ones(len(others)), others, others), *entries, strict=True)
    )
    matrix = sparse.csr_array((values, tuple(places)), (present.size,) * 2)
    return Component(matrix @ component.values, matrix @ component.gradient), present


def _responses(cells: Cells, sizes: Array, step: float, block: Block) -> tuple[dict, dict]:
    """What a unit rise in one cell does to its event time's cells, and to the summed moments.

    The first is by (group that moves, group that rises, event time), the second by the last two.
    """
    if not (spells := cells.spells(block)):
        return {}, {}
    imputer, direct, moments = cells.imputation.imputer, {}, {}
    fit, design, period = imputer.fit, imputer.design, np.arange(block.outcome.shape[1])
    informs = fit.local_moments(fit.params, block.take(np.arange(1))) is not None
    on_itself, values = imputer.own_weights(block), imputer.values(block)
    weights = {g: block.in_levels(block.cell_weights(flags)) for g, flags in spells.items()}
    for h, flags in spells.items():
        early = flags.any(axis=0) & (cells.since_start[h] < -design.anticipation)
        own = (weights[h] * on_itself).sum(axis=0)
        for t, event in zip(period[early], cells.since_start[h, early], strict=True):
            direct[h, h, event] = own[t] / cells.cell_weights[h, t] / sizes[h, t]
            if not informs and len(spells) == 1:
                continue
            rise = flags * (period == t) * step / sizes[h, t]
            if len(spells) > 1:  # The unit's other spells move too.
                change = (imputer.values(block.raised(rise)) - values) / step
            for g in spells.keys() - {h}:
                if (s := cells.cohorts[g] + event) >= 0 and cells.cell_weights[g, s]:
                    direct[g, h, event] = weights[g][:, s] @ change[:, s] / cells.cell_weights[g, s]
            if (response := moment_response(fit, block, rise)) is not None:
                moments[h, event] = [(response.columns, block.total(response.rows) / step)]
    return direct, moments
