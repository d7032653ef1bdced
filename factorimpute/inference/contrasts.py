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


def restricted(
    params: pd.Series,
    errors: Callable[[Array, int], tuple[Array, Array]],
    restrictions: Any,
) -> tuple[LikelihoodModelResults, tuple[Array, Array]]:
    """Plain statsmodels results for the parameters that the restrictions involve.

    `errors` takes their positions and the number of restrictions, and gives their covariance and
    degrees of freedom. A parameter without a standard error would otherwise make every test NaN.
    """
    try:
        constraint = patsy.DesignInfo(list(params.index)).linear_constraint(restrictions)
    except (patsy.PatsyError, ValueError, IndexError) as error:
        raise InputError(
            f"Cannot read the restriction {restrictions!r}: {getattr(error, 'message', error)}. "
            f"Use names as in params.index, such as {quoted(params.index[-1:])}."
        ) from error
    used = constraint.coefs.any(axis=0)
    part, df = errors(np.flatnonzero(used), int(np.linalg.matrix_rank(constraint.coefs)))
    unknown = np.isnan(np.diag(part))
    if unknown.any():
        raise InputError(
            f"{quoted(params.index[used][unknown])} has no standard error, so it cannot be tested."
        )
    names = list(params.index[used])
    model = SimpleNamespace(data=SimpleNamespace(cov_names=names, param_names=names))
    fewest = float(reference_df(df).min(initial=np.inf))
    results = LikelihoodModelResults(
        model,
        params.to_numpy()[used],
        part,
        use_t=bool(np.isfinite(fewest)),
    )
    results.df_resid = min(fewest, 1e10)  # SciPy's F distribution gives NaN at infinity.
    return results, (constraint.coefs[:, used], constraint.constants)
