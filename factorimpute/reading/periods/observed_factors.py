"""Reading the observed factors."""

from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import InputError
from ...panel.design import Design
from ...tools.checks import choice
from ...tools.linalg import Array
from ...tools.messages import listing
from ..columns import cells
from .calendar import Calendar


def require_not_by_row(observed: Any, rows: pd.Index | None) -> None:
    """Refuse a column of the data, whose row numbers could pass for periods."""
    if isinstance(observed, pd.Series | pd.DataFrame) and rows is not None:
        unnamed = observed.index.names == rows.names == [None]
        if unnamed and rows.is_unique and rows.isin(observed.index).all():
            raise InputError(
                "observed_factors is indexed by the data's rows, and not by period. Give one row "
                "for each period, as data.groupby(time)[column].first() does."
            )


def known_factors(observed: Any, twoway: bool, calendar: Calendar) -> tuple[Array, tuple[str, ...]]:
    """The known factors on a common scale, and the names of the observed ones."""
    if observed is None:
        return np.ones((len(calendar), int(twoway))), ()
    if not isinstance(observed, str | pd.Series | pd.DataFrame):
        raise InputError(
            "observed_factors must be 'trend' or a pandas frame indexed by period, not "
            f"{type(observed).__name__}."
        )
    if isinstance(observed, str):
        choice("observed_factors", observed, ["trend"])
        values, names = 1.0 + calendar.steps()[:, None], ["trend"]
    else:
        frame = pd.DataFrame(observed)
        values, names = _align(frame, calendar), [str(name) for name in frame.columns]
    if twoway:
        values = values - values[0]
    size = np.abs(values).max(axis=0)
    values = values / np.where(size > 0, size, 1)
    return np.hstack([np.ones((len(calendar), int(twoway))), values]), tuple(names)


def _align(frame: pd.DataFrame, calendar: Calendar) -> Array:
    period = calendar.find(list(frame.index), "observed_factors")
    n_rows = np.bincount(period[period >= 0], minlength=len(calendar))
    if (n_rows != 1).any():
        raise InputError(
            "observed_factors must be indexed by period, with one row for each, but it has none "
            f"or several for {listing(calendar.labels[n_rows != 1])}."
        )
    rows = np.argsort(period)[-len(calendar) :]
    columns = [cells.numbers(column, f"observed factor {name}") for name, column in frame.items()]
    values = np.array(columns).reshape(-1, len(frame)).T[rows]
    gaps = ~np.isfinite(values).all(axis=1)
    if gaps.any():
        raise InputError(
            f"observed_factors is missing values for {listing(calendar.labels[gaps])}."
        )
    return values


def even_grid(calendar: Calendar, required: bool) -> Array | None:
    """If some periods of an even grid are absent, each period's distance from the first."""
    steps = calendar.steps()
    if calendar.is_regular():
        return steps.astype(int) if steps[-1] >= len(steps) else None
    if required:
        raise InputError(
            f"season= needs periods on an even grid, but {calendar.name!r} has uneven steps "
            f"({calendar.gaps()}). Number the periods so that a cycle has a fixed length."
        )
    return None


def require_identified(design: Design, names: tuple[str, ...]) -> None:
    """Refuse observed factors whose loadings the pre-periods cannot tell apart."""
    pre = design.known[: None if design.masked else design.common_pre_periods]
    if design.n_places:
        names += ("the seasons",)
    if names and np.linalg.matrix_rank(pre, tol=1e-9) < design.n_known:
        raise InputError(
            f"The observed factors ({listing(names)}) are constant or collinear in the "
            f"{len(pre)} periods before the first cohort, so their loadings cannot be estimated. "
            "Leave out the redundant ones; effects='twoway' already has a constant."
        )
