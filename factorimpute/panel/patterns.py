"""The distinct patterns of a block's untreated cells, and operators that depend on them."""

from typing import NamedTuple, Self

import numpy as np

from ..tools.linalg import Array, kron, row_kron, sum_by
from .operators import Operators, apply_dense


class Patterns(NamedTuple):
    """Units with the same cells share their operators."""

    #: Patterns × periods flags, or weights that are zero outside the pattern.
    masks: Array
    #: Each unit's pattern. With as many patterns as units, they come in the units' order.
    codes: Array

    @classmethod
    def of(cls, flags: Array) -> Self:
        """Group the equal rows of units × periods flags."""
        if not flags.strides[0] or (flags == flags[0]).all():
            return cls(flags[:1], np.zeros(len(flags), dtype=np.int8))
        packed = np.ascontiguousarray(np.packbits(flags, axis=1))
        keys = packed.view(f"V{packed.shape[1]}")[:, 0]
        _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
        if 2 * len(first) > len(flags):  # Few units share a pattern, so each is given its own.
            return cls(np.ascontiguousarray(flags), np.arange(len(flags)))
        return cls(flags[first], codes.astype(np.int32))

    @property
    def _one_each(self) -> bool:
        return len(self.masks) == len(self.codes)

    def apply(self, operators: Operators | Array, rows: Array) -> Array:
        """Each unit's operator times its row, or times each of its several rows."""
        codes = slice(None) if self._one_each else self.codes
        if isinstance(operators, Operators):
            return operators.apply(rows, codes)
        return apply_dense(operators, rows, codes)

    def total(self, rows: Array) -> Array:
        """The sum of the units' rows, by pattern."""
        if len(self.masks) == 1:
            return rows.sum(axis=0, keepdims=True)
        return rows if self._one_each else sum_by(self.codes, len(self.masks), rows)

    def products(self, left: Array, right: Array) -> Array:
        """By pattern, the sum of the outer products of the units' rows."""
        if len(self.masks) == 1:
            return (left.T @ right)[None]
        shape = len(self.masks), left.shape[1], right.shape[1]
        return self.total(row_kron(left, right)).reshape(shape)

    def outer(
        self, operators: Operators, left: Array, right: Array, weights: Array | None
    ) -> Array:
        """The sum over units of its weight times kron(left right', operator)."""
        weighted = left if weights is None else left * weights[:, None]
        if len(self.masks) == 1:
            return kron(weighted.T @ right, operators.dense[0])
        n_periods, shape = self.masks.shape[1], (left.shape[1], right.shape[1])
        a, b = np.triu_indices(shape[0]) if left is right else np.indices(shape).reshape(2, -1)
        sums = np.zeros((*shape, n_periods, n_periods))
        sums[a, b] = operators.total(self.total(weighted[:, a] * right[:, b]))
        if left is right:
            sums[b, a] = sums[a, b]
        return sums.swapaxes(1, 2).reshape(left.shape[1] * n_periods, right.shape[1] * n_periods)
