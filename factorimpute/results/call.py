"""The call that gives a fit again, with nothing left to decide."""

from typing import Any

from ..factors.registry import stage_options
from ..inference.fitted import Fitted
from ..panel.core import Panel
from ..reading.options import Options


def sample_options(sample: Panel, given: Options) -> dict[str, Any]:
    """The keywords of `fimp` that shape a sample."""
    names, design = sample.names, sample.design
    additive = "twoway" if design.twoway else "none"
    return {
        "unit": list(names.unit_parts) or names.unit,
        "time": names.periods.name,
        "cluster": names.cluster,
        "weights": names.weights,
        "exposure": names.exposure,
        "absorb": given.absorb,
        "panel": not names.individuals,
        "missing": given.missing,
        "control": "notyet" if design.notyet else given.control or "never",
        "effects": "multiplicative" if design.multiplicative else additive,
        "observed_factors": given.observed_factors,
        "season": design.season or False,
        "anticipation": design.anticipation,
        "carryover": design.carryover if sample.switches_off else given.carryover,
        "min_pre": design.min_pre,
    }


def settled_options(fitted: Fitted) -> dict[str, Any]:
    """Every keyword of `fimp`."""
    return (
        stage_options(fitted.stage, dict(fitted.description.choices))
        | sample_options(fitted.sample, fitted.log.options)
        | {"cov_type": fitted.analytic_cov_type}
    )
