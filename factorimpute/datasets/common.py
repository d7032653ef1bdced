"""Pieces that the simulation designs share."""

import numpy as np
import pandas as pd

from ..tools.linalg import Array


def autoregress(shocks: Array, persistence: float, stationary: bool = True) -> Array:
    """An AR(1) along the last axis: with the shocks' own variance, or started from zero."""
    values = shocks.astype(float)
    weight = np.sqrt(1 - persistence**2) if stationary else 1.0
    for t in range(1, values.shape[-1] if persistence else 0):
        values[..., t] = persistence * values[..., t - 1] + weight * shocks[..., t]
    return values


def long_frame(shape: tuple[int, int], columns: dict[str, Array]) -> pd.DataFrame:
    """Stack arrays of units, or of units × periods, under id and time, both counted from 1."""
    keys = {"id": np.arange(1, shape[0] + 1), "time": np.arange(1, shape[1] + 1)[None]}
    wide = {name: v[:, None] if v.ndim == 1 else v for name, v in (keys | columns).items()}
    return pd.DataFrame(
        {name: np.broadcast_to(v, shape).flatten() for name, v in wide.items()}, copy=False
    )
