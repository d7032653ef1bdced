"""How noisy each unit or cluster is, from its size and its own path before treatment."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy import stats
from scipy.special import expit, logsumexp, softmax

from ...factors.masked.prediction import Predictor, Root
from ...panel.operators import Patterns
from ...tools.linalg import Array
from .paths import BySize, Paths

#: A pooled estimate counts for this many degrees of freedom beside a row's own, or a few controls'.
PRIOR_DF = 4
#: The weight of a row's own noise in its variance. See "Thin samples" in docs/maths.md.
OWN_NOISE = 0.75
#: The level of the test that the treated rows are no noisier than the controls.
_CLEARLY = 0.1


def early_noise(stationary: Root, regressors: Array, paths: Paths) -> tuple[Array, Array]:
    """Each row's squared whitened path before treatment, q, and its number of dimensions, k.

    A linear trend is taken out first, so that a pre-trend does not pass for noise.
    """
    patterns, outcome = Patterns.of(paths.early), paths.values[:, 0]
    regressors = np.column_stack([regressors, np.arange(len(regressors))])
    predictor = Predictor(patterns.masks, regressors, stationary)
    squares = np.einsum("it,it->i", outcome, patterns.apply(predictor.weights, outcome))
    return np.maximum(squares, 0), predictor.dimensions[patterns.codes]


#: A size is far if it is outside the controls' sizes, and this many times from their median.
FAR = 4
#: A grid for the share of the variance that falls with size, which is fine near both ends.
_SHARES = expit(np.linspace(-12, 12, 97))
#: For a small row, the prior's log odds that all the variance falls with size, as a count's does.
_ODDS = np.log(9)


class FarSizes(NamedTuple):
    """For rows whose sizes are far from the controls', where v = A + B / size is a guess.

    The controls can hardly tell A = 0 from a small A, though that sets a very large row's variance,
    and the same holds for B and a very small one. So v is learned from such rows' paths too.
    """

    lowest: float
    highest: float
    median: float
    #: A grid for B's share of v at the median size, and its log likelihood.
    shares: Array
    likelihood: Array

    @classmethod
    def of(
        cls, rows: Callable[[], list[tuple]], sizes: Array, controls: Array, least: float
    ) -> Self | None:
        """None if none of the `sizes` is far from the `controls`. `least` is as in `BySize.of`.

        `rows` gives each block's q, k and sizes over all untreated cells. The near rows' q/k are
        taken as v times chi-squareds over their degrees of freedom. Those match the spread of q/kv,
        which is wider than k implies if rows differ in their noise.
        """
        if 2 * len(controls) <= len(sizes):  # The many other rows show v at their own sizes.
            return None
        median, shares = float(np.median(controls)), least + (1 - least) * _SHARES
        lower, upper = np.exp(np.quantile(np.log(controls), [0.25, 0.75]))
        fence = (upper / lower) ** 3 * (1 + 1e-9)  # Tukey's outer one: a giant control is far too.
        usual = controls[(controls >= lower / fence) & (controls <= upper * fence)]
        lowest, highest = min(usual.min(), median / FAR), max(usual.max(), median * FAR)
        if lowest <= sizes.min() and sizes.max() <= highest:
            return None
        squares, dimensions, sizes = _shown(rows())
        if not (near := (sizes >= lowest) & (sizes <= highest)).any():
            return None
        fits, spreads, mean_squares = [], [], (squares / dimensions)[near]
        for share in shares:
            variance = BySize(share, 1 / median)(sizes[near])
            ratios = mean_squares / variance
            fits.append(-np.log(variance).sum() - len(ratios) * np.log(ratios.mean()))
            spreads.append(ratios.var() / ratios.mean() ** 2)
        df = 2 / max(min(spreads), 2 / dimensions[near].mean())
        return cls(float(lowest), float(highest), median, shares, df / 2 * np.array(fits))

    def flags(self, dimensions: Array, sizes: Array) -> Array:
        """Of the far rows that show any noise."""
        return ((sizes < self.lowest) | (sizes > self.highest)) & (dimensions > 0)

    def grid(self, at_median: float, sizes: Array) -> Array:
        """Shares × rows: v."""
        return at_median * BySize(self.shares[:, None], 1 / self.median)(sizes)  # type: ignore[arg-type]

    def with_far_rows(
        self, at_median: float, squares: Array, dimensions: Array, sizes: Array
    ) -> Self:
        """A and B are the same for all rows, so every far row adds to their likelihood.

        Σ q/v is taken as K = Σ k times an F(K, 4). The 4 is that of `own_variance`.
        """
        by_size = self.grid(at_median, sizes)
        misfit = np.log(PRIOR_DF + (squares / by_size).sum(axis=1))
        deviance = np.log(by_size) @ dimensions + (dimensions.sum() + PRIOR_DF) * misfit
        return self._replace(likelihood=self.likelihood - deviance / 2)

    def level(self, at_median: float, squares: Array, dimensions: Array, sizes: Array) -> Array:
        """The posterior mean of each row's `own_variance`, under a prior that is flat in log v.

        For a small row that prior would end at A = 0, which is just where a count lies. So that
        point has a mass of its own.
        """
        by_size = self.grid(at_median, sizes)
        prior = flat_in_logs(by_size)
        prior[-1] = np.where(sizes < self.median, logsumexp(prior, axis=0) + _ODDS, prior[-1])
        posterior = softmax(prior + self.likelihood[:, None], axis=0)
        return (posterior * own_variance(by_size, squares, dimensions)).sum(axis=0)


def flat_in_logs(by_size: Array) -> Array:
    """The log prior of each of a grid of variances v, along the first axis."""
    return np.log(np.abs(np.gradient(np.log(by_size), axis=0)) + np.finfo(float).tiny)


class Levels(NamedTuple):
    """What gives each row its s²."""

    #: The stationary covariance, to whiten paths with.
    stationary: Root
    regressors: Array
    by_size: BySize
    #: The median row's q for each dimension.
    typical: float
    far: FarSizes | None = None
    #: s² / v for the rows that are constant before treatment, if they are a class of their own.
    of_constant: float | None = None
    #: A factor on v for the *loud* treated rows, which are those whose q/kv is `loud_from` or more.
    of_loud: float = 1.0
    loud_from: float = 0.0

    def __call__(self, paths: Paths) -> Array:
        """Each row's s²."""
        noise = early_noise(self.stationary, self.regressors, paths)
        level = self.own_level(*noise, paths.sizes, paths.never_treated)
        if self.of_constant is None:
            return level
        return np.where(paths.constant, self.of_constant * self.by_size(paths.sizes), level)

    def later_noise(self, paths: Paths) -> Array:
        """Σ q/v and Σ k for what the constant rows show after their early cells."""
        paths = paths.only(paths.constant & (paths.cells > paths.early).any(axis=1))
        whole = paths._replace(early=paths.cells)
        squares, dimensions = early_noise(self.stationary, self.regressors, whole)
        later = dimensions - early_noise(self.stationary, self.regressors, paths)[1]
        return np.array([np.sum(squares / self.typical / self.by_size(paths.sizes)), later.sum()])

    def with_far(self, far: FarSizes, rows: list[tuple]) -> Self:
        """`rows` holds each block's q, k and sizes."""
        squares, dimensions, sizes = map(np.concatenate, zip(*rows, strict=True))
        at, at_median = far.flags(dimensions, sizes), float(self.by_size(far.median))
        far = far.with_far_rows(at_median, squares[at] / self.typical, dimensions[at], sizes[at])
        return self._replace(far=far)

    def with_noisy_treated(self, rows: list[tuple], controls: Array) -> tuple[Self, float]:
        """The levels with `of_loud`, and the degrees of freedom that it leaves them.

        `own_variance` shrinks each row towards v by itself. A few short paths then hardly move it,
        though together they may show a hundred times the controls' noise. Let m be the treated
        rows' Σ q/v / Σ k over the controls'. Under the model it is about F, on Σ k and on 4 degrees
        of freedom for each of those rows. If it is `_CLEARLY` above 1, the rows whose q/kv is
        nearer to m than to 1, in logarithms, are loud. They share a factor, which is their own m.
        """
        squares, dimensions, sizes = map(np.concatenate, zip(*rows, strict=True))
        shown = _shows_noise(squares, dimensions)
        if self.far is not None:
            shown &= ~self.far.flags(dimensions, sizes)
        treated, controls = shown & ~controls, shown & controls
        if not (treated.any() and controls.any()):
            return self, np.inf
        squares = squares / self.by_size(sizes)
        df, controls_df = dimensions[treated].sum(), dimensions[controls].sum()
        of_controls = squares[controls].sum() / controls_df
        ratio = squares[treated].sum() / df / of_controls
        other_df = 1 / (1 / (PRIOR_DF * treated.sum()) + 1 / controls_df)
        if stats.f.sf(ratio, df, other_df) > _CLEARLY:
            return self, np.inf
        least = np.sqrt(ratio) * of_controls
        loud = treated & (squares >= least * dimensions)
        df, typical = dimensions[loud].sum(), _typical(squares[controls], dimensions[controls])
        factor = squares[loud].sum() / df / of_controls
        levels = self._replace(typical=typical, of_loud=factor, loud_from=least / typical)
        return levels, df / (1 - 1 / ratio) ** 2

    def own_level(self, squares: Array, dimensions: Array, sizes: Array, controls: Array) -> Array:
        """`own_variance`, with q scaled so that the median row's is about its k."""
        squares = squares / self.typical
        by_size = self.by_size(sizes)
        loud = ~controls & (squares >= self.loud_from * by_size * dimensions)
        level = own_variance(by_size * np.where(loud, self.of_loud, 1), squares, dimensions)
        if (far := self.far) is not None:
            at = far.flags(dimensions, sizes)
            level[at] = far.level(
                float(self.by_size(far.median)), squares[at], dimensions[at], sizes[at]
            )
        return level


def own_variance(by_size: Array, squares: Array, dimensions: Array) -> Array:
    """σ² = v (1/4 + 3/4 (4 + q/v) / (4 + k)). Each argument has an entry for each row.

    v is the variance for the row's size, q its squared whitened path, and k that path's dimensions.
    """
    own = (PRIOR_DF + squares / by_size) / (PRIOR_DF + dimensions)
    return by_size * (1 - OWN_NOISE + OWN_NOISE * own)


def _shows_noise(squares: Array, dimensions: Array) -> Array:
    return (dimensions > 0) & (squares > 1e-12 * squares.max())


def _typical(squares: Array, dimensions: Array) -> float:
    """The median of q/v over the median of a chi-squared on its row's k."""
    distinct, at = np.unique(dimensions, return_inverse=True)
    return float(np.median(squares / stats.chi2.median(distinct)[at])) if len(at) else 1.0


def _shown(rows: list[tuple]) -> tuple[Array, Array, Array]:
    """q, k and the sizes of the rows that show any noise, from those of each block."""
    squares, dimensions, sizes = map(np.concatenate, zip(*rows, strict=True))
    shown = _shows_noise(squares, dimensions)
    return squares[shown], dimensions[shown].astype(int), sizes[shown]


def learn_levels(
    rows: list[tuple], root: Root, regressors: Array, sampling: Array | None
) -> tuple[Levels, float]:
    """The levels, and the `least` of `BySize.of`. `rows` holds each block's q, k and sizes."""
    (squares, dimensions, sizes), least = _shown(rows), 0.0
    if sampling is not None and len(sizes):
        stationary, complete = root.lower @ root.lower.T, np.ones((1, len(regressors)), dtype=bool)
        weights = Predictor(complete, regressors, root).weights.dense
        known = np.vdot(weights, sampling) / np.vdot(weights, stationary)
        least = min(float(known / np.mean(squares / dimensions)), 1)
    by_size = BySize.of(squares / dimensions, sizes, least)
    typical = _typical(squares / by_size(sizes), dimensions)
    return Levels(root, regressors, by_size, typical), least
