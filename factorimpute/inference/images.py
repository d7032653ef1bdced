"""The interval of a function of one estimate: that function at the estimate's own limits.

See "Functions of estimates" in docs/maths.md.
"""

from typing import NamedTuple

import numpy as np

from ..tools.linalg import Array

#: The critical values at which a function is tabulated. They are 0.1 apart near 2, and end at 550.
CRITICAL_VALUES = np.sinh(np.linspace(0, 7, 141))


class Image(NamedTuple):
    """f at both limits of an estimate's interval, for critical values that rise from 0."""

    critical: Array
    #: 2 × critical values: the side on which f falls, and then that on which it rises.
    values: Array

    def _outwards(self) -> Array:
        """2 × steps: how far each side moves away from the estimate. NaN where f is undefined."""
        with np.errstate(invalid="ignore"):
            return np.diff(self.values) * np.array([[-1], [1]])

    def limits(self, critical: float) -> tuple[float, float]:
        """A side on which f is undefined has no end. If f turns or has a pole, neither has."""
        if np.isnan(critical):
            return np.nan, np.nan
        end = int(np.searchsorted(self.critical, critical))
        if end == len(self.critical) or (self._outwards()[:, :end] < 0).any():
            return -np.inf, np.inf
        lower, upper = (
            _interpolated(self.critical[: end + 1], side[: end + 1], critical)
            if np.isfinite(side[: end + 1]).all()
            else unbounded
            for side, unbounded in zip(self.values, (-np.inf, np.inf), strict=True)
        )
        return lower, upper

    def statistic(self, hypothesised: float) -> float:
        """The critical value at which the interval first holds a value, or NaN if it never does."""
        gap = self.values[0, 0] - hypothesised
        if gap == 0:
            return 0.0
        side, outwards = int(gap < 0), self._outwards()
        passed = np.sign(gap) * (self.values[side, 1:] - hypothesised) <= 0
        unbounded = (outwards < 0).any(axis=0) | np.isnan(outwards[side])
        if not (passed | unbounded).any():
            return np.nan
        step = int((passed | unbounded).argmax())
        if unbounded[step]:
            return np.sign(gap) * self.critical[step]
        known = slice(step + 2)
        values, critical = self.values[side, known], self.critical[known]
        return np.sign(gap) * _interpolated(values, critical, hypothesised)


def _interpolated(x: Array, y: Array, at: float) -> float:
    """Between the last two points, by the ratio of two lines that passes through the last three.

    That is exact for a line and for a reciprocal, however near its pole.
    """
    share = (at - x[-2]) / (x[-1] - x[-2]) if len(x) > 1 else 1.0
    if len(x) > 2 and y[-3] != y[-2] != y[-1] and 0 < share < 1:
        bend = (x[-1] - x[-3]) / (x[-2] - x[-3]) * (y[-2] - y[-3]) / (y[-1] - y[-3])
        share = share * bend / (1 - share + share * bend)
    return float(y[-2] + share * (y[-1] - y[-2])) if len(x) > 1 else float(y[0])
