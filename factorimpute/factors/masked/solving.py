"""Solving masked first stages: TWFE in one step, and factors by iteration.

Their tests rest on the `further_moments`, which the solution did not use.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import polar

from ...exceptions import EstimationError
from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.scores import Scores
from ...tools.linalg import (
    COLLINEAR,
    Array,
    fix_signs,
    inverse,
    row_kron,
    side_by_side,
    stacked,
    totals_by,
    whitener,
)
from ...tools.messages import count, listing
from .control_sample import additive_fit, control_sample, informing
from .coordinates import Bordered, SquareSums
from .fit import BlockTerms, MaskedFit, moment_sums, normal_equations
from .projection import ProjectionFit, State

MOST_ROUNDS = 300
#: The earlier rounds that Anderson's step mixes, and the largest move that counts as none.
_MEMORY, _TOLERANCE = 6, 1e-10
#: The iteration gives up when its steps have not halved in this many rounds.
_PATIENCE = 40


class NormalSums(NamedTuple):
    """The normal equations' two sides, the second by the blocks' regions."""

    left: SquareSums
    right: dict[range, Array]

    @classmethod
    def of(cls, fit: MaskedFit, block: Block, terms: BlockTerms, regressors: Array) -> "NormalSums":
        """A block's, where the `regressors` are their own instruments."""
        left = normal_equations(block, terms, regressors, regressors)
        right = moment_sums(block, terms, regressors)
        return cls(fit.coordinates.square_sums(block.regions, left), {block.regions: right})


def linear_sums(fit: MaskedFit, block: Block) -> NormalSums | None:
    """A block's normal equations, with its instruments as the regressors."""
    if not fit.controls.design.informs(block):
        return None
    terms = fit.terms(fit.params, block)
    return NormalSums.of(fit, block, terms, fit.coordinates.with_levels(block, terms.instruments))


def step(
    fit: MaskedFit,
    panel: Panel,
    sums: NormalSums,
    mix: Array | None = None,
    rough: bool = False,
) -> Array:
    """The change in the parameters that solves the summed normal equations."""
    normal = fit.coordinates.bordered(sums.left, mix)
    right = np.sum([fit.coordinates.in_params(*own, mix) for own in sums.right.items()], axis=0)
    try:
        return _definite_inverse(normal).solution(right)
    except np.linalg.LinAlgError:
        if rough:
            return _any_inverse(normal.dense()) @ right
        counts = fit.controls.counts.sum(axis=0)
        fewest = counts[counts > 0].min()
        raise EstimationError(
            "The untreated cells do not identify the first stage. The fewest are in "
            f"{listing(panel.names.periods[counts == fewest])}, with {count(fewest, 'unit')}. Use "
            "fewer factors, instruments or covariates, or leave out thin periods and regions."
        ) from None


def _definite_inverse(normal: Bordered) -> Bordered:
    """It raises LinAlgError if any parameter is collinear with the others."""

    def invert(gram: Array) -> Array:
        if (inverted := inverse(gram)) is None:
            raise np.linalg.LinAlgError
        return inverted

    parts = normal.eliminated(invert)
    corner = invert(parts.corner)
    # What the regions leave of a shared parameter may be nothing but rounding.
    if (COLLINEAR / 10 * np.diag(corner) * np.diag(normal.corner) > 1).any():
        raise np.linalg.LinAlgError
    return parts._replace(corner=corner)


def _any_inverse(gram: Array) -> Array:
    """A pseudo-inverse, if there is no other."""
    if (inverted := inverse(gram)) is not None:
        return inverted
    root = whitener(gram)
    return root @ root.T


def two_way(panel: Panel, with_paths: bool, rough: bool = False) -> ProjectionFit:
    """Period effects and slopes, and optionally each instrument's slope in every period.

    A `rough` fit is only a start, so it may leave some of those slopes undetermined.
    """

    def solve() -> ProjectionFit:
        controls = control_sample(panel)
        n_paths = controls.baseline_map.shape[1] if with_paths else 0
        start = ProjectionFit(controls, State.zero(controls, n_paths))
        change = step(start, panel, panel.sum(partial(linear_sums, start)), rough=rough)
        return ProjectionFit(controls, start.at(start.params + change))

    return panel.remember(("two-way", with_paths, rough and with_paths), solve)


def products_with_steps(panel: Panel, left: Callable[[Block, Array], Array]) -> tuple[Array, Array]:
    """Σ w z Δe' over the controls' two-way residuals e, and the weight behind each difference.

    `left` gives z from a block and its Δe, which is zero wherever a unit lacks either cell.
    """
    fit = two_way(panel, with_paths=False)

    def sums(block: Block) -> tuple[Array, Array] | None:
        if not fit.controls.design.informs(block):
            return None
        cells = informing(fit.controls.design, block)
        pairs = 1.0 * (cells[:, 1:] & cells[:, :-1])
        steps = np.diff(fit.terms(fit.params, block).residuals) * pairs
        return block.weigh(left(block, steps)).T @ steps, block.total(pairs)

    return panel.sum(sums)


def with_factors(panel: Panel, n_factors: int, instrumented: bool) -> ProjectionFit:
    """QLD's one-step estimate, or without instruments the least-squares factors."""
    if not n_factors:
        return two_way(panel, with_paths=False)
    key = "masked factors", n_factors, instrumented
    return panel.remember(key, partial(_iterate, panel, n_factors, instrumented))


def _start(panel: Panel, n_factors: int, instrumented: bool) -> tuple[State, float]:
    """Leading directions of a two-way fit, and the size of its residuals."""
    fit = two_way(panel, instrumented, rough=True)

    def gram(block: Block) -> Array | None:
        if not fit.controls.design.informs(block):
            return None
        terms = fit.terms(fit.params, block)
        return block.gram([terms.patterns.apply(terms.operators, terms.residuals)])

    spread = panel.sum(gram) / fit.controls.weights.sum()
    vectors, values, _ = np.linalg.svd(fit.state.paths if instrumented else spread)
    size = np.sqrt(np.trace(spread) + (fit.state.paths**2).sum())
    if (rank := int((values > 1e-12 * size ** (2 - instrumented)).sum())) < n_factors:
        raise EstimationError(
            f"The untreated outcomes have room for at most {rank} factors, not {n_factors}. Ask "
            "for fewer, or add control units."
        )
    mix = np.zeros((fit.state.paths.shape[1], n_factors)) if instrumented else None
    factors = fix_signs(vectors[:, :n_factors])
    return replace(fit.state, factors=factors, paths=factors[:, :0], mix=mix), size


def _factor_sums(fit: ProjectionFit, block: Block) -> tuple | None:
    """The normal equations for all instruments, and the regression of the loadings on them."""
    if not fit.controls.design.informs(block):
        return None
    terms, predictor = fit.predicted(fit.params, block)
    p = fit.n_factors
    own = terms.regressors if fit.state.mix is None else fit.controls.instruments(block)
    # Poorly determined loadings count for less. A complete unit has weight 1.
    noise = np.einsum("pkk->p", predictor.precision[:, :p, :p])
    useful = predictor.identified & (predictor.dimensions > 0)
    weights = block.weigh((useful * p / np.maximum(noise, p))[terms.patterns.codes, None])
    weighted = weights * side_by_side([own, terms.regressors])
    normal = NormalSums.of(fit, block, terms, fit.coordinates.with_levels(block, own))
    return normal, own.T @ weighted, totals_by(block.stratum, side_by_side([weights, weighted]))


def _improve(panel: Panel, fit: ProjectionFit) -> State:
    """Regress the residuals on the fitted loadings, in the directions that the factors leave."""
    normal, products, by_stratum = panel.sum(partial(_factor_sums, fit))
    state, cut = fit.state, len(products)
    gram, cross = np.hsplit(products, [cut])
    totals = stacked(by_stratum, len(state.periods)) * fit.controls.design.twoway
    weights = totals[:, 0]
    means = totals[:, 1:] / np.where(weights > 0, weights, 1)[:, None]
    instruments, loadings = np.split(additive_fit(panel.design, weights, means)[0], [cut], axis=1)
    gram = gram - instruments.T * weights @ instruments
    cross = cross - instruments.T * weights @ loadings
    mix = np.linalg.lstsq(gram, cross, rcond=None)[0]
    rotation, slopes, periods = fit.coordinates.split(step(fit, panel, normal, mix))
    # Keep the mean loading at zero.
    periods += state.periods + loadings @ state.factors.T + instruments @ mix @ rotation.T
    factors = polar(state.factors + rotation)[0]
    return State(
        factors, state.paths, state.slopes + slopes, periods, None if state.mix is None else mix
    )


def _extrapolated(points: list[Array], moves: list[Array]) -> Array:
    """Anderson's step: the affine mix of the last `points` whose mix of `moves` is the shortest."""
    mix = np.linalg.lstsq(np.diff(moves, axis=0).T, moves[-1], rcond=1e-10)[0]
    return points[-1] - mix @ np.diff(points, axis=0)


def _iterate(panel: Panel, n_factors: int, instrumented: bool) -> ProjectionFit:
    """Repeat `_improve`, with Anderson's acceleration, since weak factors settle slowly."""
    state, size = _start(panel, n_factors, instrumented)
    controls = control_sample(panel)
    covariate_sizes = (
        np.sqrt(covariate_spread(panel)[0].diagonal()) if len(state.slopes) else np.ones(0)
    )

    def flat(at: State) -> Array:
        return np.concatenate(
            [at.factors.ravel(), at.slopes * covariate_sizes / size, at.periods.ravel() / size]
        )

    points: list[Array] = []
    moves: list[Array] = []
    last = np.inf
    best, halved_at = np.inf, 0
    for iteration in range(MOST_ROUNDS):
        new = _improve(panel, ProjectionFit(controls, state))
        move = flat(new) - flat(state)
        length = np.abs(move).max()
        if length < _TOLERANCE or last <= length < 1e-8:
            return ProjectionFit(controls, new)
        if length < best / 2:
            best, halved_at = length, iteration
        elif iteration > halved_at + _PATIENCE:
            break
        if length > last:
            points, moves = (points[-1:], moves[-1:]) if length < 2 * last else ([], [])
        points, moves, last = [*points[-_MEMORY:], flat(new)], [*moves[-_MEMORY:], move], length
        point = _extrapolated(points, moves)
        factors, slopes, periods = np.split(
            point, np.cumsum([new.factors.size, len(covariate_sizes)])
        )
        state = replace(
            new,
            factors=polar(factors.reshape(new.factors.shape))[0],
            slopes=slopes * size / covariate_sizes,
            periods=periods.reshape(new.periods.shape) * size,
        )
    raise EstimationError(
        f"The fit with n_factors={n_factors} did not converge in {iteration + 1} rounds: a factor "
        "is too weak for the untreated cells to fix it. Use fewer factors, or method='ridge'."
    )


def covariate_spread(panel: Panel, with_paths: bool = False) -> tuple[Array, Array]:
    """The covariates' mean cross-products beyond the fixed effects, and their mean squares.

    `with_paths`, each instrument's slope in every period counts among those effects.
    """

    def compute() -> tuple[Array, Array]:
        controls = control_sample(panel)
        n_paths = controls.baseline_map.shape[1] if with_paths else 0
        fit = ProjectionFit(controls, State.zero(controls, n_paths))
        normal = fit.coordinates.bordered(panel.sum(partial(linear_sums, fit)).left)
        left = normal.eliminated(_any_inverse).corner / controls.weights.sum()
        own = np.arange(len(left))[fit.coordinates.slopes]
        others = np.delete(left, own, axis=0)
        crossed = others[:, own]
        explained = crossed.T @ _any_inverse(np.delete(others, own, axis=1)) @ crossed

        def squares(block: Block) -> Array:
            cells = panel.design.untreated(block)
            return np.array([block.total(x**2 * cells).sum() for x in controls.series(block)[1:]])

        return left[np.ix_(own, own)] - explained, panel.sum(squares) / controls.weights.sum()

    return panel.remember(("covariate spread", with_paths), compute)


def further_moments(
    panel: Panel,
    fit: ProjectionFit,
    basis: Array,
    instruments: Callable[[Block], Array | None],
    clustered: bool = True,
) -> tuple[Array, Array]:
    """The sum of the residuals in some directions times further instruments, and its covariance.

    The covariance allows for the first stage's having been fitted.
    """

    def rows(block: Block) -> Array | None:
        if (further := instruments(block)) is None:
            return None
        terms = fit.terms(fit.params, block)
        return row_kron(further, terms.patterns.apply(terms.operators, terms.residuals) @ basis)

    def sums(block: Block) -> tuple[Array, Array] | None:
        if (further := instruments(block)) is None or (own := rows(block)) is None:
            return None
        terms = fit.terms(fit.params, block)
        regressors = fit.coordinates.with_levels(block, terms.regressors)
        local = normal_equations(block, terms, further, regressors)[: further.shape[1] * len(basis)]
        slope = fit.coordinates.in_params(block.regions, local)
        slope = basis.T @ slope.reshape(further.shape[1], len(basis), len(fit.params))
        return block.total(own), -slope.reshape(own.shape[1], len(fit.params))

    total, slope = panel.sum(sums)
    through = fit.bread_on(panel).on_moments(slope).T

    def scores(block: Block) -> Scores:
        own, stage = rows(block), fit.local_moments(fit.params, block)
        direct = np.zeros((len(block), len(total))) if own is None else own
        return Scores(
            np.arange(len(total)),
            direct if stage is None else direct + stage.rows @ through[stage.columns],
        )

    return total, panel.covariance(scores, len(total), clustered)
