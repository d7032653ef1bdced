"""Draw the figures of the README and the manual, by running the pages' own examples."""

import re
from pathlib import Path

from matplotlib.figure import Figure

from .common import parser

ROOT = Path(__file__).parent.parent
#: Each image's page, and its size in inches if the plot does not set that.
IMAGES = {
    "readme": ("README.md", None),
    "texas": ("docs/one-state.md", (7, 3.8)),
    "castle": ("docs/tutorial.md", (7, 3.8)),
    "planning": ("docs/planning.md", None),
}


def of_page(page: str) -> Figure:
    """The `figure` that a page's examples draw."""
    text, names = (ROOT / page).read_text("utf-8"), {}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.M | re.S):
        exec(block, names)
        if "figure" in names:
            break
    return names["figure"]


def main(argv: list[str] | None = None) -> None:
    """Write them all."""
    options = parser(__doc__)
    options.add_argument("--folder", type=Path, default=ROOT / "docs" / "images")
    args = options.parse_args(argv)
    for name, (page, size) in IMAGES.items():
        figure = of_page(page)
        if size:
            figure.set_size_inches(size)
        figure.savefig(args.folder / f"{name}.png", dpi=120 if size else 90)


if __name__ == "__main__":
    main()
