"""Choosing the factor count by how well it predicts controls that the fit has not seen."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...exceptions import EstimationError
from ...panel.core import Panel
from ..as_if import Impute, as_if_errors, covered_cells, folds, median_timing
from ..masked.solving import with_factors

#: Each fold costs a fit for every count, and more folds change the errors little.
_FOLDS = 20


def by_prediction(panel: Panel, most: int) -> int:
    """Each fold of controls is imputed as if it were treated with the median cohort.

    This serves when the controls are too few for a rank test, so they are brought together.
    """
    if panel.n_never_treated < 4:
        return 0
    timing, informs = median_timing(panel), panel.design.informs
    # Folds hold units, so that clustering leaves the count as it is.
    blocks = panel.sum(lambda block: [replace(block, clusters=None)] * informs(block))
    controls = panel.holding(blocks)
    losses = np.zeros(min(most, panel.n_never_treated - 3) + 1)
    for rest, fold in folds(controls, _imputing(panel, 0), timing, _FOLDS):
        for n_factors in np.flatnonzero(np.isfinite(losses)):
            try:
                impute = _imputing(rest, int(n_factors))
            except EstimationError:
                losses[n_factors] = np.inf
                continue
            for block in fold.blocks():
                errors = as_if_errors(impute, covered_cells(rest), timing, block)
                losses[n_factors] += block.total(
                    np.nan_to_num(errors[:, timing.cohort :]) ** 2
                ).sum()
    return int(losses.argmin())


def _imputing(panel: Panel, n_factors: int) -> Impute:
    fit = with_factors(panel, n_factors, instrumented=True)
    return partial(fit.effects, fit.params)
