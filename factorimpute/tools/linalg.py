"""Linear algebra that does not depend on the variables' units, and matrices in dense blocks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

Array = NDArray[Any]
#: One number for all of some rows, or one for each.
Labels = int | Array

#: A variable is redundant when others explain all but this share of its variance.
COLLINEAR = 1e-11
#: Variation below this share of a variable's mean square is rounding error.
ROUNDING = 1e-26
#: Fewer entries than this are added up in less time than it takes to set up a sparse matrix.
_FEW_ENTRIES = 2_000


def complement(columns: Array) -> Array:
    """An orthonormal basis of the space orthogonal to linearly independent columns."""
    if columns.shape[1] == 0:
        return np.eye(len(columns))
    return np.linalg.qr(columns, mode="complete")[0][:, columns.shape[1] :]


def fix_signs(columns: Array) -> Array:
    """Make each column's largest entry positive, so that singular vectors are reproducible."""
    if columns.size == 0:
        return columns
    size = np.abs(columns)
    first_largest = np.argmax(size >= size.max(axis=0) * (1 - 1e-6), axis=0)
    return columns * np.sign(columns[first_largest, np.arange(columns.shape[1])])


def whitener(gram: Array) -> Array:
    """Return W with W' gram W = I. It has fewer columns than rows if `gram` is singular."""
    scale = np.sqrt(np.maximum(np.diag(gram), 0))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    keep = values > COLLINEAR / 100 * values.max(initial=0.0)
    return vectors[:, keep] / np.sqrt(values[keep]) / scale[:, None]


def _scaled_root(gram: Array) -> tuple[Array, Array] | None:
    """The upper root of a correlation matrix, and one over each standard deviation."""
    if not (np.diag(gram) > 0).all():
        return None
    scale = np.diag(gram) ** -0.5
    scaled = gram * scale
    scaled *= scale[:, None]
    root, failed = lapack.dpotrf(scaled.T, overwrite_a=True)
    return None if failed or not np.diag(root).min() ** 2 >= COLLINEAR / 10 else (root, scale)


def inverse(gram: Array) -> Array | None:
    """Invert a covariance matrix, or return None if it is singular."""
    if not len(gram):
        return gram
    if (factors := _scaled_root(gram)) is None:
        return None
    half = lapack.dtrtri(factors[0], overwrite_c=True)[0]
    half *= factors[1][:, None]
    return triangle_squared(half)


def triangle_squared(upper: Array) -> Array:
    """UU', for an upper-triangular U, which it overwrites."""
    half = lapack.dlauum(upper, overwrite_c=True)[0]
    np.einsum("tt->t", half)[:] /= 2
    return half + half.T


def root_rows(covariance: Array) -> Array:
    """Rows R with R'R = `covariance`, and no more of them than its rank."""
    upper, order, rank, _ = lapack.dpstrf(covariance.T)
    return np.triu(upper[:rank])[:, np.argsort(order)]


def solve(matrix: Array, right: Array) -> Array:
    """Solve a square system whose rows and columns may differ in scale by many orders."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.where(scale > 0, scale, 1.0)
    shape = (-1,) + (1,) * (right.ndim - 1)
    scaled = np.linalg.solve(matrix / np.outer(scale, scale), right / scale.reshape(shape))
    return scaled / scale.reshape(shape)


def independent(gram: Array, floor: Array) -> Array:
    """Flag the variables that add variance above `floor` to those before them."""
    left = gram.astype(float)
    keep = np.zeros(len(gram), dtype=bool)
    for j in range(len(gram)):
        keep[j] = left[j, j] > max(COLLINEAR * gram[j, j], floor[j])
        if keep[j]:
            left[j:, j:] -= np.outer(left[j:, j], left[j, j:] / left[j, j])
    return keep


def times(rows: Array, matrix: Array) -> Array:
    """Return ``rows @ matrix`` with each column contiguous, as blocks are laid out."""
    return (matrix.T @ rows.T).T


def row_kron(left: Array, right: Array) -> Array:
    """The Kronecker product of each row of `left` with the same row of `right`."""
    product = np.ascontiguousarray(left.T)[:, None] * np.ascontiguousarray(right.T)
    return product.reshape(left.shape[1] * right.shape[1], len(left)).T


def side_by_side(parts: list[Array]) -> Array:
    """Join arrays of units by columns, with each column contiguous."""
    return parts[0] if len(parts) == 1 else np.concatenate([part.T for part in parts]).T


def derivative(function: Callable[[Array], Array], point: Array, scale: Array) -> Array:
    """Central differences with steps in proportion to `scale`, parameters on the last axis."""
    slopes = np.zeros((*np.shape(function(point)), len(point)))
    for j, size in enumerate(scale):
        step = np.zeros(len(point))
        step[j] = 1e-5 * (size or 1.0)
        slopes[..., j] = (function(point + step) - function(point - step)) / (2 * step[j])
    return slopes


def sum_by(codes: Array, n_groups: int, rows: Array) -> Array:
    """Add the rows that share a code."""
    n_rows = len(codes)
    if n_groups == 1:
        return rows.sum(axis=0, keepdims=True, dtype=float)
    if rows.size < _FEW_ENTRIES:
        np.add.at(sums := np.zeros((n_groups, *rows.shape[1:])), codes, rows)
        return sums
    indicator = sparse.csc_array(
        (np.ones(n_rows), codes, np.arange(n_rows + 1)), shape=(n_groups, n_rows)
    )
    return indicator @ rows


def totals_by(labels: Labels, rows: Array) -> dict[int, Array]:
    """The sum of the rows, which may be matrices, for each label that they have."""
    if not np.ndim(labels):
        return {int(labels): rows.sum(axis=0)}
    distinct, codes = np.unique(labels, return_inverse=True)
    sums = sum_by(codes, len(distinct), rows.reshape(len(rows), -1))
    return dict(zip(distinct.tolist(), sums.reshape(len(sums), *rows.shape[1:]), strict=True))


def stacked(parts: dict[int, Array], n_rows: int) -> Array:
    """An array with each part in the row that its key gives, and zeros in the others."""
    values = np.array([*parts.values()])
    rows = np.zeros((n_rows, *values.shape[1:]), dtype=values.dtype)
    rows[[*parts]] = values
    return rows


def rows_by(labels: Labels) -> Iterator[tuple[int, Any]]:
    """Each label, and an index for its rows."""
    if not np.ndim(labels):
        return iter([(int(labels), slice(None))])
    return ((label, np.flatnonzero(labels == label)) for label in np.unique(labels).tolist())


def kron(left: Array, right: Array) -> Array:
    """The Kronecker product of two matrices. For small ones, NumPy's spends its time on checks."""
    shape = left.shape[0] * right.shape[0], left.shape[1] * right.shape[1]
    return (left[:, None, :, None] * right[None, :, None, :]).reshape(shape)


def diagonal_blocks(parts: list[Array]) -> Array:
    """A block-diagonal matrix, likewise without SciPy's overhead."""
    matrix, row, column = np.zeros(np.sum([part.shape for part in parts], axis=0)), 0, 0
    for part in parts:
        matrix[row : row + part.shape[0], column : column + part.shape[1]] = part
        row, column = row + part.shape[0], column + part.shape[1]
    return matrix


def distinct_part(rows: Array) -> Array:
    """The first row of an array that is broadcast from it, and otherwise the whole array."""
    return rows if rows.strides[0] else rows[:1]


def count_by_column(flags: Array) -> Array:
    """The number of flags in each column."""
    return flags.sum(axis=0) if flags.strides[0] else flags[:1].sum(axis=0) * len(flags)


def any_by_row(flags: Array) -> Array:
    """A column that is 1 for each row with a flag, and 0 for the others."""
    return distinct_part(flags).any(axis=1, keepdims=True) * np.ones((len(flags), 1))


def as_index(positions: Array) -> Any:
    """An index for some positions. A run is a slice, which is far quicker."""
    if len(positions) and (positions[1:] - positions[:-1] == 1).all():
        return slice(positions[0], positions[-1] + 1)
    return positions


def used_rows(matrix: sparse.csc_array, columns: Array) -> tuple[Array, Array]:
    """The rows of a sparse matrix that are not zero in some columns, and those entries."""
    # SciPy's own indexing spends most of its time on checks.
    starts = matrix.indptr[columns]
    counts = matrix.indptr[columns + 1] - starts
    entries = np.repeat(starts - counts.cumsum() + counts, counts) + np.arange(counts.sum())
    rows = matrix.indices[entries]
    is_used = np.bincount(rows, minlength=matrix.shape[0]) > 0
    part = np.zeros((np.count_nonzero(is_used), len(columns)))
    part[is_used.cumsum()[rows] - 1, np.repeat(np.arange(len(columns)), counts)] = matrix.data[
        entries
    ]
    return np.flatnonzero(is_used), part


def as_dense(matrix: Any) -> Array:
    """A sparse or dense matrix as an array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


@dataclass(frozen=True)
class BlockMatrix:
    """The sum of some dense blocks, each of which stands at its own rows and columns."""

    shape: tuple[int, int]
    #: The keys are the bytes of a block's rows and of its columns.
    blocks: dict[tuple[bytes, bytes], Array]

    @classmethod
    def of(cls, shape: tuple[int, int], *blocks: tuple[Array, Array, Array]) -> "BlockMatrix":
        """From each block's rows, columns and entries."""
        held: dict[tuple[bytes, bytes], Array] = {}
        for rows, columns, entries in blocks:
            key = rows.astype(np.intp).tobytes(), columns.astype(np.intp).tobytes()
            held[key] = held[key] + entries if key in held else entries
        return cls(shape, held)

    @classmethod
    def whole(cls, matrix: Array) -> "BlockMatrix":
        """A dense matrix, as one block."""
        n_rows, n_columns = matrix.shape
        return cls.of((n_rows, n_columns), (np.arange(n_rows), np.arange(n_columns), matrix))

    def __iter__(self) -> Iterator[tuple[Array, Array, Array]]:
        for (rows, columns), entries in self.blocks.items():
            yield np.frombuffer(rows, np.intp), np.frombuffer(columns, np.intp), entries

    def __add__(self, other: "BlockMatrix") -> "BlockMatrix":
        """Blocks that overlap so much that they outgrow the matrix are written out as one."""
        both = dict(self.blocks)
        for key, entries in other.blocks.items():
            both[key] = both[key] + entries if key in both else entries
        summed = BlockMatrix(self.shape, both)
        if sum(entries.size for entries in both.values()) > 2 * self.shape[0] * self.shape[1]:
            return BlockMatrix.whole(summed.dense())
        return summed

    def transposed(self) -> "BlockMatrix":
        """M'."""
        blocks = {(columns, rows): entries.T for (rows, columns), entries in self.blocks.items()}
        return BlockMatrix((self.shape[1], self.shape[0]), blocks)

    def after(self, left: Array) -> Array:
        """The product of a dense matrix and this one."""
        product = np.zeros((len(left), self.shape[1]))
        for rows, columns, entries in self:
            product[:, as_index(columns)] += left[:, as_index(rows)] @ entries
        return product

    def dense(self) -> Array:
        """The matrix written out."""
        matrix = np.zeros(self.shape)
        for rows, columns, entries in self:
            matrix[rectangle(rows, columns)] += entries
        return matrix

    def part(self, rows: Array, columns: Array) -> Array:
        """Some distinct rows and columns, written out."""
        row_at, column_at = np.full(self.shape[0], -1), np.full(self.shape[1], -1)
        row_at[rows], column_at[columns] = np.arange(len(rows)), np.arange(len(columns))
        part = np.zeros((len(rows), len(columns)))
        for own_rows, own_columns, entries in self:
            down, across = row_at[own_rows], column_at[own_columns]
            if (down >= 0).any() and (across >= 0).any():
                inside = rectangle(np.flatnonzero(down >= 0), np.flatnonzero(across >= 0))
                part[rectangle(down[down >= 0], across[across >= 0])] += entries[inside]
        return part

    def columns_of(self, rows: Array) -> Array:
        """The columns of the blocks that have any of some rows."""
        wanted, used = np.zeros(self.shape[0], dtype=bool), np.zeros(self.shape[1], dtype=bool)
        wanted[rows] = True
        for own_rows, own_columns, _ in self:
            used[own_columns] |= wanted[own_rows].any()
        return np.flatnonzero(used)


def rectangle(rows: Array, columns: Array) -> tuple[Any, Any]:
    """An index for some rows and columns of a matrix."""
    down, across = as_index(rows), as_index(columns)
    if isinstance(down, slice) or isinstance(across, slice):
        return down, across
    return down[:, None], across
