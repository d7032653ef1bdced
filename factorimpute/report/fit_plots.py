"""Plots of a fit: its counterfactual, its factors, its timing and its factor count."""

from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..inference.estimates import Estimates
from ..panel.core import Panel
from ..tools.messages import listing, text
from . import canvas
from .labels import row_labels


def counterfactual(panel: Panel, estimates: Estimates, cohort: Any, demean: bool, ax: Any) -> Any:
    """Mean observed and imputed outcomes, by event time or for one cohort by period."""
    periods, design = panel.names.periods, panel.design
    observed = np.vstack([group.mean.outcome for group in panel.treated])
    ylabel = panel.names.outcome
    if demean:
        observed = observed - panel.controls.mean.outcome
        observed -= observed[:, : design.common_pre_periods].mean(axis=1, keepdims=True)
        ylabel += "\n(net of unit and period means)"
    paths = {"Observed": observed, "Imputed without treatment": observed - estimates.cells[:, 0]}
    if cohort is None:
        event = estimates.event_time.ravel()
        weight = np.repeat(estimates.weights, len(periods))
        x, row = np.unique(event, return_inverse=True)
        lines = {
            name: np.bincount(row, weight * v.ravel()) / np.bincount(row, weight)
            for name, v in paths.items()
        }
        labels, xlabel, start = canvas.signs([str(t) for t in x]), "Event time", 0
    else:
        names = [text(label) for label in periods[estimates.cohorts]]
        if text(cohort) not in names:
            raise InputError(f"{cohort!r} is not a cohort. Choose from {listing(names, most=20)}.")
        g = names.index(text(cohort))
        x, lines = np.arange(len(periods)), {name: values[g] for name, values in paths.items()}
        labels, xlabel, start = (
            row_labels(periods),
            f"{periods.name} (cohort {names[g]})",
            estimates.cohorts[g],
        )
    ax = canvas.axes(ax)
    for position, (name, line) in enumerate(lines.items()):
        ax.plot(x, line, **canvas.style(position), label=name)
    canvas.ticks(ax, x, labels)
    return canvas.finish(ax, xlabel, ylabel, start - design.anticipation, zero=False)


def factors(frame: pd.DataFrame, first_cohort: int, ax: Any) -> Any:
    """The estimated factors over time, with a rule where the first cohort starts."""
    if not frame.shape[1]:
        raise InputError("The fit has no estimated factors to plot.")
    ax, x = canvas.axes(ax), np.arange(len(frame))
    for position, (name, values) in enumerate(frame.items()):
        ax.plot(x, values, **canvas.style(position), label=canvas.literal(name))
    canvas.ticks(ax, x, row_labels(frame.index))
    return canvas.finish(ax, str(frame.index.name), "Factor (mean square 1)", first_cohort)


def timing(panel: Panel, ax: Any) -> Any:
    """One bar for each cohort, dark where it is treated."""
    ax, periods, groups = canvas.axes(ax), panel.names.periods, list(panel.groups.values())
    starts, y = np.array([group.mean.cohort for group in groups]), np.arange(len(groups))
    ax.barh(y, starts, left=-0.5, color=canvas.BAND, label="Untreated")
    ax.barh(y, len(periods) - starts, left=starts - 0.5, color=canvas.INK, label="Treated")
    names = [*row_labels(periods), "Controls"]
    canvas.row_ticks(ax, [f"{names[g.mean.cohort]} ({g.n_units:,})" for g in groups])
    canvas.ticks(ax, np.arange(len(periods)), names[:-1])
    return canvas.finish(ax, str(periods.name), "Cohort (units)", zero=False)


def sensitivity(frame: pd.DataFrame, fitted: int, outcome: str, alpha: float, ax: Any) -> Any:
    """The overall effect for each factor count."""
    ax = canvas.axes(ax)
    label = f"{100 * (1 - alpha):g}% interval"
    ax.vlines(
        frame.index, frame["lower"], frame["upper"], color=canvas.INK, linewidth=1.3, label=label
    )
    dots = canvas.style(0) | {"linestyle": "", "markersize": 6}
    others = frame["estimate"].drop(fitted, errors="ignore")
    ax.plot(others.index, others, **dots | {"markerfacecolor": "white"}, label="Other counts")
    ax.plot([fitted], [frame["estimate"].get(fitted, np.nan)], **dots, label="This fit")
    ax.set_xticks(frame.index)
    ax.set_xlim(frame.index.min() - 0.5, frame.index.max() + 0.5)
    return canvas.finish(ax, "Number of factors", f"Overall effect on {outcome}")
