"""What each partition needs to widen its rows, and its mask of what cannot be used."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...tools.linalg import Array
from ..options import Options
from ..periods.calendar import Calendar
from ..terms import regressors
from ..terms.formula import Formula, Variable
from .regions import Regions
from .timing import first_true


@dataclass(frozen=True)
class WideSettings:
    """What every partition needs to know to widen its rows in the same way."""

    formula: Formula
    options: Options
    calendar: Calendar
    #: The periods of `calendar` that have outcomes.
    kept: Array
    levels: regressors.Levels
    #: The period of `calendar` at which each baseline variable is read.
    read_at: dict[Variable, int]
    #: The column of weights, which for individuals holds each cell's total.
    weights: Any
    regions: Regions | None
    #: Whether a unit whose treatment is a comparison with nulls throughout is never treated.
    null_means_never: bool = False
    #: Whether each cell has its own weight.
    changing_weights: bool = False
    #: The baseline variables that move, so that a unit needs their values before its treatment.
    needed_early: tuple[Variable, ...] = ()


class Mask:
    """The units and the cells that cannot be used, and why. Marking them drops nothing."""

    def __init__(self, n_units: int, n_periods: int, keeps_gaps: bool) -> None:
        self._keeps_gaps = keeps_gaps
        #: The first period from which each unit is of no use, or the number of periods.
        self.period = np.full(n_units, n_periods, dtype=np.int16)
        #: The reason for that, as a position among the `reasons`.
        self.code = np.zeros(n_units, dtype=np.int16)
        self.reasons = [""]
        #: Units × periods flags of the faulty cells, if there are any.
        self.cells: Array | None = None

    def mark_units(self, flags: Any, reason: str, start: Array | int = 0) -> None:
        """From some period on. A unit keeps the reason for its earliest fault."""
        if flags.any():
            earlier = flags & (start < self.period)
            np.copyto(self.period, start, where=earlier, casting="unsafe")
            self.code[earlier] = len(self.reasons)
            self.reasons.append(reason)

    def mark_cells(self, flags: Array | None, reason: str) -> None:
        """Unless gaps are kept, a faulty cell costs its unit."""
        if flags is None or not flags.any():
            return
        self.cells = flags if self.cells is None else self.cells | flags
        if not self._keeps_gaps:
            self.mark_units(flags.any(axis=1), reason, first_true(flags))

    def mark_trait(self, missing: Array, reason: str) -> None:
        """The missing cells of a unit's fixed value. If gaps are kept, one cell of it is enough."""
        if self._keeps_gaps:
            self.mark_units(missing.all(axis=1), reason)
        else:
            self.mark_cells(missing, reason)

    def mark_missing(self, values: Array, name: Any) -> None:
        """The units, or the units × periods cells, whose values are not finite."""
        mark = self.mark_units if values.ndim == 1 else self.mark_cells
        mark(~np.isfinite(values), f"missing or infinite {name}")

    def tally(self, cohort: Array) -> dict[tuple[int, int], int]:
        """The number of units by (cohort, first faulty period)."""
        side = int(self.period.max(initial=0)) + 1
        counts = np.bincount(cohort.astype(np.intp) * side + self.period)
        return {divmod(int(cell), side): int(counts[cell]) for cell in np.flatnonzero(counts)}
