"""Fit 100 million rows of Parquet on a two-worker LocalCluster, then again while a worker dies."""

import os
import signal
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import dask.dataframe as dd
from distributed import Client, LocalCluster
from tqdm.auto import trange

from factorimpute import datasets, fimp

from .common import parser, show

N_PERIODS = 12
COLUMNS = ["id", "time", "y", "treat", "w1", "w2"]


def write_files(folder: Path, n_files: int, n_units: int, seed: int, scattered: bool) -> float:
    """Write the panel, and return its true effect.

    Each file is simulated with its own period effects, which are taken out so that all share
    one model. If `scattered`, every unit's early and late periods go to different files.
    """
    for k in trange(n_files, desc="Writing", leave=False):
        data = datasets.simulate_panel(n_units, N_PERIODS, seed=[seed, k])
        control_means = data[data["first_treated"].isna()].groupby("time")["y"].mean()
        rows = data.assign(
            id=data["id"] + k * n_units, y=data["y"] - data["time"].map(control_means)
        )[COLUMNS]
        for half, part in rows.groupby((rows["time"] > 6) & scattered):
            part.to_parquet(folder / f"{int(half)}-{k:04d}.parquet", index=False)
    return data.attrs["att"]


def _fit(folder: Path) -> tuple[Any, float]:
    start = time.perf_counter()
    fit = fimp("y ~ treat | w1 + w2", dd.read_parquet(folder))
    return fit.aggregate("overall"), time.perf_counter() - start


def _peak_gigabytes() -> float:
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20


def main(argv: list[str] | None = None) -> None:
    """Run the benchmark."""
    args = parser(__doc__).parse_args(argv)
    n_files, n_units = (2, 500) if args.quick else (84, 100_000)
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "4GB"}
    rows = []
    for scattered in (False,) if args.quick else (False, True):
        with (
            tempfile.TemporaryDirectory() as name,
            LocalCluster(**options, host="127.0.0.1", dashboard_address=None) as cluster,
            Client(cluster) as client,
        ):
            truth = write_files(Path(name), n_files, n_units, args.seed, scattered)
            effect, seconds = _fit(Path(name))
            peak = max(client.run(_peak_gigabytes).values())
            victim = next(iter(client.run(os.getpid).values()))
            killer = threading.Timer(0.6 * seconds, os.kill, (victim, signal.SIGKILL))
            killer.start()
            again, longer = _fit(Path(name))
            killer.join()
        rows.append(
            {
                "Units": "split across files" if scattered else "whole in each file",
                "Seconds": f"{seconds:.0f}",
                "Peak GB, one worker": f"{peak:.1f}",
                "Estimate": f"{effect.params.iloc[0]:.4f} ({effect.bse.iloc[0]:.4f})",
                "Truth": f"{truth:.4f}",
                "Seconds, worker killed": f"{longer:.0f}",
                "Change": f"{abs(again.params - effect.params).iloc[0]:.0e}",
            }
        )
    show(f"{n_files * n_units * N_PERIODS:,} rows", rows)


if __name__ == "__main__":
    main()
