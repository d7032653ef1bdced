"""How each method did in a placebo study, as a table and a plot."""

from typing import Any

import numpy as np
import pandas as pd

from . import canvas
from .labels import decimals, number
from .tables import Summary, TextTable


def mean_and_error(values: pd.Series, fits: pd.DataFrame) -> tuple[float, float]:
    """m = Σ p x for the fits' shares p, and its standard error √(Σ d² n / (n - 1)).

    d is the sum of p (x - m) within each of the n independent cases.
    """
    if not (n := fits["case"].nunique()):
        return np.nan, np.nan
    shares = fits["weight"] / fits["weight"].sum()
    mean = float(shares @ values)
    deviations = (shares * (values - mean)).groupby(fits["case"]).sum()
    return mean, np.sqrt(deviations @ deviations * n / (n - 1)) if n > 1 else np.nan


def quantile(values: pd.Series, weights: pd.Series, level: float) -> float:
    """Interpolated between the middles of the weights. Equal weights give NumPy's quantile."""
    ranked = pd.DataFrame({"value": values, "weight": weights}).dropna().sort_values("value")
    if ranked.empty:
        return np.nan
    middles = (ranked["weight"].cumsum() - ranked["weight"] / 2).to_numpy()
    return float(np.interp(middles[0] + level * np.ptp(middles), middles, ranked["value"]))


def performance(draws: pd.DataFrame) -> pd.DataFrame:
    """One row for each method. A draw without an interval counts as failed."""
    rows = {}
    for method, every in draws.groupby("method", sort=False):
        fits = every.dropna(subset=["estimate", "lower", "upper"])
        errors, lower, upper, weights = (fits[c] for c in ("estimate", "lower", "upper", "weight"))
        bias, bias_se = mean_and_error(errors, fits)
        mse, mse_se = mean_and_error(errors**2, fits)
        coverage, coverage_se = mean_and_error(1.0 * ((lower <= 0) & (upper >= 0)), fits)
        length, length_se = mean_and_error(upper - lower, fits)
        rows[method] = {
            # Over all assignments, TWFE's errors cancel. Rounding would give their mean a sign.
            "bias": 0.0 if abs(bias) < 1e-9 * np.sqrt(mse) else bias,
            "bias_se": bias_se,
            "rmse": np.sqrt(mse),
            "rmse_se": mse_se / (2 * np.sqrt(mse) or np.nan),
            "coverage": coverage,
            "coverage_se": coverage_se,
            "length": length,
            "length_se": length_se,
            # An effect of either sign must push the interval off zero in 80% of the draws.
            "detectable": max(quantile(-lower, weights, 0.8), quantile(upper, weights, 0.8)),
            "failed": len(every) - len(fits),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")


_COLUMNS = {"bias": "Bias", "rmse": "RMSE", "coverage": "Coverage", "length": "Length"}


class PlaceboStudy(Summary):
    """What `placebo_study` returns. It prints as a table.

    Attributes
    ----------
    draws : DataFrame
        Each draw's estimate and 95% interval by method, or why it has none, and its weight. Rows
        with the same ``case`` have the same adopters, and count as one in the standard errors.
    """

    def __init__(self, draws: pd.DataFrame, notes: list[str], outcome: str) -> None:
        self.draws = draws
        self._frame = performance(draws)
        self._outcome = outcome
        rows = []
        digits = dict.fromkeys(_COLUMNS, decimals(self._frame["rmse"])) | {"coverage": 3}
        for method, row in self._frame.iterrows():
            values = [number(row[name], digits[name]) for name in _COLUMNS]
            rows.append(
                [method, *values, number(row["detectable"], digits["bias"]), f"{row['failed']:.0f}"]
            )
            rows.append(
                ["", *(f"({number(row[f'{name}_se'], digits[name])})" for name in _COLUMNS), "", ""]
            )
        notes = [
            *notes,
            "The true effect is zero, and standard errors are in parentheses. Coverage and "
            "length are those of 95% intervals. Detectable is the smallest effect that would be "
            "found in 80% of the draws.",
        ]
        failures = draws[draws["failure"] != ""].groupby("method")["failure"]
        notes += [f"{method} failed most often with: {said.mode()[0]}" for method, said in failures]
        header = ["Method", *_COLUMNS.values(), "Detectable", "Failed"]
        super().__init__(
            [TextTable("Placebo study of the overall effect", header, rows, "lrrrrrr")], notes
        )

    def to_frame(self) -> pd.DataFrame:
        """By method: bias, rmse, coverage and length, each with its _se; detectable; and failed."""
        return self._frame.copy()

    def plot(self, ax: Any = None) -> Any:
        """Plot the spread of each method's estimates, and return the matplotlib axes.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default, a new figure.
        """
        ax = canvas.axes(ax)
        y = np.arange(len(self._frame))
        by_method = [own for _, own in self.draws.groupby("method", sort=False)]
        ends = [
            [quantile(own["estimate"], own["weight"], level) for own in by_method]
            for level in (0.025, 0.25, 0.5, 0.75, 0.975)
        ]
        ax.hlines(y, ends[0], ends[4], color=canvas.INK, linewidth=1.2, label="95% of the draws")
        ax.hlines(y, ends[1], ends[3], color=canvas.BAND, linewidth=9, label="Middle half")
        ax.plot(ends[2], y, **canvas.style(0) | {"linestyle": ""}, label="Median")
        ax.axvline(0, color=canvas.RULE, linewidth=0.8, zorder=1)
        labels = [
            f"{method}\nno fit"
            if np.isnan(row["rmse"])
            else f"{method}\nRMSE {row['rmse']:.3g}, covers {row['coverage']:.0%}"
            for method, row in self._frame.iterrows()
        ]
        canvas.row_ticks(ax, labels)
        return canvas.finish(
            ax, f"Estimated effect of a fake policy on {self._outcome}", "", zero=False
        )
