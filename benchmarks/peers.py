"""diff-diff's estimators, as functions of a Panel for the fake-policy study."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import nnls

from factorimpute.datasets import long_frame
from factorimpute.panel.core import Panel


def _frame(panel: Panel) -> pd.DataFrame:
    blocks = panel.sum(lambda block: [block])
    y, baseline = (
        np.vstack([getattr(b, name) for b in blocks]) for name in ("outcome", "baseline")
    )
    first = np.concatenate(
        [np.full(len(b), 0 if b.never_treated else b.cohort + 1) for b in blocks]
    )
    baseline = (baseline - baseline.mean(axis=0)) / baseline.std(axis=0)
    return long_frame(
        y.shape, {"y": y, "first": first} | {f"w{j}": w for j, w in enumerate(baseline.T)}
    )


def callaway_santanna(adjusted: bool, panel: Panel) -> tuple[float, ...]:
    """The mean effect over treated cells; doubly robust in the baseline variables if `adjusted`."""
    from diff_diff import CallawaySantAnna

    data = _frame(panel)
    covariates = [name for name in data if name.startswith("w")] if adjusted else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = CallawaySantAnna().fit(
            data, "y", "id", "time", "first", covariates=covariates or None
        )
    return fit.overall_att, *fit.overall_conf_int


def synthetic_did(panel: Panel) -> tuple[float, ...]:
    """Each cohort against the never-treated, weighted by its treated cells.

    These are SyntheticDiD's own weights. The interval is from Arkhangelsky and others' jackknife,
    which holds them fixed. It leaves each unit out of every cohort's comparison at once.
    """
    controls = np.vstack(panel.sum(lambda block: [block.outcome] * block.never_treated))
    own, cells, against, against_without = [], [], [], []
    for block in panel.sum(lambda block: [block] * (not block.never_treated)):
        start, n_periods = block.cohort, controls.shape[1]
        group = panel.groups[start]
        path = group.mean.outcome[0]
        on_units, on_periods = _synthetic_weights(controls, path, start, group.n_units)
        contrast = np.append(-on_periods, np.full(n_periods - start, 1 / (n_periods - start)))
        changes = controls @ contrast
        own.append(block.outcome @ contrast - on_units @ changes)
        cells.append(np.full(len(block), n_periods - start))
        against.append(cells[-1].sum())
        with np.errstate(divide="ignore", invalid="ignore"):  # NaN if one control has all weight.
            against_without.append(on_units * (changes - on_units @ changes) / (1 - on_units))
    own, cells = np.concatenate(own), np.concatenate(cells)
    effect = np.average(own, weights=cells)
    moves = np.append(
        cells * (effect - own) / (cells.sum() - cells),
        np.average(against_without, axis=0, weights=against),
    )
    reach = stats.norm.isf(0.025) * np.sqrt((len(moves) - 1) * moves.var())
    return effect, effect - reach, effect + reach


def synthetic_gap(controls: np.ndarray, treated: np.ndarray, start: int, did: bool) -> float:
    """The treated units' mean effect: by synthetic DiD, or synthetic control with an intercept."""
    path = treated.mean(axis=0)
    if did:
        on_units, on_periods = _synthetic_weights(controls, path, start, len(treated))
    else:  # Non-negative least squares, with a heavy last row that makes the weights sum to one.
        before = np.vstack([controls[:, :start], path[:start]])
        before = (before - before.mean(axis=1, keepdims=True)).T / before.std()
        rows = np.vstack([before, np.full(before.shape[1], 1e3)])
        on_units, on_periods = nnls(rows[:, :-1], rows[:, -1], maxiter=10_000)[0], None
    gaps = path - on_units @ controls
    return float(gaps[start:].mean() - np.average(gaps[:start], weights=on_periods))


def _synthetic_weights(
    controls: np.ndarray, treated: np.ndarray, start: int, n_treated: int
) -> tuple[np.ndarray, np.ndarray]:
    """The weights on the controls and on the pre-periods, for one cohort's mean path."""
    from diff_diff.utils import compute_sdid_unit_weights, compute_time_weights

    before, after = np.split(controls.T, [start])
    noise = np.diff(before, axis=0).std(ddof=1)
    penalty, settled = (n_treated * len(after)) ** 0.25 * noise, 1e-5 * noise
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return (
            compute_sdid_unit_weights(before, treated[:start], penalty, min_decrease=settled),
            compute_time_weights(before, after, 1e-6 * noise, min_decrease=settled),
        )
