"""Anderson-Rubin confidence sets, which stay valid when the instruments are weak."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, stats

from ..exceptions import EstimationError
from ..tools.linalg import Array
from .estimation import ReducedForm

Interval = tuple[float, float]


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """A union of intervals, which may be unbounded or empty. It supports ``value in set``.

    Attributes
    ----------
    intervals : tuple of (float, float)
        Disjoint and in order.
    """

    intervals: tuple[Interval, ...]

    @property
    def bounded(self) -> bool:
        """Whether every end is finite."""
        return bool(np.isfinite(self.intervals).all())

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def __repr__(self) -> str:
        if not self.intervals:
            return "empty (the data reject the model)"
        pieces = [
            f"{'(' if np.isinf(low) else '['}{low:.4g}, {high:.4g}{')' if np.isinf(high) else ']'}"
            for low, high in self.intervals
        ]
        kinds = [] if self.bounded else ["unbounded"]
        if len(pieces) > 1:
            kinds.append("disjoint")
        return " U ".join(pieces) + (f" ({', '.join(kinds)})" if kinds else "")


def confidence_set(form: ReducedForm, combination: Array, alpha: float) -> ConfidenceSet:
    """The set for one proxy's coefficient, or for a combination of the exogenous terms'.

    For the latter, the joint set with the proxies' coefficients is projected, which is
    conservative.
    """
    n_exogenous = len(form.names) - form.n_instruments
    on_proxy = combination[n_exogenous:]
    on_terms = None
    if not on_proxy.any():
        on_terms = np.append(combination[:n_exogenous], np.zeros(form.n_instruments))
    size = form.n_instruments + (on_terms is not None)
    if form.df < size + 1:
        raise EstimationError(f"{form.df + 1} clusters are too few for an Anderson-Rubin set.")
    df_denom = form.df - size + 1
    critical = stats.f.isf(alpha, size, df_denom) * size * form.df / df_denom  # Hotelling's T².

    def ends(mix: Array) -> Array:
        """The ends of the target's interval at one value of the proxies' coefficients."""
        if on_terms is None:
            return np.full(2, -mix[1:] @ on_proxy)
        values, covariance = form.combine(mix)
        at = form.excluded
        link = np.linalg.solve(covariance[at, at], covariance[at] @ on_terms)
        variance = on_terms @ covariance @ on_terms - link @ covariance[at] @ on_terms
        reach = np.sqrt(max(critical - form.wald(mix), 0) * max(variance, 0))
        return on_terms @ values - link @ values[at] + np.array([-reach, reach])

    # The proxies' coefficients are searched in units of the ratio of standard errors.
    errors = np.sqrt(np.einsum("aiai->ai", form.covariance)[:, form.excluded].mean(axis=1))
    scale = errors[0] / errors[1:]
    if form.n_proxies > 1:
        return ConfidenceSet(_searched(form, critical, ends, scale))
    accepted = _accepted(form, critical, scale[0])
    if on_terms is not None:
        accepted = [_project(interval, ends, scale[0]) for interval in accepted]
    return ConfidenceSet(_union(accepted))


def _accepted(form: ReducedForm, critical: float, scale: float) -> list[Interval]:
    """The proxy coefficients that are not rejected. The ends solve a quadratic eigenproblem."""
    at = form.excluded
    units = np.array([1, -scale])
    values = form.coefficients[at].T * units[:, None]
    blocks = critical * form.covariance[:, at, :, at] * np.outer(units, units)[:, None, :, None]
    blocks = (blocks - np.einsum("ai,bj->aibj", values, values)) / np.abs(blocks).max()
    constant, linear, square = blocks[0, :, 0], blocks[0, :, 1] + blocks[1, :, 0], blocks[1, :, 1]
    zero, one = np.zeros_like(square), np.eye(len(square))
    roots = linalg.eigvals(
        np.block([[zero, one], [-constant, -linear]]), np.block([[one, zero], [zero, square]])
    )
    real = np.sort(roots[np.isfinite(roots) & (np.abs(roots.imag) < 1e-9)].real)
    edges = np.concatenate([[-np.inf], real, [np.inf]])
    middles = np.tan((np.arctan(edges[:-1]) + np.arctan(edges[1:])) / 2)
    return [
        (scale * low, scale * high)
        for low, high, middle in zip(edges, edges[1:], middles, strict=False)
        if form.wald(np.array([1, -scale * middle])) <= critical
    ]


def _project(interval: Interval, ends: Callable[[Array], Array], scale: float) -> Interval:
    """The range of the target over one interval of proxy coefficients."""
    angles = np.linspace(np.arctan(interval[0] / scale), np.arctan(interval[1] / scale), 41)
    angles = np.clip(angles, -np.pi / 2 + 1e-7, np.pi / 2 - 1e-7)
    at_infinity = [ends(np.array([0, -np.sign(edge)])) for edge in interval if np.isinf(edge)]

    def extreme(side: int, sign: int) -> float:
        def height(angle: float) -> float:
            return sign * ends(np.array([1, -scale * np.tan(angle)]))[side]

        if any(sign * slopes[side] < 0 for slopes in at_infinity):
            return -sign * np.inf
        best = int(np.argmin([height(angle) for angle in angles]))
        bounds = angles[max(best - 1, 0)], angles[min(best + 1, len(angles) - 1)]
        refined = optimize.minimize_scalar(
            height, bounds=bounds, method="bounded", options={"xatol": 1e-10}
        )
        return sign * min(refined.fun, height(angles[best]))

    return extreme(0, 1), extreme(1, -1)


def _searched(
    form: ReducedForm, critical: float, ends: Callable[[Array], Array], scale: Array
) -> tuple[Interval, ...]:
    """With several proxies: the whole line if the joint set is unbounded, else its range."""

    def mix(point: Array) -> Array:
        return np.append(1, -scale * point)

    starts = [*np.eye(len(scale)), np.ones(len(scale)), np.resize([1.0, -1.0], len(scale))]
    weakest = min(
        optimize.minimize(lambda d: form.wald(np.append(0, scale * d)), s).fun for s in starts
    )
    if weakest <= critical:
        return ((-np.inf, np.inf),)
    coefficients = form.coefficients[form.excluded]
    start = np.linalg.lstsq(coefficients[:, 1:] * scale, coefficients[:, 0], rcond=None)[0]
    centre = optimize.minimize(lambda point: form.wald(mix(point)), start)
    if centre.fun > critical:
        return ()

    def boundary(direction: Array) -> float:
        def excess(distance: float) -> float:
            return form.wald(mix(centre.x + distance * direction)) - critical

        far = 1e-3
        while excess(far) < 0:
            far *= 2
        return optimize.brentq(excess, 0, far)

    def point(offset: Array) -> Array:
        """Any offset maps into the set, so that the search needs no constraint."""
        length = np.linalg.norm(offset)
        return centre.x + (
            np.sin(length) ** 2 * boundary(offset / length) / length * offset if length else 0
        )

    def extreme(side: int, sign: int) -> float:
        def height(offset: Array) -> float:
            return sign * ends(mix(point(offset)))[side]

        options = {"xatol": 1e-4, "fatol": np.inf}
        axes = [direction * axis for axis in np.eye(len(scale)) for direction in (1, -1)]
        fits = [optimize.minimize(height, at, method="Nelder-Mead", options=options) for at in axes]
        return float(sign * min(fit.fun for fit in fits))

    return ((extreme(0, 1), extreme(1, -1)),)


def _union(intervals: list[Interval]) -> tuple[Interval, ...]:
    merged: list[Interval] = []
    for low, high in sorted(intervals):
        if merged and low <= merged[-1][1]:
            low, high = merged[-1][0], max(high, merged.pop()[1])
        merged.append((float(low), float(high)))
    return tuple(merged)
