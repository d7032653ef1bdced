"""Whether the controls' noise repeats. See "Seasons" in docs/maths.md."""

import numpy as np
from scipy import stats

from ..exceptions import InferenceWarning, InputWarning, Notice
from ..panel.design import Design
from ..tools.linalg import Array

#: A shorter panel than this many cycles cannot show that noise repeats.
FEWEST_CYCLES = 1.3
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
