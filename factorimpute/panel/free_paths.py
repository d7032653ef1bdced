"""A basis of the paths over time that units' own loadings cannot absorb."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..tools.linalg import Array


@dataclass(frozen=True)
class FreePaths:
    """An orthonormal Q = E - VC, which is periods × directions. E picks out the `kept` periods.

    Q is the last columns of a product of k Householder reflections, and V holds their vectors. So
    Q costs periods × k for each path that it is applied to, and not periods².
    """

    kept: Array | slice
    #: V, periods × k, and C, k × directions.
    reflections: Array
    mix: Array

    @classmethod
    def beside(cls, columns: Array, seen: Array | None = None) -> Self:
        """The paths that are orthogonal to some independent columns, and zero where not `seen`.

        `columns` has a row for each period that is seen.
        """
        seen = np.ones(len(columns), dtype=bool) if seen is None else seen
        at, k = np.flatnonzero(seen), columns.shape[1]
        vectors, mix = np.zeros((len(seen), k)), np.zeros((0, len(at)))
        if k:
            packed, scales = np.linalg.qr(columns, mode="raw")
            vectors[at] = np.tril(packed.T, -1) + np.eye(len(at), k)
            # The product of the reflections I - τvv' is I - VTV', for the triangular T = A⁻¹τ.
            coupling = np.eye(k) + scales[:, None] * np.triu(vectors.T @ vectors, 1)
            mix = np.linalg.solve(coupling, scales[:, None] * vectors[at[k:]].T)
        return cls(slice(k, None) if seen.all() else at[k:], vectors, mix)

    @property
    def n_periods(self) -> int:
        """The length of a path."""
        return len(self.reflections)

    @property
    def size(self) -> int:
        """The number of directions."""
        return self.mix.shape[1]

    @cached_property
    def dense(self) -> Array:
        """Q written out."""
        return self.coordinates(np.eye(self.n_periods))

    def coordinates(self, paths: Array) -> Array:
        """Q'x for each path x, along the last axis."""
        reflected = _along_last(_along_last(paths, self.reflections), self.mix)
        return np.subtract(paths[..., self.kept], reflected, out=reflected)

    def paths(self, coordinates: Array) -> Array:
        """Qc for each vector of coordinates c, along the last axis."""
        paths = _along_last(_along_last(coordinates, -self.mix.T), self.reflections.T)
        paths[..., self.kept] += coordinates
        return paths


def _along_last(values: Array, matrix: Array) -> Array:
    """`values @ matrix` as one call to BLAS, which keeps a matrix's columns contiguous."""
    if values.ndim == 2 and values.flags.f_contiguous:
        return np.dot(matrix.T, values.T).T
    rows = values.reshape(math.prod(values.shape[:-1]), len(matrix))
    return np.dot(rows, matrix).reshape(*values.shape[:-1], matrix.shape[1])
