"""A treatment with several values. Zero is untreated, and any other value is a dose."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ...exceptions import InputError
from ...tools.linalg import Array
from ...tools.messages import listing
from ..terms.formula import Formula, without_baseline

#: Surveys give these to a 0/1 answer that is refused, unknown or not asked.
_CODES = {8, 9, 77, 88, 97, 98, 99, 888, 997, 998, 999, 9999}
#: Values that are also periods are taken for dates from here on, as years would be.
_LIKE_A_YEAR = 1000
_MOST_VALUES = 5
#: A value below this share of the largest is what rounding has left of a zero.
_RESIDUE = 1e-12


class Doses(NamedTuple):
    """Addable facts about a treatment's values."""

    #: Some of the distinct values above zero.
    values: set[float]
    #: Positive if some unit has several values, if some value is not its unit's start, and if some
    #: is no period that looks like a date.
    changing: int
    not_starts: int
    not_dates: int

    @classmethod
    def of(cls, status: Array, periods: pd.Index, name: str, units: pd.Index) -> Self:
        """From units × periods values."""
        if (odd := (status < 0) | np.isinf(status)).any():
            raise InputError(
                f"The treatment {name!r} holds {_listed(np.unique(status[odd]))}, in units "
                f"{listing(units[odd.any(axis=1)][:3])}, but a dose is zero or a finite amount "
                "above it. Recode those values, as NaN if they are unknown. For a policy that can "
                "be negative, use proxy_event_study."
            )
        on = status > 0
        dates = periods.to_numpy() if periods.dtype.kind in "iuf" else np.zeros(len(periods))
        return cls(
            set(pd.unique(status[on])[:_MOST_VALUES].tolist()),
            int((np.fmax.reduce(status, axis=1) > np.fmin.reduce(status, axis=1)).any()),
            int((on & (status != dates[on.argmax(axis=1), None])).any()),
            int(not np.isin(status[on], dates[dates > _LIKE_A_YEAR]).all()),
        )


def without_residue(values: Array) -> Array:
    """A treatment's values, with 0 where arithmetic has only nearly given it."""
    if values.dtype.kind != "f":
        return values
    sizes = np.abs(values)
    return np.where(sizes < _RESIDUE * sizes.max(where=sizes < np.inf, initial=0), 0, values)


def _listed(values: Array | set[float]) -> str:
    return listing(f"{value:g}" for value in sorted(values))


def require_a_dose(formula: Formula, doses: Doses, switches: bool, has_ones: bool) -> None:
    """Refuse values that are something else, or that leave no treated unit an untreated cell."""
    name, values = formula.treatment.name, doses.values | ({1.0} if has_ones else set())
    if not switches and doses.changing:
        raise InputError(
            f"No unit has both a zero and a dose in {name!r}, so no treated unit has an untreated "
            "period to impute from. If its lowest value means untreated, recode that as 0. "
            "Otherwise use a regression on the policy, as in "
            f"proxy_event_study({without_baseline(formula.text)!r}, data)."
        )
    if not switches:
        raise InputError(
            f"The treatment {name!r} is constant within every unit, so it is no status or dose "
            f"that starts from zero. If it is the date of first treatment, write cohort({name}). "
            "If it is an amount, set it to 0 in the periods before treatment."
        )
    if not doses.not_dates or (not doses.not_starts and len(values) > 1):
        raise InputError(
            f"The treatment {name!r} holds dates, which are no dose. If it is above zero in just "
            f"the treated cells, write I({name} > 0)."
        )
    if 1 in values and values - {1} <= _CODES:
        raise InputError(
            f"The treatment {name!r} is 0 or 1, apart from {_listed(values - {1})}. If that is a "
            "code for a missing value, replace it with NaN. If it is a dose, give it in other "
            f"units, as in I({name} / 10)."
        )
