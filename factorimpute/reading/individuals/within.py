"""The slopes of individuals' covariates and absorbed terms, from variation in untreated cells.

See "Repeated cross-sections" in docs/maths.md.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress, pairwise
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import lsqr

from ...exceptions import InputError
from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.partitions import Partitions
from ...tools.linalg import COLLINEAR, ROUNDING, Array, independent, solve, sum_by, whitener
from ...tools.messages import quoted
from ..columns.rows import Rows
from ..units.weights import named_cells
from .people import Dummies, People, Personal, RowSettings


class Slopes(NamedTuple):
    """β, for the covariates that vary within cells."""

    names: tuple[str, ...]
    values: Array
    #: A root of their covariance, and its degrees of freedom.
    root: Array
    df: float
    #: The covariates' means in the untreated cells, at which the outcome is adjusted.
    centre: Array


class Individuals(NamedTuple):
    """What a fit keeps of a survey's rows."""

    slopes: Slopes | None
    #: The columns in which a row needs a value, beside those of the formula and the weights.
    traits: tuple[Any, ...]
    #: The number of rows in the data, used or not.
    n_read: int
    #: The absorbed terms that vary among individuals, and the effects of their `Dummies`.
    personal: tuple[Personal, ...] = ()
    effects: Array | None = None


class SurveyCells(NamedTuple):
    """The sample's cells. The periods are those of the data, whether used or not."""

    units: Any
    #: Units × periods flags of the cells whose rows count, and series × units × periods means.
    used: Array
    means: Array
    #: (Units × periods) × dummies: the share of each cell's weight that each one has.
    shares: sparse.csr_array

    @classmethod
    def of(cls, panel: Panel, periods: Array, settings: RowSettings, rows: Any) -> "SurveyCells":
        """For the untreated cells. The dummies take one pass over the `rows`.

        `periods` holds the position of each of the panel's periods in the data's calendar.
        """
        blocks = panel.blocks()
        units = blocks[0].units.append([block.units for block in blocks[1:]])
        seen, untreated = np.zeros((2, len(units), len(settings.calendar)), dtype=bool)
        means = np.zeros((len(blocks[0].series), *seen.shape))
        seen[:, periods] = np.vstack([block.seen_cells for block in blocks])
        untreated[:, periods] = np.vstack([panel.design.untreated(block) for block in blocks])
        means[:, :, periods] = np.concatenate([block.series for block in blocks], axis=1)
        table = cls(units.array, seen, means, sparse.csr_array((seen.size, 0)))
        if settings.personal:
            weights = _summed(
                rows, settings, table, lambda own: own.by_cell(own.weights) @ own.dummies
            )
            totals = weights.sum(axis=1) / len(settings.personal)
            table = table._replace(shares=_scaled(weights, 1 / np.where(totals > 0, totals, 1)))
        return table._replace(used=untreated)

    def shares_in(self, periods: Array) -> sparse.csr_array:
        """`shares`, for the cells of some periods."""
        return self.shares[np.arange(self.used.size).reshape(self.used.shape)[:, periods].ravel()]


def adjusted(
    panel: Panel, periods: Array, settings: RowSettings, rows: Partitions[Rows], table: SurveyCells
) -> tuple[Panel, Slopes | None, Array | None]:
    """Take Xβ out of the outcome. Covariates with no variation of their own within cells stay.

    X holds the absorbed terms' dummies too, and their effects are the last result.
    """
    blocks = panel.blocks()
    dummies = Dummies(settings.personal, len(settings.calendar))
    gram = _summed(rows, settings, table, lambda own: own.gram(own.weights))
    n_series = len(table.means)
    weights = np.vstack([b.weigh(1.0 * b.weigh_cells(panel.design.untreated(b))) for b in blocks])
    means, shares = table.means[1:, :, periods], table.shares_in(periods)
    sizes = shares.T @ weights.ravel()
    centre = np.tensordot(means, weights, 2) / weights.sum()
    spread = np.tensordot((means - centre[:, None, None]) ** 2, weights, 2)
    floor = np.append(COLLINEAR * sizes, COLLINEAR * spread + ROUNDING * weights.sum() * centre**2)
    order = np.append(np.arange(n_series, len(gram)), np.arange(1, n_series))
    own = np.sort(order[independent(gram[np.ix_(order, order)], floor)])
    if not len(own):
        return panel, None, None
    names, varies = panel.names.covariates, np.isin(np.arange(1, n_series), own)
    terms = tuple(term.name for term in settings.personal)
    subject = quoted([*compress(names, varies), *terms])
    if panel.design.multiplicative:
        raise InputError(
            f"{subject} varies among individuals, and its slope would add to the outcome where "
            "effects='multiplicative' multiplies. Put its mean in each cell in the formula, or "
            "leave out that option."
        )
    n_rows = np.concatenate([np.asarray(b.n_rows)[panel.design.untreated(b)] for b in blocks])
    if (df := n_rows.sum() - len(n_rows) - len(own)) < 1:
        raise InputError(
            f"{subject} varies within cells, but too few rows share a cell to show its slope. If "
            "the repeated rows are errors, remove them."
        )
    others = np.setdiff1d(np.arange(len(gram)), own)
    fits = np.zeros((len(gram), len(others)))
    n_left = np.count_nonzero(others < n_series)
    fits[own] = within_slopes(gram, own, others)
    idle = np.eye(len(gram))[:, others[n_left:]]
    # Effects that no comparison within a cell would show must leave the estimates alone.
    pieces = dummies.pieces(table.shares[np.flatnonzero(table.used)])
    idle = (idle - fits[:, n_left:]) @ np.random.default_rng(0).normal(size=(idle.shape[1], 1))
    added = (shares @ centred(idle[n_series:], sizes, pieces)).reshape(weights.shape)
    if terms and not is_absorbed(panel, added, np.vstack([b.seen_cells for b in blocks])):
        raise InputError(
            f"The absorbed terms {quoted(terms)} overlap, so that the individuals within untreated "
            "cells do not show all their effects. Leave one out, or merge its rare levels."
        )
    by_unit, by_row = _summed(rows, settings, table, partial(_scores, table, fits[:, 0]))
    cluster = pd.factorize(np.concatenate([block.cluster_labels for block in blocks]))[0]
    totals = np.bincount(cluster, weights.sum(axis=1))
    noise = max(gram[0, 0] - gram[0] @ fits[:, 0], 0) / weights.sum() * n_rows.sum() / df
    scores = sum_by(cluster, len(totals), by_unit[:, own])
    inner = np.ix_(own, own)
    root = np.eye(len(gram))[:, own] @ solve(gram[inner], meat(scores, noise * by_row[inner]))
    both = np.hstack([fits[:, :n_left], root])
    both[n_series:] = centred(both[n_series:], sizes, pieces)
    moves = np.tensordot(means - centre[:, None, None], both[1:n_series], (0, 0))
    moves += (shares @ both[n_series:]).reshape(moves.shape)
    slopes = Slopes(
        tuple(compress(names, varies)),
        fits[1:n_series, 0][varies],
        root[1:n_series][varies],
        float(np.clip(totals.sum() ** 2 / (totals @ totals) - 1, 1, df)),
        centre[varies],
    )
    left = replace(
        panel.names,
        covariates=tuple(compress(names, ~varies)),
        n_slope_errors=root.shape[1],
        individual_terms=terms,
    )
    panel = panel.map(partial(adjust_cells, table.units, others[:n_left], moves), names=left)
    return panel, slopes if varies.any() else None, both[n_series:, 0] if terms else None


def within_slopes(gram: Array, covariates: Array, outcomes: Array) -> Array:
    """β = (Σ v x̃x̃')⁻¹ Σ v x̃ỹ, which is covariates × outcomes.

    `gram` is Σ v zz' over the individuals in untreated cells, where z holds every series less its
    cell's mean. The other arguments give the positions of x and of y among the series.
    """
    return solve(gram[np.ix_(covariates, covariates)], gram[np.ix_(covariates, outcomes)])


def meat(by_cluster: Array, by_row: Array) -> Array:
    """A root of the scores' covariance: C/(C - 1) Σ s s' over clusters, but no less than over rows.

    The scores sum to zero, so a covariate that varies in a single cluster would seem to have no
    noise. `by_cluster` is clusters × slopes, and `by_row` is σ² Σ v² x̃x̃', the covariance if
    individuals were independent and equally noisy.
    """
    whiten, n_clusters = whitener(by_row), len(by_cluster)
    scores = by_cluster @ whiten * np.sqrt(n_clusters / max(n_clusters - 1, 1))
    ratios, directions = np.linalg.eigh(scores.T @ scores)
    return by_row @ whiten @ directions * np.sqrt(np.maximum(ratios, 1))


def _scaled(matrix: sparse.csr_array, by_row: Array) -> sparse.csr_array:
    return sparse.csr_array(matrix.multiply(by_row[:, None]))


class _Deviations:
    """The rows in some cells, less their cells' means. The dummies follow the other series."""

    def __init__(self, settings: RowSettings, table: SurveyCells, rows: Rows) -> None:
        people = People(settings, rows)
        unit = rows.keys.unit_among(table.units)
        cell = unit * table.used.shape[1] + people.period
        at = np.flatnonzero(people.complete & (unit >= 0) & table.used.take(cell, mode="clip"))
        self.cell, self.weights, self.shares = cell[at], people.weights[at], table.shares
        pairs = zip([rows.outcome, *people.covariates.values()], table.means, strict=True)
        self.series = np.array([values[at] - means.take(self.cell) for values, means in pairs])
        #: These are not yet less their means, which would fill them in.
        self.dummies = Dummies(settings.personal, len(settings.calendar)).of(people, at)

    def by_cell(self, weights: Array) -> sparse.csc_array:
        """Cells × rows. It takes weighted sums within cells."""
        starts = np.arange(len(weights) + 1)
        return sparse.csc_array((weights, self.cell, starts), (self.shares.shape[0], len(weights)))

    def gram(self, weights: Array) -> Array:
        """Σ v zz'. For dummies d with shares s, Σ v (d - s)(d - s)' is expanded term by term."""
        weighted, shares = self.series * weights, self.shares
        if not shares.shape[1]:
            return weighted @ self.series.T
        sums = self.by_cell(weights)
        mixed = self.dummies.T @ weighted.T - shares.T @ (sums @ self.series.T)
        cross = shares.T @ (sums @ self.dummies - _scaled(shares, sums.sum(axis=1) / 2))
        own = (self.dummies.T @ _scaled(self.dummies, weights) - cross - cross.T).toarray()
        return np.block([[weighted @ self.series.T, mixed.T], [mixed, own]])


def _summed(
    rows: Partitions[Rows],
    settings: RowSettings,
    table: SurveyCells,
    sums: Callable[[_Deviations], Any],
) -> Any:
    return rows.sum(lambda own: sums(_Deviations(settings, table, own)) if len(own.frame) else None)


def _scores(table: SurveyCells, coefficients: Array, own: _Deviations) -> tuple[Array, Array]:
    """Σ v x̃(ỹ - x̃'β) by unit, and Σ v² x̃x̃'. A tilde marks a deviation from the cell's mean.

    A cell's weighted residuals sum to zero, so the dummies' scores need no means taken out.
    """
    slopes, effects = np.split(coefficients, [len(table.means)])
    fitted = slopes @ own.series + own.dummies @ effects - (table.shares @ effects)[own.cell]
    errors = own.weights * (own.series[0] - fitted)
    unit = own.cell // table.used.shape[1]
    starts = np.arange(len(unit) + 1)
    by_unit = sparse.csc_array((errors, unit, starts), (len(table.units), len(unit)))
    scores = np.hstack([by_unit @ own.series.T, (by_unit @ own.dummies).toarray()])
    return scores, own.gram(own.weights**2)


def adjust_cells(units: Any, others: Array, moves: Array, block: Block) -> list[Block]:
    """ȳ - (x̄ - centre)'β in each cell, where x̄ holds the cell's means.

    The outcome is the first of the `others`, and the covariates that remain are adjusted alike.
    `moves` is `units` × periods × columns. It holds (x̄ - centre)'β for each of those series, and
    then for each direction in which β may err.
    """
    moves = moves[pd.Index(units).get_indexer(block.units)] * block.seen_cells[:, :, None]
    outcome, *covariates = (block.series[j] - moves[:, :, k] for k, j in enumerate(others))
    return [
        replace(
            block,
            outcome=np.asfortranarray(outcome),
            covariates=tuple(map(np.asfortranarray, covariates)),
            adjustment=moves[:, :, 0],
            adjustment_noise=moves[:, :, len(others) :],
        )
    ]


def centred(effects: Array, weights: Array, pieces: Array) -> Array:
    """Columns × k effects, less their mean under some `weights` within each piece."""
    totals = np.bincount(pieces, weights)
    shares = weights / np.where(totals > 0, totals, 1)[pieces]
    return effects - sum_by(pieces, len(totals), shares[:, None] * effects)[pieces]


def is_absorbed(panel: Panel, added: Array, cells: Array) -> bool:
    """Whether units × periods values are unit effects plus period effects, in the flagged cells."""
    blocks = panel.blocks()
    design = panel.design
    unit, period = np.nonzero(cells)
    by_unit = np.hstack([[np.full(len(b), own) for own in design.levels(b)] for b in blocks]).T
    columns = np.column_stack(
        [unit, len(cells) + by_unit[unit] * design.n_periods + period[:, None]]
    )
    rows, values = np.repeat(np.arange(len(unit)), columns.shape[1]), added[cells]
    effects = sparse.csr_array((np.ones(columns.size), (rows, columns.ravel())))
    return np.allclose(
        effects @ lsqr(effects, values, atol=1e-12, btol=1e-12)[0], values, atol=1e-6
    )


def identified_cells(panel: Panel, dummies: Dummies, shares: sparse.csr_array) -> Array:
    """Flag the units × periods cells whose individuals' effects the untreated cells give.

    `shares` is all those cells × dummies. A piece's common level must be one that the unit and
    period effects absorb. Failing that, a piece of a single cell only fits that cell, which goes.
    """
    seen, untreated = (
        np.vstack([flags(block) for block in panel.blocks()])
        for flags in (attrgetter("seen_cells"), panel.design.untreated)
    )
    pieces = dummies.pieces(own := shares[np.flatnonzero(untreated)])
    n_cells = np.bincount(pieces, own.sum(axis=0)).round()[pieces]
    added = shares @ np.random.default_rng(0).normal(size=len(pieces))[pieces]
    for least in (1, 2):
        kept = seen & (shares @ (n_cells < least) == 0).reshape(seen.shape)
        if kept.any() and is_absorbed(panel, added.reshape(seen.shape), kept):
            break
    else:
        raise _unlinked(panel, dummies, shares)
    if not (kept & np.vstack([*map(panel.design.treated, panel.blocks())])).any():
        raise InputError(
            f"Every treated cell holds a level of {quoted(term.name for term in dummies.terms)} "
            "that no untreated cell shows. Merge such levels with others, or drop the term."
        )
    return kept


def _unlinked(panel: Panel, dummies: Dummies, shares: sparse.csr_array) -> InputError:
    """The error names the term that differs within the fewest cells."""
    starts, periods = np.cumsum([0, *dummies.sizes]), panel.names.periods
    mixed = [np.diff(shares[:, start:stop].indptr) > 1 for start, stop in pairwise(starts)]
    name, cells = min(
        zip((term.name for term in dummies.terms), mixed, strict=True), key=lambda p: p[1].sum()
    )
    if not cells.any():
        return InputError(
            f"{name!r} changes within units, but never among the individuals of one cell. absorb= "
            "takes a characteristic of individuals, or one that units never change. Put this one "
            "in the formula instead."
        )
    unit, period = np.divmod(np.flatnonzero(cells), len(periods))
    units = np.concatenate([block.units for block in panel.blocks()])
    return InputError(
        f"{name!r} differs among the individuals in {named_cells(units[unit], periods[period])}, "
        "but those do not compare all its levels. If it describes whole groups, correct those "
        "cells. If its levels lie within groups, absorb the groups' period effects too."
    )
