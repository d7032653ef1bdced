"""What the model takes as known: the additive effects, observed factors and timing."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..tools.linalg import Array, complement


@dataclass(frozen=True)
class Design:
    """The small facts about a panel that travel with every kernel.

    Attributes
    ----------
    known : ndarray
        Periods × known factors: a constant under two-way effects, then the observed factors.
    twoway : bool
        Whether the model has unit and period effects.
    cohorts : tuple of int
        The position of each treated cohort's first treated period.
    anticipation : int
        The number of periods before treatment in which units may already respond.
    """

    known: Array
    twoway: bool
    cohorts: tuple[int, ...]
    anticipation: int

    @property
    def n_periods(self) -> int:
        """The number of periods."""
        return len(self.known)

    @property
    def n_known(self) -> int:
        """The number of known factors, the constant included."""
        return self.known.shape[1]

    @property
    def common_pre_periods(self) -> int:
        """The number of periods before any unit responds to treatment."""
        return self.pre_periods(self.cohorts[0])

    def pre_periods(self, cohort: int) -> int:
        """The number of periods before a cohort responds; all of them for the never-treated."""
        return cohort if cohort == self.n_periods else cohort - self.anticipation

    @cached_property
    def free(self) -> Array:
        """An orthonormal basis of the paths that the known factors do not span."""
        return complement(self.known)

    @cached_property
    def free_before_treatment(self) -> Array:
        """Like `free`, for paths that are zero after the common pre-periods."""
        n_pre = self.common_pre_periods
        return np.pad(complement(self.known[:n_pre]), ((0, self.n_periods - n_pre), (0, 0)))

    def within(self, n_pre: int) -> Array:
        """The matrix that removes the known factors, fitted on the first `n_pre` periods."""
        matrix = np.eye(self.n_periods)
        matrix[:, :n_pre] -= self.known @ np.linalg.pinv(self.known[:n_pre])
        return matrix
