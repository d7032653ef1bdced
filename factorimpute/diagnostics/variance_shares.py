"""A warning for an overall effect whose variance comes from a few treated units.

A factor that is flat over some units' untreated periods hardly shows their loadings, so their
imputed outcomes can be far off, and swamp every other unit's. So can one extreme outcome. Cheap
sums point to suspects, and the fit's own standard error without them decides.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..exceptions import InferenceWarning, Notice
from ..imputation.effects import Imputation
from ..inference.fitted import Fitted
from ..inference.targets import series, weighted_averages
from ..panel.blocks import Block
from ..sample.settle import has_untreated_cells
from ..tools.linalg import Array, distinct_part
from ..tools.messages import count, listing, text

#: Early cohorts always carry more than their share. The warning is for units without which the
#: standard error would halve, which leaves this share of the variance.
REMAINING = 1 / 4
#: "A few" units are at most this many, and at most one treated unit in this many.
FEW = 10
#: The most lengths of history that are tried, since each costs a pass over all the cells.
_MOST_LENGTHS = 50


class Suspects(NamedTuple):
    """Some treated units that seem to carry the variance."""

    #: The smallest is tried first. Named units go before short histories if at most half as many.
    size: float
    name: str
    cause: str
    advice: str
    #: Flags a block's other units.
    others: Callable[[Block], Array]

    def subgroups(self, block: Block) -> Array:
        """The subgroups of a `Grouping` that has only the other units."""
        return np.where(self.others(block), 0, -1)


class UnitShares(NamedTuple):
    """Addable sums over the units that have treated cells.

    Unit i has cᵢ = wᵢ × its treated cells, and sᵢ = wᵢ Σₜ (effectᵢₜ - ATT) over them.
    """

    #: By (untreated periods, cohort): the sums of 1, s, c, s², sc and c².
    sums: dict[tuple[int, int], Array]
    #: The largest s² of each block, with their units.
    largest: list[tuple[Array, Array]]


def variance_notices(fitted: Fitted) -> list[Notice]:
    """Name the fewest suspects without which the standard error does fall that far."""
    whole = fitted.overall
    for suspects in sorted(_suspects(fitted, whole.values[0]), key=lambda some: some.size):
        without = fitted.grouped(subgroups=suspects.subgroups).overall
        most = REMAINING * whole.covariance[0, 0]
        # The rule for thin samples only adds to the sandwich, which costs far less.
        if without.variance.spread(without)[0, 0] < most and without.covariance[0, 0] < most:
            before, after = (
                f"{effect.values[0]:.4g} ({np.sqrt(effect.covariance[0, 0]):.3g})"
                for effect in (whole, without)
            )
            message = (
                f"Most of the overall effect's variance comes from {suspects.name}. "
                f"{suspects.cause} The effect and its standard error are {before} with them, and "
                f"{after} among the other treated units."
            )
            return [Notice(InferenceWarning, "variance from a few", message, suspects.advice)]
    return []


def _suspects(fitted: Fitted, att: float) -> Iterator[Suspects]:
    """Short histories, if they are under half of the treated units, and the most extreme units."""
    influence = fitted.panel.sum(partial(_influence, fitted.cells.imputation, att))
    keys, sums = np.array(list(influence.sums)), np.array(list(influence.sums.values()))
    lengths, n_units = np.unique(keys[:, 0]), int(sums[:, 0].sum())
    lengths = lengths[:: -(-len(lengths) // _MOST_LENGTHS)]
    # Each row sums over the units that have at least so many untreated periods.
    kept = (lengths[:, None] <= keys[:, 0]) @ sums
    lengths, kept = (array[kept[:, 0] > n_units / 2] for array in (lengths, kept))
    if len(kept) > 1:
        steps = _first_step(_between_units(kept)), _first_step(_between_cohorts(fitted, lengths))
        for step in filter(None, dict.fromkeys(steps)):
            min_pre = int(lengths[step - 1]) + 1
            short = keys[:, 0] < min_pre
            yield _short_histories(fitted, int(sums[short, 0].sum()), keys[short, 1], min_pre)
    squares, units = map(np.concatenate, zip(*influence.largest, strict=True))
    largest = np.argsort(-squares, kind="stable")[: min(FEW, n_units // FEW)]
    if step := _first_step(sums[:, 3].sum() - np.append(0, squares[largest].cumsum())):
        yield _few_units(fitted, list(units[largest[:step]]))


def _first_step(variances: Array) -> int:
    """Of ever smaller samples, the first with nearly all the gain, or 0 if none gains enough."""
    variances = np.maximum(variances, 0)
    return int(
        np.argmax((variances < REMAINING * variances[0]) & (variances <= 2 * variances.min()))
    )


def _influence(imputation: Imputation, att: float, block: Block) -> UnitShares | None:
    design = imputation.design
    treated = distinct_part(design.treated(block))  # Complete units share one row.
    if block.never_treated or not (used := treated.any(axis=1)).any():
        return None
    treated = block.over_size(block.weigh_cells(1.0 * treated))
    effects = imputation.effects(block)[:, : design.n_periods]
    used, n_cells = (np.broadcast_to(x, len(block)) for x in (used, treated.sum(axis=1)))
    deviations = np.einsum("it,it->i", effects, treated) - att * n_cells
    s, c = block.weigh(np.array([deviations, n_cells]).T).T
    patterns = design.patterns(block)
    lengths, codes = np.unique(patterns.masks.sum(axis=1), return_inverse=True)
    rows = np.array([used, s, c, s * s, s * c, c * c]).T
    totals = (np.arange(len(lengths))[:, None] == codes) @ patterns.total(rows)
    top = np.argpartition(-s * s, min(FEW, len(block)) - 1)[:FEW]
    return UnitShares(
        {(int(n), block.cohort): row for n, row in zip(lengths, totals, strict=True) if row[0]},
        [(s[top] ** 2, block.units[top].to_numpy(dtype=object))],
    )


def _between_units(sums: Array) -> Array:
    """The treated units' part of each sample's variance: Σ (s - mc)² / (Σ c)², with m = Σs / Σc."""
    _, s, c, ss, sc, cc = sums.T
    return (ss - 2 * s / c * sc + (s / c) ** 2 * cc) / c**2


def _between_cohorts(fitted: Fitted, lengths: Array) -> Array:
    """The sandwich and ridge's allowance, for the cohorts with at least so many pre-periods."""
    if fitted.switches_off:  # A spell's start does not say how many untreated periods there are.
        return np.ones(1)
    cells = fitted.cells
    enough = lengths[:, None] <= cells.cohorts - fitted.panel.design.anticipation
    row, cell = np.nonzero((enough[:, :, None] & cells.treated).reshape(len(lengths), -1))
    means = fitted.estimate(weighted_averages(cells, row, cell, series(cells)))
    return np.diag(fitted.variance.spread(means) + fitted.variance.allowance(means))


def _flat_factor(fitted: Fitted, words: str) -> str:
    """The words, if the fit has any factor to blame."""
    return words * bool(fitted.n_factors or fitted.panel.names.observed_factors)


def _short_histories(fitted: Fitted, n_units: int, starts: Array, min_pre: int) -> Suspects:
    cohorts = fitted.panel.names.periods[np.unique(starts)]
    flat = _flat_factor(fitted, ", over which a factor may be too flat to show their loadings")
    return Suspects(
        n_units,
        f"{count(n_units, 'unit')} first treated in {listing(cohorts)}",
        f"They are imputed from at most {count(min_pre - 1, 'untreated period')}{flat}.",
        f"To leave them out, pass min_pre={min_pre}.",
        partial(has_untreated_cells, fitted.panel.design, min_pre),
    )


def _few_units(fitted: Fitted, units: list[Any]) -> Suspects:
    units = pd.Index(sorted(units, key=text)).tolist()
    name, parts = str(fitted.panel.names.unit), [*fitted.panel.names.unit_parts]
    rule = f"{name if name.isidentifier() else f'`{name}`'} not in {units}"
    rest = (
        f"data[~data.set_index({parts}).index.isin({units})]" if parts else f"data.query({rule!r})"
    )
    flat = ", or a factor is too flat over their untreated periods to show their loadings"
    return Suspects(
        2 * len(units) - 0.5,
        f"{count(len(units), 'treated unit')} ({listing(units, most=FEW)})",
        f"Their outcomes or weights are extreme{_flat_factor(fitted, flat)}.",
        f"To leave them out, drop their rows: in pandas, fit {rest}.",
        partial(_not_among, units),
    )


def _not_among(units: list[Any], block: Block) -> Array:
    return ~block.units.isin(units)
