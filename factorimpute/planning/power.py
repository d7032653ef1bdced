"""The chance that a study finds an effect, from its backtests. See "Planning" in docs/maths.md."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special, stats

from ..tools.linalg import Array

#: Resamples of the windows behind the detectable effect's interval.
_DRAWS = 200
#: This share of the windows shows the present noise. On real panels 1/8 and 1/3 did a little worse.
_LATEST = 0.25
#: What stands in for an effect that is never detected, so that it can be interpolated.
_NEVER = 1e100
#: The curve is extended to this score, which Student's t reaches at no power worth asking for.
_FAR = 1e6


def n_windows(backtests: pd.DataFrame) -> float:
    """How many independent windows would fit end to end in the periods that these cover."""
    length = backtests["periods"].iloc[0]
    return 1 + float(np.minimum(np.diff(np.unique(backtests["start"])), length).sum() / length)


class PowerCurve(NamedTuple):
    """The least effects that some backtests would have found, and the chance that a study does.

    Of n such thresholds, the j-th has the normal score z = Φ⁻¹(j / (n + 1)). A study that is
    exchangeable with the backtests finds it with the chance Φ(z). But they overlap and share their
    shocks, so only k independent windows estimate the curve. The chance is therefore Student's
    T(z) on k - 1 degrees of freedom, which averages the power over the curve's own error.
    """

    #: Backtests × 2: with each error as it was, and with the other sign.
    thresholds: Array
    df: float
    #: The chance that the treated have any outcome but zero, without which no lift can show.
    ceiling: float

    @classmethod
    def of(cls, backtests: pd.DataFrame) -> Self:
        """From those of one study. A window with shorter intervals than the latest is scaled up."""
        df = max(n_windows(backtests) - 1, 1)
        thresholds = backtests[["needed", "mirrored"]].to_numpy(float)
        reaches, starts = pd.Series(thresholds.mean(axis=1), backtests.index), backtests["start"]
        now = reaches[starts.rank(method="dense", pct=True) > 1 - _LATEST].median()
        then = reaches.groupby(starts).transform("median").to_numpy()
        if 0 < now < np.inf:
            thresholds = thresholds * now / np.where((then > 0) & (then < now), then, now)[:, None]
        return cls(thresholds, df, 1 - backtests["chance_of_nothing"].mean())

    def points(self) -> tuple[Array, Array]:
        """Effects and their scores. At either end, the line from the median goes on."""
        effects = np.sort(np.minimum(self.thresholds.ravel(), _NEVER))
        scores = special.ndtri(np.arange(1, len(effects) + 1) / (len(effects) + 1))
        middle = np.median(effects)
        first, last = middle + (effects[[0, -1]] - middle) * _FAR / scores[-1]
        return np.r_[first, effects, last], np.r_[-_FAR, scores, _FAR]

    def detectable(self, power: float) -> float:
        """The smallest effect that is found with this chance."""
        effects, scores = self.points()
        effect = float(np.interp(special.stdtrit(self.df, power), scores, effects))
        return max(effect, 0.0) if effect < np.sqrt(_NEVER) and power <= self.ceiling else np.inf

    def power(self, effect: float, asked: float) -> float:
        """The chance that this effect is found, extrapolated no further than the power `asked`."""
        chance = special.stdtr(self.df, np.interp(effect, *self.points()))
        return float(min(chance, max(self.highest_power, asked), self.ceiling))

    @property
    def highest_power(self) -> float:
        """The chance at the last threshold. Beyond that, the backtests show nothing."""
        return float(special.stdtr(self.df, self.points()[1][-2]))


def detectable_range(
    backtests: pd.DataFrame, power: float, rng: np.random.Generator
) -> tuple[float, float, float]:
    """The detectable effect, and its 95% interval, which is Student's on a log scale.

    The standard error comes from resampling whole windows, and is scaled up to the number of
    independent ones.
    """
    curve = PowerCurve.of(backtests)
    effect = curve.detectable(power)
    windows = [curve.thresholds[at] for at in backtests.groupby("start").indices.values()]
    draws = rng.integers(len(windows), size=(_DRAWS, len(windows)))
    resamples = (np.concatenate([windows[j] for j in drawn]) for drawn in draws)
    effects = np.array([curve._replace(thresholds=own).detectable(power) for own in resamples])
    if len(windows) == 1 or not 0 < effects.min() <= effects.max() < np.inf:
        return effect, 0.0, np.inf
    error = np.log(effects).std() * np.sqrt(len(windows) / curve.df)
    factor = np.exp(stats.t.isf(0.025, curve.df) * error)
    return effect, effect / factor, effect * factor
