"""Two published simulation designs: Brown and Butts's journal version, and synthetic DiD's."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from scipy.special import expit
from statsmodels.api import Logit
from statsmodels.tsa.arima_process import arma_acf

from factorimpute.datasets import autoregress, long_frame


def journal(n_pre: int, rng: np.random.Generator, n_units: int = 300) -> pd.DataFrame:
    """A trend and an AR(1) factor, drawn once. High first loadings are treated, with no effect."""
    shape, time = (n_units, n_pre + 1), np.arange(1, n_pre + 2)
    second = autoregress(np.random.default_rng(0).normal(size=shape[1]), 0.75)
    loadings = rng.normal(1, 1, (n_units, 2))
    treat = (loadings[:, :1] > 1) & (time == time[-1])
    y = loadings @ np.array([time, second]) + autoregress(rng.normal(size=shape), 0.75)
    w1, w2 = (loadings + rng.normal(size=loadings.shape)).T
    return long_frame(shape, {"y": y, "treat": treat.astype(int), "w1": w1, "w2": w2})


class Calibrated:
    """Arkhangelsky and others' placebo design: a panel's rank-4 part, plus AR(2) noise."""

    def __init__(self, data: pd.DataFrame, unit: str, outcome: str, policy: str) -> None:
        y = data.pivot(index=unit, columns="year", values=outcome).to_numpy()
        y = (y - y.mean()) / y.std()
        left, values, right = np.linalg.svd(y, full_matrices=False)
        self.signal = left[:, :4] * values[:4] @ right[:4]
        rest = y - self.signal
        lags = np.column_stack([rest[:, 1:-1].ravel(), rest[:, :-2].ravel()])
        slopes = np.linalg.lstsq(lags, rest[:, 2:].ravel(), rcond=None)[0]
        correlation = toeplitz(arma_acf(np.append(1, -slopes), [1], y.shape[1]))
        scale = np.linalg.norm(rest.T @ rest / len(rest)) / np.linalg.norm(correlation)
        self.root = np.linalg.cholesky(correlation * scale)
        regressors = np.column_stack([np.ones(len(y)), left[:, :4]])
        labels = data.groupby(unit)[policy].max().to_numpy()
        self.chances = expit(
            regressors @ Logit(labels, regressors).fit(disp=0, method="bfgs", maxiter=500).params
        )

    def __call__(self, rng: np.random.Generator) -> Any:
        """At most ten units are treated, in the last ten periods, with no effect."""
        shape = self.signal.shape
        chosen = np.flatnonzero(rng.random(shape[0]) < self.chances)
        chosen = rng.permutation(chosen)[:10] if len(chosen) else rng.integers(shape[0], size=1)
        treat = np.outer(np.isin(np.arange(shape[0]), chosen), np.arange(shape[1]) >= shape[1] - 10)
        y = self.signal + rng.normal(size=shape) @ self.root.T
        return long_frame(shape, {"y": y, "treat": treat.astype(int)})
