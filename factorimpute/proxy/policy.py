"""Filling in a policy where it is not observed."""

import numpy as np

from ..exceptions import InputError
from ..tools.linalg import Array

IMPUTATIONS = ("nuchange", "stag", "instag")


def require_staggered(policy: Array, option: str) -> None:
    """Refuse units × periods values unless they are binary and never fall."""
    if not (
        np.isin(policy[np.isfinite(policy)], (0, 1)).all()
        and not (policy < np.fmax.accumulate(policy, axis=1)).any()
    ):
        raise InputError(
            f"{option} needs a 0/1 policy that stays on. For any other, use impute='nuchange' and "
            "a window of your own."
        )


def imputed(policy: Array, rule: str) -> Array:
    """Held flat at both ends and, under "instag", through gaps in which it does not change."""
    if rule != "nuchange":
        require_staggered(policy, f"impute={rule!r}")
    period, seen = np.arange(policy.shape[1]), np.isfinite(policy)
    before = np.maximum.accumulate(np.where(seen, period, 0), axis=1)
    after = np.minimum.accumulate(np.where(seen, period, period[-1])[:, ::-1], axis=1)[:, ::-1]
    earlier, later = (np.take_along_axis(policy, at, axis=1) for at in (before, after))
    known = np.isnan(earlier) | np.isnan(later) | ((earlier == later) & (rule == "instag"))
    return np.where(known, np.fmax(earlier, later), policy)
