"""Ridge beside automatic QLD on simulated factor models: coverage, error and bias."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from factorimpute import datasets

from .common import covers, parser, percent, plain_fit, show, simulate


def sized(n_controls: int, noise: float = 1.0) -> Callable[..., pd.DataFrame]:
    """The default design, with so many controls on average."""
    return partial(datasets.simulate_panel, round(n_controls / 0.4), instrument_noise=noise)


def without_instruments(n_controls: int, seed: np.random.Generator) -> pd.DataFrame:
    """The same factor gap, with no baseline variable to show it."""
    return sized(n_controls)(seed=seed).drop(columns=["w1", "w2"])


STRENGTHS = {"strong": 1.0, "weak": 4.0, "useless": 1e4}
#: 32 and 200 controls go with 80 and 500 units in all.
SIZES = 32, 200
DESIGNS = {
    **{
        f"{n:,} controls, {name} instruments": sized(n, noise)
        for n in SIZES
        for name, noise in STRENGTHS.items()
    },
    **{f"{n:,} controls, no instruments": partial(without_instruments, n) for n in SIZES},
}


def draw(design: Callable[..., pd.DataFrame], rng: np.random.Generator) -> dict[str, float]:
    """Both estimators on one panel."""
    data = design(seed=rng)
    formula = "y ~ treat | " + (" + ".join(name for name in data if name.startswith("w")) or "1")
    ridge, truth = plain_fit(formula, data, method="ridge"), data.attrs
    return {
        "Overall": covers(ridge.aggregate("overall"), truth["att"]).mean(),
        "Event times": covers(ridge.aggregate("event", placebos="fitted"), truth["event"])
        .loc[0:]
        .mean(),
        "ridge": ridge.att - truth["att"],
        "se": ridge.att_se,
        "length": np.diff(ridge.aggregate("overall").conf_int()).item(),
        "qld": plain_fit(formula, data).att - truth["att"] if "w1" in data else np.nan,
    }


def main(argv: list[str] | None = None) -> None:
    """Run the study."""
    args, rows = parser(__doc__).parse_args(argv), []
    for name, design in list(DESIGNS.items())[:: 5 if args.quick else 1]:
        draws = simulate(name, partial(draw, design), 200, args)
        error = np.sqrt((draws[["ridge", "qld"]] ** 2).mean())
        row = {key: percent(draws[key]) for key in ("Overall", "Event times")}
        row["Length"] = f"{draws['length'].mean() / (2 * 1.96 * error['ridge']):.2f}"
        row["Error over QLD's"] = f"{error['ridge'] / error['qld']:.2f}".replace("nan", "-")
        row["Bias over standard error"] = f"{draws['ridge'].mean() / draws['se'].mean():.2f}"
        rows.append({"Design": name} | row)
    show("Coverage of ridge's 95% intervals in percent, and its root mean squared error", rows)


if __name__ == "__main__":
    main()
