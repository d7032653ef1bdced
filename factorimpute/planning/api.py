"""Planning a study: how many units to treat, for how long, and which ones."""

import inspect
import math
from collections.abc import Mapping
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from ..api import fimp
from ..diagnostics.fake_policies import Method
from ..exceptions import (
    SEE_DROPPED,
    DroppedDataWarning,
    EstimationError,
    InputError,
    InputWarning,
    Notice,
)
from ..factors.registry import stage_options
from ..imputation.solution import FAILURES
from ..inference.estimates import COMPLETE
from ..model import read_call
from ..panel.blocks import Block
from ..panel.core import Panel
from ..percentages import seems_transformed
from ..reading.log import Log
from ..reading.terms.formula import with_treatment
from ..results.answers import sample_options
from ..sample import defaults
from ..tools import parallel
from ..tools.caller import issue
from ..tools.checks import choice, is_number, two_sided_level, whole_number
from ..tools.linalg import Array
from ..tools.messages import count, quoted, text
from . import constraints as limits
from .backtests import RESULTS, Backtest, Past, history_factors
from .candidates import Candidates, ratio
from .constraints import Constraints
from .plan import KEYS, Plan, Question
from .search import SetErrors, best_sets, random_sets

#: For each way of choosing: the most windows, how many random sets to try, and the most fits
#: to spend on those. A search has few of each, since it pays for each window twice.
_WINDOWS = {"random": 12, "given": 24, "best": 8}
_RANDOM_SETS = {"random": 180, "given": 36, "best": 8}
_FEWEST_FITS, _MOST_FITS = 3, {"random": 48, "given": 12, "best": 8}
#: One fit tries as many random sets as take up this share of the units, but no more than so many.
#: The others are then a little fewer than the real study's controls.
_TRIED_AT_ONCE, _MOST_SETS = 0.2, 12
#: A history needs twice a study's length and this many periods more, to give three windows.
_SPARE_PERIODS = 3


def plan_study(
    formula: str,
    data: Any,
    *,
    periods: Any,
    n_treated: Any = None,
    choose: str = "random",
    treated: Any = None,
    include: Any = None,
    exclude: Any = None,
    share: tuple[float, float] | None = None,
    cells: int = 1,
    cost: float | None = None,
    alternative: str = "two-sided",
    alpha: float = 0.05,
    power: float = 0.8,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Plan:
    """Find the smallest effect that a study would detect, by trying it out on past windows.

    Parameters
    ----------
    formula : str
        `fimp`'s formula without the treatment, as in ``"y"``, ``"y | w1"`` or ``"y ~ x | w1"``.
    data : pandas, Polars or Arrow table
        The history, in which no unit is treated. Set an earlier campaign's outcomes to NaN.
    periods, n_treated : int or list of int
        The lengths of the study, and the numbers of units to treat in each cell. With
        ``cluster=``, whole clusters are treated, counted and named.
    choose : {"random", "best"}
        Whether the units will be drawn at random, or are searched for.
    treated : list, optional
        A set of units to score, in place of `n_treated`. With several cells, a list for each.
    include, exclude : list, optional
        Units that a search must treat, and units that may not be treated. Those stay as controls.
    share : (float, float), optional
        For a search, the least and the most of the outcome that each cell may hold.
    cells : int
        The number of disjoint groups to treat, which share the controls.
    cost : float, optional
        The spend that you expect to buy one more unit of the outcome. It gives the budget.
    alternative : {"two-sided", "greater", "less"}
        Whether the study will look for any change, only for a rise, or only for a fall.
    alpha, power : float
        The test's level, and the chance with which the effect should be detected.
    seed : int
        The result depends on it, but not on `n_jobs` or the order of the rows.
    n_jobs : int, optional
        As in joblib: -1 uses every core, and None one, or what ``parallel_config`` says.
    progress : bool
        Whether to show a progress bar.
    **options
        As in `fimp`, and with its defaults. Effects are in percent if you pass
        ``effects="multiplicative"``, and otherwise in the outcome's units.

    Returns
    -------
    Plan

    Examples
    --------
    >>> from factorimpute import datasets, plan_study
    >>> history = datasets.simulate_sales(20, 42, lift=0)
    >>> plan = plan_study("sales", history, treated=[1, 2], periods=7, unit="city", time="date",
    ...                   effects="multiplicative", cost=0.5, progress=False)
    >>> plan.to_frame().columns[-2:].tolist()
    ['total', 'budget']
    """
    how = _way_of_choosing(choose, n_treated, treated, include, exclude, share)
    two_sided_level(alpha, alternative)
    seed = whole_number("seed", seed)
    n_cells = whole_number("cells", cells, 1)
    lengths = _whole_numbers("periods", periods)
    if not (isinstance(power, float) and alpha < power < 1):
        raise InputError(f"power must lie between alpha and 1, as 0.8 does, not {power!r}.")
    if cost is not None and not (is_number(cost) and cost > 0):
        raise InputError(f"cost must be a number above 0, and finite, not {cost!r}.")
    history, options, left_out = _read(formula, data, options)
    names = history.panel.names
    if cost is not None and seems_transformed(names.outcome):
        raise InputError(
            f"A budget needs a total, and effects on {names.outcome} do not add up to one. Plan "
            "the outcome in levels with effects='multiplicative', or leave out cost=."
        )
    if cost is not None and names.weights is not None:
        raise InputError(
            f"The total counts each row times its {names.weights}, so it is not what a budget "
            "buys. Leave out weights= or cost=."
        )
    paths = Candidates.of(history, lengths[-1])
    given = limits.given_sets(history, treated, n_cells)
    seen = np.all([paths.cells.any(axis=0), *(paths.cells[s].any(axis=0) for s in given)], axis=0)
    windows = {length: _starts_of(seen, length, _WINDOWS[how]) for length in lengths}
    constraints = limits.constraints_of(history, include, exclude, share)
    constraints, notices = limits.in_business(history, paths, constraints, given, lengths[-1])
    issue(notices)
    sizes = _whole_numbers("n_treated", max(map(len, given)) if given else n_treated)
    for size in sizes:
        limits.require_feasible(history, constraints, paths.shares(), size, n_cells)

    jobs: list[tuple[str, Backtest]] = []
    chosen: dict[tuple[int, int, int], Array] = {}
    for length, starts in windows.items():
        search = _searcher(history, paths, constraints, length, seed) if how == "best" else None
        for size in sizes:
            rng = np.random.default_rng([seed, size, length])
            shape = (_n_sets(constraints, size, n_cells), size)
            n_needed = math.ceil(_RANDOM_SETS[how] * n_cells / shape[0])
            n_fits = np.clip(n_needed, _FEWEST_FITS, _MOST_FITS[how])
            for start in starts[((np.arange(n_fits) + 0.5) * len(starts) / n_fits).astype(int)]:
                sets = random_sets(paths.shares(), constraints, shape, rng)
                jobs.append(("random", Backtest(start, length, sets, n_cells)))
            if how == "random":
                continue
            *past, final = (search(n_cells, size, t) if search else given for t in (*starts, None))
            if search:
                limits.require_within_limits(np.array(final), paths.shares(), constraints)
            for start, winners in zip(starts, past, strict=True):
                jobs.append((how, Backtest(start, length, winners, n_cells)))
            chosen |= {(len(own), length, cell): own for cell, own in enumerate(final, 1)}
    run = partial(_batch, history, jobs, alpha, alternative)
    backtests = _frame(history, jobs, parallel.run(run, len(jobs), "Backtests", n_jobs, progress))
    backtests = _for_the_study(backtests, history, paths, chosen, constraints)

    remarks = [notice.finding for notice in (*left_out, *notices)]
    call = with_treatment(formula, "treat"), options
    test = alpha, power, alternative, cost
    question = Question(how, *test, seed, names, call, history.in_percent, remarks)
    units = {key: history.labels[own].tolist() for key, own in chosen.items()}
    eligible = history.labels[np.union1d(constraints.included, constraints.free)].tolist()
    return Plan(question, backtests, units, eligible)


def _way_of_choosing(
    choose: str, n_treated: Any, treated: Any, include: Any, exclude: Any, share: Any
) -> str:
    choice("choose", choose, ("random", "best"))
    constrained = any(given is not None for given in (include, exclude, share))
    if any(isinstance(given, Mapping) for given in (treated, include, exclude)):
        raise InputError("Name units in a list, not a dict. For cells, pass list(cells.values()).")
    if (n_treated is None) == (treated is None):
        raise InputError("Give either n_treated, the number of units, or treated, a list of them.")
    if treated is not None and (choose == "best" or constrained):
        raise InputError("treated fixes the set, so there is nothing to choose or to constrain.")
    if choose == "random" and not (include is None and share is None):
        raise InputError("include and share constrain a search, so pass choose='best'.")
    return choose if treated is None else "given"


def _read(formula: str, data: Any, options: dict) -> tuple[Past, dict, list[Notice]]:
    """The history, the `options` with those that it decides, and what it leaves out."""
    call = inspect.signature(fimp).bind(formula, data, **options)
    call.apply_defaults()
    given = call.kwargs
    if given["control"] == "last":
        raise InputError("A plan has a single cohort, so control='last' does not apply.")
    stage, panel, log, adjust, _ = read_call(formula, data, given, history=True)
    panel.require_in_memory("A plan")
    panel, log = (panel, log) if adjust is None else adjust(panel, log)
    # A plan has no `dropped` to point to.
    notices = [n._replace(advice=n.advice.removesuffix(SEE_DROPPED).strip()) for n in log.notices]
    issue([*notices, *_require_untreated(panel, log)])
    panel = defaults.for_a_plan(stage, panel, log, given)
    cov_type = choice("cov_type", given["cov_type"] or "conditional", COMPLETE)
    decided = {"method": stage_options(stage, {})["method"]}
    if stage.adapts:
        settled = sample_options(panel, log.options)
        decided |= {name: settled[name] for name in ("effects", "season")}
    method = Method(stage, True, panel.design.notyet, cov_type)
    in_percent, fixed = given["effects"] == "multiplicative", given["cov_type"] is not None
    left_out = [notice for notice in log.notices if notice.category is DroppedDataWarning]
    return Past.of(panel, method, in_percent, fixed), options | decided, left_out


def _n_sets(constraints: Constraints, size: int, n_cells: int) -> int:
    """How many random sets one fit tries: whole studies, and only one if the choice is limited."""
    if len(constraints.included) or constraints.share:
        return n_cells
    at_once = min(int(_TRIED_AT_ONCE * len(constraints.free) // size), _MOST_SETS)
    return n_cells * max(at_once // n_cells, 1)


def _searcher(
    history: Past, paths: Candidates, constraints: Constraints, length: int, seed: int
) -> Any:
    """From the cells' number and size, and a period, to what a search would choose before it."""
    n_periods = history.panel.design.n_periods
    errors = {}
    anyone = np.lexsort([paths.outcome.sum(axis=1), np.count_nonzero(paths.exposure, axis=1)])[-1:]
    try:
        on_past = history.weights_on_past(Backtest(n_periods - length, length, anyone[None]))
    except FAILURES as error:
        raise EstimationError(f"The study cannot be fitted on the history. {error}") from error

    def search(n_cells: int, size: int, end: int | None) -> Array:
        end = n_periods if end is None else end
        if end not in errors:
            errors[end] = SetErrors.of(paths, end, on_past, length)
        rng = np.random.default_rng([seed, size, length, end])
        # Units that have stopped, or have had nothing but zeros, only look quiet.
        idle = paths.stopped(length, end) | ~paths.outcome[:, :end].any(axis=1)
        active = constraints.free[~idle[constraints.free]]
        enough = len(active) + len(constraints.included) >= n_cells * size
        among = constraints._replace(free=active) if enough else constraints
        return best_sets(errors[end].with_each, paths.shares(end), among, (n_cells, size), rng)

    return search


def _batch(
    history: Past, jobs: list[tuple[str, Backtest]], alpha: float, alternative: str, at: range
) -> list[tuple[Array, str]]:
    return [history.run(jobs[j][1], alpha, alternative) for j in at]


def _frame(
    history: Past, jobs: list[tuple[str, Backtest]], results: list[tuple[Array, str]]
) -> pd.DataFrame:
    """One row for each set in each backtest, and one for each difference between cells."""
    periods, rows = history.panel.names.periods, []
    for (how, backtest), (figures, reason) in zip(jobs, results, strict=True):
        start, length, sets, n_cells = backtest
        for row, number in enumerate([*range(len(sets)), *backtest.pairs[0]]):
            own = sets[number]
            study = (len(own), length, number % n_cells + 1, row >= len(sets), how)
            window = (start, periods[start], history.labels[own].tolist(), own)
            failure = reason if np.isnan(figures[row, 1:]).any() else ""
            rows.append((*study, *window, *figures[row], history.cov_type(backtest), failure))
    columns = [*KEYS, "difference", "sets", "start", "first_period", "units", "positions"]
    return pd.DataFrame(rows, columns=[*columns, *RESULTS, "cov_type", "failure"])


def _for_the_study(
    backtests: pd.DataFrame, history: Past, paths: Candidates, chosen: dict, allowed: Constraints
) -> pd.DataFrame:
    """Add the facts about the real study that each backtest stands for.

    Its `scale` has two parts. A plain difference in differences will weight more earlier periods,
    where other methods choose their own weights. And a lift that is stated in the outcome's units
    grows with the units' level, which is not now what it was, least of all for a search's winners.
    """
    design, shares = history.panel.design, paths.shares()
    plain = history.method.stage.n_factors == 0 and design.n_known == 1 and not design.season
    residuals = paths.residuals(design.n_periods)[1]
    for length, own in backtests.groupby("periods"):
        expected = cache(partial(paths.expected, length))
        outcome, cells = expected(design.n_periods)
        totals = outcome / 100 if history.in_percent else cells
        chances = paths.chance_of_nothing(length) * design.multiplicative
        scales = np.ones(design.n_periods)
        if plain and residuals.any():
            scales = history_factors(residuals, design, length)
        facts = []
        for row in own.itertuples():
            at = row.positions if row.sets == "random" else chosen[row.n_treated, length, row.cell]
            scale, now = scales[row.start], ratio(outcome[at].sum(), cells[at].sum())
            then = ratio(*(part[row.positions].sum() for part in expected(row.start)))
            if design.multiplicative and not history.in_percent and min(now, then) > 0:
                scale *= now / then
            # The mean over all free draws is known, and steadier than that of the draws made.
            is_free = row.sets == "random" and not (len(allowed.included) or allowed.share)
            sums = (len(at) * x[allowed.free if is_free else at].mean() for x in (shares, totals))
            facts.append((scale, *sums, chances[at].prod()))
        backtests.loc[own.index, ["scale", "share", "total_of_one", "chance_of_nothing"]] = facts
    return backtests.drop(columns=["positions", "imputed"])


def _whole_numbers(name: str, values: Any) -> list[int]:
    """One positive integer or several, in order."""
    values = list(values) if pd.api.types.is_list_like(values) else [values]
    if not values:
        raise InputError(f"{name} is empty. Give a number, or a list of them.")
    return sorted({whole_number(name, value, 1) for value in values})


def _starts_of(seen: Array, length: int, most: int) -> Array:
    """The first periods of at most so many windows, spread over the second half of the history.

    If it can, it takes only windows whose periods are all flagged as `seen`.
    """
    n_periods = len(seen)
    if n_periods < 2 * length + _SPARE_PERIODS:
        longest = (n_periods - _SPARE_PERIODS) // 2
        shorter = f", or a study of at most {count(longest, 'period')}" if longest > 0 else ""
        raise InputError(
            f"The history has {count(n_periods, 'period')}, too few to try a study of {length}. "
            f"That takes a history of at least {2 * length + _SPARE_PERIODS}{shorter}."
        )
    starts = np.arange(n_periods // 2, n_periods - length + 1)
    whole = sliding_window_view(seen, length)[starts].all(axis=1)
    starts = starts[whole] if whole.sum() >= _SPARE_PERIODS else starts
    return np.unique(starts[np.linspace(0, len(starts) - 1, most).round().astype(int)])


def _require_untreated(panel: Panel, log: Log) -> list[Notice]:
    """Refuse a baseline variable from the backtests' future, and warn of a likely treatment."""
    periods = panel.names.periods
    if log.latest_baseline >= (first := len(periods) // 2) > 0:
        raise InputError(
            f"at() reads a period after the first backtest starts, in {text(periods[first])}, so "
            "the backtests would know their own outcomes. Name an earlier period."
        )

    def unlike_a_status(block: Block) -> Array:
        seen = block.seen_cells
        fell = (np.maximum.accumulate(x * seen, axis=1) != x for x in block.covariates)
        pairs = zip(block.covariates, fell, strict=True)
        return np.array([np.sum(seen & (falls | (x != 0) & (x != 1))) for x, falls in pairs])

    like = np.array(panel.names.covariates)[panel.sum(unlike_a_status) == 0]
    finding = f"{quoted(like)} is read as a covariate, but it looks like a treatment."
    advice = (
        "If it is the study's own, leave it out of the formula, and its periods out of the data."
    )
    return [Notice(InputWarning, "treatment in a history", finding, advice)] if len(like) else []
