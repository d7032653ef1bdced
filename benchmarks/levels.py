"""Sales and counts in levels: fake policies on long real panels, and simulated small counts."""

import importlib.util
from argparse import Namespace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from factorimpute import fimp
from factorimpute.datasets import long_frame

from . import peers, real_panels
from .common import covers, parser, percent, show, simulate

CALLS = {
    "No options": {},
    "TWFE, multiplicative": {"method": "twfe", "effects": "multiplicative"},
    "TWFE, additive": {"method": "twfe"},
}


def fake_policy(panel: real_panels.Seasonal, n_treated: int, rng: np.random.Generator) -> dict:
    """Each estimator's error in percent of the treated units' total, and our interval."""
    n_units, n_periods = len(panel.outcome), min(panel.outcome.shape[1], panel.window)
    first = rng.integers(panel.outcome.shape[1] - n_periods + 1)
    y = panel.outcome[rng.permutation(n_units), first : first + n_periods]
    start = n_periods - rng.choice(panel.lengths)
    treated = (np.arange(n_units) < n_treated)[:, None] & (np.arange(n_periods) >= start)
    data, scale = long_frame(y.shape, {"y": y, "treat": treated}), 100 / y[treated].mean()
    effect = fimp("y ~ treat", data).aggregate("overall")
    gap = partial(peers.synthetic_gap, y[n_treated:], y[:n_treated], start)
    return {
        "ours": scale * effect.params.item(),
        "did": scale * gap(True) if importlib.util.find_spec("diff_diff") else np.nan,
        "control": scale * gap(False),
        "length": scale * np.ptp(effect.conf_int().to_numpy()),
        "covers": covers(effect, 0).item(),
    }


def real(folder: Path, args: Namespace) -> None:
    """Root mean squared errors over the peers', and the intervals."""
    rows = {}
    for panel in real_panels.in_levels(folder):
        for n_treated in (2, 10):
            draws = simulate(panel.title, partial(fake_policy, panel, n_treated), 100, args)
            error = np.sqrt((draws**2).mean())
            rows[f"{panel.title}, {n_treated}"] = {
                "Error, %": error["ours"],
                "Over synthetic DiD": error["ours"] / error["did"],
                "Over synthetic control": error["ours"] / error["control"],
                "Length": draws["length"].mean() / (2 * stats.norm.isf(0.025) * error["ours"]),
                "Covers": 100 * draws["covers"].mean(),
            }
    table = pd.DataFrame(rows).T
    means = np.exp(np.log(table.iloc[:, :-1]).mean())
    table.loc["All"] = [*means, table["Covers"].mean()]
    show(
        "Fake policies in levels, by panel and number of treated units",
        [{"Panel": name} | row.map("{:.2f}".format).to_dict() for name, row in table.iterrows()],
    )


def small_counts(mean: float, rng: np.random.Generator) -> dict:
    """200 units of unequal size over 12 periods. The policy raises the mean count by a fifth."""
    start = rng.choice([6, 9, 12, 12], 200)[:, None]
    treated = np.arange(12) >= start
    sizes = rng.lognormal(-0.32, 0.8, (200, 1))
    periods = np.exp(0.05 * np.arange(12) + 0.2 * np.sin(np.arange(12)))
    expected = mean * sizes * periods / periods.mean()
    y = rng.poisson(expected * (1 + 0.2 * treated))
    data, scores = long_frame(y.shape, {"y": y, "treat": treated}), {}
    for method in ("twfe", "ridge"):
        for cov_type in ("robust", "conditional"):
            fit = fimp(
                "y ~ treat", data, method=method, effects="multiplicative", cov_type=cov_type
            )
            truth = 0.2 * expected[treated].mean()
            scores[method, cov_type] = covers(fit.aggregate("overall"), truth).item()
        scores |= {(method, "error"): fit.att - truth, (method, "se"): fit.att_se}
    return scores


def unequal_counts(ratio: float, n_treated: int, rng: np.random.Generator) -> dict:
    """40 units over 8 periods, with no effect. Treated counts are `ratio` times the controls'."""
    chosen = np.arange(40)[:, None] < n_treated
    means = 5 * np.where(chosen, ratio, 1) / min(ratio, 1) * rng.lognormal(0, 0.5, (40, 1))
    y = rng.poisson(means, (40, 8))
    data = long_frame(y.shape, {"y": y, "treat": chosen & (np.arange(8) >= 4)})
    return {
        name: covers(fimp("y ~ treat", data, **options).aggregate("overall"), 0).item()
        for name, options in CALLS.items()
    }


def main(argv: list[str] | None = None) -> None:
    """Run the study."""
    options = parser(__doc__)
    options.add_argument("--data", type=Path, help="the folder of reference data")
    args, rows = options.parse_args(argv), []
    if args.data:
        real(args.data, args)
    for mean in (0.5, 2, 20):
        draws = simulate(f"Mean {mean}", partial(small_counts, mean), 400, args)
        rows += [
            {
                "Mean count": mean,
                "Method": method,
                "Bias over standard error": f"{own['error'].mean() / own['se'].mean():.2f}",
                "Covers, robust": percent(own["robust"]),
                "Covers, conditional": percent(own["conditional"]),
            }
            for method in ("twfe", "ridge")
            for own in [draws[method]]
        ]
    show("Poisson counts", rows)
    rows = []
    for ratio, n_treated in product((1 / 200, 1 / 14, 1, 3, 14, 200), (2, 8)):
        draws = simulate(f"Ratio {ratio:g}", partial(unequal_counts, ratio, n_treated), 200, args)
        rows.append({"Ratio": f"{ratio:.3g}", "Treated": n_treated} | dict(draws.apply(percent)))
    show("Coverage of conditional intervals, by the treated units' size over the controls'", rows)


if __name__ == "__main__":
    main()
