"""Whether plans keep their promise: plan on the past of real panels, and run the next window."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from factorimpute import EstimationError, InputError, fimp, plan_study
from factorimpute.datasets import long_frame

from . import real_panels
from .common import parser, percent, show, simulate

N_TREATED, MOST_HISTORY = 4, 110
#: The random sets that are tried after a plan for them, and otherwise only for their error.
N_RANDOM, N_BESIDE = 6, 1
CALLS = {"Plans in percent": {"effects": "multiplicative"}, "Plans with no options": {}}
#: The days of a study whose running total is read every day.
N_LOOKS = 28


def sparse_counts() -> real_panels.Seasonal:
    """Forty markets, of which the typical one has an event in a week."""
    rng = np.random.default_rng(0)
    rates = np.exp(rng.normal(-2, 1, (40, 1)) + rng.normal(0, 0.2, 700))
    return real_panels.Seasonal("Sparse counts, simulated", 1.0 * rng.poisson(rates), 7, (7, 14))


def window(panel: real_panels.Seasonal, length: int, rng: np.random.Generator) -> np.ndarray:
    """A history that ends at a random date, and the periods of the study after it."""
    n_periods = panel.outcome.shape[1]
    start = rng.integers(min(n_periods * 2 // 3, MOST_HISTORY), n_periods - length + 1)
    return panel.outcome[:, max(start - MOST_HISTORY, 0) : start + length]


def treated_cells(y: np.ndarray, units: list[int], length: int) -> np.ndarray:
    """Flags for some units, which are numbered from 1, in the last periods."""
    in_study = np.arange(-y.shape[1], 0) >= -length
    return np.isin(np.arange(1, len(y) + 1), units)[:, None] & in_study


def study(y: np.ndarray, units: list[int], length: int, effect: float, options: dict) -> dict:
    """Without an effect, the error and a false alarm. Then whether a rise or a fall is found."""
    treated = treated_cells(y, units, length)
    try:
        res = fimp("y ~ treat", long_frame(y.shape, {"y": y, "treat": treated}), **options)
    except (EstimationError, InputError):
        return {"square": np.nan, "alarm": False, "rise": False, "fall": False}
    lower, upper = res.aggregate("overall").conf_int().to_numpy()[0]
    observed = y[treated].mean()
    # A conditional interval does not depend on the treated outcomes, so an effect only shifts it.
    shift = effect if not options or np.isinf(effect) else effect / 100 * observed
    error = res.att / (observed - res.att) if observed > res.att else np.nan
    found = {"rise": lower + shift > 0, "fall": upper - shift < 0} if np.isfinite(effect) else {}
    return {"square": error**2, "alarm": lower > 0 or upper < 0, **found}


def trial(panel: real_panels.Seasonal, rng: np.random.Generator) -> dict:
    """One plan at a random date, its chosen set's study, and those of some random sets."""
    length, call = int(rng.choice(panel.lengths[:2])), rng.choice([*CALLS])
    y, options = window(panel, length, rng), CALLS[call]
    history = long_frame(y[:, :-length].shape, {"y": y[:, :-length]})
    asked = {"n_treated": N_TREATED, "periods": length, "seed": int(rng.integers(1000))}
    plan = partial(plan_study, "y", history, progress=False, **asked, **options)
    searched = plan(choose="best")
    best, promised, n_random = searched.to_frame().iloc[0], np.inf, N_BESIDE
    if is_planned := rng.random() < 1 / 4:  # It costs the most, and serves several studies.
        promised, n_random = plan().to_frame()["mde"].item(), N_RANDOM
    drawn = [rng.choice(searched.eligible, N_TREATED, replace=False) for _ in range(n_random)]
    scores = {("Call", "name"): call, ("Chosen", "unbounded"): np.isinf(best["mde"])}
    scores["Random", "unbounded"] = np.isinf(promised) if is_planned else np.nan
    for name, effect, sets in (
        ("Chosen", best["mde"], [best["units"]]),
        ("Random", promised, drawn),
    ):
        own = pd.DataFrame([study(y, units, length, effect, options) for units in sets])
        own = own.reindex(columns=["square", "alarm", "rise", "fall"]).astype(float).mean()
        if np.isinf(effect):
            own[["rise", "fall"]] = np.nan
        scores |= {(name, column): value for column, value in own.items()}
    return scores


def two_cells(panel: real_panels.Seasonal, rng: np.random.Generator) -> dict:
    """A one-sided plan for two cells, and the readouts after lifts in the second cell alone."""
    length = int(rng.choice(panel.lengths[:2]))
    y, options = window(panel, length, rng), {"effects": "multiplicative"}
    history = long_frame(y[:, :-length].shape, {"y": y[:, :-length]})
    asked = {"n_treated": N_TREATED, "periods": length, "cells": 2, "alternative": "greater"}
    plan = plan_study("y", history, choose="best", progress=False, **asked, **options)
    frame = plan.to_frame()
    first, second = (treated_cells(y, units, length) for units in frame["units"])
    cell = np.broadcast_to(1 + second.any(axis=1, keepdims=True), y.shape)

    def lifts(lift: float) -> pd.DataFrame:
        columns = {"y": y * (1 + lift / 100 * second), "treat": first | second, "cell": cell}
        res = fimp("y ~ treat", long_frame(y.shape, columns), **options)
        return res.readout(by="cell", alternative="greater").to_frame().xs("lift", level=1)

    null, scores = lifts(0), {}
    for name, label, lift in (
        ("The second cell, on one side", 2, frame["mde"].iloc[1]),
        ("The difference, on two sides", "2 - 1", plan.differences["mde"].item()),
    ):
        scores[name, "alarm"] = null.loc[label, "lower"] > 0 or null.loc[label, "upper"] < 0
        scores[name, "rise"] = lifts(lift).loc[label, "lower"] > 0 if lift < np.inf else np.nan
    return scores


def looks(panel: real_panels.Seasonal, rng: np.random.Generator) -> dict:
    """False alarms in the running total of a study with no effect, by how it is read."""
    y = window(panel, N_LOOKS, rng)
    units = 1 + rng.choice(np.flatnonzero(y.all(axis=1)), N_TREATED, replace=False)
    data = long_frame(y.shape, {"y": y, "treat": treated_cells(y, units, N_LOOKS)})
    pvalues = fimp("y ~ treat", data).aggregate("time", scale="total").cumulative().pvalues
    return {name: alarm.item() for name, alarm in readings(pvalues.to_numpy()[None]).items()}


def readings(pvalues: np.ndarray) -> dict[str, np.ndarray]:
    """For each way to read them, which of some studies × days p-values raise an alarm."""
    weekly = pvalues[:, 6::7]
    return {
        "Every day": pvalues.min(axis=1) < 0.05,
        "Every week, at 5% over the number of looks": weekly.min(axis=1) < 0.05 / weekly.shape[1],
        "Once, at the end": pvalues[:, -1] < 0.05,
    }


def exact_readings() -> dict[str, np.ndarray]:
    """The same for an exact test on independent normal errors."""
    totals = np.random.default_rng(0).normal(size=(20_000, N_LOOKS)).cumsum(axis=1)
    return readings(2 * stats.norm.sf(np.abs(totals) / np.sqrt(np.arange(1, N_LOOKS + 1))))


def error_ratio(trials: pd.DataFrame) -> float:
    """The chosen sets' root mean squared error, over that of the random ones."""
    return np.sqrt(trials["Chosen", "square"].mean() / trials["Random", "square"].mean())


def row(title: str, trials: pd.DataFrame) -> dict:
    """One line of the table, for trials that are indexed by panel."""
    cells = {"Panel": title}
    for name in ("Random", "Chosen"):
        cells[f"{name}: found"] = percent(trials[name, "rise"])
        cells[f"{name}: false alarms"] = percent(trials[name, "alarm"])
    ratios = [error_ratio(own) for _, own in trials.groupby(level=0)]
    return cells | {"Chosen error over random": f"{np.exp(np.log(ratios).mean()):.2f}"}


def report_promises(real: pd.DataFrame, sparse: pd.DataFrame) -> None:
    """By panel, and then by the kind of call."""
    rows = [row(title, own) for title, own in real.groupby(level=0, sort=False)]
    rows += [row("All of those", real)]
    rows += [row(call, own) for call, own in real.groupby(real["Call", "name"])]
    show("Plans for four units", [*rows, row(sparse.index[0][0], sparse)])
    for title, trials in (("Real panels", real), ("Sparse counts", sparse)):
        for name, n_studies in (("Chosen", 1), ("Random", N_RANDOM)):
            own = trials[name]
            print(
                f"{title}, {name.lower()}: {n_studies * own['rise'].count()} studies, a fall found "
                f"in {percent(own['fall'])}%, no promise in {percent(own['unbounded'])}% of plans"
            )


def main(argv: list[str] | None = None) -> None:
    """Run the studies."""
    options = parser(__doc__)
    options.add_argument("--data", type=Path, required=True, help="the folder of reference data")
    args = options.parse_args(argv)
    panels = list(real_panels.in_levels(args.data))
    # A running total is read on the daily panels in which most units sell every day.
    daily, panels = (panels[:1], panels[-1:]) if args.quick else (panels[:5], panels)

    def on_each(draw: object, chosen: list, draws: int) -> pd.DataFrame:
        return pd.concat(
            {p.title: simulate(p.title, partial(draw, p), draws, args) for p in chosen}
        )

    real = on_each(trial, panels, 42)
    report_promises(real, real if args.quick else on_each(trial, [sparse_counts()], 42))
    cells = on_each(two_cells, panels, 8)
    rows = [
        {"Test": name, "Found": percent(own["rise"]), "False alarms": percent(own["alarm"])}
        for name, own in ((name, cells[name]) for name in cells.columns.unique(0))
    ]
    show(f"{len(cells)} plans for two cells", rows)
    alarms = on_each(looks, daily, 40)
    rows = [
        {"Read": name, "Exact test": percent(own), "Real panels": percent(alarms[name])}
        for name, own in exact_readings().items()
    ]
    show(f"{len(alarms)} running totals", rows)


if __name__ == "__main__":
    main()
