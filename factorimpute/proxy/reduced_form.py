"""The outcome's and the proxies' regressions on the instruments, with their joint covariance."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..tools.linalg import Array, inverse
from ..tools.messages import text
from .regression import Regression


@dataclass(frozen=True)
class ReducedForm:
    """Small enough to keep. The first stage, the plots and Anderson-Rubin sets come from it."""

    #: The outcome, then the proxies.
    responses: list[str]
    #: The exogenous terms, then the instruments.
    names: list[str]
    n_instruments: int
    #: Regressors × responses.
    coefficients: Array
    #: Responses × regressors × responses × regressors.
    covariance: Array
    #: The degrees of freedom of `covariance`.
    df: int

    @property
    def n_proxies(self) -> int:
        """The number of proxies."""
        return len(self.responses) - 1

    @property
    def excluded(self) -> slice:
        """The instruments' positions among the regressors."""
        return slice(len(self.names) - self.n_instruments, None)

    def combine(self, mix: Array) -> tuple[Array, Array]:
        """The coefficients and covariance for a linear combination of the responses."""
        return self.coefficients @ mix, np.einsum("a,aibj,b->ij", mix, self.covariance, mix)

    def wald(self, mix: Array) -> float:
        """The statistic for the instruments having no bearing on a combination of the responses."""
        (values, covariance), at = self.combine(mix), self.excluded
        precision = inverse(covariance[at, at])
        return np.nan if precision is None else float(values[at] @ precision @ values[at])

    def first_stage_f(self) -> pd.Series:
        """Each proxy's robust F statistic, net of the other proxies if there are several."""
        statistics = {}
        for j, name in enumerate(self.responses[1:], 1):
            others = [k for k in range(1, len(self.responses)) if k != j]
            mix = np.eye(len(self.responses))[j]
            if others:
                root = np.linalg.cholesky(self.combine(mix)[1][self.excluded, self.excluded])
                whitened = np.linalg.solve(root, self.coefficients[self.excluded])
                mix[others] = -np.linalg.lstsq(whitened[:, others], whitened[:, j], rcond=None)[0]
            statistics[name] = self.wald(mix) / (self.n_instruments - len(others))
        return pd.Series(statistics, dtype=float)


def reduced_form(regressions: list[Regression]) -> ReducedForm:
    """Join one sample's regressions, or two samples'. Clusters with the same label covary."""
    first, last = regressions[0], regressions[-1]
    if first.names != last.names:
        raise InputError(
            "The two frames give different controls, so their regressions cannot be combined. Use "
            "controls that vary, with the same categories, in both."
        )
    parts = [regression.influence() for regression in regressions]
    covariance = parts[0].T @ parts[0]
    if len(parts) > 1:
        # By their text, since one frame may hold as numbers what the other holds as strings.
        ours, theirs = (pd.Index(part.cluster_labels).map(text) for part in regressions)
        match = theirs.get_indexer(ours)
        shared = parts[0][match >= 0].T @ parts[1][match[match >= 0]]
        covariance = np.block([[covariance, shared], [shared.T, parts[1].T @ parts[1]]])
    responses = [name for regression in regressions for name in regression.responses]
    return ReducedForm(
        responses=responses,
        names=first.names,
        n_instruments=first.n_instruments,
        coefficients=np.hstack([regression.coefficients for regression in regressions]),
        covariance=covariance.reshape((len(responses), len(first.names)) * 2),
        df=min(regression.n_clusters for regression in regressions) - 1,
    )
