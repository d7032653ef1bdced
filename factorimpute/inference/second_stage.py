"""The target with any terms: a regression of the treated cells' effects.

`targets.py` has the notation. See "A second stage" in docs/maths.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ..imputation.effects import Imputation
from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.scores import ClusterSums, Scores
from ..tools.linalg import Array, as_index, solve, whitener
from .cells import ByUnit, Cells
from .targets import Share, Target

_ROUNDING = np.finfo(float).eps
#: A cluster that alone fixes a coefficient has a leverage of 1 and a score of 0, which stays 0.
_NEARLY_ONE = 1 - 1e-9


@dataclass(frozen=True, eq=False)
class Terms:
    """z and a, in arrays over the treated units and one more, which stands for any other unit."""

    position: ByUnit
    #: Terms × units × periods, and units × periods. Both are zero outside the cells that are used.
    values: Array
    weights: Array
    #: Whether `weights` only flags those cells, which then have the fit's own weights.
    own_weights: bool

    def of(self, block: Block) -> tuple[Array, Array]:
        """A treated block's z and a."""
        at, periods = self.position(block), slice(block.outcome.shape[1])
        units = as_index(at % len(self.weights))
        weights = self.weights[units, periods]
        weights = block.cell_weights(weights) if self.own_weights else weights
        return self.values[:, units, periods], weights

    @property
    def saturated(self) -> bool:
        """Whether z takes no more values than there are terms, so that θ only compares means."""
        left = self.values[:, self.weights > 0]
        for _ in self.values:
            left = left[:, (left != left[:, :1]).any(axis=0)]
        return not left.size

    def normal_equations(self, imputation: Imputation, block: Block) -> tuple[Array, Array] | None:
        """A block's share of H = Σ a zz', which is terms × terms, and of Σ a z τ."""
        if block.never_treated:
            return None
        (terms, weights), late = self.of(block), np.s_[..., block.cohort :]
        both = np.concatenate([terms[late], _effects(imputation, block)[None][late]])
        sums = np.tensordot(terms[late] * weights[late], both, ((2, 1), (2, 1)))
        return sums[:, :-1], sums[:, -1]


def _effects(imputation: Imputation, block: Block) -> Array:
    return imputation.effects(block)[:, : block.outcome.shape[1]]


def _mixed(mix: Array, terms: Array) -> Array:
    """Combinations of terms × units × periods, which keep the units side by side in memory."""
    return np.tensordot(mix, terms.swapaxes(1, 2), 1).swapaxes(-1, -2)


def _left_out(rows: Array) -> tuple[Array, int]:
    """Σ δδ' for δ = (I - L)⁻¹ d, and the number of clusters that have any leverage.

    `rows` is clusters × terms × (1 + terms), and holds each cluster's d beside its L.
    """
    scores, leverage = rows[:, :, :1], rows[:, :, 1:]
    changes = np.linalg.solve(np.eye(rows.shape[1]) - _NEARLY_ONE * leverage, scores)[:, :, 0]
    return changes.T @ changes, int(leverage.any(axis=(1, 2)).sum())


class SecondStage(Target):
    """θ = H⁻¹ Σ a z τ, with a row for each term."""

    def __init__(self, panel: Panel, cells: Cells, terms: Terms) -> None:
        self.cells, self.terms = cells, terms
        self._gram, cross = panel.sum(partial(terms.normal_equations, cells.imputation))
        self._inverse = solve(self._gram, np.eye(len(cross)))
        self.values = self._inverse @ cross
        self.on_params = sparse.csc_array((len(cross), len(cells.imputation.params)))
        reach = np.zeros((len(cross), *cells.cell_weights.shape))
        for g, total in panel.sum(self._reach).items():
            reach[:, g] = total
        self.reach = sparse.csc_array(reach.reshape(len(cross), -1))

    def _on_effects(self, block: Block) -> Array:
        """c, as terms × units × periods."""
        terms, weights = self.terms.of(block)
        return _mixed(self._inverse, terms) * weights

    def _by_group(self, block: Block) -> Iterator[tuple[int, Array]]:
        spells = self.cells.spells(block)
        weights = self._on_effects(block) if spells else 0.0
        return ((g, weights * flags) for g, flags in spells.items())

    def _reach(self, block: Block) -> dict[int, Array]:
        return {g: np.abs(weights).sum(axis=1) for g, weights in self._by_group(block)}

    def shares(self, block: Block) -> Iterator[Share]:
        """One for each term, on the outcome's series alone."""
        n_periods = block.outcome.shape[1]
        on_paths = 1.0 * (np.arange(self.cells.imputation.n_series * n_periods)[None] < n_periods)
        for g, by_term in self._by_group(block):
            for row, weights in enumerate(by_term):
                yield Share(int(self.cells.cohorts[g]), np.array([row]), weights, on_paths)

    def scores(self, block: Block) -> Scores | None:
        """Σₜ c (τ - z'θ)."""
        if block.never_treated:
            return None
        fitted = _mixed(self.values, self.terms.of(block)[0])
        residuals = _effects(self.cells.imputation, block) - fitted
        scores = np.einsum("kit,it->ik", self._on_effects(block), residuals)
        return Scores(np.arange(len(self.values)), scores)

    def leverage(self, block: Block) -> Scores | None:
        """The partial leverage, times any sizes."""
        if block.never_treated:
            return None
        terms, weights = self.terms.of(block)
        squares = _mixed(self._inverse, terms) ** 2
        leverage = np.einsum("kit,it->ik", squares, block.in_levels(weights))
        return Scores(np.arange(len(self.values)), leverage)

    def centring(self, block: Block, rows: Array) -> Array:
        """Units × terms × terms, since every coefficient moves every score."""
        terms, weights = self.terms.of(block)
        on_terms = _mixed(self._inverse, terms)
        # The thin rule counts a unit as treated where this is not zero. Rounding must not decide.
        on_terms += (on_terms == 0) * _ROUNDING * _mixed(abs(self._inverse), abs(terms))
        return (on_terms * weights).swapaxes(0, 1) @ np.moveaxis(terms, 0, 2)

    def jackknife(self, panel: Panel) -> Array | None:
        """(C - 1)/C Σ δδ' over the C treated clusters, with the first stage held fixed.

        Leaving a cluster out moves θ by δ = (I - L)⁻¹ d, where d is its direct score and
        L = Σ c z' its leverage. Means have none, so that dummies give the aggregates.
        """
        if self.terms.saturated:
            return None
        sums, n_terms = panel.sum(self._jackknife_sums), len(self.values)
        if isinstance(sums, ClusterSums):
            sums = _left_out(sums.merge().pieces[0][1].reshape(-1, n_terms, 1 + n_terms))
        squares, n_clusters = sums
        return squares * (n_clusters - 1) / n_clusters

    def _jackknife_sums(self, block: Block) -> tuple[Array, int] | ClusterSums | None:
        if (scores := self.scores(block)) is None:
            return None
        rows = np.dstack([scores.rows, self.centring(block, scores.columns)])
        if block.clusters is None:
            return _left_out(rows)
        return ClusterSums([(block.clusters, rows.reshape(len(rows), -1))]).merge()

    def deviation(self, panel: Panel, imputation: Imputation, exact: bool) -> Array:
        """How far another sample moves θ, and then flags of the coefficients that it identifies."""
        sums = panel.sum(partial(self.terms.normal_equations, imputation))
        gram, cross = sums or (np.zeros_like(self._gram), 0.0)
        gap = cross - gram @ self.values
        if not exact:
            return np.append(self._inverse @ gap, np.ones(len(gap)))
        root = whitener(gram)
        return np.append(root @ root.T @ gap, np.isclose(np.diag(root @ root.T @ gram), 1))

    def changes(self, draws: Array, exact: bool) -> tuple[Array, Array]:
        """Each of the `draws` is a `deviation`."""
        changes, identified = np.hsplit(draws, 2)
        return changes.T, np.logical_and(exact, (identified <= 0).any(axis=0))
