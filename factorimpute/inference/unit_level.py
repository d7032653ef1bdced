"""What a fit says about single units: loadings and fitted values."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import Unavailable
from ..factors.as_if import periods_used
from ..factors.ridge.fit import RidgeFit
from ..panel.blocks import Block
from ..reading import cells
from ..reading.calendar import Calendar
from ..reading.characteristics import Characteristics
from ..tools.linalg import Array, fix_signs
from .fitted import Fitted


def _scaled(fitted: Fitted) -> tuple[Array, Array, list[str]]:
    """The factors with mean square 1, what each was multiplied by, and their names."""
    if isinstance(fitted.fit, RidgeFit):
        raise Unavailable(
            "Ridge chooses no factors, so it has neither factors nor loadings. Fit method='qld' or "
            "'pca' for those, or see period_weights() for how ridge uses the pre-periods."
        )
    raw, names = fitted.fit.factors(fitted.fit.params), list(fitted.description.factor_names)
    used = periods_used(fitted.sample)
    values = raw / np.sqrt((raw[used] ** 2).mean(axis=0))
    values = values if names else fix_signs(values)
    scale = (values * raw).sum(axis=0) / (raw**2).sum(axis=0)
    return (
        np.where(used[:, None], values, np.nan),
        scale,
        names or [f"factor {j + 1}" for j in range(raw.shape[1])],
    )


def factors(fitted: Fitted) -> pd.DataFrame:
    """Periods × factors."""
    values, _, names = _scaled(fitted)
    return pd.DataFrame(values, fitted.panel.names.periods.copy(), names)


def _gathered(fitted: Fitted, what: str, kernel: Any) -> tuple[pd.Index, Array]:
    """One row for each unit, in the order of their labels."""
    fitted.panel.require_in_memory(what)
    units, rows = zip(*fitted.panel.sum(lambda block: [(block.units, kernel(block))]), strict=True)
    return by_unit(fitted, units[0].append(list(units[1:])), np.concatenate(rows))


def by_unit(fitted: Fitted, units: pd.Index, rows: Array) -> tuple[pd.Index, Array]:
    """Some units and their rows, in the order of the labels."""
    order = cells.label_order(units)
    return units[order].rename(fitted.panel.names.unit), rows[order]


def loadings(fitted: Fitted) -> pd.DataFrame:
    """Units × factors."""
    (units, values), (_, scale, names) = (
        _gathered(fitted, "loadings", fitted.imputer.loadings),
        _scaled(fitted),
    )
    return pd.DataFrame(values / scale, units, names)


def treated_units(fitted: Fitted) -> pd.Index:
    """The labels of the units that are ever treated."""
    first, *rest = fitted.panel.sum(lambda block: [block.units] * (not block.never_treated))
    return first.append(rest)


def _cells(fitted: Fitted, column: str, block: Block) -> Array:
    effects = fitted.imputer.outcome_effects(block)
    return block.where_seen(effects if column == "effect" else block.outcome - effects)


def by_row(fitted: Fitted, columns: Characteristics, column: str) -> pd.Series:
    """The "imputed" outcome or the "effect", for each row of the user's table."""
    names = fitted.panel.names
    units, values = _gathered(fitted, "A value for every row", partial(_cells, fitted, column))
    try:
        keys = columns.keys(names.unit, names.periods.name)
    except KeyError as error:
        raise Unavailable(f"The frame has lost its column {error} since the fit.") from error
    if keys is None:
        return pd.Series(
            values.ravel(), pd.MultiIndex.from_product([units, names.periods])
        ).dropna()
    frame, index = keys
    (unit_codes, found), (time_codes, times) = (cells.distinct(frame[name]) for name in frame)
    kind = frame.dtypes.iloc[1]
    calendar = Calendar.read(
        str(names.periods.name),
        list(times),
        kind.categories if getattr(kind, "ordered", False) else (),
    )
    # The calendar joins different spellings of one period.
    position = {t: k for k, t in enumerate(calendar.periods_of(list(names.periods))) if t >= 0}
    period = np.array([position.get(t, -1) for t in calendar.periods_of(list(times))], dtype=int)
    at = (
        cells.spread(units.get_indexer(found), unit_codes, -1),
        cells.spread(period, time_codes, -1),
    )
    return pd.Series(np.pad(values, (0, 1), constant_values=np.nan)[at], index)
