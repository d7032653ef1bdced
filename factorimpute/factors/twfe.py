"""Two-way fixed effects, fitted on all untreated cells."""

from dataclasses import dataclass

from ..exceptions import InputError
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
    short_name = "TWFE"

    @property
    def name(self) -> str:
        """The method's name in summaries."""
        return "Two-way fixed effects imputation"

    def check_design(self, twoway: bool) -> None:
        """Both effects are needed."""
        if not twoway:
            raise InputError(
                "method='twfe' has unit and period effects by definition. For observed factors "
                "without them, use n_factors=0 with the default method."
            )

    def fit(self, panel: Panel) -> FirstStageFit:
        """One regression, in which each unit has its own untreated cells."""
        return two_way(panel, with_paths=True)

    fit_masked = fit
