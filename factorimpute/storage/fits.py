"""A saved fit: its call, its sample and its answers. The keys here are the file format.

Saved answers are served as they were saved. Any other question fits the sample again, and says so
if that fit's numbers are not the saved ones.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..effects import Effects
from ..exceptions import FactorImputeWarning, InferenceWarning, InputError, Notice, Unavailable
from ..factors.registry import configure, stage_options
from ..imputation.solution import FAILURES, solve
from ..inference.bootstrap import Bootstrap
from ..inference.fitted import Fitted
from ..inference.resampling import Draws, resampled, with_draws
from ..matching.columns import UserColumns
from ..matching.treated_cells import TreatedCells
from ..report.tables import Summary
from ..results.answers import Answers, Request, SummaryRequest, same_arguments, sample_options
from ..tools.caller import issue
from . import samples, tables
from .codec import Unopened
from .samples import Plain

KIND = "FactorImputationResults"
#: Held-out placebos are slow on a long panel, and forecasts by cohort fill a file with many cells.
_MOST_PERIODS_HELD_OUT, _MOST_CELLS_FORECAST = 60, 500
#: A refit agrees with the file if its numbers are within this share of the largest saved one.
_AGREEMENT = 1e-6
#: The errors of a longer table are not compared, since they cost many fits.
_MOST_ERRORS_COMPARED = 200
_KEPT_FOR_LATER = {
    *("n_factors", "chosen from the data"),
    *("columns by unit", "columns by treated cell", "treated cells"),
}
_OVERALL, _EVENTS, _CELLS = map(Request, ("overall", "event", "cohort_time"))


def contents(answers: Answers) -> Plain:
    """All that a file holds."""
    if isinstance(answers, FromFile):
        answers.require_stage()
    if isinstance(answers, Reopened):
        return answers.content
    answers.fitted.panel.require_in_memory("Saving")
    return questions(answers) | {"answers": _answers(answers)}


def questions(answers: Answers) -> Plain:
    """All but the answers: what a refit starts from."""
    fitted, columns = answers.fitted, answers.columns
    by_cell, cells = columns.for_saving(), None
    if any(values is not None for values in by_cell.values()):
        cells = TreatedCells.of(fitted.panel, fitted.log.individuals).index
    return samples.plain_call(fitted) | {
        "sample": samples.plain_sample(fitted.sample),
        "reading": samples.plain_log(fitted.log),
        "columns by unit": columns.used,
        "columns by treated cell": by_cell,
        "treated cells": cells,
        "cov_type": answers.cov_type,
        "n_units": answers.n_units,
        "n_factors": answers.n_factors,
        "resampling": answers.resampling and _plain_resampling(answers.resampling, fitted),
    }


def _plain_resampling(report: Bootstrap, fitted: Fitted) -> Plain:
    """The multiplier bootstrap fits nothing, so its seed stands for its draws."""
    rows = getattr(fitted.variance, "draws", None)
    draws = None if rows is None else Draws.of(fitted.cells, rows)
    return {
        "kind": report.kind,
        "draws": report.draws,
        "seed": report.seed,
        "reselect": report.reselect,
        "failures": report.failures,
        "factor_counts": report.factor_counts,
        "changes in effects, slopes and cell weights": draws and list(draws),
    }


def _standard_requests(answers: Answers) -> Iterator[Request]:
    """The aggregates that every file holds, but for those that would run many refits again."""
    fitted = answers.fitted
    design, cells = fitted.panel.design, fitted.cells
    short = design.n_periods <= _MOST_PERIODS_HELD_OUT
    yield from map(Request, ("overall", "event", "cohort", "time", "cohort_time"))
    parts = ("direct", "indirect") if cells.means.shape[1] > 1 else ()
    for part in parts:
        yield from (Request(kind, component=part) for kind in ("overall", "event"))
    if fitted.panel.names.dose is not None:
        yield Request("overall", scale="dose")
    if design.multiplicative:
        yield Request("overall", scale="total")
    if answers.placebos == "forecast" or (fitted.resampling is None and short):
        yield from (Request("event", component=c, placebos="forecast") for c in ("total", *parts))
    if answers.placebos == "forecast" and cells.cell_weights.size <= _MOST_CELLS_FORECAST:
        yield Request("cohort_time", placebos="forecast")
    if fitted.resampling is not None:
        return
    if design.multiplicative:
        yield Request("overall", scale="percent")
    if short:
        yield Request("event", placebos="held_out")


def _answers(answers: Answers) -> Plain:
    """Each is None if the fit refuses it, so that no fit is kept from being saved."""
    fitted = answers.fitted
    parameters = tables.plain_effects(answers.parameters)

    def aggregate(request: Request) -> Plain:
        effects = answers.aggregate(request)
        # Single cells are the first parameters, whose errors are costly on a long panel.
        n_cohorts, n_series, _ = fitted.cells.means.shape
        single = request == _CELLS and n_series == 1
        single |= request in (_CELLS, _EVENTS) and n_cohorts == 1
        whole = parameters["errors"]["covariance"] is not None or len(effects) > tables.ROWS_AT_ONCE
        content = tables.plain_effects(effects, parameters["errors"] if single and whole else None)
        arguments = ("kind", "component", "placebos", "scale")
        return content | {"call": {name: getattr(request, name) for name in arguments}}

    aggregates = (_attempt(partial(aggregate, asked)) for asked in _standard_requests(answers))
    return {
        "usual placebos": answers.placebos,
        "params": parameters,
        "slopes": _attempt(lambda: tables.plain_effects(answers.slopes())),
        "aggregates": [*filter(None, aggregates)],
        "summary": _attempt(lambda: tables.plain_summary(answers.summary(SummaryRequest()))),
    }


def _attempt(answer: Callable[[], Plain]) -> Plain | None:
    """An answer, with the warnings that asking for it gives."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FactorImputeWarning)
        try:
            content = answer()
        except FAILURES:
            return None
    own = [w for w in caught if issubclass(w.category, FactorImputeWarning)]
    return content | {"warnings": [[w.category.__name__, "saved", str(w.message)] for w in own]}


class FromFile(Answers):
    """What the answers of every file share: a refit, which is compared with them."""

    #: At least the file's `questions`.
    content: Plain
    #: Why the first stage is not at hand, if it is the user's own and was not unpickled.
    unopened: Unopened | None

    def require_stage(self) -> None:
        """Refuse what takes a first stage that is not at hand."""
        if self.unopened:
            raise Unavailable(self.unopened.reason)

    @property
    def refit(self) -> Answers:
        """The saved call on the saved sample. Every use warns if its numbers are not the file's."""
        answers, notices = self._refit
        issue(notices)
        return answers

    @cached_property
    def _refit(self) -> tuple[Answers, list[Notice]]:
        self.require_stage()
        content = self.content
        stage, sample = samples.restored_stage(content), samples.restored_sample(content)
        solution, chosen = solve(stage, sample), content["chosen from the data"]
        if solution.fit.description.choices != chosen:
            stage = configure(stage, **chosen)
            solution = solve(stage, sample)
        fitted = Fitted.of(
            solution, samples.restored_log(content), stage, content["options"]["cov_type"]
        )
        columns = UserColumns(None, content["columns by unit"], self._by_treated_cell(fitted))
        effects = Answers(fitted, columns).aggregate(_CELLS).params
        same_effects = _agree(effects, self.aggregate(_CELLS).params)
        if (report := self.resampling) is not None:
            fitted = self._as_resampled_before(fitted, report, same_effects)
        refit = Answers(fitted, columns)
        pairs = [(refit.aggregate(asked), self.aggregate(asked)) for asked in (_OVERALL, _EVENTS)]
        if same_effects and all(_same(now, before) for now, before in pairs):
            return refit, []
        notice = _differs(*pairs[0])
        return Answers(replace(fitted, log=fitted.log.adding(notice)), columns), [notice]

    def _by_treated_cell(self, fitted: Fitted) -> dict[Any, Any]:
        """The saved columns, in the order of a refit's treated cells."""
        columns, index = self.content["columns by treated cell"], self.content["treated cells"]
        if index is None:
            return columns
        cells = TreatedCells.of(fitted.panel, fitted.log.individuals)
        return {
            name: None if values is None else cells.looked_up(values.set_axis(index))
            for name, values in columns.items()
        }

    def _as_resampled_before(self, fitted: Fitted, report: Bootstrap, same_effects: bool) -> Fitted:
        """With the saved draws, if they are this estimator's. Otherwise they are drawn again."""
        draws = self.content["resampling"]["changes in effects, slopes and cell weights"]
        if draws is None or not same_effects:
            return resampled(fitted, report)
        return with_draws(fitted, Draws(*draws).rows(fitted.cells), report)


class Reopened(FromFile):
    """The answers of a file, whose `content` is as `contents` gives it."""

    def __init__(self, content: Plain) -> None:
        self.content, self._saved = content, content["answers"]
        self.placebos = self._saved.get("usual placebos", "fitted")
        self.unopened = content["method"] if isinstance(content["method"], Unopened) else None
        report = content["resampling"]
        settings = ("kind", "draws", "seed", "reselect", "failures", "factor_counts")
        self.resampling = report and Bootstrap(*(report[name] for name in settings))
        self.cov_type, self.n_units = content["cov_type"], content["n_units"]
        self._read_every_part()

    def _read_every_part(self) -> None:
        """That is what shows that the file is whole."""
        content, saved = self.content, self._saved
        if absent := _KEPT_FOR_LATER - content.keys():
            raise KeyError(absent)
        samples.restored_sample(content)
        samples.restored_log(content)
        if not self.unopened:
            samples.restored_stage(content)
        for effects in filter(None, [saved["params"], saved["slopes"], *saved["aggregates"]]):
            tables.SavedEffects(effects, self._refitted_parameters)
        for effects in saved["aggregates"]:
            Request(**effects["call"])
            list(map(samples.restored_notice, effects["warnings"]))
        if saved["summary"] is not None:
            tables.restored_summary(saved["summary"])

    @property
    def n_factors(self) -> int:
        """As saved."""
        return self.content["n_factors"]

    @property
    def options(self) -> Plain:
        """As saved."""
        self.require_stage()
        content = self.content
        stage, chosen = samples.restored_stage(content), content["chosen from the data"]
        sample, given = samples.restored_sample(content), samples.restored_log(content).options
        options = stage_options(stage, chosen) | sample_options(sample, given)
        return options | {"cov_type": content["options"]["cov_type"]}

    def dropped(self) -> pd.DataFrame:
        """As saved."""
        return samples.restored_log(self.content).dropped()

    @property
    def parameters(self) -> Effects:  # type: ignore[override]
        """As saved."""
        return tables.restored_effects(self._saved["params"], self._refitted_parameters)

    def slopes(self) -> Effects:
        """As saved."""
        if (saved := self._saved["slopes"]) is None:
            raise Unavailable("The fit has no covariates. Add them as in 'y ~ treat + x'.")
        return tables.restored_effects(saved, self._refitted_slopes)

    def aggregate(self, asked: Request) -> Effects:
        """As saved, or else from the refit."""
        for saved in self._saved["aggregates"]:
            if same_arguments(asked, Request(**saved["call"])):
                in_levels = replace(asked, scale="level") if "percent" in saved else asked
                with warnings.catch_warnings():  # The file holds those that it would give.
                    warnings.simplefilter("ignore", FactorImputeWarning)
                    refitted = partial(self._refitted_aggregate, in_levels)
                    effects = tables.restored_effects(saved, refitted)
                issue(map(samples.restored_notice, saved["warnings"]))
                return effects
        return self._refitted_aggregate(asked)

    def summary(self, layout: SummaryRequest) -> Summary:
        """As saved, or with other arguments from the refit."""
        if (saved := self._saved["summary"]) is None or not same_arguments(
            layout, SummaryRequest()
        ):
            placebos = self.kind_of(layout.placebos, layout.horizon)
            return self.refit.summary(replace(layout, placebos=placebos))
        return tables.restored_summary(saved)

    def joint_test(self, restrictions: Any) -> tuple[Any, Any]:
        """From the refit, since a joint test on few clusters has a covariance of its own."""
        return self.refit.joint_test(restrictions)

    def _refitted_parameters(self) -> Effects:
        parameters = self.refit.parameters
        if not parameters.params.index.equals(self.parameters.params.index):
            raise InputError("The file lacks this, and a refit has other parameters. Fit again.")
        return parameters

    def _refitted_slopes(self) -> Effects:
        return self.refit.slopes()

    def _refitted_aggregate(self, asked: Request) -> Effects:
        return self.refit.aggregate(asked)

    @property
    def fitted(self) -> Fitted:  # type: ignore[override]
        """The refit."""
        return self.refit.fitted

    @property
    def columns(self) -> UserColumns:  # type: ignore[override]
        """Those that were used before saving."""
        return self._refit[0].columns


def _same(now: Effects, before: Effects) -> bool:
    """Whether two tables have the same estimates and intervals."""
    if not _agree(now.params, before.params):
        return False
    return len(now) > _MOST_ERRORS_COMPARED or _agree(now.conf_int()[1], before.conf_int()[1])


def _agree(now: pd.Series, before: pd.Series) -> bool:
    if not now.index.equals(before.index):
        return False
    margin = _AGREEMENT * np.abs(np.nan_to_num(before)).max()
    return bool(np.allclose(now, before, rtol=0, atol=margin, equal_nan=True))


def _differs(now: Effects, before: Effects) -> Notice:
    new, old = (f"{e.params.iloc[0]:.6g} ({e.bse.iloc[0]:.4g})" for e in (now, before))
    how = f"Its overall effect is {new}, against {old}."
    if new == old:
        how = "Its overall effect is the same, but some other estimates or intervals are not."
    return Notice(
        InferenceWarning,
        "refit differs",
        "The saved results do not hold this answer, so it comes from a new fit to the saved data, "
        f"whose numbers differ from the saved ones. {how}",
        "Do not mix the two: fit the data again, and report that fit throughout.",
    )
