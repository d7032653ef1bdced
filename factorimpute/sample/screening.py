"""Leaving out covariates and baseline variables that add nothing."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from ..exceptions import DroppedDataWarning, Notice
from ..factors.complete.second_moments import control_moments
from ..factors.masked.control_sample import control_sample
from ..factors.masked.solving import covariate_spread
from ..panel.blocks import Block
from ..panel.core import Names, Panel
from ..panel.design import Design
from ..tools.linalg import COLLINEAR, ROUNDING, Array, independent
from ..tools.messages import quoted


def screen(panel: Panel) -> tuple[Panel, list[Notice]]:
    """Keep the variables that vary among never-treated units, beyond those before them."""
    panel, notices = screen_baseline(panel)
    if not panel.names.covariates:
        return panel, notices
    if panel.design.masked:
        panel, more = screen_covariates(panel, covariate_spread(panel)[0], "in the untreated cells")
    else:
        gram = np.einsum("aibi->ab", control_moments(panel).series)[1:, 1:]
        panel, more = screen_covariates(panel, gram, "among the never-treated units")
    return panel, notices + more


def screen_with_paths(panel: Panel) -> tuple[Panel, list[Notice]]:
    """Like `screen`, for a stage that gives each baseline variable a slope in every period.

    The last period's slopes rest on the units that are still untreated, whoever informs the others.
    """
    notices: list[Notice] = []
    if panel.design.pooled and panel.n_never_treated and panel.names.baseline:
        alone, notices = screen_baseline(panel.keep(partial(_ends_untreated, panel.design)))
        panel = keep_variables(panel, alone.names) if notices else panel
    panel, more = screen(panel)
    return panel, notices + more


def _ends_untreated(design: Design, block: Block) -> Array:
    return block.never_treated | design.untreated(block)[:, -1]


def screen_baseline(panel: Panel) -> tuple[Panel, list[Notice]]:
    """Drop constant and collinear baseline variables."""
    if not panel.names.baseline:
        return panel, []
    controls = control_sample(panel)
    keep = independent(
        controls.instrument_gram, ROUNDING * (controls.baseline_centre**2).max(axis=0)
    )
    if keep.all():
        return panel, []
    message = (
        f"Left out {quoted(compress(panel.names.baseline, ~keep), most=10)} after '|': constant "
        "or collinear with earlier terms among the controls."
    )
    names = replace(panel.names, baseline=tuple(compress(panel.names.baseline, keep)))
    return keep_variables(panel, names), [Notice(DroppedDataWarning, message)]


def screen_covariates(panel: Panel, gram: Array, where: str) -> tuple[Panel, list[Notice]]:
    """Drop covariates with no variation left in `gram`, their mean cross-products by unit."""
    levels = np.array([values.mean() for values in panel.controls.mean.covariates])
    masked = panel.design.masked
    spread = covariate_spread(panel)[1] if masked else panel.control_mean(partial(_squares, levels))
    keep = independent(gram, COLLINEAR * spread + ROUNDING * panel.design.n_periods * levels**2)
    if keep.all():
        return panel, []
    message = (
        f"Left out {quoted(compress(panel.names.covariates, ~keep), most=10)} from the covariates: "
        f"absorbed by the fixed effects, or collinear with earlier terms, {where}."
    )
    names = replace(panel.names, covariates=tuple(compress(panel.names.covariates, keep)))
    return keep_variables(panel, names), [Notice(DroppedDataWarning, message)]


def _squares(levels: Array, block: Block) -> Array:
    pairs = zip(block.covariates, levels, strict=True)
    return np.column_stack([((values - level) ** 2).sum(axis=1) for values, level in pairs])


def keep_variables(panel: Panel, names: Names) -> Panel:
    """The panel with only the covariates and baseline variables in `names`."""
    return panel.map(selecting(panel.names, names), names=names)


def selecting(every: Names, kept: Names) -> Callable[[Block], list[Block]]:
    """From a block with `every` variable to one with those that are `kept`."""
    covariates = [name in kept.covariates for name in every.covariates]
    return partial(_keep, covariates, np.isin(every.baseline, kept.baseline))


def _keep(covariates: list[bool], baseline: Array, block: Block) -> list[Block]:
    kept = tuple(compress(block.covariates, covariates))
    return [replace(block, covariates=kept, baseline=block.baseline[:, baseline])]
