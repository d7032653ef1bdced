"""S, the controls' covariance of first differences, shrunk towards a simpler one.

It is held as a matrix, or with fewer controls than periods as a band plus their paths.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack, solve_triangular

from ...exceptions import EstimationError
from ...panel.design import Design
from ...panel.operators import Codes, Product, Term
from ...tools.linalg import Array
from ..masked.prediction import FirstPeriods, Root
from ..seasons import fitted_variogram, of_differences, of_levels

#: S is shrunk by the share 2T / (2T + n). On real panels, multiples from 1 to 3 did about as well.
SHRINKAGE = 2
#: Beyond this first-order correlation, the target that S is shrunk to would not be a covariance.
MOST_CORRELATED = 0.5
#: A period without noise gets this share of the mean variance, so that S has an inverse.
LEAST_VARIANCE = 1e-8
NO_NOISE = "The controls' outcomes have no noise to weight the periods by. Use method='qld'."


def shrinkage_share(n_units: float, design: Design) -> float:
    """a = 2T / (2T + n), or with seasons T / (T + n)."""
    weight = design.n_periods * (1 if design.season else SHRINKAGE)
    return weight / (weight + n_units)


def shrinkage_target(variances: Array, neighbours: Array) -> Array:
    """S₀: the same variances, the mean correlation between neighbours, and no other correlation.

    Ŝ has the `variances` on its diagonal, and `neighbours` beside it. The result's two rows are
    those of S₀, and the second ends in a zero.
    """
    if not variances.mean() > 0:
        raise EstimationError(NO_NOISE)
    variances = np.maximum(variances, LEAST_VARIANCE * variances.mean())
    products = np.sqrt(variances[1:]) * np.sqrt(variances[:-1])
    rho = np.mean(neighbours / products) if len(products) else 0.0
    return np.array(
        [variances, np.append(np.clip(rho, -MOST_CORRELATED, MOST_CORRELATED) * products, 0)]
    )


def _add_band(matrix: Array, band: Array) -> Array:
    at = np.arange(len(matrix))
    matrix[at, at] += band[0]
    matrix[at[1:], at[:-1]] += band[1, :-1]
    matrix[at[:-1], at[1:]] += band[1, :-1]
    return matrix


class Shrunk(NamedTuple):
    """S as a matrix."""

    #: T × T, for paths whose differences have the covariance S, and the lower root of S.
    levels: Array
    root: Array
    #: With seasons, the γ behind S₀.
    variogram: Array | None = None

    @classmethod
    def of(cls, sample: Array, share: float, design: Design) -> Self:
        """S = (1 - a) Ŝ + a S₀, where Ŝ is the `sample` covariance of first differences.

        S₀ is its `shrinkage_target`, or with seasons a fitted mix.
        """
        band = shrinkage_target(np.diag(sample), np.diag(sample, 1))
        shrunk, variogram = (1 - share) * sample, None
        if design.season:
            variogram = fitted_variogram(sample, design)
            shrunk += of_differences(share * variogram, design.times)
        else:
            _add_band(shrunk, share * band)
        levels = of_levels(shrunk)
        root, failed = lapack.dpotrf(shrunk.T, lower=True, overwrite_a=True)
        if failed:
            raise EstimationError(NO_NOISE)
        return cls(levels, root, variogram)

    def whiten(self, paths: Array, n_periods: int) -> Array:
        """Z such that Z'Z = X'S⁻¹X, where X holds the differences in the first periods.

        `paths` is T × several.
        """
        whitened = solve_triangular(
            self.root, np.diff(paths, axis=0), lower=True, check_finite=False
        )
        return whitened[: n_periods - 1]


@dataclass(frozen=True)
class BandAndPaths:
    """S = A + U'U, for a tridiagonal `band` A = LL' and a few `rows` U.

    It stands in for a `Shrunk`, for its `levels` and for their `Root`, and forms no T × T matrix.
    """

    band: Array
    rows: Array
    variogram = None

    @classmethod
    def of(cls, paths: Array, share: float) -> Self:
        """Like `Shrunk.of` without seasons, where Ŝ is the sum of the squares of some `paths`."""
        variances = np.einsum("it,it->t", paths, paths)
        neighbours = np.einsum("it,it->t", paths[:, 1:], paths[:, :-1])
        return cls(share * shrinkage_target(variances, neighbours), np.sqrt(1 - share) * paths)

    @property
    def levels(self) -> Self:
        """The covariance of the paths themselves. Their first period is independent noise."""
        return self

    @cached_property
    def matrix(self) -> Array:
        """T × T: `levels` written out."""
        return of_levels(_add_band(self.rows.T @ self.rows, self.band))

    def plus(self, more: Array) -> Self:
        """With further T × several paths among the rows."""
        return replace(self, rows=np.vstack([self.rows, np.diff(more.T)])) if more.size else self

    @cached_property
    def root(self) -> Root:
        """Of `matrix`."""
        return Root.of(self.matrix)

    def until(self, end: int) -> "Woodbury | FirstPeriods":
        """As in `Root`."""
        return Woodbury(self, end) if end else self.root.until(end)

    def whiten(self, paths: Array, n_periods: int) -> Array:
        """As in `Shrunk`."""
        return np.vstack(Woodbury(self, n_periods).fit(np.diff(paths[:n_periods], axis=0)))


class Woodbury:
    """`FirstPeriods` for a `BandAndPaths`, at the cost of T × rows².

    With V = U L'⁻¹, Woodbury's identity gives S⁻¹ = L'⁻¹ (I - V'(I + VV')⁻¹V) L⁻¹.
    """

    def __init__(self, noise: BandAndPaths, end: int) -> None:
        self._noise, self.end, size = noise, end, end - 1
        self._root = lapack.dpbtrf(noise.band, lower=True)[0][:, :size]
        self._scaled = self._along_band(noise.rows[:, :size].T, "N")
        capacitance = np.eye(len(noise.rows)) + self._scaled.T @ self._scaled
        self._capacitance = cho_factor(capacitance, check_finite=False)

    def _along_band(self, values: Array, transposed: str) -> Array:
        """L⁻¹x or L'⁻¹x."""
        if not values.size:
            return values
        return lapack.dtbtrs(self._root, values, uplo="L", trans=transposed)[0]

    def fit(self, differences: Array) -> tuple[Array, Array]:
        """z - V'c and c = (I + VV')⁻¹Vz, for z = L⁻¹x. Their squares add up to x'S⁻¹x."""
        whitened = self._along_band(differences, "N")
        fit = cho_solve(self._capacitance, self._scaled.T @ whitened, check_finite=False)
        return whitened - self._scaled @ fit, fit

    def _on_periods(self, whitened: Array) -> Array:
        """Several × T: D'S⁻¹x from L'S⁻¹x, where D takes a path's differences."""
        solved = self._along_band(whitened, "T")
        padded = np.zeros((solved.shape[1], self._noise.band.shape[1] + 2))
        padded[:, 1 : len(solved) + 1] = solved.T
        return -np.diff(padded)

    def times_precision(self, paths: Array) -> Array:
        """Bx for several × T paths. The first period has the variance that `of_levels` gives it."""
        band, rows = self._noise.band, self._noise.rows
        weighted = self._on_periods(self.fit(np.diff(paths[:, : self.end]).T)[0])
        weighted[:, 0] += paths[:, 0] / np.mean(band[0] + np.einsum("it,it->t", rows, rows))
        return weighted

    def precision_on(self, cells: Array) -> Term:
        """As in `FirstPeriods`."""
        return _Precision(self, cells)

    @cached_property
    def forecast(self) -> Array:
        """The last period seen, plus the predictions of the later differences."""
        end = self.end
        # S⁻¹U' = L'⁻¹V'(I + VV')⁻¹ has no subtraction, which large rows would make inexact.
        later = cho_solve(self._capacitance, self._noise.rows[:, end - 1 :], check_finite=False)
        whitened = self._scaled @ later
        corner = self._noise.band[1, end - 2] * (np.arange(end - 1) == end - 2)[:, None]
        whitened[:, :1] += self.fit(corner)[0]
        forecast = self._on_periods(whitened).cumsum(axis=0)
        forecast[:, end - 1] += 1
        return forecast

    @cached_property
    def dense(self) -> FirstPeriods:
        """For gaps and for held-out placebos, which need whole matrices."""
        return self._noise.root.until(self.end)

    @property
    def precision(self) -> Array:
        """As in `FirstPeriods`."""
        return self.dense.precision

    @property
    def reach(self) -> Array | None:
        """As in `FirstPeriods`."""
        return self.dense.reach


class _Precision(NamedTuple):
    """B as a `Term`, for patterns that have all the `first` periods or none."""

    first: Woodbury
    rows: Array

    def apply(self, stack: Array, codes: Codes) -> Array:
        weighted = self.first.times_precision(stack.reshape(-1, stack.shape[2]))
        return weighted.reshape(stack.shape) * self.rows[codes][:, None]

    def transposed(self) -> Self:
        return self

    def written_out(self) -> tuple[Product, ...]:
        return self.first.dense.precision_on(self.rows).written_out()

    def add_to(self, sums: Array, weights: Array) -> None:
        self.written_out()[0].add_to(sums, weights)
