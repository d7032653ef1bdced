"""Ridge QLD, this package's extension of quasi-long differencing."""

from dataclasses import dataclass, replace

import numpy as np

from ...exceptions import InputError, Notice
from ...panel.core import Panel
from ..base import FirstStage, Variants
from ..fit import Description, FirstStageFit
from ..masked.rank import most_factors
from ..masked.setting import setting
from ..qld.stage import QLD
from ..rank import RankTests
from ..screening import screen_with_paths
from .fit import Allowance, Prior, RidgeFit
from .gaps import gaps
from .penalty import learn
from .reduced_form import levels, reduced_form

_NOTE = (
    "Ridge QLD is this package's extension of Brown and Butts's estimator. Its evidence comes from "
    "simulation, and it has no published proof."
)


@dataclass(frozen=True)
class Ridge(FirstStage):
    """It penalises the QLD moments where QLD imposes them, and weights periods by their noise."""

    #: The penalty on the loading gap, over the one that is learned.
    penalty: float = 1.0
    uses_covariates = uses_baseline = needs_twoway = True

    @property
    def name(self) -> str:
        """The method's name in summaries."""
        return "Ridge QLD"

    def check_design(self, twoway: bool) -> None:
        """It works in first differences around the controls' means."""
        if not twoway:
            raise InputError(
                "method='ridge' has unit and period effects. Leave out effects='none'."
            )

    def screen(self, panel: Panel) -> tuple[Panel, list[Notice]]:
        """Leave out redundant variables."""
        return screen_with_paths(panel)

    def rank_tests(self, panel: Panel) -> RankTests | None:
        """QLD's, which describe the instruments but choose nothing here."""
        return QLD().rank_tests(panel)

    def variants(self, panel: Panel, fit: FirstStageFit) -> Variants:
        """From nearly QLD with every direction as a factor, to no factor model."""
        if not panel.names.baseline:
            raise InputError("Without terms after '|', method='ridge' has no penalty to vary.")
        penalties = 0.001, 0.01, 0.1, 1.0, 10.0, 100.0, 1000.0, np.inf
        return Variants(
            "penalty", {value: replace(self, penalty=value) for value in penalties}, self.penalty
        )

    def fit(self, panel: Panel) -> FirstStageFit:
        """Regress the controls' paths on the instruments, then learn the penalty."""
        found, design, form = setting(panel), panel.design, reduced_form(panel)
        noise, paths = levels(form.differences), form.state.paths
        plain = Prior(design.known, noise, paths, 0.0)
        seen = gaps(panel, RidgeFit(found, form.state, plain, plain, Allowance(), Description()))
        learned = learn(seen, form.differences, paths, design.known[:, 1:])
        kappa = learned.kappa / self.penalty
        # The weights on the pre-periods are fitted too, though less so for the shrinkage.
        n_fitted = (1 - form.share) * np.average(seen.n_pre - design.n_known, weights=seen.cells)
        spare = max(found.n_units - paths.shape[1] - 1 - n_fitted, 1)
        allowance = Allowance(
            learned.common,
            learned.own,
            max(found.n_units / spare, 1),
            learned.doubt,
            learned.unspanned,
            1 + 2 * n_fitted / spare,
        )
        description = Description({"Factors": "no count"}, (_NOTE,))
        # A unit with no cell to spare shows nothing of its loadings, and would keep all its bias.
        spare_cells = int(design.masked and paths.size > 0 and most_factors(panel) > 0)
        second = replace(plain, kappa=kappa)
        return RidgeFit(found, form.state, form.prior, second, allowance, description, spare_cells)

    def fit_masked(self, panel: Panel) -> FirstStageFit:
        """The same steps."""
        return self.fit(panel)
