"""A plan's figures, as a table and as plots."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ..exceptions import EstimationError, InferenceWarning, InputError, Notice
from ..panel.core import Names
from ..percentages import seems_transformed
from ..report import canvas
from ..report.labels import plain_number, row_labels
from ..report.tables import Summary, TextTable
from ..tools.caller import issue
from ..tools.checks import is_number, two_sided_level
from ..tools.messages import count, listing, percent, text
from .constraints import MOST_NAMED
from .power import PowerCurve, detectable_range, n_windows

KEYS = ["n_treated", "periods", "cell"]
_COLUMNS = ["units", "mde", "mde_lower", "mde_upper", "rmse", "bias", "false_positives"]
_COLUMNS += ["share", "total"]
#: With fewer independent windows than this, one odd spell can set the whole plan.
_FEW_WINDOWS = 3
_WHOSE = {
    "random": "The units are to be drawn at random from plan.eligible, so the study speaks for all "
    "of those. The total is that of an average draw.",
    "given": "If these units were picked for fitting this history well, the figures flatter them.",
    "best": "The figures come from repeating the search at earlier dates, and trying each winner "
    "on the window that followed. The study will measure the effect in the chosen units alone.",
}
_OF_POPULATION = (
    "The interval is for all units like the treated, as fimp's is by default if they are many. One "
    "for the treated alone can be far shorter: pass cov_type='conditional' here and to fimp."
)
#: Why no effect would be found, and the way out, by whether the interval is for a population.
_HOPELESS = {
    False: (
        "Too often the treated have no events, or too noisy a level.",
        "Treat more or larger units, or for longer.",
    ),
    True: (
        "An interval for a population counts unequal gains as noise, and any lift adds far more "
        "to the largest units than to the rest.",
        "Pass cov_type='conditional' here and to fimp, or treat units of like size.",
    ),
}


class Question(NamedTuple):
    """What was asked."""

    #: "random", "given" or "best".
    how: str
    alpha: float
    power: float
    alternative: str
    cost: float | None
    seed: int
    names: Names
    #: The formula and the options of the study's own fit.
    call: tuple[str, dict[str, Any]]
    #: Whether effects are percentages.
    in_percent: bool
    #: What else is to be said of the units and the interval.
    remarks: list[str]


class Plan(Summary):
    """What `plan_study` returns. It prints as a table.

    Attributes
    ----------
    backtests : DataFrame
        For each set and window: the estimate as `error`, since its true value is zero, and its
        interval. `needed` is the least effect that would have been found, and `mirrored` is that
        had the error gone the other way. The plan multiplies them all by `scale`, which takes
        them to the real study's history and level. A `difference` is a cell less the first.
    random : DataFrame
        Like `to_frame`, for units that are drawn at random under the same constraints.
    differences : DataFrame
        Like `to_frame`, for how far each later cell's effect must exceed the first cell's.
    eligible : list
        The units that may be treated.
    """

    def __init__(
        self, question: Question, backtests: pd.DataFrame, units: dict, eligible: list
    ) -> None:
        self._question, self._units = question, units
        self.backtests, self.eligible = backtests, eligible
        self._n_cells = backtests["cell"].max()
        self._noun = "unit" if question.names.cluster is None else "cluster"
        self._usable = _usable(backtests)
        self._studies = self._by_study(question.how, False)
        self._frame = self._figures(question.how, False)
        self._random = self._frame if question.how == "random" else self._figures("random", False)
        self._differences = self._figures(question.how, True)
        self.random, self.differences = map(self._public, (self._random, self._differences))
        #: The lengths that have few independent windows.
        self._few = {key[1] for key, own in self._studies.items() if n_windows(own) < _FEW_WINDOWS}
        notices = self._notices()
        issue(notices)
        super().__init__(self._tables(), [*self._notes(), *(notice.message for notice in notices)])

    def _by_study(self, how: str, difference: bool) -> dict[tuple, pd.DataFrame]:
        """Each row's backtests. Cells that are drawn alike share theirs."""
        own = self._usable.query("sets == @how and difference == @difference")
        studies = dict(iter(own.groupby(KEYS)))
        if self._question.how == "random":
            return {key: own.groupby(KEYS[:2]).get_group(key[:2]) for key in studies}
        if how == "given":  # Named cells may differ in size, and keep the user's order.
            return dict(sorted(studies.items(), key=lambda study: study[0][1:]))
        return studies

    def _figures(self, how: str, difference: bool) -> pd.DataFrame:
        question, rows = self._question, {}
        side = "two-sided" if difference else question.alternative
        for key, own in self._by_study(how, difference).items():
            effects = detectable_range(own, question.power, np.random.default_rng(question.seed))
            rises = (own["lower"] > 0) & (side != "less")
            falls = (own["upper"] < 0) & (side != "greater")
            errors = np.sqrt(np.mean(own["error"] ** 2)), own["error"].mean()
            alarms, share = (rises | falls).mean(), own["share"].mean()
            total = effects[0] * own["total_of_one"].mean() if np.isfinite(effects[0]) else np.inf
            units = None if how == "random" else self._units[key]
            rows[key] = (units, *effects, *errors, alarms, share, total)
        index = pd.MultiIndex.from_tuples(rows, names=KEYS)
        frame = pd.DataFrame(list(rows.values()), index, _COLUMNS)
        if seems_transformed(question.names.outcome):
            frame["total"] = np.nan
        if question.cost is not None:
            frame["budget"] = question.cost * frame["total"]
        return frame

    def _public(self, table: Any) -> Any:
        return table.droplevel("cell") if self._n_cells == 1 else table.copy()

    def to_frame(self) -> pd.DataFrame:
        """A row for each number of units and each length, and for each cell if there are several.

        The columns are the chosen `units`; `mde`, the minimum detectable effect, with `mde_lower`
        and `mde_upper`; the backtests' `rmse`, `bias` and share of `false_positives`; the treated
        `share` of the outcome; the detectable `total`; and with a cost, the `budget`.
        """
        return self._public(self._frame).copy()

    def power(self, effect: float) -> pd.Series:
        """For each row of `to_frame`, the chance that an effect is detected.

        Parameters
        ----------
        effect : float
            Its size, in the units of the table. Its sign does not matter.
        """
        if not is_number(effect):
            raise InputError(f"effect must be a number, not {effect!r}.")
        curves = map(PowerCurve.of, self._studies.values())
        chances = [own.power(abs(effect), self._question.power) for own in curves]
        return self._public(pd.Series(chances, self._frame.index, name="power"))

    def _effect(self, value: float) -> str:
        if self._question.in_percent and np.isfinite(value):
            return f"{value:z.1f}%"
        return "" if np.isnan(value) else plain_number(value, self._frame["rmse"].min())

    def _name(self, size: int, length: int, cell: int) -> str:
        name = f"{count(size, self._noun)} for {count(length, 'period')}"
        return name if self._n_cells == 1 else f"{name} in cell {cell}"

    def _tables(self) -> list[TextTable]:
        """What the study would detect, and then how the backtests fared."""
        amounts = [name for name in ("total", "budget") if self._frame.count().get(name)]
        keys = [self._noun.capitalize() + "s", "Periods", "Cell"][: 2 + (self._n_cells > 1)]
        headers = [["Detects", "Likely range", *map(str.capitalize, amounts), "Share"]]
        headers.append(["Error", "Bias", "False alarms"])
        if beside_random := self._question.how != "random":
            headers[1] += ["Random: detects", "error"]
        promises, backtests = [], []
        for frame, suffix in ((self._frame, ""), (self._differences, " - 1")):
            for (size, length, cell), own in frame.iterrows():
                labels = [str(size), str(length), f"{cell}{suffix}"][: len(keys)]
                effect, lower, upper, *errors = (self._effect(own[name]) for name in _COLUMNS[1:6])
                likely = "too few windows" if length in self._few else f"{lower} to {upper}"
                money = [plain_number(own[name], own[name]) for name in amounts]
                share = "" if suffix or np.isnan(own["share"]) else percent(own["share"])
                promises.append([*labels, effect, likely, *money, share])
                backtests.append([*labels, *errors, percent(own["false_positives"])])
                if beside_random:
                    random = self._random.reindex([(size, length, cell)]).iloc[0][["mde", "rmse"]]
                    backtests[-1] += ["", ""] if suffix else map(self._effect, random)
        titles = f"Plan for a study of {self._question.names.outcome}", "Backtests"
        return [
            TextTable(title, [*keys, *header], rows, "r" * len(rows[0]))
            for title, header, rows in zip(titles, headers, (promises, backtests), strict=True)
        ]

    def _notes(self) -> list[str]:
        question = self._question
        sought = {"two-sided": "effect", "greater": "rise", "less": "fall"}[question.alternative]
        scale = "in percent" if question.in_percent else "for each treated unit and period"
        notes = [
            f"Detects is the smallest {sought}, {scale}, that a "
            f"{'two' if sought == 'effect' else 'one'}-sided test at the {100 * question.alpha:g}% "
            f"level would find in {100 * question.power:g}% of such studies. Total is its sum over "
            "the study, and share is the treated units' part of the outcome.",
            "Backtests try the study out on past windows in which nothing happened. Error and bias "
            "are the typical size and the mean of the effects that they found, and a false alarm "
            "is a significant one.",
            _WHOSE[question.how],
            *question.remarks,
        ]
        if any(map(_of_population, self._studies.values())):
            notes.append(_OF_POPULATION)
        if (weights := question.names.weights) is not None:
            notes.append(f"The total and the share count each row times its {weights}.")
        if question.cost is not None:
            notes.append(f"The budget buys the total at {question.cost:,g} for each unit.")
        if self._n_cells > 1:
            notes.append("2 - 1 is what cell 2 must gain to be told from cell 1, if that gains 0.")
        for key, units in self._frame["units"].items() if question.how == "best" else ():
            labels = (f"({text(unit)})" if isinstance(unit, tuple) else unit for unit in units)
            notes.append(f"With {self._name(*key)}, treat {listing(labels, MOST_NAMED)}.")
        failures = self.backtests["failure"][self.backtests["failure"] != ""]
        if len(failures):
            notes.append(f"{len(failures)} backtests failed, most often with: {failures.mode()[0]}")
        formula, options = question.call
        shown = {
            k: repr(v) if np.isscalar(v) or isinstance(v, list) else k for k, v in options.items()
        }
        call = ", ".join([repr(formula), "data", *(f"{k}={v}" for k, v in shown.items())])
        reading = f"alternative={question.alternative!r}, alpha={question.alpha}"
        return [
            *notes,
            f"After the study, mark its units and periods in a column treat, and run fimp({call}).",
            f"Read that fit with .readout({reading}).",
        ]

    def _notices(self) -> list[Notice]:
        alpha, power = self._question.alpha, self._question.power
        alarming, hopeless = [], defaultdict(list)
        for key, own in self._studies.items():
            rate = self._frame.loc[key, "false_positives"]
            n_tests = round(len(own) * n_windows(own) / own["start"].nunique())
            if rate > 2 * alpha and stats.binom.sf(round(rate * n_tests) - 1, n_tests, alpha) < 0.1:
                alarming.append(f"{percent(rate)} with {self._name(*key)}")
            if np.isinf(self._frame.loc[key, "mde"]):
                has_events = PowerCurve.of(own).ceiling >= power
                hopeless[_HOPELESS[has_events and _of_population(own)]].append(self._name(*key))
        notices = []
        for (cause, advice), names in hopeless.items():
            finding = (
                f"With {listing(names)}, no effect would be found in {percent(power)} of "
                f"studies. {cause}"
            )
            notices.append(Notice(InferenceWarning, "no power", finding, advice))
        most = min(PowerCurve.of(own).highest_power for own in self._studies.values())
        if power > most:
            finding = f"So few backtests cannot show a power above {percent(most)}."
            advice = "The effect needed is extrapolated, and may be larger."
            notices.append(Notice(InferenceWarning, "high power", finding, advice))
        if self._few:
            finding = (
                f"The backtests of {listing(sorted(self._few))} periods span only "
                f"{min(map(n_windows, self._studies.values())):.1f} independent windows. The "
                "detectable effect is raised to allow for that, but can still be far off."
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
        by_size = frame.groupby(["n_treated", "cell"])
        places = np.zeros(len(frame))
        for j, ((size, cell), own) in enumerate(by_size):
            x = np.arange(len(lengths)) + 0.06 * (j - (len(by_size) - 1) / 2)
            style = canvas.style(j)
            ends = canvas.drawable(own["mde_lower"], own["mde_upper"])
            ax.vlines(x, *ends, color=style["color"], linewidth=1)
            label = count(size, self._noun) + (f", cell {cell}" if self._n_cells > 1 else "")
            ax.plot(x, own["mde"], **style, label=label)
            places[by_size.indices[size, cell]] = x
        effects, lower, upper = frame[["mde", "mde_lower", "mde_upper"]].to_numpy(float).T
        typical = effects[np.isfinite(effects)].max(initial=0) / 2
        canvas.informative(ax, places, effects, lower, upper, False, typical)
        if not np.isinf(effects).all():  # Every effect is in view, however wide its range.
            canvas.span(ax, "y", 0, max(ax.get_ylim()[1], 2.4 * typical))
        canvas.ticks(ax, np.arange(len(lengths)), [str(length) for length in lengths])
        canvas.span(ax, "x", -0.5, len(lengths) - 0.5)
        xlabel = "Periods of treatment"
        if len(by_size) == 1:
            xlabel += f" ({count(size, self._noun)})"
        return canvas.finish(ax, xlabel, self._axis("Detectable effect"))

    def plot_backtests(
        self,
        ax: Any = None,
        *,
        n_treated: int | None = None,
        periods: int | None = None,
        cell: int | None = None,
    ) -> Any:
        """Plot the backtests' estimates and intervals, beside the effect that would be detected.

        After a search, each window shows the set that would have been chosen before it.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default, a new figure.
        n_treated, periods, cell : int, optional
            The row of the table; by default the last that has the other values.
        """
        wanted = n_treated, periods, cell
        keys = [
            k
            for k in self._frame.index
            if all(w in (None, v) for w, v in zip(wanted, k, strict=True))
        ]
        if not keys:
            raise InputError(
                f"The plan has only these units, periods and cells: {self._frame.index.tolist()}."
            )
        own = self._studies[keys[-1]]
        ax = canvas.axes(ax)
        windows = own.groupby("start")
        x = windows.ngroup() + 0.7 * (
            (windows.cumcount() + 0.5) / windows["start"].transform("size") - 0.5
        )
        tails = two_sided_level(self._question.alpha, self._question.alternative)
        canvas.intervals(ax, x, own, tails)
        ax.plot(x, own["error"], **canvas.dots(len(x)), label="Estimate")
        if np.isfinite(effect := self._frame.loc[keys[-1], "mde"]):
            look = {"color": canvas.ACCENT, "linestyle": "--", "linewidth": 1}
            ax.axhline(effect, label="Detectable effect", **look)
            ax.axhline(-effect, **look)
        labels = row_labels(pd.Index(windows["first_period"].first()))
        canvas.ticks(ax, np.arange(len(labels)), labels)
        xlabel = f"Start of a backtest with {self._name(*keys[-1])}"
        return canvas.finish(ax, xlabel, self._axis("Fake effect"))


def _of_population(backtests: pd.DataFrame) -> bool:
    return bool((backtests["cov_type"] != "conditional").any())


def _usable(backtests: pd.DataFrame) -> pd.DataFrame:
    """Those with an interval, on the real study's scale. Most of each study's must have one."""
    for (size, length, *_), own in backtests.groupby([*KEYS, "difference", "sets"]):
        if 2 * len(failures := own["failure"][own["failure"] != ""]) > len(own):
            raise EstimationError(
                f"Most backtests of {count(size, 'unit')} for {count(length, 'period')} failed. "
                f"They have at least half of the history to learn from. {failures.mode()[0]}"
            )
    usable = backtests[backtests["failure"] == ""]
    figures = ("error", "lower", "upper", "needed", "mirrored")
    return usable.assign(**{name: usable[name] * usable["scale"] for name in figures})
