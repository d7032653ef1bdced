"""A model of noise that repeats: a mix of simple covariances, fitted to the controls.

With ``season=``, ridge shrinks towards it, and the rule for thin samples takes its shape from it.
See "Seasons" in docs/maths.md.
"""

import numpy as np
from scipy import stats
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from ..exceptions import InferenceWarning, InputWarning, Notice
from ..panel.design import Design
from ..tools.linalg import Array

#: The mix has an AR(1) with each of these correlations: in levels, from one cycle to the next, and
#: in first differences. They run from white noise to a random walk and a linear trend.
_IN_LEVELS, _BY_CYCLE, _IN_DIFFERENCES = (0, 0.5, 0.8, 0.93), (0.7, 1), (0, 0.6, 0.9, 1)
#: A shorter panel than this many cycles cannot show that noise repeats.
FEWEST_CYCLES = 1.3
#: More steps of Fisher scoring did not change the errors on real panels.
_STEPS = 4
#: The likelihood is summed over runs of at least this many periods and cycles. Its cost grows with
#: the cube of their length, and the longest lags say little about the mix.
_RUN_PERIODS, _RUN_CYCLES = 84, 3
#: A trace of white noise keeps a purely seasonal mix invertible.
_LEAST_WHITE = 1e-8
#: A cycle is named if its test rejects at this level, and if shrinking S takes away this much of
#: its correlation.
_CYCLE_LEVEL, _LOST_CORRELATION = 0.005, 0.05


def shows_cycle(design: Design) -> bool:
    """Whether the panel is long enough for the seasonal parts."""
    return bool(0 < FEWEST_CYCLES * design.season <= design.times[-1] + 1)


def cycle_notices(steps: Array, share: float, design: Design) -> tuple[Notice, ...]:
    """Warn of a cycle that ridge is not told of, or cannot see.

    `steps` is the covariance of the controls' residuals in first differences, and `share` is the
    shrinkage of S. With many controls that is small, and S shows the cycle by itself.
    """
    if design.season and not shows_cycle(design):
        finding = (
            f"The panel is shorter than {FEWEST_CYCLES} cycles of {design.season} periods, so "
            "ridge learns how its noise persists, but not how it repeats."
        )
        return (Notice(InputWarning, "short of a cycle", finding),)
    season, correlation = clearest_cycle(steps, design.times[1:])
    if not season or (design.season and not design.season % season):
        return ()
    finding = (
        f"The controls' residuals repeat every {season} periods. Ridge is not told of that cycle, "
        "so it can be many times noisier than it need be."
    )
    notice = Notice(InferenceWarning, "cycle", finding, f"Pass season={season}.")
    return (notice,) * bool(share * correlation > _LOST_CORRELATION)


def clearest_cycle(sample: Array, times: Array) -> tuple[int, float]:
    """The m with the clearest differences between places in the cycle, and their share of variance.

    `sample` is a covariance of first differences, which end at some `times`. The share is how far
    the correlation at multiples of m exceeds that at other lags, times 1 - 1/m. A single factor can
    make all units move alike, so its F test counts periods and not units. F is halved, since
    differencing white noise doubles its variance at the shortest cycle.
    """
    apart = np.abs(times[:, None] - times).ravel()
    pairs, lags = np.bincount(apart) / 2, np.arange(2, len(sample) // 2 + 1)
    if len(lags := lags[pairs[lags] > 0]) < 4 or not np.diag(sample).any():
        return 0, 0.0
    sums = np.bincount(apart, sample.ravel())[lags] / 2 / np.diag(sample).mean()
    pairs, multiple = pairs[lags], lags % lags[:, None] == 0
    excess = multiple @ sums / (multiple @ pairs) - ~multiple @ sums / np.maximum(
        ~multiple @ pairs, 1
    )
    shares = np.clip(excess * (1 - 1 / lags), 0, 0.99)
    pvalues = stats.f.sf((1 + len(sample) / lags * shares / (1 - shares)) / 2, lags - 1, pairs)
    if not (clear := pvalues < _CYCLE_LEVEL).any():
        return 0, 0.0
    # A multiple of the cycle explains as much, so Schwarz's criterion chooses among them.
    schwarz = len(sample) * np.log(1 - shares) + lags * np.log(len(sample))
    best = np.where(clear, schwarz, np.inf).argmin()
    return int(lags[best]), float(shares[best])


def variograms(design: Design) -> Array:
    """Parts × lags: γ(l) = Var(u_t+l - u_t) / 2. The first part is white noise.

    An AR(1) in levels has 1 - r^l. One in differences has the sum of (l - |j|) r^|j| / 2 over j.
    """
    lags, season = np.arange(design.times[-1] + 1), design.season
    parts = [1.0 - r**lags for r in _IN_LEVELS]
    if shows_cycle(design):
        parts += [1.0 - (lags % season == 0) * r ** (lags // season) for r in _BY_CYCLE]
    steps = [np.cumsum(r ** lags[:-1]) - 0.5 for r in _IN_DIFFERENCES]
    summed = [np.append(0, np.cumsum(step)) for step in steps]
    return np.array(parts + summed)


def of_differences(variogram: Array, times: Array) -> Array:
    """-DΓD', the covariance of first differences. Γ holds γ, whose last axis is the lag."""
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


def scoring_sums(parts: Array, sample: Array, mix: Array) -> tuple[Array, Array]:
    """tr(Σ⁻¹B_jΣ⁻¹B_k) and tr(Σ⁻¹B_jΣ⁻¹Ŝ), for the `parts` B and their `mix` Σ.

    One step of Fisher scoring on the Gaussian likelihood of the `sample` covariance Ŝ is the
    regression that has these as its normal equations.
    """
    root = np.linalg.cholesky(np.tensordot(mix, parts, 1))
    whiten = solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)
    regressors = (whiten @ parts @ whiten.T).reshape(len(parts), -1)
    return regressors @ regressors.T, regressors @ (whiten @ sample @ whiten.T).ravel()


def fitted_variogram(sample: Array, design: Design) -> Array:
    """By lag: the non-negative mix of `variograms` that fits a covariance of first differences."""
    every, times, size = variograms(design), design.times, np.diag(sample).mean()
    n_runs = max(len(sample) // max(_RUN_PERIODS, _RUN_CYCLES * design.season), 1)
    alike: dict[bytes, list[Array]] = {}  # Runs with the same spacing share their Σ.
    for run in np.array_split(np.arange(len(sample)), n_runs):
        own = slice(run[0], run[-1] + 1)
        spacing = times[run[0] : run[-1] + 2] - times[run[0]]
        alike.setdefault(spacing.tobytes(), []).append(sample[own, own] / size)
    runs = [
        (len(own), of_differences(every, np.frombuffer(spacing, times.dtype)), np.mean(own, axis=0))
        for spacing, own in alike.items()
    ]
    mix = np.full(len(every), 1 / (2 * len(every))) / every[:, 1]
    for _ in range(_STEPS):
        sums = np.sum(
            [n * np.vstack(scoring_sums(parts, own, mix)) for n, parts, own in runs], axis=0
        )
        mix = _non_negative(sums[:-1], sums[-1])
        mix[0] += _LEAST_WHITE
    return size * mix @ every


def _non_negative(gram: Array, cross: Array) -> Array:
    """Non-negative least squares from its normal equations, which few periods leave singular."""
    scale = np.sqrt(np.diag(gram))
    root = np.linalg.cholesky(gram / np.outer(scale, scale) + 1e-10 * np.eye(len(gram)))
    return nnls(root.T, np.linalg.solve(root, cross / scale), maxiter=1000)[0] / scale
