"""Rambachan and Roth's (2023) intervals, for an event study that is zero at its last pre-period.

Everything is in first differences x of the path. With c the summed weights of the target from
each treated period on, the target's estimate is c'x over the treated periods.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from ...tools.linalg import Array

_DRAWS = 20_000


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
