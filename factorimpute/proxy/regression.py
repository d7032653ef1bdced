"""One sample's regressions on the exogenous terms and the instruments, net of fixed effects."""

from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd
import pyhdfe
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..exceptions import DroppedDataWarning, EstimationError, Notice
from ..panel.two_way import never_below_either
from ..reading.columns.cells import distinct
from ..tools.linalg import (
    COLLINEAR,
    ROUNDING,
    Array,
    independent,
    inverse,
    root_rows,
    row_kron,
    solve,
    sum_by,
)
from ..tools.messages import quoted
from .sample import RegressionRows

#: The most levels, beside the largest effect's, for an exact rank of three or more effects.
_MOST_EXACT = 3_000
_RAISED = (
    "The usual two-way covariance is not positive definite here, so this one is raised until it is "
    "below neither grouping's. Other programs may give smaller standard errors."
)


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
        self.sample = sample
        effects = _essential(sample.effects)
        named = sample.policy_terms | sample.controls | sample.instruments
        values, level, spread = _standardise(
            [*named.values(), *sample.responses.values()], sample.weights
        )
        _absorb(values, effects, sample.weights)
        if sample.weights is not None:
            values *= np.sqrt(sample.weights / sample.weights.mean())[:, None]
        values *= spread
        gram = values.T @ values
        self.nobs = len(values)
        self.responses = list(sample.responses)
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

        found = [distinct(pd.Series(codes, copy=False)) for codes, _ in sample.clusters]
        self._clusters = [codes for codes, _ in found]
        self.cluster_labels = sample.clusters[0][1][found[0][1]] if found else None
        self.cluster_counts = [len(present) for _, present in found]
        self.n_clusters = min(self.cluster_counts, default=self.nobs)
        self._n_absorbed = _n_absorbed(effects, self._clusters)
        if self.n_clusters < 2 or self.nobs <= len(self.names) + _n_absorbed(effects, []):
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

    def scores(self, mixes: Array, coefficients: Array) -> Array:
        """Rows whose cross-product is the middle of the sandwich, such as one for each cluster.

        The columns are each regressor times ``responses @ mix`` less its fit, for each of the
        `mixes` and its row of `coefficients`.
        """
        if self.sample.classical:
            # Rows whose cross-products are the residuals' mean ones times the regressors'.
            residuals = self._joint_root @ np.hstack([-coefficients, mixes]).T / np.sqrt(self.nobs)
            return np.kron(residuals, self._joint_root[: len(self.gram), : len(self.gram)])
        residuals = self._responses @ mixes.T - self._regressors @ coefficients.T
        rows = row_kron(residuals, self._regressors)
        if len(self._clusters) < 2:
            return sum_by(self._clusters[0], self.n_clusters, rows) if self._clusters else rows
        root, raised = _two_way_root(rows, *self._clusters)
        self.notices += [Notice(None, "two-way raised", _RAISED)] * raised
        return root

    def correction(self, n_slopes: int) -> float:
        """G/(G - 1) · (N - 1)/(N - K) for the fewest clusters G, and N/(N - K) without any."""
        df_resid = self.nobs - n_slopes - self._n_absorbed
        if not self._clusters:
            return self.nobs / df_resid
        return self.n_clusters / (self.n_clusters - 1) * (self.nobs - 1) / df_resid

    def influence(self) -> Array:
        """Clusters × (responses × regressors): the influence on `coefficients`."""
        bread = solve(self.gram, np.eye(len(self.gram))) * np.sqrt(self.correction(len(self.gram)))
        scores = self.scores(np.eye(len(self.responses)), self.coefficients.T)
        return np.hstack([own @ bread for own in np.hsplit(scores, len(self.responses))])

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


def _two_way_root(rows: Array, first: Array, second: Array) -> tuple[Array, bool]:
    """Of V₁ + V₂ - V₁₂, or of a larger matrix if that is not positive definite, and which."""
    pairs = distinct(pd.Series(first.astype(np.int64) * (second.max() + 1) + second))[0]
    sums = [sum_by(codes, codes.max() + 1, rows) for codes in (first, second, pairs)]
    one, other, both = (own.T @ own for own in sums)
    middle = one + other - both
    if raised := inverse(middle) is None:
        middle = never_below_either(one, other, both)
    scale = np.sqrt(np.maximum(np.diag(middle), 1e-300))
    return root_rows(middle / np.outer(scale, scale)) * scale, raised


def _standardise(columns: list[Array], weights: Array | None) -> tuple[Array, Array, Array]:
    """Centred columns with unit scale, and their means and standard deviations."""
    values = np.array(columns).T
    level = np.average(values, axis=0, weights=weights)
    values -= level
    spread = np.sqrt(np.einsum("ij,ij->j", values, values) / len(values))
    values /= np.where(spread > 0, spread, 1)
    return values, level, spread


def _nested(inner: Array, outer: Array) -> bool:
    """Whether each level of `inner` lies within one level of `outer`."""
    parent = np.zeros(inner.max() + 1, dtype=outer.dtype)
    parent[inner] = outer
    return bool((parent[inner] == outer).all())


def _essential(effects: dict[str, Array]) -> dict[str, Array]:
    """Number each effect's levels from 0, and leave out effects that a finer one contains."""
    kept = {name: distinct(pd.Series(codes, copy=False))[0] for name, codes in effects.items()}
    for name in list(kept):
        others = [codes for other, codes in kept.items() if other != name]
        if not kept[name].any() or any(_nested(codes, kept[name]) for codes in others):
            del kept[name]
    return kept


def _absorb(columns: Array, effects: dict[str, Array], weights: Array | None) -> None:
    """Remove the effects, in place, from columns that are centred and have unit scale."""
    if not effects:
        return
    # pyhdfe accelerates only without weights.
    options = {
        "tol": 1e-11,
        "iteration_limit": 100_000,
        "acceleration": "gk" if weights is None else "none",
    }
    algorithm = pyhdfe.create(
        np.column_stack(list(effects.values())),
        drop_singletons=False,
        compute_degrees=False,
        options=options if len(effects) > 1 else None,
    )
    try:
        for column in columns.T[:, :, None]:  # pyhdfe makes several copies of what it is given.
            column[:] = algorithm.residualize(column, None if weights is None else weights[:, None])
    except RuntimeError as error:
        raise EstimationError(
            f"The fixed effects could not be absorbed: {error} Use fewer."
        ) from error


def _n_absorbed(effects: dict[str, Array], clusters: list[Array]) -> int:
    """The parameters that count in the small-sample factor: the constant and the effects.

    As in fixest and reghdfe, effects that are nested in the clusters do not count.
    """
    counted = [own for own in effects.values() if not any(_nested(own, c) for c in clusters)]
    return _rank(sorted(counted, key=np.max, reverse=True))


def _rank(effects: list[Array]) -> int:
    """The rank of a constant and the dummies of some effects, the largest first."""
    if len(effects) < 2:
        return 1 + sum(int(codes.max()) for codes in effects)
    first, *rest = (
        sparse.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))
        for codes in effects
    )
    if len(rest) > 1 and sum(dummies.shape[1] for dummies in rest) <= _MOST_EXACT:
        others = sparse.hstack(rest)
        cross = first.T @ others
        left = others.T @ others - cross.T @ cross.multiply(1 / first.sum(axis=0)[:, None])
        values = np.linalg.eigvalsh(left.toarray())
        return first.shape[1] + int((values > 1e-11 * len(effects[0])).sum())
    # An effect loses a level for each set of levels that it and an earlier effect leave unlinked.
    # That is exact for two effects, and too high a rank if anything for more.
    rank = first.shape[1]
    for position, dummies in enumerate(rest):
        links = (earlier.T @ dummies for earlier in [first, *rest[:position]])
        graphs = (sparse.bmat([[None, link], [link.T, None]]) for link in links)
        rank += dummies.shape[1] - max(connected_components(graph)[0] for graph in graphs)
    return rank
