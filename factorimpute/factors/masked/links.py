"""Which period effects the untreated cells identify, where regions have their own.

Units compare periods only with their own other periods. So the periods fall into *pieces* that the
units link, and effects are known only within a piece. With several absorbed terms, a *stratum* is a
combination of their levels, and its effects are the sum of theirs. The first term's levels are the
regions. See "Absorbed effects" in docs/maths.md.
"""

from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import orth
from scipy.sparse.csgraph import connected_components

from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.design import Design
from ...panel.free_paths import FreePaths
from ...tools.linalg import Array

#: The sums here are of orthonormal columns, so anything smaller is rounding.
_ZERO = 1e-8


def free_paths(pieces: Array, regressors: Array) -> FreePaths:
    """A basis of the paths that some units can tell from their loadings on periods × `regressors`.

    `pieces` numbers each period's piece, or is -1.
    """
    return _free_paths(pieces.astype(int).tobytes(), regressors.astype(float).tobytes())


@lru_cache(maxsize=4)  # Most regions, rounds of an iteration and refits ask for the same one.
def _free_paths(numbers: bytes, values: bytes) -> FreePaths:
    pieces = np.frombuffer(numbers, dtype=int)
    regressors, seen = np.frombuffer(values).reshape(len(pieces), -1 if values else 0), pieces >= 0
    own = [regressors[seen] * (pieces[seen] == piece)[:, None] for piece in np.unique(pieces[seen])]
    span = orth(np.hstack(own)) if own and values else np.zeros((seen.sum(), 0))
    return FreePaths.beside(span, seen)


def _links(design: Design, block: Block) -> dict[int, Array] | None:
    if not design.informs(block):
        return None
    masks = design.patterns(block).masks
    masks = 1.0 * masks[masks.sum(axis=1) > design.n_known]
    return {block.stratum: masks.T @ masks}


def _pieces(links: Array) -> Array:
    seen, pieces = np.diag(links) > 0, np.full(len(links), -1)
    linked = links[np.ix_(seen, seen)] > 0
    pieces[seen] = 0 if linked.all(axis=1).any() else connected_components(linked)[1]
    return pieces


class Links(NamedTuple):
    """Each period's piece, or -1 if no unit informs it: by region, and by stratum."""

    regions: Array
    strata: Array
    #: Strata × terms: their levels, numbered on from one term to the next.
    levels: Array

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """One pass, which is remembered."""

        def compute() -> Any:
            design, n_regions = panel.design, panel.names.n_regions
            levels = np.arange(n_regions)[:, None] if design.strata is None else design.strata
            links, none = (
                panel.sum(partial(_links, design)) or {},
                np.zeros((design.n_periods,) * 2),
            )
            strata = np.array([_pieces(links.get(s, none)) for s in range(len(levels))])
            if design.strata is None:
                return cls(strata, strata, levels)
            members = (np.flatnonzero(levels[:, 0] == r) for r in range(n_regions))
            merged = (sum((links.get(s, none) for s in own), none) for own in members)
            return cls(np.array([*map(_pieces, merged)]), strata, levels)

        return panel.remember("links", compute)

    @property
    def is_simple(self) -> bool:
        """Whether every period that a region has controls in can be compared with every other."""
        return self.levels.shape[1] == 1 and self.regions.max() <= 0

    def further(self, effects: Array) -> Array:
        """Strata × periods × k, from the other terms' (levels × periods) × k `effects`."""
        n_periods = self.regions.shape[1]
        by_level = effects.reshape(len(effects) // n_periods, n_periods, effects.shape[1])
        return by_level[self.levels[:, 1:] - len(self.regions)].sum(axis=1)

    @property
    def _n_further(self) -> int:
        return (int(self.levels.max()) + 1 - len(self.regions)) * self.regions.shape[1]

    def _by_region(self, regressors: Array) -> Iterator[tuple[int, Array, Array, Array]]:
        """Each region, its basis, and its strata's contrasts in that and in the further effects."""
        n_periods, n_regions = len(regressors), len(self.regions)
        for region, pieces in enumerate(self.regions):
            own, further, basis = [], [], free_paths(pieces, regressors).dense
            for stratum in np.flatnonzero(self.levels[:, 0] == region):
                contrasts = free_paths(self.strata[stratum], regressors).dense.T
                placed = np.zeros((len(contrasts), self._n_further // n_periods, n_periods))
                placed[:, self.levels[stratum, 1:] - n_regions] = contrasts[:, None]
                own.append(contrasts @ basis)
                further.append(placed.reshape(len(contrasts), self._n_further))
            yield region, basis, np.vstack(own), np.vstack(further)

    def further_basis(self, regressors: Array) -> Array:
        """(Levels × periods) × directions: what the regions leave free of the other effects."""
        gram = np.zeros((self._n_further,) * 2)
        for _, _, own, further in self._by_region(regressors) if len(gram) else ():
            used = np.flatnonzero(further.any(axis=0))
            left = further[:, used] - own @ _fit(own, further[:, used])
            gram[np.ix_(used, used)] += left.T @ left
        values, vectors = np.linalg.eigh(gram)
        return vectors[:, values > _ZERO]

    def classes(self) -> Array:
        """Strata × periods numbers, which are equal where the effects' difference is identified.

        It takes effects at random among those that change no comparison within an untreated unit.
        A difference is identified just if they leave it alone too.
        """
        ones, rng = np.ones((self.regions.shape[1], 1)), np.random.default_rng(0)
        effects, seen = rng.normal(size=(self._n_further, 1)), self.further_basis(ones)
        effects -= seen @ (seen.T @ effects)
        regions = rng.normal(size=self.regions.shape)
        for region, basis, own, further in self._by_region(ones):
            regions[region] -= basis @ (
                basis.T @ regions[region] + _fit(own, further @ effects)[:, 0]
            )
        paths = regions[self.levels[:, 0]] + self.further(effects)[:, :, 0]
        order = np.argsort(paths, axis=1)
        steps = np.diff(np.take_along_axis(paths, order, axis=1), prepend=-np.inf) > _ZERO
        return np.take_along_axis(steps.cumsum(axis=1), order.argsort(axis=1), axis=1)


def _fit(regressors: Array, values: Array) -> Array:
    if not regressors.size:
        return np.zeros((regressors.shape[1], values.shape[1]))
    return np.linalg.lstsq(regressors, values, rcond=_ZERO)[0]


def additive_fit(design: Design, weights: Array, means: Array) -> tuple[Array, int]:
    """The fit of strata × k `means` on the absorbed terms' levels, and the number that it uses."""
    if design.strata is None:
        return means, int(np.count_nonzero(weights))
    dummies, root = np.zeros((len(means), design.strata.max() + 1)), np.sqrt(weights)[:, None]
    np.put_along_axis(dummies, design.strata, 1, axis=1)
    fit, _, rank, _ = np.linalg.lstsq(root * dummies, root * np.hstack([means, root]), rcond=1e-10)
    return dummies @ fit[:, :-1], int(rank)
