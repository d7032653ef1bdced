"""Table 1 and Figure 1 of Brown and Butts (2023)."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from factorimpute import datasets, proxy_event_study

from .common import bias_and_mse, errors, parser, plain_fit, show, simulate, triple

#: Their bias and mean squared error at event times 0, 1 and 2. Biases left out are about zero.
PUBLISHED = {
    ("A", "TWFE"): (None, (0.01, 0.02, 0.02)),
    ("A", "TWFE imputation"): (None, (0.01, 0.02, 0.02)),
    ("A", "TWFE imputation with w"): (None, (0.01, 0.02, 0.02)),
    ("A", "Factor imputation"): (None, (0.04, 0.11, 0.24)),
    ("B", "TWFE"): (None, (0.11, 0.43, 0.95)),
    ("B", "TWFE imputation"): (None, (0.94, 1.67, 2.60)),
    ("B", "TWFE imputation with w"): (None, (0.17, 0.29, 0.44)),
    ("B", "Factor imputation"): (None, (0.02, 0.03, 0.05)),
    ("C", "TWFE"): ((-1.63, -3.27, -4.90), (2.77, 11.05, 24.84)),
    ("C", "TWFE imputation"): ((-4.90, -6.53, -8.16), (24.81, 44.12, 68.93)),
    ("C", "TWFE imputation with w"): ((-0.92, -1.22, -1.53), (1.06, 1.88, 2.93)),
    ("C", "Factor imputation"): ((0.01, 0.01, 0.02), (0.03, 0.05, 0.09)),
}
ESTIMATORS = {
    "TWFE": lambda data: proxy_event_study("y ~ treat", data, window=(-4, 1), hold_policy=True),
    "TWFE imputation": lambda data: plain_fit("y ~ treat", data, method="twfe"),
    "TWFE imputation with w": lambda data: plain_fit("y ~ treat | w", data, method="twfe"),
    "Factor imputation": lambda data: plain_fit("y ~ treat | w", data, n_factors=1),
}
FIGURE = ("TWFE imputation with w", "Factor imputation")
LOADING_VARIANCE = 5


def _draw(design: str, noise: float, names: Any, rng: np.random.Generator) -> dict[Any, float]:
    data = datasets.simulate_brown_butts(design, instrument_noise=noise, seed=rng)
    return errors({name: ESTIMATORS[name](data) for name in names}, [1, 2, 3])


def _plot(curves: dict[float, Any], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3.8), layout="constrained")
    ax = figure.subplots()
    for name, style in zip(FIGURE, ("s--", "o-"), strict=True):
        ax.plot(
            list(curves), [draws[name, 2].median() for draws in curves.values()], style, label=name
        )
    ax.set(
        xlabel="Share of the instrument's variance that is signal", ylabel="Median bias in period 8"
    )
    ax.legend(frameon=False)
    figure.savefig(path, dpi=130)


def main(argv: list[str] | None = None) -> None:
    """Run the study."""
    options = parser(__doc__)
    options.add_argument("--figure", type=Path, help="where to save Figure 1")
    args = options.parse_args(argv)
    rows = []
    for design in "ABC":
        draws = simulate(f"Panel {design}", partial(_draw, design, 1, list(ESTIMATORS)), 1000, args)
        for name in ESTIMATORS:
            bias, mse = PUBLISHED[design, name]
            theirs = {"Their bias": triple(bias) if bias else "about 0", "Their MSE": triple(mse)}
            rows.append({"Panel": design, "Estimator": name} | bias_and_mse(draws[name]) | theirs)
    show(f"Table 1, periods 6, 7 and 8, {len(draws)} draws", rows)

    curves = {}
    for signal in (0.1, 0.25, 0.5, 0.75, 0.9, 1.0):
        noise = np.sqrt(LOADING_VARIANCE * (1 - signal) / signal)
        curves[signal] = simulate(f"Signal {signal}", partial(_draw, "C", noise, FIGURE), 500, args)
    rows = [
        {"Estimator": name} | {str(s): f"{c[name, 2].median():.2f}" for s, c in curves.items()}
        for name in FIGURE
    ]
    show(
        "Figure 1: median bias in period 8, by the signal's share of the instrument's variance",
        rows,
    )
    if args.figure:
        _plot(curves, args.figure)


if __name__ == "__main__":
    main()
