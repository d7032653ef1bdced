"""Whether the controls' noise repeats. See "Seasons" in docs/maths.md."""

from contextlib import suppress
from functools import partial

import numpy as np
from scipy import stats

from ..exceptions import EstimationError, InputWarning, Notice
from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.design import Design
from ..tools.linalg import Array
from .masked.control_sample import informing
from .masked.projection import ProjectionFit
from .masked.solving import two_way

#: A shorter panel than this many cycles cannot show that noise repeats.
FEWEST_CYCLES = 1.3
#: The controls show a cycle if its test rejects at this level.
_CYCLE_LEVEL = 0.005
#: That test needs so many periods. With so many controls for each, S is shrunk by under 5%.
_FEWEST_PERIODS, _CONTROLS_EACH = 11, 38


def shows_cycle(design: Design) -> bool:
    """Whether the panel is long enough for the seasonal parts."""
    return bool(0 < FEWEST_CYCLES * design.season <= design.times[-1] + 1)


def cycle_notices(design: Design) -> tuple[Notice, ...]:
    """Warn of a cycle that ridge is told of, but cannot see."""
    if not design.season or shows_cycle(design):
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
        products, weights = panel.sum(partial(_steps, two_way(panel, with_paths=False)))
        scale = np.sqrt(np.where(weights > 0, weights, 1))
        return clearest_cycle(products / np.outer(scale, scale), design.times[1:])
    return 0


def _steps(fit: ProjectionFit, block: Block) -> tuple[Array, Array] | None:
    """Σ w Δe Δe' over some controls, and the weight behind each difference."""
    design = fit.controls.design
    if not design.informs(block):
        return None
    cells = informing(design, block)
    pairs = 1.0 * (cells[:, 1:] & cells[:, :-1])
    steps = np.diff(fit.terms(fit.params, block).residuals) * pairs
    return block.gram([steps]), block.total(pairs)


def clearest_cycle(sample: Array, times: Array) -> int:
    """The m at which the places in the cycle most clearly take a share of the variance, or 0.

    `sample` is a covariance of first differences, which end at some `times`. The share is how far
    the correlation at multiples of m exceeds that at other lags, times 1 - 1/m. A single factor can
    make all units move alike, so its F test counts periods and not units. F is halved, since
    differencing white noise doubles its variance at the shortest cycle.
    """
    apart = np.abs(times[:, None] - times).ravel()
    pairs, lags = np.bincount(apart) / 2, np.arange(2, len(sample) // 2 + 1)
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
