"""What a saved factor-imputation fit holds: its sample, its options and all that it has learned.

The keys here and the field names of the stored records are the file format. If one is renamed,
`older_formats` must translate the old one.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..factors.fit import Description, FirstStageFit
from ..factors.registry import METHODS, configure, fit_stage, learned, method_name, restored
from ..inference.bootstrap import Bootstrap
from ..inference.estimates import Estimates, Jackknife, Sandwich
from ..inference.fitted import Fitted
from ..inference.thin.rule import ThinRule
from ..inference.thin.working_model import WorkingModel
from ..matching.columns import UserColumns
from ..panel.blocks import Block
from ..panel.core import Names, Panel
from ..panel.design import Design
from ..panel.partitions import Partitions
from ..reading.log import Log
from ..reading.units.selection import record
from ..tools.records import plain, rebuilt
from . import archive
from .older_formats import Format2Estimates, Format2Rule, upgraded_fit

KIND = "FactorImputationResults"
_RULES = {"sandwich": Sandwich, "jackknife": Jackknife, "thin": ThinRule, "format 2": Format2Rule}


def write(target: Any, fitted: Fitted, columns: UserColumns) -> None:
    """A first stage of the user's own is pickled, and is solved again on loading."""
    panel, stage, log, rule = fitted.panel, fitted.stage, fitted.log, fitted.estimates.rule
    panel.require_in_memory("Saving")
    method = method_name(stage)
    is_thin = isinstance(rule, ThinRule) and rule.has_thin_cells(fitted.estimates)
    content = {
        "blocks": panel.blocks(),
        "left_out": fitted.left_out(),
        "design": panel.design,
        "names": panel.names,
        "options": stage if method else {},
        "description": fitted.description,
        "first_stage": learned(fitted.fit) if method else None,
        "noise": fitted.thin_rule.model.for_fit(None, None) if is_thin else None,
        "dropped": log.dropped().to_dict("list"),
        "log": log._replace(left_out=()),
        "estimates": _stored(fitted.estimates),
        "rule": next(name for name, kind in _RULES.items() if type(rule) is kind),
        "borrowed": getattr(rule, "borrowed", None),
        "bootstrap": fitted.resampling,
        "for_few": fitted.for_few,
        "dates_every_spell": fitted.dates_every_spell,
        "characteristics": columns.used,
        "treated_cells": columns.for_saving(),
    }
    archive.write(target, KIND, plain(content) | {"method": method or stage})


def _stored(estimates: Estimates) -> dict[str, Any]:
    """With every group's derivative written out, and without what only format 2's rule uses."""
    link, groups = estimates.link, range(len(estimates.cells))
    if link is not None:
        link = link._replace(slopes=np.vstack([estimates.slope(g) for g in groups]))
    content = plain(replace(estimates, link=link, rule=Sandwich()))
    unused = ["rule"] + ["left_out"] * (not isinstance(estimates.rule, Format2Rule))
    return {key: value for key, value in content.items() if key not in unused}


def read(source: Any, allow_pickle: bool) -> tuple[Fitted, UserColumns]:
    """Restore what `write` stored."""
    return archive.read(source, KIND, allow_pickle, _build)


def _build(content: dict[str, Any], version: int) -> tuple[Fitted, UserColumns]:
    content = upgraded_fit(content, version)
    blocks, left_out = (rebuilt(list[Block], content[key]) for key in ("blocks", "left_out"))
    design, names = rebuilt(Design, content["design"]), rebuilt(Names, content["names"])
    panel = Panel(Partitions([blocks]), design, names)
    sample = panel.holding(blocks + left_out).recounted() if left_out else panel
    stage, description = content["method"], rebuilt(Description, content["description"])
    stage = rebuilt(METHODS[stage], content["options"]) if isinstance(stage, str) else stage
    if content["first_stage"] is None:
        fit = fit_stage(configure(stage, **description.choices), sample)
        description = replace(description, factor_names=fit.description.factor_names)
    else:
        fit = restored(stage, sample, content["first_stage"])

    dropped = record(*(content["dropped"][key] for key in ("unit", "period", "reason")))
    log = rebuilt(Log, content["log"])._replace(left_out=(Partitions([dropped]),))
    estimates, report = (
        _estimates(content, panel, fit, version),
        rebuilt(Bootstrap, content["bootstrap"]),
    )
    rules = {
        "for_few": content["for_few"],
        "dates_every_spell": content.get("dates_every_spell", True),
    }
    fitted = Fitted(sample, panel, log, stage, fit, description, estimates, report, **rules)
    return fitted, UserColumns(None, content["characteristics"], content["treated_cells"])


def _estimates(
    content: dict[str, Any], panel: Panel, fit: FirstStageFit, version: int
) -> Estimates:
    kind = _RULES[content["rule"]]
    rule: Sandwich
    estimates = rebuilt(
        Format2Estimates if kind is Format2Rule else Estimates, content["estimates"]
    )
    if kind is ThinRule:
        noise = rebuilt(WorkingModel, content["noise"])
        noise = noise and noise.for_fit(fit, panel.design)
        rule = ThinRule(panel, fit, None, noise, as_saved=version < 5)
    else:
        rule = Format2Rule(content["borrowed"]) if kind is Format2Rule else kind()
    shape = len(panel.treated), panel.design.n_periods
    agree = estimates.cell_weights.shape == estimates.cells.shape[::2] == shape
    if not (
        agree
        and len(estimates.stage) == len(fit.params)
        and estimates.covariance.size >= estimates.width
    ):
        raise ValueError("The estimates are not those of the sample.")
    return replace(estimates, rule=rule)
