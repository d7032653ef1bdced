"""Draw the README's figure."""

from pathlib import Path

from matplotlib.figure import Figure

from factorimpute import compare, datasets, fimp

from .common import parser


def main(argv: list[str] | None = None) -> None:
    """Plot factor imputation and two-way fixed effects against the truth."""
    options = parser(__doc__)
    options.add_argument("--figure", type=Path, default=Path("docs/images/event-study.png"))
    args = options.parse_args(argv)
    data = datasets.simulate_panel(seed=args.seed)
    fits = {
        "Factor imputation": fimp("y ~ treat | w1 + w2", data),
        "Two-way fixed effects": fimp("y ~ treat", data, method="twfe"),
    }
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    ax = figure.subplots()
    truth = data.attrs["event"]
    ax.plot(list(truth), list(truth.values()), "_", color="0.6", markersize=22, label="True effect")
    compare(fits).plot(ax)
    figure.savefig(args.figure, dpi=120)


if __name__ == "__main__":
    main()
