"""Fit 100 million rows of Parquet on a two-worker LocalCluster, then again while a worker dies."""

import os
import signal
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import numpy as np
from distributed import Client, LocalCluster
from tqdm.auto import trange

from factorimpute import datasets, fimp

from .common import parser, show
from .speed import national_survey

N_PERIODS = 12
COLUMNS = ["id", "time", "y", "first_treated", "w1", "w2"]
WHOLE, SPLIT, GAPS = "whole in each file", "split across files", "10% of rows missing"
PEOPLE = "individuals in 50 states"
#: The layout of the units, and the fit's options.
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "default": (WHOLE, {}),
    "split": (SPLIT, {}),
    "gaps": (GAPS, {}),
    "survey": (PEOPLE, {"panel": False}),
}


def write_files(folder: Path, n_files: int, n_units: int, seed: int, layout: str) -> float:
    """Write the panel, and return its true effect.

    Each file is simulated with its own period effects, which are taken out so that all share
    one model. Split units have their early and late periods in different files.
    """
    for k in trange(n_files, desc="Writing", leave=False):
        if layout == PEOPLE:
            data = national_survey(n_units * N_PERIODS, [seed, k])
            data.to_parquet(folder / f"{k:04d}.parquet", index=False)
            continue
        data = datasets.simulate_panel(n_units, N_PERIODS, seed=[seed, k])
        control_means = data[data["first_treated"].isna()].groupby("time")["y"].mean()
        rows = data.assign(
            id=data["id"] + k * n_units, y=data["y"] - data["time"].map(control_means)
        )[COLUMNS]
        if layout == GAPS:
            rows = rows[np.random.default_rng([seed, k]).random(len(rows)) > 0.1]
        for half, part in rows.groupby((rows["time"] > 6) & (layout == SPLIT)):
            part.to_parquet(folder / f"{int(half)}-{k:04d}.parquet", index=False)
    return data.attrs["att"]


def _fit(folder: Path, options: dict[str, Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    terms = "treat + x1 + x2 + x3 + x4 + x5" if "panel" in options else "cohort(first_treated)"
    fit = fimp(f"y ~ {terms} | w1 + w2", dd.read_parquet(folder), **options)
    return fit.aggregate("overall"), time.perf_counter() - start


def _peak_gigabytes() -> float:
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20


def main(argv: list[str] | None = None) -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.add_argument("--cases", nargs="*", choices=list(CASES), default=list(CASES))
    arguments.add_argument("--no-kill", action="store_true", help="skip the repeat")
    args = arguments.parse_args(argv)
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "8GB"}
    rows = []
    for case in args.cases[: 1 if args.quick else None]:
        layout, call = CASES[case]
        n_files, n_units = (2, 500) if args.quick else (93 if layout == GAPS else 84, 100_000)
        with (
            tempfile.TemporaryDirectory() as name,
            LocalCluster(**options, host="127.0.0.1", dashboard_address=None) as cluster,
            Client(cluster) as client,
        ):
            truth = write_files(Path(name), n_files, n_units, args.seed, layout)
            effect, seconds = _fit(Path(name), call)
            peak = max(client.run(_peak_gigabytes).values())
            row = {
                "Units": layout,
                "Options": ", ".join(f"`{key}={value!r}`" for key, value in call.items()) or "-",
                "Seconds": f"{seconds:.0f}",
                "Peak GB, one worker": f"{peak:.1f}",
                "Estimate": f"{effect.params.iloc[0]:.4f} ({effect.bse.iloc[0]:.4f})",
                "Truth": f"{truth:.4f}",
            }
            if not args.no_kill:
                victim = next(iter(client.run(os.getpid).values()))
                killer = threading.Timer(0.6 * seconds, os.kill, (victim, signal.SIGKILL))
                killer.start()
                again, longer = _fit(Path(name), call)
                killer.join()
                row["Seconds, worker killed"] = f"{longer:.0f}"
                row["Change"] = f"{abs(again.params - effect.params).iloc[0]:.0e}"
        rows.append(row)
    show("A quick check" if args.quick else "100 million rows", rows)


if __name__ == "__main__":
    main()
