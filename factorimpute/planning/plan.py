"""A plan's figures, as a table and as plots."""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ..exceptions import EstimationError, InferenceWarning, InputError, Notice
from ..panel.core import Names
from ..report import canvas
from ..report.labels import row_labels
from ..report.tables import Summary, TextTable
from ..tools.caller import issue
from ..tools.messages import count, listing, percent, text
from .backtests import highest_power, independent_windows, performance, power_curve

_KEYS = ["n_treated", "periods"]
#: With fewer independent windows than this, one odd spell can set the whole plan.
_FEW_WINDOWS = 3
_WHOSE = {
    "random": "The units are to be drawn at random, so the study speaks for all that can be drawn.",
    "given": "If these units were picked for fitting this history well, the figures flatter them.",
    "best": "The figures come from repeating the search at earlier dates, and trying each winner "
    "on the window that followed. The study will measure the effect in the chosen units alone. "
    "The random sets beside them heed exclude, but not include or share.",
}


class Question(NamedTuple):
    """What was asked."""

    #: "random", "given" or "best".
    how: str
    alpha: float
    power: float
    seed: int
    names: Names
    #: The formula and the options of the study's own fit.
    call: tuple[str, dict[str, Any]]
    #: Whether effects are percentages.
    in_percent: bool


class Plan(Summary):
    """What `plan_study` returns. It prints as a table.

    Attributes
    ----------
    backtests : DataFrame
        For each set and window: the estimate, whose true value is zero, and its interval. The
        plan multiplies them by `scale`, which under TWFE allows for their shorter history.
    random : DataFrame
        Like `to_frame`, for units that are drawn at random.
    """

    def __init__(
        self, question: Question, backtests: pd.DataFrame, units: dict, shares: dict, typical: float
    ) -> None:
        self._question, self.backtests = question, backtests
        self._usable = _usable(backtests)
        self.random = self._figures("random")
        self.random["share"] = typical * self.random.index.get_level_values("n_treated")
        self._frame = self._figures(question.how) if units else self.random
        if units:
            self._frame["share"] = [shares[key] for key in self._frame.index]
            self._frame["units"] = pd.Series(
                [units[key] for key in self._frame.index], self._frame.index
            )
        self._noun = "unit" if question.names.cluster is None else "cluster"
        #: By length, the number of independent windows, where that is small.
        self._few = {
            length: n
            for (_, length), own in self._by_study(question.how)
            if (n := independent_windows(own["start"], length)) < _FEW_WINDOWS
        }
        notices = self._notices()
        issue(notices)
        super().__init__([self._table()], [*self._notes(), *(notice.message for notice in notices)])

    def _by_study(self, how: str) -> Any:
        return self._usable[self._usable["sets"] == how].groupby(_KEYS)

    def _figures(self, how: str) -> pd.DataFrame:
        power, seed = self._question.power, self._question.seed
        rows = {
            key: {"units": None} | performance(own, key[1], power, np.random.default_rng(seed))
            for key, own in self._by_study(how)
        }
        return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows, names=_KEYS))

    def to_frame(self) -> pd.DataFrame:
        """A row for each number of units and each length.

        The columns are the chosen `units`; `mde`, the minimum detectable effect, with `mde_lower`
        and `mde_upper`; the backtests' `rmse`, `bias` and share of `false_positives`; and the
        treated `share` of the outcome.
        """
        return self._frame.copy()

    def power(self, effect: float) -> pd.Series:
        """For each number of units and each length, the chance that an effect is detected.

        Parameters
        ----------
        effect : float
            Its size, in the units of the table. Its sign does not matter.
        """
        if isinstance(effect, bool) or not (isinstance(effect, Real) and math.isfinite(effect)):
            raise InputError(f"effect must be a number, not {effect!r}.")
        chances = [
            min(np.interp(abs(effect), *power_curve(b["lower"], b["upper"])), highest_power(len(b)))
            for _, b in self._by_study(self._question.how)
        ]
        return pd.Series(chances, self._frame.index.copy(), name="power")

    def _effect(self, value: float) -> str:
        if np.isinf(value):
            return "unbounded"
        digits = int(np.clip(2 - np.floor(np.log10(self._frame["rmse"].min() or 1)), 0, 12))
        return f"{value:z.1f}%" if self._question.in_percent else f"{value:z,.{digits}f}"

    def _table(self) -> TextTable:
        header = [self._noun.capitalize() + "s", "Periods", "Detects", "Likely range"]
        header += ["Error", "Bias", "False alarms", "Share"]
        beside_random = self._question.how != "random"
        if beside_random:
            header += ["Random: detects", "error"]
        rows = []
        for (size, length), own in self._frame.iterrows():
            effect, lower, upper, *errors = (self._effect(own[name]) for name in own.index[1:6])
            share = "" if np.isnan(own["share"]) else percent(own["share"])
            likely = "too few windows" if length in self._few else f"{lower} to {upper}"
            row = [str(size), str(length), effect, likely, *errors]
            row += [percent(own["false_positives"]), share]
            if beside_random:
                row += [self._effect(self.random.loc[(size, length), k]) for k in ("mde", "rmse")]
            rows.append(row)
        title = f"Plan for a study of {self._question.names.outcome}"
        return TextTable(title, header, rows, "r" * len(header))

    def _notes(self) -> list[str]:
        how, alpha, power = self._question.how, self._question.alpha, self._question.power
        formula, options = self._question.call
        shown = {
            k: repr(v) if np.isscalar(v) or isinstance(v, list) else k for k, v in options.items()
        }
        call = ", ".join([repr(formula), "data", *(f"{k}={v}" for k, v in shown.items())])
        sets = [
            f"With {count(size, self._noun)} for {count(length, 'period')}, treat "
            f"{listing((f'({text(u)})' if isinstance(u, tuple) else u for u in units), 50)}."
            for (size, length), units in self._frame["units"].items()
            if how == "best"
        ]
        failures = self.backtests["failure"][self.backtests["failure"] != ""]
        return [
            f"Detects is the smallest effect that a test at the {100 * alpha:g}% level would find "
            f"in {100 * power:g}% of such studies. It comes from backtests, which try the study "
            "out on past windows in which nothing happened. Error and bias are the typical size "
            "and the mean of the effects that those found, and a false alarm is a significant one. "
            "Share is the treated units' part of the outcome.",
            _WHOSE[how],
            *sets,
            f"After the study, mark its units and periods in a column treat, and run fimp({call}).",
            *(
                f"{len(failures)} backtests failed, most often with: {m}"
                for m in failures.mode()[:1]
            ),
        ]

    def _notices(self) -> list[Notice]:
        alpha = self._question.alpha
        alarming = []
        for (size, length), own in self._by_study(self._question.how):
            n_windows = independent_windows(own["start"], length)
            rate = self._frame.loc[(size, length), "false_positives"]
            n_tests = round(len(own) * n_windows / own["start"].nunique())
            if rate > 2 * alpha and stats.binom.sf(round(rate * n_tests) - 1, n_tests, alpha) < 0.1:
                alarming.append(
                    f"{percent(rate)} with {count(size, self._noun)} for {count(length, 'period')}"
                )
        notices = []
        most = highest_power(self._by_study(self._question.how).size().min())
        if self._question.power > most:
            finding = f"So few backtests cannot show a power above {percent(most)}."
            advice = "The effect needed may be larger."
            notices.append(Notice(InferenceWarning, "high power", finding, advice))
        if self._few:
            finding = (
                f"The backtests of {listing(self._few)} periods span only "
                f"{min(self._few.values()):.1f} independent windows, so these figures can be far "
                "off."
            )
            notices.append(Notice(InferenceWarning, "few windows", finding, "Add earlier periods."))
        if alarming:
            finding = (
                f"The backtests found an effect where there was none in {listing(alarming)}, "
                f"against {100 * alpha:g}% by design. The study's interval may be too short."
            )
            advice = "Try other units or options."
            notices.append(Notice(InferenceWarning, "false alarms", finding, advice))
        return notices

    def _axis(self, what: str) -> str:
        label = f"{what} on {self._question.names.outcome}"
        return f"{label}, in percent" if self._question.in_percent else label

    def plot(self, ax: Any = None) -> Any:
        """Plot the detectable effect and its likely range by length, for each number of units.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default, a new figure.
        """
        ax = canvas.axes(ax)
        frame = self._frame
        lengths = frame.index.unique("periods")
        by_size = frame.groupby("n_treated")
        places = []
        for j, (size, own) in enumerate(by_size):
            x = np.arange(len(lengths)) + 0.06 * (j - (len(by_size) - 1) / 2)
            style = canvas.style(j)
            ends = canvas.drawable(own["mde_lower"], own["mde_upper"])
            ax.vlines(x, *ends, color=style["color"], linewidth=1)
            ax.plot(x, own["mde"], **style, label=count(size, self._noun))
            places.append(x)
        effects, lower, upper = frame[["mde", "mde_lower", "mde_upper"]].to_numpy(float).T
        typical = effects[np.isfinite(effects)].max(initial=0) / 2
        canvas.informative(ax, np.concatenate(places), effects, lower, upper, False, typical)
        if not np.isinf(effects).all():  # Every effect is in view, however wide its range.
            canvas.span(ax, "y", 0, max(ax.get_ylim()[1], 2.4 * typical))
        canvas.ticks(ax, np.arange(len(lengths)), [str(length) for length in lengths])
        canvas.span(ax, "x", -0.5, len(lengths) - 0.5)
        xlabel = "Periods of treatment"
        if len(by_size) == 1:
            xlabel += f" ({count(size, self._noun)})"
        return canvas.finish(ax, xlabel, self._axis("Detectable effect"))

    def plot_backtests(
        self, ax: Any = None, *, n_treated: int | None = None, periods: int | None = None
    ) -> Any:
        """Plot the backtests' estimates and intervals, beside the effect that would be detected.

        After a search, each window shows the set that would have been chosen before it.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default, a new figure.
        n_treated, periods : int, optional
            The row of the table; by default the last that has the other value.
        """
        wanted = n_treated, periods
        keys = [
            k
            for k in self._frame.index
            if all(w in (None, v) for w, v in zip(wanted, k, strict=True))
        ]
        if not keys:
            raise InputError(
                f"The plan has only these units and periods: {list(self._frame.index)}."
            )
        own = self._by_study(self._question.how).get_group(keys[-1])
        ax = canvas.axes(ax)
        windows = own.groupby("start")
        x = windows.ngroup() + 0.7 * (
            (windows.cumcount() + 0.5) / windows["start"].transform("size") - 0.5
        )
        canvas.intervals(ax, x, own, self._question.alpha)
        ax.plot(x, own["error"], **canvas.dots(len(x)), label="Estimate")
        if np.isfinite(effect := self._frame.loc[keys[-1], "mde"]):
            look = {"color": canvas.ACCENT, "linestyle": "--", "linewidth": 1}
            ax.axhline(effect, label="Detectable effect", **look)
            ax.axhline(-effect, **look)
        labels = row_labels(pd.Index(windows["first_period"].first()))
        canvas.ticks(ax, np.arange(len(labels)), labels)
        size, length = keys[-1]
        xlabel = f"Start of a backtest with {count(size, self._noun)} for {count(length, 'period')}"
        return canvas.finish(ax, xlabel, self._axis("Fake effect"))


def _usable(backtests: pd.DataFrame) -> pd.DataFrame:
    """Those with an interval, on the real study's scale. Most of each study's must have one."""
    for (size, length, _), own in backtests.groupby([*_KEYS, "sets"]):
        if 2 * len(failures := own["failure"][own["failure"] != ""]) > len(own):
            raise EstimationError(
                f"Most backtests of {count(size, 'unit')} for {count(length, 'period')} failed. "
                f"They have at least half of the history to learn from. {failures.mode()[0]}"
            )
    usable = backtests[backtests["failure"] == ""]
    return usable.assign(
        **{name: usable[name] * usable["scale"] for name in ("error", "lower", "upper")}
    )
