"""Which units may be treated: the user's limits, and those that the history sets."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from pandas.api.types import is_bool, is_list_like

from ..diagnostics.fake_policies import LEAST_CONTROLS
from ..exceptions import InputError, InputWarning, Notice
from ..tools.linalg import Array
from ..tools.messages import listing, percent, quoted, suggestion
from .backtests import Past
from .candidates import Candidates

#: A message lists this many units, since the user has to act on each.
MOST_NAMED = 50


class Constraints(NamedTuple):
    """The positions of the units that must be treated, of the others that may be, and the share."""

    included: Array
    free: Array
    share: tuple[float, float] | None

    def missed_by(self, shares: Array) -> Array:
        """How far some sets' shares of the outcome lie outside the limits."""
        return abs(shares - np.clip(shares, *self.share)) if self.share else np.zeros(len(shares))

    def dealt(self, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        """Sets × size: the included units and then random ones, dealt to the sets in turn."""
        drawn = rng.choice(self.free, shape[0] * shape[1] - len(self.included), replace=False)
        return np.append(self.included, drawn).reshape(shape[::-1]).T.copy()


def _positions(history: Past, name: str, labels: Any) -> Array:
    """Where some units stand among the history's."""
    if labels is None:
        return np.zeros(0, dtype=int)
    known = {label: at for at, label in enumerate(history.labels)}
    is_one = not is_list_like(labels) or (isinstance(labels, tuple) and labels in known)
    labels = [labels] if is_one else list(labels)
    if history.labels.inferred_type != "boolean" and any(map(is_bool, labels)):
        raise InputError(
            f"{name} takes the units' labels, and not True or False for each. For a mask that is "
            "indexed by unit, pass mask.index[mask]."
        )
    if unknown := [v for v in labels if not (isinstance(v, Hashable) and v in known)]:
        names = history.panel.names
        like = history.labels[:1].tolist()
        raise InputError(
            f"{name} names {quoted(unknown)}, which is not among the usable values of "
            f"{names.unit if names.cluster is None else names.cluster!r}. "
            f"{suggestion(unknown[0], history.labels)} Give them in a flat list such as {like}, "
            "or with cells= in one for each cell. If a unit was dropped, a warning has said why."
        )
    return np.unique([known[label] for label in labels]).astype(int)


def constraints_of(history: Past, include: Any, exclude: Any, share: Any) -> Constraints:
    """From the user's labels and limits."""
    included = _positions(history, "include", include)
    excluded = _positions(history, "exclude", exclude)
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


def given_sets(history: Past, treated: Any, n_cells: int) -> list[Array]:
    """Each cell's units, if the user has named them."""
    if treated is None:
        return []
    groups = list(treated) if n_cells > 1 and is_list_like(treated) else [treated]
    if len(groups) != n_cells:
        raise InputError(
            f"With cells={n_cells}, treated must hold {n_cells} lists of units, one for each cell."
        )
    sets = [_positions(history, "treated", group) for group in groups]
    if not all(map(len, sets)):
        raise InputError("treated is empty. Name at least one unit for each cell.")
    units, n_times = np.unique(np.concatenate(sets), return_counts=True)
    if len(twice := history.labels[units[n_times > 1]]):
        raise InputError(f"treated has {listing(twice)} in several cells. Keep each in one.")
    return sets


def in_business(
    history: Past, paths: Candidates, constraints: Constraints, given: list[Array], length: int
) -> tuple[Constraints, list[Notice]]:
    """Keep closed, new and idle units out of the choice, and refuse a closed one that is named."""
    new, closed = paths.new_and_closed(history.panel, length)
    named = np.concatenate([constraints.included, *given])
    ended = "The end of the history has only zeros or no row for"
    if closed[named].any():
        raise InputError(
            f"{ended} {listing(history.labels[named[closed[named]]])}, which a study could not "
            "measure. Name other units, or if this is only a pause or an earlier campaign, end "
            "the history before it."
        )
    reasons: dict[str, Any] = {
        ended: closed,
        "The start of the history has only zeros or no row for": new,
        "The history has only zeros for": ~paths.outcome.any(axis=1),
    }
    free, notices = constraints.free, []
    for reason, flags in reasons.items():
        if flags[free].any() and not given:
            lost = listing(history.labels[free[flags[free]]], MOST_NAMED)
            finding = f"{reason} {lost}, which the plan does not treat."
            advice = "If that is a pause or an earlier campaign, cut its periods from the history."
            notices.append(Notice(InputWarning, "stopped", finding, advice))
        free = free[~flags[free]]
    # A unit that the user has named may be treated even if it is new.
    return constraints._replace(free=np.unique(np.concatenate([free, *given]))), notices


def require_feasible(
    history: Past, constraints: Constraints, shares: Array, size: int, n_cells: int
) -> None:
    """Refuse a number of units that no set can have, and limits on a share that is unknown."""
    included, free, limits = constraints
    least = -(-len(included) // n_cells)
    most = min(len(history.labels) - LEAST_CONTROLS, len(included) + len(free)) // n_cells
    if not least <= size <= most:
        what = f"No set of {size}" if n_cells == 1 else f"No {n_cells} cells of {size} each"
        works = f"From {max(least, 1)} to {most} would work."
        raise InputError(
            f"{what} can be treated: {len(included)} must be, {len(free)} more may be, "
            f"and at least {LEAST_CONTROLS} of the {len(history.labels)} must stay as controls. "
            + (works if max(least, 1) <= most else "Add units, or relax the constraints.")
        )
    if limits is not None and np.isnan(shares).any():
        raise InputError("share needs an outcome that is an amount, such as sales.")


def require_within_limits(sets: Array, shares: Array, constraints: Constraints) -> None:
    """Refuse what a search has found, if a set misses the limits on the share."""
    held = shares[sets].sum(axis=1)
    if (missed := constraints.missed_by(held)).max() > 1e-12:
        raise InputError(
            f"The search found no way to meet share={constraints.share} with {sets.shape[1]} in "
            f"each cell. The nearest set holds {percent(held[missed.argmax()])} of the outcome, so "
            "widen the limits to that, or change the number of units."
        )
