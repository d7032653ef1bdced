"""A placebo study of the panel behind a fit."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..factors.base import FirstStage
from ..inference.fitted import Fitted
from ..panel.blocks import Block
from ..panel.core import Panel
from ..reading.columns import cells
from ..sample.settle import has_own_cells
from ..tools.checks import whole_number
from ..tools.linalg import Array
from ..tools.messages import count, listing
from .fake_policies import LEAST_CONTROLS, Experiment, Method, Rule
from .permutation.placebo_errors import treated_weights

#: With this many never-treated clusters, a study needs no others.
PLENTY = 20
#: The fewest periods before any treatment, for a study of all units in those periods.
LEAST_PERIODS = 4


def study(
    fitted: Fitted,
    methods: Any,
    draws: int,
    select_on: Any,
    column: Callable[[Any], pd.Series],
    seed: int,
    n_jobs: int | None,
    progress: bool,
) -> tuple[pd.DataFrame, list[str]]:
    """Every draw's results, and sentences on how they came about."""
    fitted.panel.require_in_memory("A placebo study")
    if isinstance(methods, str | FirstStage):
        methods = [methods]
    if not isinstance(methods, Mapping):
        methods = {getattr(method, "name", str(method)): method for method in methods}
    if not methods:
        raise InputError(
            "methods needs a method's name, a list of them, or a dict of labelled options."
        )
    notyet = bool(fitted.panel.design.notyet) and not fitted.stage.uses_treated
    cov_type = "conditional" if fitted.cov_type == "conditional" else "robust"
    chosen = {str(label): Method.of(options, cov_type) for label, options in methods.items()}
    chosen = {
        label: replace(m, notyet=notyet) if m.notyet is None else m for label, m in chosen.items()
    }
    experiment, sample = _experiment(fitted)
    rules = _rules(experiment, select_on, column)
    draws, seed = whole_number("draws", draws, 2), whole_number("seed", seed)
    fits = experiment.run(chosen, rules, draws, seed, n_jobs, progress)
    names = listing((rule.name for rule in rules), 10)
    follows = "is random" if rules[0].values is None else f"follows {names}"
    if len(rules) > 1:
        follows += " in turn"
    if any(rule.hidden for rule in rules):
        follows += ", which the fit is then denied"
    noun = "unit" if fitted.panel.names.cluster is None else "cluster"
    adoption = experiment.adoption
    listed = experiment.lists_all(rules, draws)
    cases = f"the {adoption.n_assignments:,} possible assignments" if listed else f"{draws:,} draws"
    notes = [
        f"In each of {cases}, {adoption.n_adopters:,} of {count(adoption.n_clusters, noun)} "
        f"{'gets' if adoption.n_adopters == 1 else 'get'} a fake policy: {sample}. "
        f"Adoption {follows}."
    ]
    if listed:
        once = "once under each rule" if len(rules) > 1 else "once"
        notes.append(
            f"Each is fitted {once}, and weighted by its probability. More draws would change "
            "nothing, so the standard errors show how much the figures rest on these particular "
            f"{noun}s."
        )
    return fits, notes


def _experiment(fitted: Fitted) -> tuple[Experiment, str]:
    """The never-treated units, or else all units before any is treated.

    The first that has plenty of clusters is taken, or failing that the first that has enough.
    """
    fitted.panel.require_one_way("A placebo study")
    # The methods that are compared need their masked estimators only if the real data do.
    design = replace(fitted.panel.design, masked=has_own_cells(fitted.sample))
    panel = replace(fitted.panel, design=design)
    n_all, n_never = panel.n_clusters
    table = treated_weights(panel).index.to_frame(index=False)
    possible = (table["cohort"] > design.anticipation) | fitted.switches_off
    sizes = table[possible].groupby("cohort").size()
    share = table["cluster"].nunique() / (table["cluster"].nunique() + n_never)
    n_early = design.common_pre_periods
    for least in (PLENTY, LEAST_CONTROLS + 1) if len(sizes) else ():
        if n_never >= least:
            untreated = panel.map(lambda block: [block] if block.never_treated else [])
            experiment = Experiment.of(untreated, sizes.index, sizes, share)
            keeps_share = experiment.adoption.n_adopters >= round(share * n_never)
            timing = "cohorts' timing"
            if fitted.switches_off:
                experiment = experiment.with_spells(*_spells(panel))
                timing = "spells"
            if keeps_share:
                timing += " and shares"
            return experiment, f"the never-treated, with the real {timing}"
        if n_all >= least and n_early >= LEAST_PERIODS + design.anticipation:
            return _before_treatment(panel, sizes, share)
    noun = "units" if panel.names.cluster is None else "clusters"
    least = LEAST_CONTROLS + 1
    raise InputError(
        f"Too few untreated {noun} for a placebo study. It needs {least} never-treated "
        f"{noun}, or {least} in all with {LEAST_PERIODS} periods before any is treated. "
        f"There are {n_never} never treated, and {n_all} in all with "
        f"{count(max(n_early, 0), 'such period')}."
    )


def _spells(panel: Panel) -> tuple[Array, Array]:
    """The treated units' distinct paths of status, and the number of units with each."""
    paths = panel.sum(lambda block: None if block.status is None else [block.status])
    return np.unique(np.vstack(paths), axis=0, return_counts=True)


def _before_treatment(panel: Panel, sizes: pd.Series, share: float) -> tuple[Experiment, str]:
    design, n_early = panel.design, panel.design.common_pre_periods
    early = replace(panel, design=replace(design, min_pre=0)).until(n_early)
    # The cohorts keep their relative places, within the second half of the shorter panel.
    first = max(n_early // 2, design.n_known + design.anticipation + 1)
    starts = np.clip(
        np.round(sizes.index * n_early / design.n_periods).astype(int), first, n_early - 1
    )
    periods = early.names.periods
    sample = f"all, in {listing(periods[:1])} to {listing(periods[-1:])}, before any is treated"
    if panel.switches_off:
        sample += ". Unlike the real policy, it stays on"
    return Experiment.of(early, starts, sizes, min(share, 0.5)), sample


def _rules(
    experiment: Experiment, select_on: Any, column: Callable[[Any], pd.Series]
) -> list[Rule]:
    baseline = {rule.name: rule for rule in experiment.baseline_rules(hide=True)}
    if select_on is None:
        return list(baseline.values()) or [Rule("chance", None)]
    rules = []
    for item in select_on if isinstance(select_on, list | tuple) and select_on else [select_on]:
        if isinstance(item, str) and (item in baseline or item == "random"):
            rules.append(baseline.get(item, Rule("chance", None)))
        else:
            values = column(item)
            rules.append(
                experiment.rule(str(values.name or "the given values"), partial(_lookup, values))
            )
    return rules


def _lookup(values: pd.Series, block: Block) -> Array:
    if not values.index.is_unique:
        raise InputError(
            f"select_on needs one value for each unit, but {values.name!r} varies within units."
        )
    numbers = cells.numbers(values.reindex(block.units), "select_on")
    if np.isnan(numbers).any():
        raise InputError(
            f"select_on is missing for the units {listing(block.units[np.isnan(numbers)])}."
        )
    return numbers
