"""Files in formats 1 to 5. Nothing but a loaded file comes here, and no other code knows of them.

They hold a fit's internal records under their field names, and no standard errors for thin samples.
So the fit is put together again as it was, with the arithmetic of its time where that has changed,
and it gives the file's answers. Whatever solves the first stage again starts from a refit.

- Before format 5 the first stage and the model of the noise are not held, and are learned again.
  The warnings are plain text.
- A thin fit in format 2 holds the controls' noise for each group of fewer than five clusters, and
  the refits of a jackknife over fewer than thirty controls. Format 1 made no allowance for those.
"""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import toeplitz
from scipy.special import softmax

from ..exceptions import Unavailable
from ..factors.base import FirstStage
from ..factors.cce.stage import CCEFit
from ..factors.complete.period_effects import add_period_effects
from ..factors.complete.subspace import SubspaceFit
from ..factors.counting.rank import TRY_RIDGE
from ..factors.fit import Description, FirstStageFit
from ..factors.masked.control_sample import ControlSample, control_sample
from ..factors.masked.projection import ProjectionFit
from ..factors.qld.fit import QLDFit
from ..factors.registry import METHODS, configure, fit_stage
from ..factors.ridge.filling import Filled
from ..factors.ridge.noise import ControlResiduals, Target
from ..factors.ridge.penalty import LOG_PRIOR, ROOTS, Evidence, GapVariances
from ..factors.ridge.regression import ControlRegression, Recipe, reduced_form
from ..factors.ridge.stage import Ridge
from ..factors.ridge.variance import Allowance, LeaveOneOut, RidgeFit
from ..factors.twfe import TWFEFit
from ..imputation.linearised import n_series
from ..inference.aggregates.averages import Averages
from ..inference.bootstrap import Bootstrap
from ..inference.estimates import (
    Estimates,
    Jackknife,
    Sandwich,
    Support,
    jackknife_spread,
    with_cell_factors,
)
from ..inference.fitted import Fitted
from ..inference.thin.paths import UnitPaths
from ..inference.thin.rule import ThinRule
from ..inference.thin.working_model import WorkingModel
from ..matching.columns import UserColumns
from ..panel.blocks import Block
from ..panel.core import Names, Panel
from ..panel.covariance import Covariance, Piece
from ..panel.design import Design
from ..panel.partitions import Partitions
from ..reading.log import Log
from ..reading.units.selection import record
from ..report.tables import Summary
from ..results.answers import SummaryRequest
from ..tools.linalg import Array
from . import fits
from .codec import Decoder, Unopened, frequency
from .records import plain, rebuilt
from .samples import Plain

#: The record of each method's first stage on complete units.
_COMPLETE_FITS = {"qld": QLDFit, "pca": SubspaceFit, "cce": CCEFit, "twfe": TWFEFit}
_BORROW_BELOW = 5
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


def migrated_fit(document: Plain, decoder: Decoder) -> "Migrated":
    """The answers of a factor-imputation fit."""
    version = document["format"]
    content = _as_format_5(_decoded(document, decoder), version)
    blocks, left_out = (rebuilt(list[Block], content[key]) for key in ("blocks", "left_out"))
    design, names = rebuilt(Design, content["design"]), rebuilt(Names, content["names"])
    panel = Panel(Partitions([blocks]), design, names)
    sample = panel.holding(blocks + left_out).recounted() if left_out else panel
    description = rebuilt(Description, content["description"])
    stage, fit = _first_stage(content, sample, description)
    if content["first_stage"] is None:
        description = replace(description, factor_names=fit.description.factor_names)
    dropped = record(*(content["dropped"][key] for key in ("unit", "period", "reason")))
    log = rebuilt(Log, content["log"])._replace(left_out=(Partitions([dropped]),))
    estimates = _estimates(content, panel, fit, version)
    report = rebuilt(Bootstrap, content["bootstrap"])
    kind = _DatingEverySpell if content.get("dates_every_spell", True) else Fitted
    if version == 1 or not content.get("for_few", True):
        kind = _Format1Fitted
    fitted = kind(sample, panel, log, stage, fit, description, estimates, report)
    columns = UserColumns(None, content["characteristics"], content["treated_cells"])
    method = content["method"]
    return Migrated(fitted, columns, method if isinstance(method, Unopened) else None)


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


def _band(residuals: ControlResiduals, design: Design) -> Target:
    """The sample's variances above a floor, and one correlation between neighbours."""
    variances = np.diag(residuals.covariance)
    spread = np.sqrt(np.maximum(variances, 1e-8 * variances.mean()))
    neighbours = np.diag(residuals.covariance, 1) / spread[1:] / spread[:-1]
    rho = np.clip(neighbours.mean(), -0.5, 0.5) if len(neighbours) else 0.0
    correlation = toeplitz(np.pad([1, rho], (0, len(spread)))[: len(spread)])
    return Target(correlation * np.outer(spread, spread), correlation[:, :0], None)


def _eight_rounds(panel: Panel, controls: ControlSample) -> int:
    return 8


def _plain_em(filled: Filled, target: Target, share: float) -> Array:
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

    def on(self, panel: Panel, same_units: bool = True) -> Self:
        fitted = super().on(panel, same_units)
        return replace(fitted, estimates=replace(fitted.estimates, rule=Sandwich()))


def _estimates(content: Plain, panel: Panel, fit: FirstStageFit, version: int) -> Estimates:
    """The saved estimates, with the rule that gave their standard errors."""
    name = content["rule"]
    estimates = rebuilt(Format2Estimates if name == "format 2" else Estimates, content["estimates"])
    shape = len(panel.treated), panel.design.n_periods
    if not (
        estimates.cell_weights.shape == estimates.cells.shape[::2] == shape
        and len(estimates.stage) == len(fit.params)
        and estimates.covariance.size >= estimates.width
    ):
        raise ValueError("The estimates are not those of the sample.")
    if name == "format 2":
        return replace(estimates, rule=Format2Rule(content["borrowed"]))
    if name != "thin":
        return replace(estimates, rule={"sandwich": Sandwich, "jackknife": Jackknife}[name]())
    rule = (ThinRule if version >= 5 else _EarlyThinRule)(panel, fit)
    if (model := rebuilt(_Format5WorkingModel, content["noise"])) is not None:
        paths = replace(model.unit_paths, fit=fit, design=panel.design)
        rule.model = replace(model, unit_paths=paths)
    return replace(estimates, rule=rule)


@dataclass(frozen=True)
class _Format5WorkingModel(WorkingModel):
    """`repeats` flags the periods that repeat the one before, which a band gave huge weights."""

    repeats: Array | None = None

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


class _EarlyWorkingModel(WorkingModel):
    """Before format 5 it did not allow for far sizes."""

    far_sizes = staticmethod(lambda *arguments: None)  # type: ignore[assignment]


class _EarlyThinRule(ThinRule):
    @cached_property
    def model(self) -> WorkingModel:
        paths = UnitPaths.of(self._fit, self._panel.design, self.controls.n_units)
        width = n_series(self._fit, self._panel.treated[0].mean) * self._panel.design.n_periods
        return _EarlyWorkingModel.of(self._panel, paths, width)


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


def _borrows(concentration: Array) -> Array:
    return concentration > 1 / _BORROW_BELOW + 1e-9


@dataclass(frozen=True)
class Format2Support(Support):
    """`jackknifed` is the jackknife's degrees of freedom, or 0 if it failed."""

    jackknifed: float | None = None

    def alone(self, treated: Array) -> Array:
        """A failed jackknife left no standard errors."""
        return super().alone(treated) | (self.jackknifed == 0)

    def factor(self, treated: Array) -> Array:
        """The jackknife takes the place of the controls' factor."""
        shown = treated * (1 - treated) + self.controls * (
            1 - self.controls * (not self.jackknifed)
        )
        return (treated + self.controls) / np.where(self.alone(treated), np.nan, shown)

    def df(self, treated: Array) -> Array:
        """The jackknife caps them."""
        return np.minimum(super().df(treated), self.jackknifed or np.inf)


@dataclass(frozen=True)
class Format2Estimates(Estimates):
    """`left_out` is control clusters × (cells, parameters). Their indicators follow the moments."""

    support: Format2Support
    left_out: Array | None = None

    def on_moments(self, gradient: Any) -> Array:
        """With the indicators' columns."""
        moments = super().on_moments(gradient)
        if self.left_out is None:
            return moments
        return np.hstack([moments, gradient[:, : self.first_size] @ self.left_out.T])


@dataclass(frozen=True)
class Format2Rule(Sandwich):
    """`borrowed` holds, by a group's position, its cells' covariance under the controls' noise."""

    borrowed: Mapping[int, Array] | None

    @property
    def allows_one_cluster(self) -> bool:  # type: ignore[override]
        """It does if it holds the controls' noise."""
        return bool(self.borrowed)

    def _thin(self, averages: Averages, rows: Array) -> Array:
        has_cells = averages.weights[rows].sum(axis=1) > 0
        return _borrows(averages.concentration[rows]) & has_cells & (self.borrowed is not None)

    def df(self, averages: Averages, rows: Array) -> Array:
        """A row that borrows its noise has the controls' alone."""
        concentration = np.where(self._thin(averages, rows), 0, averages.concentration[rows])
        return averages.estimates.adjustment(concentration)[1]

    def joint(self, averages: Averages) -> tuple[Array, Array]:
        """A joint test is not capped by the jackknife."""
        support, df = averages.estimates.support, averages.df
        if getattr(support, "jackknifed", None) and averages.n_restrictions > 1:
            uncapped = Support.df(support, averages.concentration)
            df = np.where(_borrows(averages.concentration), df, uncapped)
        return averages.covariance, df

    def covariance(self, averages: Averages, rows: Array) -> Array:
        """Rows × rows."""
        estimates, thin = averages.estimates, self._thin(averages, rows)
        concentration = np.where(thin, 0, averages.concentration[rows])
        gradient, scale = averages.gradient[rows], estimates.adjustment(concentration)[0]
        if averages.fixed:
            gradient, scale, thin = self._fixed(averages, rows, thin)
        if estimates.cov_type == "jackknife":
            refits = estimates.covariance.pieces[0].values
            left = (
                averages.shares[rows] @ refits[:, estimates.first_size :].T * (not averages.fixed)
            )
            spread = jackknife_spread((gradient @ refits.T) / np.where(left > 1e-9, left, 1))
            return self.finished(averages, gradient, spread, np.ones(len(rows)))
        if not thin.any():
            return self.finished(averages, gradient, estimates.sandwich(gradient), scale)
        return self.finished(
            averages, gradient, self._pooled(averages, rows, gradient, thin), scale
        )

    def _fixed(self, averages: Averages, rows: Array, thin: Array) -> tuple[Any, Array, Array]:
        estimates = averages.estimates
        each = estimates.support.each[estimates.size_of]
        own, plain = estimates.adjustment(each)[0], estimates.adjustment(np.zeros(1))[0]
        if self.borrowed is not None:
            lone = np.isnan(own) & np.isfinite(plain)
            thin = thin | (averages.weights[rows] @ lone > 0)
            in_thin_row = averages.weights[rows[thin]].sum(axis=0) > 0
            own = np.where(in_thin_row & _borrows(each) | lone, plain, own)
        return *with_cell_factors(averages, rows, own), thin

    def _pooled(self, averages: Averages, rows: Array, gradient: Any, thin: Array) -> Array:
        """The treated clusters' own variance and the controls' are pooled by degrees of freedom."""
        estimates, support = averages.estimates, averages.estimates.support
        assert self.borrowed is not None
        n_treated = 1 / np.clip(averages.concentration[rows], 1 / _BORROW_BELOW, 1)[:, None]
        n_treated = np.ones_like(n_treated) if averages.fixed else n_treated
        df = n_treated + 1 / support.controls - 2
        own = np.sqrt((n_treated > 1 + 1e-9) * n_treated / df)
        width, size_of = (
            estimates.cells[0].size,
            estimates.size_of.reshape(len(estimates.cells), -1),
        )
        small = _borrows(support.each[size_of]).any(axis=1)
        columns = np.zeros(estimates.width)
        columns[: estimates.cells.size] = np.repeat(small, width)
        columns[estimates.first_size + size_of[small]] = 1
        gradient = sparse.csr_array(gradient)
        on_small_groups = sparse.csr_array(gradient.multiply(thin[:, None]).multiply(columns))
        pieces = [Piece(g * width + np.arange(width), v, True) for g, v in self.borrowed.items()]
        weighted = on_small_groups.multiply(np.sqrt(1 - (n_treated - 1) / df))
        noise = Covariance(estimates.width, tuple(pieces)).of(weighted)
        return estimates.sandwich(gradient, gradient - on_small_groups.multiply(1 - own)) + noise
