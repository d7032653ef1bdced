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
from collections.abc import Callable, Iterator
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from factorimpute import datasets

from . import fect
from .common import parser, show
from .contenders import DAILY, GAPS, GRAVITY, LARGE, PLAN, PROXY, STAGGERED, SURVEY, TRIPLE, WEIGHTS
from .real_panels import read

Contender = Callable[[pd.DataFrame], object]
#: Periods and cohorts.
LONG = {f"{t} periods, {g} cohorts": (t, g) for t, g in ((24, 10), (60, 20), (120, 40), (240, 190))}
MONTHLY = {f"{t} periods, 20 cohorts": (t, 20) for t in (60, 120)}


def panel(n_units: int, form: str = "sorted", gaps: bool = False) -> pd.DataFrame:
    """A simulated panel with the extra columns that the peers need."""
    shape = {"n_periods": 12}
    if form in LONG | MONTHLY:
        n_periods, n_cohorts = (LONG | MONTHLY)[form]
        shape = {
            "n_periods": n_periods,
            "cohorts": np.linspace(n_periods // 5 + 1, n_periods, n_cohorts).astype(int),
        }
    if form == "Walmart-shaped":
        shape = {"n_periods": 23, "cohorts": range(10, 24), "never_treated": 0.31}
        shape |= {"n_factors": 2, "n_instruments": 7}
    data = datasets.simulate_panel(n_units, **shape, seed=0).drop(columns=["x", "true_effect"])
    first = data.pop("first_treated")
    data["cohort"] = first.fillna(0).astype(int)
    data["event"] = (data["time"] - first).fillna(-1).astype(int)
    data.attrs = {}
    if gaps:
        return data[np.random.default_rng(0).random(len(data)) > 0.1].reset_index(drop=True)
    if form == "string ids":
        data["id"] = pd.Index([f"unit{i:07d}" for i in range(n_units + 1)])[data["id"]]
    return data.sample(frac=1, random_state=0, ignore_index=True) if form == "shuffled" else data


def large(n_units: int, n_periods: int, n_states: int = 1, n_cohorts: int = 1) -> pd.DataFrame:
    """A tenth of the units are treated in the last month, or half in several cohorts, with gaps."""
    rng = np.random.default_rng(0)
    unit, time = np.divmod(np.arange(n_units * n_periods), n_periods)
    starts = np.linspace(n_periods // 5, n_periods - 1, n_cohorts).astype(int)
    first = np.where(unit < n_units / 2, starts[unit // n_states % n_cohorts], 0)
    if n_cohorts == 1:
        first = np.where(unit < n_units / 10, n_periods - min(28, n_periods // 3), 0)
    outcome = rng.normal(size=len(unit)) + rng.normal(size=n_units)[unit] * np.sin(time)
    columns = {"id": unit, "time": time, "state": unit % n_states, "cohort": first, "y": outcome}
    data = pd.DataFrame(columns).assign(time=time + 1)
    return data[rng.random(len(data)) > 0.05] if n_cohorts > 10 else data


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


def partly_covered(n_rows: int) -> pd.DataFrame:
    """People in 50 states and 12 years. Thirty states adopt a policy for their eligible people."""
    rng, levels = np.random.default_rng(0), {"state": 50, "eligible": 2, "race": 5, "time": 12}
    data = pd.DataFrame({name: rng.integers(n, size=n_rows) for name, n in levels.items()})
    adopted = (data["state"] < 30) & (data["time"] >= 5 + data["state"] % 4)
    data["treat"] = data["eligible"] * adopted
    return data.assign(y=data["treat"] + data["race"] * data["time"] / 10 + rng.normal(size=n_rows))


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
    return f"{value:.1f}" if value >= 1 else f"{value:.2f}"


def race(contenders: dict[str, Contender], cases: Iterator[Any], limit: float, rounds: int) -> None:
    """Print the seconds, the ratios to the first contender, and the peak memory."""
    seconds, memory = [], []
    for label, small, data, skip in tqdm(cases, desc="Cases", leave=False):
        measured: dict[str, Any] = {}
        for _ in range(rounds):  # In turns, since the machine's speed drifts.
            for name, contender in contenders.items():
                if name not in skip and not isinstance(best := measured.get(name), str):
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
        used = data.drop(columns=["cohort", "event", "confound", "in_sample"], errors="ignore")
        row = {"Panel": label, "Columns used": f"{used.memory_usage(deep=True).sum() / 2**20:.0f}"}
        memory.append(row | {name: f"{measured[name][1]:.0f}" for name in times})
    show("Seconds, and each other contender's time as a multiple", seconds)
    show("Peak extra memory in MB", memory)


def _installed(package: str) -> str:
    try:
        return f"{package} {version(package)}"
    except PackageNotFoundError:
        return f"no {package}"


def main(argv: list[str] | None = None) -> None:
    """Run the benchmark."""
    options = parser(__doc__)
    options.add_argument("--limit", type=float, default=60, help="seconds allowed for a contender")
    options.add_argument("--rounds", type=int, default=3, help="turns for each contender")
    options.add_argument("--only", nargs="*", help="time just these peers")
    options.add_argument("--data", type=Path, help="the reference data, for daily and fect")
    options.add_argument(
        "--parts",
        nargs="*",
        help="any of short, long, gaps, large, weights, survey, triple, gravity, daily, plan, "
        "proxy and fect",
    )
    args = options.parse_args(argv)
    peers = ["diff-diff", "pyfixest", "pyfector", "statspai", "numpy", "pandas"]
    print(f"{platform.machine()}, {os.cpu_count()} cores;", ", ".join(map(_installed, peers)))
    everyone = {*STAGGERED, *GAPS, *PROXY} - {
        "TWFE",
        "fimp",
        "with summary",
        "with project",
        "with forecasts",
        "ridge",
        "no options",
        "pivot",
        "proxy_event_study",
    }
    skip = everyone if args.quick else everyone - set(args.only or everyone)

    def staggered() -> Iterator[Any]:
        sizes = [(n, "sorted") for n in (1_000, 10_000, 100_000, 200_000, 1_000_000)]
        sizes += [(n, form) for form in ("shuffled", "string ids") for n in (200_000, 1_000_000)]
        for n_units, form in (
            [(300, "sorted")] if args.quick else [*sizes, (1_280, "Walmart-shaped")]
        ):
            small = panel(300, form)
            # At a million units only the fastest peers fit in time and memory.
            slow = {"ImputationDiD", "did2s", "fect"} if n_units > 200_000 else set()
            yield (
                f"{n_units:,}, {form}",
                small,
                small if args.quick else panel(n_units, form),
                skip | slow,
            )

    def long() -> Iterator[Any]:
        for form in list(LONG)[: 1 if args.quick else None]:
            data = panel(300 if args.quick else 6_000 if LONG[form][0] > 200 else 3_000, form)
            yield (
                f"{data['id'].max():,} units, {form}",
                data if args.quick else panel(300),
                data,
                skip | (everyone - {"CallawaySantAnna"}),
            )

    def gaps() -> Iterator[Any]:
        small, (five_years, ten_years) = panel(300, gaps=True), MONTHLY
        shapes = [(20_000, "12 periods"), (200_000, "12 periods"), (3_000, five_years)]
        shapes += [(1_000, five_years), (1_000, ten_years)]
        for n_units, form in [(300, "12 periods")] if args.quick else shapes:
            data = small if args.quick else panel(n_units, form, gaps=True)
            yield f"{n_units:,} units, {form}", small, data, skip
            if form == ten_years:
                dated = (frame.drop(columns="treat") for frame in (small, data))
                yield f"{n_units:,} units, {form}, by date of adoption", *dated, skip

    def large_designs() -> Iterator[Any]:
        shapes = [
            (3_000, 25, 50, 4),
            (50, 730),
            (100, 2_500),
            (100, 360, 5, 2),
            (1_000, 360, 50, 2),
        ]
        shapes += [(100, 360, 1, 25), (1_000, 360, 1, 250)]
        small = large(60, 9, 2)
        for shape in [(60, 9, 2)] if args.quick else shapes:
            data = large(*shape)
            n_states, n_cohorts = data["state"].nunique(), data["cohort"].nunique() - 1
            label = f"{shape[0]:,} × {shape[1]:,}, states {n_states}, cohorts {n_cohorts}"
            by_state = {name for name in LARGE if "state" in name}
            yield label, small, data, by_state if n_states == 1 else set()

    def weights() -> Iterator[Any]:
        small = panel(150, gaps=True)
        for form in [] if args.quick else ["12 periods", *MONTHLY]:
            yield f"500 units, {form}", small, panel(500, form, gaps=True), skip
        yield from [("150 units", small, small, skip)] * args.quick

    def survey() -> Iterator[Any]:
        small = national_survey(10_000)
        for n_rows in [10_000] if args.quick else [1_000_000, 10_000_000]:
            yield (
                f"{n_rows:,} people",
                small,
                small if args.quick else national_survey(n_rows),
                skip,
            )

    def triple() -> Iterator[Any]:
        small = partly_covered(20_000)
        data = small if args.quick else partly_covered(1_000_000)
        yield f"{len(data):,} people", small, data, skip

    def gravity() -> Iterator[Any]:
        small = trade_flows(8)
        data = small if args.quick else trade_flows(20)
        yield f"{len(data):,} flows", small, data, {"fepois"} if args.quick else set()

    def daily() -> Iterator[Any]:
        small = datasets.simulate_sales(12, 42)
        absent = {"SyntheticDiD"} if args.quick else set()
        for n_days in [42] if args.quick else [365, 730]:
            data = small if args.quick else datasets.simulate_sales(143, n_days)
            name = "simulated cities"
            if args.data and not args.quick:
                data, name = ridership(args.data, n_days), "stations"
            yield f"{data['city'].nunique()} {name}, {n_days} days", small, data, absent

    def plan() -> Iterator[Any]:
        small = datasets.simulate_sales(12, 35, lift=0)
        data = small if args.quick else datasets.simulate_sales(143, 365, lift=0)
        yield f"{data['city'].nunique()} cities, {data['date'].nunique()} days", small, data, skip

    def proxy() -> Iterator[Any]:
        small = datasets.simulate_proxy(300, seed=0)
        for n_units in [300] if args.quick else [1_000, 100_000]:
            data = small if args.quick else datasets.simulate_proxy(n_units, seed=0)
            yield f"{n_units:,} units, 20 periods", small, data, skip

    parts = {
        "short": (STAGGERED, staggered),
        "long": (STAGGERED, long),
        "gaps": (GAPS, gaps),
        "large": (LARGE, large_designs),
        "weights": (WEIGHTS, weights),
        "survey": (SURVEY, survey),
        "triple": (TRIPLE, triple),
        "gravity": (GRAVITY, gravity),
        "daily": (DAILY, daily),
        "plan": (PLAN, plan),
        "proxy": (PROXY, proxy),
    }
    for name in args.parts or [*parts, "fect"]:
        if name == "fect":
            fect.race(args.data, args.quick)
        else:
            race(parts[name][0], parts[name][1](), args.limit, 1 if args.quick else args.rounds)


if __name__ == "__main__":
    main()
