"""Observed and imputed outcomes for each treated unit and period."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..panel.blocks import Block
from ..panel.core import Names, Panel
from .operators import Imputer


def counterfactual(panel: Panel, imputer: Imputer) -> Any:
    """A frame indexed by unit and period, or a lazy Dask frame with those as columns."""
    frame = panel.partitions.frame(partial(_partition, panel.names, imputer))
    return frame.set_index(list(frame.columns[:2])) if panel.partitions.in_memory else frame


def _partition(names: Names, imputer: Imputer, blocks: list[Block]) -> pd.DataFrame:
    treated, n_periods = [block for block in blocks if not block.never_treated], len(names.periods)
    units = (
        blocks[0].units[:0].append([block.units for block in treated]) if blocks else pd.Index([])
    )
    empty = np.zeros((0, n_periods))
    observed = np.vstack([empty, *(block.outcome for block in treated)])
    effect = np.vstack([empty, *(imputer.values(block)[:, :n_periods] for block in treated)])
    cohort = np.repeat(
        [block.cohort for block in treated], [len(block) for block in treated]
    ).astype(int)
    order = units.argsort() if units.dtype != object else units.astype(str).argsort()
    period, cohort = np.tile(np.arange(n_periods), len(units)), np.repeat(cohort[order], n_periods)
    values = {
        "cohort": names.periods[cohort],
        "event_time": period - cohort,
        "observed": observed[order].ravel(),
        "imputed": (observed - effect)[order].ravel(),
        "effect": effect[order].ravel(),
    }
    keys = {names.unit: units[order].repeat(n_periods), names.periods.name: names.periods[period]}
    return pd.DataFrame({f"{k}_" if k in values else k: v for k, v in keys.items()} | values)
