"""The controls' regression on the instruments, and S, the shrunken covariance of what it leaves.

It has only those slopes that the controls are numerous enough for.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ...exceptions import EstimationError, InferenceWarning, Notice
from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.design import Design
from ...panel.partitions import total
from ...panel.scores import UnitSums
from ...tools.linalg import ROUNDING, Array, times
from ...tools.messages import count, listing
from ..masked.control_sample import ControlSample, control_sample
from ..masked.projection import State
from ..masked.solving import linear_sums, products_with_steps, step
from ..stationary import of_levels
from .filling import UNITS_TO_CENTRE, Filled, rounds_needed
from .noise import (
    NO_NOISE,
    ControlResiduals,
    NoiseTarget,
    Shrunk,
    Steps,
    differenced,
    shrinkage_share,
)
from .prediction import Prior, RidgePrediction, has_closed_form

#: A period's slopes on the baseline variables take this many controls each. With fewer, fake laws
#: on real panels were estimated better without those variables.
CONTROLS_PER_SLOPE = 8
#: A variance below this share of another is lost when the two are added.
_INDISTINCT = 1e-15


def _spare_controls(controls: ControlSample) -> Array:
    """Each period's controls, less those that the absorbed terms use up."""
    n_regions = np.sum(controls.counts > 0, axis=0)
    return controls.counts.sum(axis=0) - np.maximum(n_regions - 1, 0) - controls.n_further


class SlopeSupport(NamedTuple):
    """The number of slopes in a period, and the fewest controls with which it has its own."""

    n_slopes: int
    least_controls: float

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """As many slopes as the fullest periods support.

        A period is thin if it supports fewer, and has under half of their controls. The bound lies
        midway between the thin periods and the others, so a refit on similar units finds the same.
        """
        controls = control_sample(panel)
        spare = np.sort(_spare_controls(controls)[controls.counts.any(axis=0)])
        full = int(spare[-min(panel.design.n_known + 1, len(spare))])
        n_slopes = int(np.clip(full // CONTROLS_PER_SLOPE, 0, controls.baseline_map.shape[1]))
        needed = CONTROLS_PER_SLOPE * n_slopes
        thin = spare < min(needed, full / 2)
        least = (spare[thin].max(initial=0) + spare[~thin].min(initial=2 * needed)) / 2
        return cls(n_slopes, float(least))

    def instruments(self, panel: Panel) -> ControlSample:
        """The controls, where a thin period has the slopes of the nearest other period.

        With fewer slopes than baseline variables, the instruments are the combinations of those
        that best predict the controls' first differences.
        """
        controls = control_sample(panel)
        if not self.n_slopes:
            return replace(controls, baseline_map=controls.baseline_map[:, :0])
        if self.n_slopes < controls.baseline_map.shape[1]:
            whole = controls
            cross, pairs = products_with_steps(panel, lambda block, _: whole.instruments(block))
            best = np.linalg.svd(cross / np.sqrt(np.where(pairs > 0, pairs, 1)))[0]
            controls = replace(
                controls, baseline_map=controls.baseline_map @ best[:, : self.n_slopes]
            )
        spare, seen = _spare_controls(controls), controls.counts.any(axis=0)
        thin = seen & (spare < min(self.least_controls, spare.max() / 2))
        if not thin.any():
            return controls
        periods = np.arange(len(thin))
        full = np.flatnonzero(seen & ~thin)
        nearest = full[abs(periods[:, None] - full).argmin(axis=1)]
        return replace(controls, slopes_from=np.where(thin, nearest, periods))


def support_notices(panel: Panel, used: ControlSample) -> tuple[Notice, ...]:
    """What the fit did without. It is a warning where the effects of treatment rest on it."""
    notices, n_slopes = [], used.baseline_map.shape[1]
    why = f"each slope takes {CONTROLS_PER_SLOPE} controls"
    if n_slopes < control_sample(panel).baseline_map.shape[1]:
        which = f"only the best {count(n_slopes, 'combination')}" if n_slopes else "none"
        finding = (
            f"The fit uses {which} of the baseline variables, since {why}. Any trends that go "
            "with the rest of them are not adjusted for."
        )
        notices.append(Notice(InferenceWarning, "fewer slopes", finding))
    if used.slopes_from is not None:
        thin = used.slopes_from != np.arange(panel.design.n_periods)
        has_effects = any((g.cell_units * thin)[g.mean.cohort :].any() for g in panel.treated)
        finding = (
            f"In {listing(panel.names.periods[thin])} the baseline variables have the slopes of "
            f"the nearest other period, since {why}."
        )
        notices.append(Notice(InferenceWarning if has_effects else None, "tied slopes", finding))
    return tuple(notices)


class ControlRegression(NamedTuple):
    """The fitted regression."""

    state: State
    #: The weights of its moments.
    prior: Prior
    #: Of the residual paths, net of the known factors.
    covariance: Array
    #: S, what it was shrunk towards, and by which share.
    noise: Shrunk
    target: NoiseTarget
    share: float
    #: 1 - (L + 1)/n: the share of the controls' degrees of freedom that the regression leaves.
    retained: float


class Recipe(NamedTuple):
    """How the target of S is found, and under EM the rounds and the S that fills the gaps."""

    target: Callable[[ControlResiduals, Design], NoiseTarget] = NoiseTarget.of
    n_rounds: Callable[[Panel, ControlSample], int] = rounds_needed
    for_filling: Callable[[Filled, NoiseTarget, float], Array] = Filled.period_by_period
    units_to_centre: float = UNITS_TO_CENTRE


def _retained(controls: ControlSample, n_paths: int) -> float:
    """The share of the controls' degrees of freedom that the regression leaves."""
    fullest = int(controls.counts.sum(axis=0).max())
    n_units = max(controls.n_units, fullest)
    used = n_paths + int(np.count_nonzero(controls.weights)) + controls.n_further
    if n_units < used or np.isclose(n_units, used):
        raise EstimationError(
            f"With at most {count(fullest, 'control unit')} in a period, nothing is left beside "
            f"{count(n_paths, 'baseline variable')} and the period effects to show the noise. Use "
            "fewer terms after '|'."
        )
    return 1 - used / max(controls.n_units, used + 1)


def reduced_form(
    panel: Panel,
    controls: ControlSample,
    recipe: Recipe = Recipe(),  # noqa: B008
) -> ControlRegression:
    """In closed form for complete units without covariates, and otherwise by EM."""
    solve = _direct if has_closed_form(controls) else _iterated
    ties = None if controls.slopes_from is None else controls.slopes_from.tobytes()
    key = "reduced form", controls.baseline_map.shape[1], ties, recipe
    return panel.remember(key, partial(solve, panel, controls, recipe))


def _direct(panel: Panel, controls: ControlSample, recipe: Recipe) -> ControlRegression:
    """Least squares."""
    design, weight, n_paths = panel.design, panel.controls.weight, controls.baseline_map.shape[1]
    retained, paths = _retained(controls, n_paths), np.zeros((design.n_periods, n_paths))
    if n_paths:
        paths = design.net_of_known(panel.sum(partial(_with_instruments, controls)).T / weight).T
    of_block = partial(_residuals, controls, paths, weight * retained)
    parts = panel.partitions.map(lambda blocks: [of_block(b) for b in blocks if b.never_treated])
    parts = parts.keep()
    squares, size = parts.sum(lambda own: total(part[1:] for part in own))
    covariance, steps = squares.matrix(), parts.map(lambda own: [part[0] for part in own])
    sample, n_units = differenced(covariance), controls.n_units
    if _is_exact(squares.trace(), np.sum(paths**2), size):
        if not size > 0:
            raise EstimationError(NO_NOISE)
        sample = size * np.eye(len(sample))
        target = NoiseTarget(sample, sample[:, :0], None)
    else:
        target = recipe.target(
            ControlResiduals(steps, sample, None, n_units, n_units * retained), design
        )
    share = shrinkage_share(n_units, design)
    noise = Shrunk.of(sample, target, share)
    state = replace(State.zero(controls), paths=paths)
    prior = Prior(design.known, noise.levels, paths, 0.0)
    return ControlRegression(state, prior, covariance, noise, target, share, retained)


def _is_exact(unexplained: float, explained: float, size: float) -> bool:
    """Whether the fixed effects fit every control, so that any weights on the periods will do.

    The arguments are sums of squares: of the residuals, of the instruments' part, and of the
    centred outcomes. If only the instruments make the fit exact, it is refused.
    """
    if unexplained + explained < ROUNDING * size:
        return True
    if unexplained <= _INDISTINCT * explained:
        raise EstimationError(NO_NOISE)
    return False


def _with_instruments(controls: ControlSample, block: Block) -> Array | None:
    """Σ y w' over a block of controls, which is periods × instruments."""
    if not block.never_treated:
        return None
    return controls.series(block)[0].T @ block.weigh(controls.instruments(block))


def _residuals(
    controls: ControlSample, paths: Array, divisor: float, block: Block
) -> tuple[Steps, UnitSums, float]:
    """A block of controls' residuals e, and Σ ee' and Σ y'y over the `divisor`. y is centred."""
    centred = controls.series(block)[0]
    weights = block.weigh(np.ones((len(block), 1))) / divisor
    residuals = controls.design.net_of_known(centred)
    if paths.size:
        residuals -= times(controls.instruments(block), paths.T)
    steps = Steps(np.diff(residuals), weights[:, 0], np.ones(1))
    residuals *= np.sqrt(weights)
    return steps, UnitSums(residuals), np.einsum("it,it->i", centred, centred) @ weights[:, 0]


def regression_kappa(n_controls: float, masked: bool) -> float:
    """κ₀ in S + κ₀(ΠΠ' + GG'), which weights the regression: n, or n^(1/3) if `masked`.

    Discounting the factors' directions keeps the loadings from biasing the regression. With gaps it
    also extrapolates along them, which feeds on its own noise. Any power below a half keeps κ₀
    times that noise falling.
    """
    return n_controls ** (1 / 3 if masked else 1)


def _iterated(panel: Panel, controls: ControlSample, recipe: Recipe) -> ControlRegression:
    """Each round has a regression, and then S from what that leaves.

    The first has least squares, and fills the gaps as if the noise were white.
    """
    design, n_units = panel.design, controls.n_units
    state, levels = State.zero(controls, controls.baseline_map.shape[1]), np.eye(design.n_periods)
    retained, share = _retained(controls, state.paths.shape[1]), shrinkage_share(n_units, design)
    paths, n_rounds = state.paths, recipe.n_rounds(panel, controls)
    for iteration in range(n_rounds + 1):
        plain = Prior(design.known, levels, paths, 0.0)
        prior = plain.with_kappa(regression_kappa(n_units, design.masked))
        if not iteration:
            prior = replace(plain, noise=None)
        state = weighted_regression(panel, RidgePrediction(controls, state, prior, plain))
        fit = RidgePrediction(controls, state, plain, plain)
        filled = Filled.of(panel, fit, retained, recipe.units_to_centre)
        target = recipe.target(filled.residuals, design)
        paths = np.hstack([state.paths, target.paths(design)])
        if iteration < n_rounds:
            levels = of_levels(recipe.for_filling(filled, target, share))
    noise = Shrunk.of(filled.residuals.covariance, target, share)
    return ControlRegression(state, prior, filled.covariance, noise, target, share, retained)


def weighted_regression(panel: Panel, fit: RidgePrediction) -> State:
    """The solution of the fit's moments, which are linear in its parameters."""
    change = step(fit, panel, panel.sum(partial(linear_sums, fit)))
    paths, slopes, _ = fit.coordinates.split(fit.params + change)
    periods = fit.state.periods + fit.coordinates.split(change)[2]
    return replace(fit.state, paths=paths, slopes=slopes, periods=periods)
