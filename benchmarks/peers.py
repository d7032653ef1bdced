"""diff-diff's estimators, as functions of a Panel for the fake-policy study."""

import warnings

import numpy as np
import pandas as pd

from factorimpute.datasets.common import long_frame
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

    These are SyntheticDiD's own weights. Its fit would spend most of its time on a standard error.
    """
    from diff_diff.utils import compute_sdid_unit_weights, compute_time_weights

    controls = np.vstack(panel.sum(lambda block: [block.outcome] * block.never_treated)).T
    effects, cells = [], []
    for group in panel.treated:
        start, treated = group.mean.cohort, group.mean.outcome[0]
        before, noise = controls[:start], np.diff(controls[:start], axis=0).std(ddof=1)
        cells.append(group.n_units * (len(controls) - start))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            units = compute_sdid_unit_weights(
                before, treated[:start], cells[-1] ** 0.25 * noise, min_decrease=1e-5 * noise
            )
            periods = compute_time_weights(
                before, controls[start:], 1e-6 * noise, min_decrease=1e-5 * noise
            )
        gap = treated - controls @ units
        effects.append(gap[start:].mean() - periods @ gap[:start])
    return np.average(effects, weights=cells), np.nan, np.nan
