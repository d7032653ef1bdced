"""Covariances of sums over units, by cluster, without a units × parameters matrix."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..tools.linalg import Array
from .blocks import Block

_CHUNK_CELLS = 2**22


class Scores(NamedTuple):
    """A block's contributions to some entries of a longer vector. The rest are zero."""

    columns: Array
    rows: Array


def sum_by(codes: Array, n_groups: int, rows: Array) -> Array:
    """Add the rows that share a code."""
    n_rows = len(codes)
    indicator = sparse.csc_array(
        (np.ones(n_rows), codes, np.arange(n_rows + 1)), shape=(n_groups, n_rows)
    )
    return indicator @ rows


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


def partial_covariance(
    scores: Callable[[Block], Scores | None], clustered: bool, block: Block
) -> dict[bytes, Any] | None:
    """One block's share of the covariance, keyed by the entries that it touches."""
    found = scores(block)
    if found is None:
        return None
    key, rows = found.columns.astype(np.intp).tobytes(), block.weigh(found.rows)
    if block.clusters is None or not clustered:
        return {key: rows.T @ rows}
    return {key: ClusterSums([(block.clusters, rows)]).merge()}


def assemble_covariance(size: int, parts: dict[bytes, Any]) -> Array:
    """The sum of the outer products of the clusters' total scores."""
    covariance = np.zeros((size, size))
    pieces = []
    for key, part in parts.items():
        columns = np.frombuffer(key, dtype=np.intp)
        if isinstance(part, ClusterSums):
            pieces.append((columns, *part.merge().pieces[0]))
        else:
            covariance[np.ix_(columns, columns)] += part
    if pieces:
        codes, labels = pd.factorize(np.concatenate([piece[1] for piece in pieces]))
        split = np.split(codes, np.cumsum([len(piece[1]) for piece in pieces])[:-1])
        step = max(_CHUNK_CELLS // size, 1)
        for start in range(0, len(labels), step):
            totals = np.zeros((min(step, len(labels) - start), size))
            for (columns, _, rows), cluster in zip(pieces, split, strict=True):
                inside = (cluster >= start) & (cluster < start + step)
                totals[np.ix_(cluster[inside] - start, columns)] += rows[inside]
            covariance += totals.T @ totals
    return covariance
