"""A test's result for those who paid for it: the lift, the total, the return and the cost."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..effects import Effects
from ..exceptions import InferenceWarning, InputError
from ..imputation.solution import FAILURES
from ..inference.fitted import Fitted
from ..inference.resampling import resampled
from ..panel.blocks import Block
from ..panel.design import Design
from ..report.labels import TextTable, plain_number
from ..report.tables import Summary
from ..tools.checks import is_number, two_sided_level
from ..tools.linalg import Array
from ..tools.messages import listing, text
from .answers import Answers, Request

_ENDS = ["estimate", "lower", "upper"]
_OPEN_END = {"two-sided": {}, "greater": {"upper": np.inf}, "less": {"lower": -np.inf}}
_OTHER_SIDE = {"two-sided": "two-sided", "greater": "less", "less": "greater"}
_SOUGHT = {"two-sided": "change", "greater": "rise", "less": "fall"}
_MEANINGS = {
    "lift": "The lift is the change in percent of what would have happened without treatment.",
    "total": "The total is the change in the outcome over all treated units and periods with data.",
    "return": "The return is the total for each unit of spend, before any margin.",
    "cost": "The cost is the spend for each unit of the outcome that it {does}, and has no upper "
    "limit if the total may be zero.",
    "total to date": "To date adds the periods since treatment ended, and their noise.",
    "effect": "The effect is the mean change for each treated unit and period. The fit's effects "
    "are additive, so cells are compared on that, as a plan compares them.",
}
#: So small a share of missing treated cells moves a return far less than its noise does.
_FEW_GAPS = 0.01
_BY_DOSE = "You can make each row's spend the treatment, as in fimp('sales ~ spend', ...).readout()"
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
        # Money that was withheld is a negative spend, which turns the return's sign round.
        of_return = _OTHER_SIDE[alternative] if np.any(spends < 0) else alternative
        cells = [int(v) if isinstance(v, float) and v % 1 == 0 else v for v in main.params.index]
        for name, effects in measures.items():
            side = of_return if name.startswith("return") else alternative
            own = effects.to_frame(tails)[_ENDS].assign(**_OPEN_END[side])
            own.index = pd.Index(cells, dtype=object, tupleize_cols=False)
            rows[name] = pd.concat([own, _differences(effects, alpha)]) if len(own) > 1 else own
            if name.startswith("return"):
                rows[name.replace("return", "cost")] = _cost(own, side)
        frame = pd.concat(rows, names=["measure", main.params.index.name]).swaplevel()
        frame = frame.loc[frame.index.unique(0)]
        self._frame = frame.droplevel(0) if by is None else frame
        self.verdict = " ".join(_verdicts(rows, main, alternative))

        meanings = " ".join(_MEANINGS[name] for name in rows if name in _MEANINGS)
        notes += [meanings.format(does="prevents" if of_return == "less" else "adds")]
        if (weights := answers.fitted.panel.names.weights) is not None:
            notes += [f"Totals of the outcome and of a dose count each row times its {weights}."]
        notes += [_OF_POPULATION] if main.cov_type != "conditional" else []
        notes += [notice.finding for notice in main.context.remarks() if notice.category]
        sides = "" if alternative == "two-sided" else " one-sided"
        title = f"Readout for {main.context.outcome}, with{sides} {100 * (1 - alpha):g}% intervals"
        super().__init__([_table(self._frame, title)], [self.verdict, *notes])

    def to_frame(self) -> pd.DataFrame:
        """The columns estimate, lower and upper, indexed by measure, or by cell and measure.

        The measures are ``lift``, ``total``, ``return`` and ``cost``. If treatment has ended, the
        last three come again with the periods since, as in ``total to date``. Cells of an
        additive fit also have ``effect``, the mean for each treated unit and period.
        """
        return self._frame.copy()


def _measures(answers: Answers, spend: Any, by: Any) -> tuple[dict[str, Effects], Array, list[str]]:
    """Those that the outcome and the spend allow, each cell's spend, and why any are lacking."""
    measures, notes, overall, fitted = {}, [], Request("overall", by=by), answers.fitted
    has_dose = spend is None and fitted.panel.names.dose is not None
    # The spend is known, so only the return on it is in doubt. Every row takes its interval from
    # the return's, and any warning about the lift's own is void. Conditional ones agree already.
    by_return = has_dose and fitted.cov_type != "conditional"
    for name, scale in (("lift", "percent"), ("total", "total")):
        try:
            with warnings.catch_warnings():
                if by_return:
                    warnings.simplefilter("ignore", InferenceWarning)
                measures[name] = answers.aggregate(replace(overall, scale=scale))
        except InputError as error:
            if name == "total" and (spend is not None or not measures):
                raise
            notes.append(f"There is no {name}. {error}")
    if by is not None and not fitted.panel.design.multiplicative:
        measures["effect"] = answers.aggregate(overall)
    spends = np.zeros(0)
    if "total" not in measures:
        return measures, spends, notes
    if len(measures.get("lift", measures["total"])) < len(measures["total"]):
        del measures["lift"]
        notes.append("There is no lift, since a cell's mean imputed outcome is not positive.")
    if spend is not None:
        spends = _spends(spend, measures["total"].params.index, by)
        _require_whole_total(fitted)
    for window, own in _windows(answers).items():
        total = own.aggregate(replace(overall, scale="total")) if window else measures["total"]
        if has_dose and total.params.all():
            per_dose = own.aggregate(replace(overall, scale="dose"))
            doses = total.params.to_numpy() / per_dose.params.to_numpy()
            total = per_dose.transform(partial(np.multiply, doses))
            spends = spends if window else doses
        measures[f"total{window}"] = total
        if len(spends):
            measures[f"return{window}"] = total.transform(partial(np.multiply, 1 / spends))
    if by_return and len(spends):
        for name in measures.keys() & {"lift", "effect"}:
            measures[name] = _from_total(measures["total"], measures[name], name == "lift")
    return measures, spends, notes


def _from_total(total: Effects, measure: Effects, is_lift: bool) -> Effects:
    """A mean T / n, or a lift 100 T / (Y - T), at the limits of the total T. Y is observed."""
    totals, values = total.params.to_numpy(), measure.params.to_numpy()
    if not is_lift:
        return total.transform(partial(np.multiply, values / totals))
    observed = totals + 100 * totals / values
    return total.transform(lambda own: 100 * own / (observed - own).where(own < observed))


def _spends(spend: Any, cells: pd.Index, by: Any) -> Array:
    """Each cell's spend. All have one sign, since money is either spent or withheld."""
    by_cell = isinstance(spend, Mapping | pd.Series) and by is not None
    by_cell = by_cell and len(spend) == len(cells)
    amounts: list[Any] = [spend.get(cell) for cell in cells] if by_cell else [spend]
    if not all(map(is_number, amounts)) or abs(np.sign(amounts).sum()) != len(cells):
        what = "one total" if by is None else f"a dict of totals of one sign for {listing(cells)},"
        raise InputError(f"spend must be {what} other than zero, not {spend!r:.60}. {_BY_DOSE}.")
    return np.array(amounts, dtype=float)


def _require_whole_total(fitted: Fitted) -> None:
    """Refuse to set a spend against a total that is weighted, or may lack part of its effect."""
    names, periods = fitted.panel.names, fitted.panel.names.periods
    if names.weights is not None:
        raise InputError(
            f"The total counts each row times its {names.weights}, and spend= does not, so their "
            f"ratio is no return. {_BY_DOSE}, or fit without weights=."
        )
    units = fitted.panel.sum(partial(_with_treated_gaps, fitted.panel.design))
    few = len(units) <= _FEW_GAPS * fitted.cells.cell_units[fitted.cells.treated].sum()
    lacking = [] if few else [f"{names.unit} {text(unit)}" for unit in units]
    treated = np.pad(fitted.cells.treated.any(axis=0), 1)
    in_order = periods.is_monotonic_increasing
    # A record without a period is of a control. One without a unit is of a whole period, which
    # may have been treated if it lies next to one that was.
    for unit, period, _ in fitted.log.dropped().dropna(subset="period").to_numpy():
        if unit is not None:
            lacking.append(f"{names.unit} {text(unit)}")
        elif not in_order or treated[periods.searchsorted(period) :][:2].any():
            lacking.append(f"{periods.name} {text(period)}")
    if lacking:
        raise InputError(
            f"The total lacks rows that may have had some of the spend, for "
            f"{listing(dict.fromkeys(lacking))}, so the return would be wrong. {_BY_DOSE}, which "
            "counts the spend just where it counts the effect. Or take those units or periods out "
            "of the data, and their part out of spend=."
        )


def _with_treated_gaps(design: Design, block: Block) -> list[Any]:
    """The unit of each cell that is missing under treatment, or that follows a hidden start."""
    gaps = design.treated(replace(block, seen=~block.seen_cells))
    return [*block.units[np.nonzero(gaps if block.undated is None else gaps | block.undated)[0]]]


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


def _verdicts(rows: dict[str, pd.DataFrame], main: Effects, alternative: str) -> Iterator[str]:
    """A sentence on each cell's leading measure, and one on each difference that a plan tests."""
    leading = next(iter(rows))
    for position in range(len(rows[leading])):
        is_cell = position < len(main)
        measure = leading if is_cell or "effect" not in rows else "effect"
        row = rows[measure].iloc[position]
        figures = "{} (interval: {})".format(*_in_words(row, measure))
        found = row["lower"] > 0 or row["upper"] < 0
        if is_cell:
            change = "a rise" if row["lower"] > 0 else "a fall"
            change = change if found else f"no clear {_SOUGHT[alternative]}"
            where = f" in cell {text(row.name)}" if main.context.subgroups else ""
            outcome = main.context.outcome
            yield f"The test shows {change} in {outcome}{where}, with a {measure} of {figures}."
        else:
            clear = "a clear" if found else "no clear"
            yield f"There is {clear} difference in {measure}: {row.name} is {figures}."
