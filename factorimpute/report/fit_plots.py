"""Plots of a fit: its counterfactual, its factors, its timing and its factor count."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..factors.masked.setting import setting
from ..inference.fitted import Fitted
from ..inference.held_out import own_predictions
from ..panel.blocks import Block
from ..panel.core import Panel
from ..tools.linalg import Array
from ..tools.messages import listing, text
from . import canvas
from .labels import HELD_OUT, row_labels


def find_cohort(fitted: Fitted, cohort: Any) -> int:
    """The position of the cohort that a user names."""
    names = [text(label) for label in fitted.panel.names.periods[fitted.estimates.cohorts]]
    if text(cohort) not in names:
        raise InputError(f"{cohort!r} is not a cohort. Choose from {listing(names, most=20)}.")
    return names.index(text(cohort))


def _demeaned(panel: Panel) -> Array:
    """Mean outcomes by group, less the controls' and each unit's level before treatment."""
    design, controls = (
        panel.design,
        setting(panel).centre[0] if panel.design.twoway else panel.controls.mean.outcome,
    )
    if not design.masked:
        gaps = np.vstack([group.mean.outcome for group in panel.treated]) - controls
        return gaps - gaps[:, : design.common_pre_periods].mean(axis=1, keepdims=True)

    def centred(block: Block) -> list[Block]:
        gaps, cells = block.outcome - controls, design.untreated(block)
        level = (gaps * cells).sum(axis=1) / np.maximum(cells.sum(axis=1), 1)
        return [replace(block, outcome=gaps - level[:, None])]

    return np.vstack([group.mean.outcome for group in panel.map(centred).treated])


def counterfactual(fitted: Fitted, cohort: Any, demean: bool, ax: Any) -> Any:
    """Mean observed and imputed outcomes, by event time or for one cohort by period."""
    panel, estimates, periods = fitted.panel, fitted.estimates, fitted.panel.names.periods
    effects, used, held_out = own_predictions(fitted)
    observed = (
        _demeaned(panel) if demean else np.vstack([group.mean.outcome for group in panel.treated])
    )
    paths = {"Observed": observed, "Imputed without treatment": observed - effects}
    start, xlabel = 0, "Event time"
    if cohort is not None:
        g = find_cohort(fitted, cohort)
        used, start = used & (np.arange(len(used)) == g)[:, None], estimates.cohorts[g]
        xlabel = f"{periods.name} (cohort {text(periods[start])})"
    xlabel += HELD_OUT * held_out
    x, row = np.unique(estimates.event_time[used] + start, return_inverse=True)
    ax, weight = canvas.axes(ax), estimates.cell_weights[used]
    for position, (name, values) in enumerate(paths.items()):
        ax.plot(
            x,
            np.bincount(row, weight * values[used]) / np.bincount(row, weight),
            **canvas.style(position),
            label=name,
        )
    canvas.ticks(
        ax, x, canvas.signs([str(t) for t in x]) if cohort is None else row_labels(periods[x])
    )
    canvas.unit_counts(
        ax, x, np.bincount(row, np.array([g.cell_units for g in panel.treated])[used]).astype(int)
    )
    ylabel = panel.names.outcome + "\n(net of unit and period means)" * demean
    return canvas.finish(ax, xlabel, ylabel, start - panel.design.anticipation, zero=False)


def factors(frame: pd.DataFrame, first_cohort: int, ax: Any) -> Any:
    """The estimated factors over time, with a rule where the first cohort starts."""
    if not frame.shape[1]:
        raise InputError("The fit has no estimated factors to plot.")
    ax, x = canvas.axes(ax), np.arange(len(frame))
    for position, (name, values) in enumerate(frame.items()):
        ax.plot(x, values, **canvas.style(position), label=canvas.literal(name))
    canvas.ticks(ax, x, row_labels(frame.index))
    return canvas.finish(ax, str(frame.index.name), "Factor (mean square 1)", first_cohort)


def _cell_counts(block: Block) -> dict[int, tuple[int, Array, Array]]:
    seen = np.ones(block.outcome.shape, dtype=bool) if block.seen is None else block.seen
    on = np.arange(seen.shape[1]) >= block.cohort if block.status is None else block.status
    return {block.cohort: (len(block), (seen & on).sum(axis=0), seen.sum(axis=0))}


def timing(panel: Panel, ax: Any) -> Any:
    """One bar for each cohort. Each period is split into treated, untreated and missing cells."""
    ax, periods, cohorts = (
        canvas.axes(ax),
        panel.names.periods,
        sorted(panel.sum(_cell_counts).items()),
    )
    edges, named = np.arange(len(periods) + 1) - 0.5, set[str]()
    for y, (_, (n_units, treated, seen)) in enumerate(cohorts):
        levels = y + 0.4 - 0.8 * np.array([0 * seen, treated, seen, 0 * seen + n_units]) / n_units
        parts = zip(
            levels,
            levels[1:],
            ("Treated", "Untreated", "Missing"),
            (canvas.INK, canvas.BAND, "#f7e3dc"),
            strict=False,
        )
        for bottom, top, label, colour in parts:
            if (bottom != top).any():
                ax.stairs(
                    top,
                    edges,
                    baseline=bottom,
                    fill=True,
                    color=colour,
                    linewidth=0,
                    label="_" * (label in named) + label,
                )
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
    ax.set_xticks(x, [f"{value:g}".replace("inf", "∞") for value in frame.index])
    ax.set_xlim(x.min() - 0.5, x.max() + 0.5)
    xlabel = (
        "Number of factors (0 is not TWFE imputation)"
        if counts
        else "Penalty over the learned one (∞ is no factor model)"
    )
    return canvas.finish(ax, xlabel, f"Overall effect on {outcome}")
