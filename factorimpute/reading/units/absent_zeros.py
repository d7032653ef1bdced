"""Signs that an export has left out the rows in which the outcome was zero."""

from typing import NamedTuple, Self

import numpy as np

from ...tools.linalg import Array
from ...tools.messages import count
from ..terms.logarithms import logarithm

#: Fewer absent rows than this share of the others could hardly move an estimate.
_LEAST_ABSENT = 0.02
#: Small counts have at least this share of ones. Unlike a rating, they seldom reach their maximum.
_LEAST_ONES, _MOST_AT_THE_TOP = 0.1, 0.02
#: The absent rows must be this share of the zeros to be expected, which leaves room for chance.
_LEAST_OF_THE_ZEROS = 0.6
#: The least variance within a unit over its squared mean: that of small counts without their zeros,
#: and that of amounts which come near zero.
_SPREAD_OF_COUNTS, _SPREAD_OF_AMOUNTS = 0.05, 0.25
#: The correlation of a unit's size with its share of absent rows must be below this.
_SMALL_UNITS_LACK = -0.4


class AbsentRows(NamedTuple):
    """Sums over untreated cells. An absent row counts if it lies between two of its unit's."""

    n_absent: int
    n_present: int
    n_not_positive: int
    #: The number of cells with each whole value, or under None with any other.
    frequencies: dict[float | None, int]
    #: Σ zz' for z = (1, log mean, share absent, variance over squared mean).
    gram: Array

    @classmethod
    def of(cls, outcome: Array, has_row: Array | None, onset: Array, name: str) -> Self:
        """From units × periods arrays, before each unit's `onset`. None flags every row."""
        before = np.arange(outcome.shape[1]) < onset[:, None]
        if found := logarithm(name):
            outcome = np.exp(found[0] * np.minimum(outcome, 700 / found[0])).round(9)
            outcome -= found[1].startswith("1 + ")
        present = before & np.isfinite(outcome)
        if (n_not_positive := np.count_nonzero(present & (outcome <= 0))) or has_row is None:
            return cls(0, 0, int(n_not_positive), {}, np.zeros((4, 4)))
        values, n_cells = outcome[present], present.sum(axis=1)
        begun, to_come = has_row.cumsum(axis=1) > 0, has_row[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
        n_absent, used = np.sum(before & begun & to_come & ~has_row, axis=1), n_cells > 1
        cells = np.where(present, outcome, np.nan)[used]
        mean, share = np.nanmean(cells, axis=1), n_absent[used] / (n_absent + n_cells)[used]
        rows = np.array([used[used], np.log(mean), share, np.nanvar(cells, axis=1) / mean**2])
        frequencies: dict[float | None, int] = {None: len(values)}
        if (values == values.round()).all():
            frequencies = dict(zip(*np.unique(values, return_counts=True), strict=True))
        return cls(int(n_absent.sum()), len(values), 0, frequencies, rows @ rows.T)

    def finding(self, outcome: str) -> str:
        """Why the absent rows look like zeros, or nothing if they do not."""
        if self.n_not_positive or self.n_absent <= _LEAST_ABSENT * self.n_present:
            return ""
        means = self.gram[0] / self.gram[0, 0]
        (size, both), (_, share) = (self.gram / self.gram[0, 0] - np.outer(means, means))[1:3, 1:3]
        if means[3] > _SPREAD_OF_COUNTS and self._are_small_counts():
            sign = "it is a count that is often 1"
        elif (
            means[3] > _SPREAD_OF_AMOUNTS
            and self.gram[0, 0] >= 20
            and both < _SMALL_UNITS_LACK * np.sqrt(max(size * share, 1e-12))
        ):
            sign = "it is the small units that lack them"
        else:
            return ""
        return (
            f"The data seem to lack the rows in which {outcome!r} was zero: no untreated row has a "
            f"zero, {count(self.n_absent, 'row')} are absent, and {sign}. That biases the effect."
        )

    def _are_small_counts(self) -> bool:
        """Poisson counts with n₁ ones and n₂ twos have n₁² / 2n₂ zeros, and other counts more."""
        counts = {value: n for value, n in self.frequencies.items() if value is not None}
        if len(counts) < len(self.frequencies):
            return False
        ones, twos = counts.get(1, 0), counts.get(2, 0)
        return (
            ones > _LEAST_ONES * self.n_present
            and counts[max(counts)] < _MOST_AT_THE_TOP * self.n_present
            and self.n_absent > _LEAST_OF_THE_ZEROS * ones**2 / max(2 * twos, 1)
        )
