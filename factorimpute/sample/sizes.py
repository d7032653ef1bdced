"""Multiplicative effects: from outcomes in levels to outcomes over their sizes.

A cell's size is its fitted value in a Poisson regression on all that the model takes as additive.
Any method is then fitted to y / size + x'β, with the size as a weight. An error in the size is a
unit effect, a period effect or a slope there, so the standard errors need no term for it. See
"Multiplicative effects" in docs/maths.md.

A refund counts towards a size by its amount. So a size is zero only where the regression finds a
cell to be certainly zero: on a closed day, in a unit without events, or wherever a covariate or an
absorbed effect picks out nothing but zeros. Every method imputes such a cell as zero.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ..exceptions import EstimationError
from ..factors.base import FirstStage
from ..factors.masked.links import Links
from ..factors.masked.prediction import Predictor
from ..factors.masked.solving import two_way
from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.design import CommonSizes, Design
from ..panel.operators import Patterns
from ..panel.partitions import total
from ..tools.linalg import Array, Labels, rows_by, solve, stacked, totals_by
from ..tools.messages import listing, percent

#: What stands in for a size of zero, as a share of a typical one. Such a cell is imputed as zero.
NEARLY_ZERO = 1e-7
#: Dividing by a holiday's λ would blow up its noise, which a method that weights all periods alike
#: would pass on. For such methods no divisor is below this share of the mean λ before treatment.
_LEAST_DIVISOR = 0.5
#: Newton's steps in a logarithm are cut to the first length, and have settled at the second.
_LONGEST_STEP, _SETTLED = 2.0, 1e-9
_MOST_STEPS = 40
#: The largest share of the treated cells' sizes that may be the bias from noisy trends.
_MOST_BIAS = 0.25
_WAY_OUT = "Use longer periods or wider regions, or leave out effects='multiplicative'."
#: Weights that are multiplied by a size and divided again are equal to within this share.
_ROUNDING = 1e-13


def with_sizes(stage: FirstStage, panel: Panel) -> Panel:
    """The panel over sizes that are learned from its untreated cells, in place of any it had."""
    design, names = panel.design, panel.names
    if not design.multiplicative:
        return panel
    levels, informed, one_event = period_levels(panel)
    if design.strata is not None:
        levels, informed = levels[design.strata[:, 0]], informed[design.strata[:, 0]]
    if not levels.all() and (
        units := panel.sum(partial(_without_a_size, design, levels, informed))
    ):
        raise EstimationError(
            f"The controls of {listing(units)} have only zeros, before their treatment or "
            f"throughout, so their sizes cannot be compared. {_WAY_OUT}"
        )
    slopes = np.zeros(len(names.covariates))
    paths = np.zeros((len(names.baseline), len(levels.T)))
    sizes = CommonSizes(levels, _floored(levels, 0), slopes, paths, one_event)
    with_paths = bool(names.baseline) and stage.weights_cells
    more = names.covariates or design.n_known > 1 or with_paths or names.further_terms
    if more and not stage.averages_controls:
        sizes = _with_slopes(panel, sizes, with_paths)
    panel = _over(panel, sizes._replace(divisors=_divisors(stage, design, sizes.levels)))
    if design.n_known - design.n_places > 1:
        _require_steady_trends(panel)
    return panel


def _over(panel: Panel, sizes: CommonSizes) -> Panel:
    design = replace(panel.design, sizes=sizes, changing_weights=True)
    over = panel.map(lambda block: [sized(design, block)], design=design).held()
    return Links.of(panel).given_to(over) if design.masked else over


def sized(design: Design, block: Block) -> Block:
    """y / size + x'β, with the weight w × size, for size = s λ × exposure × exp(x'β + w'π).

    s is the unit's own part, given the others.
    """
    sizes = design.sizes
    assert sizes is not None
    outcome, weights, relative, known = InLevels.of(block)
    cells, amounts, index = design.untreated(block), np.abs(outcome), None
    if sizes.slopes.any():
        index = np.tensordot(sizes.slopes, block.covariates, 1) * block.seen_cells
        # The unit's own part takes the covariates' level, so that it stays far above its floor.
        level = index.max(axis=1, where=cells, initial=index.min(), keepdims=True)
        known = known * np.exp((index - level) * block.seen_cells)
    if sizes.paths.any():
        known = known * np.exp(block.baseline @ sizes.paths)
    expected = relative * known * sizes.levels[block.stratum]
    own = np.maximum(own_part(amounts * relative, expected, cells, design.known), NEARLY_ZERO)
    divisors, zero = sizes.divisors[block.stratum], _floored(sizes.levels, 0)[block.stratum]
    if (closed := sizes.levels[block.stratum] < zero).any():
        divisors = np.where(closed & ~cells, zero, divisors)
    known = known * divisors
    size = np.multiply(own, known, order="F")
    if own.shape[1] > 1:  # The unit's part changes over time.
        own, known = np.ones_like(weights), size
    if index is not None:
        # An untreated cell that a covariate makes zero shows nothing more, so it is fitted exactly.
        index = index + (cells & (outcome == 0) & _vanishes(size, cells))
    relative = relative * known
    means = relative.mean(axis=1, keepdims=True)
    return replace(
        block,
        outcome=outcome / size if index is None else outcome / size + index,
        adjustment=None if index is None else -index,
        size=size,
        weights=(weights * own * means)[:, 0],
        relative_weights=np.broadcast_to(relative / means, size.shape),
    )


def _with_slopes(panel: Panel, sizes: CommonSizes, with_paths: bool) -> CommonSizes:
    """Poisson's λ, β and π by Newton's method. Each step is TWFE on the outcome over its size."""
    amounts = panel.map(_by_amount, design=replace(panel.design, masked=True)).held()
    panel = Links.of(panel).given_to(amounts)
    for _ in range(_MOST_STEPS):
        over = _over(panel, sizes)
        fit = two_way(over, with_paths, rough=True)
        controls, state = fit.controls, fit.state
        slopes, paths = state.slopes - sizes.slopes, 0 * sizes.paths
        periods = controls.centre[0] - state.slopes @ controls.centre[1:] + state.periods
        if with_paths:
            paths = controls.baseline_map @ state.paths.T
            periods = periods - controls.baseline_centre @ paths
        # Whatever the units' own parts can absorb is left to them.
        periods = _net(panel.design.known, periods, sizes.levels > 0)
        longest = max(over.sum(partial(_longest, panel.design, periods, slopes, paths)))
        share = 1 / max(longest / _LONGEST_STEP, 1)
        levels = sizes.levels * np.exp(share * periods)
        slopes, paths = sizes.slopes + share * slopes, sizes.paths + share * paths
        sizes = CommonSizes(levels, _floored(levels, 0), slopes, paths, sizes.one_event)
        if longest < np.sqrt(_SETTLED):  # Each of Newton's steps squares the error.
            return sizes
    raise EstimationError(f"The Poisson regression behind the sizes did not converge. {_WAY_OUT}")


def _by_amount(block: Block) -> list[Block]:
    if not (block.observed < 0).any():
        return [block]
    return [block.raised(np.abs(block.observed) - block.observed)]


def _net(known: Array, paths: Array, used: Array) -> Array:
    """Strata × periods `paths` in their `used` periods, less their fit there on `known` factors."""
    patterns = Patterns.of(used)
    return patterns.apply(Predictor(patterns.masks, known).weights, paths)


def _longest(design: Design, periods: Array, slopes: Array, paths: Array, block: Block) -> list:
    """The largest change that a step makes within a unit, in the logarithm of the size.

    A size that is on its way to zero falls by as much in every step, until it no longer counts.
    """
    steps = periods[block.stratum] + block.baseline @ paths
    steps = steps + sum(b * x for b, x in zip(slopes, block.covariates, strict=True))
    cells = design.untreated(block) & design.informs(block)
    has_events = block.observed.any(axis=1, where=cells, keepdims=True)
    cells = cells & has_events & ~_vanishes(np.asarray(block.size), cells)
    highest = steps.max(axis=1, where=cells, initial=-np.inf)
    return [np.max(highest - steps.min(axis=1, where=cells, initial=np.inf), initial=0)]


def _vanishes(size: Array, cells: Array) -> Array:
    """Flag the sizes that stand for zero, beside the largest in their unit's `cells`."""
    return size < NEARLY_ZERO * size.max(axis=1, where=cells, initial=0, keepdims=True)


def _floored(levels: Array, least: Array | float) -> Array:
    typical = np.where(levels.any(axis=1), levels.mean(axis=1), levels.mean())[:, None]
    return np.maximum(levels, np.maximum(least, NEARLY_ZERO * typical))


def _divisors(stage: FirstStage, design: Design, levels: Array) -> Array:
    """The periods' part of the sizes. It is λ, as far as the method allows."""
    if stage.averages_controls:  # Then λ must stay in the outcome, as one of the factors.
        return np.full(levels.shape, levels.mean())
    before = levels[:, : max(design.cohorts[len(design.cohorts) // 2], 1)]
    least = 0 if stage.weights_cells else _LEAST_DIVISOR * before.mean(axis=1, keepdims=True)
    return _floored(levels, least)


def _without_a_size(design: Design, levels: Array, informed: Array, block: Block) -> list:
    """The treated units whose level in some treated cell is a ratio of zeros."""
    positive, untreated = levels[block.stratum] > 0, design.untreated(block)
    treated, shows = design.treated(block), block.observed.any(axis=1, where=untreated)
    before, after = ((cells & positive).any(axis=1) for cells in (untreated, treated))
    lost = untreated.any(axis=1) & ~before & (after | shows)
    lost |= shows & (treated & ~informed[block.stratum]).any(axis=1)
    return list(block.units[lost & treated.any(axis=1)])


def _require_steady_trends(panel: Panel) -> None:
    """Refuse trends that are so noisy that their exponentials are far too large on average.

    A treated cell's log size has the variance v = φ k'(K'WK)⁻¹k. Here k holds its known factors, K
    and W are its unit's untreated cells' factors and weights, and φ is Pearson's dispersion. So a
    share 1 - exp(-v / 2) of its size is bias.
    """
    design = panel.design
    squares, df = panel.sum(partial(_pearson, design))
    bias, sizes = panel.sum(partial(_bias_of_sizes, design, squares / max(df, 1)))
    if bias > _MOST_BIAS * sizes:
        raise EstimationError(
            "The treated units' outcomes are too sparse or noisy for trends of their own, or other "
            f"observed factors: {percent(bias / sizes)} of what those would impute is bias. Leave "
            "out observed_factors, or use longer periods."
        )


def _pearson(design: Design, block: Block) -> tuple[float, int]:
    assert design.sizes is not None
    cells = shows_noise(design, block)
    fitted = (design.sizes.levels / design.sizes.divisors)[block.stratum]
    squares = block.total(block.weigh_cells(cells * (block.observed - fitted) ** 2)).sum()
    return squares, int(np.maximum(cells.sum(axis=1) - design.n_known, 0).sum())


def _bias_of_sizes(design: Design, dispersion: float, block: Block) -> tuple[float, float] | None:
    if block.never_treated:
        return None
    known, weights = design.known, block.weigh(block.weigh_cells(1.0 * design.untreated(block)))
    inverses = np.linalg.pinv(known.T * weights[:, None] @ known, rcond=1e-15, hermitian=True)
    variances = dispersion * np.abs(np.einsum("itk,tk->it", known @ inverses, known))
    sizes = block.weigh(block.weigh_cells(1.0 * design.treated(block)))
    return float(-(sizes * np.expm1(-variances / 2)).sum()), float(sizes.sum())


def shows_noise(design: Design, block: Block) -> Array:
    """Units × periods flags of the untreated cells that have a size, under multiplicative effects.

    The others are zero, and are fitted exactly.
    """
    cells = design.untreated(block)
    if block.size is None:
        return cells
    return cells & has_size(block) & block.observed.any(axis=1, where=cells, keepdims=True)


def has_size(block: Block) -> Array:
    """Flag the cells that are not next to nothing beside the rest of their unit."""
    if block.size is None or block.relative_weights is None:
        return np.ones((1, 1), dtype=bool)
    return block.relative_weights > np.sqrt(NEARLY_ZERO)


class InLevels(NamedTuple):
    """A block as the user gave it. The last two have one row if all its units share that."""

    outcome: Array
    #: Units × 1, and then each cell's weight over that.
    weights: Array
    relative: Array
    exposure: Array

    @classmethod
    def of(cls, block: Block) -> "InLevels":
        """Undo any earlier division."""
        ones, relative = np.ones((1, block.outcome.shape[1])), block.relative_weights
        weights = block.weigh(np.ones((len(block), 1)))
        exposure = ones if block.exposure is None else block.exposure
        if block.size is None:
            return cls(block.outcome, weights, ones if relative is None else relative, exposure)
        cells = block.weigh(relative / block.size)
        relative = cells / cells[:, :1]
        relative = ones if np.abs(relative - 1).max() < _ROUNDING else relative
        return cls(block.in_levels(block.observed), cells[:, :1], relative, exposure)


def own_part(observed: Array, expected: Array, cells: Array, known: Array) -> Array:
    """s = Σ `observed` / Σ `expected` over each unit's `cells`, as units × 1.

    With more periods × `known` factors K than the constant, it is exp(Kγ) for the γ that solves
    K'(observed - expected exp(Kγ)) = 0 there, as units × periods. Zeros send it towards zero.
    """
    totals = observed.sum(axis=1, where=cells, keepdims=True)
    fitted = np.broadcast_to(expected, cells.shape).sum(axis=1, where=cells, keepdims=True)
    own = totals / np.where(fitted > 0, fitted, np.inf)
    if known.shape[1] == 1:
        return own
    own, moving = np.tile(own, len(known)), np.flatnonzero(own)
    observed, expected = (x * cells / np.where(totals > 0, totals, 1) for x in (observed, expected))
    for _ in range(_MOST_STEPS):
        means = expected[moving] * own[moving]
        information = known.T * means[:, None] @ known + 1e-13 * np.eye(known.shape[1])
        scores = (observed[moving] - means) @ known
        steps = np.linalg.solve(information, scores[:, :, None])[:, :, 0] @ known.T
        longest = np.abs(steps * cells[moving]).max(axis=1, keepdims=True, initial=0)
        own[moving] *= np.exp(steps / np.maximum(longest / _LONGEST_STEP, 1)).clip(1e-6, 1e6)
        if not len(moving := moving[np.abs(scores).max(axis=1, initial=0) > _SETTLED]):
            break
    return own


class Margins(NamedTuple):
    """All that the Poisson likelihood needs of one block. Units that are alike share a row."""

    region: Labels
    #: Rows × periods: a = w x in the untreated cells, up to a factor for each row.
    cells: Array
    #: Each row's Σ w y.
    by_row: Array
    #: By region, three rows of sums in each period: Σ w y, Σ w x, and Σ a times `by_row`.
    by_period: dict[int, Array]
    #: The smallest outcome above zero.
    least: float


def _margins(design: Design, blocks: list[Block]) -> list[Margins]:
    parts = []
    for block in filter(design.informs, blocks):
        outcome, weights, relative, exposure = InLevels.of(block)
        outcome, patterns = np.abs(outcome), design.patterns(block)
        if len(relative) > 1 or len(exposure) > 1 or np.ndim(block.region):
            patterns = Patterns(design.untreated(block), np.arange(len(block)))
        # A unit with one cell says nothing about λ.
        masks = patterns.masks & (patterns.masks.sum(axis=1, keepdims=True) > 1)
        counts = patterns.total(outcome * weights) * masks * relative
        cells, by_row = masks * relative * exposure, counts.sum(axis=1)
        sums = np.stack([counts, patterns.total(weights) * cells, by_row[:, None] * cells], axis=1)
        least = outcome.min(initial=np.inf, where=(outcome > 0) & design.untreated(block))
        parts.append(Margins(block.region, cells, by_row, totals_by(block.region, sums), least))
    return parts


def poisson_sums(levels: Array, margins: Margins) -> dict[int, tuple[Array, Array]]:
    """Σ Y π and Σ Y π π', where Y is a row's total and π = a λ / a'λ is its periods' shares.

    With s at its closed form, the score in log λ is the periods' totals less the first sum. The
    information is the first on the diagonal, less the second.
    """
    shares = margins.cells * levels[margins.region]
    sums = shares.sum(axis=1, keepdims=True)
    shares = shares / np.where(sums > 0, sums, 1)
    fitted = shares * margins.by_row[:, None]
    return {
        region: (fitted[rows].sum(axis=0), fitted[rows].T @ shares[rows])
        for region, rows in rows_by(margins.region)
    }


def period_levels(panel: Panel) -> tuple[Array, Array, float]:
    """Regions × periods: λ, by Poisson pseudo-likelihood on the cells that inform the first stage.

    It starts from the periods' means, which are the solution if all those units have every cell.
    Flags follow of the periods in which one of those units has a size, and then their least count.
    """
    margins = panel.partitions.map(partial(_margins, panel.design)).keep()
    totals = margins.sum(partial(_over_blocks, attrgetter("by_period")))
    observed, exposure, sized_cells = stacked(totals, panel.names.n_regions).swapaxes(0, 1)
    if not observed.any():
        raise EstimationError("The controls' outcomes are all zero, so they show no proportions.")
    levels = observed / np.where(exposure > 0, exposure, 1)
    least = min(margins.sum(lambda parts: [part.least for part in parts]))
    for _ in range(_MOST_STEPS):
        steps = np.zeros(levels.shape)
        sums = margins.sum(partial(_over_blocks, partial(poisson_sums, levels)))
        for region, (fitted, crossed) in sums.items():
            steps[region] = _newton_step(observed[region], fitted, crossed)
        if (longest := np.abs(steps).max()) < _SETTLED:
            return levels * np.exp(steps), sized_cells > 0, float(least)
        levels = levels * np.exp(steps / max(longest / _LONGEST_STEP, 1))
    raise EstimationError(
        "The untreated cells have so many zeros that no unit links the level in "
        f"{listing(panel.names.periods[np.abs(steps).max(axis=0) > longest / 2])} to that in the "
        f"other periods. {_WAY_OUT}"
    )


def _over_blocks(kernel: Callable[[Margins], dict], margins: list[Margins]) -> dict:
    return total(map(kernel, margins))


def _newton_step(observed: Array, fitted: Array, crossed: Array) -> Array:
    """In log λ, whose mean is free. Adding ff' / Σf to the information holds that mean fixed."""
    step = np.zeros(len(observed))
    at = np.flatnonzero(observed)
    if np.allclose(observed, fitted, rtol=1e-14, atol=0):
        return step
    fitted = fitted[at]
    information = (
        np.diag(fitted) - crossed[np.ix_(at, at)] + np.outer(fitted, fitted / fitted.sum())
    )
    # Periods that only zeros link have no information at all, and must not move.
    step[at] = solve(information + np.diag(1e-13 * fitted), observed[at] - fitted)
    return step
