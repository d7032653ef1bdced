"""Residual paths of units and clusters, rescaled for their sizes and for what was fitted."""

from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import softmax

from ...factors.as_if import Timing, as_if
from ...factors.fit import FirstStageFit
from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.design import Design
from ...panel.operators import Patterns
from ...panel.partitions import Partitions, total
from ...panel.scores import ClusterSums
from ...sample.sizes import has_size, shows_noise
from ...tools.linalg import ROUNDING, Array, rows_by, sum_by


class BySize(NamedTuple):
    """Ferman and Pinto's variance A + B / size, as a multiple of that at a typical size."""

    #: The share of the variance that falls with size, at the typical size, and one over that size.
    sampling: float
    inverse_size: float

    def __call__(self, sizes: Any) -> Array:
        """v = A + B / size, for some sizes. A and B are such that v is 1 at the typical size."""
        return 1 - self.sampling + self.sampling / (sizes * self.inverse_size)

    @classmethod
    def of(cls, squares: Array, sizes: Array, least: float = 0.0) -> Self:
        """Fit it to each row's mean squared error, so that v averages 1.

        `least` is the share of the variance that is known to fall with size, from the differences
        within clusters.
        """
        if not squares.any():
            return cls(0.0, 1.0)
        inverse_size = float(np.mean(1 / sizes))
        if np.ptp(sizes) <= 1e-9 * sizes.max():
            return cls(least, inverse_size)
        return cls.posterior(squares, sizes, inverse_size, least)

    @classmethod
    def of_cells(cls, squares: Array, sizes: Array) -> Self:
        """Fit it to cells' squared errors. One tiny cell must not set the typical size."""
        if not squares.any():
            return cls(0.0, 1.0)
        return cls.posterior(squares, sizes, float(np.exp(-np.log(sizes).mean())), 0.0)

    @classmethod
    def posterior(cls, squares: Array, sizes: Array, inverse_size: float, least: float) -> Self:
        """v = A + B / size, where B's share is its posterior mean under a flat prior from `least`.

        Each of the `squares` is taken as v times a chi-squared with one degree of freedom.
        """
        shares, fits = least + (1 - least) * np.linspace(0.01, 0.99, 50), []
        for share in shares:
            variance = cls(share, inverse_size)(sizes)
            fits.append(-np.log(variance).sum() - len(sizes) * np.log(np.mean(squares / variance)))
        return cls(float(softmax(np.array(fits) / 2) @ shares), inverse_size)

    def scales(self, cell_sizes: Array, sizes: Array) -> Array:
        """Rows × periods: √r, where r = v(the cell's size) / v(its row's size)."""
        return np.sqrt(self(cell_sizes) / self(sizes)[:, None])


def geometric_mean(cell_sizes: Array, cells: Array) -> Array:
    """Each row's size over some `cells`, which one tiny or huge cell does not sway. 1 with none."""
    return np.exp(np.log(cell_sizes).sum(axis=1, where=cells) / np.maximum(cells.sum(axis=1), 1))


def bases(masks: Array, regressors: Array) -> Array:
    """Patterns × periods × regressors: an orthonormal basis of the regressors on each pattern."""
    size = np.linalg.norm(regressors, axis=0)
    scaled = masks[:, :, None] * regressors / np.where(size > 0, size, 1)
    if not scaled.size:
        return scaled
    if scaled.shape[2] == 1:
        lengths = np.linalg.norm(scaled, axis=1, keepdims=True)
        return scaled / np.where(lengths > 1e-7, lengths, np.inf)
    vectors, values, _ = np.linalg.svd(scaled, full_matrices=False)
    return vectors * (values > 1e-7)[:, None]


def rotated(values: Array, cells: Array, regressors: Array, scales: Array) -> Array:
    """Q x, for rows × several × periods x. Q is the least rotation that takes D⁻¹X's span to X's.

    A row's errors are D u, where the diagonal D holds its `scales` and u has the working
    covariance. That is learned only orthogonally to the regressors X, but a path that is divided by
    D shows u only orthogonally to D⁻¹X. Q joins the two.

    With a and b a pair of the two spans' principal vectors, on the row's `cells`,

        Q = I + Σ (2 b a' - (a + b)(a + b)' / (1 + a'b)).
    """
    scaled, plain = bases(cells / scales, regressors), bases(cells, regressors)
    left, cosines, right = np.linalg.svd(scaled.swapaxes(1, 2) @ plain)
    a, b = scaled @ left, plain @ right.swapaxes(1, 2)
    along_sums = values @ (a + b) / (1 + cosines[:, None])
    return values + 2 * values @ a @ b.swapaxes(1, 2) - along_sums @ (a + b).swapaxes(1, 2)


def weighted_residuals(values: Array, cells: Array, regressors: Array, scales: Array) -> Array:
    """e: rows × series × periods `values`, less their least-squares fit on X with weights D⁻²."""
    basis, scaled = bases(cells / scales, regressors), values / scales[:, None]
    return values - scaled @ basis @ basis.swapaxes(1, 2) * scales[:, None]


def on_standardised(weights: Array, cells: Array, regressors: Array, scales: Array) -> Array:
    """Q D b: from rows × several × periods weights b on the errors to those on standardised ones.

    It keeps the variance exactly for white noise. It must be linear in b, because an estimate's
    columns may all but cancel.
    """
    return rotated(weights * scales[:, None], cells, regressors, scales)


#: Arrays of this many entries still fit in the processor's cache.
_JOINED_ENTRIES = 2**16
#: Residuals whose squares are below this share of the outcome's are rounding.
_EXACT = 100 * ROUNDING


class Paths(NamedTuple):
    """The residuals of some units, or of some clusters' means. Each array has a row for each."""

    #: Rows × series × periods, and zero outside `cells`.
    values: Array
    #: Rows × periods flags of the untreated cells, and of those among them before treatment.
    #: A control's are as if it were treated with the middle cohort.
    cells: Array
    early: Array
    sizes: Array
    #: Rows with the same code share a mean in each period, which those that `inform` estimate.
    groups: Array
    informs: Array
    never_treated: Array
    #: Flags the rows whose outcome itself never changes over the early cells.
    constant: Array

    def only(self, rows: Array) -> "Paths":
        """With no cells in any row but the flagged ones."""
        values, kept = self.values * rows[:, None, None], rows[:, None]
        return self._replace(values=values, cells=self.cells & kept, early=self.early & kept)


def joined(parts: list[Paths], entries: int = _JOINED_ENTRIES) -> list[Paths]:
    """The same rows in fewer parts, since a pass costs periods² for each part however small."""
    sizes = np.cumsum([part.values.size for part in parts])
    batches = groupby(zip(sizes // entries, parts, strict=True), key=lambda pair: pair[0])
    return [_stacked([part for _, part in batch]) for _, batch in batches]


def _stacked(parts: list[Paths]) -> Paths:
    return parts[0] if len(parts) == 1 else Paths(*map(np.concatenate, zip(*parts, strict=True)))


def residualised(values: Array, cells: Array, regressors: Array) -> tuple[Array, Array]:
    """Each row less its least-squares fit on its own cells, and the cells of rows with any left."""
    masks, codes = Patterns.of(cells)
    basis = bases(masks, regressors)
    cells = cells & (masks.sum(axis=1) > (basis**2).sum(axis=(1, 2)) + 0.5)[codes, None]
    values, basis = values * cells[:, None], basis if len(masks) == 1 else basis[codes]
    return values - values @ basis @ basis.swapaxes(1, 2), cells


@dataclass(frozen=True)
class UnitPaths:
    """From a block to its units' paths."""

    fit: FirstStageFit
    design: Design
    #: Periods × the known and the estimated factors.
    regressors: Array
    #: For each period, the share of the controls' variance that the fitted paths leave.
    retained: Array
    #: With weights that change over time, how a cell's noise falls with its size. The paths are
    #: then standardised, as if every cell had its unit's size.
    by_cell: BySize | None = None

    @classmethod
    def of(cls, fit: FirstStageFit, design: Design, n_controls: Array) -> Self:
        """k paths that are fitted on n controls in R regions leave 1 - k / (n - R)."""
        residual_df = np.maximum(n_controls - 1, 0).sum(axis=0)
        retained = 1 - fit.n_fitted_paths / np.maximum(residual_df, 1e-9)
        return cls(fit, design, np.hstack([design.known, fit.factors(fit.params)]), retained)

    def sizes(self, block: Block) -> Array:
        """Each unit's weight. If that changes, it is taken over the cells that show its noise."""
        sizes = np.ones(len(block)) if block.weights is None else block.weights
        if block.relative_weights is None:
            return sizes
        return sizes * geometric_mean(block.relative_weights, shows_noise(self.design, block))

    def scales(self, block: Block) -> Array | None:
        """Units × periods: each cell's standard deviation over its unit's, if sizes change."""
        if self.by_cell is None or block.relative_weights is None:
            return None
        scales = self.by_cell.scales(block.weigh(block.relative_weights), self.sizes(block))
        return np.where(has_size(block), scales, 1)

    def __call__(self, block: Block) -> Paths:
        """Each unit's residuals e, over the root of `retained` if it informs the fit.

        If sizes change they are Q D⁻¹ e, for the residuals e of a fit with the weights D⁻². Q takes
        the span of D⁻¹X to that of X, so plain least squares after the rotation is that fit.
        """
        fit, design, informs = self.fit, self.design, self.design.informs(block)
        series = [block.outcome - fit.offset(fit.params, block)]
        series += block.covariates if fit.imputes_covariates else ()
        values = np.stack(series, axis=1) * np.sqrt(fit.optimism)
        cells = shows_noise(design, block) & ((self.retained > 1e-9) | (not informs))
        if (scales := self.scales(block)) is not None:
            values = rotated(values / scales[:, None], cells, self.regressors, scales)
        values, cells = residualised(values, cells, self.regressors)
        # Where the effects fit every cell, what is left is rounding, and no measure of the noise.
        exact = (values[:, 0] ** 2).sum(axis=1) < _EXACT * (block.outcome**2).sum(axis=1)
        values[exact, 0] = 0
        if informs:
            values = values / np.sqrt(np.maximum(self.retained, 1e-9))
        middle = Timing(design.cohorts[len(design.cohorts) // 2])
        early = cells & design.untreated(as_if(block, middle)) if block.never_treated else cells
        same = (np.full(len(block), v) for v in (block.region, informs, block.never_treated))
        kinds = *same, _constant(block, early)
        return Paths(values, cells, early, self.sizes(block), *kinds)


def _constant(block: Block, cells: Array) -> Array:
    """Flag the units with one outcome in several `cells`. Sizes have a rule of their own."""
    first = block.outcome[np.arange(len(block)), cells.argmax(axis=1), None]
    same = (block.outcome == first).all(axis=1, where=cells)
    return same & (cells.sum(axis=1) > 1) & (block.size is None)


def fits_exactly(panel: Panel, fit: FirstStageFit) -> bool:
    """Whether every untreated residual is rounding. Each block's first unit usually tells."""
    paths = UnitPaths.of(fit, panel.design, np.full((1, panel.design.n_periods), np.inf))

    def shows_any(block: Block) -> int:
        parts = block.take(np.arange(1)), block
        return int(any(paths(part).values[:, 0].any() for part in parts))

    return not panel.sum(shows_any)


class Centring(NamedTuple):
    """Each group's unweighted mean in each period, and the number of rows behind it."""

    means: Array
    counts: Array
    #: Where the never-treated rows' own means start, if they have any.
    first_own: int = 0

    @classmethod
    def of(cls, paths: Partitions[list[Paths]], n_groups: int) -> Self:
        """One pass."""

        def sums(part: Paths) -> tuple[Array, Array]:
            values = (part.values * part.informs[:, None, None]).reshape(len(part.values), -1)
            summed = sum_by(part.groups, n_groups, values).reshape(-1, *part.values.shape[1:])
            return summed, sum_by(part.groups, n_groups, 1.0 * part.cells * part.informs[:, None])

        summed, counts = paths.sum(lambda parts: total(map(sums, parts)))
        return cls(summed / np.maximum(counts, 1)[:, None], counts)

    def with_controls_apart(self, paths: Partitions[list[Paths]]) -> "Centring":
        """Never-treated rows are centred among themselves, where no treated row's noise is."""
        controls = paths.map(lambda parts: [part.only(part.never_treated) for part in parts])
        own, n_groups = self.of(controls, len(self.means)), len(self.means)
        means = np.concatenate([self.means, own.means])
        return Centring(means, np.concatenate([self.counts, own.counts]), n_groups)

    def apply(self, paths: Paths, regressors: Array) -> Paths:
        """Deviations from the means, each with the variance of one row's errors.

        A deviation from a mean of n rows has 1 - 1/n times that variance if the row is among them,
        and 1 + 1/n otherwise. So the only control in a period shows nothing there.
        """
        groups = paths.groups + self.first_own * paths.never_treated
        counts, informs = self.counts[groups], paths.informs[:, None]
        cells = paths.cells & (counts > informs)
        variance = 1 + np.where(informs, -1, 1) / np.maximum(counts, 1 + informs)
        values = (paths.values - self.means[groups]) / np.sqrt(variance)[:, None]
        values, cells = residualised(values, cells, regressors)
        return paths._replace(values=values, cells=cells, early=paths.early & cells)


def cluster_paths(panel: Panel, unit_paths: UnitPaths) -> tuple[pd.Index, Array, Paths, bool]:
    """The clusters' labels, weights and mean paths, and whether each region has only one."""

    def sums(block: Block) -> dict[int, ClusterSums]:
        own = unit_paths(block)
        values = own.values.reshape(len(block), -1)
        columns = [
            own.informs,
            own.never_treated,
            np.ones(len(block)),
            own.sizes / (1 if block.weights is None else block.weights),
            ~own.constant,
            own.cells,
            own.early,
            values,
        ]
        rows = block.weigh(np.column_stack(columns))
        return {
            region: ClusterSums([(block.cluster_labels[at], rows[at])]).merge()
            for region, at in rows_by(block.region)
        }

    by_region = {region: part.merge().pieces[0] for region, part in sorted(panel.sum(sums).items())}
    labels, rows = map(np.concatenate, zip(*by_region.values(), strict=True))
    regions = np.repeat(list(by_region), [len(own) for own, _ in by_region.values()])
    codes, index = pd.factorize(labels)
    # A cluster that spans regions counts in the one that holds most of its weight.
    groups = regions[pd.Series(rows[:, 2]).groupby(codes).idxmax()]
    n_periods, totals = panel.design.n_periods, sum_by(codes, len(index), rows)
    flags, cells, early, values = np.split(totals, 5 + n_periods * np.arange(3), axis=1)
    means = values.reshape(len(index), -1, n_periods) / np.where(cells > 0, cells, 1)[:, None]
    kinds = *(flags[:, :2] > 0).T, flags[:, 4] == 0
    paths = Paths(means, cells > 0, early > 0, flags[:, 3], groups, *kinds)
    return pd.Index(index), flags[:, 2], paths, len(labels) == len(by_region)
