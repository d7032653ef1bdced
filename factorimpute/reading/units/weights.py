"""Reading the weights: one for each unit, or one for each cell if they change over time."""

import numpy as np
import pandas as pd

from ...exceptions import InputError
from ...tools.linalg import Array
from ...tools.messages import count, listing, text
from ..columns import cells
from ..columns.layout import Layout, changes_within_rows
from .settings import Faults, WideSettings

ZERO_WEIGHT = "zero weight"


def read_weights(
    settings: WideSettings, frame: pd.DataFrame, layout: Layout, faults: Faults
) -> tuple[Array | None, int]:
    """The weights, and the number of units in which they change."""
    if settings.weights is None:
        return None, 0
    wide = layout.wide(cells.numbers(frame[settings.weights], settings.weights))
    if (wide < 0).any():
        unit, period = np.nonzero(wide < 0)
        periods = settings.calendar.labels[settings.kept]
        raise negative_weights(settings.weights, layout.units[unit], periods[period])
    largest, n_changing = wide[:, 0], 0
    if changes_within_rows(wide):
        largest = np.fmax.reduce(wide, axis=1)
        n_changing = int((largest > np.fmin.reduce(wide, axis=1)).sum())
    faults.record(largest == 0, ZERO_WEIGHT)
    present = True if layout.rows is None else layout.rows >= 0
    missing = ~np.isfinite(wide) & (present | settings.keep)
    reason = f"missing or infinite {settings.weights}"
    if not settings.changing_weights:
        faults.record_for_unit(missing, reason)
        return largest, n_changing
    faults.record(missing, reason)
    faults.record(wide == 0, "zero weight in the period")
    return wide, n_changing


def negative_weights(name: object, units: pd.Index, periods: pd.Index) -> InputError:
    """The error for some cells, which are given by their units and periods."""
    return InputError(
        f"The weights {name!r} are negative in {named_cells(units, periods)}. Weights must be zero "
        "or more."
    )


def named_cells(units: pd.Index, periods: pd.Index) -> str:
    """Count some cells, and name the first few."""
    pairs = zip(units[:5], periods[:5], strict=True)
    shown = listing([f"{text(unit)} in {text(period)}" for unit, period in pairs], total=len(units))
    return f"{count(len(units), 'cell')} ({shown})"


def mean_and_relative(weights: Array, unseen: Array | None) -> tuple[Array, Array]:
    """Each unit's mean weight over its seen cells, and each cell's weight over that mean."""
    seen = np.ones(weights.shape, dtype=bool) if unseen is None else ~unseen
    n_seen = seen.sum(axis=1)
    means = np.where(n_seen, weights.sum(axis=1, where=seen) / np.maximum(n_seen, 1), 1)
    return means, np.where(seen, weights / means[:, None], 1)
