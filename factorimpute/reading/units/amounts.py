"""Sales and counts as they come: refunds, exposures, and units that open or close."""

from functools import partial
from typing import Any

import numpy as np
from scipy.stats import hypergeom

from ...exceptions import InputError
from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.design import Design
from ...tools.linalg import Array
from ...tools.messages import count, listing
from ..columns import cells
from ..columns.rows import Long, Rows
from ..log import Log, drop
from .weights import named_cells

#: An outcome that is negative in a larger share of its cells is no amount with refunds.
_REFUNDS = 0.1
#: A run of zeros has at least so many periods, and at most this chance among all the open units.
_SHORTEST_RUN, _CHANCE = 3, 1e-3
#: In so many cells next to a run, a unit is large: it has this mean in whole numbers, and this
#: share of its usual outcome. Otherwise it has only grown from nothing, or dwindled.
_NEXT, _LARGE, _OF_USUAL = 7, 5, 0.1
#: Openings and closures are part of what is studied if they befall a larger share of the units, or
#: if the treated have more of them than the controls, with a p-value below the second number.
_ACCIDENTS, _BY_TREATMENT = 0.25, 0.01
#: Outcomes that grow with a larger power of the exposure are not proportional to it.
_STEEPEST = 3
OPENS_OR_CLOSES = "opens or closes, to judge by a long run of zeros at its start or end"


def without_openings(panel: Panel, log: Log) -> tuple[Panel, Log]:
    """Leave out the few units that did not exist yet at the start, or any more at the end.

    No model of the other units says what their outcomes would have been. Unlike every other rule,
    this one reads treated outcomes, and so it stands back where treatment may be the cause.
    """
    if panel.names.individuals or not panel.sum(_has_zeros):
        return panel, log
    positive, seen = panel.sum(_positive_and_seen)
    shares = positive / np.maximum(seen, 1)
    runs = partial(_opens_and_closes, shares >= np.median(shares) / 2, _CHANCE / seen.max())
    (n_controls, *of_controls), (n_treated, *of_treated) = panel.sum(partial(_tally, runs))
    n_units, found = n_controls + n_treated, np.add(of_controls, of_treated)
    chance = hypergeom.sf(np.subtract(of_treated, 1), n_units, found, n_treated)
    accidents = (np.less(of_treated, 2) | (chance > _BY_TREATMENT)) & (found > 0)
    accidents &= found <= max(_ACCIDENTS * n_units, 1)
    if not accidents.any():
        return panel, log

    def keeps(block: Block) -> Array:
        return ~runs(block)[accidents].any(axis=0)

    if n_treated and not panel.sum(lambda b: int(not b.never_treated and keeps(b).any())):
        treated = panel.sum(lambda b: [] if b.never_treated else list(b.units))
        raise InputError(
            f"{panel.names.outcome!r} is large in the treated {count(len(treated), 'unit')} "
            f"({listing(treated)}) but for a long run of zeros at the start or the end, as if it "
            "had opened or closed. Leave out the rows in which it did not exist. If the zeros are "
            "real, add 1 to the outcome, which changes no additive effect."
        )
    lost = panel.sum(lambda b: {b.cohort: int((~b.seen_cells[~keeps(b)]).sum())})
    log = log._replace(gaps={g: n - lost.get(g, 0) for g, n in log.gaps.items()})
    return drop(panel, log, keeps, OPENS_OR_CLOSES)


def _has_zeros(block: Block) -> int:
    zero = block.outcome == 0
    return int((zero if block.seen is None else zero & block.seen).any())


def _positive_and_seen(block: Block) -> Array:
    return np.array([(block.outcome > 0).sum(axis=0), block.seen_cells.sum(axis=0)])


def _tally(runs: Any, block: Block) -> Array:
    """For the controls and then the treated: the units, those that open, and those that close."""
    return np.outer(
        [block.never_treated, not block.never_treated], [len(block), *runs(block).sum(axis=1)]
    )


def _opens_and_closes(trading: Array, rare: float, block: Block) -> Array:
    """2 × units flags of the runs of zeros in the `trading` periods whose chance is `rare`.

    A unit's *life* lies between its first and last outcomes other than zero. A run of k zeros has
    the chance pᵏ. Here p is the share of zeros in its life, or Cantelli's bound v / (v + m²) for
    the mean m and the variance v there, if that is less. A long pause within the life explains a
    run too, since the unit may only be out of season.
    """
    seen = block.seen_cells & trading
    outcome = block.outcome * seen
    before = ~np.logical_or.accumulate(outcome != 0, axis=1)
    after = ~np.logical_or.accumulate(outcome[:, ::-1] != 0, axis=1)[:, ::-1]
    runs = np.array([(before & seen).sum(axis=1), (after & seen).sum(axis=1)])
    if (runs < _SHORTEST_RUN).all():
        return np.zeros(runs.shape, dtype=bool)
    life = seen & ~before & ~after
    n_cells = np.maximum(life.sum(axis=1), 1)
    mean = outcome.sum(axis=1) / n_cells
    variance = ((outcome - mean[:, None]) ** 2 * life).sum(axis=1) / n_cells
    whole = (outcome % 1 == 0).all(axis=1)
    place = np.cumsum(life, axis=1)
    edges = np.array([place <= _NEXT, place > n_cells[:, None] - _NEXT])
    beside = (outcome * edges).sum(axis=2) / np.minimum(n_cells, _NEXT)
    large = (variance > 0) & (mean > 0) & (beside > np.maximum(_LARGE * whole, _OF_USUAL * mean))
    variance = np.maximum(variance, whole * mean)  # A count varies at least as Poisson's does.
    bound = np.where(n_cells >= _SHORTEST_RUN, variance, np.inf)
    zeros = np.cumsum(life & (outcome == 0), axis=1)
    pause = (zeros - np.maximum.accumulate(zeros * (outcome != 0), axis=1)).max(axis=1)
    chance = np.minimum(
        (zeros[:, -1] + 1) / (n_cells + 2), 1 / (1 + mean**2 / np.maximum(bound, 1e-300))
    )
    return large & (runs >= np.maximum(_SHORTEST_RUN, 2 * pause)) & (chance**runs < rare)


def n_negative(panel: Panel) -> tuple[int, int]:
    """The untreated cells below zero, and those that are not zero."""
    return panel.remember("negative", lambda: panel.sum(partial(_signs, panel.design)))


def _signs(design: Design, block: Block) -> tuple[int, int]:
    outcome = block.observed * design.untreated(block)
    return int(np.count_nonzero(outcome < 0)), int(np.count_nonzero(outcome))


def is_an_amount(panel: Panel) -> bool:
    """Whether the untreated outcomes are positive or zero, but for a few refunds."""
    negative, not_zero = n_negative(panel)
    return negative <= _REFUNDS * not_zero


def require_proportions(panel: Panel) -> None:
    """Refuse an outcome from which no size can be learned, and an exposure in logarithms."""
    names = panel.names
    if not is_an_amount(panel):
        raise InputError(
            f"The outcome {names.outcome!r} is negative in {count(n_negative(panel)[0], 'cell')}, "
            "which is too many for refunds. Multiplicative effects need an amount, so fit it in "
            "levels, without a logarithm or a difference. Or leave out that option."
        )
    if names.exposure is not None and _is_in_logarithms(panel):
        raise InputError(
            f"The exposure {names.exposure!r} seems to be a logarithm: across units, "
            f"{names.outcome!r} is proportional to its exponential. Give it in levels."
        )


def _is_in_logarithms(panel: Panel) -> bool:
    """From regressions of the units' log mean outcomes on their exposures z, and on log z.

    The first slope is then near one, and the second is near the mean of z.
    """
    gram = panel.sum(partial(_exposure_gram, panel.design))
    if (n_units := gram[0, 0]) < 5:
        return False
    means = gram[0, 1:] / n_units
    spread = gram[1:, 1:] / n_units - np.outer(means, means)
    if min(spread.diagonal()) <= 1e-12:
        return False
    on_level, on_log = spread[0, 1:] / spread.diagonal()[1:]
    error = np.sqrt(max(spread[0, 0] / spread[2, 2] - on_log**2, 0) / (n_units - 2))
    return bool(0.5 < on_level < 2 and on_log > max(_STEEPEST, 1 + 4 * error))


def _exposure_gram(design: Design, block: Block) -> Array:
    """Σ rr' over the units with a size, for r = (1, log mean outcome, z, log z)."""
    untreated = design.untreated(block)
    shown = (block.outcome * untreated).sum(axis=1) > 0
    outcome, exposure = (
        np.mean(np.asarray(values)[shown], axis=1, where=untreated[shown])
        for values in (block.outcome, block.exposure)
    )
    rows = np.array([shown[shown], np.log(outcome), exposure, np.log(exposure)])
    return rows @ rows.T


def require_exposures(long: Long, exposure: Any) -> None:
    """Refuse a negative exposure, and one of zero in a cell that has events."""
    empty = long.rows.sum(partial(_not_exposed, long.unit, long.calendar.name, exposure))
    if empty[-1]:
        raise InputError(
            f"The exposure {exposure!r} is negative, or zero where the outcome is not, in "
            f"{named_cells(*empty)}. Give it in levels, and not as a logarithm. Or correct those "
            "rows, or leave them out."
        )


def _not_exposed(unit: Any, time: Any, exposure: Any, rows: Rows) -> tuple:
    values = cells.numbers(rows.frame[exposure], exposure)
    empty = (values < 0) | ((values == 0) & (rows.outcome != 0))
    at = np.flatnonzero(np.isfinite(rows.outcome) & empty)
    return *(list(rows.frame[key].iloc[at[:5]]) for key in (unit, time)), len(at)
