"""Robust intervals as a table and a plot."""

from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics.bounds import EventPath, Sensitivity
from . import canvas
from .labels import decimals, number
from .tables import Summary, TextTable

_MEANING = {
    "relative": (
        "From one treated period to the next, the bias changes by at most m times its largest "
        "change before treatment."
    ),
    "smoothness": "The bias may follow a trend, whose slope changes by at most m in each period.",
}
_AXIS = {
    "relative": "m: later bias over the largest earlier step",
    "smoothness": "m: change in the bias's slope",
}


class Bounds(Summary):
    """What `bounds` returns. It prints as a table.

    Attributes
    ----------
    estimate : float
        The effect, measured from the last period before treatment.
    breakdown : float
        The smallest m at which the interval holds zero.
    """

    def __init__(
        self, path: EventPath, m: Any, restriction: str, event_time: Any, alpha: float, outcome: str
    ) -> None:
        self._sensitivity = sensitivity = Sensitivity.of(path, restriction, event_time, alpha)
        self._frame = sensitivity.table(m)
        self.estimate, self.breakdown = sensitivity.estimate, sensitivity.breakdown
        target = "Overall effect" if event_time is None else f"Effect at event time {event_time}"
        self._axis = f"{target} on {outcome}"
        digits = decimals(self._frame["upper"] - self._frame["lower"])
        rows = [
            [f"{size:g}", number(low, digits), number(high, digits)]
            for size, low, high in self._frame.itertuples()
        ]
        rows += [
            ["Estimate", "", number(self.estimate, digits)],
            ["Breakdown value of m", "", f"{self.breakdown:.3g}"],
        ]
        header = ["m", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        table = TextTable(f"Rambachan-Roth bounds: {target.lower()}", header, rows, "lrr", 2)
        super().__init__([table], [_MEANING[restriction], *path.notes])

    def to_frame(self) -> pd.DataFrame:
        """A frame indexed by m, with columns lower and upper."""
        return self._frame.copy()

    def plot(self, ax: Any = None) -> Any:
        """Plot the intervals against m, and return the matplotlib axes.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default, a new figure.
        """
        ax = canvas.axes(ax)
        frame = self._frame
        label = f"{100 * (1 - self._sensitivity.alpha):g}% robust interval"
        look = {"color": canvas.INK, "linewidth": 2.5, "label": label}
        ax.vlines(frame.index, frame["lower"], frame["upper"], **look)
        ax.axhline(self.estimate, color=canvas.INK, linewidth=0.8, linestyle="--", label="Estimate")
        if 0 < self.breakdown <= 1.25 * np.max(frame.index):
            label = f"Breakdown value, {self.breakdown:.3g}"
            ax.axvline(self.breakdown, color=canvas.ACCENT, linewidth=1, linestyle=":", label=label)
        return canvas.finish(ax, _AXIS[self._sensitivity.restriction], self._axis)
