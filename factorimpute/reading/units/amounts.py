"""Sales and counts as they come: refunds and exposures."""

from functools import partial
from typing import Any

import numpy as np

from ...exceptions import InputError
from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.design import Design
from ...tools.linalg import Array
from ...tools.messages import count
from ..columns import cells
from ..columns.rows import Long, Rows
from .weights import named_cells

#: An outcome that is negative in a larger share of its cells is no amount with refunds.
_REFUNDS = 0.1
#: Outcomes that grow with a larger power of the exposure are not proportional to it.
_STEEPEST = 3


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
            f"{names.outcome!r} is proportional to its exponential. Give it in levels. If it is "
            "in levels, multiply it by 100, which changes no effect."
        )


def _is_in_logarithms(panel: Panel) -> bool:
    """From regressions of the units' log mean outcomes on their exposures z, and on log z.

    The first slope is then near one, and the second is near the mean of z.
    """
    if not panel.sum(lambda b: int(np.any(np.round(b.seen_cells * b.exposure, 9) % 1))):
        return False  # Whole numbers are no logarithms.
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
