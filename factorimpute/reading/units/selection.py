"""Choosing the sample: which periods and units stay, and the record of those that do not."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import InputError, Notice, left_out
from ...panel.blocks import Block, block_size, take_rows
from ...tools.linalg import Array
from ...tools.messages import count, listing, percent
from . import timing
from .weights import ZERO_WEIGHT, mean_and_relative
from .wide import TOO_LATE, UnitCounts, Wide

ALWAYS_TREATED = "treated in or before the first period"
_RULES = (ALWAYS_TREATED, TOO_LATE, ZERO_WEIGHT)


@dataclass(frozen=True)
class UnitChoice:
    """The rule that sorts units into treated cohorts, controls and those left out."""

    #: The periods kept are the first `n_periods`.
    n_periods: int
    #: 1 leaves out the units that are treated from the first period on, and 0 keeps them.
    first_cohort: int
    #: Cohorts from this one on are controls.
    first_control: int

    def cohorts(self, counts: UnitCounts) -> Counter[int]:
        """The number of complete units in each cohort, kept or not."""
        sizes: Counter[int] = Counter()
        for (cohort, fault), n_units in counts.units.items():
            if fault >= self.n_periods:
                sizes[cohort] += n_units
        return sizes

    def _left_out(self, wide: Wide) -> Array:
        outside = (wide.cohort < self.first_cohort) | (wide.cohort >= self.n_periods)
        return (wide.faults.period < self.n_periods) | (
            outside & (wide.cohort < self.first_control)
        )

    def gaps(self, wide: Wide | None) -> dict[int, int]:
        """By cohort, the number of faulty cells in a partition's kept units."""
        if wide is None or wide.faults.cells is None or not wide.faults.keep:
            return {}
        by_unit = wide.faults.cells[:, : self.n_periods].sum(axis=1) * ~self._left_out(wide)
        return {g: int(n) for g, n in enumerate(np.bincount(wide.cohort, by_unit)) if n}

    def spell_starts(self, wide: Wide | None) -> set[int]:
        """The periods in which a spell starts for any of a partition's kept units."""
        if wide is None or wide.status is None:
            return set()
        return timing.spell_starts(wide.status[~self._left_out(wide), : self.n_periods])

    def blocks(self, reversals: bool, strata: Array | None, wide: Wide | None) -> list[Block]:
        """Cut a partition's kept units into blocks of one cohort and one stratum each."""
        if wide is None:
            return []
        end = self.n_periods
        key = np.minimum(wide.cohort, np.int16(end))
        if wide.regions is not None:
            key = key + (end + 1) * wide.regions
        key = np.where(self._left_out(wide), np.int16(-1), key)
        changing_weights = wide.weights is not None and wide.weights.ndim == 2
        changing_weights |= wide.exposure is not None
        own_operators = reversals or wide.unseen is not None or changing_weights
        gaps = 0 if wide.unseen is None else int(wide.unseen.sum(axis=1).max(initial=0))
        n_lacking = (end if reversals else gaps) if own_operators else None
        size = block_size(end, len(wide.covariates) + len(wide.baseline), n_lacking)
        order = np.argsort(key, kind="stable")
        starts = np.searchsorted(key[order], np.arange(int(key.max(initial=0)) + 2))
        blocks = [
            _block(
                wide,
                *divmod(int(k), end + 1),
                order[start : min(start + size, starts[k + 1])],
                end,
                reversals,
            )
            for k in np.flatnonzero(np.diff(starts))
            for start in range(starts[k], starts[k + 1], size)
        ]
        return blocks if strata is None else [_in_region(strata, block) for block in blocks]

    def dropped(self, periods: pd.Index, wide: Wide | None) -> pd.DataFrame | None:
        """A partition's units that are left out, each with its first faulty period or cohort."""
        out = np.zeros(0, int) if wide is None else np.flatnonzero(self._left_out(wide))
        if wide is None or not len(out):
            return None
        cohort, fault = wide.cohort[out], wide.faults.period[out]
        incomplete = fault < self.n_periods
        reason = np.select(
            [incomplete, cohort == 0],
            [np.array(wide.faults.reasons)[wide.faults.code[out]], ALWAYS_TREATED],
            TOO_LATE,
        )
        return record(wide.units[out], periods[np.where(incomplete, fault, cohort)], reason)


def record(units: Any, periods: Any, reasons: Any) -> pd.DataFrame:
    """Rows of the `dropped` frame."""
    columns = {"unit": units, "period": periods, "reason": reasons}
    return pd.DataFrame({name: pd.Series(list(v), dtype=object) for name, v in columns.items()})


def _block(
    wide: Wide, region: int, cohort: int, rows: Array, n_periods: int, reversals: bool
) -> Block:
    baseline = np.array([column.take(rows) for column in wide.baseline]).reshape(-1, len(rows))
    outcome, *covariates = (
        take_rows(values, rows)[:, :n_periods] for values in (wide.outcome, *wide.covariates)
    )
    faulty = None if wide.unseen is None else wide.unseen[rows, :n_periods]
    for values in (outcome, *covariates) if faulty is not None else ():
        values[faulty] = 0
    weights, relative = None if wide.weights is None else wide.weights[rows], None
    if weights is not None and weights.ndim == 2:
        weights, relative = mean_and_relative(weights[:, :n_periods], faulty)
    undated = None if wide.undated is None else wide.undated[rows, :n_periods]
    return Block(
        cohort=cohort,
        outcome=outcome,
        covariates=tuple(covariates),
        baseline=baseline.T,
        units=wide.units.take(rows),
        weights=weights,
        relative_weights=relative,
        clusters=None if wide.clusters is None else wide.clusters[rows],
        seen=~faulty if faulty is not None and faulty.any() else None,
        status=wide.status[rows]
        if reversals and wide.status is not None and cohort < n_periods
        else None,
        undated=undated if undated is not None and undated.any() else None,
        region=region,
        exposure=None if wide.exposure is None else wide.exposure[rows, :n_periods],
    )


def _in_region(strata: Array, block: Block) -> Block:
    """From a block whose region is its stratum. `strata` holds strata × terms levels."""
    combination = block.region if strata.shape[1] > 1 else None
    return replace(block, region=int(strata[block.region, 0]), combination=combination)


def choose(
    counts: UnitCounts, n_periods: int, control: str | None, anticipation: int
) -> UnitChoice:
    """Decide which periods to use, and which cohorts are controls."""
    if control != "last":  # A unit that starts treated may have its untreated periods later.
        return UnitChoice(n_periods, 0 if counts.reversing else 1, n_periods)
    first = 1 + anticipation
    usable = [g for g, fault in counts.units if first < g < n_periods and fault >= g - anticipation]
    if not usable or not any(first <= g < max(usable) for g, _ in counts.units):
        raise InputError(
            "control='last' needs two or more treated cohorts with complete pre-treatment periods, "
            "the last of which serves as the control group. Each needs at least "
            f"{count(first, 'period')} before treatment, and one more for each factor."
        )
    return UnitChoice(max(usable) - anticipation, 1, max(usable))


def tally(dropped: pd.DataFrame | None) -> dict[str, tuple[int, list[Any]]]:
    """For each reason, the number of units left out and a few of them."""
    if dropped is None:
        return {}
    return {
        str(reason): (len(units), units.head(5).tolist())
        for reason, units in dropped.groupby("reason")["unit"]
    }


def describe(reasons: dict[str, tuple[int, list[Any]]]) -> str:
    """The tally in words."""
    return "; ".join(
        f"{reason}: {count(n, 'unit')} ({listing(units, most=3, total=n)})"
        for reason, (n, units) in sorted(reasons.items())
    )


def sparse(counts: UnitCounts, periods: pd.Index) -> str:
    """Name the periods that most units lack, since leaving those out would keep the units."""
    lacked = counts.lacking > sum(counts.units.values()) / 2
    if lacked.all() or not lacked.any():
        return ""
    return f" Most units lack {listing(periods[lacked])}: consider leaving out those periods."


def unit_notices(
    reasons: dict[str, tuple[int, list[Any]]],
    missing: str,
    counts: UnitCounts,
    periods: pd.Index,
    other_method: str,
) -> list[Notice]:
    """One warning for incomplete units, and one for each rule that removed others."""
    incomplete = {reason: tally for reason, tally in reasons.items() if reason not in _RULES}
    notices = []
    if incomplete:
        number = sum(n for n, _ in incomplete.values())
        n_units, share = (
            count(number, "incomplete unit"),
            percent(number / sum(counts.units.values())),
        )
        if missing == "raise":
            raise InputError(
                f"The data have {n_units} ({describe(incomplete)}). Fill the gaps, or pass "
                "missing='drop' to leave those units out, or "
                f"missing='keep'{other_method} to use their other cells."
            )
        gaps = counts.lacking.any()  # Otherwise they lack only a value of the whole unit.
        advice = sparse(counts, periods) if gaps and missing != "keep" else ""
        finding = f"Dropped {n_units}, {share} of all ({describe(incomplete)})."
        code = "incomplete units" if gaps else "units without a value"
        notices.append(left_out(code, finding, advice.strip()))
    for reason in _RULES:
        if reason in reasons:
            n, units = reasons[reason]
            finding = f"Dropped {count(n, 'unit')} ({listing(units, total=n)}): {reason}."
            notices.append(left_out(reason, finding))
    return notices
