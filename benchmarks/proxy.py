"""The benchmark and the grid of designs in Freyaldenhoven, Hansen and Shapiro (2019)."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from factorimpute import datasets, proxy_event_study

from .common import covers, parser, percent, show, simulate

fit = partial(proxy_event_study, subset="in_sample")
IV = "y ~ policy | proxy"


def _scores(fits: dict[str, Any]) -> dict[tuple[str, str], float]:
    scores = {(name, "error"): result.att - 1 for name, result in fits.items()}
    for name, result in fits.items():
        scores[name, "covered"] = covers(result.aggregate("overall"), 1.0).all()
    iv = fits["2SLS"]
    return scores | {
        ("first stage", "F"): iv.first_stage_f,
        ("Anderson-Rubin", "effect"): 1.0 in iv.anderson_rubin(),
        ("Anderson-Rubin", "bounded"): iv.anderson_rubin("proxy").bounded,
    }


def _basic(data: pd.DataFrame) -> dict[str, Any]:
    return {
        "No control": fit("y ~ policy", data),
        "Proxy as a control": fit("y ~ policy + proxy", data),
        "2SLS": fit(IV, data),
        "Linear trend": fit("y ~ policy", data, window=(-4, 4), trend=3),
    }


def _benchmark(rng: np.random.Generator) -> dict[Any, float]:
    data, other = datasets.simulate_proxy(seed=rng), datasets.simulate_proxy(seed=rng)
    fits = _basic(data) | {
        "Leads by BIC": fit(IV, data, leads="bic"),
        "Two-sample IV": fit(
            IV, data.drop(columns="proxy"), proxy_data=other.assign(id=-other["id"])
        ),
    }
    dynamic = fit(IV, data, window=(-4, 4))
    tests = {
        "test_pretrends": dynamic.test_pretrends(),
        "test_leveling_off": dynamic.test_leveling_off(),
        "jtest": fit(IV, data, leads=[1, 2, 3]).jtest(),
    }
    return _scores(fits) | {("size", name): test.pvalue < 0.05 for name, test in tests.items()}


def _stationary(persistence: float, r_squared: float, rng: np.random.Generator) -> dict[Any, float]:
    data = datasets.simulate_proxy(persistence=persistence, r_squared=r_squared, seed=rng)
    result = _scores(fits := _basic(data))
    truth = 0.25 / np.sqrt(2 * r_squared)
    return result | {("Anderson-Rubin", "proxy"): truth in fits["2SLS"].anderson_rubin("proxy")}


def _cells(draws: pd.DataFrame) -> dict[str, str]:
    names = [name for name, part in draws.columns if part == "error"]
    return {n: f"{draws[n, 'error'].median():.2f}, {percent(draws[n, 'covered'])}" for n in names}


def main(argv: list[str] | None = None) -> None:
    """Run the study."""
    args = parser(__doc__).parse_args(argv)
    draws = simulate("Benchmark", _benchmark, 1000, args)
    rows = [
        {"Estimator": name, "Median bias, coverage": cell} for name, cell in _cells(draws).items()
    ]
    show(f"The benchmark design, {len(draws)} draws", rows)
    show(
        "Rejections of a true null at 5%",
        [{name: percent(flags) for name, flags in draws["size"].items()}],
    )
    rows = []
    for persistence in (0.0, 0.5):
        for r_squared in (0.05, 0.9):
            draws = simulate("Grid", partial(_stationary, persistence, r_squared), 500, args)
            sets = draws["Anderson-Rubin"]
            design = {
                "ρ": persistence,
                "R²": r_squared,
                "Median F": f"{draws['first stage', 'F'].median():.1f}",
            }
            robust = {f"AR {part}": percent(sets[part]) for part in ("effect", "proxy", "bounded")}
            rows.append(design | _cells(draws) | robust)
    show(f"Stationary designs: median bias and coverage, {len(draws)} draws", rows)


if __name__ == "__main__":
    main()
