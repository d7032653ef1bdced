"""What a plot leaves on an axis for later plots to share. Imported only once there are axes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.ticker import Formatter, Locator

#: The height of the strip of unit counts, over that of the plot above it.
_STRIP = 0.16


class Labels(Formatter):
    """Names positions, including those that have no tick yet."""

    def __init__(self, by_position: dict[float, str], panels: list[Any]) -> None:
        self.by_position = by_position
        #: The axes whose plots gave the labels.
        self.panels = panels

    def __call__(self, x: float, pos: Any = None) -> str:
        """The label at a position."""
        return self.by_position.get(x, "")


class BeforeDrawing(Artist):
    """Draws nothing, but first updates what depends on the limits or the scale of its axes."""

    def __init__(self, update: Callable[[Any], None]) -> None:
        super().__init__()
        self._update = update
        self.set_zorder(-np.inf)
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        """Run the update."""
        self._update(self.axes)


class AboveStrip(Locator):
    """Another locator, with room for a strip at the foot whenever matplotlib picks the limits."""

    def __init__(self, locator: Locator) -> None:
        self._locator = locator
        #: The values at the foot of the axes, at the top of the strip and at the top of the axes.
        self._foot = self.floor = self._top = np.nan

    def reserved(self) -> float:
        """The share of the axes that the strip has to itself."""
        chosen_here = tuple(self.axis.get_view_interval()) == (self._foot, self._top)
        return _STRIP / (1 + _STRIP) if chosen_here else 0.0

    def view_limits(self, vmin: float, vmax: float) -> Any:
        """Extend the limits on the axis's own scale, which may be logarithmic or inverted."""
        limits = self._locator.view_limits(vmin, vmax)
        self.floor, self._top = limits[::-1] if self.axis.get_inverted() else limits
        scale = self.axis.get_transform()
        start, end = scale.transform([self.floor, self._top])
        (self._foot,) = scale.inverted().transform([start - _STRIP * (end - start)])
        return sorted([self._foot, self._top])

    def __call__(self) -> Any:
        """The ticks, of which none is beside the strip."""
        at = np.asarray(self._locator())
        return at[(at - self.floor) * (self.floor - self._foot) >= 0] if self.reserved() else at

    def tick_values(self, vmin: float, vmax: float) -> Any:
        """As the other locator's."""
        return self._locator.tick_values(vmin, vmax)

    def nonsingular(self, v0: float, v1: float) -> Any:
        """As the other locator's."""
        return self._locator.nonsingular(v0, v1)

    def set_params(self, **options: Any) -> None:
        """Pass on what `locator_params` asks for."""
        self._locator.set_params(**options)
