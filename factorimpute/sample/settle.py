"""Settling a sample for a first stage. The user's fit, every refit and every fake policy do."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..exceptions import EstimationError, InferenceWarning, InputError, Notice
from ..factors.as_if import covered_cells
from ..factors.base import FirstStage
from ..factors.masked.links import Links
from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.design import Design, near
from ..reading.log import Keeps, Log, drop, with_cells
from ..reading.periods.observed_factors import require_identified
from ..tools.linalg import Array, totals_by
from ..tools.messages import count, listing, quoted, text
from .screening import keep_variables, screen, screen_baseline, selecting, unshown_error
from .sizes import sized, with_sizes

TOO_EARLY, TOO_FEW_CELLS = "too few pre-treatment periods", "too few untreated periods"
#: For repeated cross-sections: takes the individuals' covariates out of the settled cells.
Adjust = Callable[[Panel, Log], tuple[Panel, Log]]


def settle(
    stage: FirstStage, panel: Panel, log: Log | None = None, adjust: Adjust | None = None
) -> tuple[Panel, Log]:
    """The units, periods, variables and any sizes for a stage, and the log of what was left out.

    If nothing has to change, the panel is this very one, with the sums that it remembers. A refit
    has no `log`.
    """
    is_refit = log is None
    panel, log = settle_cells(stage, panel, log or Log())
    if adjust is not None:
        n_cells = _n_seen(panel)
        panel, log = adjust(panel, log)
        if _n_seen(panel) < n_cells:
            panel, log = settle_cells(stage, panel, log)
    panel, log, _ = settle_variables(
        stage, panel, log, spares_treated=is_refit, refuses=not is_refit
    )
    return with_sizes(stage, panel), log


def settle_variables(
    stage: FirstStage, panel: Panel, log: Log, *, spares_treated: bool, refuses: bool
) -> tuple[Panel, Log, Keeps | None]:
    """The variables. If some cost cells, the last result is the rule for the cells that stay.

    A covariate that the controls cannot show costs the cells in which it is on, if those say
    nothing of the effect. A refit has only lost what showed it, and so `spares_treated` cells too.
    If the covariate still matters, it is left out, unless the caller `refuses` that.
    """
    within = log.individuals and log.individuals.slopes
    adjusted_for, keeps = within.names if within else (), None
    screened = screen(stage, panel, adjusted_for)
    marks = [name for name in screened.unshown if _can_spare(panel, name, spares_treated)]
    if marks and stage.takes_gaps and not stage.refused_with_gaps:
        keeps = _unmarked(panel, marks)
        reason = f"it is marked by {quoted(marks)}, whose effect the controls cannot show"
        panel, log = drop(panel, log, keeps, reason)
        others = tuple(name for name in panel.names.covariates if name not in marks)
        panel = keep_variables(panel, replace(panel.names, covariates=others))
        panel, log = settle_cells(stage, panel, log)
        screened = screen(stage, panel, adjusted_for)
    if screened.unshown and refuses:
        raise unshown_error(screened.unshown, (*screened.panel.names.covariates, *adjusted_for))
    return screened.panel, log.adding(*screened.notices), keeps


def _unmarked(panel: Panel, names: list[str]) -> Keeps:
    """The rule for the cells in which some dummies have the value of most controls at that time."""
    positions = [panel.names.covariates.index(name) for name in names]
    return partial(_as_usual, {j: panel.controls.mean.covariates[j].round() for j in positions})


def _as_usual(paths: dict[int, Array], block: Block) -> Array:
    end = block.outcome.shape[1]
    return np.all([block.covariates[j] == path[:, :end] for j, path in paths.items()], axis=0)


def _can_spare(panel: Panel, name: str, spares_treated: bool) -> bool:
    """Whether the cells that a covariate marks are closed, or else treated units' untreated ones.

    In any case some treated unit must be left to estimate.
    """
    design, keeps = panel.design, _unmarked(panel, [name])

    def tally(block: Block) -> tuple[int, int]:
        kept, untreated = keeps(block), design.untreated(block)
        lost = ~kept & block.seen_cells & (block.observed != 0)
        if block.never_treated:
            return int(lost.sum()), 0
        left = (kept & untreated).any(axis=1) & (kept & design.treated(block)).any(axis=1)
        return 0 if spares_treated else int((lost & ~untreated).sum()), int(left.sum())

    n_needed_cells, n_units_left = panel.sum(tally)
    return n_units_left > 0 and not n_needed_cells


def _n_seen(panel: Panel) -> int:
    return panel.sum(lambda block: int(block.seen_cells.sum()))


def settle_cells(stage: FirstStage, panel: Panel, log: Log) -> tuple[Panel, Log]:
    """The units and the periods."""
    stage.check_design(panel.design.twoway)
    if (design := panel.design.with_places(not stage.learns_seasons)) is not panel.design:
        panel = replace(panel, design=design)
    cohorts = panel.sum(lambda block: {block.cohort}) or set()
    if cohorts <= {panel.design.n_periods}:
        raise EstimationError("The sample has no treated units.")
    n_factors = 0 if isinstance(stage.n_factors, str) else stage.n_factors
    _check_factor_count(stage, panel, n_factors, max(cohorts - {panel.design.n_periods}))
    if not panel.switches_off:  # Otherwise a unit may have its untreated periods later.
        panel, log = _without_early_cohorts(panel, log, cohorts, panel.design.n_known + n_factors)
    panel = _with_patterns(stage, panel)
    design = panel.design
    if not (design.n_periods in cohorts or design.pooled):
        raise EstimationError("The sample has no never-treated units.")
    require_identified(design, panel.names.observed_factors)
    if not panel.has_treated_cells:
        raise EstimationError("No treated unit is seen after its treatment starts.")
    if design.masked:
        has_slopes = stage.fits_period_slopes and not stage.controls_per_slope and design.notyet
        n_slopes = len(screen_baseline(panel)[0].names.baseline) if has_slopes else 0
        panel, log = _with_controls(panel, log, n_slopes)
        panel, log = _identified(panel, log)
        panel, log = _without_short_histories(panel, log)
    starts = tuple(dict.fromkeys(group.mean.cohort for group in panel.treated))
    return panel if starts == panel.design.cohorts else panel.recounted(), log


def _check_factor_count(stage: FirstStage, panel: Panel, n_factors: int, latest: int) -> None:
    """Refuse a factor count that no cohort, or no instrument, is left for."""
    design, n_baseline = panel.design, len(panel.names.baseline)
    n_pre = design.n_periods - 1 if panel.switches_off else design.pre_periods(latest)
    room = n_pre - design.n_known
    most = min(room, n_baseline) if stage.needs_instruments(n_baseline > 0) else room
    if 0 <= most < n_factors:
        cause = (
            f"{count(design.n_known + n_factors, 'pre-treatment period')}, and no cohort has "
            f"more than {n_pre}"
            if most == room
            else f"as many usable instruments after '|', and the formula has {n_baseline}"
        )
        raise InputError(f"n_factors={n_factors} needs {cause}. At most {most} can be fitted.")


def _periods_needed(design: Design, by_model: int) -> tuple[int, str]:
    """The untreated periods that a treated unit must have, and the reason in words."""
    if design.min_pre > max(by_model, 1):
        return design.min_pre, f" (at least {design.min_pre} were asked for)"
    cycle = f", for a cycle of {design.season}" if design.n_places else ""
    return max(by_model, 1), f" (the model needs {max(by_model, 1)}{cycle})"


def _nobody_left(design: Design, needed: int, otherwise: str) -> InputError:
    if needed > design.min_pre:
        cycle = " Each place in the cycle takes one: leave out season=, or use method='ridge'."
        return InputError(otherwise + cycle if design.n_places else otherwise)
    periods = count(needed, "untreated period")
    return InputError(f"No treated unit is left with {periods}. Lower min_pre.")


def _without_early_cohorts(
    panel: Panel, log: Log, cohorts: set[int], n_loadings: int
) -> tuple[Panel, Log]:
    design = panel.design
    needed, why = _periods_needed(design, n_loadings)
    earliest = min(needed + design.anticipation, design.n_periods)
    if not (kept := tuple(sorted(g for g in cohorts if earliest <= g < design.n_periods))):
        raise _nobody_left(
            design,
            needed,
            f"There are no treated units after dropping those with {TOO_EARLY}. Some units must be "
            f"first treated after at least {count(needed + design.anticipation, 'period')}.",
        )
    if min(cohorts) < earliest:
        panel, log = drop(
            panel, log, lambda b: np.full(len(b), b.cohort >= earliest), TOO_EARLY, why
        )
        log = log._replace(gaps={g: n for g, n in log.gaps.items() if g >= earliest})
    if kept != panel.design.cohorts:
        panel = replace(panel, design=replace(design, cohorts=kept))
    return panel, log


def has_own_cells(panel: Panel) -> bool:
    """Whether the units differ in their cells or their controls, so that cohort means won't do."""
    return bool(
        panel.design.notyet
        or panel.names.regions is not None
        or panel.switches_off
        or panel.sum(lambda block: int(block.seen is not None))
    )


def _with_patterns(stage: FirstStage, panel: Panel) -> Panel:
    """Decide whether each unit is fitted on its own cells, and whose cells inform the first stage.

    A refit stays masked if the fit was, since it must use the same estimator.
    """
    design = panel.design
    pools = stage.uses_treated if design.notyet is None else design.notyet
    masked = design.masked or stage.uses_treated or has_own_cells(panel)
    if (masked, masked and pools) == (design.masked, design.pooled):
        return panel
    return replace(panel, design=replace(design, masked=masked, pooled=masked and pools))


def _with_controls(panel: Panel, log: Log, n_slopes: int) -> tuple[Panel, Log]:
    """Leave out the regions, periods and cells whose controls cannot give their period effects.

    Each period's controls must determine `n_slopes` slopes too.
    """
    covered, periods, regions = _covered(panel), panel.names.periods, panel.names.regions
    if regions is not None and (bare := np.logical_not(covered.any(axis=1))).any():
        reason = f"no controls in its level of {regions.name}"
        which = f" ({listing(regions[bare])})"
        panel, log = drop(panel, log, lambda b: np.full(len(b), ~bare[b.region]), reason, which)
    empty = np.logical_not(covered.any(axis=0))
    thin, exact = (flags & ~empty for flags in _too_few_controls(panel, n_slopes))
    if (exact := exact & ~thin).any():
        finding = (
            f"In {listing(periods[exact])} there are just enough controls to fit the baseline "
            "variables' slopes exactly, so the effects there can be far off."
        )
        log = log.adding(
            Notice(InferenceWarning, "exact slopes", finding, "Leave out those periods.")
        )
    if (covered := covered & ~thin).all():
        return panel, log

    too_few = f"too few controls for {count(n_slopes, 'baseline variable')}"
    for gone, lack in ((periods[empty], "no controls"), (periods[thin], too_few)):
        if len(gone):
            finding = f"Left out {count(len(gone), 'period')} with {lack}: {listing(gone)}."
            log = log.leaving_out(
                "no controls", finding, gone, [f"{lack} in the period"] * len(gone)
            )
    lost = panel.sum(partial(_lost_cells, ~covered)) or {}
    if regions is not None and (own := sorted((r, t) for r, t in lost if covered[:, t].any())):
        places = listing(f"{regions[r]} in {text(periods[t])}" for r, t in own)
        finding = (
            f"Left out {count(sum(lost[cell] for cell in own), 'cell')} with no controls in the "
            f"same {regions.name} and period ({places})."
        )
        reasons = [
            f"no controls in {regions.name} {regions[r]}: {count(lost[r, t], 'cell')}"
            for r, t in own
        ]
        log = log.leaving_out("no controls", finding, [periods[t] for _, t in own], reasons)
    design = panel.design
    end = int(np.flatnonzero(covered.any(axis=0))[-1]) + 1
    if lost or end < design.n_periods:
        panel = panel.map(
            lambda block: [_restrict(design, covered[:, :end], block)],
            design=replace(design, known=design.known[:end]),
            names=replace(panel.names, periods=periods[:end]),
        ).held()
    return panel, log


def _without_short_histories(panel: Panel, log: Log) -> tuple[Panel, Log]:
    """Leave out the units whose untreated cells are too few for the known factors' loadings."""
    design, regions = panel.design, panel.names.regions
    if regions is not None and not panel.has_treated_cells:
        name = panel.names.absorbed_text
        raise InputError(
            f"No treated unit has a control in the same {name} and period, so the period "
            f"effects for each {name} absorb the treatment. Leave out absorb=, or absorb a "
            "wider grouping that holds both treated units and controls."
        )
    needed, why = _periods_needed(design, design.n_known)
    kept, log = drop(panel, log, partial(has_untreated_cells, design, needed), TOO_FEW_CELLS, why)
    if kept.has_treated_cells:
        return kept, log
    raise _nobody_left(
        design,
        needed if panel.has_treated_cells else design.min_pre + 1,
        "No treated cell has both controls in its period and untreated periods of its own unit. "
        "Add untreated units, or use proxy_event_study, which needs none.",
    )


def _too_few_controls(panel: Panel, n_slopes: int) -> list[Array]:
    """Flag the periods whose controls cannot determine the slopes, and then one slope more.

    None is flagged if that would leave no effect.
    """
    design = panel.design
    if not n_slopes:
        return [np.zeros(design.n_periods, dtype=bool)] * 2
    by_region = panel.sum(lambda block: totals_by(block.region, 1.0 * design.untreated(block)))
    spare = np.maximum(np.array([*by_region.values()]) - 1, 0).sum(axis=0)
    return [
        thin & any((g.cell_units * ~thin)[g.mean.cohort :].any() for g in panel.treated)
        for thin in (spare < n_slopes, spare <= n_slopes)
    ]


def _covered(panel: Panel) -> Array:
    """Regions × periods flags of the periods that have controls. Without regions they must link."""
    names, pieces = panel.names, Links.of(panel).regions
    if names.regions is None and pieces.max() > 0 and panel.design.twoway:
        one, other = (listing(names.periods[at]) for at in (pieces[0] == 0, pieces[0] > 0))
        raise InputError(
            f"No control unit links the periods {one} to the periods {other}, so their period "
            "effects cannot be compared. Fit each set of periods by itself."
        )
    if pieces.max() < 0:
        raise InputError(
            "No control unit has enough untreated periods to compare any two. Check that unit= "
            "names a column that follows units over time."
        )
    return pieces >= 0


def _identified(panel: Panel, log: Log) -> tuple[Panel, Log]:
    """Leave out the treated units' cells whose absorbed effects the untreated cells cannot give."""
    if panel.names.regions is None or (links := Links.of(panel)).is_simple:
        return panel, log
    reason = (
        f"the untreated cells do not identify its period effects by {panel.names.absorbed_text}"
    )
    return drop(panel, log, partial(_comparable, panel.design, links.classes()), reason)


def _comparable(design: Design, classes: Array, block: Block) -> Array:
    """Flag the cells in each treated unit's best class, which has the most treated cells.

    It must have an untreated one too, and ties go to the class with more of those.
    """
    if block.never_treated:
        return np.ones(block.outcome.shape, dtype=bool)
    own = np.broadcast_to(classes[block.stratum], block.outcome.shape)
    keys = own + (design.n_periods + 1) * np.arange(len(block))[:, None]
    before, after = (
        np.bincount(keys.ravel(), cells.ravel())[keys]
        for cells in (design.untreated(block), design.treated(block))
    )
    best = ((before > 0) * (after * design.n_periods + before)).argmax(axis=1, keepdims=True)
    return own == np.take_along_axis(own, best, axis=1)


def _lost_cells(uncovered: Array, block: Block) -> dict[tuple[int, int], int]:
    lost = totals_by(block.region, 1.0 * (block.seen_cells & uncovered[block.region]))
    return {(r, t): int(own[t]) for r, own in lost.items() for t in np.flatnonzero(own).tolist()}


def _restrict(design: Design, covered: Array, block: Block) -> Block:
    """Keep the `covered` cells of the first periods. Units first treated later become controls."""
    end = covered.shape[1]
    early = block.until(end)
    seen = early.seen_cells & covered[block.region]
    if block.cohort >= end:
        seen = seen & design.untreated(block)[:, :end]
    elif early.status is not None:  # A cell may anticipate a spell that starts after the end.
        allowed_for = near(early.status, design.anticipation, design.carryover)
        seen = seen & (design.untreated(block)[:, :end] | allowed_for)
    return replace(early, seen=None if seen.all() else seen)


def as_settled(before: Panel, after: Panel, keeps: Keeps | None = None) -> Callable[[Block], Block]:
    """From a block laid out as `before` settling, to its cells, sizes and variables after.

    `keeps` is from `settle_variables`.
    """
    covered, design = covered_cells(after), before.design
    if covered is not None and covered.all() and covered.shape[1] == design.n_periods:
        covered = None
    select = None if before.names is after.names else selecting(before.names, after.names)
    simple = after.names.regions is None or Links.of(after).is_simple
    classes = None if simple else Links.of(after).classes()
    return partial(_view, design, after.design, covered, classes, keeps, select)


def _view(
    before: Design, after: Design, covered: Any, classes: Any, keeps: Any, select: Any, block: Block
) -> Block:
    block = block if covered is None else _restrict(before, covered, block)
    block = block if classes is None else with_cells(_comparable(after, classes, block), block)
    block = block if keeps is None else with_cells(keeps(block), block)
    block = block if select is None else select(block)[0]
    return block if block.size is None else sized(after, block)


def has_untreated_cells(design: Design, needed: int, block: Block) -> Array:
    """Flag the treated units that have so many, and the controls that have any."""
    return design.untreated(block).sum(axis=1) >= (1 if block.never_treated else needed)
