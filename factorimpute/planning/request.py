"""Checking what a plan asks for against its history, with refusals that say what would work."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from ..diagnostics.placebo_study.fake_policies import LEAST_CONTROLS
from ..exceptions import InputError, InputWarning, Notice
from ..panel.blocks import Block
from ..panel.core import Panel
from ..reading.log import Log
from ..tools.caller import issue
from ..tools.checks import whole_number
from ..tools.linalg import Array
from ..tools.messages import count, listing, percent, quoted, suggestion, text
from .backtests import Past
from .search import Constraints

#: A history needs twice a study's length and this many periods more, to give three windows.
_SPARE_PERIODS = 3


def whole_numbers(name: str, values: Any) -> list[int]:
    """One positive integer or several, in order."""
    values = (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )
    if not values:
        raise InputError(f"{name} is empty. Give a number, or a list of them.")
    return sorted({whole_number(name, value, 1) for value in values})


def starts_of(history: Past, length: int, most: int) -> Array:
    """The first periods of at most so many windows, spread over the second half of the history."""
    n_periods = history.panel.design.n_periods
    if n_periods < 2 * length + _SPARE_PERIODS:
        longest = (n_periods - _SPARE_PERIODS) // 2
        shorter = f", or a study of at most {count(longest, 'period')}" * (longest > 0)
        raise InputError(
            f"The history has {count(n_periods, 'period')}, too few to try a study of {length}. "
            f"That takes a history of at least {2 * length + _SPARE_PERIODS}{shorter}."
        )
    return np.unique(np.linspace(n_periods // 2, n_periods - length, most).round().astype(int))


def positions(history: Past, name: str, labels: Any) -> Array:
    """Where some units stand among the history's."""
    if labels is None:
        return np.zeros(0, dtype=int)
    several = isinstance(labels, Iterable) and not isinstance(labels, str)
    known = {label: at for at, label in enumerate(history.labels)}
    labels = (
        list(labels)
        if several and not (isinstance(labels, tuple) and labels in known)
        else [labels]
    )
    if unknown := [v for v in labels if not (isinstance(v, Hashable) and v in known)]:
        names, like = history.panel.names, history.labels[:1].tolist()
        raise InputError(
            f"{name} names {quoted(unknown)}, which is not among the usable values of "
            f"{names.unit if names.cluster is None else names.cluster!r}. "
            f"{suggestion(unknown[0], history.labels)} Give them in a flat list such as {like}. If "
            "a unit was dropped, a warning has said why."
        )
    return np.unique([known[label] for label in labels]).astype(int)


def constraints_of(history: Past, include: Any, exclude: Any, share: Any) -> Constraints:
    """From the user's labels and limits."""
    included, excluded = (
        positions(history, "include", include),
        positions(history, "exclude", exclude),
    )
    if len(both := np.intersect1d(included, excluded)):
        raise InputError(f"{listing(history.labels[both])} is in both include and exclude.")
    if share is not None:
        try:
            low, high = share = tuple(map(float, share))
        except (TypeError, ValueError):
            low = high = np.nan
        if not 0 <= low < high <= 1:
            raise InputError(
                f"share must be a lower and an upper limit such as (0.05, 0.2), not {share!r}."
            )
    free = np.setdiff1d(np.arange(len(history.labels)), np.append(included, excluded))
    return Constraints(included, free, share)


def still_reporting(
    history: Past, constraints: Constraints, given: Array, stopped: Array
) -> Constraints:
    """Keep the units that have `stopped` out of the choice, and refuse any that were named."""
    named, free = np.append(constraints.included, given), constraints.free
    finding = "The last periods of the history, as many as the study has, have no row for"
    if stopped[named].any():
        lost = listing(history.labels[named[stopped[named]]])
        raise InputError(f"{finding} {lost}, which a study could not measure. Name other units.")
    if stopped[free].any() and not len(given):
        lost = listing(history.labels[free[stopped[free]]])
        issue(
            [Notice(InputWarning, "stopped", f"{finding} {lost}, which the plan does not treat.")]
        )
    return constraints._replace(free=free[~stopped[free]])


def require_untreated(panel: Panel, log: Log) -> list[Notice]:
    """Refuse a baseline variable from the backtests' future, and warn of a likely treatment."""
    periods = panel.names.periods
    if log.latest_baseline >= (first := len(periods) // 2) > 0:
        raise InputError(
            f"at() reads a period after the first backtest starts, in {text(periods[first])}, so "
            "the backtests would know their own outcomes. Name an earlier period."
        )

    def unlike_a_status(block: Block) -> Array:
        seen = block.seen_cells
        fell = (np.maximum.accumulate(x * seen, axis=1) != x for x in block.covariates)
        pairs = zip(block.covariates, fell, strict=True)
        return np.array([np.sum(seen & (falls | (x != 0) & (x != 1))) for x, falls in pairs])

    like = np.array(panel.names.covariates)[panel.sum(unlike_a_status) == 0]
    finding = f"{quoted(like)} is read as a covariate, but it looks like a treatment."
    advice = (
        "If it is the study's own, leave it out of the formula, and its periods out of the data."
    )
    return [Notice(InputWarning, "treatment in a history", finding, advice)] * bool(len(like))


def require_feasible(history: Past, constraints: Constraints, shares: Array, size: int) -> None:
    """Refuse a number of units that no set can have, or none within the limits on the share."""
    included, free, limits = constraints
    most = min(len(history.labels) - LEAST_CONTROLS, len(included) + len(free))
    if not len(included) <= size <= most:
        works = f"From {max(len(included), 1)} to {most} would work."
        raise InputError(
            f"No set of {size} can be treated: {len(included)} must be, {len(free)} more may be, "
            f"and at least {LEAST_CONTROLS} of the {len(history.labels)} must stay as controls. "
            + (works if max(len(included), 1) <= most else "Add units, or relax the constraints.")
        )
    if limits is None:
        return
    if np.isnan(shares).any():
        raise InputError("share needs an outcome that is never negative, such as sales.")
    ranked, n_free = np.sort(shares[free]), size - len(included)
    lowest, highest = (
        shares[included].sum() + part[:n_free].sum() for part in (ranked, ranked[::-1])
    )
    if highest < limits[0] or lowest > limits[1]:
        raise InputError(
            f"No set of {size} meets share={limits}: such sets hold from {percent(lowest)} to "
            f"{percent(highest)} of the outcome. Change the limits, or the number of units."
        )
