"""Several fits under their names."""

from typing import Any

import numpy as np

from ..exceptions import InputError, Unavailable
from . import canvas
from .comparison import Comparison, compare


class NamedFits(dict[str, Any]):
    """A mapping from names to results, which `compare` takes."""

    #: For the names that a table must spell out.
    headings: dict[str, str] = {}

    def __repr__(self) -> str:
        return self.summary().as_text()

    def __getattr__(self, name: str) -> Any:
        first = next(iter(self), "name")
        raise Unavailable(
            f"These are several fits. Pick one by name, as in fits[{first!r}].{name}."
        )

    def summary(self, **options: Any) -> Comparison:
        """The overall effects side by side.

        Parameters
        ----------
        **options
            As in `compare`.
        """
        options.setdefault("kind", "overall")
        return compare(self, **options)

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the event studies, and return the matplotlib axes.

        Fits of one outcome are overlaid. Different outcomes each have their own axes.

        Parameters
        ----------
        ax : Axes or list of Axes, optional
            Where to draw, with one for each of different outcomes; by default, a new figure.
        **options
            As in `compare`, or for different outcomes as in ``aggregate``.
        """
        if len({fit.aggregate("overall").context.outcome for fit in self.values()}) == 1:
            return compare(self, **options).plot(ax)
        panels = canvas.panels(len(self)) if ax is None else np.ravel(ax)
        if len(panels) != len(self):
            raise InputError(f"Each outcome has its own scale, so give {len(self)} axes, or none.")
        for panel, fit in zip(panels, self.values(), strict=True):
            fit.aggregate(**options).plot(panel)
        return panels
