"""How wrong the model could be before a finding goes."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats

from ...exceptions import EstimationError, InputError
from ...imputation.origins import earlier_start
from ...inference.aggregates.kinds import event_clock
from ...inference.estimates import reference_df
from ...inference.fitted import Fitted
from ...inference.targets import by_event_time
from ...tools.checks import choice, level, whole_number
from ...tools.linalg import Array
from ...tools.messages import listing
from .robust_intervals import Path, relative, smooth

_RESTRICTIONS = {"relative": relative, "smoothness": smooth}


@dataclass(frozen=True)
class EventPath:
    """Estimates at consecutive event times, from the held-out periods on."""

    estimates: pd.Series
    covariance: Array
    df: Array
    #: The first event time at which an effect is allowed.
    onset: int
    #: The overall effect's weight on each event time.
    overall: pd.Series
    notes: tuple[str, ...] = ()
    #: The calendar time from each event time to the next, in units of the shortest period.
    steps: Array | None = None
    #: The event times whose estimates the model ties together, and which show no bias.
    tied: frozenset[int] = frozenset()


def is_fixed(time: int, tied: frozenset[int]) -> bool:
    """Whether two `tied` estimates fix the change into an event time, given the later changes."""
    return time - 1 in tied and max(tied) >= time


def held_out_path(fitted: Fitted, periods: int) -> EventPath:
    """Refit without the last pre-periods, so that none of them is zero by construction."""
    periods, onset = whole_number("periods", periods, 2), -fitted.panel.design.anticipation
    panel, note = earlier_start(fitted.sample, periods, fitted.periods_needed)
    try:
        if panel is None:
            raise EstimationError(note[0].upper() + note[1:])
        earlier = fitted.refit(panel, **fitted.same_count)
    except (EstimationError, InputError) as error:
        raise InputError(
            f"The model cannot be fitted with {periods} periods held out: pass fewer periods=. "
            f"{error}"
        ) from error
    earlier = earlier.taking_the_model_as_true()
    table, event = earlier.cells, earlier.cells.event_time
    dated = (table.cohorts >= earlier.first_dated)[:, None]
    chosen = (event >= onset - periods) & (table.cell_weights > 0) & dated
    effects, times = earlier.estimate(by_event_time(table, chosen)), np.unique(event[chosen])
    cells = (table.cell_weights * (chosen & (event >= 0))).ravel()
    weights = pd.Series(cells / cells.sum()).groupby(event.ravel()).sum()
    steps = np.diff(event_clock(table, earlier.panel.names.periods, chosen).loc[times])
    lost = fitted.panel.n_units - earlier.panel.n_units
    notes = [
        f"The last {periods} pre-treatment periods are held out of the fit, and effects are "
        "measured from the last of them.",
    ]
    if note or lost:
        notes.append(note or f"{lost:,} units with too few other untreated periods are left out.")
    if not dated.all():
        notes.append("Spells that are under way in the first period are left out.")
    if fitted.resampling:
        notes.append("The covariance is the analytic one.")
    if not np.allclose(steps, 1):
        notes.append(
            "The periods are unevenly spaced, so each change in the bias is divided by the time "
            "that it takes, averaged over the cohorts."
        )
    return EventPath(
        pd.Series(effects.values, times),
        effects.covariance,
        effects.df,
        onset,
        weights[weights > 0],
        tuple(notes),
        steps,
    )


@dataclass(frozen=True)
class Sensitivity:
    """The robust intervals for one target under one restriction."""

    path: Path
    restriction: str
    alpha: float

    @classmethod
    def of(cls, study: EventPath, restriction: str, event_time: Any, alpha: float) -> Self:
        """For the overall effect, or for one event time."""
        choice("restriction", restriction, list(_RESTRICTIONS))
        times = study.estimates.index
        if not (
            event_time is None
            or (isinstance(event_time, Integral) and event_time in times[times >= study.onset])
        ):
            raise InputError(
                f"event_time must be one of {listing(times[times >= study.onset], 12)}, not "
                f"{event_time!r}."
            )
        weights = study.overall if event_time is None else pd.Series({event_time: 1.0})
        used = times <= weights.index.max()
        covariance = study.covariance[np.ix_(used, used)]
        if (
            (np.diff(times[used]) != 1).any()
            or (times < study.onset).sum() < 2
            or not np.isfinite(covariance).all()
        ):
            raise InputError(
                "Bounds need estimates with standard errors at two or more event times before "
                "treatment, and at every one from then to the target."
            )
        # With few clusters, widen the normal intervals as Student's t would.
        df = reference_df(np.average(study.df[times.get_indexer(weights.index)], weights=weights))
        covariance = (
            covariance * (stats.t.isf(level(alpha) / 2, df) / stats.norm.isf(alpha / 2)) ** 2
        )
        weights = weights.reindex(times[used & (times >= study.onset)], fill_value=0.0)
        steps = None if study.steps is None else study.steps[used[1:]]
        free = np.array([not is_fixed(t, study.tied) for t in times[times < study.onset][1:]])
        values = study.estimates[used].to_numpy()
        path = Path.of(values, covariance, weights.to_numpy(), steps, free)
        return cls(path, restriction, alpha)

    @property
    def estimate(self) -> float:
        """The target, measured from the last pre-treatment period."""
        return float(self.path.target @ self.path.values[self.path.n_pre :])

    def interval(self, m: float) -> tuple[float, float]:
        """For one size of the violation."""
        return _RESTRICTIONS[self.restriction](self.path, m, self.alpha)

    def table(self, m: Any) -> pd.DataFrame:
        """For one size or several."""
        sizes = list(m) if isinstance(m, Iterable) and not isinstance(m, str) else [m]
        if not sizes or not all(
            isinstance(size, Real) and 0 <= float(size) < np.inf for size in sizes
        ):
            raise InputError(f"m must be a number of 0 or more, or a list of them, not {m!r}.")
        index = pd.Index(sizes, dtype=float, name="m")
        return pd.DataFrame([self.interval(size) for size in index], index, ["lower", "upper"])

    @cached_property
    def breakdown(self) -> float:
        """The smallest size at which the interval holds zero, by bisection."""

        def holds_zero(m: float) -> bool:
            low, high = self.interval(m)
            return low <= 0 <= high

        if holds_zero(0):
            return 0.0
        start = 1.0 if self.restriction == "relative" else np.sqrt(self.path.covariance.max())
        low, high = 0.0, start
        while not holds_zero(high):
            low, high = high, 2 * high
            if high > 1e6 * start:
                return np.inf
        while high - low > 1e-4 * high:
            middle = (low + high) / 2
            low, high = (low, middle) if holds_zero(middle) else (middle, high)
        return float(high)
