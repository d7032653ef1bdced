"""What a fit says about single units: their loadings and their imputed outcomes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..factors.as_if import periods_used
from ..imputation.effects import Imputation
from ..imputation.imputer import Imputer
from ..imputation.solution import with_forecasts
from ..panel.blocks import Block
from ..panel.core import Names
from ..panel.design import Design
from ..reading.columns import cells
from ..reading.columns.cells import label_order
from ..tools.linalg import Array, fix_signs
from .fitted import Fitted


def _scaled(fitted: Fitted) -> tuple[Array, Array, list[str]]:
    """The factors with mean square 1, what each was multiplied by, and their names."""
    raw, names = fitted.fit.shown_factors(), list(fitted.description.factor_names)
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


def gathered(fitted: Fitted, what: str, kernel: Any) -> tuple[pd.Index, Array]:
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
        gathered(fitted, "loadings", fitted.imputer.loadings),
        _scaled(fitted),
    )
    return pd.DataFrame(values / scale, fitted.panel.names.index(units), names)


def treated_units(fitted: Fitted) -> pd.Index:
    """The labels of the units that are ever treated."""
    first, *rest = fitted.panel.sum(lambda block: [block.units] * (not block.never_treated))
    return first.append(rest)


def counterfactual(fitted: Fitted, leads: range | None) -> Any:
    """A frame indexed by unit and period, or a lazy Dask frame with those as columns.

    Before treatment it has the forecasts from some `leads`, or else the fit's own predictions.
    """
    panel, effects = fitted.panel, partial(_own_errors, fitted.imputer)
    if leads is not None:
        effects = partial(forecast_errors, with_forecasts(fitted.stage, fitted.solution, leads))
    frame = panel.partitions.frame(partial(_partition, panel.names, panel.design, effects))
    keys = list(frame.columns[: 1 + max(len(panel.names.unit_parts), 1)])
    return frame.set_index(keys) if panel.partitions.in_memory else frame


def _own_errors(imputer: Imputer, block: Block) -> Array:
    return block.in_levels(imputer.outcome_effects(block))


def forecast_errors(imputation: Imputation, block: Block) -> Array:
    """Units × periods: the effects on the outcome and its forecasts' errors, or NaN without any."""
    errors = imputation.effects(block)[:, : block.outcome.shape[1]]
    return np.where(imputation.imputed(block), errors, np.nan)


def _starts(design: Design, block: Block) -> Array:
    """Units × periods: the start of the spell that each cell belongs to, or -1."""
    start = np.full(block.outcome.shape, -1)
    for cohort, counted in design.spells(block).items():
        start[counted] = cohort
    return start


def _partition(
    names: Names, design: Design, effects: Callable[[Block], Array], blocks: list[Block]
) -> pd.DataFrame:
    if not (treated := [block for block in blocks if not block.never_treated]):
        return pd.DataFrame()
    units = treated[0].units.append([block.units for block in treated[1:]])
    order = label_order(units)
    start = np.vstack([_starts(design, block) for block in treated])[order]
    unit, period = cells = np.nonzero(start >= 0)
    observed = np.vstack([block.in_levels(block.observed) for block in treated])[
        order[unit], period
    ]
    effect = np.vstack([*map(effects, treated)])
    effect = effect[order[unit], period]
    values = {
        "cohort": names.periods[start[cells]],
        "event_time": design.event_time(period, start[cells]),
        "observed": observed,
        "imputed": observed - effect,
        "effect": effect,
    }
    keys = {name: labels[unit] for name, labels in names.keys(units[order]).items()}
    keys[names.periods.name] = names.periods[period]
    return pd.DataFrame({f"{k}_" if k in values else k: v for k, v in keys.items()} | values)
