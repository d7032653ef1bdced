"""What all plots share: matplotlib as an optional extra, literal labels and grey-safe styles.

No plot sets a limit. It says what must be in view and leaves the rest to matplotlib, which knows
whether the user has shared, scaled or fixed the axis.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..exceptions import InputError

INK, BAND, RULE, ACCENT = "#1f3b5c", "#b9c8da", "0.45", "#c8553d"
#: An interval this many times as long as most does not set the axis.
_UNINFORMATIVE = 3
_COLOURS = (INK, ACCENT, "#4f9d69", "#8a6bb1", "#b58b00", "0.35")
_MARKERS = ("o", "s", "^", "D", "v", "X", "P")
_DASHES = ("-", "--", ":", "-.")
#: At the default width, more markers than this touch and hide their line.
_MOST_MARKERS = 80
_BINNED = ("≤", "≥")
_STRIP = "unit counts"
#: The axis grows by this share of its length, which with its margin leaves room for the strip.
_ROOM_FOR_STRIP = 0.15
#: The extent of what each axes held before the plot that is being drawn on it.
_EARLIER: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def _subplots(**options: Any) -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which is optional. Install it with: pip install matplotlib"
        ) from error
    return plt.subplots(layout="constrained", **options)[1]


def two_panels() -> Any:
    """New axes, one above the other."""
    return _subplots(nrows=2, sharex=True, figsize=(7, 7))


def panels(n_panels: int) -> Any:
    """New axes in rows of up to three, each with its own scale."""
    n_rows = -(-n_panels // 3)
    n_columns = -(-n_panels // n_rows)
    size = 4.5 * n_columns, 3.8 * n_rows
    every = _subplots(nrows=n_rows, ncols=n_columns, figsize=size, squeeze=False).ravel()
    for spare in every[n_panels:]:
        spare.remove()
    return every[:n_panels]


def axes(ax: Any) -> Any:
    """The axes to draw on."""
    if ax is None:
        ax = _subplots(figsize=(7, 4.2))
    elif not hasattr(ax, "spines"):
        raise InputError(
            f"A plot's first argument is the matplotlib axes, not {ax!r}. Give any other by name, "
            f"as in cohort={ax!r}."
        )
    sides = {"top": ax.xaxis, "right": ax.yaxis}
    for side, axis in sides.items():
        if axis.get_label_position() != side:  # A twin has its scale there.
            ax.spines[side].set_visible(False)
    _EARLIER[ax] = ax.dataLim.frozen()
    return ax


def _overlaid(ax: Any) -> list[Any]:
    """The axes and its twins."""
    place = ax.get_position().bounds
    shared = {*ax.get_shared_x_axes().get_siblings(ax), *ax.get_shared_y_axes().get_siblings(ax)}
    return [
        other
        for other in shared
        if other.figure is ax.figure and other.get_position().bounds == place
    ]


def span(ax: Any, name: str, low: float, high: float, tight: bool = True) -> None:
    """Have the "x" or "y" axis show this range of the plot, with a margin unless `tight`."""
    setattr(ax.dataLim, f"interval{name}", getattr(_EARLIER[ax], f"interval{name}"))
    ax.update_datalim([(low, low), (high, high)], updatex=name == "x", updatey=name == "y")
    if tight:
        getattr(ax.patch.sticky_edges, name).extend([low, high])
    ax.autoscale_view(scalex=name == "x", scaley=name == "y")


def _inches(ax: Any) -> float:
    return ax.bbox.width / ax.figure.dpi


def literal(label: Any) -> str:
    """Text that matplotlib neither reads as maths nor hides from a legend."""
    escaped = str(label).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def style(position: int, n_points: int = 0) -> dict[str, Any]:
    """A colour, marker and dash that tell a series apart in grey too. A long line has no marker."""
    colour = _COLOURS[position % len(_COLOURS)]
    crowded = n_points > _MOST_MARKERS
    return {
        "color": colour,
        "marker": "" if crowded else _MARKERS[position % len(_MARKERS)],
        "markersize": 4.5,
        "markerfacecolor": "white" if position % 2 else colour,
        "linestyle": _DASHES[position % len(_DASHES)],
        "linewidth": 0.8 if crowded else 1.3,
    }


def ticks(ax: Any, positions: Any, labels: Sequence[str]) -> None:
    """Label as many positions as fit without touching: the round ones, or those next to them."""
    from matplotlib.ticker import FixedLocator, MaxNLocator

    named = _name_positions(ax, "x", positions, labels)
    at = np.array(list(named))
    n_characters = max(map(len, named.values()))
    room = max(int(_inches(ax) * 11.5 / (n_characters + 2)), 2)
    if len(at) > room:
        locator = MaxNLocator(room - 1, steps=[1, 2, 3, 4, 5, 10], integer=True)
        rounded = locator.tick_values(at[0], at[-1])
        bins = [x for x in at if named[x].startswith(_BINNED)]  # They are always named.
        clear = (np.abs(at[:, None] - bins) >= rounded[1] - rounded[0]).all(axis=1)
        distances = np.abs(at[:, None] - rounded)
        near = distances.min(axis=0) < (rounded[1] - rounded[0]) / 4
        nearest = at[distances.argmin(axis=0)[near & (rounded >= at[0]) & (rounded <= at[-1])]]
        at = at[(np.isin(at, nearest) & clear) | np.isin(at, bins)]
    ax.xaxis.set_major_locator(FixedLocator(at))  # set_ticks would widen fixed limits.


def row_ticks(ax: Any, labels: Sequence[str], most: int = 20) -> None:
    """Label rows from the top down, at `most` so many of them and always the last."""
    from matplotlib.ticker import FixedLocator

    span(ax, "y", -0.5, len(labels) - 0.5)
    at = list(_name_positions(ax, "y", np.arange(len(labels)), labels))
    ax.yaxis.set_major_locator(FixedLocator(at[:: len(at) // -most]))
    ax.yaxis.set_inverted(True)


class _TickLabels(NamedTuple):
    """The function of matplotlib's FuncFormatter. It names positions that have no tick yet too."""

    by_position: dict[float, str]
    #: The axes whose plots gave the labels.
    panels: list[Any]

    def __call__(self, x: float, _: Any) -> str:
        return self.by_position.get(x, "")


def _name_positions(ax: Any, name: str, at: Any, labels: Sequence[str]) -> dict[float, str]:
    """Add to the labels that earlier plots gave an axis, and return them all in order."""
    from matplotlib.axis import Ticker

    axis = getattr(ax, f"{name}axis")
    own = dict(zip(np.asarray(at).tolist(), map(literal, labels), strict=True))
    known = getattr(axis.get_major_formatter(), "func", None)
    earlier, panels = known if isinstance(known, _TickLabels) else ({}, [])
    clashes = [(earlier[p], own[p]) for p in own if earlier.get(p, own[p]) != own[p]]
    if clashes and any(other in panels for other in _overlaid(ax)):
        for before, now in clashes:
            if before.lstrip("≤≥") != now.lstrip("≤≥"):
                raise InputError(
                    f"These axes already show {before!r} where this plot has {now!r}. Draw it on "
                    "other axes, or overlay fits with compare(...).plot()."
                )
        own |= {p: label for p, label in earlier.items() if label.startswith(_BINNED)}
    elif clashes:  # Panels that share an axis keep its limits, but each needs its own labels.
        axis.major = Ticker()
        earlier, panels = {}, []
        side = "labelbottom" if name == "x" else "labelleft"
        for panel in getattr(ax, f"get_shared_{name}_axes")().get_siblings(ax):
            panel.tick_params(axis=name, **{side: True})
    merged = dict(sorted((earlier | own).items()))
    axis.set_major_formatter(_TickLabels(merged, [*panels, ax]))
    return merged


def signs(labels: Sequence[str]) -> list[str]:
    """Event-time labels with typographic signs."""
    return [label.replace("<=", "≤").replace(">=", "≥").replace("-", "−") for label in labels]


def informative(
    ax: Any,
    x: Any,
    estimates: Any,
    lower: Any,
    upper: Any,
    effects: Any = True,
    typical: float | None = None,
    pointwise: Any = None,
) -> None:
    """Fit the axis to the estimates that say something, and mark the intervals that run off it.

    Every estimate among the `effects` is in view, and their intervals say what is long. A uniform
    band over very many estimates would flatten them, so there the `pointwise` lower and upper
    ends set the axis.
    """
    x, estimates, lower, upper = (
        np.asarray(part, dtype=float) for part in (x, estimates, lower, upper)
    )
    low, high = pointwise if pointwise is not None and len(x) > _MOST_MARKERS else (lower, upper)
    lengths = high - low
    if typical is None:
        bounded = (lengths > 0) & np.isfinite(lengths)
        bounded &= effects if np.any(bounded & effects) else True
        typical = np.quantile(lengths[bounded], 0.7) if bounded.any() else np.inf
    kept = ~(lengths > _UNINFORMATIVE * typical)
    ends = np.concatenate([[0], estimates[kept | effects], low[kept], high[kept]])
    span(ax, "y", ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max(), tight=False)
    bottom, top = sorted(ax.get_ylim())
    if (lower < bottom).any() or (upper > top).any():
        look = {"color": ACCENT, "markersize": 5 if len(x) <= _MOST_MARKERS else 2, "zorder": 4}
        look |= {"linestyle": "", "clip_on": False, "transform": ax.get_xaxis_transform()}
        marks = [ax.plot([], [], marker=marker, in_layout=False, **look)[0] for marker in "v^"]
        _mark_overruns(marks, x, lower, upper, ax)
        ax.callbacks.connect("ylim_changed", partial(_mark_overruns, marks, x, lower, upper))


def _mark_overruns(marks: list[Any], x: Any, lower: Any, upper: Any, ax: Any) -> None:
    bottom, top = ax.get_ylim()
    overruns = (lower < bottom, upper > top) if bottom < top else (upper > bottom, lower < top)
    for edge, (mark, off) in enumerate(zip(marks, overruns, strict=True)):
        mark.set_data(x[off], np.full(off.sum(), edge))
        mark.set_label("Runs off the axis" if off.any() else "_")


def _room_for_strip(ax: Any) -> None:
    """Other panels on this axis have their room already, unless this one reaches higher."""
    panels = ax.get_shared_y_axes().get_siblings(ax)
    if any(other.dataLim.ymax >= ax.dataLim.ymax for other in panels if other is not ax):
        panels = [ax]
    is_log, scale = ax.get_yscale() == "log", ax.yaxis.get_transform()
    lowest = min(own.dataLim.minposy if is_log else own.dataLim.ymin for own in panels)
    bottom, top = scale.transform([lowest, max(ax.get_ylim())])
    (foot,) = scale.inverted().transform([bottom - _ROOM_FOR_STRIP * (top - bottom)])
    ax.update_datalim([(0, foot)], updatex=False)
    ax.autoscale_view(scalex=False)


def unit_counts(ax: Any, x: Any, units: Any, width: float = 0.6) -> None:
    """A strip of bars under the plot, with the number of treated units at each tick."""
    x, units = np.asarray(x), np.asarray(units)
    width = np.diff(x).min() if len(x) > _MOST_MARKERS else width
    _room_for_strip(ax)
    name = f"{_STRIP} {hash((*x.tolist(), *units.tolist()))}"
    drawn = [artist for other in _overlaid(ax) for artist in other.get_children()]
    if earlier := [artist for artist in drawn if str(artist.get_gid()).startswith(_STRIP)]:
        for artist in earlier:  # One strip cannot speak for plots with different counts.
            artist.set_visible(artist.get_visible() and artist.get_gid() == name)
        return
    across = {"transform": ax.get_xaxis_transform(), "gid": name}
    font = {"size": "x-small", "color": "0.35"}
    edges = np.repeat(x, 4) + np.tile([-1, -1, 1, 1], len(units)) * width / 2
    heights = np.outer(0.07 * units / units.max(), [0, 1, 1, 0]).ravel()
    extent = ax.dataLim.intervaly.copy()
    ax.fill_between(edges, heights, color="0.8", linewidth=0, zorder=0.5, **across)
    ax.dataLim.intervaly = extent
    ax.text(1.01, 0.05, "Treated\nunits", va="center", transform=ax.transAxes, gid=name, **font)
    ticked = np.isin(x, ax.get_xticks()) | (len(units) <= 12)
    for at, number in zip(x[ticked], units[ticked], strict=True):
        shown = str(number) if number < 10_000 else f"{number / 1000:.0f}k"
        ax.text(at, 0.078, shown, ha="center", va="bottom", clip_on=True, **across, **font)


def finish(ax: Any, xlabel: str, ylabel: str, onset: float | None = None, zero: bool = True) -> Any:
    """Add the axis labels, the reference lines, and a legend that cannot cover the data."""
    if zero:
        ax.axhline(0, color=RULE, linewidth=0.8, zorder=1)
    if onset is not None:
        ax.axvline(onset - 0.5, color=RULE, linewidth=0.8, linestyle=":", zorder=1)
    ax.set_xlabel(literal(xlabel))
    ax.set_ylabel(literal(ylabel))
    entries = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    if len(entries) > 1:
        labels = sorted(entries, key=lambda label: label != "Estimate")
        handles = [entries[label] for label in labels]
        inches = _inches(ax)
        columns = max(int(inches * 17 / (np.mean([len(label) for label in labels]) + 7)), 1)
        ax.legend(
            handles,
            labels,
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=columns,
            frameon=False,
            fontsize="small",
        )
    return ax


def drawable(lower: Any, upper: Any) -> Any:
    """Intervals' ends, with infinite ones moved to a place far beyond all the others."""
    ends = np.array([lower, upper], dtype=float)
    far = 1e4 * max(np.abs(ends[np.isfinite(ends)]).max(initial=0), 100)
    return np.clip(ends, -far, far)


def band(ax: Any, x: Any, lower: Any, upper: Any, alpha: float) -> None:
    """Draw a uniform band, as bars unless they would be thinner than a line."""
    look = {"color": BAND, "label": f"{100 * (1 - alpha):g}% uniform band"}
    lower, upper = drawable(lower, upper)
    if len(x) > _MOST_MARKERS:
        ax.fill_between(x, lower, upper, step="mid", alpha=0.45, linewidth=0, **look)
        return
    for bar in ax.bar(x, upper - lower, 0.45 if len(x) > 8 else 0.2, lower, **look):
        bar.sticky_edges.y.clear()  # Its foot is no baseline, so it needs a margin.


def around(ax: Any, x: Any, line: Any, half_widths: Any) -> None:
    """Shade a 95% interval around a line. A few very long ones do not set the axis."""
    if not (known := np.isfinite(line + half_widths)).any():
        return
    longest = _UNINFORMATIVE * np.quantile(half_widths[known], 0.7)
    reach = np.where(half_widths <= longest, half_widths, 0)
    drawn = ax.dataLim.intervaly.copy()
    look = {"color": ACCENT, "alpha": 0.18, "linewidth": 0, "label": "95% interval"}
    ax.fill_between(x, line - half_widths, line + half_widths, **look)
    ends = np.concatenate([drawn, line - reach, line + reach])
    span(ax, "y", np.nanmin(ends), np.nanmax(ends), tight=False)


def dots(n_points: int) -> dict[str, Any]:
    """The style of one series of estimates, whose markers shrink as they crowd."""
    size = 4.5 if n_points < 35 else 3 if n_points <= _MOST_MARKERS else 1.8
    edge = {"markeredgewidth": 0.5} if n_points > _MOST_MARKERS else {}
    return style(0) | {"linestyle": "", "markersize": size} | edge


def intervals(ax: Any, x: Any, frame: Any, alpha: float) -> None:
    """Draw the pointwise intervals of one series, if it has any."""
    if frame["lower"].notna().any():
        label = f"{100 * (1 - alpha):g}% interval"
        ends = drawable(frame["lower"], frame["upper"])
        ax.vlines(x, *ends, color=INK, label=label, **strokes(len(x), 1.3))


def strokes(n_points: int, width: float) -> dict[str, Any]:
    """The style of intervals, which are thin and pale if they crowd."""
    return {"linewidth": width} if n_points <= _MOST_MARKERS else {"linewidth": 0.6, "alpha": 0.35}
