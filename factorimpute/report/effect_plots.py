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

#: More series than this become a heat map, and more rules than this become marks at the top.
_MOST_SERIES, _MOST_RULES = 5, 12
_PLACEBOS = {
    "fitted": "Fitted placebo",
    "held_out": "Held-out placebo",
    "residual": "Fitted placebo",
    "forecast": "Forecast placebo",
}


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
    if pretrend is not False and frame.index.names != ["event_time"]:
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
    ax = canvas.axes(ax)
    x = _positions(ax, frame.index, context)
    if band is not None and frame["lower"].notna().any():
        canvas.band(ax, x, band[0], band[1], alpha)
    canvas.intervals(ax, x, frame, alpha)
    dots = canvas.dots(len(x))
    kind = context.shown_placebos.kind
    early = np.broadcast_to(context.placebos, len(x)) & bool(kind)
    ax.plot(x, frame["estimate"], **dots, label="_" if early.all() else "Estimate")
    if kind:
        hollow = dots | {"markerfacecolor": "white"}
        ax.plot(x[early], frame["estimate"][early], **hollow, label=_PLACEBOS[kind])
    for line, label, dash in ((trend, "Pre-trend", "--"), (smoothest, "Smoothest path", "-.")):
        if line is not None:
            ax.plot(line.index, line, color=canvas.ACCENT, linestyle=dash, label=label)
    _fit_axis(ax, x, frame, context)
    if "units" in frame and len(x) > 1:
        canvas.unit_counts(ax, x, frame["units"])
    return _finish(ax, frame.index, heading(frame.index), context)


def _finish(ax: Any, index: pd.Index, xlabel: str, context: Context) -> Any:
    """In event time, rules mark where the forecasts and the treatment start."""
    if index.names != ["event_time"]:
        return canvas.finish(ax, xlabel, context.axis)
    first_unbinned = index[0] if context.bins[0] is None else index[0] + 1
    forecast_starts(ax, context.shown_placebos.starts, first_unbinned)
    return canvas.finish(ax, xlabel, context.axis, context.onset)


def forecast_starts(ax: Any, starts: Any, first_shown: float) -> None:
    """A faint rule before the first period of each forecast, or a mark at the top among many."""
    if len(shown := [start - 0.5 for start in starts if start >= first_shown]):
        style = {"color": "0.7", "linewidth": 0.7, "linestyle": (0, (4, 3)), "zorder": 0.5}
        foot = 0.96 if len(shown) > _MOST_RULES else 0
        across = ax.get_xaxis_transform()
        ax.vlines(shown, foot, 1, transform=across, label="A forecast starts", **style)


def _fit_axis(ax: Any, x: Array, frame: pd.DataFrame, context: Context) -> None:
    ends = ["band_lower", "band_upper"] if "band_lower" in frame else ["lower", "upper"]
    estimate, lower, upper, *pointwise = (
        frame.reindex(columns=["estimate", *ends, "lower", "upper"]).to_numpy().T
    )
    effects = frame.index >= context.onset if frame.index.names == ["event_time"] else True
    canvas.informative(ax, x, estimate, lower, upper, effects, pointwise=pointwise)


def _named(label: str, context: Context) -> str:
    """An axis label that says which placebos are shown."""
    kind = context.shown_placebos.kind
    return f"{label} ({_PLACEBOS[kind].lower()}s before treatment)" if kind else label


def overlay(series: Mapping[str, pd.DataFrame], context: Context, ax: Any) -> Any:
    """Several sets of estimates, side by side at each position."""
    ax = canvas.axes(ax)
    indexes = [frame.index for frame in series.values()]
    index = _in_time_order(indexes[0].append(indexes[1:]).unique())
    x = _positions(ax, index, context)
    gap = min(0.2, 0.7 / len(series))
    places = []
    for position, (name, frame) in enumerate(series.items()):
        at = x[index.get_indexer(frame.index)] + gap * (position - (len(series) - 1) / 2)
        style = canvas.style(position) | {
            "linestyle": "",
            "markersize": min(4.5 if len(x) < 20 else 3.5, canvas.dots(len(x))["markersize"]),
        }
        places.append(at)
        if "band_lower" in frame and frame["band_lower"].notna().any():
            ends = canvas.drawable(frame["band_lower"], frame["band_upper"])
            ax.vlines(
                at, *ends, color=canvas.BAND, label="Uniform band", **canvas.strokes(len(x), 3)
            )
        if "lower" in frame:
            ends = canvas.drawable(frame["lower"], frame["upper"])
            ax.vlines(at, *ends, color=style["color"], **canvas.strokes(len(x), 1))
        ax.plot(at, frame["estimate"], **style, label=canvas.literal(name))
    _fit_axis(ax, np.concatenate(places), pd.concat(series.values()), context)
    if all("units" in frame for frame in series.values()):
        units = sum(frame["units"].reindex(index, fill_value=0) for frame in series.values())
        canvas.unit_counts(ax, x, units)
    return _finish(ax, index, _named(heading(index), context), context)


def _heat_map(frame: pd.DataFrame, context: Context, ax: Any, alpha: float) -> Any:
    """Too many series to overlay: one row for each, dotted where the interval excludes zero."""
    ax = canvas.axes(ax)
    outer = frame.index.droplevel(-1)
    row, rows = pd.factorize(outer)
    inner = frame.index.get_level_values(-1)
    columns = _in_time_order(inner.unique())
    column = columns.get_indexer(inner)
    x, y = _positions(ax, columns, context), np.arange(len(rows))
    values = np.full((len(rows), len(columns)), np.nan)
    values[row, column] = frame["estimate"]
    # A few wild cells must not wash out the rest.
    reach = np.nanquantile(np.abs(values), 0.95) or 1.0
    below, above = np.nanmin(values) < -reach, np.nanmax(values) > reach
    extend = "both" if below and above else "min" if below else "max" if above else "neither"
    mesh = ax.pcolormesh(x, y, values, cmap="RdBu_r", vmin=-reach, vmax=reach, shading="nearest")
    ax.set_facecolor("0.85")
    ax.figure.colorbar(mesh, ax=ax, label=canvas.literal(context.axis), extend=extend)
    starts = np.full(len(rows), context.onset if columns.name == "event_time" else np.nan)
    if "cohort" in outer.names and columns.name == "time":
        at = columns.get_indexer(rows.set_names(outer.names).get_level_values("cohort"))
        starts = np.where(at >= 0, at, np.nan)
    ax.vlines(starts - 0.5, y - 0.5, y + 0.5, color="k", linewidth=1.5)
    prefix, kind = ("band_", "uniform band") if "band_lower" in frame else ("", "interval")
    clear = ((frame[f"{prefix}lower"] > 0) | (frame[f"{prefix}upper"] < 0)).to_numpy()
    ax.plot(x[column[clear]], row[clear], "o", color="white", markeredgecolor="k", markersize=4)
    keys = {
        "Line: treatment starts.": np.isfinite(starts),
        f"Dots: the {100 * (1 - alpha):g}% {kind} excludes zero.": clear,
        "Grey: no estimate.": np.isnan(values),
    }
    ax.set_title(" ".join(key for key, drawn in keys.items() if drawn.any()), fontsize="small")
    canvas.row_ticks(ax, [*map(text, rows)])
    return canvas.finish(ax, _named(heading(columns), context), heading(outer), zero=False)


def _in_time_order(index: pd.Index) -> pd.Index:
    timed = index.names[0] in ("event_time", "cohort", "time") and index.dtype.kind in "iufM"
    return index.sort_values() if timed else index


def _positions(ax: Any, index: pd.Index, context: Context) -> Array:
    labels = row_labels(index, context.bins)
    is_event = index.names == ["event_time"]
    x = index.to_numpy() if is_event else np.arange(len(index))
    canvas.ticks(ax, x, canvas.signs(labels) if is_event else labels)
    canvas.span(ax, "x", x.min() - 0.7, x.max() + 0.7)
    return x


def _pretrend(values: pd.Series, context: Context, window: Any) -> pd.Series:
    """The least-squares line through some placebos, extended to the last event time."""
    values = values.drop(list(context.bins), errors="ignore")
    # Forecasts start again at each origin, so a line through several would be flat.
    first = max([values.index[0], *context.shown_placebos.starts[:1]])
    first, last = (first, context.onset - 1) if window is True else event_window(window, "pretrend")
    fitted = values.loc[first:last]
    if len(fitted) < 2 or last >= context.onset:
        raise InputError("pretrend= needs two or more event times, all before treatment.")
    times = values.loc[first:].index
    line = np.polyfit(context.elapsed(fitted.index), fitted, 1)
    return pd.Series(np.polyval(line, context.elapsed(times)), times)
