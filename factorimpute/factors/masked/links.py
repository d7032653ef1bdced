"""Which period effects the untreated cells identify.

Units compare periods only with their own other periods. So the periods fall into *pieces* that the
units link, and effects are known only within a piece. With several absorbed terms, a *stratum* is a
combination of their levels, and its effects are the sum of theirs. The first term's levels are the
regions. See "Absorbed effects" in docs/maths.md.
"""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.linalg import orth
from scipy.sparse.csgraph import connected_components

from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.design import Design, FreePaths
from ...tools.linalg import Array, sum_by, totals_by

#: The sums here are of projections, so anything smaller is rounding.
_ZERO = 1e-8


def free_paths(pieces: Array, regressors: Array) -> FreePaths:
    """A basis of the paths that some units can tell from their loadings on periods × `regressors`.

    `pieces` numbers each period's piece, or is -1.
    """
    return _free_paths(pieces.astype(int).tobytes(), regressors.astype(float).tobytes())


@lru_cache(maxsize=4)  # Most regions, rounds of an iteration and refits ask for the same one.
def _free_paths(numbers: bytes, values: bytes) -> FreePaths:
    pieces = np.frombuffer(numbers, dtype=int)
    regressors = np.frombuffer(values).reshape(len(pieces), -1 if values else 0)
    seen = pieces >= 0
    own = [regressors[seen] * (pieces[seen] == piece)[:, None] for piece in np.unique(pieces[seen])]
    span = orth(np.hstack(own)) if own and values else np.zeros((seen.sum(), 0))
    return FreePaths.beside(span, seen)


def _links(design: Design, block: Block) -> dict[int, Array] | None:
    """The periods that units link to their first one, keyed by stratum × periods + that period."""
    if not design.informs(block):
        return None
    masks, codes = design.patterns(block)
    masks = masks[codes] if np.ndim(block.stratum) else masks
    masks = masks & (masks.sum(axis=1, keepdims=True) > design.n_known)
    return totals_by(block.stratum * design.n_periods + masks.argmax(axis=1), 1.0 * masks)


def _pieces(shape: tuple[int, int], rows: Array, firsts: Array, periods: Array) -> Array:
    """Rows × periods: the pieces' numbers, from some links between two periods of a row."""
    ends = rows * shape[1] + firsts, rows * shape[1] + periods
    size = shape[0] * shape[1]
    graph = sparse.coo_array((np.ones(len(rows)), ends), shape=(size, size))
    components = connected_components(graph, directed=False)[1]
    earliest = np.unique(components, return_index=True)[1][components]
    seen = np.bincount(ends[1], minlength=size) > 0
    numbers = (seen & (earliest == np.arange(size))).reshape(shape).cumsum(axis=1) - 1
    return np.where(seen, numbers.ravel()[earliest], -1).reshape(shape)


class Contrasts(NamedTuple):
    """The normal equations for effects that minimise Σ |P (region's + further effects)|².

    The sum is over the strata, and P projects on the contrasts that a stratum's units show.
    """

    #: Regions × periods × periods: each region's Σ P, and its pseudo-inverse.
    own: Array
    inverses: Array
    #: Regions × periods × further effects.
    crossed: Array
    #: Further effects × directions: a basis of what the regions leave free of them.
    free: Array


@dataclass(frozen=True)
class Links:
    """Each period's piece, or -1 if no unit informs it: by region, and by stratum."""

    regions: Array
    strata: Array
    #: Strata × terms: their levels, numbered on from one term to the next.
    levels: Array
    _latest: dict[bytes, Contrasts] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """One pass, which is remembered."""
        return panel.remember("links", partial(cls._of, panel))

    @classmethod
    def _of(cls, panel: Panel) -> Self:
        design, n_regions, n_periods = panel.design, panel.names.n_regions, panel.design.n_periods
        levels = np.arange(n_regions)[:, None] if design.strata is None else design.strata
        links = panel.sum(partial(_links, design)) or {}
        at, periods = np.nonzero(np.reshape([*links.values()], (len(links), n_periods)))
        strata, firsts = np.divmod(np.array([*links], dtype=int)[at], n_periods)
        by_region = _pieces((n_regions, n_periods), levels[strata, 0], firsts, periods)
        if design.strata is None:
            return cls(by_region, by_region, levels)
        return cls(by_region, _pieces((len(levels), n_periods), strata, firsts, periods), levels)

    def given_to(self, panel: Panel) -> Panel:
        """A panel with the same cells, which need not work these out again."""
        panel.remember("links", lambda: self)
        return panel

    @property
    def is_simple(self) -> bool:
        """Whether every period that a region has controls in can be compared with every other."""
        return self.levels.shape[1] == 1 and self.regions.max() <= 0

    @cached_property
    def dummies(self) -> Array:
        """Strata × levels of the further terms."""
        further = self.levels[:, 1:] - len(self.regions)
        dummies = np.zeros((len(further), further.max(initial=-1) + 1))
        np.put_along_axis(dummies, further, 1, axis=1)
        return dummies

    def added(self, regions: Array, further: Array) -> Array:
        """Strata × periods effects, from regions × periods and a vector of levels × periods."""
        return regions[self.levels[:, 0]] + self.dummies @ further.reshape(-1, regions.shape[1])

    def further_basis(self, regressors: Array) -> Array:
        """(Levels × periods) × directions: what the regions leave free of the other effects."""
        return self._contrasts(regressors).free

    def _contrasts(self, regressors: Array) -> Contrasts:
        """The latest are kept, since most fits ask for the same ones."""
        if (key := regressors.tobytes()) not in self._latest:
            self._latest.clear()
            self._latest[key] = self._formed(regressors)
        return self._latest[key]

    def _formed(self, regressors: Array) -> Contrasts:
        (n_regions, n_periods), n_levels = self.regions.shape, self.dummies.shape[1]
        kinds, kind = np.unique(self.strata, axis=0, return_inverse=True)
        bases = (free_paths(pieces, regressors).dense for pieces in kinds)
        projections = np.array([basis @ basis.T for basis in bases])

        def summed(columns: Array) -> Array:
            """Columns × periods × periods: Σ x P, for each column x with a row for each stratum."""
            return np.tensordot(sum_by(kind.ravel(), len(kinds), columns).T, projections, 1)

        def by_level(dummies: Array) -> Array:
            """Σ (d ⊗ I) P (further dummies ⊗ I)', for some other dummies d."""
            blocks = [summed(self.dummies * own[:, None]) for own in dummies.T]
            shape = len(blocks), n_levels, n_periods, n_periods
            return np.reshape(blocks, shape).swapaxes(1, 2).reshape(shape[0] * n_periods, size)

        size, in_region = n_levels * n_periods, np.eye(n_regions)[self.levels[:, 0]]
        own = summed(in_region)
        inverses = np.linalg.pinv(own, rcond=_ZERO / 100, hermitian=True)
        crossed = by_level(in_region).reshape(n_regions, n_periods, size)
        explained = np.tensordot(crossed, inverses @ crossed, ((0, 1), (0, 1)))
        values, vectors = np.linalg.eigh(by_level(self.dummies) - explained)
        return Contrasts(own, inverses, crossed, vectors[:, values > _ZERO])

    def classes(self) -> Array:
        """Strata × periods numbers, which are equal where the effects' difference is identified.

        It takes effects at random among those that change no comparison within an untreated unit.
        A difference is identified just if they leave it alone too.
        """
        own, inverses, crossed, seen = self._contrasts(np.ones((self.regions.shape[1], 1)))
        rng = np.random.default_rng(0)
        further, regions = rng.normal(size=len(seen)), rng.normal(size=(*self.regions.shape, 1))
        further -= seen @ (seen.T @ further)
        regions -= inverses @ (own @ regions + crossed @ further[:, None])
        paths = self.added(regions[:, :, 0], further)
        order = np.argsort(paths, axis=1)
        steps = np.diff(np.take_along_axis(paths, order, axis=1), prepend=-np.inf) > _ZERO
        return np.take_along_axis(steps.cumsum(axis=1), order.argsort(axis=1), axis=1)
