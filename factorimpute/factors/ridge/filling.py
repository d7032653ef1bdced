"""The controls' covariance where they lack cells: the E step of expectation-maximisation (EM).

See "Any pattern of untreated cells" in docs/maths.md.
"""

from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular

from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.design import Design
from ...panel.partitions import total
from ...tools.linalg import Array, any_by_row
from ..masked.control_sample import ControlSample, informing
from .noise import (
    SHRINKAGE,
    ControlResiduals,
    NoiseTarget,
    Steps,
    differenced,
    lower_root,
    whitened,
)
from .prediction import RidgePrediction

#: EM runs until this share of its first error is left, within these numbers of rounds. The most
#: keep a handful of controls from setting G alone.
_LEFT, _FEWEST_ROUNDS, _MOST_ROUNDS = 0.01, 2, 12
#: A cohort with more units than this is measured from its own mean, which costs under a tenth of
#: them. Cohorts select on loadings, and EM would take that for selection on past outcomes.
UNITS_TO_CENTRE = 10


def rounds_needed(panel: Panel, controls: ControlSample) -> int:
    """Each round leaves of a period's error the share of its information that is filled in.

    That is the units which lack it before their horizon, and the target's part of all that lack it.
    """
    design, period = panel.design, np.arange(panel.design.n_periods)
    within = panel.sum(
        lambda b: len(b) * (period < design.untreated_until(b)) if design.informs(b) else 0
    )
    seen, prior = controls.counts.sum(axis=0), SHRINKAGE * design.n_periods
    filled = (within - seen + prior * (1 - seen / within.max())) / (within + prior)
    rounds = np.log(_LEFT) / np.log(max(filled[seen > 0].max(), _LEFT))
    return int(np.clip(np.ceil(rounds), _FEWEST_ROUNDS, _MOST_ROUNDS))


class HorizonSums(NamedTuple):
    """Weighted sums over the units that share a horizon, from which on none of them is untreated.

    e is a path with its gaps filled.
    """

    weight: float
    squared_weight: float
    #: Of e, of ee', and of the covariance of the errors in filling.
    paths: Array
    squares: Array
    unpredicted: Array
    #: Of e'S⁻¹e on the untreated cells, and of the number of those beyond the known factors.
    misfit: float
    n_cells: float

    def centre(self, fewest: float) -> Array:
        """The mean of e, or zero unless there are more effective units than the `fewest`."""
        if not self.weight**2 / fewest > self.squared_weight:
            return np.zeros_like(self.paths)
        return self.paths / self.weight

    def less(self, centre: Array) -> Self:
        """The sums of e less its `centre`."""
        return self._replace(
            paths=self.paths - self.weight * centre,
            squares=self.squares - np.outer(self.paths, centre),
        )


def _filled(fit: RidgePrediction, divisor: float, block: Block) -> tuple[Steps, dict]:
    design, terms = fit.controls.design, fit.terms(fit.params, block)
    patterns, predictor = terms.patterns, fit.prior.predictor(terms.patterns.masks)
    useful = any_by_row(informing(design, block))
    filled = (terms.residuals - patterns.apply(predictor.errors, terms.residuals)) * useful
    weights = block.weigh(useful)
    sizes = patterns.total(weights)[:, 0]
    spare = patterns.masks.sum(axis=1) - design.n_known
    sums = HorizonSums(
        weight=weights.sum(),
        squared_weight=np.sum(weights**2),
        paths=block.total(filled),
        squares=block.gram([filled]),
        unpredicted=predictor.error_covariance().total(sizes[:, None])[0],
        misfit=np.sum(block.weigh(filled) * patterns.apply(predictor.weights, terms.residuals)),
        n_cells=sizes @ spare,
    )
    at = useful[:, 0] > 0
    shown = spare[patterns.codes] / (design.n_periods - design.n_known)
    steps = Steps(np.diff(design.net_of_known(filled[at])), weights[at, 0] / divisor, shown[at])
    return steps, {design.untreated_until(block): sums}


def _filled_blocks(fit: RidgePrediction, divisor: float, blocks: list[Block]) -> tuple[list, dict]:
    steps, sums = [], None
    for block in filter(fit.controls.design.informs, blocks):
        own, more = _filled(fit, divisor, block)
        steps.append((fit.controls.design.untreated_until(block), own))
        sums = total([sums, more])
    return steps, sums or {}


class Filled(NamedTuple):
    """The controls' residuals, with the cells that they lack predicted under some S."""

    design: Design
    residuals: ControlResiduals
    #: T × T: Ŝ for the paths themselves, net of the known factors.
    covariance: Array
    by_horizon: dict[int, HorizonSums]
    #: What the errors in filling are multiplied by: the residuals' mean square under that S.
    scale: float

    @classmethod
    def of(cls, panel: Panel, fit: RidgePrediction, retained: float, fewest: float) -> Self:
        """`retained` is the share of the controls' degrees of freedom that the regression left.

        A cohort of more than the `fewest` units is measured from its own mean.
        """
        design, controls = panel.design, fit.controls
        divisor = controls.weights.sum() * retained
        parts = panel.partitions.map(partial(_filled_blocks, fit, divisor)).keep()
        by_horizon = parts.sum(lambda part: part[1])
        means = {h: sums.centre(fewest) for h, sums in by_horizon.items()}
        centres = {h: np.diff(design.net_of_known(mean[None])) for h, mean in means.items()}
        by_horizon = {h: sums.less(means[h]) for h, sums in by_horizon.items()}
        sums = total(by_horizon.values())
        scale = sums.misfit / sums.n_cells
        unpredicted = design.without_known(sums.unpredicted) * (scale / divisor)
        covariance = design.without_known(sums.squares) / divisor + unpredicted
        residuals = ControlResiduals(
            parts.map(lambda p: [s._replace(values=s.values - centres[h]) for h, s in p[0]]),
            differenced(covariance),
            differenced(unpredicted),
            controls.n_units,
            controls.n_units * retained,
        )
        return cls(design, residuals, covariance, by_horizon, scale)

    def period_by_period(self, target: NoiseTarget, share: float) -> Array:
        """S, from each difference's regression on the earlier ones, among the units that reach it.

        Each regression has a constant, and is shrunk towards the target as S is. Plain EM would get
        there too, but it takes about as many rounds as all the units outnumber those that are left.
        """
        design, n_steps = self.design, len(target.covariance)
        if len(self.by_horizon) == 1:
            return (1 - share) * self.residuals.covariance + share * target.covariance
        whole = sum(sums.weight for sums in self.by_horizon.values())
        retained = self.residuals.df / self.residuals.n_units
        ends = sorted({*self.by_horizon, design.n_periods}, reverse=True)
        # Row t of `innovations` takes a path's differences to the standardised error of the t-th.
        innovations, sums = np.zeros((n_steps, n_steps)), None
        for end, earlier in zip(ends, [*ends[1:], 1], strict=True):
            sums = total([sums, self.by_horizon.get(end)])
            size = end - 1
            first = max(earlier - 1, 0)
            if first >= size:
                continue
            pooled, count = share * target.covariance[:size, :size], share
            if sums is not None and sums.weight > 0:
                squares = sums.squares - np.outer(sums.paths, sums.paths) / sums.weight
                squares = design.without_known(squares + self.scale * sums.unpredicted)
                pooled += (1 - share) / (whole * retained) * differenced(squares[:end, :end])
                count += (1 - share) * sums.weight / whole
            root = lower_root(pooled / count)
            rows = solve_triangular(root, np.eye(size)[:, first:], trans="T", lower=True)
            innovations[first:size, :size] = rows.T
        root = whitened(innovations, np.eye(n_steps))
        return root @ root.T
