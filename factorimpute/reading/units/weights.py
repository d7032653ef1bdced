"""Weights, which may change over time, and the refusals of cells that cannot be weighted."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import InputError
from ...panel.blocks import Block
from ...tools.linalg import Array
from ...tools.messages import count, listing, text

ZERO_WEIGHT = "zero weight"


def negative_weights(name: object, units: pd.Index, periods: pd.Index) -> InputError:
    """The error for some cells, which are given by their units and periods."""
    return InputError(
        f"The weights {name!r} are negative in {named_cells(units, periods)}. Weights must be zero "
        "or more."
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
