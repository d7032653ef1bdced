"""A check on an automatic factor count when the test behind it has little power."""

from collections.abc import Callable

import numpy as np

from ..exceptions import EstimationError, IdentificationWarning, InputError, Notice
from ..factors.registry import configure, fit_stage
from ..imputation import Imputer
from .specification import Specification

#: The check runs with fewer never-treated units than this for each moment of the rank test.
UNITS_PER_MOMENT = 4


def selection_notices(
    fitted: Specification, overall: Callable[[], tuple[float, float]]
) -> list[Notice]:
    """Warn if one more factor would move the overall effect by more than its standard error.

    With few controls the rank test often stops one factor short, which biases the estimates.
    """
    tests, panel, more = fitted.rank_tests, fitted.panel, fitted.n_factors + 1
    if fitted.stage.n_factors != "auto" or tests is None or more > tests.most:
        return []
    if panel.controls.effective_units >= UNITS_PER_MOMENT * tests.n_free * tests.n_instruments:
        return []
    try:
        fit = fit_stage(configure(fitted.stage, n_factors=more), panel)
        imputer = Imputer(fit, fit.params, panel.design)
    except (EstimationError, InputError):
        return []
    effects = [imputer.values(group.mean)[0] for group in panel.treated]
    weights = (fitted.estimates.event_time >= 0) * fitted.estimates.weights[:, None]
    att, att_se = overall()
    other = np.average(effects, weights=weights)
    if not abs(other - att) > att_se:
        return []
    message = (
        f"With {panel.controls.n_units:,} never-treated units the test may have chosen too few "
        f"factors, and one more moves the overall effect from {att:.4g} to {other:.4g}, over a "
        f"standard error. Prefer n_factors={more}, and see res.sensitivity()."
    )
    return [Notice(IdentificationWarning, message)]
