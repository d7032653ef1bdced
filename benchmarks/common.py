"""What the studies share: their command line, seeded draws, and Markdown output."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm.auto import tqdm

from factorimpute import Effects, FactorImputeWarning, fimp

#: A study of one estimator leaves nothing for the data to decide, unless it says so.
PLAIN = {
    "method": "qld",
    "missing": "drop",
    "control": "never",
    "effects": "twoway",
    "season": False,
    "cov_type": "robust",
}
plain_fit = partial(fimp, **PLAIN)

QUICK_DRAWS = 2
_BATCH = 20


def parser(description: str | None) -> argparse.ArgumentParser:
    """The options that every study has."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="a tiny run, to check that it works")
    options.add_argument("--draws", type=int, help="draws for each design")
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--jobs", type=int, default=-1, help="worker processes")
    return options


def simulate(
    label: str, draw: Callable[[np.random.Generator], Any], draws: int, args: argparse.Namespace
) -> pd.DataFrame:
    """One row for each draw, from a function that returns a dict. Each draw has its own seed."""
    draws = QUICK_DRAWS if args.quick else args.draws or draws
    batches = [range(start, min(start + _BATCH, draws)) for start in range(0, draws, _BATCH)]
    workers = Parallel(1 if args.quick else args.jobs, return_as="generator")
    rows = []
    with tqdm(total=draws, desc=label, leave=False) as bar:
        for done in workers(delayed(_batch)(draw, args.seed, batch) for batch in batches):
            rows += done
            bar.update(len(done))
    frame = pd.DataFrame(rows)
    if isinstance(frame.columns[0], tuple):
        frame.columns = pd.MultiIndex.from_tuples(frame.columns)
    return frame


def _batch(draw: Callable[[np.random.Generator], Any], seed: int, numbers: range) -> list[Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FactorImputeWarning)
        return [draw(np.random.default_rng([seed, number])) for number in numbers]


def covers(effects: Effects, truth: Any, uniform: bool = False) -> pd.Series:
    """Whether each 95% interval holds the true value."""
    bounds = effects.conf_int(uniform=uniform)
    truth = pd.Series(truth).reindex(bounds.index) if isinstance(truth, dict) else truth
    return (bounds[0] <= truth) & (truth <= bounds[1])


def percent(flags: Any) -> str:
    """The share of true flags, leaving out missing ones."""
    flags = pd.Series(flags, dtype=float).dropna()
    return f"{100 * flags.mean():.1f}" if len(flags) else "-"


def show(title: str, rows: list[dict[str, Any]]) -> None:
    """Print a Markdown table."""
    frame = pd.DataFrame(rows, dtype=object).fillna("-")
    lines = [list(frame.columns), ["---"] * frame.shape[1], *frame.to_numpy().tolist()]
    print(f"\n{title}\n")
    for line in lines:
        print("| " + " | ".join(map(str, line)) + " |", flush=True)


def errors(fits: dict[str, Any], truth: list[float]) -> dict[tuple[str, int], float]:
    """Each fit's error at event times 0, 1, and so on."""
    paths = {name: fit.aggregate("event").params for name, fit in fits.items()}
    return {
        (name, e): path[e] - value for name, path in paths.items() for e, value in enumerate(truth)
    }


def triple(values: Any) -> str:
    """Several numbers in one cell."""
    return ", ".join(f"{value:.2f}" for value in values)


def bias_and_mse(draws: pd.DataFrame) -> dict[str, str]:
    """The mean and the mean square of each column of errors."""
    return {"Bias": triple(draws.mean()), "MSE": triple((draws**2).mean())}
