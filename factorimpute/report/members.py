"""The members that every results class shares with statsmodels."""

from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..inference.contrasts import restricted


class ParameterMembers:
    """statsmodels' usual members, labelled with pandas."""

    #: All the parameters, as `Effects`.
    _parameters: Any

    def _restricted(self, restrictions: Any, cov_p: Any) -> tuple[Any, Any]:
        effects = self._parameters
        covariance = np.asarray(effects.cov_params() if cov_p is None else cov_p)
        return restricted(effects.params, covariance, effects.df.to_numpy(), restrictions)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._parameters.params

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._parameters.bse

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._parameters.tvalues

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        return self._parameters.pvalues

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals, with the lower bound in column 0 and the upper in column 1."""
        return self._parameters.conf_int(alpha)

    def cov_params(self, r_matrix: Any = None, column: Any = None) -> Any:
        """The covariance of `params`, of the combinations in `r_matrix`, or of some columns."""
        covariance = self._parameters.cov_params()
        if r_matrix is not None and column is not None:
            raise InputError("Give r_matrix or column, not both.")
        if r_matrix is not None:
            results, (matrix, _) = self._restricted(r_matrix, None)
            return results.cov_params(r_matrix=matrix)
        if column is None:
            return covariance
        return (covariance.iloc if np.asarray(column).dtype.kind == "i" else covariance.loc)[
            column, column
        ]

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each linear restriction, given as a matrix or as text that uses parameter names."""
        results, restrictions = self._restricted(r_matrix, cov_p)
        return results.t_test(restrictions, use_t=use_t)

    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, use_f: bool | None = None, scalar: bool = True
    ) -> Any:
        """Test linear restrictions jointly, given as in `t_test`."""
        results, restrictions = self._restricted(r_matrix, cov_p)
        return results.wald_test(restrictions, use_f=use_f, scalar=scalar)

    def f_test(self, r_matrix: Any, cov_p: Any = None) -> Any:
        """`wald_test` in its F form."""
        return self.wald_test(r_matrix, cov_p, use_f=True)
