"""Running many small refits, with a progress bar and on any joblib backend."""

from collections.abc import Callable
from typing import Any

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from tqdm.auto import tqdm

from ..exceptions import InputError
from .checks import flag, whole_number

_BATCH = 25


def generator(seed: int, draw: int) -> np.random.Generator:
    """Each draw has its own stream, whichever worker runs it."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(draw,)))


def run(
    batch: Callable[[range], list[Any]], total: int, label: str, n_jobs: int | None, progress: bool
) -> list[Any]:
    """Call `batch` on ranges that cover `total` draws, and join the results in order."""
    if n_jobs is not None and whole_number("n_jobs", n_jobs, None) == 0:
        raise InputError("n_jobs must be a number of workers, or -1 for every core.")
    batches = [range(start, min(start + _BATCH, total)) for start in range(0, total, _BATCH)]
    results: list[Any] = []
    bar = tqdm(total=total, desc=label, unit="draw", disable=not flag("progress", progress))
    with bar, Parallel(n_jobs=n_jobs) as workers:
        # In rounds, since not every backend can yield results as they come.
        n_workers = effective_n_jobs(n_jobs)
        size = 1 if n_workers == 1 else 2 * n_workers
        for start in range(0, len(batches), size):
            for done in workers(map(delayed(batch), batches[start : start + size])):
                results += done
            bar.update(len(results) - bar.n)
    return results
