"""Plots of a fit: its factors, timing and factor count, its units, and how their effects vary."""

from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics.permutation.placebo_errors import PlaceboGaps
from ..exceptions import InputError
from ..inference.fitted import Fitted
from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.design import Design
from ..tools.linalg import Array
from ..tools.messages import count, listing, text
from . import canvas
from .effect_plots import forecast_starts
from .labels import placebo_caption, row_labels

_MOST_LINES = 200


def find_cohort(fitted: Fitted, cohort: Any) -> int:
    """The position of the cohort that a user names."""
    names = [text(label) for label in fitted.panel.names.periods[fitted.cells.cohorts]]
    if text(cohort) not in names:
        raise InputError(f"{cohort!r} is not a cohort. Choose from {listing(names, most=20)}.")
    return names.index(text(cohort))


def factors(frame: pd.DataFrame, first_cohort: int, ax: Any) -> Any:
    """The estimated factors over time, with a rule where the first cohort starts."""
    if not frame.shape[1]:
        raise InputError("The fit has no estimated factors to plot.")
    ax = canvas.axes(ax)
    x = np.arange(len(frame))
    for position, (name, values) in enumerate(frame.items()):
        ax.plot(x, values, **canvas.style(position, len(x)), label=canvas.literal(name))
    canvas.ticks(ax, x, row_labels(frame.index))
    return canvas.finish(ax, str(frame.index.name), "Factor (mean square 1)", first_cohort)


def _cell_counts(design: Design, block: Block) -> dict[int, tuple[int, Array, Array]]:
    seen = block.seen_cells
    return {block.cohort: (len(block), design.treated(block).sum(axis=0), seen.sum(axis=0))}


def timing(panel: Panel, ax: Any) -> Any:
    """One bar for each cohort. Each period is split into treated, untreated and missing cells."""
    ax = canvas.axes(ax)
    periods = panel.names.periods
    cohorts = sorted(panel.sum(partial(_cell_counts, panel.design)).items())
    edges = np.arange(len(periods) + 1) - 0.5
    colours = {"Treated": canvas.INK, "Untreated": canvas.BAND, "Missing": "#f7e3dc"}
    for y, (_, (n_units, treated, seen)) in enumerate(cohorts):
        levels = y + 0.4 - 0.8 * np.array(np.broadcast_arrays(0, treated, seen, n_units)) / n_units
        for (bottom, top), (label, colour) in zip(pairwise(levels), colours.items(), strict=True):
            if (bottom != top).any():
                look = {"color": colour, "linewidth": 0, "label": label}
                ax.stairs(top, edges, baseline=bottom, fill=True, **look)
    names = [*row_labels(periods), "Controls"]
    canvas.row_ticks(ax, [f"{names[g]} ({n_units:,})" for g, (n_units, *_) in cohorts])
    canvas.ticks(ax, np.arange(len(periods)), names[:-1])
    return canvas.finish(ax, str(periods.name), "First treated (units)", zero=False)


def sensitivity(frame: pd.DataFrame, fitted: float, outcome: str, alpha: float, ax: Any) -> Any:
    """The overall effect for each factor count, or each penalty."""
    ax = canvas.axes(ax)
    own = frame.index == fitted
    counts = frame.index.name == "n_factors"
    x = frame.index.to_numpy() if counts else np.arange(len(frame))
    canvas.intervals(ax, x, frame, alpha)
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


def loadings(frame: pd.DataFrame, treated: Array, factors: Any, ax: Any) -> Any:
    """Two factors' loadings against each other, or the distribution of one's."""
    if not frame.shape[1]:
        raise InputError("The fit has no estimated factors, so no loadings to plot.")
    chosen = np.arange(1, min(frame.shape[1], 2) + 1) if factors is None else np.atleast_1d(factors)
    if len(chosen) not in (1, 2) or not np.isin(chosen, np.arange(1, frame.shape[1] + 1)).all():
        raise InputError(
            f"factors must be one or two numbers from 1 to {frame.shape[1]}, not {factors!r}."
        )
    frame = frame.iloc[:, chosen.astype(int) - 1]
    treated = treated[frame.notna().all(axis=1)]
    frame = frame.dropna()
    ax = canvas.axes(ax)
    sides = {"Controls": frame[~treated].to_numpy(), "Treated": frame[treated].to_numpy()}
    sides = {name: values for name, values in sides.items() if len(values)}
    # Loadings from a few periods have long tails, which must not squeeze the rest.
    low, high = np.quantile(frame, [0.005, 0.995] if len(frame) > 200 else [0, 1], axis=0)
    low, high = low - 0.1 * (high - low), high + 0.1 * (high - low)
    for marker, (name, values) in zip("o^", sides.items(), strict=False):
        n_outside = ((values < low) | (values > high)).any(axis=1).sum()
        outside = f", {n_outside:,} off the axes" if n_outside else ""
        colour = canvas.ACCENT if name == "Treated" else "0.55"
        look: dict[str, Any] = {"color": colour, "label": f"{name} ({len(values):,}{outside})"}
        if len(chosen) == 2:
            size = np.clip(1500 / len(values), 4, 30)
            ax.scatter(*values.T, s=size, marker=marker, alpha=0.7, linewidths=0, **look)
        elif len(values) < 15:
            near_axis = np.full(len(values), 0.03)
            ax.plot(values[:, 0], near_axis, marker, transform=ax.get_xaxis_transform(), **look)
        else:
            edges = np.linspace(low[0], high[0], int(np.clip(np.sqrt(len(frame)) * 1.5, 8, 50)))
            shares = np.histogram(values, edges)[0] / len(values)
            look |= {"fill": True, "color": "0.8"} if name == "Controls" else {}
            ax.stairs(shares, edges, linewidth=1.5, **look)
    canvas.span(ax, "x", low[0], high[0])
    if len(chosen) == 2:
        canvas.span(ax, "y", low[1], high[1])
    labels = [f"Loading on {name}" for name in frame.columns] + ["Share of the group"]
    return canvas.finish(ax, labels[0], labels[1], zero=False)


def heterogeneity(effects: Any, medians: pd.Series, alpha: float, ax: Any) -> Any:
    """Each bin's effect, at the median of the characteristic."""
    ax = canvas.axes(ax)
    frame = effects.to_frame(alpha)
    x = medians.to_numpy()
    canvas.intervals(ax, x, frame, alpha)
    ax.plot(x, frame["estimate"], **canvas.style(0) | {"linestyle": ":"}, label="Estimate")
    canvas.informative(ax, x, frame["estimate"], frame["lower"], frame["upper"])
    canvas.unit_counts(ax, x, effects.n_units, width=0.02 * np.ptp(x))
    return canvas.finish(
        ax, f"{medians.name or 'Characteristic'} (median in each bin)", effects.context.axis
    )


def fitted_curve(curve: Any, values: Array, labels: tuple[str, str], alpha: float, ax: Any) -> Any:
    """The fitted effect with its bands, over a rug that shows where the treated cells lie."""
    ax = canvas.axes(ax)
    x = curve.params.index.to_numpy()
    coverage = f"{100 * (1 - alpha):g}%"
    for uniform, name, opacity in ((True, "uniform band", 0.45), (False, "interval", 1)):
        ends = curve.conf_int(alpha, uniform).to_numpy().T
        style = {"color": canvas.BAND, "alpha": opacity, "linewidth": 0}
        ax.fill_between(x, *ends, label=f"{coverage} {name}", **style)
    ax.plot(x, curve.params, color=canvas.INK, linewidth=1.6, label="Estimate")
    rug = np.quantile(values, np.linspace(0, 1, 101), method="nearest")
    style = {"color": "0.45", "transform": ax.get_xaxis_transform(), "label": "Treated cells"}
    ax.plot(rug, np.full(len(rug), 0.02), "|", **style)
    if (values == values.round()).all():
        with suppress(TypeError):  # A log scale, or the user's own ticks.
            ax.xaxis.get_major_locator().set_params(integer=True)
    return canvas.finish(ax, *labels)


def placebo_gaps(gaps: PlaceboGaps, outcome: str, ax: Any) -> Any:
    """The treated gap as a dark line among the controls' grey ones."""
    ax = canvas.axes(ax)
    x = np.arange(len(gaps.treated))
    controls = gaps.controls
    first = int(gaps.treated.notna().argmax())
    # Among very many, an even spread from the lowest to the highest stands for all.
    order = np.argsort(controls.iloc[gaps.cohort :].mean().to_numpy())
    shown = controls.to_numpy()[:, order[:: -(-len(order) // _MOST_LINES)]]
    lines = ax.plot(x, shown, color="0.7", linewidth=0.7, alpha=0.8 if shown.shape[1] < 60 else 0.3)
    some = "" if shown.shape[1] == len(order) else f"{shown.shape[1]} of "
    label = f"Controls ({some}{len(order):,})"
    if gaps.scaled:
        label += ", scaled to the cohort's size"
    if gaps.mspe_limit is not None:
        label += (
            f"\n{gaps.n_left_out:,} left out: pre-treatment MSPE over {gaps.mspe_limit:g} times "
            "the treated line's"
        )
    lines[0].set_label(label)
    periods = gaps.treated.index
    label = f"Treated from {text(periods[gaps.cohort])}"
    ax.plot(x, gaps.treated, color=canvas.INK, linewidth=2.2, label=label)
    forecast_starts(ax, np.add(gaps.placebos.starts, gaps.cohort), first)
    canvas.ticks(ax, x[first:], row_labels(periods[first:]))
    xlabel = str(periods.name) + placebo_caption(gaps.placebos)
    return canvas.finish(ax, xlabel, f"{outcome}, observed less imputed", gaps.cohort)


def control_weights(weights: pd.Series, top: int, ax: Any) -> Any:
    """A bar for each of the largest weights, beside a rule at what equal weights would be."""
    ax = canvas.axes(ax)
    order = np.argsort(-weights.abs().round(9).to_numpy(), kind="stable")
    shown, rest = weights.iloc[order[:top]], weights.iloc[order[top:]]
    shown = shown.iloc[np.argsort(-shown.round(9).to_numpy(), kind="stable")]
    colours = np.where(shown < 0, canvas.ACCENT, canvas.INK)
    ax.barh(np.arange(len(shown)), shown, height=0.7, color=colours)
    ax.axvline(0, color=canvas.RULE, linewidth=0.8)
    ax.axvline(1 / len(weights), color="0.6", linewidth=1, linestyle="--")
    canvas.row_ticks(ax, [text(label) for label in shown.index], most=len(shown))
    xlabel = f"Weight in the imputation (dashed: equal weights, 1/{len(weights):,})"
    if round(total := weights.sum(), 1) != 1:
        xlabel += f"\nThe weights sum to {total:.2f}, so the imputation is no mean of the controls"
    if len(rest):
        xlabel += (
            f"\nNot shown: {count(len(rest), 'smaller weight')}, with a sum of {rest.sum():.2f}"
        )
    return canvas.finish(ax, xlabel, "", zero=False)
