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


def absorbed_terms(absorb: Any, table: Table, time: Any) -> list[tuple[Any, ...]]:
    """Each term's columns, from 'state:time + eligible:time' or a list. The time comes last."""
    given = [] if absorb is None else absorb if isinstance(absorb, list | tuple) else [absorb]
    if not all(isinstance(part, str) for part in given) or (absorb is not None and not given):
        raise _not_a_term(absorb, time)
    terms = []
    for term in (term for part in given for term in part.split("+")):
        names = [name.strip() for name in term.split(":")]
        periods = [n for n in names if n == time or (n == "time" and n not in table.names)]
        if len(periods) > 1 or not all(names) or names == periods:
            raise _not_a_term(term.strip(), time)
        columns = dict.fromkeys(table.require("absorb", n) for n in names if n not in periods)
        terms.append((*columns, *[time] * len(periods)))
    return list({frozenset(term): term for term in terms}.values())


def by_period(terms: list[tuple[Any, ...]], time: Any) -> list[tuple[Any, ...]]:
    """The characteristics in terms that describe whole units, each of which must hold the time."""
    if bare := [term for term in terms if time not in term]:
        error = _not_a_term(":".join(map(str, bare[0])), time)
        if len(bare[0]) == 1:
            raise error
        raise InputError(
            f"{error} For each unit's own effects by weekday or by month, leave out the term and "
            "pass season=7 or season=12."
        )
    return [term[:-1] for term in terms]


def _not_a_term(term: Any, time: Any) -> InputError:
    return InputError(
        f"In absorb=, {term!r} must be a term that joins a unit characteristic to the time column, "
        f"as in 'region:{time}'. The unit effects already absorb the characteristic alone, and the "
        "period effects the time. Join several terms with '+'."
    )


class Regions(NamedTuple):
    """The combinations of some columns' labels that are seen in all partitions."""

    columns: list[Any]
    position: dict[tuple[Any, ...], int]
    labels: pd.Index

    @classmethod
    def read(cls, columns: list[Any], long: Long) -> "Regions":
        """One pass over the rows."""
        return cls.of(
            columns, long.rows.sum(lambda rows: set(cells.combinations(columns, rows.frame)[1]))
        )

    @classmethod
    def of(cls, columns: list[Any], seen: set[tuple[Any, ...]]) -> "Regions":
        """Number the combinations in their order."""
        levels = cells.in_order(seen)
        labels = pd.Index([text(level) for level in levels], name=":".join(map(str, columns)))
        return cls(columns, {level: r for r, level in enumerate(levels)}, labels)

    def codes(self, frame: pd.DataFrame) -> Array:
        """Each row's level, or -1."""
        codes, levels = cells.combinations(self.columns, frame)
        known = [self.position.get(level, -1) for level in levels]
        return cells.spread(np.array(known, dtype=int), codes, -1)

    def coarser(self, columns: Any) -> tuple["Regions", Array]:
        """The levels of some of the columns, and the one that each combination lies in."""
        at = [self.columns.index(name) for name in columns]
        own = [tuple(level[j] for j in at) for level in self.position]
        coarser = Regions.of(list(columns), set(own))
        return coarser, np.array([coarser.position[level] for level in own], dtype=int)

    def strata(self, terms: list[tuple[Any, ...]]) -> tuple[list[pd.Index], Array]:
        """The terms' levels, and combinations × terms: positions among all those levels.

        The term with the most levels comes first. One that a finer term contains is left out.
        """
        kept: list[tuple[Regions, Array]] = []
        for term, codes in sorted(
            map(self.coarser, sorted(terms, key=str)), key=lambda pair: -len(pair[0].labels)
        ):
            pairs = (set(zip(finer, codes, strict=True)) for _, finer in kept)
            if not any(len(both) == len({first for first, _ in both}) for both in pairs):
                kept.append((term, codes))
        starts = np.cumsum([0, *(len(term.labels) for term, _ in kept)])[:-1]
        return [term.labels for term, _ in kept], np.column_stack([c for _, c in kept]) + starts
