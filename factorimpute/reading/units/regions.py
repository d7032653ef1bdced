"""The unit characteristic whose levels have their own period effects."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...exceptions import InputError
from ...tools.linalg import Array
from ...tools.messages import text
from ..columns import cells
from ..columns.frames import Table
from ..columns.rows import Long
from ..terms.formula import Formula


def absorb_advice(formula: Formula, time: Any) -> str:
    """Point to `absorb` if the covariates spell period effects by group as dummies."""
    for term in formula.covariates:
        others = [v.code.removeprefix("C(").removesuffix(")") for v in term]
        if len(term) > 1 and any(v.code == f"C({time})" for v in term):
            others.remove(str(time))
            return f"For period effects by group, use absorb={':'.join([*others, str(time)])!r}."
    return ""


def absorbed_columns(absorb: Any, table: Table, time: Any) -> list[Any]:
    """The characteristics in an option such as 'region:time'."""
    if absorb is None:
        return []
    term = absorb[0] if isinstance(absorb, list | tuple) and len(absorb) == 1 else absorb
    names = [name.strip() for name in term.split(":")] if isinstance(term, str) else []
    periods = [
        name for name in names if name == time or (name == "time" and name not in table.names)
    ]
    if len(periods) != 1 or len(names) < 2:
        raise InputError(
            f"absorb={absorb!r} must be one term that joins a unit characteristic to the time "
            f"column, as in 'region:{time}'. The unit effects already absorb the characteristic "
            "alone."
        )
    return [table.require("absorb", name) for name in names if name not in periods]


def _combinations(columns: list[Any], frame: pd.DataFrame) -> tuple[Array, list[tuple[Any, ...]]]:
    """Each row's position among the combinations of labels, or -1 if one is missing."""
    codes, labels = zip(*(cells.labels(frame[name]) for name in columns), strict=True)
    sizes = [len(levels) + 1 for levels in labels]
    row, joint = pd.factorize(np.ravel_multi_index([part + 1 for part in codes], sizes))
    parts = np.transpose(np.unravel_index(joint, sizes))
    whole = parts.all(axis=1)
    levels = [
        tuple(own[k - 1] for own, k in zip(labels, part, strict=True)) for part in parts[whole]
    ]
    return np.where(whole, np.cumsum(whole) - 1, -1)[row], levels


class Regions(NamedTuple):
    """The levels seen in all partitions."""

    columns: list[Any]
    position: dict[tuple[Any, ...], int]
    labels: pd.Index

    @classmethod
    def read(cls, columns: list[Any], long: Long) -> "Regions":
        """One pass over the rows."""
        seen = long.rows.sum(lambda rows: set(_combinations(columns, rows.frame)[1]))
        levels = cells.in_order(seen)
        labels = pd.Index([text(level) for level in levels], name=":".join(map(str, columns)))
        return cls(columns, {level: r for r, level in enumerate(levels)}, labels)

    def codes(self, frame: pd.DataFrame) -> Array:
        """Each row's level, or -1."""
        codes, combinations = _combinations(self.columns, frame)
        return cells.spread(
            np.array([self.position[level] for level in combinations], dtype=int), codes, -1
        )
