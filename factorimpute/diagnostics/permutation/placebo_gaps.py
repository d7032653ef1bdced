"""A cohort's effects by period, beside those of each control under the same timing."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...exceptions import InputError
from ...factors.as_if import Timing
from ...inference.aggregates.placebos import Placebos, mean_gaps, with_placebos
from ...inference.fitted import Fitted
from .placebo_errors import control_errors, is_rounding


class PlaceboGaps(NamedTuple):
    """One cohort's effects by period, and each control's under that cohort's timing."""

    cohort: int
    treated: pd.Series
    controls: pd.DataFrame
    #: Whether the controls' gaps are scaled, since their sizes are not the cohort's.
    scaled: bool
    placebos: Placebos
    #: The number of controls left out for their fit before treatment, and the limit on that.
    n_left_out: int = 0
    mspe_limit: float | None = None


def placebo_gaps(fitted: Fitted, group: int, kind: str, horizon: int | None) -> PlaceboGaps:
    """The controls' gaps are scaled to the noise in a mean of the cohort's size."""
    cells, periods = fitted.cells, fitted.panel.names.periods
    cohort, seen = int(cells.cohorts[group]), cells.cell_weights[group] > 0
    usable = not fitted.switches_off and fitted.panel.n_clusters[1] > 1
    leads = fitted.forecast_leads(horizon, cohort=cohort) if kind == "forecast" else None
    errors = control_errors(fitted, [Timing(cohort, seen)], kind, leads) if usable else None
    if errors is None or np.isnan(errors.errors[:, 0, cohort:]).all():
        raise InputError(
            "Placebo gaps need a treatment that stays on, and never-treated controls to spare."
        )
    by_size, concentration = (
        errors.by_size(fitted, 0, cohort),
        fitted.variance.support.treated[group],
    )
    variance = by_size(cells.weights[group] * concentration) * concentration
    scale = np.sqrt(variance / by_size(errors.sizes))
    gaps = errors.errors[:, 0] * scale[:, None] * fitted.panel.treated[group].mean_sizes
    shown = np.isfinite(gaps[:, cohort:]).any(axis=1)
    effects, weights, placebos, _ = mean_gaps(
        fitted, with_placebos(fitted, kind, leads), kind, cohort
    )
    return PlaceboGaps(
        cohort,
        pd.Series(np.where(weights[group] > 0, effects[group], np.nan), periods),
        pd.DataFrame(gaps[shown].T, periods, errors.labels[shown]),
        not np.allclose(scale, 1),
        placebos,
    )


def well_fitted(fitted: Fitted, gaps: PlaceboGaps, mspe_limit: float) -> PlaceboGaps:
    """Keep the controls whose mean squared gap before treatment is within a multiple of its own."""
    n_pre = max(fitted.panel.design.pre_periods(gaps.cohort), 0)
    own = (gaps.treated.iloc[:n_pre] ** 2).mean()
    if is_rounding(fitted, own):
        raise InputError(
            "The fit leaves no error before treatment to compare the controls' with. Leave out "
            "mspe_limit."
        )
    multiples = (gaps.controls.iloc[:n_pre] ** 2).mean() / own
    kept = (multiples <= mspe_limit).to_numpy()
    if not kept.any():
        raise InputError(
            f"mspe_limit={mspe_limit:g} leaves out every control. The best fitted has "
            f"{multiples.min():.3g} times the cohort's mean squared error, so raise the limit."
        )
    return gaps._replace(
        controls=gaps.controls.loc[:, kept], n_left_out=int((~kept).sum()), mspe_limit=mspe_limit
    )
