"""The untreated cells that inform a first stage, and which period effects they identify.

Units compare periods only with their own other periods. So the periods fall into *pieces* that the
units link, and effects are known only within a piece. With several absorbed terms, a *stratum* is a
combination of their levels, and its effects are the sum of theirs. The first term's levels are the
regions. See "Absorbed effects" in docs/maths.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import orth
from scipy.sparse.csgraph import connected_components

from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.design import Design, FreePaths
from ...tools.linalg import (
    COLLINEAR,
    Array,
    any_by_row,
    count_by_column,
    distinct_part,
    side_by_side,
    sum_by,
    times,
    whitener,
)
from ..complete.second_moments import means_of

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
    regressors = np.frombuffer(values).reshape(len(pieces), -1 if values else 0)
    seen = pieces >= 0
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
    seen = np.diag(links) > 0
    pieces = np.full(len(links), -1)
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
            links = panel.sum(partial(_links, design)) or {}
            none = np.zeros((design.n_periods,) * 2)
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
    dummies = np.zeros((len(means), design.strata.max() + 1))
    root = np.sqrt(weights)[:, None]
    np.put_along_axis(dummies, design.strata, 1, axis=1)
    fit, _, rank, _ = np.linalg.lstsq(root * dummies, root * np.hstack([means, root]), rcond=1e-10)
    return dummies @ fit[:, :-1], int(rank)


@dataclass(frozen=True)
class ControlSample:
    """Facts about the untreated cells that inform the first stage."""

    design: Design
    #: Series × periods, removed before anything else to keep precision.
    centre: Array
    #: Strata × baseline variables, and their covariance net of the absorbed terms.
    baseline_centre: Array
    instrument_gram: Array
    baseline_map: Array
    #: Regions × periods: the number of units that inform each.
    counts: Array
    #: Each region's total weight, and its effective number of units.
    weights: Array
    sizes: Array
    #: The effective number of units in all.
    n_units: float
    #: Which periods the units link, unless that is all of them in every region.
    links: Links | None = None
    #: The effects in each period that the controls give to further absorbed terms.
    n_further: int = 0
    #: For each period, the one whose slopes on the instruments it has. None if each has its own.
    slopes_from: Array | None = None

    def series(self, block: Block) -> list[Array]:
        """The centred outcome and covariates."""
        return [block.outcome - self.centre[0], *self.covariates(block)]

    def covariates(self, block: Block) -> list[Array]:
        """Centred."""
        return [x - mean for x, mean in zip(block.covariates, self.centre[1:], strict=True)]

    def instruments(self, block: Block) -> Array:
        """The baseline variables: net of the absorbed terms, uncorrelated, with unit variance."""
        return times(block.baseline - self.baseline_centre[block.stratum], self.baseline_map)

    def with_constant(self, columns: Array) -> Array:
        """Units' regressors, followed by a constant if there are period effects."""
        return side_by_side([columns, np.ones((len(columns), int(self.design.twoway)))])


def informing(design: Design, block: Block) -> Array:
    """Units × periods flags of the cells that say something about the period effects."""
    cells = distinct_part(design.untreated(block))
    enough = cells.sum(axis=1, keepdims=True) > design.n_known
    return np.broadcast_to(cells & enough, block.outcome.shape)


def _sums(design: Design, origin: Array, block: Block) -> dict[int, tuple] | None:
    if not design.informs(block):
        return None
    cells = informing(design, block)
    weights = block.weigh(any_by_row(cells))[:, 0]
    baseline = block.baseline - origin
    series = np.array([block.total(values * cells) for values in block.series])
    moments = weights.sum(), weights @ weights, weights @ baseline, baseline.T * weights @ baseline
    return {block.stratum: (series, block.total(1.0 * cells), count_by_column(cells), *moments)}


def control_sample(panel: Panel) -> ControlSample:
    """Found in one pass, and remembered."""
    return panel.remember(
        "control sample", partial(_masked if panel.design.masked else _complete, panel)
    )


def _complete(panel: Panel) -> ControlSample:
    controls, twoway = panel.controls, panel.design.twoway
    centre, origin = (mean * twoway for mean in means_of(controls.mean))
    gram = panel.sum(lambda b: b.gram([b.baseline - origin]) if b.never_treated else None)
    gram, size = gram / controls.weight, controls.effective_units
    by_region = controls.cell_units[None], np.array([controls.weight]), np.array([size])
    return ControlSample(panel.design, centre, origin[None], gram, whitener(gram), *by_region, size)


def _masked(panel: Panel) -> ControlSample:
    design, origin = panel.design, panel.controls.mean.baseline[0] * panel.design.twoway
    by_stratum = panel.sum(partial(_sums, design, origin))
    links = Links.of(panel)
    nothing = [np.zeros_like(part) for part in next(iter(by_stratum.values()))]
    parts = zip(*(by_stratum.get(s, nothing) for s in range(len(links.strata))), strict=True)
    series, cells, counts, weights, squares, first, second = map(np.array, parts)
    means = first / np.maximum(weights, 1e-300)[:, None] * design.twoway
    means, n_effects = additive_fit(design, weights, means)
    total = second.sum(axis=0) / weights.sum()
    gram = total - means.T * weights @ means / weights.sum()
    varies = np.diag(gram) > COLLINEAR * np.diag(total)  # Or the regions absorb the variable.
    gram = gram * np.outer(varies, varies)
    centre = series.sum(axis=0) / np.maximum(cells.sum(axis=0), 1e-300) * design.twoway
    by_region = partial(sum_by, links.levels[:, 0], len(links.regions))
    counts = by_region(counts).astype(int)
    weights = by_region(weights)
    squares = by_region(squares)
    sizes = weights**2 / np.maximum(squares, 1e-300)
    size = weights.sum() ** 2 / squares.sum()
    absorbed = None if links.is_simple or not design.twoway else links
    n_further = n_effects - int(np.count_nonzero(weights))
    instruments = origin + means, gram, whitener(gram)
    return ControlSample(
        design, centre, *instruments, counts, weights, sizes, size, absorbed, n_further
    )
