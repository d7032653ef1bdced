"""What all plots share: matplotlib as an optional extra, literal labels and grey-safe styles."""

from collections.abc import Sequence
from typing import Any

import numpy as np

INK, BAND, RULE = "#1f3b5c", "#b9c8da", "0.45"
_COLOURS = (INK, "#c8553d", "#4f9d69", "#8a6bb1", "#b58b00", "0.35")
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


def row_ticks(ax: Any, labels: Sequence[str]) -> None:
    """Label rows from the top down, at most twenty of them and always the last."""
    step = -(-len(labels) // 20)
    ax.set_yticks(np.arange(len(labels))[::-step], [literal(label) for label in labels[::-step]])
    ax.set_ylim(len(labels) - 0.5, -0.5)


def signs(labels: Sequence[str]) -> list[str]:
    """Event-time labels with typographic signs."""
    return [label.replace("<=", "≤").replace(">=", "≥").replace("-", "−") for label in labels]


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
        if "Estimate" in labels:
            handles.insert(0, handles.pop(labels.index("Estimate")))
            labels.insert(0, labels.pop(labels.index("Estimate")))
        inches = _inches(ax)
        columns = max(int(inches * 16 / (np.mean([len(label) for label in labels]) + 7)), 1)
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
