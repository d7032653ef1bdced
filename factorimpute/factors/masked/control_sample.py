"""The untreated cells that inform a first stage."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.design import Design
from ...tools.linalg import (
    COLLINEAR,
    Array,
    any_by_row,
    count_by_column,
    distinct_part,
    rows_by,
    side_by_side,
    stacked,
    sum_by,
    times,
    totals_by,
    whitener,
)
from ..complete.second_moments import means_of
from .links import Links


def additive_fit(design: Design, weights: Array, means: Array) -> tuple[Array, int]:
    """The fit of strata × k `means` on the absorbed terms' levels, and the number that it uses."""
    if design.strata is None:
        return means, int(np.count_nonzero(weights))
    dummies = np.zeros((len(means), design.strata.max() + 1))
    root = np.sqrt(weights)[:, None]
    np.put_along_axis(dummies, design.strata, 1, axis=1)
    fit, _, rank, _ = np.linalg.lstsq(root * dummies, root * np.hstack([means, root]), rcond=1e-10)
    return dummies @ fit[:, :-1], int(rank)


@dataclass(frozen=True)
class ControlSample:
    """Facts about the untreated cells that inform the first stage."""

    design: Design
    #: Series × periods, removed before anything else to keep precision.
    centre: Array
    #: Strata × baseline variables, and their covariance net of the absorbed terms.
    baseline_centre: Array
    instrument_gram: Array
    baseline_map: Array
    #: Regions × periods: the number of units that inform each.
    counts: Array
    #: Each region's total weight, and its effective number of units.
    weights: Array
    sizes: Array
    #: The effective number of units in all.
    n_units: float
    #: Which periods the units link, unless that is all of them in every region.
    links: Links | None = None
    #: The effects in each period that the controls give to further absorbed terms.
    n_further: int = 0
    #: For each period, the one whose slopes on the instruments it has. None if each has its own.
    slopes_from: Array | None = None

    def series(self, block: Block) -> list[Array]:
        """The centred outcome and covariates."""
        return [block.outcome - self.centre[0], *self.covariates(block)]

    def covariates(self, block: Block) -> list[Array]:
        """Centred."""
        return [x - mean for x, mean in zip(block.covariates, self.centre[1:], strict=True)]

    def instruments(self, block: Block) -> Array:
        """The baseline variables: net of the absorbed terms, uncorrelated, with unit variance."""
        return times(block.baseline - self.baseline_centre[block.stratum], self.baseline_map)


def informing(design: Design, block: Block) -> Array:
    """Units × periods flags of the cells that say something about the period effects."""
    cells = distinct_part(design.untreated(block))
    enough = cells.sum(axis=1, keepdims=True) > design.n_known
    return np.broadcast_to(cells & enough, block.outcome.shape)


def _sums(design: Design, origin: Array, block: Block) -> tuple | None:
    """Sums over all units, the counts by region, and Σ w (1, w, baseline) by stratum."""
    if not design.informs(block):
        return None
    cells = informing(design, block)
    weights = block.weigh(any_by_row(cells))
    baseline = block.baseline - origin
    weighted = weights * baseline
    series = np.array([block.total(values * cells) for values in block.series])
    counts = {region: count_by_column(cells[rows]) for region, rows in rows_by(block.region)}
    by_stratum = totals_by(block.stratum, side_by_side([weights, weights**2, weighted]))
    return series, block.total(1.0 * cells), weighted.T @ baseline, counts, by_stratum


def control_sample(panel: Panel) -> ControlSample:
    """Found in one pass, and remembered."""
    return panel.remember(
        "control sample", partial(_masked if panel.design.masked else _complete, panel)
    )


def _complete(panel: Panel) -> ControlSample:
    controls, twoway = panel.controls, panel.design.twoway
    centre, origin = (mean * twoway for mean in means_of(controls.mean))
    gram = panel.sum(lambda b: b.gram([b.baseline - origin]) if b.never_treated else None)
    gram, size = gram / controls.weight, controls.effective_units
    by_region = controls.cell_units[None], np.array([controls.weight]), np.array([size])
    return ControlSample(panel.design, centre, origin[None], gram, whitener(gram), *by_region, size)


def _masked(panel: Panel) -> ControlSample:
    design, origin = panel.design, panel.controls.mean.baseline[0] * panel.design.twoway
    series, cells, second, counts, by_stratum = panel.sum(partial(_sums, design, origin))
    links = Links.of(panel)
    by_stratum, counts = stacked(by_stratum, len(links.strata)), stacked(counts, len(links.regions))
    weights, squares, first = by_stratum[:, 0], by_stratum[:, 1], by_stratum[:, 2:]
    means = first / np.maximum(weights, 1e-300)[:, None] * design.twoway
    means, n_effects = additive_fit(design, weights, means)
    total = second / weights.sum()
    gram = total - means.T * weights @ means / weights.sum()
    varies = np.diag(gram) > COLLINEAR * np.diag(total)  # Or the regions absorb the variable.
    gram = gram * np.outer(varies, varies)
    centre = series / np.maximum(cells, 1e-300) * design.twoway
    by_region = partial(sum_by, links.levels[:, 0], len(links.regions))
    weights = by_region(weights)
    squares = by_region(squares)
    sizes = weights**2 / np.maximum(squares, 1e-300)
    size = weights.sum() ** 2 / squares.sum()
    absorbed = None if links.is_simple or not design.twoway else links
    n_further = n_effects - int(np.count_nonzero(weights))
    instruments = origin + means, gram, whitener(gram)
    return ControlSample(
        design, centre, *instruments, counts, weights, sizes, size, absorbed, n_further
    )
