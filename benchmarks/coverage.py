"""Coverage of the defaults beside the published recipe, in easy and in hard designs."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from factorimpute import EstimationError, FactorImputeWarning, datasets

from .applications import WALMART_INSTRUMENTS, read_walmart
from .common import covers, parser, percent, plain_fit, show, simulate

Rng = np.random.Generator
PUBLISHED = {"weighting": "published", "cov_type": "published"}


def panel(n_controls: int, rng: Rng) -> pd.DataFrame:
    """The two-factor staggered design, with four instruments and about this many controls."""
    return datasets.simulate_panel(n_controls * 5 // 2, n_factors=2, n_instruments=4, seed=rng)


class WalmartDesign:
    """Panels resampled from the Walmart counties, in which a two-factor model is true.

    Each unit is a never-treated county: its instruments, its fitted loadings, and its residual
    path with a random sign. Cohorts have their real sizes and loading gaps. The effect is zero.
    """

    def __init__(self, folder: Path) -> None:
        data = read_walmart(folder)
        fit = plain_fit(
            f"log_retail_emp ~ treat | {' + '.join(WALMART_INSTRUMENTS)}",
            data,
            unit="fips",
            n_factors=2,
        )
        outcome = data.pivot(index="fips", columns="year", values="log_retail_emp")
        units = data.groupby("fips").first()
        never = units["first_walmart"].isna().to_numpy()
        paths = (outcome - outcome[never].mean()).to_numpy()
        factors = np.column_stack([np.ones(outcome.shape[1]), fit.factors])
        self.start = np.searchsorted(outcome.columns, units["first_walmart"].fillna(np.inf))
        self.fitted = paths[never] @ np.linalg.pinv(factors).T @ factors.T
        self.residuals = paths[never] - self.fitted
        self.instruments = units.loc[never, WALMART_INSTRUMENTS].to_numpy()
        self.gap = np.zeros_like(paths)
        for g in np.unique(self.start):
            self.gap[self.start == g] = (
                factors @ np.linalg.pinv(factors[:g]) @ paths[self.start == g, :g].mean(axis=0)
            )

    def __call__(self, rng: Rng) -> pd.DataFrame:
        """One panel."""
        n_units, n_periods = self.gap.shape
        pick = rng.integers(len(self.fitted), size=n_units)
        y = self.gap + self.fitted[pick] + rng.choice([-1, 1], (n_units, 1)) * self.residuals[pick]
        unit, time = np.divmod(np.arange(y.size), n_periods)
        data = pd.DataFrame(
            {"id": unit, "time": time, "y": y.ravel(), "treat": time >= self.start[unit]}
        )
        data[[f"w{j + 1}" for j in range(len(WALMART_INSTRUMENTS))]] = self.instruments[pick][unit]
        data.attrs = {"att": 0.0}
        return data


def _draw(
    make: Callable[[Rng], pd.DataFrame], options: dict[str, Any], boot: int, rng: Rng
) -> dict[str, Any]:
    data = make(rng)
    formula = f"y ~ treat | {' + '.join(name for name in data if name.startswith('w'))}"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FactorImputeWarning)
        fit = plain_fit(formula, data, **options)
    covered = covers(fit.aggregate("overall"), data.attrs["att"]).all()
    scores = {
        "QLD": covered,
        "Warned": bool(caught),
        "QLD, unwarned": np.nan if caught else covered,
    }
    if "n_factors" not in options:
        scores["Too few factors"] = fit.n_factors < 2
        more = plain_fit(formula, data, n_factors=min(fit.n_factors + 1, 4))
        scores["With one more"] = covers(more.aggregate("overall"), data.attrs["att"]).all()
    try:
        published = plain_fit(formula, data, **options, **PUBLISHED)
        scores["Published"] = covers(published.aggregate("overall"), data.attrs["att"]).all()
    except EstimationError:  # Its weight matrix needs more controls than moments.
        scores["Published"] = np.nan
    if boot:
        resampled = fit.bootstrap(draws=boot, seed=int(rng.integers(2**31)), progress=False)
        scores["Bootstrap"] = covers(resampled.aggregate("overall"), data.attrs["att"]).all()
    return scores


def designs(folder: Path | None) -> dict[str, tuple[Any, dict[str, Any]]]:
    """Each design's data and fit options."""
    by_label: dict[str, tuple[Any, dict[str, Any]]] = {
        "30 controls": (partial(panel, 30), {"n_factors": 2}),
        "400 controls": (partial(panel, 400), {"n_factors": 2}),
        "30 controls, automatic count": (partial(panel, 30), {}),
        "400 controls, one factor too many": (partial(panel, 400), {"n_factors": 3}),
    }
    if folder is not None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FactorImputeWarning)
            walmart = WalmartDesign(folder)
        by_label["Walmart resampled, automatic count"] = walmart, {}
    return by_label


def main(argv: list[str] | None = None) -> None:
    """Run the study."""
    options = parser(__doc__)
    options.add_argument("--data", type=Path, help="the folder with walmart.csv.gz")
    options.add_argument("--match", default="", help="run only designs whose name holds this")
    options.add_argument(
        "--bootstrap", type=int, default=0, help="also bootstrap, with this many draws"
    )
    args = options.parse_args(argv)
    rows = []
    for label, (make, fit_options) in designs(args.data).items():
        if args.match in label:
            draws = simulate(label, partial(_draw, make, fit_options, args.bootstrap), 400, args)
            rows.append({"Design": label} | {name: percent(draws[name]) for name in draws})
    show(f"Coverage of the overall effect by 95% intervals, in percent of {len(draws)} draws", rows)


if __name__ == "__main__":
    main()
