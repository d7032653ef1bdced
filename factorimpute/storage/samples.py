"""A fit's call and its sample as plain values, and back. The keys here are the file format.

The call has the names of `fimp`'s options. The sample is in the user's own units, with a row for
each unit, so that any later release can fit it again.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .. import exceptions
from ..exceptions import InputError, Notice
from ..factors.base import FirstStage
from ..factors.registry import OPTIONS, make_stage, method_name
from ..inference.fitted import Fitted
from ..panel.blocks import Block, RegionSets, block_size
from ..panel.core import Names, Panel
from ..panel.design import Design
from ..panel.partitions import Partitions
from ..reading.individuals.within import Individuals, Slopes
from ..reading.log import Log, record
from ..reading.options import Options, cluster_columns
from ..results.answers import sample_options
from ..sample.sizes import InLevels
from ..tools.linalg import Array

Plain = dict[str, Any]

#: The optional arrays of a `Block`, by their names in a file.
_ARRAYS = {
    "weights": "weights",
    "clusters": "clusters",
    "finer clusters": "finer_clusters",
    "observed cells": "seen",
    "treated cells": "status",
    "starts after a gap": "undated",
    "doses": "dose",
    "cell weights over the unit's": "relative_weights",
    "individuals in each cell": "n_rows",
    "adjustment for individuals": "adjustment",
    "errors in that adjustment": "adjustment_noise",
    "exposure": "exposure",
}
_SAMPLE_OPTIONS = {
    *("unit", "time", "cluster", "weights", "exposure", "absorb", "panel", "missing", "control"),
    *("effects", "observed_factors", "season", "anticipation", "carryover", "min_pre", "cov_type"),
}


def plain_call(fitted: Fitted) -> Plain:
    """The formula, the method and the options. A first stage of the user's own stays an object."""
    names, design = fitted.sample.names, fitted.sample.design
    options = sample_options(fitted.sample, fitted.log.options) | {
        "observed_factors": list(names.observed_factors),
        "season": design.season or None,
        "cov_type": fitted.analytic_cov_type,
    }
    if method := method_name(fitted.stage):
        options |= {key: value for key, value in vars(fitted.stage).items() if key in OPTIONS}
    return {
        "formula": names.formula,
        "method": method or fitted.stage,
        "options": options,
        "chosen from the data": dict(fitted.description.choices),
    }


def restored_stage(content: Plain) -> FirstStage:
    """The first stage that a file's call names."""
    options = content["options"]
    if unknown := options.keys() - _SAMPLE_OPTIONS - OPTIONS.keys():
        raise InputError(
            f"The file has the option {min(map(str, unknown))!r}, which this release of "
            "factorimpute does not know. It is damaged, or else upgrade to read it."
        )
    return make_stage(content["method"], **{k: v for k, v in options.items() if k in OPTIONS})


def plain_sample(sample: Panel) -> Plain:
    """Arrays with a row for each unit, their labels, and what the model takes as known."""
    names, design = sample.names, sample.design.with_places(False)
    blocks = [_in_levels(block, names.weighted) for block in sample.blocks()]
    arrays = {
        key: np.concatenate([_filled(block, field) for block in blocks])
        for key, field in _ARRAYS.items()
        if any(getattr(block, field) is not None for block in blocks)
    }
    lengths = [len(block) for block in blocks]
    covariates = zip(*(block.covariates for block in blocks), strict=True)
    return arrays | {
        "units": blocks[0].units.append([block.units for block in blocks[1:]]),
        "unit name": names.unit,
        "periods": names.periods,
        "places on the calendar": design.grid,
        "absent periods since adoption": design.delays,
        "first treated": np.repeat([block.cohort for block in blocks], lengths),
        "outcome name": names.outcome,
        "dose name": names.dose,
        "outcome": np.concatenate([block.outcome for block in blocks]),
        "covariate names": list(names.covariates),
        "covariates": [*map(np.concatenate, covariates)],
        "baseline names": list(names.baseline),
        "baseline variables": np.concatenate([block.baseline for block in blocks]),
        "known factors": design.known,
        "absorbed levels": names.absorbed,
        "absorbed group": np.concatenate([np.full(len(block), block.stratum) for block in blocks]),
        "levels of each absorbed group": design.strata,
        "absorbed among individuals": list(names.individual_terms),
        "units fitted on their own cells": design.masked,
    }


def _in_levels(block: Block, weighted: bool) -> Block:
    """The block before multiplicative effects divided it by its sizes."""
    if block.size is None:
        return block
    given = InLevels.of(block)
    mean = given.relative.mean(axis=1, keepdims=True)
    relative = np.broadcast_to(given.relative / mean, block.outcome.shape)
    return replace(
        block,
        outcome=given.outcome,
        weights=(given.weights * mean)[:, 0] if weighted else None,
        relative_weights=None if (given.relative == 1).all() else relative,
        adjustment=None,
        size=None,
    )


def _filled(block: Block, field: str) -> Array:
    """One of a block's optional arrays, or what its absence stands for."""
    if (values := getattr(block, field)) is not None:
        return values
    if field in ("status", "dose"):
        treated = np.arange(block.outcome.shape[1]) >= block.cohort
        return np.broadcast_to(
            treated if block.status is None else block.status, block.outcome.shape
        )
    if field == "undated":
        return np.zeros(block.outcome.shape, dtype=bool)
    return block.seen_cells if field == "seen" else np.ones(block.outcome.shape)


def restored_sample(content: Plain) -> Panel:
    """The panel that `plain_sample` wrote, ready to be settled for a first stage."""
    options, sample = content["options"], content["sample"]
    n_periods, absorbed = len(sample["periods"]), sample["absorbed levels"]
    starts, errors = sample["first treated"], sample.get("errors in that adjustment")
    if sample["outcome"].shape != (len(sample["units"]), n_periods):
        raise ValueError("The outcome is not that of the sample's units and periods.")
    design = Design(
        known=sample["known factors"],
        twoway=options["effects"] != "none",
        cohorts=tuple(np.unique(starts[starts < n_periods]).tolist()),
        anticipation=options["anticipation"],
        masked=sample["units fitted on their own cells"],
        notyet=options["control"] == "notyet" or None,
        min_pre=options["min_pre"],
        carryover=options["carryover"] or 0,
        changing_weights="cell weights over the unit's" in sample,
        multiplicative=options["effects"] == "multiplicative",
        season=options["season"] or 0,
        grid=sample["places on the calendar"],
        delays=sample.get("absent periods since adoption"),
        strata=sample["levels of each absorbed group"],
    )
    cluster, finer_cluster = (*cluster_columns(options["cluster"]), None, None)[:2]
    names = Names(
        formula=content["formula"],
        outcome=sample["outcome name"],
        unit=sample["unit name"],
        periods=sample["periods"],
        covariates=tuple(sample["covariate names"]),
        baseline=tuple(sample["baseline names"]),
        observed_factors=tuple(options["observed_factors"]),
        cluster=cluster,
        finer_cluster=finer_cluster,
        weights=options["weights"],
        regions=absorbed[0] if absorbed else None,
        individuals=not options["panel"],
        n_slope_errors=0 if errors is None else errors.shape[2],
        exposure=options["exposure"],
        further_terms=tuple(absorbed[1:]),
        individual_terms=tuple(sample["absorbed among individuals"]),
        unit_parts=tuple(options["unit"]) if isinstance(options["unit"], list) else (),
        dose=sample.get("dose name"),
    )
    return Panel(Partitions([_blocks(sample, design)]), design, names)


def _blocks(sample: Plain, design: Design) -> list[Block]:
    """Runs of units that share a cohort and a set of regions, in the order of the file."""
    everyone = Block(
        cohort=0,
        outcome=sample["outcome"],
        covariates=tuple(sample["covariates"]),
        baseline=sample["baseline variables"],
        units=sample["units"],
        **{field: sample[key] for key, field in _ARRAYS.items() if key in sample},
    )
    n_lacking = None
    if everyone.status is not None:
        n_lacking = design.n_periods
    elif design.masked or design.changing_weights:
        n_lacking = int(np.sum(~everyone.seen_cells, axis=1).max())
    n_variables = len(everyone.covariates) + everyone.baseline.shape[1]
    size = block_size(design.n_periods, n_variables, n_lacking)
    cohorts, strata = sample["first treated"], sample["absorbed group"]
    sets = RegionSets.of(design.strata, strata, len(np.unique(cohorts)), design.n_periods)
    keys = np.column_stack([cohorts, sets.numbers])
    changes = 1 + np.flatnonzero(np.diff(keys, axis=0).any(axis=1))
    blocks = []
    for first, end in pairwise([0, *changes, len(everyone)]):
        for start in range(first, end, size):
            rows = np.arange(start, min(start + size, end))
            block = everyone.take(rows, cohort=int(cohorts[first]), **sets.fields(rows))
            seen = None if block.seen_cells.all() else block.seen
            status = None if block.never_treated else block.status
            blocks.append(replace(block, seen=seen, status=status))
    return blocks


def plain_log(log: Log) -> Plain:
    """What was left out, and what was said about the sample."""
    slopes = log.individuals.slopes if log.individuals else None
    return {
        "dropped": log.dropped().to_dict("list"),
        "units dropped": log.n_dropped,
        "missing cells by cohort": dict(log.gaps),
        "latest period of a baseline variable": log.latest_baseline,
        "notes": list(log.notes),
        "warnings": [*map(plain_notice, log.notices)],
        "rows read": log.individuals.n_read if log.individuals else None,
        "slopes among individuals": slopes
        and {
            "names": list(slopes.names),
            "estimates": slopes.values,
            "root of the covariance": slopes.root,
            "df": slopes.df,
            "means": slopes.centre,
        },
    }


def restored_log(content: Plain) -> Log:
    """The inverse of `plain_log`, for results that have no table to match rows in."""
    options, log = content["options"], content["reading"]
    individuals = slopes = None
    if own := log["slopes among individuals"]:
        numbers = own["estimates"], own["root of the covariance"], own["df"], own["means"]
        slopes = Slopes(tuple(own["names"]), *numbers)
    if not options["panel"]:
        individuals = Individuals(slopes, (), log["rows read"])
    dropped: pd.DataFrame = record(*(log["dropped"][key] for key in ("unit", "period", "reason")))
    return Log(
        left_out=(Partitions([dropped]),),
        n_dropped=log["units dropped"],
        notes=tuple(log["notes"]),
        notices=tuple(map(restored_notice, log["warnings"])),
        individuals=individuals,
        options=Options(
            **{k: options[k] for k in ("missing", "control", "absorb", "carryover")},
            observed_factors=_observed_factors(content),
        ),
        gaps=log["missing cells by cohort"],
        latest_baseline=log["latest period of a baseline variable"],
    )


def _observed_factors(content: Plain) -> pd.DataFrame | None:
    """By period. They are on another scale than the user's, which no estimate depends on."""
    if not (names := content["options"]["observed_factors"]):
        return None
    sample = content["sample"]
    return pd.DataFrame(sample["known factors"][:, -len(names) :], sample["periods"], names)


def plain_notice(notice: Notice) -> list[Any]:
    """Its public class by name, what kind it is, its finding, and its advice in two parts."""
    return [notice.category and notice.category.__name__, *notice[1:]]


def restored_notice(parts: list[Any]) -> Notice:
    """A warning class of the user's own becomes the package's general one."""
    name, *texts = parts
    return Notice(name and getattr(exceptions, name, exceptions.FactorImputeWarning), *texts)
