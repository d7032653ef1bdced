"""A warning for an overall effect whose variance comes from a few treated units.

A factor that is flat over some units' untreated periods hardly shows their loadings, so their
imputed outcomes can be far off, and swamp every other unit's.
"""

from collections.abc import Callable, Iterator
from functools import partial
from heapq import nlargest
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..exceptions import InferenceWarning, Notice
from ..imputation.masked import AnyImputer
from ..inference.averages import average, overall, series
from ..inference.fitted import Fitted
from ..inference.sandwich import quickest
from ..panel.blocks import Block
from ..panel.design import Design
from ..tools.linalg import Array
from ..tools.messages import count, listing, text

#: Early cohorts always carry more than their share. The warning is for units without which the
#: standard error would halve, which leaves this share of the variance.
REMAINING = 1 / 4
#: "A few" units are at most this many, and at most one treated unit in this many.
FEW = 10


class Suspects(NamedTuple):
    """Some treated units that seem to carry the variance."""

    name: str
    cause: str
    advice: str
    #: Flags a block's other units.
    others: Callable[[Block], Array]


def variance_notices(fitted: Fitted) -> list[Notice]:
    """Name the first suspects without which the standard error does fall that far."""
    for suspects in _suspects(fitted):
        whole, rest = overall(fitted.estimates), fitted.panel.keep(suspects.others)
        without = overall(fitted.on(rest).estimates)
        if without.covariance[0, 0] < REMAINING * whole.covariance[0, 0]:
            before, after = (
                f"{effect.values[0]:.4g} ({np.sqrt(effect.covariance[0, 0]):.3g})"
                for effect in (whole, without)
            )
            message = (
                f"Most of the overall effect's variance comes from {suspects.name}. "
                f"{suspects.cause} The effect and its standard error are {before} with them, and "
                f"{after} among the other treated units. {suspects.advice}"
            )
            return [Notice(InferenceWarning, message)]
    return []


def _suspects(fitted: Fitted) -> Iterator[Suspects]:
    if not fitted.switches_off:
        yield from _early_cohorts(fitted)
    yield from _few_units(fitted)


def _early_cohorts(fitted: Fitted) -> Iterator[Suspects]:
    """The fewest early cohorts, with under half of the treated units, that carry the variance."""
    estimates, design = fitted.estimates, fitted.panel.design
    cohorts, n_before = estimates.cohorts, np.cumsum(estimates.n_units)
    cells = (estimates.event_time >= 0) & (estimates.cell_weights > 0)
    # Each average leaves out the cohorts before one of these.
    firsts = np.array([cohorts[0], *cohorts[1:][n_before[:-1] < n_before[-1] / 2]])
    firsts = firsts[firsts <= cohorts[cells.any(axis=1)].max()]
    if len(firsts) < 2:
        return
    rows, effects = (
        [np.where(cells & (cohorts >= g)[:, None], 0, -1) for g in firsts],
        series(estimates),
    )
    gradient = sparse.vstack([average(estimates, row, effects).gradient for row in rows], "csr")
    gradient = quickest(sparse.csr_array(gradient))
    variances = np.diag(estimates.spread(gradient) + estimates.allowed(gradient))
    for first in firsts[variances < REMAINING * variances[0]][:1]:
        early, n_pre = cohorts < first, design.pre_periods(int(cohorts[cohorts < first][-1]))
        labels = listing(fitted.panel.names.periods[cohorts[early]])
        yield Suspects(
            f"the {count(int(estimates.n_units[early].sum()), 'unit')} first treated in {labels}",
            f"They are imputed from at most {count(n_pre, 'untreated period')}, over which a "
            "factor may be too flat to show their loadings.",
            f"To leave them out, pass min_pre={n_pre + 1}.",
            partial(_starts_from, first),
        )


def _starts_from(first: int, block: Block) -> Array:
    return np.full(len(block), block.cohort >= first)


def _few_units(fitted: Fitted) -> Iterator[Suspects]:
    """The fewest units whose squared influence is nearly all that a few units have."""
    panel, unit = fitted.panel, fitted.panel.names.unit
    if not (most := min(FEW, (panel.n_units - panel.n_never_treated) // FEW)):
        return
    att = overall(fitted.estimates).values[0]
    total, largest = panel.sum(partial(_squared_influence, fitted.imputer, panel.design, att))
    squares, units = zip(*nlargest(most, largest, key=lambda pair: pair[0]), strict=True)
    left = np.maximum(total - np.cumsum(squares), 0)
    if left[-1] < REMAINING * total:
        few = sorted(units[: 1 + np.argmax(left <= min(2 * left[-1], REMAINING * total))], key=text)
        labels = [label.item() if isinstance(label, np.generic) else label for label in few]
        yield Suspects(
            f"{count(len(few), 'treated unit')} ({listing(few, most=FEW)})",
            "Their outcomes or weights are extreme, or a factor is too flat over their untreated "
            "periods to show their loadings.",
            f"To leave them out, fit data[~data[{unit!r}].isin({labels})].",
            partial(_not_among, labels),
        )


def _squared_influence(imputer: AnyImputer, design: Design, att: float, block: Block) -> Any:
    """(wᵢ Σₜ (effectᵢₜ - ATT))² over treated cells: its sum, and its largest with their units."""
    if block.never_treated:
        return None
    effects = imputer.values(block)[:, : design.n_periods]
    squares = (
        block.weigh(np.sum((effects - att) * design.treated(block), axis=1)[:, None])[:, 0] ** 2
    )
    top = np.argpartition(-squares, min(FEW, len(block)) - 1)[:FEW]
    return squares.sum(), list(zip(squares[top], block.units[top], strict=True))


def _not_among(units: list[Any], block: Block) -> Array:
    return ~block.units.isin(units)
