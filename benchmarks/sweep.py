"""Coverage and length of every kind of interval, over whole designs drawn at random."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from tqdm.auto import tqdm

from factorimpute import Effects, EstimationError, FactorImputeWarning, InputError, fimp

from .common import parser, percent, show
from .random_designs import (
    ADDED,
    BARE,
    BY_CELL,
    COARSE,
    FAR,
    FOR_REFEREES,
    METHODS,
    OTHERS,
    OUTCOMES,
    PATTERNS,
    TERMS,
    Design,
    far_design,
    for_referees,
    random_design,
    with_additions,
    with_coarse_outcome,
    with_several_terms,
)

#: The true value of every one of these is zero.
KINDS: dict[str, Callable[[Any], Effects]] = {
    "overall": lambda fit: fit.aggregate("overall", scale="dose" if _has_dose(fit) else "level"),
    "event": lambda fit: fit.aggregate("event", window=(0, 99), binned=False),
    "cohort": lambda fit: fit.aggregate("cohort"),
    "time": lambda fit: fit.aggregate("time"),
    "cohort_time": lambda fit: fit.aggregate("cohort_time", window=(0, 99)),
    "exit": lambda fit: fit.aggregate("exit", window=(0, 0)),
    "subgroups": lambda fit: fit.aggregate("overall", by="odd"),
    "fixed weights": lambda fit: fit.aggregate(
        "overall", weights=dict.fromkeys(fit.aggregate("cohort").params.index, 1)
    ),
    "slope on a dose": lambda fit: fit.project("dose").transform(lambda b: b[["dose"]]),
    "slope on a skewed dose": lambda fit: fit.project("skewed").transform(lambda b: b[1:]),
    "slope on event time": lambda fit: fit.project("event_time").transform(lambda b: b[1:]),
    "running total": lambda fit: fit.aggregate("time", scale="total").cumulative(),
    "percent": lambda fit: fit.aggregate("overall", scale="percent"),
    "held-out placebos": lambda fit: fit.aggregate(
        "event", window=(-4, -2), binned=False, placebos="held_out"
    ),
    "forecast placebos": lambda fit: fit.aggregate(
        "event", window=(-4, -2), binned=False, placebos="forecast", horizon=2
    ),
    "multiplier bootstrap": lambda fit: _bootstrapped(fit, "multiplier", 200),
    "nonparametric bootstrap": lambda fit: _bootstrapped(fit, "nonparametric", 40),
}
SECOND_STAGE = ["slope on a dose", "slope on a skewed dose", "slope on event time", "percent"]
TESTS: dict[str, Callable[[Any], Any]] = {
    "pre-trends": lambda fit: fit.test_pretrends(),
    "drift": lambda fit: fit.test_pretrends("drift"),
    "permutation": lambda fit: fit.test_permutation(),
    "ratio permutation": lambda fit: fit.test_permutation("ratio"),
}
#: The overall effect is checked in every draw, and each of these in one draw out of so many.
EVERY = dict.fromkeys([*KINDS, *TESTS], 20) | {
    "overall": 1,
    "pre-trends": 1,
    "drift": 5,
    "nonparametric bootstrap": 100,
}
COLUMNS = ["draw", "kind", "row", "estimate", "length", "covers"]
#: Designs from these numbers on have some of the `ADDED` options, several absorbed terms, a
#: `COARSE` outcome, a `BARE` call, or one of the additions `FOR_REFEREES`.
FIRST_ADDED, FIRST_TERMS, FIRST_COARSE, FIRST_BARE = 10_000, 20_000, 30_000, 40_000
FIRST_FOR_REFEREES = 50_000
IN_RANGE = "within the outcome's range"
#: The lowest coverage that a design should have, beyond its simulation error.
FLOOR = 0.88


def _has_dose(fit: Any) -> bool:
    return "~ amount" in fit.model.formula


def _bootstrapped(fit: Any, kind: str, draws: int) -> Effects:
    return fit.bootstrap(kind, draws=draws, progress=False).aggregate("overall")


def _check(fit: Any, kind: str) -> list[tuple]:
    """Each row's label, estimate, length and whether it covers. A test covers if it accepts."""
    if kind in TESTS:
        if "permutation" in kind and isinstance(fit.options["cluster"], list):
            return []
        test = TESTS[kind](fit)
        return [] if test.reason else [("", np.nan, np.nan, float(test.pvalue > 0.05))]
    if kind == "exit" and not fit.model.formula.startswith("y ~ treat"):
        return []
    try:
        frame = KINDS[kind](fit).to_frame()
    except (EstimationError, InputError):
        return [("refused", np.nan, np.nan, np.nan)]
    length = frame["upper"] - frame["lower"]
    covers = ((frame["lower"] <= 0) & (frame["upper"] >= 0)).astype(float).where(length.notna())
    return list(zip(frame.index.map(str), frame["estimate"], length, covers, strict=True))


def run_design(seed: int, number: int, draws: int, kinds: list[str]) -> pd.DataFrame:
    """One row for each draw and interval."""
    design, rows = design_of(seed, number), []
    formula, options = design.call()
    for draw in range(draws):
        data = design.sample(np.random.default_rng([seed, number % 2**16, 1 + draw]))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FactorImputeWarning)
            try:
                fit = fimp(formula, data, **options)
                fit = fit["y"] if OUTCOMES in design.features else fit
            except (EstimationError, InputError):
                rows.append((draw, "overall", "refused", np.nan, np.nan, np.nan))
                continue
            in_range = abs(fit.att) <= np.ptp(data["y"].to_numpy())
            rows.append((draw, IN_RANGE, "", np.nan, np.nan, float(in_range)))
            for kind in kinds:
                checked = [] if draw % EVERY[kind] else _check(fit, kind)
                rows += [(draw, kind, *row) for row in checked]
    return pd.DataFrame(rows, columns=COLUMNS).assign(design=number)


def design_of(seed: int, number: int) -> Design:
    """Each design has its own stream of random numbers. Negative numbers have a far size."""
    rng = np.random.default_rng([seed, number % 2**16, 0])
    if number >= FIRST_FOR_REFEREES:
        return for_referees(rng, FOR_REFEREES[number % len(FOR_REFEREES)])
    if number >= FIRST_BARE:
        design = random_design(rng) if number % 3 else with_additions(rng)
        return replace(
            design, method="ridge", features=type(design.features)([*design.features, BARE])
        )
    if number >= FIRST_COARSE:
        return with_coarse_outcome(rng, COARSE[number % 2])
    if number >= FIRST_ADDED:
        return with_additions(rng) if number < FIRST_TERMS else with_several_terms(rng)
    return random_design(rng) if number >= 0 else far_design(rng, FAR[number % 2])


def by_design(intervals: pd.DataFrame) -> pd.DataFrame:
    """For each kind and design: coverage, relative length, and the share of intervals given.

    The relative length is the mean length over 2 × 1.96 root mean squared errors. The typical one
    takes the median length, which a few draws with nearly unidentified factors cannot sway.
    """
    given = intervals.dropna(subset=["covers"])
    rows = given.assign(square=given["estimate"] ** 2).groupby(["kind", "design", "row"])
    needed = 2 * stats.norm.isf(0.025) * np.sqrt(rows["square"].mean())
    covers = intervals.groupby(["kind", "design"])["covers"]
    return pd.DataFrame(
        {
            "covers": covers.mean(),
            "n": given.groupby(["kind", "design"])["draw"].nunique(),
            "given": covers.count() / covers.size(),
            "length": (rows["length"].mean() / needed).groupby(["kind", "design"]).mean(),
            "typical": (rows["length"].median() / needed).groupby(["kind", "design"]).mean(),
        }
    )


def summarised(designs: pd.DataFrame) -> dict[str, Any]:
    """Means over the designs that give an interval in most draws."""
    given = designs[designs["given"] >= 0.5]
    enough = given["n"].median() >= 10  # Fewer draws say little about a design's spread.
    return {
        "Designs": len(designs),
        "No interval": len(designs) - len(given),
        "Covers": percent(given["covers"]),
        "Length": f"{given['length'].mean():.2f}" if enough else "-",
        "Typical length": f"{given['typical'].mean():.2f}" if enough else "-",
    }


def groups_of(design: Design) -> list[str]:
    """The rows of the table that a design counts in."""
    sizes = {"1 to 3": range(1, 4), "5 to 29": range(5, 30), "30 or more": range(30, 999)}
    sides = {"treated": design.n_treated, "controls": design.n_controls}
    return [
        "all",
        design.method,
        *design.features,
        *(f"{name} {side}" for side, n in sides.items() for name in sizes if n in sizes[name]),
    ]


def report(intervals: pd.DataFrame, seed: int) -> None:
    """The tables."""
    designs = by_design(intervals)
    overall, kinds = designs.loc["overall"], designs.index.unique("kind")
    member = {number: groups_of(design_of(seed, number)) for number in overall.index}
    sizes = sorted({name for names in member.values() for name in names if name[0].isdigit()})
    tests = intervals[intervals["kind"].isin(list(TESTS))]
    rows = []
    sizes.sort(key=lambda name: name.split()[-1])
    for group in [
        "all",
        *METHODS,
        *sizes,
        *PATTERNS,
        *OTHERS,
        *BY_CELL,
        *FAR,
        *ADDED,
        TERMS,
        *COARSE,
        *FOR_REFEREES,
    ]:
        if len(own := overall[[group in names for names in member.values()]]):
            given, tested = own[own["given"] >= 0.5], tests[tests["design"].isin(own.index)]
            row = {"Group": group} | summarised(own) | {"Lowest": percent([given["covers"].min()])}
            for test in TESTS:
                row[test.capitalize()] = percent(1 - tested["covers"][tested["kind"] == test])
            rows.append(row)
    show("The overall effect's 95% interval, and rejections by 5% tests", rows)
    rows = [{"Kind": k} | summarised(designs.loc[k]) for k in KINDS if k in kinds]
    show("Every kind of interval", rows)
    rows = []
    for group in [*METHODS, "gaps", "clusters"]:
        inside = [number for number, names in member.items() if group in names]
        own = designs[designs.index.isin(inside, "design") & (designs["given"] >= 0.5)]
        covers = own["covers"].groupby("kind").mean()
        rows.append({"Group": group} | {k: percent([covers.get(k)]) for k in SECOND_STAGE})
    show("Coverage of slopes and percentages", rows)
    inside = intervals["covers"][intervals["kind"] == IN_RANGE]
    print(f"\nEstimates beyond the outcome's range: {(inside == 0).sum()} of {len(inside):,}")
    given = overall[overall["given"] >= 0.5]
    error = np.sqrt(FLOOR * (1 - FLOOR) / given["n"])
    low = given["covers"][given["covers"] < FLOOR - 2 * error]
    print(f"\nDesigns more than two simulation errors under {FLOOR:.0%}: {low.round(2).to_dict()}")


def main(argv: list[str] | None = None) -> None:
    """Run the study."""
    options = parser(__doc__)
    options.add_argument("--designs", type=int, default=300)
    options.add_argument("--kinds", nargs="*", choices=list(EVERY), default=list(EVERY))
    options.add_argument(
        "--only", choices=["plain", "far", "added", "terms", "coarse", "bare", "referees"]
    )
    options.add_argument("--method", choices=METHODS, help="only the designs of one method")
    options.add_argument("--save", type=Path, help="a CSV file for every interval")
    args = options.parse_args(argv)
    n_designs = 2 if args.quick else args.designs
    kinds = list(dict.fromkeys(["overall", *args.kinds]))
    workers, parts = Parallel(1 if args.quick else args.jobs, return_as="generator"), []
    sets = {  # Each one's designs and draws.
        "plain": (range(n_designs), 100),
        "far": (range(-max(n_designs // 15, 1), 0), 100),
        "added": (range(FIRST_ADDED, FIRST_ADDED + max(n_designs // 3, 1)), 20),
        "terms": (range(FIRST_TERMS, FIRST_TERMS + max(n_designs // 5, 1)), 20),
        "coarse": (range(FIRST_COARSE, FIRST_COARSE + max(n_designs // 5, 1)), 20),
        "bare": (range(FIRST_BARE, FIRST_BARE + max(n_designs // 2, 1)), 20),
        "referees": (range(FIRST_FOR_REFEREES, FIRST_FOR_REFEREES + max(n_designs // 3, 4)), 20),
    }
    for name in [args.only] if args.only else sets:
        numbers, draws = sets[name][0], 1 if args.quick else args.draws or sets[name][1]
        numbers = [n for n in numbers if args.method in (None, design_of(args.seed, n).method)]
        done = workers(delayed(run_design)(args.seed, n, draws, kinds) for n in numbers)
        parts.append(pd.concat(tqdm(done, total=len(numbers), desc=name, leave=False)))
        print(f"\nThe set {name!r}, in {draws} draws")
        report(parts[-1], args.seed)
    if args.save:
        pd.concat(parts).to_csv(args.save, index=False)


if __name__ == "__main__":
    main()
