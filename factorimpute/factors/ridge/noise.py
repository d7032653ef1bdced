"""S, the controls' covariance of first differences, and the factors G that it plainly shows.

    S = (1 - a) Ŝ + a (N + GG'),

where Ŝ is the sample covariance and N a stationary one. See "Ridge QLD: the noise" in
docs/maths.md. There are n controls, and K first differences.
"""

from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import eigh, lapack, solve_triangular

from ...exceptions import EstimationError
from ...panel.design import Design
from ...panel.partitions import Partitions, total
from ...panel.scores import UnitSums
from ...tools.linalg import Array
from ..stationary import Mix, of_differences, of_levels

#: S is shrunk by the share 2T / (2T + n). On real panels, multiples from 1 to 3 did about as well.
SHRINKAGE = 2
#: A factor has this many times the most variance that pure noise gives to any direction. Real
#: noise is not exactly stationary, so that bound alone would find false ones.
ABOVE_NOISE = 1.3
#: A path's squared length is cut to this multiple of the median, so no one unit makes a factor.
LONGEST_PATH = 3
#: There is at most one factor for every so many first differences, and for every so many controls.
_STEPS_EACH, _CONTROLS_EACH = 3, 4
NO_NOISE = "The controls' outcomes have no noise to weight the periods by. Use method='qld'."


def shrinkage_share(n_units: Any, design: Design) -> Any:
    """a = 2T / (2T + n)."""
    weight = SHRINKAGE * design.n_periods
    return weight / (weight + n_units)


def noise_edge(n_rows: float, n_columns: float) -> float:
    """(√rows + √columns)²: about the largest eigenvalue of X'X, if X is standard white noise."""
    return (np.sqrt(n_rows) + np.sqrt(n_columns)) ** 2


def lower_root(covariance: Array) -> Array:
    """L, for which LL' is the covariance."""
    root, failed = lapack.dpotrf(covariance.T, lower=True)
    if failed:
        raise EstimationError(NO_NOISE)
    return root


def differenced(covariance: Array) -> Array:
    """The covariance of first differences, from that of the paths."""
    return np.diff(np.diff(covariance, axis=0), axis=1)


def whitened(root: Array, columns: Array) -> Array:
    """L⁻¹X."""
    return solve_triangular(root, columns, lower=True, check_finite=False)


class Steps(NamedTuple):
    """Some controls' residual paths e, in first differences."""

    #: Units × K, with any that a unit lacks predicted from its others.
    values: Array
    #: Each one's weight in Ŝ, and the share of the K differences that it shows.
    weights: Array
    shown: Array


class ControlResiduals(NamedTuple):
    """The controls' residuals, and their covariance Ŝ = Σ w ee' + `unpredicted`."""

    steps: Partitions[list[Steps]]
    covariance: Array
    #: The covariance of the errors in predicting what units lack. None if they lack nothing.
    unpredicted: Array | None
    #: n, and its degrees of freedom n - L - 1. With weights, n is an effective number.
    n_units: float
    df: float


class NoiseTarget(NamedTuple):
    """What S is shrunk towards."""

    #: K × K: N + GG'.
    covariance: Array
    #: K × factors: G, and then any linear trend, which N holds already.
    factors: Array
    #: What N is made of, or None if there is no noise.
    mix: Mix | None
    #: The number of the factors whose shape comes from the controls' paths: all but the trend.
    n_estimated: int = 0

    @classmethod
    def of(cls, residuals: ControlResiduals, design: Design) -> Self:
        """N and G in turn, twice, since the first N has taken part of each factor for noise."""
        sample, times = residuals.covariance, design.times
        if not np.trace(sample) > 0:
            raise EstimationError(NO_NOISE)
        mix, factors = Mix.of(sample, design), sample[:, :0]
        root = lower_root(stationary := of_differences(mix.variogram, times))
        for _ in range(2):
            variances, directions = own_directions(residuals, root)
            if not len(variances):
                break
            paths = root @ directions
            factors = paths * np.sqrt(variances - 1)
            mix = Mix.of(_levelled(sample, root, directions), design)
            root = lower_root(stationary := of_differences(mix.variogram, times))
        covariance, n_estimated = stationary + factors @ factors.T, factors.shape[1]
        # A mix that is mostly the units' own trends would hide that they are a factor too.
        trend = np.sqrt(mix.trend) * np.diff(times)[:, None]
        if np.sum(whitened(root, trend) ** 2) > 1 / 2:
            factors = np.hstack([factors, trend])
        return cls(covariance, factors, mix, n_estimated)

    def paths(self, design: Design) -> Array:
        """T × factors: the `factors` in levels, net of the known ones."""
        return design.net_of_known(np.pad(self.factors.cumsum(axis=0), ((1, 0), (0, 0))).T).T


def own_directions(residuals: ControlResiduals, root: Array) -> tuple[Array, Array]:
    """The variances above 1.3 (1 + √(K/n))² in the whitened paths L⁻¹e, and their directions.

    `root` is L, with N = LL'. The directions are K × factors, strongest first.
    """
    n_steps, unpredicted = len(root), residuals.unpredicted
    if not (most := min(n_steps // _STEPS_EACH, int(residuals.n_units + 1e-9) // _CONTROLS_EACH)):
        return np.zeros(0), root[:, :0]
    paths = residuals.steps.map(lambda parts: [*map(partial(_whitened_steps, root), parts)]).keep()
    lengths, weights = paths.sum(_lengths, lambda rows: np.hstack(rows))
    order = np.argsort(lengths) if np.ptp(weights) else slice(None)
    longest = LONGEST_PATH * _median(lengths[order], weights[order])
    squares = paths.sum(
        lambda parts: total(
            _shortened(longest, weights @ weights / weights.sum(), p) for p in parts
        )
    )
    least = ABOVE_NOISE * noise_edge(n_steps, residuals.df) / residuals.df
    if unpredicted is None and len(rows := squares.rows):  # There are fewer paths than periods.
        variances, scores = eigh(rows @ rows.T, subset_by_value=(least, np.inf))
        directions = rows.T @ scores / np.sqrt(variances)
    else:
        gram = squares.matrix()
        if unpredicted is not None:
            gram = gram + whitened(root, whitened(root, unpredicted).T)
        variances, directions = eigh(gram, subset_by_value=(least, np.inf))
    return variances[::-1][:most], directions[:, ::-1][:, :most]


def _whitened_steps(root: Array, steps: Steps) -> tuple[Steps, Array]:
    """With each one's squared length, as if it showed every difference."""
    values = whitened(root, steps.values.T).T
    return steps._replace(values=values), np.einsum("ik,ik->i", values, values) / steps.shown


def _lengths(parts: list[tuple[Steps, Array]]) -> list[Array]:
    return [np.array([lengths, steps.weights]) for steps, lengths in parts]


def _median(values: Array, weights: Array) -> float:
    """The weighted median of sorted values, or the plain one of any."""
    if not np.ptp(weights):
        return float(np.median(values))
    return float(np.interp(weights.sum() / 2, weights.cumsum() - weights / 2, values))


def _shortened(longest: float, typical_weight: float, part: tuple[Steps, Array]) -> UnitSums:
    """Σ w zz', where no z is over the `longest`, and no heavy unit adds more than a typical one."""
    steps, lengths = part
    most = longest * np.minimum(steps.weights, typical_weight) / np.maximum(lengths, 1e-300)
    return UnitSums(steps.values * np.sqrt(np.minimum(steps.weights, most))[:, None])


def _levelled(sample: Array, root: Array, directions: Array) -> Array:
    """Ŝ with the variance that N gives to some whitened `directions` V, in place of its own.

    With the paths P = LV and the scores Q = L'⁻¹V, that is (I - PQ') Ŝ (I - QP') + PP'.
    """
    paths = root @ directions
    scores = solve_triangular(root, directions, trans="T", lower=True, check_finite=False)
    with_scores = sample @ scores
    half = paths @ (scores.T @ with_scores + np.eye(paths.shape[1])) / 2 - with_scores
    return sample + np.hstack([paths, half]) @ np.hstack([half, paths]).T


class Shrunk(NamedTuple):
    """S."""

    #: T × T, for paths whose differences have the covariance S, and the lower root of S.
    levels: Array
    root: Array

    @classmethod
    def of(cls, sample: Array, target: NoiseTarget, share: float) -> Self:
        """(1 - a) Ŝ + a (N + GG'), for the `sample` covariance Ŝ and the `share` a."""
        shrunk = (1 - share) * sample + share * target.covariance
        return cls(of_levels(shrunk), lower_root(shrunk))


def above_noise(paths: Array, mix: Mix, n_units: float, design: Design) -> Array:
    """Periods × factors: the directions of the `paths` [Π, G] that stand above their noise.

    Each column is estimated with about the noise N / n. So after whitening by N, a factor has a
    squared singular value over 1.3 (√K + √columns)² / n. The factors are then made orthogonal over
    the periods, and ordered by the variance that they give to the outcome.
    """
    root = lower_root(of_differences(mix.without_trend(), design.times))
    _, values, columns = np.linalg.svd(whitened(root, np.diff(paths, axis=0)), full_matrices=False)
    clear = values**2 > ABOVE_NOISE * noise_edge(len(root), paths.shape[1]) / n_units
    kept = design.net_of_known(columns[clear] @ paths.T).T
    return np.linalg.svd(kept, full_matrices=False)[0]
