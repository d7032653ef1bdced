"""Which cells and units cannot be used, and why."""

from typing import Any

import numpy as np

from ..tools.linalg import Array
from .timing import first_true


class Faults:
    """The first period in which each unit cannot be used, and why."""

    def __init__(self, n_units: int, n_periods: int, keep: bool) -> None:
        self.keep = keep
        self.period = np.full(n_units, n_periods, dtype=np.int16)
        self.code = np.zeros(n_units, dtype=np.int16)
        self.reasons = [""]
        #: Units × periods flags of the faulty cells, if there are any.
        self.cells: Array | None = None

    def record(self, bad: Any, reason: str) -> None:
        """Note units × periods flags, or unit flags, which count against the first period."""
        if bad is None or not bad.any():
            return
        if bad.ndim == 2:
            self.cells = bad if self.cells is None else self.cells | bad
            if self.keep:
                return
        self.record_from(
            first_true(bad) if bad.ndim == 2 else np.where(bad, 0, self.period), reason
        )

    def record_from(self, first: Array, reason: str) -> None:
        """Note each unit's first period with a fault, which is the number of periods for none."""
        earlier = first < self.period
        self.period[earlier], self.code[earlier] = first[earlier], len(self.reasons)
        self.reasons.append(reason)

    def record_for_unit(self, bad: Array, reason: str) -> None:
        """Note the missing cells of a column for which one value a unit is enough, under `keep`."""
        self.record(bad.all(axis=1) if self.keep else bad, reason)

    def record_missing(self, values: Array, name: Any) -> None:
        """Note the cells that are not finite."""
        self.record(~np.isfinite(values), f"missing or infinite {name}")

    def tally(self, cohort: Array) -> dict[tuple[int, int], int]:
        """The number of units by (cohort, first faulty period)."""
        side = int(self.period.max(initial=0)) + 1
        counts = np.bincount(cohort.astype(np.intp) * side + self.period)
        return {divmod(int(cell), side): int(counts[cell]) for cell in np.flatnonzero(counts)}
