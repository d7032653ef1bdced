"""Ridge without baseline variables: on plain factor models, and on short parallel trends."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from factorimpute.datasets import long_frame

from .common import covers, parser, percent, plain_fit, show, simulate

#: Controls, treated units, periods, factors, and the loadings' spread over the noise's.
PLAIN = [
    (40, 40, 30, 1, 1.0),
    (40, 40, 30, 2, 3.0),
    (45, 5, 30, 2, 1.0),
    (200, 100, 12, 1, 1.0),
    (200, 100, 12, 2, 1.0),
    (100, 50, 40, 3, 1.0),
    (500, 100, 20, 3, 2.0),
]
#: Each changes the data or the call of a design with 120 controls, 60 treated units, 20 periods
#: and two factors.
VARIANTS: dict[str, dict[str, Any]] = {
    "none": {},
    "gaps": {"missing": "keep"},
    "later adopters": {"control": "notyet"},
    "spells": {"carryover": 0},
    "regions": {"absorb": "region:time"},
    "weights": {"weights": "weight"},
    "clusters": {"cluster": "cluster"},
    "a covariate": {},
    "a survey": {"panel": False},
    "counts": {"effects": "multiplicative"},
}


def factor_panel(design: tuple, variant: str, rng: np.random.Generator) -> pd.DataFrame:
    """The factors are a trend, white noise and a wave. Treated units load 1.5 spreads higher."""
    n_controls, n_treated, n_periods, n_factors, spread = design
    unit, time = np.arange(n_treated + n_controls)[:, None], np.arange(n_periods)
    factors = [4 * time / n_periods, rng.normal(size=n_periods), 1.5 * np.sin(time / 2)]
    loadings = spread * (rng.normal(size=(len(unit), n_factors)) + 1.5 * (unit < n_treated))
    errors, x = rng.normal(size=(2, len(unit), n_periods))
    if variant == "clusters":
        errors = (errors + rng.normal(size=errors.shape)[unit[:, 0] // 4]) / np.sqrt(2)
    y = loadings @ np.array(factors[:n_factors]) + errors
    start = np.where(unit < n_treated, 2 * n_periods // 3, n_periods)
    if variant == "later adopters":
        start = np.where((unit >= n_treated) & (unit % 4 > 0), n_periods - 1 - unit % 3, start)
    treated = time >= start
    if variant == "spells":
        treated &= time < start + 2 + unit % 3
    if variant == "regions":
        y += 2 * rng.normal(size=(4, n_periods))[unit[:, 0] % 4]
    if variant == "a covariate":
        y += (x := x + loadings[:, :1] * factors[0]) / 2
    if variant == "counts":
        y = rng.poisson(rng.lognormal(7, 0.7, unit.shape) * np.exp(0.03 * y))
    traits = {"region": unit % 4, "cluster": unit // 4, "weight": rng.lognormal(0, 0.7, unit.shape)}
    data = long_frame(y.shape, {"y": y, "treat": treated, "x": x})
    data = data.assign(**{name: np.repeat(values, n_periods) for name, values in traits.items()})
    if variant == "gaps":
        return data[(rng.random(len(data)) > 0.15) | (data["time"] == 2 * n_periods // 3 + 1)]
    if variant == "a survey":
        data = data.loc[data.index.repeat(rng.integers(2, 8, len(data)))]
        return data.assign(y=data["y"] + rng.normal(size=len(data)))
    return data


def against_pca(design: tuple, variant: str, rng: np.random.Generator) -> dict[str, float]:
    """Ridge, and principal components given the true count. The true effect is zero."""
    data, formula = factor_panel(design, variant, rng), "y ~ treat" + " + x" * ("covar" in variant)
    ridge = plain_fit(formula, data, method="ridge", **VARIANTS[variant])
    pca = plain_fit(formula, data, method="pca", n_factors=design[3], **VARIANTS[variant])
    return {
        "ridge": ridge.att,
        "pca": pca.att,
        "covers": covers(ridge.aggregate("overall"), 0).item(),
        "count": ridge.n_factors == design[3],
    }


def compared(draws: pd.DataFrame) -> dict[str, str]:
    """One row of a table."""
    error = np.sqrt((draws[["ridge", "pca"]] ** 2).mean())
    return {
        "Error over PCA's": f"{error['ridge'] / error['pca']:.2f}",
        "Covers": percent(draws["covers"]),
        "Right count": percent(draws["count"]),
    }


def short_panel(n_pre: int, formula: str, rng: np.random.Generator) -> dict[str, float]:
    """600 units with white noise, of which half are treated in the last two periods."""
    unit, time = np.arange(600)[:, None], np.arange(n_pre + 2)
    y, w = rng.normal(size=(600, len(time))), rng.normal(size=(2, 600, 1))
    data = long_frame(y.shape, {"y": y, "treat": (unit < 300) & (time >= n_pre)})
    data["w1"], data["w2"] = np.repeat(w, len(time), axis=2).reshape(2, -1)
    effect = plain_fit(formula, data, method="ridge").aggregate("overall")
    length = np.ptp(effect.conf_int().to_numpy())
    return {"error": effect.params.item(), "length": length, "covers": covers(effect, 0).item()}


def main(argv: list[str] | None = None) -> None:
    """Run the study."""
    args = parser(__doc__).parse_args(argv)
    every = 7 if args.quick else 1
    headings = ["Controls", "Treated", "Periods", "Factors", "Loadings over noise"]
    rows = [
        dict(zip(headings, design, strict=True))
        | compared(simulate(str(design), partial(against_pca, design, "none"), 200, args))
        for design in PLAIN[::every]
    ]
    show("Plain factor models", rows)
    rows = [
        {"With": name}
        | compared(simulate(name, partial(against_pca, (120, 60, 20, 2, 1.0), name), 100, args))
        for name in list(VARIANTS)[::every]
    ]
    show("Two factors, with one complication", rows)
    rows = []
    for n_pre in (2, 3, 4, 6)[::every]:
        for formula in ("y ~ treat", "y ~ treat | w1 + w2"):
            draws = simulate(formula, partial(short_panel, n_pre, formula), 400, args)
            needed = 2 * stats.norm.isf(0.025) * np.sqrt((draws["error"] ** 2).mean())
            row = {"Pre-periods": n_pre, "Baseline variables": formula.count("w")}
            row["Length"] = f"{draws['length'].mean() / needed:.2f}"
            rows.append(row | {"Covers": percent(draws["covers"])})
    show("Parallel trends", rows)


if __name__ == "__main__":
    main()
