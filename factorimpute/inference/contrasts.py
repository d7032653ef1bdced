"""statsmodels' tests of linear restrictions, for covariances in which some rows are unknown."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModelResults

from ..exceptions import InputError
from ..tools.linalg import Array
from ..tools.messages import quoted
from .estimates import reference_df


def combined_errors(gradient: Array, covariance: Array) -> Array:
    """G V G', which is NaN only for the combinations that use a row without a variance."""
    combined = gradient @ np.nan_to_num(covariance) @ gradient.T
    unknown = (gradient[:, np.isnan(np.diag(covariance))] != 0).any(axis=1)
    combined[unknown] = combined[:, unknown] = np.nan
    return combined


def fewest_df(gradient: Array, df: Array) -> Array:
    """For each combination, the fewest degrees of freedom among the estimates that it uses."""
    return np.where(gradient != 0, df, np.inf).min(axis=1, initial=np.inf)


def read_restrictions(names: pd.Index, restrictions: Any) -> tuple[Array, Array]:
    """R and the column q in R b = q."""
    try:
        constraint = patsy.DesignInfo(list(names)).linear_constraint(restrictions)
    except (patsy.PatsyError, ValueError, IndexError) as error:
        raise InputError(
            f"Cannot read the restriction {restrictions!r}: {getattr(error, 'message', error)}. "
            f"Use names as in params.index, such as {quoted(names[-1:])}."
        ) from error
    return constraint.coefs, constraint.constants


def restricted(
    params: pd.Series,
    errors: Callable[[Array, int], tuple[Array, Array]],
    restrictions: Any,
    joint: bool,
) -> tuple[LikelihoodModelResults, tuple[Array, Array]]:
    """Plain statsmodels results for the parameters that the restrictions involve.

    `errors` takes their positions and the number of restrictions, and gives their covariance and
    degrees of freedom. A parameter without a standard error would otherwise make every test NaN.
    Unless the test is `joint`, each restriction has its own degrees of freedom.
    """
    matrix, constants = read_restrictions(params.index, restrictions)
    used = matrix.any(axis=0)
    part, df = errors(np.flatnonzero(used), int(np.linalg.matrix_rank(matrix)))
    unknown = np.isnan(np.diag(part))
    if unknown.any():
        raise InputError(
            f"{quoted(params.index[used][unknown])} has no standard error, so it cannot be tested."
        )
    names = list(params.index[used])
    model = SimpleNamespace(data=SimpleNamespace(cov_names=names, param_names=names))
    df = fewest_df(matrix[:, used], reference_df(df))
    results = LikelihoodModelResults(
        model, params.to_numpy()[used], part, use_t=bool(np.isfinite(df).any())
    )
    df = np.minimum(df, 1e10)  # SciPy's F distribution gives NaN at infinity.
    results.df_resid = df if np.ptp(df) and not joint else float(df.min())
    return results, (matrix[:, used], constants)
