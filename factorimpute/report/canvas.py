"""What all plots share: matplotlib as an optional extra, literal labels and grey-safe styles."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..exceptions import InputError

INK, BAND, RULE, ACCENT = "#1f3b5c", "#b9c8da", "0.45", "#c8553d"
#: An interval this many times as long as most does not set the axis.
_UNINFORMATIVE = 3
_COLOURS = (INK, ACCENT, "#4f9d69", "#8a6bb1", "#b58b00", "0.35")
_MARKERS = ("o", "s", "^", "D", "v", "X", "P")
_DASHES = ("-", "--", ":", "-.")


def axes(ax: Any) -> Any:
    """The axes to draw on."""
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError(
                "Plots need matplotlib, which is optional. Install it with: pip install matplotlib"
            ) from error
        ax = plt.subplots(figsize=(7, 4.2), layout="constrained")[1]
    elif not hasattr(ax, "spines"):
        raise InputError(
            f"A plot's first argument is the matplotlib axes, not {ax!r}. Give any other by name, "
            f"as in cohort={ax!r}."
        )
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _inches(ax: Any) -> float:
    return ax.bbox.width / ax.figure.dpi


def literal(label: Any) -> str:
    """Text that matplotlib neither reads as maths nor hides from a legend."""
    escaped = str(label).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def style(position: int) -> dict[str, Any]:
    """A colour, marker and dash that tell a series apart in grey too."""
    colour = _COLOURS[position % len(_COLOURS)]
    return {
        "color": colour,
        "marker": _MARKERS[position % len(_MARKERS)],
        "markersize": 4.5,
        "markerfacecolor": "white" if position % 2 else colour,
        "linestyle": _DASHES[position % len(_DASHES)],
        "linewidth": 1.3,
    }


def ticks(ax: Any, positions: Any, labels: Sequence[str]) -> None:
    """Label as many evenly spaced positions as fit without touching."""
    positions = np.asarray(positions)
    inches = _inches(ax)
    room = max(int(inches * 11.5 / (max(map(len, labels)) + 2)), 2)
    needed = -(-len(labels) // room)
    step = next((s for s in (1, 2, 3, 4, 5, 10, 20, 50) if s >= needed), needed)
    anchor = labels.index("0") if "0" in labels else 0
    shown = {i for i in range(len(labels)) if (i - anchor) % step == 0}
    for end in (0, len(labels) - 1):
        if labels[end][:1] in "≤≥":  # A binned end is always named.
            shown = {i for i in shown if abs(i - end) >= step} | {end}
    order = sorted(shown)
    ax.set_xticks(positions[order], [literal(labels[i]) for i in order])


def row_ticks(ax: Any, labels: Sequence[str], most: int = 20) -> None:
    """Label rows from the top down, at `most` so many of them and always the last."""
    step = -(-len(labels) // most)
    ax.set_yticks(np.arange(len(labels))[::-step], [literal(label) for label in labels[::-step]])
    ax.set_ylim(len(labels) - 0.5, -0.5)


def signs(labels: Sequence[str]) -> list[str]:
    """Event-time labels with typographic signs."""
    return [label.replace("<=", "≤").replace(">=", "≥").replace("-", "−") for label in labels]


def informative(
    ax: Any,
    x: Any,
    estimates: Any,
    lower: Any,
    upper: Any,
    always: Any = False,
    typical: float | None = None,
) -> None:
    """Fit the axis to the estimates that say something, and mark the intervals that run off it."""
    x, estimates, lower, upper = (
        np.asarray(part, dtype=float) for part in (x, estimates, lower, upper)
    )
    lengths = upper - lower
    if typical is None:
        typical = np.quantile(lengths[lengths > 0], 0.7) if (lengths > 0).any() else np.inf
    kept = ~(lengths > _UNINFORMATIVE * typical) | always
    ends = np.concatenate([[0], estimates[kept], lower[kept], upper[kept]])
    low, high = np.nanmin(ends), np.nanmax(ends)
    margin = 0.06 * (high - low) or 1.0
    low, high, label = low - margin, high + margin, "Runs off the axis"
    ax.set_ylim(low, high)
    for off, edge, marker in ((lower < low, low, "v"), (upper > high, high, "^")):
        if off.any():
            style = {
                "color": ACCENT,
                "markersize": 5,
                "linestyle": "",
                "clip_on": False,
                "zorder": 4,
            }
            ax.plot(x[off], np.full(off.sum(), edge), marker=marker, label=label, **style)
            label = "_"


def unit_counts(ax: Any, x: Any, units: Any, width: float = 0.6) -> None:
    """A strip of bars under the plot, with the number of treated units at each tick."""
    units, (low, high) = np.asarray(units), ax.get_ylim()
    for artist in (*ax.collections, *ax.patches, *ax.lines):  # Nothing may run into the strip.
        if artist.get_clip_on():
            artist.set_clip_box(_above(ax, 0.16 / 1.16))
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])
    ax.set_ylim(low - 0.16 * (high - low), high)
    across = ax.get_xaxis_transform()
    edges = np.repeat(x, 4) + np.tile([-1, -1, 1, 1], len(units)) * width / 2
    heights = np.outer(0.07 * units / units.max(), [0, 1, 1, 0]).ravel()
    ax.fill_between(edges, heights, color="0.8", linewidth=0, transform=across)
    ax.text(
        -0.01,
        0.05,
        "Treated\nunits",
        transform=ax.transAxes,
        ha="right",
        va="center",
        size="x-small",
        color="0.35",
    )
    ticked = np.isin(x, ax.get_xticks()) | (len(units) <= 12)
    for at, number in zip(np.asarray(x)[ticked], units[ticked], strict=True):
        ax.text(
            at,
            0.078,
            _compact(number),
            transform=across,
            ha="center",
            va="bottom",
            size="x-small",
            color="0.35",
        )


def _above(ax: Any, share: float) -> Any:
    from matplotlib.transforms import Bbox, TransformedBbox

    return TransformedBbox(Bbox([[0, share], [1, 1]]), ax.transAxes)


def _compact(number: int) -> str:
    return str(number) if number < 10_000 else f"{number / 1000:.0f}k"


def finish(ax: Any, xlabel: str, ylabel: str, onset: float | None = None, zero: bool = True) -> Any:
    """Add the axis labels, the reference lines, and a legend that cannot cover the data."""
    if zero:
        ax.axhline(0, color=RULE, linewidth=0.8, zorder=1)
    if onset is not None:
        ax.axvline(onset - 0.5, color=RULE, linewidth=0.8, linestyle=":", zorder=1)
    ax.set_xlabel(literal(xlabel))
    ax.set_ylabel(literal(ylabel))
    handles, labels = ax.get_legend_handles_labels()
    if len(labels) > 1:
        order = sorted(range(len(labels)), key=lambda i: labels[i] != "Estimate")
        handles, labels = ([part[i] for i in order] for part in (handles, labels))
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


def intervals(ax: Any, x: Any, frame: Any, coverage: str) -> None:
    """Draw the pointwise intervals of one series."""
    label = f"{coverage} interval"
    ax.vlines(x, frame["lower"], frame["upper"], color=INK, linewidth=1.3, label=label)
