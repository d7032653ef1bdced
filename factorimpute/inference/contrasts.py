"""statsmodels' tests of linear restrictions, for covariances in which some rows are unknown."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModelResults

from ..exceptions import InputError
from ..tools.linalg import Array
from ..tools.messages import quoted
from .small_sample import reference_df


def restricted(
    params: pd.Series, covariance: Array, df: Array, restrictions: Any
) -> tuple[LikelihoodModelResults, tuple[Array, Array]]:
    """Plain statsmodels results for the parameters that the restrictions involve.

    A parameter without a standard error would otherwise turn every test into NaN.
    """
    try:
        constraint = patsy.DesignInfo(list(params.index)).linear_constraint(restrictions)
    except (patsy.PatsyError, ValueError) as error:
        raise InputError(
            f"Cannot read the restriction {restrictions!r}: {getattr(error, 'message', error)}. "
            f"Use names as in params.index, such as {quoted(params.index[-1:])}."
        ) from error
    used = constraint.coefs.any(axis=0)
    unknown = used & np.isnan(np.diag(covariance))
    if unknown.any():
        raise InputError(
            f"{quoted(params.index[unknown])} has no standard error, so it cannot be tested."
        )
    names = list(params.index[used])
    model = SimpleNamespace(data=SimpleNamespace(cov_names=names, param_names=names))
    fewest = float(reference_df(df[used]).min(initial=np.inf))
    results = LikelihoodModelResults(
        model,
        params.to_numpy()[used],
        covariance[np.ix_(used, used)],
        use_t=bool(np.isfinite(fewest)),
    )
    results.df_resid = min(fewest, 1e10)  # SciPy's F distribution gives NaN at infinity.
    return results, (constraint.coefs[:, used], constraint.constants)
