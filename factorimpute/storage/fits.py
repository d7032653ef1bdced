"""What a saved factor-imputation fit holds.

The keys are part of the file format. If a field is renamed, `read` must still accept the old key.
"""

from dataclasses import replace
from typing import Any

from ..factors.registry import METHODS, configure, fit_stage, method_name
from ..inference.bootstrap import Bootstrap
from ..inference.fitted import Fitted
from ..inference.thin.rule import ThinRule
from ..matching.columns import UserColumns
from ..panel.blocks import Block
from ..panel.core import Names, Panel
from ..panel.design import Design
from ..panel.partitions import Partitions
from ..reading.individuals.within import Individuals
from ..reading.log import Log
from ..reading.units.selection import record
from . import archive
from .archive import as_dict, pack_notices, unpack_notices
from .estimates import pack, unpack

KIND = "FactorImputationResults"
#: The fields of a design that only single aggregates set.
_REGROUPINGS = ("window", "second_stage", "with_outcome")


def write(target: Any, fitted: Fitted, columns: UserColumns) -> None:
    """Store the estimates, the sample, and the choices that reproduce the first stage."""
    panel, stage, log, estimates = fitted.panel, fitted.stage, fitted.log, fitted.estimates
    method, fit, report = method_name(stage), fitted.description, fitted.resampling
    panel.require_in_memory("Saving")
    content = {
        "blocks": [as_dict(block) for block in panel.blocks()],
        "left_out": [as_dict(block) for block in fitted.left_out()],
        "design": {
            name: v for name, v in as_dict(panel.design).items() if name not in _REGROUPINGS
        },
        "names": as_dict(panel.names),
        "method": method or stage,
        "options": as_dict(stage) if method else {},
        "choices": dict(fit.choices),
        "details": dict(fit.details),
        "fit_notes": fit.notes,
        "fit_notices": pack_notices(fit.notices),
        "dropped": log.dropped().to_dict("list"),
        "n_dropped": log.n_dropped,
        "notes": log.notes,
        "notices": pack_notices(log.notices),
        "individuals": log.individuals and log.individuals.pack(),
        "estimates": pack(estimates),
        "bootstrap": report and as_dict(report),
        "for_few": fitted.for_few,
        "characteristics": columns.used,
        "treated_cells": columns.for_saving(),
    }
    archive.write(target, KIND, content)


def read(source: Any, allow_pickle: bool) -> tuple[Fitted, UserColumns]:
    """Restore the stored numbers. The first stage, which the tests need, is solved again."""
    return archive.read(source, KIND, allow_pickle, _build)


def _build(content: dict[str, Any], version: int) -> tuple[Fitted, UserColumns]:
    blocks = [Block(**block) for block in content["blocks"]]
    panel = Panel(Partitions([blocks]), Design(**content["design"]), Names(**content["names"]))
    method, options = content["method"], content["options"]
    if method == "ridge" and version < 3:
        options = options | {"as_saved": True}
    stage = METHODS[method](**options) if isinstance(method, str) else method
    left_out = [Block(**block) for block in content.get("left_out", ())]
    sample = panel.holding(blocks + left_out).recounted() if left_out else panel
    fit = fit_stage(configure(stage, **content["choices"]), sample)
    description = replace(
        fit.description,
        details=content["details"],
        notes=content["fit_notes"],
        notices=unpack_notices(content["fit_notices"]),
    )
    dropped = record(*(content["dropped"][key] for key in ("unit", "period", "reason")))
    log = Log(
        (Partitions([dropped]),),
        content["n_dropped"],
        content["notes"],
        unpack_notices(content["notices"]),
        Individuals.unpack(content.get("individuals")),
    )
    estimates = unpack(content["estimates"], version, ThinRule(panel, fit))
    report = content["bootstrap"] and Bootstrap(**content["bootstrap"])
    for_few = version > 1 and content["for_few"]
    fitted = Fitted(sample, panel, log, stage, fit, description, estimates, report, for_few)
    return fitted, UserColumns(None, content["characteristics"], content.get("treated_cells"))
