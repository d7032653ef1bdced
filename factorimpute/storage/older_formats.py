"""Files in formats 1 to 5. Only a loaded file comes here, or to `older_errors.py`.

They hold a fit's internal records under their field names, and no standard errors for thin samples.
So the fit is put together again as it was, with the arithmetic of its time where that has changed,
and it gives the file's answers. Whatever solves the first stage again starts from a refit.

Before format 5 the first stage and the model of the noise are not held, and are learned again. The
warnings are plain text.
"""

import dataclasses
import re
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from scipy.special import softmax

from ..exceptions import Unavailable
from ..factors.base import FirstStage
from ..factors.cce import CCEFit
from ..factors.complete.period_effects import add_period_effects
from ..factors.complete.subspace import SubspaceFit
from ..factors.counting import TRY_RIDGE
from ..factors.fit import Description, FirstStageFit
from ..factors.masked.control_sample import ControlSample, control_sample
from ..factors.masked.projection import ProjectionFit
from ..factors.qld import QLDFit
from ..factors.registry import METHODS, configure, fit_stage
from ..factors.ridge.filling import Filled
from ..factors.ridge.noise import ControlResiduals, NoiseTarget
from ..factors.ridge.penalty import LOG_PRIOR, ROOTS, Evidence, GapVariances
from ..factors.ridge.regression import ControlRegression, Recipe, reduced_form
from ..factors.ridge.stage import Ridge
from ..factors.ridge.variance import Allowance, LeaveOneOut, RidgeFit
from ..imputation.effects import Imputation
from ..inference.bootstrap import Bootstrap
from ..inference.cells import Cells, Grouping
from ..inference.estimates import FirstStageNoise, Sandwich
from ..inference.fitted import Fitted
from ..inference.thin.levels import PRIOR_DF, FarSizes, flat_in_logs, own_variance
from ..inference.thin.rule import ThinRule
from ..inference.thin.working_model import Learner, WorkingModel
from ..matching.columns import UserColumns
from ..panel.blocks import Block
from ..panel.core import Names, Panel
from ..panel.design import Design
from ..panel.partitions import Partitions
from ..panel.scores import Covariance
from ..reading.log import Log, record
from ..report.tables import Summary
from ..results.answers import SummaryRequest
from ..tools.linalg import Array
from . import fits
from .codec import Decoder, Unopened, frequency, plain, rebuilt
from .older_errors import Format2Rule, SavedEstimates, SavedJackknife, SavedSandwich, SavedThinRule
from .older_twfe import TWFEFit
from .samples import Plain

#: The record of each method's first stage on complete units.
_COMPLETE_FITS = {"qld": QLDFit, "pca": SubspaceFit, "cce": CCEFit, "twfe": TWFEFit}
#: The fields that held the question asked of a fit. A saved fit has none but their defaults.
_QUESTION = {
    *("subgroup", "terms", "term_weights", "imputed", "origins", "second_stage", "with_outcome"),
    *("exits", "past_exits", "window", "dated"),
}
_RECORDS = {"cohort", "outcome", "units"}, {"known", "twoway"}, {"cells", "stage", "cov_type"}
#: Options that a finding used to name, and how to say them.
_IN_WORDS = {
    r"n_factors='auto'": "the automatic factor count",
    r"so n_factors=(\d+)": r"so the count is \1",
    r"^n_factors=(\d+)": r"A factor count of \1",
    r"variables after '\|'": "variables",
    r"after '\|'": "from the baseline variables",
}
#: Where a message turned from its finding to advice: at a clause, an imperative or an option.
_ADVICE = re.compile(
    r"(?::|;) (?=consider|report|if it is wrong,)"
    r"|\. (?=(?:Add|Check|Leave|Pass|Prefer|See|Try|Use|If|To leave) |[a-z_]+=)"
)
_GAPS = re.compile(r"The units that are kept lack a row or a value in ([\d,]+)")


def migrated_proxy(document: Plain, decoder: Decoder) -> Plain:
    """A proxy study's content in the current format."""
    content = _decoded(document, decoder)
    if document["format"] < 5:
        content["notices"] = upgraded_notices(content["notices"])
    return content


def _in_own_regions(records: Any) -> list[Block]:
    blocks = rebuilt(list[Block], records)
    return [replace(block, regions=range(block.region, block.region + 1)) for block in blocks]


def migrated_fit(document: Plain, decoder: Decoder) -> "Migrated":
    """The answers of a factor-imputation fit."""
    version = document["format"]
    content = _without_question(_as_format_5(_decoded(document, decoder), version))
    blocks, left_out = (_in_own_regions(content[key]) for key in ("blocks", "left_out"))
    design, names = rebuilt(Design, content["design"]), rebuilt(Names, content["names"])
    panel = Panel(Partitions([blocks]), replace(design, counts_absent=False), names)
    sample = panel.holding(blocks + left_out).recounted() if left_out else panel
    description = rebuilt(Description, content["description"])
    stage, fit = _first_stage(content, sample, description)
    if content["first_stage"] is None:
        description = replace(description, factor_names=fit.description.factor_names)
    dropped = record(*(content["dropped"][key] for key in ("unit", "period", "reason")))
    log = rebuilt(Log, content["log"])._replace(left_out=(Partitions([dropped]),))
    learner = _learner(content, panel, fit, version)
    report = rebuilt(Bootstrap, content["bootstrap"])
    kind = _DatingEverySpell if content.get("dates_every_spell", True) else Fitted
    if version == 1 or not content.get("for_few", True):
        kind = _Format1Fitted
    fitted = kind(
        sample, log, stage, fit, description, _variance(content, learner), learner, report
    )
    columns = UserColumns(None, content["characteristics"], content["treated_cells"])
    method = content["method"]
    return Migrated(fitted, columns, method if isinstance(method, Unopened) else None)


def _without_question(content: Any) -> Any:
    """Blocks, designs and estimates without the fields in `_QUESTION`, wherever they stand."""
    if type(content) is list:
        return [*map(_without_question, content)]
    if type(content) is not dict:
        return content
    is_record = any(fields <= content.keys() for fields in _RECORDS)
    return {
        key: _without_question(value)
        for key, value in content.items()
        if not (is_record and key in _QUESTION)
    }


def _decoded(document: Plain, decoder: Decoder) -> Plain:
    """Format 1 wrote a period as its start, and had a pickle for each object."""
    decoder.makers["period"] = lambda start, name: pd.Period(start, frequency(name))
    decoder.makers["pickle"] = decoder.unpickle
    return decoder.all(document["content"])


class Migrated(fits.FromFile):
    """The answers of a fit that has been put together again."""

    placebos = "fitted"

    def __init__(self, fitted: Fitted, columns: UserColumns, unopened: Unopened | None) -> None:
        super().__init__(fitted, columns)
        self.unopened = unopened

    @cached_property
    def content(self) -> Plain:  # type: ignore[override]
        """The call and the sample in today's format."""
        return fits.questions(self)

    @property
    def n_factors(self) -> int:
        """As saved."""
        self.require_stage()
        return super().n_factors

    def summary(self, layout: SummaryRequest) -> Summary:
        """With the saved effects. The tests that refit are today's."""
        self.require_stage()
        return super().summary(layout)


def _first_stage(
    content: Plain, sample: Panel, description: Description
) -> tuple[FirstStage, FirstStageFit]:
    """Today's stage, and the fit as it was: from its saved fields, or else solved again."""
    method, fields = content["method"], content["first_stage"]
    if isinstance(method, Unopened):
        return _UnopenedStage(method.reason), _UnopenedFit(method.reason, content["estimates"])
    stage = method
    if isinstance(method, str):
        stage = rebuilt(METHODS[method], _without("as_saved", content["options"]))
    if method == "ridge":
        return stage, _ridge(content, sample)
    if fields is None and method == "twfe" and not sample.design.masked:
        return stage, TWFEFit.of(sample)
    if fields is None:
        return stage, fit_stage(configure(stage, **description.choices), sample)
    kind = ProjectionFit if sample.design.masked else _COMPLETE_FITS[method]
    return stage, add_period_effects(rebuilt(kind, fields), sample)


def _ridge(content: Plain, sample: Panel) -> FirstStageFit:
    """The option `as_saved` marks a fit of format 2, even if it was saved again later."""
    fields, format_2 = content["first_stage"], content["options"].get("as_saved")
    if fields is None:
        fit = (_Format2Ridge() if format_2 else _BandedRidge()).fit(sample)
    else:
        fit = rebuilt(RidgeFit, _without("may_predict", fields))
    return (
        _Format2RidgeFit(**{f.name: getattr(fit, f.name) for f in dataclasses.fields(RidgeFit)})
        if format_2
        else fit
    )


def _band(residuals: ControlResiduals, design: Design) -> NoiseTarget:
    """The sample's variances above a floor, and one correlation between neighbours."""
    variances = np.diag(residuals.covariance)
    spread = np.sqrt(np.maximum(variances, 1e-8 * variances.mean()))
    neighbours = np.diag(residuals.covariance, 1) / spread[1:] / spread[:-1]
    rho = np.clip(neighbours.mean(), -0.5, 0.5) if len(neighbours) else 0.0
    correlation = toeplitz(np.pad([1, rho], (0, len(spread)))[: len(spread)])
    return NoiseTarget(correlation * np.outer(spread, spread), correlation[:, :0], None)


def _eight_rounds(panel: Panel, controls: ControlSample) -> int:
    return 8


def _plain_em(filled: Filled, target: NoiseTarget, share: float) -> Array:
    return (1 - share) * filled.residuals.covariance + share * target.covariance


class _BandedRidge(Ridge):
    """S was shrunk towards a band, with no factors of its own and every baseline variable."""

    def _regression(self, panel: Panel) -> tuple[ControlSample, ControlRegression]:
        controls = control_sample(panel)
        return controls, reduced_form(
            panel, controls, Recipe(_band, _eight_rounds, _plain_em, np.inf)
        )

    @staticmethod
    def _allowance(evidence: Evidence, gaps: GapVariances, left_out: LeaveOneOut) -> Allowance:
        """κ and τ were geometric means under a joint posterior, and the gap seen limited τ."""
        grid, pools = ROOTS**2, list(zip(evidence.pools, evidence.noises, strict=True))
        by_tau = [
            evidence.means.shares
            @ [pool.log_likelihood(grid, left_out.inflation * (s + tau)) for pool, s in pools]
            for tau in grid
        ]
        posterior = softmax(np.array(by_tau) + LOG_PRIOR[:, None] + LOG_PRIOR)
        kappa, tau = (np.exp(posterior.sum(axis=axis) @ np.log(grid)) for axis in (0, 1))
        df = max(evidence.dimensions, 1)
        seen = evidence.means.shares @ [pool.squares.sum() for pool, _ in pools]
        tau = min(tau, 2 * seen / df) * max(1 - evidence.means.treated_noise, 0)
        return Allowance(gaps._replace(shared=kappa), tau + kappa * evidence.slope_noise, df)


class _Format2Ridge(_BandedRidge):
    """Units with gaps did not pool their loading gap."""

    def _pooled(self, *arguments: Any) -> None:
        return None


class _Format2RidgeFit(RidgeFit):
    """The untreated cells were never held out."""

    def held_out(self) -> Self:
        return self


def _without(key: str, fields: Plain) -> Plain:
    return {name: value for name, value in fields.items() if name != key}


@dataclass
class _UnopenedStage(FirstStage):
    reason: str
    short_name = "Your own"

    def fit(self, panel: Panel) -> NoReturn:
        raise Unavailable(self.reason)


class _UnopenedFit(FirstStageFit):
    """What the estimates show of a first stage that was not unpickled: its parameters."""

    def __init__(self, reason: str, estimates: Plain) -> None:
        self._reason, self.params = reason, estimates["stage"]
        self.slopes, self.imputes_covariates = estimates["slopes"], estimates["cells"].shape[1] > 1

    def shown_factors(self) -> Array:
        return np.zeros((0, 0))

    def factors(self, params: Array) -> NoReturn:
        raise Unavailable(self._reason)

    def moments(self, params: Array, block: Block) -> NoReturn:
        raise Unavailable(self._reason)

    def offset(self, params: Array, block: Block) -> NoReturn:
        raise Unavailable(self._reason)


class _DatingEverySpell(Fitted):
    """A spell that is under way in the first period was dated from it."""

    first_dated = 0


class _Format1Fitted(_DatingEverySpell):
    """Other groups of cells had the plain sandwich too."""

    @staticmethod
    def analytic(cov_type: str, *arguments: Any) -> Sandwich:
        rule = Fitted.analytic(cov_type, *arguments)
        return Sandwich(rule.panel, rule.cells, rule.stage) if isinstance(rule, ThinRule) else rule


def _learner(content: Plain, panel: Panel, fit: FirstStageFit, version: int) -> Learner:
    """The working model as it was saved, or else as it was learned then."""
    if content["rule"] != "thin":
        return Learner(panel, fit)
    learner = Learner(panel, fit, _Format5WorkingModel if version >= 5 else _EarlyWorkingModel)
    if (model := rebuilt(_Format5WorkingModel, content["noise"])) is not None:
        paths = replace(model.unit_paths, fit=fit, design=panel.design)
        if (units := model.units) is not None and (far := units.levels.far) is not None:
            units = replace(units, levels=units.levels._replace(far=_Format5FarSizes(*far)))
        vars(learner)["model"] = replace(model, unit_paths=paths, units=units)
    return learner


def _variance(content: Plain, learner: Learner) -> Sandwich:
    """The saved table, with the rule that gave its standard errors."""
    panel, saved = learner.panel, rebuilt(SavedEstimates, content["estimates"])
    shape = len(panel.treated), panel.design.n_periods
    if not (
        saved.cell_weights.shape == saved.cells.shape[::2] == shape
        and len(saved.stage) == len(learner.fit.params)
        and saved.covariance.size >= saved.width
    ):
        raise ValueError("The estimates are not those of the sample.")
    imputation = Imputation.of(learner.fit, panel)
    vars(imputation)["params"] = saved.stage  # The first stage may have been solved again.
    groups = saved.cohorts, saved.subgroups, saved.n_units, saved.weights
    cell_units = np.array([group.cell_units for group in panel.treated])
    cells = Cells(imputation, Grouping(), *groups, cell_units, saved.cell_weights, saved.cells)
    kinds: dict[str, Any] = {
        "sandwich": SavedSandwich,
        "jackknife": SavedJackknife,
        "thin": partial(SavedThinRule, learner=learner),
        "format 2": partial(Format2Rule, borrowed=content.get("borrowed")),
    }
    stage = FirstStageNoise(panel, imputation)
    return kinds[content["rule"]](panel, cells, stage, saved=saved, draws=saved.draws())


@dataclass(frozen=True, eq=False)
class _Format5WorkingModel(WorkingModel):
    """`repeats` flags the periods that repeat the one before, which a band gave huge weights."""

    repeats: Array | None = None

    classes_apart = with_jackknife = False

    def for_cell_sizes(self, block: Block, weights: Array) -> Array:
        if self.repeats is not None:
            weights = _on_originals(weights, self.repeats, block.seen_cells)
        return super().for_cell_sizes(block, weights)


def _on_originals(weights: Array, repeats: Array, seen: Array) -> Array:
    """Move units × columns × periods weights from each repeat to the first seen cell of its run."""
    weights, latest = weights.copy(), np.full(len(weights), -1)
    for t in reversed(range(len(repeats))):
        units = np.flatnonzero(seen[:, t] & (latest >= 0))
        weights[units, :, t] += weights[units, :, latest[units]]
        weights[units, :, latest[units]] = 0
        latest = np.where(seen[:, t], t, latest) if repeats[t] else np.full(len(weights), -1)
    return weights


class _Format5FarSizes(FarSizes):
    """Each far row learned from its own path alone, under a prior without a mass."""

    def level(self, at_median: float, squares: Array, dimensions: Array, sizes: Array) -> Array:
        by_size = self.grid(at_median, sizes)
        misfit = (dimensions + PRIOR_DF) * np.log(PRIOR_DF + squares / by_size)
        own = flat_in_logs(by_size) - (dimensions * np.log(by_size) + misfit) / 2
        posterior = softmax(own + self.likelihood[:, None], axis=0)
        return (posterior * own_variance(by_size, squares, dimensions)).sum(axis=0)


class _EarlyWorkingModel(WorkingModel):
    """Before format 5 it did not allow for far sizes."""

    classes_apart = with_jackknife = False
    far_sizes = staticmethod(lambda *arguments: None)  # type: ignore[assignment]


def upgraded_notices(notices: list[tuple[str, str]]) -> tuple[tuple[str, ...], ...]:
    """From each warning's class and message to the fields of a `Notice`."""
    upgraded = []
    for category, message in notices:
        finding, *advice = _ADVICE.split(message.replace(TRY_RIDGE, "").strip(), maxsplit=1)
        for option, words in _IN_WORDS.items():
            finding = re.sub(option, words, finding)
        code = "incomplete units" if "incomplete unit" in finding else "saved as text"
        advice = [part if "=" in part.split()[0] else part[0].upper() + part[1:] for part in advice]
        see_also = TRY_RIDGE * (TRY_RIDGE in message)
        upgraded.append((category, code, finding + "." * len(advice), "".join(advice), see_also))
    return tuple(upgraded)


def _as_format_5(content: Plain, version: int) -> Plain:
    """A factor-imputation fit's content, with the keys of format 5."""
    if version >= 5:
        return content
    method, design, estimates = content["method"], content["design"], content["estimates"]
    if version < 3:
        estimates = _from_format_1(estimates) if version == 1 else _from_format_2(estimates)
    never_treated = any(block["cohort"] == len(design["known"]) for block in content["blocks"])
    notyet = design.get("pooled") and (method != "twfe" or not never_treated)
    notes = tuple(note for note in content["notes"] if not _GAPS.match(note))
    gaps = [int(m[1].replace(",", "")) for note in content["notes"] if (m := _GAPS.match(note))]
    last = any(note.startswith("The last cohort serves") for note in notes)
    format_2_ridge = method == "ridge" and version < 3
    control = "last" if last else "notyet" if notyet else "never"
    return (
        {"left_out": [], "treated_cells": None}
        | content
        | {
            "design": design | {"notyet": notyet or None},
            "options": content["options"] | ({"as_saved": True} if format_2_ridge else {}),
            "description": {
                "details": content["details"],
                "notes": content["fit_notes"],
                "notices": upgraded_notices(content["fit_notices"]),
                "choices": content["choices"],
            },
            "first_stage": None,
            "noise": None,
            "log": {
                "n_dropped": content["n_dropped"],
                "notes": notes,
                "notices": upgraded_notices(content["notices"]),
                "individuals": content.get("individuals"),
                "options": {"control": control, "missing": "keep" if gaps else "drop"},
                "gaps": dict(enumerate(gaps)),
            },
            "estimates": {k: v for k, v in estimates.items() if k not in ("rule", "borrowed")},
            "rule": estimates["rule"],
            "borrowed": estimates.get("borrowed"),
        }
    )


def _from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    """Format 1 held dense matrices, with NaN for what had no standard error."""
    covariance, support, weights = content["covariance"], content["support"], content["weights"]
    overlap = plain(Covariance.whole(support["overlap"], is_gram=True))
    return content | {
        "covariance": plain(Covariance.whole(np.nan_to_num(covariance), is_gram=True)),
        "unknown": np.flatnonzero(np.isnan(np.diag(covariance))),
        "support": support | {"overlap": overlap, "n_groups": len(weights)},
        "cell_weights": np.repeat(weights[:, None], content["cells"].shape[2], axis=1),
        "link": None,
        "allowance": None,
        "rule": "sandwich",
    }


def _from_format_2(content: dict[str, Any]) -> dict[str, Any]:
    """Format 2 kept the controls' jackknife in the link, and why it failed in the support."""
    link = content["link"]
    support = {key: value for key, value in content["support"].items() if key != "failure"}
    return content | {
        "link": link and link[:3],
        "left_out": link and link[3],
        "support": support,
        "rule": "format 2",
    }
