"""How wrong the model could be before a finding goes.

Rambachan and Roth's (2023) intervals, for an event study that is zero at its last pre-period.

Everything is in first differences x of the path. With c the summed weights of the target from
each treated period on, the target's estimate is c'x over the treated periods.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import optimize, stats

from ..exceptions import EstimationError, InputError
from ..imputation.solution import earlier_start
from ..inference.aggregates import event_clock
from ..inference.estimates import reference_df
from ..inference.fitted import Fitted
from ..inference.targets import by_event_time
from ..tools.checks import choice, level, whole_number
from ..tools.linalg import Array
from ..tools.messages import listing

_DRAWS = 20_000


@dataclass(frozen=True)
class EventPath:
    """Estimates by event time, from the held-out periods on."""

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
    chosen = (table.since_start >= onset - periods) & (table.cell_weights > 0) & dated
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

    path: "Path"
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
            (study.steps is None and (np.diff(times[used]) != 1).any())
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


class Path(NamedTuple):
    """First differences of an event study: those before treatment, then those after."""

    values: Array
    covariance: Array
    #: c.
    target: Array
    #: Flags of the differences before treatment that are estimated, and not fixed by the model.
    free: Array

    @classmethod
    def of(
        cls,
        values: Array,
        covariance: Array,
        weights: Array,
        steps: Array | None = None,
        free: Array | None = None,
    ) -> "Path":
        """From consecutive estimates, the last of which have the target's `weights`.

        Each difference is divided by its step in calendar time, and c is multiplied by it. By
        default the steps are 1, and every difference is free.
        """
        steps = np.ones(len(values) - 1) if steps is None else steps
        free = np.ones(len(steps) - len(weights), dtype=bool) if free is None else free
        covariance = np.diff(np.diff(covariance, axis=0), axis=1) / np.outer(steps, steps)
        target = np.cumsum(weights[::-1])[::-1] * steps[len(free) :]
        return cls(np.diff(values) / steps, covariance, target, free)

    @property
    def n_pre(self) -> int:
        """The number of differences before treatment."""
        return len(self.values) - len(self.target)


def smooth(path: Path, m: float, alpha: float) -> tuple[float, float]:
    """The shortest fixed-length interval, if the bias's slope changes by at most m a period."""
    n_free = int(path.free.sum()) - 1
    total = path.target.sum()
    scale = np.sqrt(np.diag(path.covariance).max())
    # A fixed difference gets no weight, so the running total passes through it unchanged.
    at = np.cumsum([0, *path.free])

    def estimator(parts: Array) -> tuple[Array, float]:
        """It removes any linear trend. Its worst bias is m times the sum of its running totals."""
        running = np.concatenate([[0], parts[:n_free] - parts[n_free:], [total]])[at]
        sizes = np.concatenate([[0], parts[:n_free] + parts[n_free:], [total]])[at]
        after = np.abs(total - np.cumsum(np.append(0, path.target))).sum()
        return np.append(-np.diff(running), path.target), m * (sizes[1:-1].sum() + after)

    def half_length(parts: Array) -> float:
        weights, bias = estimator(parts)
        error = np.sqrt(max(weights @ path.covariance @ weights, 1e-24 * scale**2))
        ratio = bias / error
        if ratio > 8:
            half_width = ratio + stats.norm.isf(alpha)
        else:
            half_width = np.sqrt(stats.ncx2.isf(alpha, 1, ratio**2 + 1e-12))
        return float(error * half_width / scale)

    best = np.zeros(2 * n_free)
    if n_free:
        options = {"ftol": 1e-14, "gtol": 1e-9, "eps": 1e-7}
        best = optimize.minimize(
            half_length, best, method="L-BFGS-B", bounds=[(0, None)] * len(best), options=options
        ).x
    centre, half_width = estimator(best)[0] @ path.values, half_length(best) * scale
    return centre - half_width, centre + half_width


def relative(path: Path, m: float, alpha: float) -> tuple[float, float]:
    """The hybrid interval, if no later step of the bias is over m times its largest earlier one.

    It is the union of Andrews, Roth and Pakes's sets over which earlier step that is, and its sign.
    """
    sets = [
        _hybrid(path, int(step), sign * m, alpha)
        for step in np.flatnonzero(path.free)
        for sign in (1, -1)
    ]
    ends = [interval for interval in sets if interval]
    return (
        (min(low for low, _ in ends), max(high for _, high in ends)) if ends else (np.nan, np.nan)
    )


_RESTRICTIONS = {"relative": relative, "smoothness": smooth}


def _hybrid(path: Path, step: int, m: float, alpha: float) -> tuple[float, float] | None:
    """The inequalities are ±(x_t - effect's step) - m x_step <= 0 for each treated period t.

    With the other effects free, the dual of the test's linear programme has few vertices: all the
    upper inequalities weighted by c, all the lower ones, and each period's pair.
    """
    n_post = len(path.target)
    c = path.target
    later, bound = np.eye(len(path.values))[path.n_pre :], m * np.eye(len(path.values))[step]
    moments = np.vstack([later - bound, -later - bound])
    errors = np.sqrt(np.einsum("ij,jk,ik->i", moments, path.covariance, moments))
    vertices = np.vstack([np.kron(np.eye(2), c), np.tile(np.eye(n_post), 2)])
    scale = np.maximum(vertices @ errors, 1e-300)
    rows, slopes = vertices @ moments / scale[:, None], np.append([-1, 1], np.zeros(n_post)) / scale
    values, covariance = rows @ path.values, rows @ path.covariance @ rows.T
    deviations = np.sqrt(np.maximum(np.diag(covariance), 0))
    # The pairs all measure x_step, so the vertices span three dimensions at most.
    strengths, vectors = (part[..., -3:] for part in np.linalg.eigh(covariance))
    noise = (
        np.random.default_rng(0).standard_normal((_DRAWS, 3))
        @ (vectors * np.sqrt(np.maximum(strengths, 0))).T
    )
    first_level = alpha / 10
    critical = np.quantile(noise.max(axis=1), 1 - first_level)

    def accepted(effects: Array) -> Array:
        at_vertices = values + effects[:, None] * slopes
        best = at_vertices.argmax(axis=1)
        statistic, error = at_vertices.max(axis=1), np.maximum(deviations[best], 1e-12)
        # The range of the statistic over which the same vertex is the largest.
        regression = covariance[best] / error[:, None] ** 2
        nuisance, closing_rate = at_vertices - regression * statistic[:, None], 1 - regression
        limit = nuisance / np.where(np.abs(closing_rate) > 1e-9, closing_rate, np.nan)
        low = np.where(closing_rate > 1e-9, limit, -np.inf).max(axis=1)
        high = np.minimum(np.where(closing_rate < -1e-9, limit, np.inf).min(axis=1), critical)
        top, at, bottom = (stats.norm.logsf(edge / error) for edge in (high, statistic, low))
        with np.errstate(all="ignore"):
            pvalue = (np.exp(at - bottom) - np.exp(top - bottom)) / -np.expm1(top - bottom)
        return (statistic <= 0) | (
            (statistic <= critical) & (pvalue >= (alpha - first_level) / (1 - first_level))
        )

    # The first stage alone confines the effect to this range.
    grid = np.linspace((critical - values[0]) / slopes[0], (critical - values[1]) / slopes[1], 401)
    if grid[0] > grid[-1] or not len(inside := np.flatnonzero(accepted(grid))):
        return None
    ends = []
    for at, side in ((inside[0], -1), (inside[-1], 1)):
        finer = grid[at] + side * (grid[1] - grid[0]) * np.linspace(0, 1, 201)
        ends.append(float(finer[np.flatnonzero(accepted(finer))[-1]]))
    return ends[0], ends[1]
