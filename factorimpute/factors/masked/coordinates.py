"""Where a masked first stage's parameters lie, and square matrices in them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ...panel import limits
from ...panel.design import FreePaths
from ...tools.linalg import Array, side_by_side
from .control_sample import ControlSample, free_paths


class SquareSums(NamedTuple):
    """Square sums over blocks. Only their part for the period effects is held for each stratum."""

    whole: Array
    #: The rows of a stratum's period effects, and their columns transposed.
    borders: dict[int, tuple[Array, Array]]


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
    only in periods that some unit informs. A block's sums hold, in this order, each path over all
    periods, its region's period effects, and the slopes.
    """

    n_paths: int
    n_slopes: int
    basis: FreePaths
    #: One for each region; none without period effects.
    region_bases: list[FreePaths]
    #: With several absorbed terms: each stratum's region, and strata × periods × directions, the
    #: other terms' effects. Those are the last parameters, and all regions share them.
    regions: Array | None = None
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
        further = links.further(links.further_basis(regressors))
        return replace(own, regions=links.levels[:, 0], further=further)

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
        return int(self.starts[-1]) + (0 if self.further is None else self.further.shape[2])

    def _region(self, stratum: int) -> int:
        return stratum if self.regions is None else self.regions[stratum]

    def in_period_effects(self, stratum: int, paths: Array) -> list[Array]:
        """From sums by period, on the last axis, to those for a stratum's period effects."""
        if not self.region_bases:
            return []
        own = self.region_bases[self._region(stratum)].coordinates(paths)
        return [own] if self.further is None else [own, paths @ self.further[stratum]]

    def _period_columns(self, stratum: int) -> list[Array]:
        """The parameters for each part of `in_period_effects`."""
        if not self.region_bases:
            return []
        region = self._region(stratum)
        own = np.arange(self.starts[region], self.starts[region + 1])
        return [own] if self.further is None else [own, np.arange(self.starts[-1], self.size)]

    def columns(self, stratum: int) -> Array:
        """The parameters that a stratum's sums involve: paths, period effects, and then slopes."""
        paths, slopes = np.split(np.arange(self.slopes.stop), [self.slopes.start])
        return np.concatenate([paths, *self._period_columns(stratum), slopes])

    def _in_common(self, sums: Array, mix: Array | None) -> Array:
        """From sums, on the last axis, to those for the paths and the slopes."""
        n_periods, rows = self.basis.n_periods, sums.shape[:-1]
        n_own = self.n_paths if mix is None else len(mix)
        paths = sums[..., : n_own * n_periods].reshape(*rows, n_own, n_periods)
        paths = self.basis.coordinates(paths if mix is None else mix.T @ paths)
        slopes = sums[..., sums.shape[-1] - self.n_slopes :]
        return np.concatenate([paths.reshape(*rows, self.slopes.start), slopes], axis=-1)

    def _periods(self, sums: Array) -> slice:
        """Where sums hold the period effects."""
        end = sums.shape[-1] - self.n_slopes
        return slice(end - self.basis.n_periods, end)

    def in_params(self, stratum: int, sums: Array, mix: Array | None = None) -> Array:
        """From a stratum's sums, on the last axis, to an entry for each parameter.

        `mix` gives each path as a combination of the sums' own.
        """
        entries = np.zeros((*sums.shape[:-1], self.size))
        entries[..., : self.slopes.stop] = self._in_common(sums, mix)
        periods = self.in_period_effects(stratum, sums[..., self._periods(sums)])
        for columns, part in zip(self._period_columns(stratum), periods, strict=True):
            entries[..., columns] = part
        return entries

    def square_sums(self, stratum: int, sums: Array) -> SquareSums:
        """A block's square sums, in a form that can be added to any other's."""
        at = self._periods(sums)
        borders = {stratum: (sums[at].copy(), sums[:, at].T.copy())} if self.region_bases else {}
        return SquareSums(sums, borders)

    def bordered(self, sums: SquareSums, mix: Array | None = None) -> Bordered:
        """Square sums as a matrix in the parameters."""
        n_common, starts = self.slopes.stop, self.starts - self.slopes.stop
        shared = np.ones(self.size, dtype=bool)
        shared[n_common : self.starts[-1]] = False
        corner = np.zeros((self.size - starts[-1],) * 2)
        corner[:n_common, :n_common] = self._in_common(self._in_common(sums.whole, mix).T, mix).T
        side, top = np.zeros((2, starts[-1], len(corner)))
        diagonal = [np.zeros((basis.size,) * 2) for basis in self.region_bases]
        for stratum, borders in sums.borders.items():
            region = self._region(stratum)
            size = len(diagonal[region])
            rows, columns = (self._border(stratum, border, mix) for border in borders)
            diagonal[region] += rows[:size, :size]
            side[starts[region] : starts[region + 1]] += rows[:size, size:]
            top[starts[region] : starts[region + 1]] += columns[:size, size:]
            corner[n_common:] += rows[size:, size:]
            corner[:n_common, n_common:] += columns[size:, size : size + n_common].T
        return Bordered(shared, corner, top.T, side, diagonal)

    def _border(self, stratum: int, rows: Array, mix: Array | None) -> Array:
        """A stratum's period effects × (its region's, and then the shared parameters)."""
        rows = side_by_side(self.in_period_effects(stratum, rows.T)).T
        own, *further = self.in_period_effects(stratum, rows[:, self._periods(rows)])
        return np.hstack([own, self._in_common(rows, mix), *further])

    def split(self, params: Array) -> tuple[Array, Array, Array]:
        """Periods × paths, the slopes, and strata × periods."""
        paths = params[: self.slopes.start].reshape(self.n_paths, self.basis.size)
        paths = self.basis.paths(paths).T
        own = zip(self.region_bases, np.split(params, self.starts)[1:], strict=False)
        periods = np.array([basis.paths(part) for basis, part in own] or [np.zeros(len(paths))])
        if self.further is not None:
            periods = periods[self.regions] + self.further @ params[self.starts[-1] :]
        return paths, params[self.slopes], periods

    def join(self, paths: Array, slopes: Array, periods: Array) -> Array:
        """The inverse of `split`. Several terms' effects count from `periods`, so they are zero."""
        own = [b.coordinates(path) for path, b in zip(periods, self.region_bases, strict=False)]
        own = own if self.further is None else [np.zeros(self.size - self.slopes.stop)]
        return np.concatenate([self.basis.coordinates(paths.T).ravel(), slopes, *own])
