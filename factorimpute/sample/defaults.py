"""What the fit decides where a call leaves an option out. See "The defaults" in docs/methods.md.

Every decision rests on the design and on untreated cells alone, so no treated outcome can sway
it. It is made once, here. Refits start from the settled sample, and so keep it.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..exceptions import EstimationError, InputError
from ..factors.base import FirstStage
from ..factors.registry import make_stage
from ..factors.stationary import cycle_of_controls, shows_cycle
from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.design import Design
from ..reading.log import Log, drop
from ..reading.terms.formula import logarithm
from ..reading.units.amounts import is_an_amount
from ..tools.linalg import Array
from .settle import Adjust, settle

#: With fewer effective never-treated units than this, later adopters made ridge more accurate on
#: real panels.
FEW_NEVER_TREATED = 30
#: Fewer treated clusters than this say too little of a population for an interval on its mean.
FEW_TREATED = 10
#: Effects are multiplicative if large units are this many times as noisy as small ones, which are
#: one standard deviation on either side in log size. The slope behind that needs this t statistic.
_NOISIER, _CLEAR = 2, 4
_PAPERS_COVARIANCES = ("published", "naive")


def first_stage(given: Mapping[str, Any]) -> FirstStage:
    """The stage that a call names. Otherwise ridge, or QLD for an option that only it honours."""
    if (method := given["method"]) is None:
        values = {name: value for name, value in given.items() if isinstance(value, str)}
        only_qld = (
            given["n_factors"] is not None
            or given["weighting"] is not None
            or values.get("slopes") == "cohort"
            or values.get("effects") == "none"
            or values.get("cov_type") in _PAPERS_COVARIANCES
        )
        method = "qld" if only_qld else "ridge"
    options = {name: given[name] for name in ("n_factors", "weighting", "slopes", "averages")}
    return make_stage(method, **{k: value for k, value in options.items() if value is not None})


def takes_any_pattern(stage: FirstStage, given: Mapping[str, Any]) -> bool:
    """Whether the call can use units with gaps, later adopters and a treatment that ends."""
    published = isinstance(given["cov_type"], str) and given["cov_type"] == "published"
    return stage.takes_gaps and not stage.refused_with_gaps and not published


def settle_with_defaults(
    stage: FirstStage, panel: Panel, log: Log, adjust: Adjust | None, given: Mapping[str, Any]
) -> tuple[Panel, Log]:
    """`settle`, with the controls, the effects and the season that are not `given`."""
    if given["missing"] is None and log.options.keeps_gaps and not takes_any_pattern(stage, given):
        # The data were read before `fit` got an option that needs complete units.
        log = log._replace(options=replace(log.options, missing="drop"), gaps={})
        panel, log = drop(panel, log, _is_complete, "a missing row or value")
        panel = panel.map(lambda block: [replace(block, seen=None, undated=None)])
    if given["control"] is None and _needs_later_adopters(stage, panel):
        panel = replace(panel, design=replace(panel.design, notyet=True))
    if not stage.adapts:
        return settle(stage, panel, log, adjust)

    settled = None
    if given["effects"] is None and noise_grows_with_size(panel):
        with suppress(EstimationError, InputError):  # Zeros can leave some unit without a size.
            in_proportion = replace(panel, design=replace(panel.design, multiplicative=True))
            settled = settle(stage, in_proportion, log, adjust)
    panel, log = settled or settle(stage, panel, log, adjust)
    if given["season"] is None and (season := cycle(panel, log)):
        panel = replace(panel, design=replace(panel.design, season=season))
    return panel, log


def _is_complete(block: Block) -> Array:
    return np.asarray(block.seen_cells.all(axis=1))


def for_a_plan(stage: FirstStage, history: Panel, log: Log, given: Mapping[str, Any]) -> Panel:
    """A panel in which nothing is treated, with the effects and the season that are not `given`.

    The decisions are those for a study of a copy of one unit, in the last period.
    """
    if not stage.adapts:
        return history
    start, blocks = history.design.n_periods - 1, history.blocks()
    fullest = max(blocks, key=lambda block: block.seen_cells[:, -1].any())
    copy = fullest.take(np.array([fullest.seen_cells[:, -1].argmax()]), cohort=start)
    study = replace(
        history.holding([copy, *blocks]), design=replace(history.design, cohorts=(start,))
    )
    with suppress(EstimationError, InputError):  # The backtests will say what fails.
        design = settle_with_defaults(stage, study, log, None, given)[0].design
        decided = replace(
            history.design, multiplicative=design.multiplicative, season=design.season
        )
        return replace(history, design=decided)
    return history


def _needs_later_adopters(stage: FirstStage, panel: Panel) -> bool:
    """The reader has already refused a call that lacks controls and cannot use these."""
    if not panel.n_never_treated:
        return True
    return stage.adapts and len(panel.design.cohorts) > 1 and has_few_never_treated(panel)


def has_few_never_treated(panel: Panel) -> bool:
    """Counted as effective units, and as clusters if there are any."""
    effective = panel.controls.effective_units
    if panel.names.cluster is not None:
        effective = min(effective, *(own.n_clusters[1] for own in (panel, *panel.other_groupings)))
    return effective < FEW_NEVER_TREATED - 1e-9


def noise_grows_with_size(panel: Panel) -> bool:
    """From the regression of each unit's log noise on its log mean, over its untreated cells.

    It is never so for a logarithm, a 0/1 outcome, a survey's means, or an outcome that is often
    below zero.
    """
    design, names = panel.design, panel.names
    if design.multiplicative or names.individuals or logarithm(names.outcome):
        return False
    if not is_an_amount(panel):
        return False
    gram, n_not_binary = panel.sum(partial(_noise_and_size, design))
    if (n_units := gram[0, 0]) < 5 or not n_not_binary:
        return False
    means = gram[0, 1:] / n_units
    (size, both), (_, noise) = gram[1:, 1:] / n_units - np.outer(means, means)
    if min(both, size) <= 0 or (n_units - 2) * both**2 <= _CLEAR**2 * (size * noise - both**2):
        return False
    slope = min(both / size, 1)  # Dividing by size can remove a slope of one at most.
    return bool(np.exp(2 * slope * np.sqrt(size)) >= _NOISIER)


def _noise_and_size(design: Design, block: Block) -> tuple[Array, int]:
    """Σ zz' over units, for z = (1, log mean outcome, log root mean squared change).

    Then the number of cells that are neither 0 nor 1.
    """
    cells, outcome = design.untreated(block), block.outcome
    pairs = cells[:, 1:] & cells[:, :-1]
    means = (outcome * cells).sum(axis=1) / np.maximum(cells.sum(axis=1), 1)
    squares = (np.diff(outcome) ** 2 * pairs).sum(axis=1) / np.maximum(pairs.sum(axis=1), 1)
    shown = (means > 0) & (squares > 0)
    rows = np.array([shown[shown], np.log(means[shown]), np.log(squares[shown]) / 2])
    return rows @ rows.T, int(np.count_nonzero(cells & (outcome != 0) & (outcome != 1)))


def cycle(panel: Panel, log: Log) -> int:
    """The calendar's cycle if the panel is long enough to show it, or else the controls' own."""
    if log.calendar_cycle is None:
        return 0
    if shows_cycle(panel.design, log.calendar_cycle):
        return log.calendar_cycle
    return cycle_of_controls(panel)


def covariance_type(panel: Panel) -> str:
    """The treated units' own effect if they are few, and otherwise a population's mean effect."""
    kernel = partial(_some_treated_clusters, panel.design)
    fewest = min(len(own.sum(kernel)) for own in (panel, *panel.other_groupings))
    return "conditional" if fewest < FEW_TREATED else "robust"


def _some_treated_clusters(design: Design, block: Block) -> set[Any]:
    if block.never_treated:
        return set()
    labels: set[Any] = set()
    for label in block.cluster_labels[design.treated(block).any(axis=1)]:
        labels.add(label)
        if len(labels) == FEW_TREATED:
            break
    return labels
