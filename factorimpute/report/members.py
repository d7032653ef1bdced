"""The members that every results class shares with statsmodels."""

from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..inference.estimates import reference_df
from ..inference.hypotheses import restricted
from ..tools.messages import quoted


def _refuse(options: dict[str, Any]) -> None:
    """statsmodels' options for working with another covariance by hand."""
    for name, value in options.items():
        if name not in ("scale", "cov_p", "other", "invcov", "df_constraints"):
            raise TypeError(f"Got an unexpected keyword argument {name!r}")
        if value is not None:
            raise InputError(
                f"{name}= is not supported here. Work with the frame from cov_params()."
            )


class ParameterMembers:
    """statsmodels' usual members, labelled with pandas."""

    #: All the parameters, as `Effects`.
    _parameters: Any

    def _joint_test(self, restrictions: Any) -> tuple[Any, Any]:
        """What statsmodels needs to test some restrictions together."""
        return self._restricted(restrictions, None, joint=True)

    def _restricted(self, restrictions: Any, cov_p: Any, joint: bool = False) -> tuple[Any, Any]:
        def errors(at: Any, n_restrictions: int) -> tuple[Any, Any]:
            effects = self._parameters
            covariance = (
                effects.cov_params(at) if cov_p is None else np.asarray(cov_p)[np.ix_(at, at)]
            )
            return np.asarray(covariance), effects.df.to_numpy()[at]

        return restricted(self._parameters.params, errors, restrictions, joint)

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

    @property
    def use_t(self) -> bool:
        """Whether any of `pvalues` comes from Student's t, and not from the normal distribution."""
        return bool(np.isfinite(self.df_resid))

    @property
    def df_resid(self) -> float:
        """The fewest degrees of freedom behind `pvalues`. Each estimate has its own."""
        return float(np.fmin.reduce(reference_df(self._parameters.df.to_numpy()), initial=np.inf))

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """Confidence intervals, with the lower bound in column 0 and the upper in column 1.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.
        cols : list, optional
            Some parameters, by name or by position.
        """
        intervals = self._parameters.conf_int(alpha)
        return intervals if cols is None else intervals.iloc[self._positions(cols)]

    def _positions(self, chosen: Any) -> Any:
        names = self._parameters.params.index
        chosen = np.atleast_1d(chosen)
        by_position = chosen.dtype.kind in "iu"
        at = chosen if by_position else names.get_indexer(chosen)
        if (bad := (at < (-len(names) if by_position else 0)) | (at >= len(names))).any():
            raise InputError(
                f"There is no parameter {quoted(chosen[bad].tolist())}. See params.index."
            )
        return at

    def summary2(self, *arguments: Any, **options: Any) -> Any:
        """`summary`, as statsmodels' other class of summary, whose tables are frames."""
        return self.summary(*arguments, **options).as_summary2()  # type: ignore[attr-defined]

    def cov_params(self, r_matrix: Any = None, column: Any = None, **options: Any) -> Any:
        """The covariance of `params`, of the combinations in `r_matrix`, or of some columns.

        Parameters
        ----------
        r_matrix : array, optional
            Combinations of the parameters, with a row for each.
        column : int, str or list, optional
            Some parameters, by position or by name.
        """
        _refuse(options)
        if r_matrix is not None and column is not None:
            raise InputError("Give r_matrix or column, not both.")
        if r_matrix is not None:
            results, (matrix, _) = self._restricted(r_matrix, None)
            return results.cov_params(r_matrix=matrix)
        covariance = self._parameters.cov_params(
            None if column is None else self._positions(column)
        )
        return covariance.iloc[0, 0] if column is not None and not np.ndim(column) else covariance

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each linear restriction, given as a matrix or as text that uses parameter names.

        Parameters
        ----------
        r_matrix : str or array
            The restrictions: text, or a matrix with a row for each.
        cov_p : array, optional
            A covariance to use in place of the fit's.
        use_t : bool, optional
            Whether to use Student's t.
        """
        results, restrictions = self._restricted(r_matrix, cov_p)
        return results.t_test(restrictions, use_t=use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        use_f: bool | None = None,
        scalar: bool = True,
        **options: Any,
    ) -> Any:
        """Test linear restrictions jointly, given as in `t_test`.

        Parameters
        ----------
        r_matrix : str or array
            The restrictions: text, or a matrix with a row for each.
        cov_p : array, optional
            A covariance to use in place of the fit's.
        use_f : bool, optional
            Whether to give the F form.
        scalar : bool
            Whether the statistic is a number and not an array.
        """
        _refuse(options)
        if cov_p is None:
            results, restrictions = self._joint_test(r_matrix)
        else:
            results, restrictions = self._restricted(r_matrix, cov_p, joint=True)
        return results.wald_test(restrictions, use_f=use_f, scalar=scalar)

    def f_test(self, r_matrix: Any, cov_p: Any = None, **options: Any) -> Any:
        """`wald_test` in its F form.

        Parameters
        ----------
        r_matrix : str or array
            The restrictions: text, or a matrix with a row for each.
        cov_p : array, optional
            A covariance to use in place of the fit's.
        """
        return self.wald_test(r_matrix, cov_p, use_f=True, **options)
