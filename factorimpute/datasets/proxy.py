"""The simulation designs of Freyaldenhoven, Hansen and Shapiro (2019)."""

from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..tools.checks import whole_number
from .common import autoregress, long_frame


def simulate_proxy(
    n_units: int = 1000,
    *,
    persistence: float = 1.0,
    r_squared: float | None = None,
    seed: Any = None,
) -> pd.DataFrame:
    """Simulate a policy that starts when an unobserved confound first crosses a threshold.

    The policy's effect is 1. The defaults give the paper's benchmark, in which the confound is a
    random walk. Its grid of stationary designs has `persistence` below 1.

    Parameters
    ----------
    n_units : int
        The number of units, each observed for 20 periods.
    persistence : float
        The confound's AR(1) coefficient: 1, or from 0 to 0.9.
    r_squared : float, optional
        In a stationary design, the share of the proxy's variance that the confound explains,
        net of the fixed effects. The default is 0.5.
    seed : optional
        Anything that ``numpy.random.default_rng`` accepts.

    Returns
    -------
    DataFrame
        Columns id, time, y, policy, proxy, confound and in_sample, which marks periods 6 to 15,
        where the paper estimates. ``attrs["att"]`` holds the effect.
    """
    rng, shape = np.random.default_rng(seed), (whole_number("n_units", n_units, 2), 20)
    time = np.arange(1, 21)
    used = (time >= 6) & (time <= 15)
    if persistence == 1 and r_squared is None:
        confound = np.cumsum(rng.normal(size=shape) * (time > 1), axis=1)
        proxy, threshold = confound + rng.normal(0, 2, shape), 4.0
    else:
        r_squared = 0.5 if r_squared is None else r_squared
        if not (0 <= persistence <= 0.9 and 0 <= r_squared <= 1):
            raise InputError(
                "Give persistence=1 without r_squared, or persistence from 0 to 0.9 with "
                "r_squared from 0 to 1."
            )
        # Net of unit effects over the ten periods used, the confound has variance 1, the proxy 2.
        within = 1 - np.mean(persistence ** np.abs(np.subtract.outer(time[used], time[used])))
        confound = autoregress(rng.normal(size=shape), persistence) / np.sqrt(within)
        noise = rng.normal(0, np.sqrt(2 * (1 - r_squared) / 0.9), shape)
        proxy = np.sqrt(2 * r_squared) * confound + noise
        threshold = 1.96 + 0.2 * persistence if persistence <= 0.8 else 1.85
    policy = np.maximum.accumulate(confound > threshold, axis=1).astype(int)
    unit_effect, error = rng.normal(size=(n_units, 1)), rng.normal(size=shape)
    y = policy + 0.25 * confound + 0.2 * time + unit_effect + error
    columns = {
        "y": y,
        "policy": policy,
        "proxy": proxy,
        "confound": confound,
        "in_sample": used[None],
    }
    frame = long_frame(shape, columns)
    frame.attrs = {"att": 1.0}
    return frame
