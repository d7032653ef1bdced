"""A stationary model of the noise, as a non-negative mix of simple covariances, and its cycle.

Ridge shrinks towards it. See "Ridge QLD: the noise" and "Seasons" in docs/maths.md.
"""

from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from scipy import stats
from scipy.linalg import blas, lapack, toeplitz
from scipy.optimize import nnls

from ..exceptions import EstimationError, InputWarning, Notice
from ..panel.core import Panel
from ..panel.design import Design
from ..tools.linalg import Array
from .masked.solving import products_with_steps

#: Each part is an AR(1) with this correlation, in levels or in first differences. They run from
#: white noise and a random walk to a linear trend, and a short panel gets only the first few.
_PARTS = (
    *(("levels", 0.0), ("differences", 0.0), ("levels", 0.5), ("differences", 0.6)),
    *(("levels", 0.8), ("levels", 0.93), ("differences", 0.9), ("differences", 1.0)),
)
_TREND = _PARTS.index(("differences", 1.0))
#: With a season, the correlations from one cycle to the next. Beyond this many periods, a cycle
#: also gets a smooth part.
_BY_CYCLE, _SMOOTH_BEYOND = (0.7, 1.0), 4
#: The share that is taken of each step of Fisher scoring. Short steps keep every part above zero on
#: the way. The last is whole, or on a long panel what is left of the first guess would pass for a
#: trend. More steps did not change the errors on real panels.
_STEP_LENGTHS = 0.8, 0.8, 0.8, 1.0
#: A trace of white noise keeps a mix of trends and seasons invertible.
_LEAST_WHITE = 1e-8
#: The likelihood is summed over runs of at least this many periods and cycles. Its cost grows with
#: the cube of their length, and the longest lags say little about the mix.
_RUN_PERIODS, _RUN_CYCLES = 84, 3
#: A shorter panel than this many cycles cannot show that noise repeats.
FEWEST_CYCLES = 1.3
#: The controls show a cycle if its test rejects at this level.
_CYCLE_LEVEL = 0.005
#: That test needs so many periods. With so many controls for each, S is shrunk by under 5%.
_FEWEST_PERIODS, _CONTROLS_EACH = 11, 38


def variograms(n_periods: int, span: int, season: int) -> Array:
    """Parts × lags below `span`: γ(l) = Var(u_t+l - u_t) / 2.

    An AR(1) in levels has 1 - r^l. One in differences has the sum of (l - |j|) r^|j| / 2 over j.
    """
    lags, parts = np.arange(span), []
    for kind, r in _PARTS[: max(n_periods - 1, 2)]:
        if kind == "levels":
            parts.append(1.0 - r**lags)
        else:
            parts.append(np.append(0, np.cumsum(np.cumsum(r ** lags[:-1]) - 0.5)))
    if season:
        parts += [1.0 - (lags % season == 0) * r ** (lags // season) for r in _BY_CYCLE]
    if season > _SMOOTH_BEYOND:
        parts.append(1 - np.exp(-2 * np.sin(np.pi * lags / season) ** 2))
    return np.array(parts)


def of_differences(variogram: Array, times: Array) -> Array:
    """-DΓD', the covariance of first differences. Γ holds γ, whose last axis is the lag."""
    if variogram.ndim == 1 and times[-1] - times[0] == len(times) - 1:  # Evenly spaced periods.
        own = variogram[: len(times)]
        return toeplitz(np.diff(np.append(own[1], own), 2))
    lags = np.abs(times[:, None] - times)
    return np.diff(np.diff(np.take(-variogram, lags, axis=-1)), axis=-2)


def of_levels(differences: Array) -> Array:
    """A T × T covariance of paths whose differences have this one. Their level is arbitrary."""
    levels = np.zeros((len(differences) + 1,) * 2)
    np.cumsum(differences, axis=1, out=levels[1:, 1:])
    for row, above in zip(levels[1:], levels, strict=False):  # Far quicker than NumPy's, by column.
        row += above
    levels += np.diag(differences).mean()
    return levels


class Mix(NamedTuple):
    """A fitted mix of the `variograms`."""

    #: By lag.
    variogram: Array
    #: θ, the variance of the units' own linear trends, whose part of the variogram is θ l² / 2.
    trend: float

    @classmethod
    def of(cls, sample: Array, design: Design) -> Self:
        """The mix with the highest Gaussian likelihood, for a covariance of first differences."""
        times, size = design.times, np.diag(sample).mean()
        season = design.season if shows_cycle(design, design.season) else 0
        shape = design.n_periods, int(times[-1]) + 1, season
        n_runs = max(len(sample) // max(_RUN_PERIODS, _RUN_CYCLES * design.season), 1)
        length = len(sample) // n_runs
        alike: dict[bytes, list[Array]] = {}  # Runs with the same spacing share their Σ.
        for first in np.linspace(0, len(sample) - length, n_runs).astype(int):
            own = slice(first, first + length)
            spacing = (times[first : first + length + 1] - times[first]).astype(int)
            alike.setdefault(spacing.tobytes(), []).append(sample[own, own] / size)
        runs = [(len(own), _parts(shape, at), np.mean(own, axis=0)) for at, own in alike.items()]
        variances = np.einsum("ptt->p", runs[0][1]) / length
        mix = 1 / (len(variances) * variances)
        for step in _STEP_LENGTHS:
            by_run = [n * np.vstack(scoring_sums(parts, own, mix)) for n, parts, own in runs]
            sums = np.sum(by_run, axis=0)
            mix += step * (_non_negative(sums[:-1], sums[-1]) - mix)
        mix[0] += _LEAST_WHITE
        has_trend = design.n_periods - 1 > _TREND
        return cls(size * mix @ variograms(*shape), size * mix[_TREND] if has_trend else 0.0)

    def without_trend(self) -> Array:
        """The rest of the variogram."""
        return self.variogram - self.trend * np.arange(len(self.variogram)) ** 2 / 2


@lru_cache(maxsize=4)  # Each fit asks for the same ones several times, and so do its refits.
def _parts(shape: tuple[int, int, int], spacing: bytes) -> Array:
    return of_differences(variograms(*shape), np.frombuffer(spacing, int))


def scoring_sums(parts: Array, sample: Array, mix: Array) -> tuple[Array, Array]:
    """tr(Σ⁻¹B_jΣ⁻¹B_k) and tr(Σ⁻¹B_jΣ⁻¹Ŝ), for the `parts` B and their `mix` Σ.

    One step of Fisher scoring on the Gaussian likelihood of the `sample` covariance Ŝ is the
    regression that has these as its normal equations.
    """
    covariance = (mix @ parts.reshape(len(parts), -1)).reshape(sample.shape)
    whiten = lapack.dtrtri(np.linalg.cholesky(covariance), lower=True)[0]

    def whitened(matrices: Array) -> Array:
        """L⁻¹ML'⁻¹ as a row for each symmetric M. A triangular product costs half of a full one."""
        half = blas.dtrmm(1, whiten, matrices.reshape(-1, len(whiten)).T, lower=True).T
        half = half.reshape(matrices.shape).swapaxes(1, 2).reshape(half.shape)
        return blas.dtrmm(1, whiten, half.T, lower=True).T.reshape(len(matrices), -1)

    regressors = whitened(parts)
    return regressors @ regressors.T, regressors @ whitened(sample[None])[0]


def _non_negative(gram: Array, cross: Array) -> Array:
    """Non-negative least squares from its normal equations, which few periods leave singular."""
    scale = np.sqrt(np.diag(gram))
    root = np.linalg.cholesky(gram / np.outer(scale, scale) + 1e-9 * np.eye(len(gram)))
    return nnls(root.T, np.linalg.solve(root, cross / scale), maxiter=1000)[0] / scale


def shows_cycle(design: Design, season: int) -> bool:
    """Whether the panel is long enough to show a cycle of so many periods."""
    return bool(0 < FEWEST_CYCLES * season <= design.times[-1] + 1)


def cycle_notices(design: Design) -> tuple[Notice, ...]:
    """Warn of a cycle that ridge is told of, but cannot see."""
    if not design.season or shows_cycle(design, design.season):
        return ()
    finding = (
        f"The panel is shorter than {FEWEST_CYCLES} cycles of {design.season} periods, so "
        "ridge learns how its noise persists, but not how it repeats."
    )
    return (Notice(InputWarning, "short of a cycle", finding),)


def cycle_of_controls(panel: Panel) -> int:
    """The cycle in the controls' two-way residuals, or 0 if they show none.

    Ridge's covariance shows a cycle by itself if the controls far outnumber the periods.
    """
    design = panel.design
    if not _FEWEST_PERIODS <= design.n_periods > panel.n_never_treated / _CONTROLS_EACH:
        return 0
    with suppress(EstimationError):  # The fit itself will say why the controls do not suffice.
        products, weights = products_with_steps(panel, lambda _, steps: steps)
        scale = np.sqrt(np.where(weights > 0, weights, 1))
        return clearest_cycle(products / np.outer(scale, scale), design.times[1:])
    return 0


def clearest_cycle(sample: Array, times: Array) -> int:
    """The m at which the places in the cycle most clearly take a share of the variance, or 0.

    `sample` is a covariance of first differences, which end at some `times`. The share is how far
    the correlation at multiples of m exceeds that at other lags, times 1 - 1/m. A single factor can
    make all units move alike, so its F test counts periods and not units. F is halved, since
    differencing white noise doubles its variance at the shortest cycle.
    """
    apart = np.abs(times[:, None] - times).ravel()
    pairs = np.bincount(apart) / 2
    lags = np.arange(2, len(sample) // 2 + 1)
    if len(lags := lags[pairs[lags] > 0]) < 4 or not np.diag(sample).any():
        return 0
    sums = np.bincount(apart, sample.ravel())[lags] / 2 / np.diag(sample).mean()
    pairs, multiple = pairs[lags], lags % lags[:, None] == 0
    excess = multiple @ sums / (multiple @ pairs) - ~multiple @ sums / np.maximum(
        ~multiple @ pairs, 1
    )
    shares = np.clip(excess * (1 - 1 / lags), 0, 0.99)
    pvalues = stats.f.sf((1 + len(sample) / lags * shares / (1 - shares)) / 2, lags - 1, pairs)
    if not (clear := pvalues < _CYCLE_LEVEL).any():
        return 0
    # A multiple of the cycle explains as much, so Schwarz's criterion chooses among them.
    schwarz = len(sample) * np.log(1 - shares) + lags * np.log(len(sample))
    best = np.where(clear, schwarz, np.inf).argmin()
    return int(lags[best])
