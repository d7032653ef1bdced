"""Estimates that extrapolate beyond any outcome."""

from functools import partial

import numpy as np

from ..exceptions import EstimationError, IdentificationWarning, Notice
from ..imputation.effects import Imputation
from ..inference.cells import outcomes
from ..inference.estimates import Sandwich
from ..inference.fitted import Fitted
from ..panel.blocks import Block
from ..panel.core import Panel
from ..reading.terms.formula import logarithm
from ..reading.units.amounts import n_negative
from ..tools.linalg import Array, count_by_column
from ..tools.messages import count

_VERY_FEW = 10
#: An interval may honestly be wider than any effect, but not by more than this factor.
_WILD = 5
#: A cell that is imputed as zero comes out within this share of the mean outcome.
_ZERO = 1e-5
#: Noise takes up to this share of the cells below zero, where many outcomes are near it.
_FEW = 0.05


def require_within_reach(fitted: Fitted) -> None:
    """Refuse an effect, or a standard error, beyond anything that the outcomes could give.

    Let R be the widest range of any unit's outcome, net of the periods' means. A difference in
    differences lies within ±2R, and a standard error of R gives an interval about as wide. Much
    more comes from dividing by something that the controls hardly tell from zero, and rounding can
    then decide the estimate. An effect in proportion to a large size is not so bounded.
    """
    names, overall = fitted.panel.names, fitted.overall
    if not (fitted.n_factors or names.baseline or names.covariates):
        return
    effect = 0.0 if fitted.panel.design.multiplicative else overall.values[0]
    # The sandwich is quicker, and differs much only where some period has very few controls.
    very_few = fitted.thin_rule.controls.concentration.max() > 1 / _VERY_FEW
    variance = overall.covariance if very_few else Sandwich.errors(fitted.variance, overall, 1)[0]
    needed = np.fmax(abs(effect) / 2, np.sqrt(np.abs(variance[0, 0])) / _WILD)
    if needed <= max(fitted.sample.sum(_least_range)):  # That spares most fits two passes.
        return
    if 0 < (widest := _widest_range(fitted.sample)) < needed:
        raise EstimationError(
            "The first stage is barely identified, so the imputed outcomes are wild. No unit's "
            f"outcome ever moves by more than {widest:.3g} against the mean, but the overall "
            f"effect would be {overall.values[0]:.3g}, with a standard error of "
            f"{np.sqrt(overall.covariance[0, 0]):.3g}. Use fewer factors or variables, or leave "
            "out the periods with the fewest controls."
        )


def _least_range(block: Block) -> list[float]:
    """A lower bound on R: half the range of the difference between two units."""
    if len(block) < 2 or block.seen is not None or block.size is not None:
        return [0.0]
    first, second = block.outcome[:2] + (0 if block.adjustment is None else block.adjustment[:2])
    return [float(np.ptp(first - second)) / 2]


def _widest_range(panel: Panel) -> float:
    totals, counts = panel.sum(_period_sums)
    return max(panel.sum(partial(_range, totals / np.maximum(counts, 1))))


def _period_sums(block: Block) -> Array:
    seen = block.seen_cells
    return np.array([outcomes(block).sum(axis=0, where=seen), count_by_column(seen)])


def _range(means: Array, block: Block) -> list[float]:
    net, seen = outcomes(block) - means, block.seen_cells
    highest = net.max(axis=1, where=seen, initial=-np.inf)
    return [float(np.max(highest - net.min(axis=1, where=seen, initial=np.inf), initial=0))]


def impossible_imputations(fitted: Fitted) -> list[Notice]:
    """Warn if more than a few treated cells are imputed below zero, which no untreated one is.

    A single cell of a 0/1 outcome often is so, and there the periods' means count.
    """
    panel, design = fitted.panel, fitted.panel.design
    if panel.names.individuals or logarithm(panel.names.outcome):
        return []
    if n_negative(panel)[0]:
        return []
    if not panel.sum(_n_not_binary):
        return _impossible_shares(fitted)
    controls = panel.controls
    floor = -_ZERO * np.mean(
        controls.mean_sizes if design.multiplicative else controls.mean.outcome
    )
    n_below, n_cells = panel.sum(partial(_below, floor, fitted.cells.imputation))
    if n_below <= _FEW * n_cells:
        return []
    finding = (
        f"{panel.names.outcome} is never negative, but is imputed so in {n_below:,} of the "
        f"{count(n_cells, 'treated cell')}."
    )
    return [Notice(IdentificationWarning, "not in proportion", finding)]


def _n_not_binary(block: Block) -> int:
    outcome = outcomes(block)
    return int(np.count_nonzero(block.seen_cells & (np.abs(outcome * (1 - outcome)) > _ZERO)))


def _impossible_shares(fitted: Fitted) -> list[Notice]:
    """Warn of the periods in which the treated units' imputed share is outside 0 to 1."""
    panel, cells = fitted.panel, fitted.cells
    imputed = cells.mean_of(panel, outcomes) - cells.means[:, 0]
    weights = cells.cell_weights * cells.treated
    totals = weights.sum(axis=0)
    shares = (weights * imputed).sum(axis=0) / np.where(totals > 0, totals, 1)
    beyond = np.abs(shares - 0.5) - 0.5
    if totals[beyond > _ZERO].sum() <= _FEW * totals.sum():
        return []
    finding = (
        f"{panel.names.outcome} is 0 or 1, but the treated units' mean is imputed outside that "
        f"range in {count(int(np.sum(beyond > _ZERO)), 'period')}, as far as "
        f"{shares[beyond.argmax()]:.3g}. So near a bound they cannot follow the controls' trend, "
        "and the effects are biased."
    )
    return [Notice(IdentificationWarning, "impossible share", finding)]


def _below(floor: float, imputation: Imputation, block: Block) -> tuple | None:
    if block.never_treated:
        return None
    treated = imputation.design.treated(block)
    imputed = outcomes(block) - imputation.effects(block)[:, : treated.shape[1]]
    return int(np.count_nonzero(treated & (imputed < floor))), int(np.count_nonzero(treated))
