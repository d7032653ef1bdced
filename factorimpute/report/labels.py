"""How estimates are described, and how their labels are written."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..exceptions import Notice
from ..inference.placebos import Placebos
from ..tools.linalg import Array
from ..tools.messages import count, text

NEGATIVE = re.compile(r"-[\d.,]+(e[-+]\d+)?\**")


class TextTable(NamedTuple):
    """Rows of text. `align` has an l or an r for each column."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    align: str
    #: The number of last rows that stand below a rule.
    n_footer: int = 0


@dataclass(frozen=True)
class Context:
    """What a table or a plot says about a set of estimates."""

    title: str
    outcome: str
    #: The label of a plot's vertical axis.
    axis: str
    nobs: int
    cov_type: str
    #: The event times that pool all earlier ones and all later ones.
    bins: tuple[int | None, int | None] = (None, None)
    #: The first event time at which an effect is allowed.
    onset: int = 0
    #: Which estimates come before `onset`.
    placebos: Any = False
    #: Whether the first level of the index is a subgroup.
    subgroups: bool = False
    #: The footer of `compare`.
    facts: Mapping[str, object] = field(default_factory=dict)
    #: Gives the rest of that footer, which takes a pass over the data.
    sample: Callable[[], Mapping[str, object]] = dict
    #: Gives the fit's warnings and the notes that `compare` repeats.
    remarks: Callable[[], Sequence[Notice]] = tuple
    placebo_kind: Placebos = Placebos()
    #: Gives the number of treated units behind each estimate, which tables show if they vary by
    #: cell.
    units: Callable[[], Any] | None = None
    shows_units: bool = False
    notes: tuple[str, ...] = ()
    #: Gives each event time's place in calendar time, where periods may be unevenly spaced.
    clock: Callable[[], pd.Series] | None = None
    #: Gives the same event study with fitted placebos, for a line or a curve through them.
    as_fitted: Callable[[], Any] | None = None

    def elapsed(self, event_times: pd.Index) -> Array:
        """Where a line or a polynomial in time has some event times."""
        return np.asarray(
            event_times if self.clock is None else self.clock().loc[event_times], float
        )

    @property
    def shown_placebos(self) -> Placebos:
        """The kind of placebo among the estimates, if there is any."""
        return self.placebo_kind if np.any(self.placebos) else Placebos()


def placebo_caption(placebos: Placebos) -> str:
    """What follows the label of a time axis."""
    if placebos.kind == "held_out":
        return "\nBefore treatment, each period is held out and predicted from the others"
    if placebos.kind != "forecast":
        return ""
    lacking = f"; {count(placebos.n_lacking, 'unit')} without any" if placebos.n_lacking else ""
    horizon = count(placebos.horizon, "period")
    return f"\nBefore treatment, forecasts run up to {horizon} ahead{lacking}"


def row_labels(index: pd.Index, bins: tuple[int | None, int | None] = (None, None)) -> list[str]:
    """An index as text, with binned event times marked."""
    marks = {bins[0]: "<=", bins[1]: ">="} if index.names[-1] == "event_time" else {}
    rows = [label if isinstance(label, tuple) else (label,) for label in index]
    return [text((*row[:-1], marks.get(row[-1], "") + text(row[-1]))) for row in rows]


def heading(index: pd.Index) -> str:
    """The name of an index's levels."""
    own = {
        "event_time": "Event time",
        "cohort": "Cohort",
        "time": "Period",
        "since_exit": "Periods since exit",
    }
    return ", ".join(own.get(name, str(name)) for name in index.names if name is not None)


def number(value: float, digits: int = 4) -> str:
    """A number with `digits` decimals, unless those would hide it or overflow a column."""
    if not np.isfinite(value):
        return str(float(value))
    return f"{value:.{digits}f}" if abs(value) < 1e6 and digits <= 7 else f"{value:.3e}"


def plain_number(value: float, typical: float) -> str:
    """With commas and no exponent, and the decimals that give a `typical` value three digits."""
    digits = np.clip(2 - np.floor(np.log10(typical)), 0, 12) if typical > 0 else 0
    return "unbounded" if np.isinf(value) else f"{value:z,.{digits:.0f}f}"


def decimals(errors: Any, least: int = 4) -> int:
    """Enough decimals to show two digits of a typical standard error, and at `least` so many."""
    errors = np.asarray(errors, dtype=float)
    errors = errors[errors > 0]
    if not len(errors):
        return least
    typical = float(np.median(errors))
    return 2 if typical > 100 else max(least, 1 - int(np.floor(np.log10(typical))))
