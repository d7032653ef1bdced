"""Plots of estimates with their intervals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..tools.checks import event_window
from ..tools.linalg import Array
from ..tools.messages import text
from . import canvas
from .labels import Context, heading, row_labels

_MOST_SERIES = 5


def estimates(
    frame: pd.DataFrame,
    context: Context,
    ax: Any,
    alpha: float,
    band: pd.DataFrame | None,
    pretrend: Any,
    smoothest: pd.Series | None,
) -> Any:
    """One set of estimates, or one series for each subgroup or cohort."""
    is_event = frame.index.names == ["event_time"]
    if pretrend is not False and not is_event:
        raise InputError("pretrend= applies to aggregate('event') without subgroups.")
    if band is not None:
        frame = frame.assign(band_lower=band[0], band_upper=band[1])
    if frame.index.nlevels > 1:
        outer = frame.index.droplevel(-1)
        if outer.nunique() > _MOST_SERIES:
            return _heat_map(frame, context, ax, alpha)
        series = {
            text(key): frame[outer.isin([key])].droplevel(list(range(outer.nlevels)))
            for key in outer.unique()
        }
        return overlay(series, context, ax)
    trend = None if pretrend is False else _pretrend(frame["estimate"], context, pretrend)
    ax, coverage = canvas.axes(ax), f"{100 * (1 - alpha):g}%"
    x = _positions(ax, frame.index, context)
    if band is not None:
        label = f"{coverage} uniform band"
        ax.bar(
            x,
            band[1] - band[0],
            0.45 if len(x) > 8 else 0.2,
            band[0],
            color=canvas.BAND,
            label=label,
        )
        ax.use_sticky_edges = False
    ax.vlines(
        x,
        frame["lower"],
        frame["upper"],
        color=canvas.INK,
        linewidth=1.3,
        label=f"{coverage} interval",
    )
    ax.plot(x, frame["estimate"], **canvas.style(0) | {"linestyle": ""}, label="Estimate")
    for line, label, dash in ((trend, "Pre-trend", "--"), (smoothest, "Smoothest path", "-.")):
        if line is not None:
            ax.plot(line.index, line, color=canvas.style(1)["color"], linestyle=dash, label=label)
    return canvas.finish(
        ax, heading(frame.index), context.axis, context.onset if is_event else None
    )


def overlay(series: Mapping[str, pd.DataFrame], context: Context, ax: Any) -> Any:
    """Several sets of estimates, side by side at each position."""
    ax, indexes = canvas.axes(ax), [frame.index for frame in series.values()]
    index = _in_time_order(indexes[0].append(indexes[1:]).unique())
    x = _positions(ax, index, context)
    gap = min(0.2, 0.7 / len(series))
    for position, (name, frame) in enumerate(series.items()):
        at = x[index.get_indexer(frame.index)] + gap * (position - (len(series) - 1) / 2)
        style = canvas.style(position) | {
            "linestyle": "",
            "markersize": 4.5 if len(x) < 20 else 3.5,
        }
        if "band_lower" in frame:
            label = "Uniform band" if position == 0 else None
            ax.vlines(
                at,
                frame["band_lower"],
                frame["band_upper"],
                color=canvas.BAND,
                linewidth=3,
                label=label,
            )
        if "lower" in frame:
            ax.vlines(at, frame["lower"], frame["upper"], color=style["color"], linewidth=1)
        ax.plot(at, frame["estimate"], **style, label=canvas.literal(name))
    onset = context.onset if index.names == ["event_time"] else None
    return canvas.finish(ax, heading(index), context.axis, onset)


def _heat_map(frame: pd.DataFrame, context: Context, ax: Any, alpha: float) -> Any:
    """Too many series to overlay: one row for each, dotted where the interval excludes zero."""
    ax, outer = canvas.axes(ax), frame.index.droplevel(-1)
    y, rows = pd.factorize(outer)
    inner = frame.index.get_level_values(-1)
    columns = _in_time_order(inner.unique())
    x = _positions(ax, columns, context)
    values = np.full((len(rows), len(columns)), np.nan)
    values[y, columns.get_indexer(inner)] = frame["estimate"]
    mesh = ax.pcolormesh(x, np.arange(len(rows)), values, cmap="cividis", shading="nearest")
    ax.figure.colorbar(mesh, ax=ax, label=canvas.literal(context.axis))
    prefix, kind = ("band_", "uniform band") if "band_lower" in frame else ("", "interval")
    clear = ((frame[f"{prefix}lower"] > 0) | (frame[f"{prefix}upper"] < 0)).to_numpy()
    ax.plot(
        x[columns.get_indexer(inner)][clear],
        y[clear],
        "o",
        color="white",
        markeredgecolor="k",
        markersize=4,
    )
    ax.set_title(f"Dots: the {100 * (1 - alpha):g}% {kind} excludes zero", fontsize="small")
    canvas.row_ticks(ax, [text(row) for row in rows])
    return canvas.finish(ax, heading(columns), heading(outer), zero=False)


def _in_time_order(index: pd.Index) -> pd.Index:
    timed = index.names[0] in ("event_time", "cohort", "time") and index.dtype.kind in "iufM"
    return index.sort_values() if timed else index


def _positions(ax: Any, index: pd.Index, context: Context) -> Array:
    labels = row_labels(index, context.bins)
    is_event = index.names == ["event_time"]
    x = index.to_numpy() if is_event else np.arange(len(index))
    canvas.ticks(ax, x, canvas.signs(labels) if is_event else labels)
    ax.set_xlim(x.min() - 0.7, x.max() + 0.7)
    return x


def _pretrend(values: pd.Series, context: Context, window: Any) -> pd.Series:
    """The least-squares line through some placebos, extended to the last event time."""
    values = values.drop(list(context.bins), errors="ignore")
    first, last = (
        (values.index[0], context.onset - 1) if window is True else event_window(window, "pretrend")
    )
    fitted = values.loc[first:last]
    if len(fitted) < 2 or last >= context.onset:
        raise InputError("pretrend= needs two or more event times, all before treatment.")
    times = values.loc[first:].index
    return pd.Series(np.polyval(np.polyfit(fitted.index, fitted, 1), times), times)
