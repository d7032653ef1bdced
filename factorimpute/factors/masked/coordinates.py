"""Where a masked first stage's parameters lie."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...panel.free_paths import FreePaths
from ...tools.linalg import Array
from .control_sample import ControlSample, free_paths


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
        own = cls(n_paths, len(controls.centre) - 1, basis, regions * controls.design.twoway)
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

    def columns(self, stratum: int) -> Array:
        """The parameters that a stratum's sums involve."""
        return np.concatenate([np.arange(run.start, run.stop) for run in self._runs(stratum)])

    def _runs(self, stratum: int) -> list[slice]:
        """Those of the paths, of the region's and any further period effects, and of the slopes."""
        region = self._region(stratum)
        periods = [slice(*self.starts[region : region + 2])] if self.region_bases else []
        periods += [slice(self.starts[-1], self.size)] * (self.further is not None)
        return [slice(0, self.slopes.start), *periods, self.slopes]

    def _by_run(self, stratum: int, sums: Array, mix: Array | None) -> list[Array]:
        """From a stratum's sums, on the last axis, to their entries in each of `_runs`."""
        n_periods, rows = self.basis.n_periods, sums.shape[:-1]
        n_own = self.n_paths if mix is None else len(mix)
        paths, periods, slopes = np.split(
            sums, [n_own * n_periods, sums.shape[-1] - self.n_slopes], axis=-1
        )
        paths = paths.reshape(*rows, n_own, n_periods)
        paths = self.basis.coordinates(paths if mix is None else mix.T @ paths)
        paths = paths.reshape(*rows, self.slopes.start)
        return [paths, *self.in_period_effects(stratum, periods), slopes]

    def in_params(self, stratum: int, sums: Array, mix: Array | None = None) -> Array:
        """From a stratum's sums, on the last axis, to an entry for each parameter.

        `mix` gives each path as a combination of the sums' own.
        """
        entries = np.zeros((*sums.shape[:-1], self.size))
        for run, part in zip(self._runs(stratum), self._by_run(stratum, sums, mix), strict=True):
            entries[..., run] = part
        return entries

    def assemble(self, sums: dict[int, Array], mix: Array | None = None) -> Array:
        """A vector or a square matrix in the parameters, from each stratum's sums."""
        if next(iter(sums.values())).ndim == 1:
            return np.sum([self.in_params(s, own, mix) for s, own in sums.items()], axis=0)
        matrix = np.zeros((self.size, self.size))
        for stratum, own in sums.items():
            runs = self._runs(stratum)
            for columns, half in zip(runs, self._by_run(stratum, own, mix), strict=True):
                for rows, part in zip(runs, self._by_run(stratum, half.T, mix), strict=True):
                    matrix[rows, columns] += part.T
        return matrix

    def design_matrices(self, stratum: int, multipliers: Array, covariates: list[Array]) -> Array:
        """Units × periods × `columns`, for units × paths multipliers of the paths."""
        n_units, n_periods = len(multipliers), self.basis.n_periods
        paths = multipliers[:, None, :, None] * self.basis.dense[:, None]
        parts = [paths.reshape(n_units, n_periods, self.slopes.start)]
        periods = self.in_period_effects(stratum, np.eye(n_periods))
        parts += [np.tile(basis, (n_units, 1, 1)) for basis in periods]
        return np.concatenate([*parts, *(x[:, :, None] for x in covariates)], axis=2)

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
