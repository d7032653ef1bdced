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
from ..reading import cells
from ..tools.checks import whole_number
from ..tools.linalg import Array
from ..tools.messages import count, listing
from .fake_policies import Experiment, Method, Rule
from .placebo_errors import treated_weights

#: The fewest units or clusters to study, and the fewest periods if all of them are used.
LEAST_UNITS, LEAST_PERIODS = 20, 4


def study(
    fitted: Fitted,
    methods: Any,
    draws: int,
    select_on: Any,
    column: Callable[[Any], pd.Series],
    seed: int,
    n_jobs: int,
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
    notyet = fitted.panel.design.pooled and not fitted.stage.uses_treated
    chosen = {str(label): Method.of(options) for label, options in methods.items()}
    chosen = {
        label: replace(m, notyet=notyet) if m.notyet is None else m for label, m in chosen.items()
    }
    experiment, sample = _experiment(fitted)
    rules = _rules(experiment, select_on, column)
    found = experiment.run(
        chosen, rules, whole_number("draws", draws, 2), whole_number("seed", seed), n_jobs, progress
    )
    follows = (
        "is random"
        if rules[0].values is None
        else f"follows {listing((rule.name for rule in rules), 10)}"
    )
    follows += " in turn" * (len(rules) > 1) + ", which the fit is then denied" * any(
        rule.hidden for rule in rules
    )
    noun = "unit" if fitted.panel.names.cluster is None else "cluster"
    return found, [
        f"In each of {draws:,} draws, {experiment.n_adopters:,} of "
        f"{count(experiment.n_clusters, noun)} get a fake policy: {sample}. Adoption {follows}."
    ]


def _experiment(fitted: Fitted) -> tuple[Experiment, str]:
    """The never-treated units if they are enough, and otherwise all units before any is treated."""
    panel, design = fitted.panel, fitted.panel.design
    (n_all, n_never), table = panel.n_clusters, treated_weights(panel).index.to_frame(index=False)
    sizes = table[table["cohort"] > design.anticipation].groupby("cohort").size()
    share, n_early = (
        table["cluster"].nunique() / (table["cluster"].nunique() + n_never),
        design.common_pre_periods,
    )
    if n_never >= LEAST_UNITS and len(sizes):
        untreated = panel.map(lambda block: [block] * block.never_treated)
        return Experiment.of(
            untreated, sizes.index, sizes, share
        ), "the never-treated, with the real cohorts' timing and shares"
    if n_all < LEAST_UNITS or n_early < LEAST_PERIODS + design.anticipation:
        noun = "units" if panel.names.cluster is None else "clusters"
        raise InputError(
            f"Too few untreated {noun} for a placebo study. It needs {LEAST_UNITS} never-treated "
            f"{noun}, or {LEAST_UNITS} in all with {LEAST_PERIODS} periods before any is treated. "
            f"There are {n_never} never treated, and {n_all} in all with "
            f"{count(max(n_early, 0), 'such period')}."
        )
    early = panel.map(
        partial(_before, n_early),
        design=replace(design, known=design.known[:n_early]),
        names=replace(panel.names, periods=panel.names.periods[:n_early]),
    )
    # The cohorts keep their relative places, within the second half of the shorter panel.
    first = max(n_early // 2, design.n_known + design.anticipation + 1)
    starts = np.clip(
        np.round(sizes.index * n_early / design.n_periods).astype(int), first, n_early - 1
    )
    periods = early.names.periods
    return Experiment.of(
        early, starts, sizes, min(share, 0.5)
    ), f"all, in {listing(periods[:1])} to {listing(periods[-1:])}, before any is treated"


def _before(end: int, block: Block) -> list[Block]:
    outcome, *covariates = (values[:, :end] for values in block.series)
    seen = None if block.seen is None else block.seen[:, :end]
    return [
        replace(
            block, cohort=end, outcome=outcome, covariates=tuple(covariates), seen=seen, status=None
        )
    ]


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
    found = cells.numbers(values.reindex(block.units), "select_on")
    if np.isnan(found).any():
        raise InputError(
            f"select_on is missing for the units {listing(block.units[np.isnan(found)])}."
        )
    return found


def performance(draws: pd.DataFrame) -> pd.DataFrame:
    """One row for each method. A draw without an interval counts as failed."""
    rows = {}
    for method, every in draws.groupby("method", sort=False):
        found = every.dropna(subset=["estimate", "lower", "upper"])
        errors, covered = found["estimate"], (found["lower"] <= 0) & (found["upper"] >= 0)
        lengths, rmse = found["upper"] - found["lower"], np.sqrt((errors**2).mean())
        rows[method] = {
            "bias": errors.mean(),
            "bias_se": errors.sem(),
            "rmse": rmse,
            "rmse_se": (errors**2).sem() / (2 * rmse or np.nan),
            "coverage": covered.mean(),
            "coverage_se": covered.sem(),
            "length": lengths.mean(),
            "length_se": lengths.sem(),
            # An effect of either sign must push the interval off zero in 80% of the draws.
            "detectable": max((-found["lower"]).quantile(0.8), found["upper"].quantile(0.8)),
            "failed": len(every) - len(found),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
