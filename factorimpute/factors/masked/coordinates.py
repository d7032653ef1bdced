"""Where a masked first stage's parameters lie, and square matrices in them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ...panel import limits
from ...panel.blocks import Block
from ...panel.design import FreePaths
from ...tools.linalg import Array, rectangle, side_by_side
from .control_sample import ControlSample
from .links import Links, free_paths


class SquareSums(NamedTuple):
    """Square sums over blocks. Only their part for the period effects is held for each region."""

    #: For the paths, any further absorbed terms' levels, and the slopes.
    shared: Array
    #: A region's period effects with themselves. Then its rows, and its columns transposed.
    borders: dict[int, tuple[Array, Array, Array]]


class Bordered(NamedTuple):
    """[[A, B], [C, D]], where D has one block for each region's period effects.

    A is for the parameters that all regions share. So the cost is in proportion to the regions.
    """

    #: Flags the parameters of A, among all of them.
    shared: Array
    corner: Array
    top: Array
    side: Array
    diagonal: list[Array]

    def dense(self) -> Array:
        """Written out, in the parameters' order."""
        limits.check_dense(len(self.shared))
        blocks = block_diag(np.zeros((0, 0)), *self.diagonal)
        order = np.argsort(np.argsort(~self.shared, kind="stable"))
        return np.block([[self.corner, self.top], [self.side, blocks]])[np.ix_(order, order)]

    def eliminated(self, invert: Callable[[Array], Array]) -> "Bordered":
        """With D⁻¹ in place of D, and the Schur complement A - BD⁻¹C in place of A."""
        inverted = self._replace(diagonal=[invert(block) for block in self.diagonal])
        return inverted._replace(corner=self.corner - self.top @ inverted.by_region(self.side))

    def by_region(self, columns: Array) -> Array:
        """D times some columns."""
        ends = np.cumsum([len(block) for block in self.diagonal], dtype=int)
        parts = map(np.matmul, self.diagonal, np.split(columns, ends))
        return np.concatenate([columns[:0], *parts])

    def solution(self, right: Array) -> Array:
        """From one that holds D⁻¹ and S⁻¹, for the Schur complement S, and the right side (u, v).

        That is x = S⁻¹(u - BD⁻¹v), and then D⁻¹(v - Cx).
        """
        shared, solved = self.shared, np.empty(len(right))
        solved[shared] = self.corner @ (right[shared] - self.top @ self.by_region(right[~shared]))
        solved[~shared] = self.by_region(right[~shared] - self.side @ solved[shared])
        return solved


@dataclass(frozen=True)
class Coordinates:
    """The parameters: some paths over time, the slopes, and each region's period effects.

    Paths and period effects vary only in the directions that units' own loadings leave free, and
    only in periods that some unit informs. A block's *sums* hold, in this order and over all
    periods, each path, the effects of each of its regions, and those of every level of any further
    absorbed terms. The slopes come last.
    """

    n_paths: int
    n_slopes: int
    basis: FreePaths
    #: One for each region; none without period effects.
    region_bases: list[FreePaths]
    #: With several absorbed terms: their levels, and (levels × periods) × directions, the other
    #: terms' effects. Those are the last parameters, and all regions share them.
    links: Links | None = None
    further: Array | None = None

    @classmethod
    def of(cls, controls: ControlSample, regressors: Array, n_paths: int) -> "Coordinates":
        """For units that have their own loadings on periods × regressors."""
        links, whole = controls.links, np.where(controls.counts.any(axis=0), 0, -1)
        by_region = np.where(controls.counts > 0, 0, -1) if links is None else links.regions
        basis, *regions = (free_paths(pieces, regressors) for pieces in (whole, *by_region))
        if controls.slopes_from is not None:
            identity = np.eye(len(whole))
            ties = identity - identity[:, controls.slopes_from]
            basis = free_paths(whole, np.hstack([regressors, ties]))
        region_bases = regions if controls.design.twoway else []
        own = cls(n_paths, len(controls.centre) - 1, basis, region_bases)
        if links is None or controls.design.strata is None:
            return own
        return replace(own, links=links, further=links.further_basis(regressors))

    @property
    def slopes(self) -> slice:
        """The slopes' positions."""
        start = self.n_paths * self.basis.size
        return slice(start, start + self.n_slopes)

    @cached_property
    def starts(self) -> Array:
        """Where each region's period effects start, and where the last end."""
        return np.cumsum([self.slopes.stop, *(basis.size for basis in self.region_bases)])

    @property
    def size(self) -> int:
        """The number of parameters."""
        return int(self.starts[-1]) + (0 if self.further is None else self.further.shape[1])

    def with_levels(self, block: Block, columns: Array) -> Array:
        """Units' regressors for the paths, followed by their dummies for the period effects."""
        if not self.region_bases:
            return columns
        own = np.reshape(block.region, (-1, 1)) == block.regions
        dummies = [own] if self.links is None else [own, self.links.dummies[block.stratum]]
        rows = (np.broadcast_to(part, (len(block), part.shape[-1])) for part in dummies)
        return side_by_side([columns, *rows])

    def _own(self, regions: range) -> range:
        """Those that have period effects."""
        return regions if self.region_bases else range(0)

    def columns(self, regions: range) -> Array:
        """The parameters that a block's sums involve, in the order of those sums."""
        regions, starts, slopes = self._own(regions), self.starts, self.slopes
        periods = slice(starts[regions.start], starts[regions.stop])
        return np.r_[: slopes.start, periods, starts[-1] : self.size, slopes]

    def _runs(self, regions: range) -> list[tuple[FreePaths, int]]:
        """The basis of the paths and then the regions', each with the number that share it."""
        runs = groupby((self.region_bases[r] for r in self._own(regions)), key=id)
        lists = [[*run] for _, run in runs]
        return [(self.basis, self.n_paths), *((run[0], len(run)) for run in lists)]

    def in_columns(self, regions: range, paths: Array, slopes: Array) -> Array:
        """From sums that are ... × paths × periods and ... × slopes, to those for `columns`."""
        rows, first, parts = slopes.shape[:-1], 0, []
        for basis, n_paths in self._runs(regions):
            own = basis.coordinates(paths[..., first : first + n_paths, :])
            parts.append(own.reshape(*rows, n_paths * basis.size))
            first += n_paths
        if self.further is not None:
            by_level = paths[..., first:, :].reshape(-1, len(self.further))
            parts.append((by_level @ self.further).reshape(*rows, self.further.shape[1]))
        return np.concatenate([*parts, slopes], axis=-1)

    def in_periods(self, regions: range, values: Array) -> tuple[Array, Array]:
        """The transpose of `in_columns`, for rows × `columns`."""
        values, slopes = np.hsplit(values, [values.shape[1] - self.n_slopes])
        parts = []
        for basis, n_paths in self._runs(regions):
            own, values = np.hsplit(values, [n_paths * basis.size])
            parts.append(basis.paths(own.reshape(len(own), n_paths, basis.size)))
        if self.further is not None:
            n_periods = self.basis.n_periods
            shape = len(values), len(self.further) // n_periods, n_periods
            parts.append((values @ self.further.T).reshape(shape))
        return np.concatenate(parts, axis=1), slopes

    def _converted(self, regions: range, sums: Array, mix: Array | None) -> Array:
        """`in_columns`, for sums on one axis. `mix` gives each path from the sums' own."""
        paths, slopes = np.split(sums, [sums.shape[-1] - self.n_slopes], axis=-1)
        n_periods = self.basis.n_periods
        paths = paths.reshape(*sums.shape[:-1], paths.shape[-1] // n_periods, n_periods)
        if mix is not None:
            own, periods = np.split(paths, [len(mix)], axis=-2)
            paths = np.concatenate([mix.T @ own, periods], axis=-2)
        return self.in_columns(regions, paths, slopes)

    def in_params(self, regions: range, sums: Array, mix: Array | None = None) -> Array:
        """From a block's sums, on the last axis, to an entry for each parameter."""
        entries = np.zeros((*sums.shape[:-1], self.size))
        entries[..., self.columns(regions)] = self._converted(regions, sums, mix)
        return entries

    def square_sums(self, regions: range, sums: Array) -> SquareSums:
        """A block's square sums, in a form that can be added to any other's."""
        regions, n_periods = self._own(regions), self.basis.n_periods
        end = len(sums) - self.n_slopes - (0 if self.further is None else len(self.further))
        start = end - len(regions) * n_periods
        shared, borders = np.r_[:start, end : len(sums)], {}
        for region, first in zip(regions, range(start, end, n_periods), strict=True):
            at = slice(first, first + n_periods)
            borders[region] = sums[at, at].copy(), sums[at, shared], sums.T[at, shared]
        return SquareSums(sums[rectangle(shared, shared)].copy(), borders)

    def bordered(self, sums: SquareSums, mix: Array | None = None) -> Bordered:
        """Square sums as a matrix in the parameters."""
        columns, starts = self.columns(range(0)), self.starts - self.slopes.stop
        shared, order = np.isin(np.arange(self.size), columns), np.argsort(columns)

        def in_shared(rows: Array) -> Array:
            return self._converted(range(0), rows, mix)[:, order]

        side, top = np.zeros((2, starts[-1], len(sums.shared)))
        diagonal = [np.zeros((basis.size,) * 2) for basis in self.region_bases]
        for region, (own, rows, transposed) in sums.borders.items():
            at = slice(starts[region], starts[region + 1])
            in_basis = self.region_bases[region].coordinates
            diagonal[region] = in_basis(in_basis(own).T).T
            side[at], top[at] = in_basis(rows.T).T, in_basis(transposed.T).T
        corner = in_shared(in_shared(sums.shared).T).T
        return Bordered(shared, corner, in_shared(top).T, in_shared(side), diagonal)

    def split(self, params: Array) -> tuple[Array, Array, Array]:
        """Periods × paths, the slopes, and strata × periods."""
        paths = params[: self.slopes.start].reshape(self.n_paths, self.basis.size)
        paths = self.basis.paths(paths).T
        own = zip(self.region_bases, np.split(params, self.starts)[1:], strict=False)
        periods = np.array([basis.paths(part) for basis, part in own] or [np.zeros(len(paths))])
        if self.links is not None:
            periods = self.links.added(periods, self.further @ params[self.starts[-1] :])
        return paths, params[self.slopes], periods

    def join(self, paths: Array, slopes: Array, periods: Array) -> Array:
        """The inverse of `split`. Several terms' effects count from `periods`, so they are zero."""
        own = [b.coordinates(path) for path, b in zip(periods, self.region_bases, strict=False)]
        own = own if self.further is None else [np.zeros(self.size - self.slopes.stop)]
        return np.concatenate([self.basis.coordinates(paths.T).ravel(), slopes, *own])
