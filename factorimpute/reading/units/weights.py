"""Weights, which may change over time, and the refusals of cells that cannot be weighted."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import InputError
from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.design import Design
from ...tools.linalg import Array
from ...tools.messages import count, listing, text
from ..columns import cells
from ..columns.rows import Long, Rows

ZERO_WEIGHT = "zero weight"


def negative_weights(name: object, units: pd.Index, periods: pd.Index) -> InputError:
    """The error for some cells, which are given by their units and periods."""
    return InputError(
        f"The weights {name!r} are negative in {named_cells(units, periods)}. Weights must be zero "
        "or more."
    )


def require_exposures(long: Long, exposure: Any) -> None:
    """Refuse exposures that are not above zero."""
    empty = long.rows.sum(partial(_not_exposed, long.unit, long.calendar.name, exposure))
    if empty[-1]:
        raise InputError(
            f"The exposure {exposure!r} is zero or negative in {named_cells(*empty)}. Give it in "
            "levels, and not as a logarithm. Leave out the rows in which nothing was exposed."
        )


def _not_exposed(unit: Any, time: Any, exposure: Any, rows: Rows) -> tuple:
    empty = cells.numbers(rows.frame[exposure], exposure) <= 0
    at = np.flatnonzero(np.isfinite(rows.outcome) & empty)
    return *(list(rows.frame[key].iloc[at[:5]]) for key in (unit, time)), len(at)


def negative_cells(design: Design, block: Block) -> Array:
    """Flag the untreated cells whose outcome is below zero."""
    return (block.in_levels(block.observed) < 0) & design.untreated(block)


def require_not_negative(panel: Panel) -> None:
    """Refuse untreated outcomes below zero, from which no size can be learned."""

    def negative(block: Block) -> tuple:
        unit, period = np.nonzero(negative_cells(panel.design, block))
        return list(block.units[unit[:5]]), list(panel.names.periods[period[:5]]), len(unit)

    if (found := panel.sum(negative))[-1]:
        raise InputError(
            f"The outcome {panel.names.outcome!r} is negative in {named_cells(*found)}, and "
            "multiplicative effects need zero or more. Fit it in levels, without a logarithm or "
            "a difference. If it is a net amount, fit its parts, or leave out that option."
        )


def named_cells(units: Any, periods: Any, n_cells: int | None = None) -> str:
    """Count some cells, unless `n_cells` has, and name the first few."""
    n_cells = n_cells or len(units)
    pairs = zip(units[:5], periods[:5], strict=True)
    shown = listing([f"{text(unit)} in {text(period)}" for unit, period in pairs], total=n_cells)
    return f"{count(n_cells, 'cell')} ({shown})"


def with_mean_weights(block: Block) -> Block:
    """After some cells have gone, split the others' weights anew."""
    if block.relative_weights is None:
        return block
    weights, relative = mean_and_relative(block.weigh(block.relative_weights), ~block.seen_cells)
    return replace(block, weights=weights, relative_weights=relative)


def mean_and_relative(weights: Array, unseen: Array | None) -> tuple[Array, Array]:
    """Each unit's mean weight over its seen cells, and each cell's weight over that mean."""
    seen = np.ones(weights.shape, dtype=bool) if unseen is None else ~unseen
    n_seen = seen.sum(axis=1)
    means = np.where(n_seen, weights.sum(axis=1, where=seen) / np.maximum(n_seen, 1), 1)
    return means, np.where(seen, weights / means[:, None], 1)
