"""Which slopes on the baseline variables the controls are numerous enough for."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ...exceptions import InferenceWarning, Notice
from ...panel.blocks import Block
from ...panel.core import Panel
from ...tools.linalg import Array
from ...tools.messages import count, listing
from ..masked.control_sample import ControlSample, control_sample, informing
from ..masked.projection import ProjectionFit
from ..masked.solving import two_way

#: A period's slopes on the baseline variables take this many controls each. With fewer, fake laws
#: on real panels were estimated better without those variables.
CONTROLS_PER_SLOPE = 8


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
            fit = two_way(panel, with_paths=False)
            cross, pairs = panel.sum(partial(_steps_by_instruments, fit))
            best = np.linalg.svd(cross / np.sqrt(np.where(pairs > 0, pairs, 1)))[0]
            controls = replace(
                controls, baseline_map=controls.baseline_map @ best[:, : self.n_slopes]
            )
        spare, seen = _spare_controls(controls), controls.counts.any(axis=0)
        thin = seen & (spare < min(self.least_controls, spare.max() / 2))
        if not thin.any():
            return controls
        periods, full = np.arange(len(thin)), np.flatnonzero(seen & ~thin)
        nearest = full[abs(periods[:, None] - full).argmin(axis=1)]
        return replace(controls, slopes_from=np.where(thin, nearest, periods))


def _steps_by_instruments(fit: ProjectionFit, block: Block) -> tuple[Array, Array] | None:
    """Σ w Δe', which is instruments × differences, and the weight behind each difference."""
    design = fit.controls.design
    if not design.informs(block):
        return None
    cells = informing(design, block)
    pairs = block.weigh(1.0 * (cells[:, 1:] & cells[:, :-1]))
    steps = np.diff(fit.terms(fit.params, block).residuals)
    return fit.controls.instruments(block).T @ (steps * pairs), pairs.sum(axis=0)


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
