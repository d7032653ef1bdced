"""Tests: results that state their null and verdict, the Wald test, and linear restrictions."""

import textwrap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from html import escape
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults

from ..exceptions import InputError
from ..tools.linalg import Array, inverse
from ..tools.messages import quoted
from .estimates import reference_df

#: The significance level of every verdict.
LEVEL = 0.05


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The result of a test. It also unpacks as ``statistic, pvalue, df``, like statsmodels' J test.

    Attributes
    ----------
    name, null : str
        What was tested.
    statistic, df, pvalue : float, int, float
        NaN, 0 and NaN if the test does not apply.
    denominator_df : float
        Where few clusters lie behind a joint test, its p-value comes from the F distribution with
        `df` and these degrees of freedom. Otherwise infinite.
    reason : str
        Why the test does not apply, or empty if it does.
    """

    name: str
    null: str
    #: What a rejection means.
    if_rejected: str = ""
    statistic: float = np.nan
    df: int = 0
    pvalue: float = np.nan
    reason: str = ""
    note: str = ""
    #: The verdict otherwise, where the usual one would mislead.
    if_not_rejected: str = ""
    denominator_df: float = np.inf

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.pvalue, self.df))

    def __getitem__(self, position: Any) -> Any:
        return tuple(self)[position]

    @property
    def verdict(self) -> str:
        """The conclusion at the 5% level, in words."""
        if self.reason:
            return f"Not applicable: {self.reason}"
        if self.pvalue <= LEVEL:
            return f"Rejected at the 5% level: {self.if_rejected}"
        return self.if_not_rejected or "Not rejected at the 5% level."

    @property
    def degrees(self) -> str:
        """The degrees of freedom, with the denominator's if there are any."""
        if np.isinf(self.denominator_df):
            return str(self.df)
        return f"{self.df} and {self.denominator_df:.1f}"

    def __repr__(self) -> str:
        lines = [f"Null: {self.null}", self.verdict, self.note]
        if not self.reason:
            lines.insert(
                1, f"Statistic {self.statistic:.3f}, df {self.degrees}, p-value {self.pvalue:.4f}"
            )
        wrapped = [
            textwrap.fill(line, 78, initial_indent="  ", subsequent_indent="  ")
            for line in lines
            if line
        ]
        return "\n".join([self.name, *wrapped, ""])

    def undefined(self, reason: str) -> "HypothesisTest":
        """This test, as one that does not apply."""
        return replace(self, reason=reason)

    def with_result(self, statistic: float, df: int, pvalue: float) -> "HypothesisTest":
        """This test with its numbers."""
        return replace(self, statistic=float(statistic), df=int(df), pvalue=float(pvalue))

    def noting(self, *notes: str) -> "HypothesisTest":
        """This test with further remarks."""
        return replace(self, note=" ".join(filter(None, [self.note, *notes])))

    def too_few(self, what: str) -> "HypothesisTest":
        """Undefined, because the sample cannot support so many of something."""
        return self.undefined(f"there are too few independent units or clusters for {what}.")

    def wald(
        self,
        values: Array,
        covariance: Array,
        blocks: Sequence[tuple[int, float]],
        most: float = np.inf,
    ) -> "HypothesisTest":
        """Test that `values` are all zero.

        `blocks` gives, for each independent set of restrictions, their number and the degrees
        of freedom of their covariance. A covariance from few clusters inflates the statistic as
        in Hotelling's T², so the p-value comes from the F distribution with the same mean.
        """
        n_restrictions = len(values)
        if not n_restrictions:
            return self.undefined("there is nothing to test.")
        precision = inverse(covariance) if np.isfinite(covariance).all() else None
        too_few = n_restrictions >= most or any(df <= q + 1 for q, df in blocks)
        if precision is None or too_few:
            return self.too_few(f"{n_restrictions} restrictions")
        statistic = float(values @ precision @ values)
        df = min(pooled_df(blocks), most)
        pvalue = hotelling_pvalue(statistic, n_restrictions, df)
        tested = self.with_result(statistic, n_restrictions, pvalue)
        return replace(tested, denominator_df=float(df - n_restrictions + 1))


def pooled_df(blocks: Sequence[tuple[int, float]]) -> float:
    """The ν at which one Hotelling's T² has the same mean as a sum of several.

    Each block gives its restrictions k and its ν. Its mean is k + k(k + 1) / (ν - k - 1).
    """
    n_restrictions = sum(k for k, _ in blocks)
    excess = sum(k * (k + 1) / (df - k - 1) for k, df in blocks) / n_restrictions
    return (n_restrictions + 1) * (1 + 1 / excess) if excess else np.inf


def hotelling_pvalue(statistic: float, n_restrictions: int, df: float) -> float:
    """P(F(k, ν - k + 1) > W (ν - k + 1) / (νk)), for a Wald `statistic` W. At ν = ∞, W is χ²(k)."""
    if np.isinf(df):
        return float(stats.chi2.sf(statistic, n_restrictions))
    denominator_df = df - n_restrictions + 1
    ratio = statistic * denominator_df / (df * n_restrictions)
    return float(stats.f.sf(ratio, n_restrictions, denominator_df))


def _digits(value: float) -> str:
    return f"{value:.4f}" if value == 0 or 0.01 <= abs(value) < 1e6 else f"{value:.3g}"


class NotedFrame(pd.DataFrame):
    """A frame that is printed with a note, such as the name of its statistic."""

    _metadata = ["note"]
    note = ""

    def __repr__(self) -> str:
        table = pd.DataFrame(self).to_string(float_format=_digits) + "\n" if len(self) else ""
        return table + textwrap.fill(self.note, 78)

    def _repr_html_(self) -> str:
        table = pd.DataFrame(self).to_html(float_format=_digits) if len(self) else ""
        return f"{table}<p>{escape(self.note)}</p>"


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
