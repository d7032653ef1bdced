"""Whether plans keep their promise: plan on the past of real panels, and run the next window."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from factorimpute import fimp, plan_study
from factorimpute.datasets import long_frame

from . import real_panels
from .common import parser, percent, show, simulate

N_TREATED, N_RANDOM, MOST_HISTORY = 4, 4, 110


def study(y: np.ndarray, units: list[int], length: int, lift: float, season: int) -> dict:
    """The error in percent and a false alarm without an effect, and whether the lift is found."""
    treated = np.isin(np.arange(1, len(y) + 1), units)[:, None] & (
        np.arange(-y.shape[1], 0) >= -length
    )
    options = {"method": "ridge", "effects": "multiplicative", "cov_type": "conditional"}
    data = long_frame(y.shape, {"y": y, "treat": treated})
    effect = fimp("y ~ treat", data, season=season, **options).aggregate("overall")
    # A conditional interval does not depend on the treated outcomes, so a lift only shifts it.
    lower, upper = 100 * effect.conf_int().to_numpy()[0] / y[treated].mean()
    found = np.mean([lower + lift > 0, upper - lift < 0]) if lift > 0 else np.nan
    return {"error": (lower + upper) / 2, "alarm": lower > 0 or upper < 0, "found": found}


def trial(panel: real_panels.Seasonal, rng: np.random.Generator) -> dict:
    """One plan at a random date, its chosen set's study, and those of some random sets."""
    n_periods, length = panel.outcome.shape[1], int(rng.choice(panel.lengths[:2]))
    start = rng.integers(min(n_periods * 2 // 3, MOST_HISTORY), n_periods - length + 1)
    y = panel.outcome[:, max(start - MOST_HISTORY, 0) : start + length]
    history = long_frame(y[:, :-length].shape, {"y": y[:, :-length]})
    options = {"effects": "multiplicative", "season": panel.season, "progress": False}
    options |= {"n_treated": N_TREATED, "periods": length, "seed": int(rng.integers(1000))}
    best = plan_study("y", history, choose="best", **options).to_frame().iloc[0]
    random = pd.Series(np.nan, best.index)
    if rng.random() < 1 / 3:  # It costs the most, and serves several studies.
        random = plan_study("y", history, **options).to_frame().iloc[0]
    drawn = [1 + rng.choice(len(y), N_TREATED, replace=False) for _ in range(N_RANDOM)]
    scores = {}
    for name, plan, sets in (("Chosen", best, [best["units"]]), ("Random", random, drawn)):
        own = pd.DataFrame([study(y, units, length, plan["mde"], panel.season) for units in sets])
        own = own.assign(square=own["error"] ** 2, claimed=plan["rmse"] ** 2)
        scores |= {(name, column): value for column, value in own.astype(float).mean().items()}
    return scores


def row(title: str, trials: pd.DataFrame, ratios: pd.Series) -> dict:
    """One line of the table."""
    cells = {"Panel": title}
    for name in ("Random", "Chosen"):
        cells[f"{name}: found"] = percent(trials[name, "found"])
        cells[f"{name}: false alarms"] = percent(trials[name, "alarm"])
    return cells | ratios.map("{:.2f}".format).to_dict()


def main(argv: list[str] | None = None) -> None:
    """Run the study."""
    options = parser(__doc__)
    options.add_argument("--data", type=Path, required=True, help="the folder of reference data")
    args, trials, ratios = options.parse_args(argv), {}, {}
    for panel in list(real_panels.in_levels(args.data))[-1 if args.quick else 0 :]:
        trials[panel.title] = simulate(panel.title, partial(trial, panel), 45, args)
        mean = trials[panel.title].mean()
        ratios[panel.title] = pd.Series(
            {
                "Chosen error over random": mean["Chosen", "square"] / mean["Random", "square"],
                "Chosen error over claimed": mean["Chosen", "square"] / mean["Chosen", "claimed"],
            }
        ).pow(0.5)
    rows = [row(title, trials[title], ratios[title]) for title in trials]
    every = pd.concat(trials)
    print(f"Studies: {len(every)} chosen, {N_RANDOM * every['Random', 'found'].count()} random")
    overall = np.exp(np.log(pd.DataFrame(ratios)).mean(axis=1))
    show("Plans for four units", [*rows, row("All", every, overall)])


if __name__ == "__main__":
    main()
