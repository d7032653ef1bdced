"""The working covariance of the errors. See "The working model" in docs/maths.md."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.optimize import nnls

from ...factors.fit import FirstStageFit
from ...factors.masked.prediction import Predictor, Root
from ...factors.stationary import of_differences, of_levels
from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.design import Design
from ...panel.operators import Patterns
from ...panel.partitions import Partitions, total
from ...sample.sizes import shows_noise
from ...tools.linalg import Array, kron
from .controls import Controls
from .levels import FAR, PRIOR_DF, FarSizes, Levels, early_noise, learn_levels, own_variance
from .paths import (
    BySize,
    Centring,
    Paths,
    UnitPaths,
    bases,
    cluster_paths,
    joined,
    on_standardised,
    weighted_residuals,
)


def shapes(fit: FirstStageFit, design: Design) -> Array:
    """The covariances that are mixed: a random walk, white noise, two AR(1)s and a linear trend.

    Where few lags are seen only the first few are used, so the cautious random walk leads. If the
    method has a model of the noise, that takes the place of all but the white noise.
    """
    time = np.arange(1.0, design.n_periods + 1)
    if fit.variogram is not None:
        own = of_levels(of_differences(fit.variogram / fit.variogram[1], design.times))
        return np.array([own, np.eye(len(time))])
    every = np.empty((5, len(time), len(time)))
    np.minimum.outer(time, time, out=every[0])
    for shape, correlation in zip(every[1:], (0.0, 0.5, 0.8), strict=False):
        by_lag = correlation ** np.abs(np.arange(1 - len(time), len(time)))
        shape[:] = sliding_window_view(by_lag, len(time))[::-1]
    np.outer(time, time, out=every[4])
    return every


class Variogram(NamedTuple):
    """Sums over pairs of a row's cells, by lag."""

    pairs: Array
    #: Of the residuals' squared differences, and shapes × lags of what each shape would give.
    observed: Array
    expected: Array
    #: Series × series: the residuals' summed products.
    products: Array


def _diagonals(matrices: Array) -> Array:
    """Periods × periods matrices, cut so that column l starts with the l-th upper diagonal.

    The rest of that column lies below the diagonal, so a sum needs zeros there, as `triu` gives.
    """
    *others, size, _ = matrices.shape
    return matrices.reshape(*others, -1)[..., :-1].reshape(*others, size - 1, size + 1)[..., 1:size]


def _lagged(left: Array, right: Array) -> Array:
    """Σ a_t b_s over the rows a and b, and the pairs of periods at each lag."""
    n_rows, n_periods = left.shape
    if n_rows > n_periods / 8:  # Otherwise Fourier transforms cost less than periods × periods.
        products = left.T @ right
        return _diagonals(np.triu(products + products.T)).sum(axis=0)
    size = 2 * fft.next_fast_len(n_periods, real=True)  # No lag wraps around.
    spectrum = np.sum(fft.rfft(left, size) * fft.rfft(right, size).conj(), axis=0).real
    return 2 * fft.irfft(spectrum, size)[1:n_periods]


def variogram(paths: Paths, regressors: Array, every: Array) -> Variogram:
    """The residuals are W u, so a covariance B of u gives them the covariance W B W.

    With Q a basis of the regressors on the cells, W B W = B - QJ' - JQ' there, where
    J = BQ - Q Q'BQ / 2.
    """
    (masks, codes), n_periods = Patterns.of(paths.cells), paths.cells.shape[1]
    counted = masks * np.bincount(codes)[:, None].astype(float)
    basis = np.ascontiguousarray(bases(masks, regressors).swapaxes(1, 2))
    flat, weighted = (array.reshape(-1, n_periods) for array in (basis, basis * counted[:, None]))
    pairs = _diagonals(np.triu(counted.T @ (1.0 * masks)))
    expected = -2 * np.einsum("ktl,tl->kl", _diagonals(every), pairs)
    left = np.vstack([counted, 2 * weighted])
    for shape, sums in zip(every, expected, strict=True):
        moved = masks[:, None] * (flat @ shape).reshape(basis.shape)
        half = moved - moved @ basis.swapaxes(1, 2) / 2 @ basis
        variances = masks * np.diag(shape) - 2 * (basis * half).sum(axis=1)
        sums += _lagged(left, np.vstack([variances, half.reshape(-1, n_periods)]))
    observed, products = observed_variogram(paths)
    return Variogram(2 * pairs.sum(axis=0), observed, 2 * expected, products)


def observed_variogram(paths: Paths) -> tuple[Array, Array]:
    """The two entries of `Variogram` that depend on the residuals' values."""
    outcome, patterns = paths.values[:, 0], Patterns.of(paths.cells)
    squares = _lagged(patterns.total(outcome**2), 1.0 * patterns.masks)
    observed = 2 * (squares - _lagged(outcome, outcome))
    return observed, np.tensordot(paths.values, paths.values, ((0, 2), (0, 2)))


def stationary_covariance(sums: Variogram, every: Array) -> Array | None:
    """The non-negative mix of `every` shape that fits the variogram. None if no row shows a lag.

    Errors count in proportion to the fitted value, and long lags less, since their pairs overlap.
    """
    shown = (sums.pairs > 0) & (sums.expected[1] > 1e-9 * sums.pairs)
    if not shown.any() or not sums.observed.sum() > 0:
        return None
    observed, lags = sums.observed[shown] / sums.observed.sum(), np.flatnonzero(shown) + 1
    expected = np.maximum(sums.expected[: shown.sum(), shown], 0)
    # A shape that the regressors absorb cannot be fitted, and does not matter.
    size = expected.sum(axis=1)
    expected = (
        expected * (size > 1e-7 * sums.pairs.sum())[:, None] / np.maximum(size, 1e-9)[:, None]
    )
    fitted = sums.expected[1, shown] / sums.expected[1, shown].sum()
    for _ in range(2):
        weights = np.sqrt(sums.pairs[shown] / sums.pairs.sum() / lags) / np.maximum(fitted, 1e-12)
        mix = nnls((expected * weights).T, observed * weights, maxiter=1000)[0]
        fitted = mix @ expected
    covariance = np.tensordot(
        mix * sums.observed.sum() / np.maximum(size, 1e-9), every[: len(mix)], 1
    )
    # A trace of white noise keeps a pure trend's covariance invertible.
    covariance[np.diag_indices_from(covariance)] += 1e-6 * covariance[0, 0]
    return covariance


@dataclass(frozen=True)
class Noise:
    """The working model of one kind of row."""

    centring: Centring
    levels: Levels
    #: Ω, over (series × periods). Only contrasts that remove the factors have a meaning under it.
    covariance: Array
    df: float

    def variances(self, paths: Paths) -> Array:
        """Each row's s²."""
        return self.levels(self.centring.apply(paths, self.levels.regressors))


#: Small cohorts are joined up to this many entries. Their starts must stay close, since whitening
#: costs the cube of the cells that a row lacks.
_NEIGHBOURS = 2**13
#: Controls with less than this share of the squared residuals follow one path exactly.
_SILENT = 1e-10


def learn_noise(
    paths: Partitions[list[Paths]],
    n_groups: int,
    regressors: Array,
    every: Array,
    far_sizes: Callable[..., FarSizes | None],
    classes_apart: bool,
    sampling: Array | None = None,
    centring: Centring | None = None,
) -> Noise | None:
    """None if no row has a residual. `sampling` is what a cluster's units add to its Ω.

    Rows that are constant before treatment say nothing of the others' noise. So Ω and the others'
    levels are learned without them, and they share one `own_variance`, from their later cells.
    Nor do controls that all follow one path, as a federal minimum does, so those are left out too.
    Treated rows that are loud, or far from the controls' sizes, would pass their noise on through
    the `centring`, so the model is then learned again with the controls apart.
    """
    paths = uncentred = paths.map(partial(joined, entries=_NEIGHBOURS))
    centring = centring or Centring.of(paths, n_groups)
    paths = every_row = _mapped(paths, partial(centring.apply, regressors=regressors))
    if apart := classes_apart and _summed(paths, _class_sizes).all():
        paths = _mapped(paths, lambda part: part.only(~part.constant))
    of_controls, of_all = _summed(paths, _squares)
    if classes_apart and of_controls < _SILENT * of_all:
        paths = _mapped(paths, lambda part: part.only(~part.never_treated))
    sums = _summed(paths.map(joined), partial(variogram, regressors=regressors, every=every))
    if (stationary := stationary_covariance(sums, every)) is None:
        return None
    root = Root.of(stationary)
    with_noise = _mapped(paths, lambda p: (p, (*early_noise(root, regressors, p), p.sizes)))
    rows = _summed(with_noise, lambda pair: [pair[1]])
    levels, least = learn_levels(rows, root, regressors, sampling)
    sizes, own_df = np.concatenate([own for *_, own in rows]), np.inf
    if sizes.max() > FAR * sizes.min():

        def whole(part: Paths) -> list[tuple]:
            return [(*early_noise(root, regressors, part._replace(early=part.cells)), part.sizes)]

        controls = np.concatenate(_summed(paths, lambda part: [part.sizes[_are_controls(part)]]))
        far = far_sizes(partial(_summed, paths, whole), sizes, controls, least)
        levels = levels if far is None else levels.with_far(far, rows)
    if classes_apart:
        never_treated = np.concatenate(_summed(paths, lambda part: [part.never_treated]))
        levels, own_df = levels.with_noisy_treated(rows, never_treated)
    stands_out = levels.of_loud > 1 or levels.far is not None
    if classes_apart and stands_out and not centring.first_own:
        options = n_groups, regressors, every, far_sizes, classes_apart, sampling
        return learn_noise(uncentred, *options, centring.with_controls_apart(uncentred))
    if apart:
        pooled = own_variance(np.ones(()), *_summed(every_row, levels.later_noise))
        levels = levels._replace(of_constant=float(pooled))

    def standardised(pair: tuple[Paths, tuple]) -> Paths:
        squares, dimensions, sizes = pair[1]
        level = levels.own_level(squares, dimensions, sizes, pair[0].never_treated)
        return pair[0]._replace(values=pair[0].values / np.sqrt(level)[:, None, None])

    paths = _mapped(with_noise, standardised)
    observed, products = _summed(paths.map(joined), observed_variogram)
    sums = sums._replace(observed=observed, products=products)
    covariance, df = pooled_covariance(paths, sums, every, n_groups, regressors)
    return Noise(centring, levels, covariance, 1 / (1 / df + 1 / own_df))


def _class_sizes(paths: Paths) -> Array:
    """The constant rows' cells after the early ones, and the other rows' early cells."""
    later = paths.cells > paths.early
    return np.array([later[paths.constant].sum(), paths.early[~paths.constant].sum()])


def _squares(paths: Paths) -> Array:
    """The outcome's summed squares among the never-treated rows, and among all."""
    squares = (paths.values[:, 0] ** 2).sum(axis=1)
    return np.array([squares @ paths.never_treated, squares.sum()])


def _are_controls(paths: Paths) -> Array:
    """The never-treated, and any others that inform the fit to the end."""
    return paths.never_treated | paths.informs & paths.cells[:, -1]


def _mapped(paths: Partitions[list[Any]], change: Callable[[Any], Any]) -> Partitions[Any]:
    return paths.map(lambda parts: [change(part) for part in parts])


def _summed(paths: Partitions[list[Any]], kernel: Callable[[Any], Any]) -> Any:
    return paths.sum(lambda parts: total(map(kernel, parts)))


def pooled_covariance(
    paths: Partitions[list[Paths]], sums: Variogram, every: Array, n_groups: int, regressors: Array
) -> tuple[Array, float]:
    """Ω and its degrees of freedom, from paths that are divided by their own s.

    Ω is the controls' mean of E[uu' | their cells] under the stationary covariance. With complete
    controls that is their sample covariance. The stationary one supplies the cells that they lack,
    and takes a share exp(-df / 4) of the whole, which matters only beside a handful of controls.
    """
    stationary, series = stationary_covariance(sums, every), sums.products / sums.products[0, 0]
    assert stationary is not None
    completed, counts = _summed(
        paths.map(joined), partial(_completed, Root.of(stationary), regressors, n_groups, series)
    )
    controls, informing, others = counts
    controls_df = np.maximum(controls - (informing > 0), 0).sum()
    every_df = np.maximum(informing - 1, 0).sum() + others.sum()
    share, covariance = np.exp(-controls_df / PRIOR_DF), kron(series, stationary)
    if completed is not None:
        covariance *= share
        covariance += (1 - share) / controls.sum() * completed
    df = 1 / ((1 - share) ** 2 / max(controls_df, 1) + share**2 / max(every_df, 1))
    return covariance, min(df, max(every_df, 1))


def _completed(root: Root, regressors: Array, n_groups: int, series: Array, paths: Paths) -> tuple:
    """Σ E[uu' | e] = Σ ûû' + Ω₀ - Ω₀PΩ₀, where P holds a control's GLS weights and û = Ω₀Pe."""
    shown = paths.cells.any(axis=1)
    controls = shown & paths.never_treated
    kinds = controls, shown & paths.informs, shown & ~paths.informs
    counts = np.array([np.bincount(paths.groups, kind, n_groups) for kind in kinds])
    if not controls.any():
        return None, counts
    patterns, values = Patterns.of(paths.cells[controls]), paths.values[controls]
    predictor = Predictor(patterns.masks, regressors, root)
    filled = patterns.apply(predictor.residuals, values) - patterns.apply(predictor.errors, values)
    filled = filled.reshape(len(filled), -1)
    unknown = predictor.posterior_covariance().total(1.0 * np.bincount(patterns.codes)[:, None])[0]
    return filled.T @ filled + kron(series, unknown), counts


class Clusters(NamedTuple):
    """The clusters' part of the model. Each array but the covariance has an entry for each."""

    labels: Array
    weights: Array
    regions: Array
    #: The covariance of a cluster's mean errors is its `variances` times `covariance`.
    variances: Array
    covariance: Array
    #: Σ ω_i² s_i², with ω_i a unit's share of the weight: the variance of their mean, over Ω.
    of_mean: Array
    by_size: BySize | None = None

    def shares(self, block: Block) -> Array:
        """Each unit's share of its cluster's weight."""
        return block.weigh(1 / self.weights[cluster_codes(self.labels, block), None])[:, 0]


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """Without clusters, unit i's errors have the covariance s_i² Ω.

    With them, that describes its deviation from its cluster's mean, which has a model of its own.
    """

    unit_paths: UnitPaths
    units: Noise | None
    clusters: Clusters | None
    #: Ω, and the degrees of freedom of the part that matters most.
    covariance: Array
    df: float
    #: Whether any residual shows the errors' size. If not, white noise stands in for their shape.
    measured: bool

    #: How the noise of rows whose sizes are far from the controls' is learned.
    far_sizes = FarSizes.of
    #: Whether rows that are constant before treatment, and noisy treated ones, are classes apart.
    classes_apart = True
    #: Whether a regression's variances are at least those of its jackknife.
    with_jackknife = True

    @classmethod
    def of(cls, panel: Panel, fit: FirstStageFit) -> Self:
        """Learn it from the untreated cells."""
        unit_paths = UnitPaths.of(fit, panel.design, Controls.of(panel).n_units)
        n_series = 1 + len(panel.names.covariates) * fit.imputes_covariates
        n_regions, width = panel.names.n_regions, n_series * panel.design.n_periods
        if panel.design.changing_weights:
            unit_paths = replace(unit_paths, by_cell=noise_by_cell(panel, unit_paths, n_regions))
        every = shapes(unit_paths.fit, panel.design)
        learn = partial(
            learn_noise,
            regressors=unit_paths.regressors,
            every=every,
            far_sizes=cls.far_sizes,
            classes_apart=cls.classes_apart,
        )
        if panel.names.cluster is None:
            units = learn(panel.partitions.map(lambda bs: [*map(unit_paths, bs)]), n_regions)
            if units is None:
                return cls(unit_paths, None, None, np.eye(width), np.inf, False)
            return cls(unit_paths, units, None, units.covariance, units.df, True)
        index, weights, means, absorbed = cluster_paths(panel, unit_paths)
        labels = index.to_numpy()
        deviations = partial(_within_clusters, unit_paths, labels)
        units = learn(panel.partitions.map(lambda bs: [*map(deviations, bs)]), len(labels))
        within, ones = (
            np.zeros((width, width)) if units is None else units.covariance,
            np.ones(len(labels)),
        )
        clusters = Clusters(labels, weights, means.groups, ones, np.zeros_like(within), ones)
        model = cls(unit_paths, units, clusters, within, np.inf, False)
        clusters = clusters._replace(of_mean=panel.sum(partial(_of_mean, model, clusters)))
        n_periods = panel.design.n_periods
        sampling = clusters.of_mean.mean() * within[:n_periods, :n_periods]
        if (between := learn(Partitions([[means]]), n_regions, sampling=sampling)) is not None:
            clusters = clusters._replace(
                variances=between.variances(means),
                covariance=between.covariance,
                by_size=between.levels.by_size if units else None,
            )
            return cls(unit_paths, units, clusters, within, between.df, True)
        # The regions' period effects may remove the clusters' means.
        if absorbed and units is not None:
            return cls(unit_paths, units, clusters, within, units.df, True)
        white = np.eye(width)
        model = replace(model, units=None)
        of_mean = panel.sum(partial(_of_mean, model, clusters))
        clusters = clusters._replace(covariance=white, of_mean=of_mean)
        return cls(unit_paths, None, clusters, white, np.inf, False)

    @property
    def steps(self) -> Array:
        """For each series, a change that is small beside its errors."""
        variances = np.diag(self.covariance + (self.clusters.covariance if self.clusters else 0))
        sizes = np.sqrt(variances.reshape(-1, self.unit_paths.design.n_periods).mean(axis=1))
        return 0.01 * np.where(sizes > 0, sizes, 1)

    def variances(self, block: Block) -> Array:
        """Each unit's s². The block keeps them, since every thin estimate asks again."""
        if self.units is None:
            return np.ones(len(block))
        units, paths = self.units, self.unit_paths
        if self.clusters is not None:
            paths = partial(_within_clusters, self.unit_paths, self.clusters.labels)  # type: ignore[assignment]
        return block.remember("variances", self, lambda: units.variances(paths(block)))

    def for_cell_sizes(self, block: Block, weights: Array) -> Array:
        """From units × columns × path weights on the errors to those on the standardised ones."""
        if block.size is not None and not block.never_treated:
            weights = weights * self._as_if_one_event(block)[:, None, None]
        if (scales := self.unit_paths.scales(block)) is None:
            return weights
        by_series = weights.reshape(len(block), -1, scales.shape[1])
        sized = on_standardised(by_series, block.seen_cells, self.unit_paths.regressors, scales)
        return sized.reshape(weights.shape)

    def _as_if_one_event(self, block: Block) -> Array:
        """For each unit, a factor on its errors: 1, unless its untreated outcomes are all zero.

        Its size then stands at nearly zero, but may well be one at which a single event was to be
        expected. If that is f times as large, its errors in levels are f √(v(f W) / v(W)) times so.
        """
        design, sizes = self.unit_paths.design, self.unit_paths.sizes(block)
        assert design.sizes is not None
        by_size = (
            self.clusters and self.clusters.by_size or self.units and self.units.levels.by_size
        )
        expected = np.asarray(block.size).sum(axis=1, where=design.untreated(block))
        larger = design.sizes.one_event / np.where(expected > 0, expected, np.inf)
        larger = np.where(shows_noise(design, block).any(axis=1), 1, np.maximum(larger, 1))
        return (
            larger * np.sqrt(by_size(larger * sizes) / by_size(sizes)) if by_size else larger**0.5
        )


@dataclass(frozen=True, eq=False)
class Learner:
    """A fit's working model, which is learned when a thin estimate first needs it.

    Every other grouping of the same units shares it, and so do the forecasts.
    """

    panel: Panel
    fit: FirstStageFit
    kind: type[WorkingModel] = WorkingModel

    @cached_property
    def model(self) -> WorkingModel:
        """The model."""
        return self.kind.of(self.panel, self.fit)

    @cached_property
    def other_groupings(self) -> list["Learner"]:
        """See `Panel.other_groupings`."""
        return [Learner(panel, self.fit) for panel in self.panel.other_groupings]


def noise_by_cell(panel: Panel, unit_paths: UnitPaths, n_regions: int) -> BySize:
    """Fit v = A + B / size to the untreated cells' squared residuals and their own sizes.

    Each unit's residuals are weighted by the prior's v, with half its variance falling with size.
    Otherwise a tiny cell's error would pass through the unit's mean into its other cells.
    """
    paths = panel.partitions.map(lambda blocks: [*map(unit_paths, blocks)])
    centring, regressors = Centring.of(paths, n_regions), unit_paths.regressors

    def cells(block: Block) -> list[tuple[Array, Array]]:
        own = unit_paths(block)
        sizes = block.weigh(block.weigh_cells(np.ones(own.cells.shape)))
        scales = np.sqrt(BySize(0.5, 1.0)(sizes / own.sizes[:, None]))
        residuals = weighted_residuals(own.values[:, :1], own.cells, regressors, scales)[:, 0]
        shown = centring.apply(own, regressors).cells  # A period's only control shows nothing.
        return [(residuals[shown] ** 2, sizes[shown])]

    squares, sizes = map(np.concatenate, zip(*panel.sum(cells), strict=True))
    return BySize.of_cells(squares, sizes)


def cluster_codes(labels: Array, block: Block) -> Array:
    """Where each unit's cluster stands among the labels."""
    if (known := block.memo.get("clusters", (None,)))[0] is not labels:
        codes = pd.Index(labels).get_indexer(pd.Index(block.cluster_labels))
        known = block.memo["clusters"] = labels, codes
    return known[1]


def _of_mean(model: WorkingModel, clusters: Clusters, block: Block) -> Array:
    squares = clusters.shares(block) ** 2 * model.variances(block)
    return np.bincount(cluster_codes(clusters.labels, block), squares, len(clusters.labels))


def _within_clusters(unit_paths: UnitPaths, labels: Array, block: Block) -> Paths:
    everyone = np.ones(len(block), dtype=bool)
    return unit_paths(block)._replace(groups=cluster_codes(labels, block), informs=everyone)
