"""The untreated cells that inform a first stage, and what its variables are measured from."""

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
    side_by_side,
    sum_by,
    times,
    whitener,
)
from ..complete.second_moments import means_of
from .links import Links, additive_fit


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

    def with_constant(self, columns: Array) -> Array:
        """Units' regressors, followed by a constant if there are period effects."""
        return side_by_side([columns, np.ones((len(columns), int(self.design.twoway)))])


def informing(design: Design, block: Block) -> Array:
    """Units × periods flags of the cells that say something about the period effects."""
    cells = distinct_part(design.untreated(block))
    enough = cells.sum(axis=1, keepdims=True) > design.n_known
    return np.broadcast_to(cells & enough, block.outcome.shape)


def _sums(design: Design, origin: Array, block: Block) -> dict[int, tuple] | None:
    if not design.informs(block):
        return None
    cells = informing(design, block)
    weights = block.weigh(any_by_row(cells))[:, 0]
    baseline = block.baseline - origin
    series = np.array([block.total(values * cells) for values in block.series])
    moments = weights.sum(), weights @ weights, weights @ baseline, baseline.T * weights @ baseline
    return {block.stratum: (series, block.total(1.0 * cells), count_by_column(cells), *moments)}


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
    by_stratum, links = panel.sum(partial(_sums, design, origin)), Links.of(panel)
    nothing = [np.zeros_like(part) for part in next(iter(by_stratum.values()))]
    parts = zip(*(by_stratum.get(s, nothing) for s in range(len(links.strata))), strict=True)
    series, cells, counts, weights, squares, first, second = map(np.array, parts)
    means = first / np.maximum(weights, 1e-300)[:, None] * design.twoway
    means, n_effects = additive_fit(design, weights, means)
    total = second.sum(axis=0) / weights.sum()
    gram = total - means.T * weights @ means / weights.sum()
    varies = np.diag(gram) > COLLINEAR * np.diag(total)  # Or the regions absorb the variable.
    gram = gram * np.outer(varies, varies)
    centre = series.sum(axis=0) / np.maximum(cells.sum(axis=0), 1e-300) * design.twoway
    by_region = partial(sum_by, links.levels[:, 0], len(links.regions))
    counts, weights, squares = by_region(counts).astype(int), by_region(weights), by_region(squares)
    sizes, size = weights**2 / np.maximum(squares, 1e-300), weights.sum() ** 2 / squares.sum()
    absorbed = None if links.is_simple or not design.twoway else links
    n_further = n_effects - int(np.count_nonzero(weights))
    instruments = origin + means, gram, whitener(gram)
    return ControlSample(
        design, centre, *instruments, counts, weights, sizes, size, absorbed, n_further
    )
