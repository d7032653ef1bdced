"""Adding up the covariance of sums over units, by cluster, without a units × parameters matrix."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..tools.linalg import Array, as_index, rectangle, sum_by
from .blocks import Block

#: Clusters' totals are formed in runs of about this many entries.
_CHUNK_ENTRIES = 2**22


class Scores(NamedTuple):
    """A block's contributions to some entries of a longer vector. The rest are zero."""

    columns: Array
    rows: Array

    def dense(self, size: int) -> Array:
        """The rows with their zeros."""
        rows = np.zeros((len(self.rows), size))
        rows[:, self.columns] = self.rows
        return rows

    def shifted(self, start: int) -> "Scores":
        """The same, in a vector that has `start` other entries first."""
        return Scores(start + self.columns, self.rows)


def join(parts: list[Scores]) -> Scores | None:
    """Scores for the entries of all the parts. Those that several parts have are added up."""
    if len(parts) < 2:
        return parts[0] if parts else None
    columns = np.unique(np.concatenate([part.columns for part in parts]))
    rows = np.zeros((len(parts[0].rows), len(columns)), order="F")
    for part in parts:
        rows[:, as_index(np.searchsorted(columns, part.columns))] += part.rows
    return Scores(columns, rows)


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

    def trace(self) -> float:
        """The sum of all the squares."""
        return float(np.trace(self.gram) if np.ndim(self.gram) else np.sum(self.rows**2))

    def matrix(self) -> Array:
        """The Gram matrix."""
        return self.gram if np.ndim(self.gram) else self.rows.T @ self.rows


class Piece(NamedTuple):
    """What some units add to the covariance of some entries."""

    columns: Array
    #: Their Gram matrix, or else rows whose outer products are summed.
    values: Array
    is_gram: bool = False
    #: Each row's cluster, if rows in other pieces are to be added to it before squaring.
    clusters: Array | None = None


@dataclass(frozen=True)
class Covariance:
    """Σ ss' over clusters, for their scores s. It is in pieces, as most entries share no unit."""

    size: int
    pieces: tuple[Piece, ...]

    @classmethod
    def whole(cls, values: Array, is_gram: bool = False) -> "Covariance":
        """From one matrix, or from rows that span every entry."""
        return cls(values.shape[1], (Piece(np.arange(values.shape[1]), values, is_gram),))

    @classmethod
    def assembled(cls, size: int, parts: dict[bytes, Any] | None) -> "Covariance":
        """From the sum of the blocks' `outer_products`."""
        pieces, shared = [], []
        for key, part in (parts or {}).items():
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
        covariance = cls(size, tuple(pieces))
        if size**2 < sum(piece.values.size for piece in pieces):
            return cls.whole(covariance.dense(), is_gram=True)
        return covariance

    def of(self, gradient: Any) -> Array:
        """G V G', for a dense or sparse rows × entries `gradient` G."""
        covariance = self._over_clusters(gradient)
        for columns, values, is_gram, clusters in self.pieces:
            if clusters is None:
                part = gradient[:, as_index(columns)]
                moved = part @ values.T
                covariance += (part if is_gram else moved) @ moved.T
        return covariance

    def of_sum(self, factors: Array | float, on_rest: Array) -> Array:
        """`of`, for G = [diag(`factors`), `on_rest`]."""
        n_rows = len(on_rest)
        if self.size > 2 * n_rows:
            return self.of(np.hstack([np.eye(n_rows) * factors, on_rest]))
        matrix = self.dense()  # Which costs less than a product for each piece.
        moved = matrix[:, :n_rows] * factors + matrix[:, n_rows:] @ on_rest.T
        return moved[:n_rows].T * factors + moved[n_rows:].T @ on_rest.T

    def dense(self) -> Array:
        """V."""
        matrix = self._over_clusters(None)
        for columns, values, is_gram, clusters in self.pieces:
            if clusters is None:
                matrix[rectangle(columns, columns)] += values if is_gram else values.T @ values
        return matrix

    def _over_clusters(self, gradient: Any) -> Array:
        """The share of G V G' that the pieces with clusters have. None stands for G = I."""
        n_rows = self.size if gradient is None else gradient.shape[0]
        shared = [piece for piece in self.pieces if piece.clusters is not None]
        n_clusters = max((np.asarray(piece.clusters).max() + 1 for piece in shared), default=0)
        covariance, step = np.zeros((n_rows, n_rows)), _CHUNK_ENTRIES // max(n_rows, 1) + 1
        for start in range(0, n_clusters, step):
            totals = np.zeros((min(step, n_clusters - start), n_rows))
            for columns, values, _, clusters in shared:
                at = np.asarray(clusters) - start
                inside = (at >= 0) & (at < step)
                if gradient is None:
                    totals[rectangle(at[inside], columns)] += values[inside]
                else:
                    totals[at[inside]] += (gradient[:, as_index(columns)] @ values[inside].T).T
            covariance += totals.T @ totals
        return covariance


def outer_products(
    scores: Callable[[Block], Scores | None], clustered: bool, block: Block
) -> dict[bytes, Any] | None:
    """One block's share of a `Covariance`, keyed by the entries that it touches."""
    if (own := scores(block)) is None:
        return None
    key = own.columns.astype(np.intp).tobytes()
    if block.clusters is None or not clustered:
        return {key: UnitSums(own.rows)}
    return {key: ClusterSums([(block.clusters, own.rows)]).merge()}


def share_sums(size: int, shares: Callable[[Block], Scores | None], block: Block) -> tuple | None:
    """A block's Σ s, and its Σ s² or, with clusters, the sums that are still to be squared."""
    if (own := shares(block)) is None:
        return None
    totals = np.bincount(own.columns, own.rows.sum(axis=0), size)
    if block.clusters is None:
        return totals, np.bincount(own.columns, np.einsum("ik,ik->k", own.rows, own.rows), size)
    key = own.columns.astype(np.intp).tobytes()
    return totals, {key: ClusterSums([(block.clusters, own.rows)]).merge()}


def concentration(size: int, sums: tuple | None) -> Array:
    """Σ s² / (Σ s)² over clusters, from the blocks' `share_sums`. It is 0 where no unit has any."""
    if sums is None:
        return np.zeros(size)
    totals, squares = sums
    if isinstance(squares, dict):
        parts = [(np.frombuffer(key, np.intp), *s.merge().pieces[0]) for key, s in squares.items()]
        clusters = pd.factorize(np.concatenate([labels for _, labels, _ in parts]))[0]
        widths = np.concatenate([np.full(len(labels), len(at)) for at, labels, _ in parts])
        columns = np.concatenate([np.tile(at, len(labels)) for at, labels, _ in parts])
        entries = np.concatenate([rows.ravel() for _, _, rows in parts])
        by_cluster = sparse.csr_array((entries, (clusters.repeat(widths), columns)))
        squares = np.bincount(by_cluster.indices, by_cluster.data**2, size)
    return squares / np.where(totals > 0, totals, 1) ** 2
