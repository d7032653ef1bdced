"""How often the 5% test rejects a fake law on state panels, with few treated units or controls."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from factorimpute import EstimationError, InputError
from factorimpute.diagnostics.fake_policies import Method
from factorimpute.panel.core import Panel

from .common import parser, percent, show, simulate
from .real_panels import read, untreated

METHODS = {
    "TWFE": "twfe",
    "Ridge": {"method": "ridge", "baseline": False},
    "CCE": "cce",
    "PCA, 2": {"method": "pca", "n_factors": 2},
    "QLD, 2": {"n_factors": 2},
}
N_PERIODS, N_TREATED_PERIODS = 20, 5


def panels(folder: Path) -> list[Panel]:
    """The last twenty years of each. Earlier outcomes make the instruments up to four."""
    divorce, smoking, cps = (read(folder, name) for name in ("divorce", "smoking", "cps"))
    tables = []
    for data, keys, outcome, baseline in (
        (divorce, ("st", "year"), "suicrt", ["lnpersinc", "afdcrolls", "shblack", "femep"]),
        (smoking.query("State != 'California'"), ("State", "Year"), "PacksPerCapita", []),
        (cps, ("state", "year"), "log_wage", ["hours", "urate"]),
    ):
        years = np.unique(data[keys[1]])
        wide = data.pivot(index=keys[0], columns=keys[1], values=outcome)
        early = {
            f"early{j}": data[keys[0]].map(wide[years[2 * j]]) for j in range(4 - len(baseline))
        }
        recent = data.assign(**early)[data[keys[1]] >= years[-N_PERIODS]]
        tables.append(untreated(recent, *keys, outcome, [*baseline, *early]))
    return tables


def draw(states: list[Panel], n_treated: int, n_controls: int, rng: np.random.Generator) -> dict:
    """Some states of one panel, of which some get a law in the last five years."""
    large = [panel for panel in states if panel.n_units >= n_treated + n_controls]
    panel, start = large[rng.integers(len(large))], N_PERIODS - N_TREATED_PERIODS
    rows = rng.permutation(panel.n_units)
    panel = panel.map(
        lambda b: [
            b.take(rows[:n_treated], cohort=start),
            b.take(rows[n_treated : n_treated + n_controls]),
        ],
        design=replace(panel.design, cohorts=(start,)),
    )
    rejections = {}
    for name, options in METHODS.items():
        try:
            _, lower, upper = Method.of(options)(panel)
        except (EstimationError, InputError):
            lower = upper = np.nan
        rejections[name] = np.nan if np.isnan(lower) else not lower <= 0 <= upper
    return rejections


def main(argv: list[str] | None = None) -> None:
    """Run the study."""
    options = parser(__doc__)
    options.add_argument("--data", type=Path, required=True, help="the folder of reference data")
    args = options.parse_args(argv)
    states, columns = panels(args.data), {}
    for n_treated, n_controls in [(1, 5), (3, 5), (10, 5), (1, 30), (10, 30)]:
        label = f"{n_treated} v {n_controls}"
        columns[label] = simulate(
            label, partial(draw, states, n_treated, n_controls), 100, args
        ).apply(percent)
    table = pd.DataFrame(columns).rename_axis("Method, factors").reset_index()
    show("Rejections in percent, by treated units v controls", table.to_dict("records"))


if __name__ == "__main__":
    main()
