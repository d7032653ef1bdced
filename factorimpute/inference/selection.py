"""Warnings that a fit has too few factors."""

from collections.abc import Callable

import numpy as np

from ..exceptions import EstimationError, IdentificationWarning, InputError, Notice
from ..factors.registry import configure, fit_stage
from ..imputation import Imputer
from ..messages import count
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


def placebo_notices(fitted: Specification) -> list[Notice]:
    """Warn if the fit's own placebos reject it, or if nothing checks a count of zero."""
    test, n_factors = fitted.pretrends("event"), fitted.n_factors
    counted = "n_factors" in fitted.fit.choices
    blind = fitted.found_no_factor
    if test.pvalue < 0.05:
        if blind:
            meaning = (
                "The count of zero factors therefore does not show that trends are parallel: the "
                "instruments may have seen nothing. Use instruments that predict the loadings."
            )
        elif counted:
            how = "chosen" if fitted.stage.n_factors == "auto" else "given"
            meaning = (
                f"The {count(n_factors, 'factor')} {how} may be too few, or units may anticipate "
                "treatment. See res.sensitivity() and res.test_anticipation()."
            )
        else:
            meaning = "The model may lack a factor, or units may anticipate treatment."
        size = "p < 0.001" if test.pvalue < 0.001 else f"p = {test.pvalue:.3f}"
        message = (
            f"The placebos reject this fit ({size}), so the estimates may be biased. {meaning}"
        )
    elif blind and test.reason:
        message = (
            "The instruments revealed no factor, as weak ones would not, and the placebos cannot "
            "be tested. The estimates rest on parallel trends, unchecked."
        )
    else:
        return []
    return [Notice(IdentificationWarning, message)]
