"""The controls' regression on the instruments, and S, the shrunken covariance of what it leaves."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...exceptions import EstimationError
from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.scores import UnitSums
from ...tools.linalg import ROUNDING, Array, any_by_row, times
from ...tools.messages import count
from ..masked.control_sample import ControlSample, control_sample, informing
from ..masked.fit import MaskedFit
from ..masked.projection import ProjectionFit, State
from ..masked.solving import linear_sums, step, two_way
from .noise import NO_NOISE, BandAndPaths, Shrunk, shrinkage_share
from .prediction import Prior, RidgePrediction, has_closed_form

#: The covariance only sets weights, so it need not settle. More rounds change little.
ROUNDS = 8
#: A variance below this share of another is lost when the two are added.
_INDISTINCT = 1e-15


class ControlRegression(NamedTuple):
    """The fitted regression."""

    state: State
    #: The weights of its moments.
    prior: Prior
    #: Of the residual paths net of the known factors: their covariance, as a sum of squares.
    squares: UnitSums
    #: S, and the share by which it was shrunk.
    noise: Shrunk | BandAndPaths
    share: float
    #: 1 - (L + 1)/n: the share of the controls' degrees of freedom that the regression leaves.
    retained: float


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


def reduced_form(panel: Panel, with_paths: bool = True) -> ControlRegression:
    """In closed form for complete units without covariates, and otherwise by EM."""
    solve = _direct if has_closed_form(control_sample(panel)) else _iterated
    return panel.remember(("reduced form", with_paths), partial(solve, panel, with_paths))


def _direct(panel: Panel, with_paths: bool) -> ControlRegression:
    """Least squares, in two passes."""
    controls, design, weight = control_sample(panel), panel.design, panel.controls.weight
    n_paths = controls.baseline_map.shape[1] * with_paths
    retained, paths = _retained(controls, n_paths), np.zeros((design.n_periods, n_paths))
    if n_paths:
        paths = design.net_of_known(panel.sum(partial(_with_instruments, controls)).T / weight).T
    squares, size = panel.sum(partial(_squares, controls, paths, weight * retained))
    share = shrinkage_share(controls.n_units, design)
    # Woodbury's identity costs T n² for each cohort, and a root of S costs T³ for all.
    few = 0 < len(squares.rows) ** 2 * len(design.cohorts) < design.n_periods**2
    noise: Shrunk | BandAndPaths
    if _is_exact(squares.trace(), np.sum(paths**2), size):
        noise = Shrunk.of(size * np.eye(design.n_periods - 1), share, design)
    elif panel.estimates_only and few and not design.season:
        noise = BandAndPaths.of(np.diff(squares.rows), share)
    else:
        squares = UnitSums.of_matrix(squares.matrix())
        noise = Shrunk.of(differenced(squares.gram), share, design)
    state = replace(State.zero(controls), paths=paths)
    prior = Prior(design.known, noise.levels, paths, 0.0)
    return ControlRegression(state, prior, squares, noise, share, retained)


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


def _squares(
    controls: ControlSample, paths: Array, divisor: float, block: Block
) -> tuple[UnitSums, float] | None:
    """Σ ee' and Σ y'y over the `divisor`, for a block of controls' residuals and centred paths."""
    if not block.never_treated:
        return None
    centred, scale = controls.series(block)[0], block.weigh(np.ones((len(block), 1))) / divisor
    residuals = controls.design.net_of_known(centred)
    if paths.size:
        residuals -= times(controls.instruments(block), paths.T)
    residuals *= np.sqrt(scale)
    return UnitSums(residuals), np.einsum("it,it->i", centred, centred) @ scale[:, 0]


def differenced(covariance: Array) -> Array:
    """The covariance of first differences, from that of the paths."""
    return np.diff(np.diff(covariance, axis=0), axis=1)


def _expected_squares(fit: RidgePrediction, block: Block) -> tuple[Any, ...] | None:
    """The E step: paths with their gaps predicted from the noise, and the error in that."""
    design = fit.controls.design
    if not design.informs(block):
        return None
    terms, prior = fit.terms(fit.params, block), fit.prior
    patterns, predictor = terms.patterns, prior.predictor(terms.patterns.masks)
    useful = any_by_row(informing(design, block))
    filled = (terms.residuals - patterns.apply(predictor.errors, terms.residuals)) * useful
    sizes = patterns.total(block.weigh(useful))[:, 0]
    unpredicted = predictor.error_covariance().total(sizes[:, None])[0]
    misfit = np.vdot(block.weigh(filled), patterns.apply(predictor.weights, terms.residuals))
    return (
        block.gram([filled]),
        unpredicted,
        misfit,
        sizes @ (patterns.masks.sum(axis=1) - design.n_known),
    )


def regression_kappa(n_controls: float, masked: bool) -> float:
    """κ₀ in the covariance S + κ₀ΠΠ' that weights the regression: n, or n^(1/3) if `masked`.

    Discounting the instruments' directions keeps the loadings from biasing the regression. With
    gaps it also extrapolates along them, which feeds on its own noise. Any power below a half keeps
    κ₀ times that noise falling.
    """
    return n_controls ** (1 / 3 if masked else 1)


class Round(NamedTuple):
    """One round of EM: a regression, and then S from what that leaves."""

    #: The fit whose weights the regression has, and the one that fills the gaps under the last S.
    weighting: MaskedFit
    filling: RidgePrediction
    #: Σ Var(the errors in filling), and its factor: the residuals' mean square under the last S.
    unpredicted: Array
    misfit: float
    n_cells: float
    result: ControlRegression


def rounds(panel: Panel, with_paths: bool) -> Iterator[Round]:
    """The first has least squares, and white noise for S. The closed form equals that round."""
    controls, design = control_sample(panel), panel.design
    weighting: ProjectionFit | RidgePrediction
    if not has_closed_form(controls):
        weighting, n_more = two_way(panel, with_paths), ROUNDS
    else:
        form = reduced_form(panel, with_paths)
        weighting, n_more = RidgePrediction(controls, form.state, form.prior, form.prior), 0
    state, noise = weighting.state, np.eye(design.n_periods)
    retained = _retained(controls, state.paths.shape[1])
    discount = regression_kappa(controls.n_units, design.masked)
    share = shrinkage_share(controls.n_units, design)
    for iteration in range(n_more + 1):
        prior = plain = Prior(design.known, noise, state.paths, 0.0)
        if iteration:
            prior = plain.with_kappa(discount)
            weighting = RidgePrediction(controls, state, prior, plain)
            change = step(weighting, panel, panel.sum(partial(linear_sums, weighting)))
            paths, slopes, _ = weighting.coordinates.split(weighting.params + change)
            periods = state.periods + weighting.coordinates.split(change)[2]
            state = replace(state, paths=paths, slopes=slopes, periods=periods)
        filling = RidgePrediction(controls, state, plain, plain)
        squares, unpredicted, misfit, n_cells = panel.sum(partial(_expected_squares, filling))
        squares += unpredicted * (misfit / n_cells)
        raw = design.without_known(squares) / (controls.weights.sum() * retained)
        shrunk = Shrunk.of(differenced(raw), share, design)
        result = ControlRegression(state, prior, UnitSums.of_matrix(raw), shrunk, share, retained)
        yield Round(weighting, filling, unpredicted, misfit / n_cells, n_cells, result)
        noise = shrunk.levels


def _iterated(panel: Panel, with_paths: bool) -> ControlRegression:
    return deque(rounds(panel, with_paths), maxlen=1)[0].result
