"""How much the factor count matters, and warnings that it is too low."""

import numpy as np

from ..exceptions import (
    EstimationError,
    IdentificationWarning,
    InferenceWarning,
    InputError,
    Notice,
)
from ..factors.counting import CountedStage
from ..factors.registry import configure, fit_stage
from ..imputation.operators import Imputer
from ..inference.averages import overall
from ..inference.fitted import Fitted
from ..tools.messages import count
from .specification import pretrends

#: The check runs with fewer never-treated units than this for each moment of the rank test.
UNITS_PER_MOMENT = 4


def sensitivity(fitted: Fitted) -> tuple[dict[int, Fitted], list[Notice]]:
    """The fit with each factor count that the sample allows, up to 8, and why any is missing."""
    if not isinstance(fitted.stage, CountedStage):
        raise InputError("The factor count can vary only under method='qld' or 'pca'.")
    fits, notices = {}, []
    for n_factors in range(
        max(min(fitted.stage.most_factors(fitted.panel), 8), fitted.n_factors) + 1
    ):
        try:
            fits[n_factors] = fitted.refit(fitted.panel, n_factors=n_factors)
        except EstimationError as error:
            message = f"No fit with {count(n_factors, 'factor')}. {error}"
            notices.append(Notice(InferenceWarning, message))
    return fits, notices


def selection_notices(fitted: Fitted) -> list[Notice]:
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
    found = overall(fitted.estimates)
    att, att_se = found.values[0], np.sqrt(found.covariance[0, 0])
    other = np.average(effects, weights=weights)
    if not abs(other - att) > att_se:
        return []
    message = (
        f"With {panel.controls.n_units:,} never-treated units the test may have chosen too few "
        f"factors, and one more moves the overall effect from {att:.4g} to {other:.4g}, over a "
        f"standard error. Prefer n_factors={more}, and see res.sensitivity()."
    )
    return [Notice(IdentificationWarning, message)]


def placebo_notices(fitted: Fitted) -> list[Notice]:
    """Warn if the fit's own placebos reject it, or if nothing checks a count of zero."""
    test, n_factors = pretrends(fitted, "event"), fitted.n_factors
    counted = "n_factors" in fitted.description.choices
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
