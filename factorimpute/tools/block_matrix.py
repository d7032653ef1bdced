"""Large matrices that are zero but for some dense blocks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .linalg import Array, as_index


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
