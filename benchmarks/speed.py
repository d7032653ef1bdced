"""Time factorimpute beside its peers, on the same frames in one run.

Each contender runs in a forked process, after a warm-up on a small frame. The time is the best of
all its repeats, and the memory is its peak resident size above that before the first. Linux only.
"""

import ctypes
import gc
import multiprocessing
import os
import platform
import time
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from factorimpute import datasets

from . import fect
from .common import parser, show
from .contenders import DAILY, GAPS, GRAVITY, LARGE, PEERS, PLAN, PROXY, STAGGERED, SURVEY
from .real_panels import read

Contender = Callable[[pd.DataFrame], object]


def panel(
    n_units: int, n_periods: int = 12, n_cohorts: int = 3, gaps: bool = False
) -> pd.DataFrame:
    """A simulated panel, with the dates of adoption that the peers need."""
    starts = np.linspace(n_periods // 5 + 1, n_periods, n_cohorts).astype(int)
    shape = {} if n_cohorts == 3 else {"cohorts": starts}
    data = datasets.simulate_panel(n_units, n_periods, **shape, seed=0)
    data["cohort"] = data.pop("first_treated").fillna(0).astype(int)
    data = data.drop(columns=["x", "true_effect"])
    data.attrs = {}
    if gaps:
        return data[np.random.default_rng(0).random(len(data)) > 0.1].reset_index(drop=True)
    return data


def large(n_units: int, n_periods: int, n_states: int = 1, n_cohorts: int = 1) -> pd.DataFrame:
    """A tenth of the units are treated in the last month, or half in several cohorts."""
    rng = np.random.default_rng(0)
    unit, time = np.divmod(np.arange(n_units * n_periods), n_periods)
    starts = np.linspace(n_periods // 5, n_periods - 1, n_cohorts).astype(int)
    first = np.where(unit < n_units / 2, starts[unit // n_states % n_cohorts], 0)
    if n_cohorts == 1:
        first = np.where(unit < n_units / 10, n_periods - min(28, n_periods // 3), 0)
    outcome = rng.normal(size=len(unit)) + rng.normal(size=n_units)[unit] * np.sin(time)
    columns = {"id": unit, "time": time, "state": unit % n_states, "cohort": first, "y": outcome}
    return pd.DataFrame(columns).assign(time=time + 1)


def national_survey(n_rows: int, seed: Any = 0) -> pd.DataFrame:
    """People in 50 states and 20 years, in no order, with five covariates."""
    cells = datasets.simulate_panel(50, 20, cohorts=[10, 13, 16], effect=0, seed=0)
    cells["y"] += cells["treat"] - cells["true_effect"]
    rng = np.random.default_rng(seed)
    cell = rng.integers(len(cells), size=n_rows)
    columns = {
        name: cells[name].to_numpy()[cell] for name in ("id", "time", "y", "treat", "w1", "w2")
    }
    columns["y"] += rng.normal(size=n_rows)
    for j in range(1, 6):
        columns[f"x{j}"] = rng.normal(size=n_rows) + 0.1 * columns["treat"]
        columns["y"] += columns[f"x{j}"] / j
    data = pd.DataFrame(columns, copy=False)
    data.attrs["att"] = 1.0
    return data


def trade_flows(n_countries: int) -> pd.DataFrame:
    """Counts between pairs of countries over 12 years. Three pairs in eight sign an agreement."""
    rng, shape = np.random.default_rng(0), (n_countries, n_countries, 12)
    exporter, importer, time = np.indices(shape)
    treat = time >= rng.choice([4, 6, 8, 12], (*shape[:2], 1), p=np.array([1, 1, 1, 5]) / 8)
    shocks = 0.3 * rng.normal(size=(2, n_countries, 12))
    means = np.exp(rng.normal(3, size=(*shape[:2], 1)) + shocks[0, :, None] + shocks[1] + treat / 5)
    columns = {"id": exporter * n_countries + importer, "time": time, "treat": 1 * treat}
    columns |= {"exporter": exporter, "importer": importer}
    columns["y"] = rng.poisson(means * rng.gamma(20, 1 / 20, shape))
    return pd.DataFrame({name: values[exporter != importer] for name, values in columns.items()})


def ridership(folder: Path, n_days: int) -> pd.DataFrame:
    """Chicago's stations, with a fake policy at five of them in the last four weeks."""
    data = read(folder, "daily/ridership").set_axis(["city", "date", "sales"], axis=1)
    days = np.sort(data["date"].unique())[-n_days:]
    chosen = np.random.default_rng(0).choice(data["city"].unique(), 5, replace=False)
    data = data[data["date"].isin(days)].reset_index(drop=True)
    return data.assign(ads=1 * (data["city"].isin(chosen) & (data["date"] >= days[-28])))


def _megabytes(field: str) -> float:
    status = Path("/proc/self/status").read_text()
    return int(status.split(f"{field}:")[1].split()[0]) / 1024


def _child(contender: Contender, small: pd.DataFrame, data: pd.DataFrame, pipe: Any) -> None:
    warnings.simplefilter("ignore")
    try:
        contender(small)
        gc.collect()
        before, times = _megabytes("VmRSS"), []
        while len(times) < 20 and (sum(times) < 1 or (len(times) < 3 and sum(times) < 4)):
            start = time.perf_counter()
            contender(data)
            times.append(time.perf_counter() - start)
            if len(times) == 1:
                peak = _megabytes("VmHWM") - before
            if data is small:
                break
        pipe.send((min(times), peak))
    except Exception as error:  # A peer's failure is a result, not the end of the run.
        pipe.send(type(error).__name__)


def measure(contender: Contender, small: pd.DataFrame, data: pd.DataFrame, limit: float) -> Any:
    """Seconds and peak extra megabytes, or the reason that there are none."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # Or the child would reuse freed memory unseen.
    process = context.Process(target=_child, args=(contender, small, data, theirs))
    process.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(limit) else f"over {limit:g} s"
    except EOFError:
        return "out of memory"
    finally:
        process.kill()
        process.join()


def _ratio(value: float) -> str:
    return f"{value:.1f}" if value >= 1 else f"{value:.2g}"


def race(
    contenders: dict[str, Contender],
    small: pd.DataFrame,
    cases: Iterable[Any],
    limit: float,
    rounds: int,
) -> None:
    """Print the seconds, the ratios to the first contender, and the peak memory."""
    seconds, memory = [], []
    for label, data in tqdm(cases, desc="Cases", leave=False):
        measured: dict[str, Any] = {}
        for _ in range(rounds):  # In turns, since the machine's speed drifts.
            for name, contender in contenders.items():
                if not isinstance(best := measured.get(name), str):
                    new = measure(contender, small, data, limit)
                    measured[name] = new if best is None or isinstance(new, str) else min(best, new)
        ours, *others = measured
        if isinstance(measured[ours], str):
            raise RuntimeError(f"{ours} failed on {label}: {measured[ours]}")
        times = {
            name: result[0] for name, result in measured.items() if not isinstance(result, str)
        }
        row = {"Panel": label, f"{ours} (s)": f"{times[ours]:.3g}"}
        seconds.append(
            row
            | {
                n: f"{_ratio(times[n] / times[ours])}×" if n in times else measured[n]
                for n in others
            }
        )
        used = data.drop(columns=["cohort", "confound", "in_sample"], errors="ignore")
        row = {"Panel": label, "Columns used": f"{used.memory_usage(deep=True).sum() / 2**20:.0f}"}
        memory.append(row | {name: f"{measured[name][1]:.0f}" for name in times})
    show("Seconds, and each other contender's time as a multiple", seconds)
    show("Peak extra memory in MB", memory)


def _installed(package: str) -> str:
    try:
        return f"{package} {version(package)}"
    except PackageNotFoundError:
        return f"no {package}"


def parts(folder: Path | None) -> dict[str, tuple[dict[str, Contender], Callable, dict]]:
    """Each part's contenders, what makes its small frame, and what makes each of its cases."""
    sales = partial(ridership, folder) if folder else partial(datasets.simulate_sales, 143)
    staggered = {f"{n:,} × 12": partial(panel, n) for n in (1_000, 200_000, 1_000_000)}
    staggered["3,000 × 120, 40 cohorts"] = partial(panel, 3_000, 120, 40)
    gaps = {
        "200,000 × 12": partial(panel, 200_000, gaps=True),
        "1,000 × 120, 20 cohorts": partial(panel, 1_000, 120, 20, gaps=True),
    }
    shapes = {
        "3,000 × 25, 50 states": partial(large, 3_000, 25, 50, 4),
        "1,000 × 360, 50 states": partial(large, 1_000, 360, 50, 2),
        "100 × 2,500": partial(large, 100, 2_500),
    }
    flows = {f"{n} countries": partial(trade_flows, n) for n in (20, 40)}
    few_cities = partial(datasets.simulate_sales, 12, 42)
    return {
        "staggered": (STAGGERED, partial(panel, 300), staggered),
        "gaps": (GAPS, partial(panel, 300, gaps=True), gaps),
        "large": (LARGE, partial(large, 60, 9, 2), shapes),
        "survey": (
            SURVEY,
            partial(national_survey, 10_000),
            {"1,000,000 people": partial(national_survey, 1_000_000)},
        ),
        "gravity": (GRAVITY, partial(trade_flows, 8), flows),
        "daily": (DAILY, few_cities, {"143 × 730": partial(sales, 730)}),
        "plan": (PLAN, few_cities, {"143 × 365": partial(datasets.simulate_sales, 143, 365)}),
        "proxy": (
            PROXY,
            partial(datasets.simulate_proxy, 300, seed=0),
            {"100,000 × 20": partial(datasets.simulate_proxy, 100_000, seed=0)},
        ),
    }


def main(argv: list[str] | None = None) -> None:
    """Run the benchmark."""
    options, names = parser(__doc__), [*parts(None), "fect"]
    options.add_argument("--limit", type=float, default=60, help="seconds allowed for a contender")
    options.add_argument("--rounds", type=int, default=3, help="turns for each contender")
    options.add_argument("--data", type=Path, help="the reference data, for daily and fect")
    options.add_argument("--parts", nargs="*", choices=names, default=names)
    args = options.parse_args(argv)
    peers = ["diff-diff", "pyfixest", "numpy", "pandas"]
    print(f"{platform.machine()}, {os.cpu_count()} cores;", ", ".join(map(_installed, peers)))
    for name in args.parts:
        if name == "fect":
            fect.race(args.data, args.quick)
            continue
        contenders, make_small, cases = parts(args.data)[name]
        small = make_small()
        if args.quick:
            ours = {name: own for name, own in contenders.items() if name not in PEERS}
            race(ours, small, [(name, small)], args.limit, 1)
        else:
            frames = ((label, make()) for label, make in cases.items())
            race(contenders, small, frames, args.limit, args.rounds)


if __name__ == "__main__":
    main()
