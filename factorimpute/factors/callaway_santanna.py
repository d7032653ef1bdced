"""Callaway and Sant'Anna's regression estimator. See "Callaway and Sant'Anna" in docs/maths.md."""

from dataclasses import dataclass

import numpy as np

from ..panel.core import Panel
from .base import Departure, FirstStage
from .fit import FirstStageFit
from .masked.control_sample import control_sample
from .masked.projection import State
from .ridge.prediction import Prior, RidgePrediction
from .ridge.regression import weighted_regression

_CHAINED = Departure(
    " (chained)",
    "With gaps or later adopters as controls, the Callaway-Sant'Anna estimate chains the changes "
    "from one period to the next, where R's did takes each long difference by itself.",
)
_MODIFIED = Departure(
    " (modified)",
    "The Callaway-Sant'Anna estimate imputes from the nearest untreated periods as theirs does, "
    "but its model has more than theirs, so it is not that of R's did.",
)


@dataclass(frozen=True)
class CallawaySantAnna(FirstStage):
    """τᵢₜ = (yᵢₜ - yᵢ,g₋₁) - (mₜ(wᵢ) - mg₋₁(wᵢ)), for a unit that is first treated in g.

    mₜ is the controls' regression on the baseline variables w. That is ridge's prediction if the
    errors are a random walk and there are no factors: the last residual before treatment then
    predicts every later one.
    """

    n_factors = 0
    uses_covariates = uses_baseline = needs_twoway = fits_period_slopes = True
    name = short_name = "Callaway-Sant'Anna"

    def departure(self, panel: Panel) -> Departure:
        """Whether it is another estimator than that of R's did."""
        design, names = panel.design, panel.names
        additions = (
            names.covariates
            or names.absorbed
            or names.n_slope_errors
            or design.n_known > 1
            or design.changing_weights
            or panel.switches_off
        )
        return _MODIFIED if additions else _CHAINED if design.masked else Departure()

    def fit(self, panel: Panel) -> FirstStageFit:
        """Generalised least squares under Cov(uₛ, uₜ) = min(s, t), which fits first differences."""
        controls, periods = control_sample(panel), 1.0 + np.arange(panel.design.n_periods)
        start = State.zero(controls, controls.baseline_map.shape[1])
        walk = Prior(panel.design.known, np.minimum.outer(periods, periods), start.paths, 0.0)
        state = weighted_regression(panel, RidgePrediction(controls, start, walk, walk))
        return RidgePrediction(controls, state, walk, walk)

    fit_masked = fit
