"""Coverage with repeated cross-sections: simulated surveys, and fake laws on a real one."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from factorimpute import datasets

from .common import covers, parser, percent, plain_fit, show, simulate

#: The number of groups, and whether each cell draws its size anew or stays near its group's.
DESIGNS = {
    "50 groups of 5 to 500 people": (50, False),
    "50 groups, each cell from 5 to 500": (50, True),
    "200 groups of 5 to 500 people": (200, False),
}
METHODS = {"Ridge": {"method": "ridge"}, "QLD, one factor": {"n_factors": 1}, "QLD, automatic": {}}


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


def _survey(n_groups: int, each_cell: bool, rng: np.random.Generator) -> pd.DataFrame:
    """No effect. Each year of treatment raises the mean age by half a standard deviation."""
    cells = datasets.simulate_panel(n_groups, 10, seed=rng.integers(2**32))
    log_size = rng.uniform(np.log(5), np.log(500), len(cells))
    if not each_cell:
        log_size = log_size[cells["id"]] + 0.2 * rng.normal(size=len(cells))
    sizes = np.exp(log_size).clip(5, 500).round().astype(int)
    drift = 0.5 * cells.groupby("id")["treat"].cumsum()
    cells = cells.assign(y=cells["y"] - cells["true_effect"], age=drift)
    people = cells.loc[cells.index.repeat(sizes), ["id", "time", "y", "treat", "w1", "w2", "age"]]
    people["age"] += rng.normal(size=len(people))
    return people.assign(y=people["y"] + people["age"] + 5 * rng.normal(size=len(people)))


def _simulated(design: tuple[int, bool], rng: np.random.Generator) -> dict[Any, float]:
    data, row = _survey(*design, rng), {}
    for method, options in METHODS.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = plain_fit("y ~ treat + age | w1 + w2", data, panel=False, **options)
        effect = fit.aggregate("overall")
        row[method, "warns"] = bool(caught)
        row[method, "estimate"] = effect.params.iloc[0]
        row[method, "covers"] = covers(effect, 0).iloc[0]
        row[method, "length"] = np.ptp(effect.conf_int().to_numpy())
    return row


def _fake_law(merit: pd.DataFrame, rng: np.random.Generator) -> dict[str, float]:
    """The ten real adoption dates go to states that never adopted."""
    dates = merit.groupby("state")["first_treated"].first()
    states = rng.choice(dates.index[dates == 0], (dates > 0).sum(), replace=False)
    data = merit[merit["first_treated"] == 0]
    data = data.assign(start=data["state"].map(pd.Series(dates[dates > 0].to_numpy(), states)))
    fit = plain_fit(
        "coll ~ cohort(start)", data, unit="state", time="year", method="twfe", panel=False
    )
    sandwich = fit._fitted.variance.spread(fit._fitted.overall).item() ** 0.5
    return {
        "Ours": covers(fit.aggregate("overall"), 0).iloc[0],
        "The plain sandwich, as in did2s": abs(fit.att) < stats.norm.isf(0.025) * sandwich,
    }


def main(argv: list[str] | None = None) -> None:
    """Run the study."""
    options = parser(__doc__)
    options.add_argument("--data", type=Path, help="the folder that holds merit.csv.gz")
    args, rows = options.parse_args(argv), []
    for name, design in list(DESIGNS.items())[: 1 if args.quick else None]:
        draws = simulate(name, partial(_simulated, design), 300, args)
        for method in METHODS:
            own = draws[method].astype(float)
            error = np.sqrt((own["estimate"] ** 2).mean())
            rows.append(
                {
                    "Design": name,
                    "Method": method,
                    "Bias": f"{own['estimate'].mean():.2f}",
                    "RMSE": f"{error:.2f}",
                    "Covers": percent(own["covers"]),
                    "Misses in silence": percent((1 - own["covers"]) * (1 - own["warns"])),
                    "Length": f"{own['length'].mean() / (2 * stats.norm.isf(0.025) * error):.2f}",
                }
            )
    show("The overall effect's 95% interval", rows)
    if args.data:
        merit = pd.read_csv(args.data / "merit.csv.gz")
        draws = simulate("Fake laws", partial(_fake_law, merit), 500, args)
        show("Fake scholarships", [{"Interval": k, "Covers": percent(v)} for k, v in draws.items()])


if __name__ == "__main__":
    main()
