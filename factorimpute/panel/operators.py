"""Periods × periods matrices, one for each pattern of cells, that are never written out.

Each is a diagonal plus a few products of thin factors. So it costs periods × rank to hold and to
apply, and a sum over patterns is one matrix product.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from scipy import sparse

from ..tools.linalg import Array, as_dense, kron, row_kron, sum_by, times

#: Each unit's pattern, or a slice if the units come in the patterns' order.
Codes = Array | slice
#: In a product, an entry of a sparse matrix costs about as much as this many of a dense one.
_SPARSE_COST = 25
#: Applying each pattern's matrix to this many paths costs about as much as adding them all up.
_FEW_ROWS = 8


class Term(Protocol):
    """One matrix for each pattern, of which `Operators` is a sum. `Product` is the simplest."""

    @property
    def rows(self) -> Array:
        """Patterns × periods: the scale of each row."""

    def written_out(self) -> tuple["Product", ...]:
        """The same as a sum of plain products."""

    def transposed(self) -> "Term":
        """Its transpose."""

    def apply(self, stack: Array, codes: Codes) -> Array:
        """On units × several × periods."""

    def add_to(self, sums: Array, weights: Array) -> None:
        """Add its weighted sums over the patterns to `sums`."""


class Product(NamedTuple):
    """diag(rows) left' right diag(columns).

    `left` and `right` are patterns × rank × periods, or 1 × rank × periods if all patterns share
    one. `rows` and `columns` are patterns × periods.
    """

    left: Array
    right: Array
    rows: Array
    columns: Array

    def written_out(self) -> tuple["Product", ...]:
        """Itself."""
        return (self,)

    def transposed(self) -> "Product":
        """Its transpose."""
        return Product(self.right, self.left, self.columns, self.rows)

    def scaled(self) -> tuple[Array, Array]:
        """The two factors with their scales, as patterns × rank × periods."""
        return self.left * self.rows[:, None], self.right * self.columns[:, None]

    def apply(self, stack: Array, codes: Codes) -> Array:
        """On units × several × periods."""
        left, right, rows, columns = (_own(array, codes) for array in self)
        inner = _stacked_product(stack * columns[:, None], right.swapaxes(1, 2))
        return _scale(_stacked_product(inner, left), rows)

    def add_to(self, sums: Array, weights: Array) -> None:
        """Add Σ diag(w) times the product to sets × periods × periods `sums`.

        `weights` is sets × patterns × periods. Its last axis may have one entry, for all rows.
        """
        if not self.left.size:
            return
        if len(self.left) == len(self.right) == 1:
            scales = (self.rows * weights).swapaxes(1, 2) @ self.columns
            sums += scales * np.dot(self.left[0].T, self.right[0])
            return
        left, right = self.scaled()
        for total, own in zip(sums, weights, strict=True):
            total += np.dot(_flat(left * own[:, None]).T, _flat(right))


class Downdate(NamedTuple):
    """diag(rows) (C - L'E G E'R) diag(columns), where E picks out a pattern's k lacking cells.

    All patterns share C, L and R, which are periods × periods. None stands for zero in `complete`,
    and for the identity in `left` and `right`. `cells` is patterns × k, and G is patterns × k × k.
    A pattern that lacks fewer cells has zeros in the rest of G.
    """

    complete: Array | None
    left: Array | None
    right: Array | None
    cells: Array
    middle: Array
    rows: Array
    columns: Array
    #: Whether the scales only clear rounding errors, or whole patterns.
    only_clears: bool

    def written_out(self) -> tuple[Product, ...]:
        """As plain products, which take k times the memory."""
        identity = np.eye(self.rows.shape[1])
        left, right = ((identity if s is None else s)[self.cells] for s in (self.left, self.right))
        correction = Product(left, self.middle @ right, -self.rows, self.columns)
        if self.complete is None:
            return (correction,)
        return Product(identity[None], self.complete[None], self.rows, self.columns), correction

    def transposed(self) -> "Downdate":
        """C and G are symmetric."""
        return self._replace(left=self.right, right=self.left, rows=self.columns, columns=self.rows)

    def apply(self, stack: Array, codes: Codes) -> Array:
        """On units × several × periods."""
        stack = stack * _own(self.columns, codes)[:, None]
        paths, n_periods = _flat(stack), stack.shape[2]
        moved = paths if self.right is None else paths @ self.right.T
        starts = n_periods * np.arange(len(paths)).reshape(*stack.shape[:2], 1)
        at = starts + _own(self.cells, codes)[:, None]
        picked = moved.take(at) @ _own(self.middle, codes)
        spread = _added_at(at.ravel(), -picked.ravel(), paths.shape)
        result = spread if self.left is None else spread @ self.left
        if self.complete is not None:
            result += moved if self.complete is self.right else paths @ self.complete
        return _scale(result.reshape(stack.shape), _own(self.rows, codes))

    def add_to(self, sums: Array, weights: Array) -> None:
        """Add (Σ w) C - L'(Σ w E G E')R, which costs k² for each pattern."""
        if weights.shape[2] > 1 or not self.only_clears:
            for product in self.written_out():
                product.add_to(sums, weights)
            return
        n_periods, real = self.rows.shape[1], self.middle != 0
        pairs = (n_periods * self.cells[:, :, None] + self.cells[:, None])[real]
        entries, counts = self.middle[real], real.sum(axis=(1, 2))
        for total, own in zip(sums, weights[:, :, 0] * self.rows.any(axis=1), strict=True):
            inner = _square_of(pairs, entries * own.repeat(counts), n_periods)
            inner = as_dense(inner) if self.right is None else inner @ self.right
            total -= inner if self.left is None else self.left.T @ inner
            if self.complete is not None:
                total += own.sum() * self.complete


def _square_of(positions: Array, entries: Array, size: int) -> Any:
    """A square matrix that adds up entries by their flat positions. It is sparse if that pays."""
    if _SPARSE_COST * len(entries) < size**2:
        return sparse.coo_array((entries, np.divmod(positions, size)), (size, size)).tocsr()
    return _added_at(positions, entries, (size, size))


def _added_at(positions: Array, entries: Array, shape: tuple[int, ...]) -> Array:
    """Zeros, plus some entries at flat positions. Without any, NumPy would give integers."""
    return (
        np.bincount(positions, entries, math.prod(shape)).astype(float, copy=False).reshape(shape)
    )


@dataclass(frozen=True)
class Operators:
    """A = diag(`diagonal`) + Σ `products`, where `diagonal` is patterns × periods."""

    diagonal: Array
    products: tuple[Term, ...] = ()

    @classmethod
    def of(cls, *products: Term) -> "Operators":
        """Their sum, with no diagonal beside it."""
        return cls(np.zeros(products[0].rows.shape), products)

    def __add__(self, other: "Operators") -> "Operators":
        return Operators(self.diagonal + other.diagonal, self.products + other.products)

    def _written_out(self) -> list[Product]:
        return [product for part in self.products for product in part.written_out()]

    def scale_rows(self, scale: Array) -> "Operators":
        """diag(scale) A, for patterns × periods."""
        products = tuple(part._replace(rows=part.rows * scale) for part in self._written_out())
        return Operators(self.diagonal * scale, products)

    def transposed(self) -> "Operators":
        """A'."""
        return Operators(self.diagonal, tuple(part.transposed() for part in self.products))

    @property
    def dense(self) -> Array:
        """Patterns × periods × periods."""
        n_patterns, n_periods = self.diagonal.shape
        factors = [product.scaled() for product in self._written_out()]
        none = np.zeros((n_patterns, 0, n_periods))
        left, right = (np.hstack([none, *(pair[j] for pair in factors)]) for j in (0, 1))
        matrices = _stacked_product(left.swapaxes(1, 2), right)
        np.einsum("ptt->pt", matrices)[:] += self.diagonal
        return matrices

    @cached_property
    def _kept_dense(self) -> Array:
        """`dense`, for the next block. With several patterns, that would have its own."""
        return self.dense

    def entries_on_diagonal(self) -> Array:
        """Patterns × periods: A_tt."""
        parts = ((p.left * p.right).sum(axis=1) * p.rows * p.columns for p in self._written_out())
        return sum(parts, self.diagonal)

    def apply(self, paths: Array, codes: Codes) -> Array:
        """A x, for units × periods or units × several × periods. `codes` gives their patterns."""
        n_patterns, n_periods = self.diagonal.shape
        if paths.size >= n_patterns * n_periods**2:  # Then writing them out costs no more.
            return apply_dense(self._kept_dense if n_patterns == 1 else self.dense, paths, codes)
        stack = paths if paths.ndim == 3 else paths[:, None]
        total = stack * _own(self.diagonal, codes)[:, None]
        for part in self.products:
            total += part.apply(stack, codes)
        return total if paths.ndim == 3 else total[:, 0]

    def on(self, paths: Array) -> Array:
        """Patterns × several × periods: A x, for several × periods that all patterns share."""
        return self.apply(np.broadcast_to(paths, (len(self.diagonal), *paths.shape)), slice(None))

    def total(self, weights: Array) -> Array:
        """Sets × periods × periods: Σ w A, for patterns × sets of weights."""
        if weights.shape[1] >= self.diagonal.shape[1] / 2:  # Then writing them out costs less.
            return np.tensordot(weights.T, self.dense, 1)
        return self.row_sums(weights.T[:, :, None])

    def combined_rows(self, combinations: Array, weights: Array) -> Array:
        """Rows × sets × periods: Σ C diag(w) A, for rows × periods C. w is as in `row_sums`."""
        (n_sets, n_patterns, n_periods), n_rows = weights.shape, len(combinations)
        if n_rows > max(n_periods / n_patterns, _FEW_ROWS):
            return (combinations @ self.row_sums(weights)).swapaxes(0, 1)
        paths = weights.swapaxes(0, 1)[:, None] * combinations[:, None]
        paths = paths.reshape(n_patterns, n_rows * n_sets, n_periods)
        summed = self.transposed().apply(paths, slice(None)).sum(axis=0)
        return summed.reshape(n_rows, n_sets, n_periods)

    def row_sums(self, weights: Array) -> Array:
        """Sets × periods × periods: Σ diag(w) A, for sets × patterns × periods of weights."""
        if len(self.diagonal) == 1:
            return weights.swapaxes(1, 2) * self.dense
        sums = np.zeros((len(weights), *[self.diagonal.shape[1]] * 2))
        np.einsum("jtt->jt", sums)[:] = np.einsum("jpt,pt->jt", weights, self.diagonal)
        for part in self.products:
            part.add_to(sums, weights)
        return sums


def _flat(stack: Array) -> Array:
    return stack.reshape(stack.shape[0] * stack.shape[1], stack.shape[2])


def _scale(stack: Array, scales: Array) -> Array:
    """Multiply units × several × periods by units × periods, in place."""
    stack *= scales[:, None]
    return stack


def _own(array: Array, codes: Codes) -> Array:
    """Each unit's entry of an array that has one for each pattern, or one for all."""
    return array if len(array) == 1 else array[codes]


def _stacked_product(stack: Array, matrices: Array) -> Array:
    """Units × several × a, times a × b matrices: one for each unit, or one for all."""
    if len(matrices) == 1:
        return np.dot(_flat(stack), matrices[0]).reshape(*stack.shape[:2], matrices.shape[2])
    return stack * matrices if stack.shape[2] == 1 else stack @ matrices  # Which is slow at rank 1.


def apply_dense(matrices: Array, paths: Array, codes: Codes) -> Array:
    """Like `Operators.apply`, for patterns × rows × periods."""
    if paths.ndim == 3:
        return _stacked_product(paths, _own(matrices, codes).swapaxes(1, 2))
    if len(matrices) == 1:
        return times(paths, matrices[0].T)
    return (matrices[codes] @ paths[:, :, None])[:, :, 0]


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
        shared = np.abs(left.T) @ np.abs(right)  # Most pairs of dummies share no unit.
        a, b = np.nonzero(np.triu(shared) if left is right else shared)
        sums = np.zeros((*shape, n_periods, n_periods))
        sums[a, b] = operators.total(self.total(weighted[:, a] * right[:, b]))
        if left is right:
            sums[b, a] = sums[a, b]
        return sums.swapaxes(1, 2).reshape(left.shape[1] * n_periods, right.shape[1] * n_periods)
