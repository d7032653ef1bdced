"""Draw the figure on the manual's page about one treated state."""

from pathlib import Path

from causaldata import texas
from matplotlib.figure import Figure

from factorimpute import fimp

from .common import parser


def main(argv: list[str] | None = None) -> None:
    """Plot Texas's observed and imputed outcomes."""
    options = parser(__doc__)
    options.add_argument("--figure", type=Path, default=Path("docs/images/texas.png"))
    args = options.parse_args(argv)
    data = texas.load_pandas().data
    data = data[data.groupby("state")["bmprison"].transform("min") > 0]
    data = data.assign(treat=(data["state"] == "Texas") & (data["year"] >= 1993))
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    fit = fimp("np.log(bmprison) ~ treat", data, unit="state", method="ridge")
    fit.plot_outcomes(figure.subplots()).set_ylabel("Log of Black men in prison, Texas")
    figure.savefig(args.figure, dpi=120)


if __name__ == "__main__":
    main()
