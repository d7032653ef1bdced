"""Covariances under two groupings of clusters. See "Two-way clusters" in docs/maths.md.

V₁ and V₂ are clustered by each grouping, and V₁₂ by their combinations. Cameron, Gelbach and
Miller's covariance is V₁ + V₂ - V₁₂, which in a finite sample can be negative.
"""

import numpy as np

from ..tools.linalg import Array, whitener


def never_below_either(first: Array, second: Array, both: Array) -> Array:
    """V₁₂ + (V₁ - V₁₂)₊ + (V₂ - V₁₂)₊, where ₊ sets negative eigenvalues to zero.

    They are taken relative to the sum of the three, so that the rows' units do not matter.
    """
    total = first + second + both
    whiten = whitener(total)
    covariance, restore = both.copy(), total @ whiten
    for one_way in (first, second):
        values, vectors = np.linalg.eigh(whiten.T @ (one_way - both) @ whiten)
        root = restore @ vectors * np.sqrt(np.maximum(values, 0))
        covariance += root @ root.T
    return covariance


def with_largest_variances(first: Array, second: Array, both: Array) -> Array:
    """Those correlations, with the variances max(V₁ + V₂ - V₁₂, V₁, V₂) on the diagonal.

    That is MacKinnon, Nielsen and Webb's rule. A row's variance then depends on no other row.
    """
    covariance = never_below_either(first, second, both)
    wanted = np.max([np.diag(own) for own in (first + second - both, first, second)], axis=0)
    scale = np.sqrt(np.maximum(wanted, 0) / np.maximum(np.diag(covariance), 1e-300))
    return covariance * np.outer(scale, scale)
