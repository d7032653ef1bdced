"""Draw the figures of the manual."""

import re
from pathlib import Path

from causaldata import castle, texas
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from factorimpute import fimp

from .common import parser


def texas_outcomes(axes: Axes) -> None:
    """Texas's observed and imputed outcomes."""
    data = texas.load_pandas().data
    data = data.assign(treat=(data["state"] == "Texas") & (data["year"] >= 1993))
    fit = fimp("np.log(bmprison) ~ treat", data, unit="state")
    fit.plot_outcomes(axes).set_ylabel("Log of Black men in prison, Texas")


def castle_event_study(axes: Axes) -> None:
    """The tutorial's event study."""
    data = castle.load_pandas().data
    dummies = data[data["year"] == 2000].set_index("sid").filter(regex="^r2000")
    data["region"] = data["sid"].map(dummies.idxmax(axis=1))
    design = {"unit": "sid", "weights": "popwt", "absorb": "region:time", "anticipation": 1}
    fit = fimp("l_homicide ~ post | poverty + blackm_15_24", data, **design)
    fit.aggregate("event", window=(-7, 3)).plot(ax=axes)


def of_page(page: str) -> Figure:
    """The `figure` that a page's own examples draw."""
    text, names = (Path(__file__).parent.parent / "docs" / f"{page}.md").read_text("utf-8"), {}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.M | re.S):
        exec(block, names)
    return names["figure"]


def main(argv: list[str] | None = None) -> None:
    """Write them all."""
    options = parser(__doc__)
    options.add_argument("--folder", type=Path, default=Path("docs/images"))
    args = options.parse_args(argv)
    for name, draw in {"texas": texas_outcomes, "castle": castle_event_study}.items():
        figure = Figure(figsize=(7, 3.8), layout="constrained")
        draw(figure.subplots())
        figure.savefig(args.folder / f"{name}.png", dpi=120)
    of_page("planning").savefig(args.folder / "planning.png", dpi=90)


if __name__ == "__main__":
    main()
