"""One sample's regressions on the exogenous terms and the instruments."""

from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from ..exceptions import DroppedDataWarning, EstimationError, Notice
from ..reading.columns.cells import distinct
from ..tools.linalg import COLLINEAR, ROUNDING, Array, independent, solve, sum_by
from ..tools.messages import quoted
from .absorb import absorb, essential, n_absorbed
from .sample import RegressionRows


class Regression:
    """The reduced form of a sample: each response on the policy terms, controls and instruments.

    Attributes
    ----------
    gram : ndarray
        Cross-products of those regressors, net of the fixed effects.
    coefficients : ndarray
        Regressors × responses.
    """

    def __init__(self, sample: RegressionRows) -> None:
        self.sample, effects = sample, essential(sample.effects)
        named = sample.policy_terms | sample.controls | sample.instruments
        values, level, spread = _standardise(
            [*named.values(), *sample.responses.values()], sample.weights
        )
        absorb(values, effects, sample.weights)
        if sample.weights is not None:
            values *= np.sqrt(sample.weights / sample.weights.mean())[:, None]
        values *= spread
        gram = values.T @ values
        self.nobs, self.responses = len(values), list(sample.responses)
        floor = self.nobs * (COLLINEAR * spread**2 + ROUNDING * level**2)
        keep, self.notices = self._screen(list(named), gram, floor)
        self.names = list(compress(named, keep))
        self.n_instruments = len(sample.instruments)
        columns = np.flatnonzero(keep)
        self._regressors = values[:, : len(named)] if keep.all() else values[:, columns]
        self._responses = values[:, len(named) :]
        self.gram, self._cross = gram[np.ix_(columns, columns)], gram[columns, len(named) :]
        self._response_gram = gram[len(named) :, len(named) :]
        self.coefficients = solve(self.gram, self._cross)

        self._clusters, self.cluster_labels, self.n_clusters = None, None, self.nobs
        if sample.clusters is not None:
            self._clusters, present = distinct(pd.Series(sample.clusters[0], copy=False))
            self.cluster_labels, self.n_clusters = sample.clusters[1][present], len(present)
        self._n_absorbed = n_absorbed(effects, self._clusters, bool(sample.instruments))
        if self.n_clusters < 2 or self.nobs <= len(self.names) + n_absorbed(effects, None, False):
            raise EstimationError(
                f"{self.nobs} rows in {self.n_clusters} clusters are too few for standard errors "
                "with these terms and fixed effects. Use fewer of them, or more data. "
                f"{sample.gaps}".strip()
            )

    def _screen(self, names: list[str], gram: Array, floor: Array) -> tuple[Array, list[Notice]]:
        """Redundant controls are left out; any other redundant variable is an error."""
        n_named = len(names)
        flat = np.diag(gram)[n_named:] <= floor[n_named:]
        keep = independent(gram[:n_named, :n_named], floor[:n_named])
        lost = list(compress(names, ~keep))
        needed = [name for name in lost if name not in self.sample.controls]
        needed += compress(self.responses, flat)
        if needed:
            if self.sample.gaps and self.nobs < np.count_nonzero(self.sample.left_out.codes):
                raise EstimationError(
                    f"{quoted(needed)} has no variation in the {self.nobs:,} rows that are left. "
                    f"{self.sample.gaps}"
                )
            raise EstimationError(
                f"{quoted(needed)} has no variation left beside the fixed effects and the other "
                "terms. The policy must change at different times for different units, and over "
                "the whole window: shorten it, or absorb fewer effects. "
                f"{self.sample.gaps}".strip()
            )
        message = f"Left out the controls {quoted(lost, most=10)}: absorbed, or collinear."
        return keep, [Notice(DroppedDataWarning, "covariates left out", message)] if lost else []

    @cached_property
    def _joint_root(self) -> Array:
        return np.asarray(np.linalg.qr(np.hstack([self._regressors, self._responses]), mode="r"))

    def scores(self, mix: Array, coefficients: Array) -> Array:
        """Clusters × regressors: sums of each regressor times ``responses @ mix`` less its fit."""
        if self.sample.classical:
            # Rows whose cross-products are the residuals' mean ones times the regressors'.
            residuals = self._joint_root @ np.append(-coefficients, mix) / np.sqrt(self.nobs)
            return np.kron(residuals[:, None], self._joint_root[: len(self.gram), : len(self.gram)])
        rows = self._regressors * (self._responses @ mix - self._regressors @ coefficients)[:, None]
        return rows if self._clusters is None else sum_by(self._clusters, self.n_clusters, rows)

    def correction(self, n_slopes: int) -> float:
        """Stata's small-sample factor on a covariance."""
        df_resid = self.nobs - n_slopes - self._n_absorbed
        if self._clusters is None:
            return self.nobs / df_resid
        return self.n_clusters / (self.n_clusters - 1) * (self.nobs - 1) / df_resid

    def influence(self) -> Array:
        """Clusters × (responses × regressors): the influence on `coefficients`."""
        bread = solve(self.gram, np.eye(len(self.gram))) * np.sqrt(self.correction(len(self.gram)))
        pairs = zip(np.eye(len(self.responses)), self.coefficients.T, strict=True)
        return np.hstack([self.scores(mix, own) @ bread for mix, own in pairs])

    def bic(self, n_leads: int, n_proxies: int) -> float:
        """The first stage's Bayesian information criterion with only the closest leads."""
        used = len(self.gram) - self.n_instruments + n_leads
        cross = self._cross[:used, -n_proxies:]
        left = self._response_gram[-n_proxies:, -n_proxies:] - cross.T @ solve(
            self.gram[:used, :used], cross
        )
        return float(
            self.nobs * np.linalg.slogdet(left)[1] + n_leads * n_proxies * np.log(self.nobs)
        )


def _standardise(columns: list[Array], weights: Array | None) -> tuple[Array, Array, Array]:
    """Centred columns with unit scale, and their means and standard deviations."""
    values = np.array(columns).T
    level = np.average(values, axis=0, weights=weights)
    values -= level
    spread = np.sqrt(np.einsum("ij,ij->j", values, values) / len(values))
    values /= np.where(spread > 0, spread, 1)
    return values, level, spread
