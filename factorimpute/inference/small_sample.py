"""Finite-sample factors and degrees of freedom, from the clusters behind each estimate."""

from dataclasses import dataclass

import numpy as np

from ..tools.linalg import Array

#: Intervals use the normal distribution from this many degrees of freedom on.
NORMAL_FROM = 60


@dataclass(frozen=True)
class Support:
    """How concentrated each group's weight is in few clusters.

    Entry (g, h) of `overlap` sums, over clusters, the product of the cluster's shares of groups
    g and h. For C equal clusters a diagonal entry is 1/C. The never-treated come last.
    """

    overlap: Array
    n_clusters: int

    def concentration(self, shares: Array) -> Array:
        """One over the effective number of treated clusters, for rows of group shares."""
        return np.einsum("rg,rg->r", shares @ self.overlap[:-1, :-1], shares)

    @property
    def treated(self) -> Array:
        """One over the effective number of clusters in each treated group."""
        return np.diag(self.overlap)[:-1]

    @property
    def controls(self) -> float:
        """One over the effective number of never-treated clusters."""
        return float(self.overlap[-1, -1])

    def alone(self, treated: Array) -> Array:
        """Flag estimates whose treated or control side is one cluster, which shows no variance."""
        return is_one_cluster(np.maximum(treated, self.controls))

    def factor(self, treated: Array) -> Array:
        """The variance factor C/(C - 1), averaged over the two sides. NaN for a lone cluster."""
        shown = treated * (1 - treated) + self.controls * (1 - self.controls)
        return (treated + self.controls) / np.where(self.alone(treated), np.nan, shown)

    def df(self, treated: Array) -> Array:
        """Welch's degrees of freedom for a difference of means with equally noisy clusters."""
        noise = sum(side**3 / np.maximum(1 - side, 1e-12) for side in (treated, self.controls))
        return np.clip((treated + self.controls) ** 2 / noise, 1, max(self.n_clusters - 1, 1))


def is_one_cluster(concentration: Array | float) -> Array:
    """Flag the concentrations at which all the weight lies in a single cluster."""
    return np.greater(concentration, 1 - 1e-9)


def reference_df(df: Array) -> Array:
    """The degrees of freedom for intervals, infinite where the normal is close enough."""
    return np.where(df < NORMAL_FROM, df, np.inf)
