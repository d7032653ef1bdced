"""The members that statsmodels' GMMResults promises. Each works, or says why it cannot."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.sandbox.regression.gmm import GMMResults

from ..diagnostics.specification import verdicts
from ..exceptions import InputError, Unavailable
from ..inference.stacked_moments import StackedMoments
from ..report.members import ParameterMembers
from ..tools.linalg import Array
from .answers import OfFit

_OWN_COVARIANCE = (
    "The stacked moments' covariance is singular, and the fit allows for clusters and finite "
    "samples. Use cov_params() and bse, or bootstrap() or jackknife() for another covariance."
)
_NO_TERMS = (
    "The effects are not the terms of a regression. Use t_test, wald_test or "
    "aggregate().test_equal()."
)


class GMMMembers(OfFit, ParameterMembers, GMMResults):
    """The GMM side of the results."""

    use_t, df_resid, scale = False, np.inf, 1.0

    @property
    def weights(self) -> Array:
        """The block-diagonal GMM weight matrix that `params` minimises."""
        return StackedMoments(self._fitted.panel, self._fitted.fit).weights()

    @property
    def q(self) -> float:
        """The GMM objective at `params`."""
        return float(self.model.gmmobjective(self.params.to_numpy(), self.weights))

    @property
    def jval(self) -> float:
        """The statistic of `jtest`."""
        return verdicts.overidentification(self._fitted).statistic

    @property
    def bse_(self) -> pd.Series:
        """The standard errors, under the other name that statsmodels' GMM gives them."""
        return self.bse

    def compare_j(self, other: Any) -> None:
        """Refuse, because fits with different moments have no valid difference of J statistics."""
        raise InputError("compare_j does not apply. Use test_n_factors() or test_common_factors().")

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """`cov_params`, since the scale is 1."""
        return self.cov_params()

    @property
    def llf(self) -> float:
        """Not available, since GMM has no likelihood."""
        raise Unavailable(
            "GMM has no likelihood. Compare fits with test_n_factors() or placebo_study()."
        )

    def get_bse(self, **options: Any) -> pd.Series:
        """The standard errors."""
        if options:
            raise InputError(f"get_bse takes no options here. {_OWN_COVARIANCE}")
        return self.bse

    def calc_cov_params(self, *arguments: Any, **options: Any) -> None:
        """Refuse, because statsmodels' formula inverts a matrix that is singular here."""
        raise InputError(f"calc_cov_params does not apply. {_OWN_COVARIANCE}")

    def t_test_pairwise(self, *arguments: Any, **options: Any) -> None:
        """Refuse, because there are no categorical terms to compare."""
        raise InputError(f"t_test_pairwise does not apply. {_NO_TERMS}")

    def wald_test_terms(self, *arguments: Any, **options: Any) -> None:
        """Refuse, because there are no terms to test."""
        raise InputError(f"wald_test_terms does not apply. {_NO_TERMS}")

    def initialize(self, *arguments: Any, **options: Any) -> None:
        """Refuse, because results do not change."""
        raise InputError("Results cannot be given other parameters. Fit the model again.")
