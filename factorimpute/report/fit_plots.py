"""Plots of a fit: its factors, its timing and its factor count."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..inference.fitted import Fitted
from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.design import Design
from ..tools.linalg import Array
from ..tools.messages import listing, text
from . import canvas
from .labels import row_labels


def find_cohort(fitted: Fitted, cohort: Any) -> int:
    """The position of the cohort that a user names."""
    names = [text(label) for label in fitted.panel.names.periods[fitted.estimates.cohorts]]
    if text(cohort) not in names:
        raise InputError(f"{cohort!r} is not a cohort. Choose from {listing(names, most=20)}.")
    return names.index(text(cohort))


def factors(frame: pd.DataFrame, first_cohort: int, ax: Any) -> Any:
    """The estimated factors over time, with a rule where the first cohort starts."""
    if not frame.shape[1]:
        raise InputError("The fit has no estimated factors to plot.")
    ax, x = canvas.axes(ax), np.arange(len(frame))
    for position, (name, values) in enumerate(frame.items()):
        ax.plot(x, values, **canvas.style(position, len(x)), label=canvas.literal(name))
    canvas.ticks(ax, x, row_labels(frame.index))
    return canvas.finish(ax, str(frame.index.name), "Factor (mean square 1)", first_cohort)


def _cell_counts(design: Design, block: Block) -> dict[int, tuple[int, Array, Array]]:
    seen = block.seen_cells
    return {block.cohort: (len(block), design.treated(block).sum(axis=0), seen.sum(axis=0))}


def timing(panel: Panel, ax: Any) -> Any:
    """One bar for each cohort. Each period is split into treated, untreated and missing cells."""
    ax, periods = canvas.axes(ax), panel.names.periods
    cohorts = sorted(panel.sum(partial(_cell_counts, panel.design)).items())
    edges, named = np.arange(len(periods) + 1) - 0.5, set[str]()
    colours = {"Treated": canvas.INK, "Untreated": canvas.BAND, "Missing": "#f7e3dc"}
    for y, (_, (n_units, treated, seen)) in enumerate(cohorts):
        levels = y + 0.4 - 0.8 * np.array(np.broadcast_arrays(0, treated, seen, n_units)) / n_units
        for (bottom, top), (label, colour) in zip(pairwise(levels), colours.items(), strict=True):
            if (bottom != top).any():
                look = {"color": colour, "linewidth": 0, "label": "_" * (label in named) + label}
                ax.stairs(top, edges, baseline=bottom, fill=True, **look)
                named.add(label)
    names = [*row_labels(periods), "Controls"]
    canvas.row_ticks(ax, [f"{names[g]} ({n_units:,})" for g, (n_units, *_) in cohorts])
    canvas.ticks(ax, np.arange(len(periods)), names[:-1])
    return canvas.finish(ax, str(periods.name), "First treated (units)", zero=False)


def sensitivity(frame: pd.DataFrame, fitted: float, outcome: str, alpha: float, ax: Any) -> Any:
    """The overall effect for each factor count, or each penalty."""
    ax, own, counts = canvas.axes(ax), frame.index == fitted, frame.index.name == "n_factors"
    x = frame.index.to_numpy() if counts else np.arange(len(frame))
    if frame["lower"].notna().any():
        label = f"{100 * (1 - alpha):g}% interval"
        ax.vlines(x, frame["lower"], frame["upper"], color=canvas.INK, linewidth=1.3, label=label)
    dots = canvas.style(0) | {"linestyle": "", "markersize": 6}
    for at, label, face in (
        (~own, "Other counts" if counts else "Other penalties", "white"),
        (own, "This fit", canvas.INK),
    ):
        if at.any():
            ax.plot(x[at], frame["estimate"][at], **dots | {"markerfacecolor": face}, label=label)
    # Intervals explode with too many factors, so the axis follows the shorter half of them.
    lengths = (frame["upper"] - frame["lower"]).to_numpy()
    typical = np.nanquantile(lengths, 0.25) if np.isfinite(lengths).any() else np.inf
    canvas.informative(ax, x, frame["estimate"], frame["lower"], frame["upper"], own, 2 * typical)
    canvas.ticks(ax, x, [f"{value:g}".replace("inf", "∞") for value in frame.index])
    canvas.span(ax, "x", x.min() - 0.5, x.max() + 0.5)
    xlabel = (
        "Number of factors (0 is not TWFE imputation)"
        if counts
        else "Penalty over the learned one (∞ is no factor model)"
    )
    return canvas.finish(ax, xlabel, f"Overall effect on {outcome}")
