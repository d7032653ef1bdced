"""The record of how a sample came about, and the step that leaves units or cells out of it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..exceptions import Notice, left_out
from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.design import Design
from ..panel.partitions import Partitions
from ..tools.labels import as_given
from ..tools.linalg import Array
from ..tools.messages import count, listing, percent
from .individuals.within import Individuals
from .options import Options
from .units.weights import named_cells, with_mean_weights

#: A rule for a sample: it flags those of a block's units, or of its cells, that stay.
Keeps = Callable[[Block], Array]


class Log(NamedTuple):
    """How the sample came about."""

    #: Frames of what was left out, which stay on the workers until someone asks.
    left_out: tuple[Partitions[pd.DataFrame | None], ...] = ()
    n_dropped: int = 0
    notes: tuple[str, ...] = ()
    notices: tuple[Notice, ...] = ()
    #: None unless the rows are individuals.
    individuals: Individuals | None = None
    options: Options = Options()
    #: By cohort, the number of cells in which the units that are kept lack a row or a value.
    gaps: Mapping[int, int] = {}
    #: The position of the latest period at which a baseline variable is read.
    latest_baseline: int = 0
    #: The periods in the calendar's cycle, or 0. None if the periods lie on no even grid.
    calendar_cycle: int | None = None

    @property
    def n_gaps(self) -> int:
        """The sum of `gaps`."""
        return sum(self.gaps.values())

    def adding(self, *notices: Notice) -> "Log":
        """The log with further warnings."""
        return self._replace(notices=(*self.notices, *notices))

    def with_records(self, records: Partitions[Any], n_units: int = 0) -> "Log":
        """The log with further frames of `record`, which stand for so many whole units."""
        return self._replace(left_out=(*self.left_out, records), n_dropped=self.n_dropped + n_units)

    def leaving_out(self, code: str, finding: str, periods: Any, reasons: list[str]) -> "Log":
        """The log with a warning, and its records of what belongs to no one unit."""
        records = record([None] * len(reasons), periods, reasons)
        return self.with_records(Partitions([records])).adding(left_out(code, finding))

    def remarks(self) -> list[str]:
        """What the summary says that needs no warning."""
        gaps = f"The units that are kept lack a row or a value in {count(self.n_gaps, 'cell')}."
        return [gaps, *self.notes] if self.n_gaps else [*self.notes]

    def dropped(self) -> pd.DataFrame:
        """Everything that was left out, and why."""
        frames = [frame for part in self.left_out for frame in part.sum(lambda f: [f])]
        frames = [frame for frame in frames if frame is not None and len(frame)]
        frame = pd.concat(frames, ignore_index=True) if frames else record([], [], [])
        return frame.assign(unit=pd.Series([*map(as_given, frame["unit"])], dtype=object))


def record(units: Any, periods: Any, reasons: Any) -> pd.DataFrame:
    """Rows of the `dropped` frame."""
    columns = {"unit": units, "period": periods, "reason": reasons}
    return pd.DataFrame({name: pd.Series(list(v), dtype=object) for name, v in columns.items()})


def tally(records: pd.DataFrame | None) -> dict[str, tuple[int, list[Any], list[Any]]]:
    """For each reason, the number of records, and the units and periods of the first few."""
    if records is None:
        return {}
    return {
        str(reason): (len(own), own["unit"].head(5).tolist(), own["period"].head(5).tolist())
        for reason, own in records.groupby("reason")
    }


def drop(panel: Panel, log: Log, keeps: Keeps, reason: str, detail: str = "") -> tuple[Panel, Log]:
    """Leave out the units or cells that a rule does not keep, and say why.

    If it keeps them all, the panel is this very one. `detail` follows the reason in the warning.
    """
    n_units, n_cells, n_treated = panel.sum(partial(_count_lost, panel.design, keeps))
    if not n_units and not n_cells:
        return panel, log
    kept = panel.map(partial(_kept, keeps)).held().recounted()
    if panel.quiet:  # Nobody reads a resample's log.
        return kept, log
    records = panel.partitions.map(partial(_lost, panel.names.periods, keeps, reason)).keep()
    _, units, periods = records.sum(tally)[reason]
    if n_cells:
        finding = (
            f"Left out {named_cells(units, periods, n_cells)}, {n_treated:,} of them treated. For "
            f"each, {reason}."
        )
        return kept, log.with_records(records).adding(left_out("not identified", finding))
    finding = (
        f"Dropped {count(n_units, 'unit')}, {percent(n_units / panel.sum(len))} of those left "
        f"({listing(units, total=n_units)}): {reason}{detail}."
    )
    return kept, log.with_records(records, n_units).adding(left_out(reason, finding))


def _count_lost(design: Design, keeps: Keeps, block: Block) -> tuple[int, int, int]:
    """The whole units, the single cells, and the treated ones among those cells."""
    lost = ~keeps(block)
    if lost.ndim == 1:
        return int(lost.sum()), 0, 0
    return 0, int((lost & block.seen_cells).sum()), int((lost & design.treated(block)).sum())


def _kept(keeps: Keeps, block: Block) -> list[Block]:
    flags = keeps(block)
    return block.keep(flags) if flags.ndim == 1 else [with_cells(flags, block)]


def _lost(periods: pd.Index, keeps: Keeps, reason: str, blocks: list[Block]) -> pd.DataFrame:
    """A whole unit is recorded with its first treated period."""
    units: list[Any] = []
    dates: list[Any] = []
    for block in blocks:
        lost = ~keeps(block)
        if lost.ndim == 1:
            unit = np.flatnonzero(lost)
            dates += [None if block.never_treated else periods[block.cohort]] * len(unit)
        else:
            unit, period = np.nonzero(lost & block.seen_cells)
            dates += list(periods[period])
        units += list(block.units[unit])
    return record(units, dates, [reason] * len(units))


def with_cells(flags: Array, block: Block) -> Block:
    """The block with gaps wherever a flag is false."""
    seen = block.seen_cells & flags
    block = replace(block, seen=None if seen.all() else seen)
    return block if flags.all() else with_mean_weights(block)
