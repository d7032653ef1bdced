"""A test's result for those who paid for it: the lift, the total, the return and the cost."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..effects import Effects
from ..exceptions import InputError
from ..imputation.solution import FAILURES
from ..inference.resampling import resampled
from ..report.labels import TextTable, plain_number
from ..report.tables import Summary
from ..tools.checks import is_number, two_sided_level
from ..tools.linalg import Array
from ..tools.messages import listing, text
from .answers import Answers, Request

_ENDS = ["estimate", "lower", "upper"]
_OPEN_END = {"two-sided": {}, "greater": {"upper": np.inf}, "less": {"lower": -np.inf}}
_OTHER_SIDE = {"two-sided": "two-sided", "greater": "less", "less": "greater"}
_MEANINGS = {
    "lift": "The lift is the change in percent of what would have happened without treatment.",
    "total": "The total is the change in the outcome over all treated units and periods with data.",
    "return": "The return is the total for each unit of spend, before any margin. The cost is the "
    "spend for each unit of the total, and has no upper limit if the total may be zero.",
    "total to date": "To date adds the periods since treatment ended, and their noise.",
}
_OF_POPULATION = (
    "The intervals count differences between the units' effects as noise. For the effect in the "
    "treated units themselves, fit with cov_type='conditional'."
)


class Readout(Summary):
    """What `readout` returns. It prints as a table.

    Attributes
    ----------
    verdict : str
        The result in one sentence, or in one for each cell and each difference.
    """

    def __init__(
        self, answers: Answers, spend: Any, by: Any, alternative: str, alpha: float
    ) -> None:
        tails = two_sided_level(alpha, alternative)
        measures, spends, notes = _measures(answers, spend, by)
        rows, main = {}, next(iter(measures.values()))
        for name, effects in measures.items():
            # Money that was withheld is a negative spend, which turns the return's sign round.
            withheld = name.startswith("return") and spends is not None and spends[0] < 0
            side = _OTHER_SIDE[alternative] if withheld else alternative
            own = effects.to_frame(tails)[_ENDS].assign(**_OPEN_END[side])
            own.index = main.params.index
            rows[name] = pd.concat([own, _differences(effects, alpha)]) if len(own) > 1 else own
            if name.startswith("return"):
                rows[name.replace("return", "cost")] = _cost(own, side)
        frame = pd.concat(rows, names=["measure", main.params.index.name]).swaplevel()
        frame = frame.loc[frame.index.unique(0)]
        self._frame = frame.droplevel(0) if by is None else frame
        leading = frame.xs(measure := next(iter(rows)), level=1)
        self.verdict = " ".join(_verdict(own, measure, main) for _, own in leading.iterrows())

        notes += [" ".join(_MEANINGS[name] for name in rows if name in _MEANINGS)]
        notes += [_OF_POPULATION] if main.cov_type != "conditional" else []
        notes += [notice.finding for notice in main.context.remarks() if notice.category]
        sides = "" if alternative == "two-sided" else " one-sided"
        title = f"Readout for {main.context.outcome}, with{sides} {100 * (1 - alpha):g}% intervals"
        super().__init__([_table(self._frame, title)], [self.verdict, *notes])

    def to_frame(self) -> pd.DataFrame:
        """The columns estimate, lower and upper, indexed by measure, or by cell and measure.

        The measures are ``lift``, ``total``, ``return`` and ``cost``. If treatment has ended, the
        last three come again with the periods since, as in ``total to date``.
        """
        return self._frame.copy()


def _measures(answers: Answers, spend: Any, by: Any) -> tuple[dict[str, Effects], Any, list[str]]:
    """Those that the outcome and the spend allow, each cell's spend, and why any are lacking."""
    measures, notes, overall = {}, [], Request("overall", by=by)
    for name, scale in (("lift", "percent"), ("total", "total")):
        try:
            measures[name] = answers.aggregate(overall._replace(scale=scale))
        except InputError as error:
            if name == "total" and (spend is not None or not measures):
                raise
            notes.append(f"There is no {name}. {error}")
    if "total" not in measures:
        return measures, None, notes
    spends = None if spend is None else _spends(spend, measures["total"].params.index, by)
    has_dose = spend is None and answers.fitted.panel.names.dose is not None
    for window, own in _windows(answers).items():
        total = own.aggregate(overall._replace(scale="total"))
        if has_dose and total.params.all():
            # The spend is known, so only the return on it is in doubt.
            per_dose = own.aggregate(overall._replace(scale="dose"))
            doses = total.params.to_numpy() / per_dose.params.to_numpy()
            total = per_dose.transform(partial(np.multiply, doses))
            spends = doses if spends is None else spends
        measures[f"total{window}"] = total
        if spends is not None:
            measures[f"return{window}"] = total.transform(partial(np.multiply, 1 / spends))
    return measures, spends, notes


def _spends(spend: Any, cells: pd.Index, by: Any) -> Array:
    """Each cell's spend. All have one sign, since money is either spent or withheld."""
    by_cell = isinstance(spend, Mapping | pd.Series) and by is not None
    amounts: list[Any] = [spend.get(cell) for cell in cells] if by_cell else [spend]
    if not all(map(is_number, amounts)) or abs(np.sign(amounts).sum()) != len(cells):
        what = "one total" if by is None else f"a dict of totals of one sign for {listing(cells)},"
        raise InputError(
            f"spend must be {what} other than zero, not {spend!r:.60}. To use a column of spend, "
            "make it the treatment, as in fimp('sales ~ spend', ...)."
        )
    return np.array(amounts, dtype=float)


def _windows(answers: Answers) -> dict[str, Answers]:
    """The fit, and if treatment has ended, the fit of the same units in which it never does."""
    if answers.fitted.switches_off:
        fitted = answers.refit.fitted
        sample = fitted.sample.map(lambda block: [replace(block, status=None)])
        with suppress(*FAILURES):
            longer = fitted.refit(sample, **fitted.description.choices)
            longer = resampled(longer, fitted.resampling) if fitted.resampling else longer
            if longer.panel.n_units == fitted.panel.n_units:
                return {"": answers, " to date": Answers(longer, answers.columns)}
    return {"": answers}


def _cost(returns: pd.DataFrame, side: str) -> pd.DataFrame:
    """1 / r for a return r above zero. Otherwise no spend buys a unit, and the cost is infinite.

    That falls as r rises, so the interval's ends change places. Where the aim is a fall in the
    outcome, r counts the units that were prevented.
    """
    swapped = returns.assign(lower=returns["upper"], upper=returns["lower"])
    gains = -returns if side == "less" else swapped
    return (1 / gains).mask(gains <= 0, np.inf)


def _differences(effects: Effects, alpha: float) -> pd.DataFrame:
    """Each later cell less the first. They share the controls, so their covariance counts."""
    first, *later = map(text, effects.params.index)
    contrasts = effects.transform(lambda cells: cells.to_numpy()[1:] - cells.iloc[0])
    return contrasts.to_frame(alpha)[_ENDS].set_axis([f"{cell} - {first}" for cell in later])


def _in_words(row: pd.Series, measure: str) -> tuple[str, str]:
    """The estimate and the interval, with three digits of the larger end."""
    typical, unit = row[np.isfinite(row)].abs().max(), "%" if measure == "lift" else ""
    estimate, lower, upper = (plain_number(value, typical) + unit for value in row)
    if row.isna().any():
        return estimate, "unknown"
    if np.isinf(row["upper"]):
        return estimate, f"{lower} or more" if np.isfinite(row["lower"]) else "unbounded"
    return estimate, f"{lower} to {upper}" if np.isfinite(row["lower"]) else f"{upper} or less"


def _table(frame: pd.DataFrame, title: str) -> TextTable:
    rows = []
    for key, row in frame.iterrows():
        *cell, measure = key if isinstance(key, tuple) else (key,)
        label = measure.replace("return", "return on spend").replace("cost", "cost per unit")
        rows.append([*map(text, cell), label.capitalize(), *_in_words(row, measure)])
    header = ["Cell", "Measure"][-frame.index.nlevels :]
    return TextTable(title, [*header, "Estimate", "Interval"], rows, "l" * len(header) + "rr")


def _verdict(row: pd.Series, measure: str, main: Effects) -> str:
    """One sentence on the leading measure of a cell, or of a difference between two."""
    outcome, figures = main.context.outcome, "{} (interval: {})".format(*_in_words(row, measure))
    found = row["lower"] > 0 or row["upper"] < 0
    if row.name not in main.params.index:
        clear = "a clear" if found else "no clear"
        return f"There is {clear} difference in {measure}: {row.name} is {figures}."
    change = f"a {'rise' if row['lower'] > 0 else 'fall'}" if found else "no clear change"
    where = f" in cell {text(row.name)}" if main.context.subgroups else ""
    return f"The test shows {change} in {outcome}{where}, with a {measure} of {figures}."
