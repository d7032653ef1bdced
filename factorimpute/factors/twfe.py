"""Two-way fixed effects, fitted on all untreated cells."""

from dataclasses import dataclass

from ..panel.core import Panel
from .base import FirstStage
from .fit import FirstStageFit
from .masked.solving import two_way


@dataclass(frozen=True)
class TWFE(FirstStage):
    """The imputation estimator of Borusyak, Jaravel and Spiess, and of Gardner."""

    n_factors = 0
    uses_covariates = uses_baseline = uses_treated = weights_cells = needs_twoway = True
    fits_period_slopes = usually_without_baseline = True
    name = "Two-way fixed effects imputation"
    short_name = "TWFE"

    def fit(self, panel: Panel) -> FirstStageFit:
        """One regression, in which each unit has its own untreated cells."""
        return two_way(panel, with_paths=True)

    fit_masked = fit
