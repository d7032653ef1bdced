"""Adding up the covariance of sums over units, by cluster, without a units × parameters matrix."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..tools.linalg import Array, side_by_side, sum_by
from .blocks import Block
from .covariance import Covariance, Piece


class Scores(NamedTuple):
    """A block's contributions to some entries of a longer vector. The rest are zero."""

    columns: Array
    rows: Array

    def dense(self, size: int) -> Array:
        """The rows with their zeros."""
        rows = np.zeros((len(self.rows), size))
        rows[:, self.columns] = self.rows
        return rows


def join(parts: list[Scores]) -> Scores:
    """Scores for the entries of all the parts."""
    columns, rows = zip(*parts, strict=True)
    return Scores(np.concatenate(columns), side_by_side(list(rows)))


class ClusterSums:
    """Sums of rows by cluster label, addable across blocks that share clusters."""

    def __init__(self, pieces: list[tuple[Array, Array]]) -> None:
        self.pieces = pieces

    def __add__(self, other: "ClusterSums") -> "ClusterSums":
        merged = ClusterSums(self.pieces + other.pieces)
        sizes = [len(labels) for labels, _ in merged.pieces]
        # Merging only once the backlog has doubled keeps the total work linear.
        return merged.merge() if sum(sizes) > max(2 * sizes[0], 4096) else merged

    def merge(self) -> "ClusterSums":
        """Reduce to one row for each cluster."""
        codes, labels = pd.factorize(np.concatenate([labels for labels, _ in self.pieces]))
        rows = np.concatenate([rows for _, rows in self.pieces])
        return ClusterSums([(labels, sum_by(codes, len(labels), rows))])


class UnitSums:
    """Independent units' rows: as they are while they are few, and then as their Gram matrix."""

    def __init__(self, rows: Array, gram: Any = 0.0) -> None:
        if len(rows) >= rows.shape[1] or (len(rows) and np.ndim(gram)):
            rows, gram = rows[:0].copy(), gram + rows.T @ rows
        self.rows, self.gram = rows, gram

    def __add__(self, other: "UnitSums") -> "UnitSums":
        return UnitSums(np.concatenate([self.rows, other.rows]), self.gram + other.gram)

    @classmethod
    def of_matrix(cls, gram: Array) -> "UnitSums":
        """From the Gram matrix."""
        return cls(gram[:0], gram)

    def trace(self) -> float:
        """The sum of all the squares."""
        return float(np.trace(self.gram) if np.ndim(self.gram) else np.sum(self.rows**2))

    def matrix(self) -> Array:
        """The Gram matrix."""
        return self.gram if np.ndim(self.gram) else self.rows.T @ self.rows


def partial_covariance(
    scores: Callable[[Block], Scores | None], clustered: bool, block: Block
) -> dict[bytes, Any] | None:
    """One block's share of the covariance, keyed by the entries that it touches."""
    own = scores(block)
    if own is None:
        return None
    key, rows = own.columns.astype(np.intp).tobytes(), block.weigh(own.rows)
    if block.clusters is None or not clustered:
        return {key: UnitSums(rows)}
    return {key: ClusterSums([(block.clusters, rows)]).merge()}


def assemble_covariance(size: int, parts: dict[bytes, Any]) -> Covariance:
    """The sum of the outer products of the clusters' total scores."""
    pieces, shared = [], []
    for key, part in parts.items():
        columns = np.frombuffer(key, dtype=np.intp)
        if isinstance(part, ClusterSums):
            shared.append((columns, *part.merge().pieces[0]))
        else:
            is_gram = bool(np.ndim(part.gram))
            pieces.append(Piece(columns, part.gram if is_gram else part.rows, is_gram))
    if shared:
        codes = pd.factorize(np.concatenate([labels for _, labels, _ in shared]))[0]
        split = np.split(codes, np.cumsum([len(labels) for _, labels, _ in shared])[:-1])
        pairs = zip(shared, split, strict=True)
        pieces += [Piece(columns, rows, False, own) for (columns, _, rows), own in pairs]
    return Covariance(size, tuple(pieces)).compact()
