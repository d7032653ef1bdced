"""Planning a study: how many units to treat, for how long, and which ones."""

import inspect
from collections.abc import Hashable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..api import fimp
from ..diagnostics.fake_policies import LEAST_CONTROLS, Method
from ..exceptions import EstimationError, InputError, InputWarning, Notice
from ..factors.registry import stage_options
from ..imputation.solution import FAILURES
from ..inference.estimates import COMPLETE
from ..model import read_call
from ..panel.blocks import Block
from ..panel.core import Panel
from ..reading.log import Log
from ..reading.terms.formula import with_treatment
from ..results.answers import sample_options
from ..sample import defaults
from ..tools import parallel
from ..tools.caller import issue
from ..tools.checks import choice, level, whole_number
from ..tools.linalg import Array
from ..tools.messages import count, listing, percent, quoted, suggestion, text
from .backtests import RESULTS, Backtest, Past, history_factors
from .plan import Plan, Question
from .search import Candidates, Constraints, SetErrors, best_set

#: For each way of choosing: the most windows, and the number of random sets to try. A search
#: has few of both, since it pays for each window twice. 180 sets fix the effect to about 2%.
_WINDOWS = {"random": 12, "given": 24, "best": 8}
_RANDOM_SETS = {"random": 180, "given": 36, "best": 14}
_FEWEST_FITS, _MOST_FITS = 3, 84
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
        The history, in which no unit is treated.
    periods, n_treated : int or list of int
        The lengths of the study, and the numbers of units to treat. With ``cluster=``, whole
        clusters are treated, counted and named.
    choose : {"random", "best"}
        Whether the units will be drawn at random, or are searched for.
    treated : list, optional
        A set of units to score, in place of `n_treated`.
    include, exclude : list, optional
        Units that a search must treat, and units that may not be treated. Those stay as controls.
    share : (float, float), optional
        For a search, the least and the most of the outcome that the treated units may hold.
    alpha, power : float
        The test's level, and the chance with which the effect should be detected.
    seed : int
        The result depends on it, but not on `n_jobs` or the order of the rows.
    n_jobs : int, optional
        As in joblib: -1 uses every core, and None one, or what ``parallel_config`` says.
    progress : bool
        Whether to show a progress bar.
    **options
        As in `fimp`, but with ``cov_type="conditional"`` as the default. Effects are in percent
        if you pass ``effects="multiplicative"``, and otherwise in the outcome's units.

    Returns
    -------
    Plan

    Examples
    --------
    >>> from factorimpute import datasets, plan_study
    >>> history = datasets.simulate_sales(20, 42, lift=0)
    >>> plan = plan_study("sales", history, treated=[1, 2], periods=7, unit="city", time="date",
    ...                   effects="multiplicative", progress=False)
    >>> plan.to_frame().shape
    (1, 8)
    """
    how = _way_of_choosing(choose, n_treated, treated, include, exclude, share)
    alpha = level(alpha)
    seed = whole_number("seed", seed)
    lengths = _whole_numbers("periods", periods)
    if not (isinstance(power, float) and alpha < power < 1):
        raise InputError(f"power must lie between alpha and 1, as 0.8 does, not {power!r}.")
    history, options = _read(formula, data, options)
    paths = Candidates.of(history)
    given = _positions(history, "treated", treated)
    if how == "given" and not len(given):
        raise InputError("treated is empty. Name at least one unit.")
    constraints = _constraints_of(history, include, exclude, share)
    constraints = _still_reporting(history, constraints, given, paths.stopped(lengths[-1]))
    sizes = _whole_numbers("n_treated", len(given) if how == "given" else n_treated)
    for size in sizes:
        _require_feasible(history, constraints, paths.shares(), size)
    _starts_of(history, lengths[-1], 1)

    jobs: list[tuple[str, Backtest]] = []
    chosen: dict[tuple[int, int], Array] = {}
    for length in lengths:
        starts = _starts_of(history, length, _WINDOWS[how])
        search = _searcher(history, paths, constraints, length, seed) if how == "best" else None
        for size in sizes:
            rng = np.random.default_rng([seed, size, length])
            pool = np.union1d(constraints.included, constraints.free)
            n_fits = np.clip(-(-_RANDOM_SETS[how] // _n_sets(pool, size)), _FEWEST_FITS, _MOST_FITS)
            at = ((np.arange(n_fits) + 0.5) * len(starts) / n_fits).astype(int)
            jobs += [("random", Backtest(t, length, _drawn(pool, size, rng))) for t in starts[at]]
            if how != "random":
                *past, final = (search(size, t) if search else given for t in (*starts, None))
                jobs += [
                    (how, Backtest(t, length, s[None])) for t, s in zip(starts, past, strict=True)
                ]
                chosen[size, length] = _within_limits(final, paths, constraints)
    rows = parallel.run(
        partial(_batch, history, jobs, alpha), len(jobs), "Backtests", n_jobs, progress
    )
    backtests = _for_whole_history(_frame(history, jobs, rows), history, paths)
    shares = {key: paths.shares()[own].sum() for key, own in chosen.items()}
    units = {key: history.labels[own].tolist() for key, own in chosen.items()}
    typical = paths.shares()[np.union1d(constraints.included, constraints.free)].mean()
    call = with_treatment(formula, "treat"), options
    question = Question(how, alpha, power, seed, history.panel.names, call, history.in_percent)
    return Plan(question, backtests, units, shares, typical)


def _way_of_choosing(
    choose: str, n_treated: Any, treated: Any, include: Any, exclude: Any, share: Any
) -> str:
    choice("choose", choose, ("random", "best"))
    constrained = any(given is not None for given in (include, exclude, share))
    if (n_treated is None) == (treated is None):
        raise InputError("Give either n_treated, the number of units, or treated, a list of them.")
    if treated is not None and (choose == "best" or constrained):
        raise InputError("treated fixes the set, so there is nothing to choose or to constrain.")
    if choose == "random" and not (include is None and share is None):
        raise InputError("include and share constrain a search, so pass choose='best'.")
    return choose if treated is None else "given"


def _read(formula: str, data: Any, options: dict[str, Any]) -> tuple[Past, dict[str, Any]]:
    """The history, and the `options` with those that it decides for the study."""
    call = inspect.signature(fimp).bind(formula, data, **options)
    call.apply_defaults()
    given = call.kwargs
    if given["control"] == "last":
        raise InputError("A plan has a single cohort, so control='last' does not apply.")
    stage, panel, log, adjust, _ = read_call(formula, data, given, history=True)
    panel.require_in_memory("A plan")
    panel, log = (panel, log) if adjust is None else adjust(panel, log)
    issue([*log.notices, *_require_untreated(panel, log)])
    panel = defaults.for_a_plan(stage, panel, log, given)
    cov_type = choice("cov_type", given["cov_type"] or "conditional", COMPLETE)
    decided = {"method": stage_options(stage, {})["method"], "cov_type": cov_type}
    if stage.adapts:
        settled = sample_options(panel, log.options)
        decided |= {name: settled[name] for name in ("effects", "season")}
    method = Method(stage, True, panel.design.notyet, cov_type)
    return Past.of(panel, method, given["effects"] == "multiplicative"), options | decided


def _n_sets(pool: Array, size: int) -> int:
    return int(np.clip(_TRIED_AT_ONCE * len(pool) // size, 1, _MOST_SETS))


def _drawn(pool: Array, size: int, rng: np.random.Generator) -> Array:
    return rng.choice(pool, (_n_sets(pool, size), size), replace=False)


def _searcher(
    history: Past, paths: Candidates, constraints: Constraints, length: int, seed: int
) -> Any:
    """From a number of units and a period to the set that a search would have chosen before it."""
    n_periods = history.panel.design.n_periods
    errors = {}
    anyone = np.lexsort([paths.outcome.sum(axis=1), np.count_nonzero(paths.exposure, axis=1)])[-1:]
    try:
        on_past = history.weights_on_past(Backtest(n_periods - length, length, anyone[None]))
    except FAILURES as error:
        raise EstimationError(f"The study cannot be fitted on the history. {error}") from error

    def search(size: int, end: int | None) -> Array:
        end = n_periods if end is None else end
        if end not in errors:
            errors[end] = SetErrors.of(paths, end, on_past, length)
        rng = np.random.default_rng([seed, size, length, end])
        # Units that have stopped, or have had nothing but zeros, only look quiet.
        idle = paths.stopped(length, end) | ~paths.outcome[:, :end].any(axis=1)
        active = constraints.free[~idle[constraints.free]]
        enough = len(active) + len(constraints.included) >= size
        among = constraints._replace(free=active) if enough else constraints
        return best_set(errors[end], paths.shares(end), among, size, rng)

    return search


def _within_limits(chosen: Array, paths: Candidates, constraints: Constraints) -> Array:
    share = paths.shares()[chosen].sum(keepdims=True)
    if constraints.missed_by(share)[0] > 1e-12:
        raise InputError(
            f"The search found no set of {len(chosen)} that meets share={constraints.share}. The "
            f"nearest holds {percent(share[0])} of the outcome, so widen the limits to that."
        )
    return chosen


def _batch(history: Past, jobs: list[tuple[str, Backtest]], alpha: float, at: range) -> list:
    return [history.run(jobs[j][1], alpha) for j in at]


def _frame(history: Past, jobs: list[tuple[str, Backtest]], results: list[list]) -> pd.DataFrame:
    """One row for each set in each backtest."""
    periods = history.panel.names.periods
    rows = [
        (len(own), length, how, start, periods[start], history.labels[own].tolist(), *row)
        for (how, (start, length, sets)), rows in zip(jobs, results, strict=True)
        for own, row in zip(sets, rows, strict=True)
    ]
    columns = ["n_treated", "periods", "sets", "start", "first_period", "units", *RESULTS]
    return pd.DataFrame(rows, columns=columns)


def _for_whole_history(backtests: pd.DataFrame, history: Past, paths: Candidates) -> pd.DataFrame:
    """Add the `scale` that takes each backtest to the real study, which has more earlier periods.

    Only a plain difference in differences needs one. Other methods choose their own weights.
    """
    design = history.panel.design
    backtests["scale"] = 1.0
    if history.method.stage.n_factors == 0 and design.n_known == 1 and not design.season:
        residuals = paths.residuals(design.n_periods)[1]
        for length, own in backtests.groupby("periods") if residuals.any() else ():
            backtests.loc[own.index, "scale"] = history_factors(residuals, design, length)[
                own["start"]
            ]
    return backtests


def _whole_numbers(name: str, values: Any) -> list[int]:
    """One positive integer or several, in order."""
    values = (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )
    if not values:
        raise InputError(f"{name} is empty. Give a number, or a list of them.")
    return sorted({whole_number(name, value, 1) for value in values})


def _starts_of(history: Past, length: int, most: int) -> Array:
    """The first periods of at most so many windows, spread over the second half of the history."""
    n_periods = history.panel.design.n_periods
    if n_periods < 2 * length + _SPARE_PERIODS:
        longest = (n_periods - _SPARE_PERIODS) // 2
        shorter = f", or a study of at most {count(longest, 'period')}" if longest > 0 else ""
        raise InputError(
            f"The history has {count(n_periods, 'period')}, too few to try a study of {length}. "
            f"That takes a history of at least {2 * length + _SPARE_PERIODS}{shorter}."
        )
    return np.unique(np.linspace(n_periods // 2, n_periods - length, most).round().astype(int))


def _positions(history: Past, name: str, labels: Any) -> Array:
    """Where some units stand among the history's."""
    if labels is None:
        return np.zeros(0, dtype=int)
    several = isinstance(labels, Iterable) and not isinstance(labels, str)
    known = {label: at for at, label in enumerate(history.labels)}
    labels = (
        list(labels)
        if several and not (isinstance(labels, tuple) and labels in known)
        else [labels]
    )
    if unknown := [v for v in labels if not (isinstance(v, Hashable) and v in known)]:
        names = history.panel.names
        like = history.labels[:1].tolist()
        raise InputError(
            f"{name} names {quoted(unknown)}, which is not among the usable values of "
            f"{names.unit if names.cluster is None else names.cluster!r}. "
            f"{suggestion(unknown[0], history.labels)} Give them in a flat list such as {like}. If "
            "a unit was dropped, a warning has said why."
        )
    return np.unique([known[label] for label in labels]).astype(int)


def _constraints_of(history: Past, include: Any, exclude: Any, share: Any) -> Constraints:
    """From the user's labels and limits."""
    included, excluded = (
        _positions(history, "include", include),
        _positions(history, "exclude", exclude),
    )
    if len(both := np.intersect1d(included, excluded)):
        raise InputError(f"{listing(history.labels[both])} is in both include and exclude.")
    if share is not None:
        try:
            low, high = share = tuple(map(float, share))
        except (TypeError, ValueError):
            low = high = np.nan
        if not 0 <= low < high <= 1:
            raise InputError(
                f"share must be a lower and an upper limit such as (0.05, 0.2), not {share!r}."
            )
    free = np.setdiff1d(np.arange(len(history.labels)), np.append(included, excluded))
    return Constraints(included, free, share)


def _still_reporting(
    history: Past, constraints: Constraints, given: Array, stopped: Array
) -> Constraints:
    """Keep the units that have `stopped` out of the choice, and refuse any that were named."""
    named = np.append(constraints.included, given)
    free = constraints.free
    finding = "The last periods of the history, as many as the study has, have no row for"
    if stopped[named].any():
        lost = listing(history.labels[named[stopped[named]]])
        raise InputError(f"{finding} {lost}, which a study could not measure. Name other units.")
    if stopped[free].any() and not len(given):
        lost = listing(history.labels[free[stopped[free]]])
        issue(
            [Notice(InputWarning, "stopped", f"{finding} {lost}, which the plan does not treat.")]
        )
    return constraints._replace(free=free[~stopped[free]])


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


def _require_feasible(history: Past, constraints: Constraints, shares: Array, size: int) -> None:
    """Refuse a number of units that no set can have, or none within the limits on the share."""
    included, free, limits = constraints
    most = min(len(history.labels) - LEAST_CONTROLS, len(included) + len(free))
    if not len(included) <= size <= most:
        works = f"From {max(len(included), 1)} to {most} would work."
        raise InputError(
            f"No set of {size} can be treated: {len(included)} must be, {len(free)} more may be, "
            f"and at least {LEAST_CONTROLS} of the {len(history.labels)} must stay as controls. "
            + (works if max(len(included), 1) <= most else "Add units, or relax the constraints.")
        )
    if limits is None:
        return
    if np.isnan(shares).any():
        raise InputError("share needs an outcome that is never negative, such as sales.")
    ranked = np.sort(shares[free])
    n_free = size - len(included)
    lowest, highest = (
        shares[included].sum() + part[:n_free].sum() for part in (ranked, ranked[::-1])
    )
    if highest < limits[0] or lowest > limits[1]:
        raise InputError(
            f"No set of {size} meets share={limits}: such sets hold from {percent(lowest)} to "
            f"{percent(highest)} of the outcome. Change the limits, or the number of units."
        )
