"""The built-in first stages by name, and the options that each honours."""

import dataclasses
from typing import Any

import numpy as np

from ..exceptions import EstimationError, InputError
from ..panel.core import Panel
from ..tools.checks import choice, whole_number
from ..tools.messages import quoted
from .base import FirstStage
from .callaway_santanna import CallawaySantAnna
from .cce import CCE
from .complete.period_effects import add_period_effects
from .fit import FirstStageFit
from .pca import PCA
from .qld import QLD
from .ridge.stage import Ridge
from .twfe import TWFE

#: A stage's dataclass fields are the options that it honours.
METHODS: dict[str, Any] = {
    "qld": QLD,
    "ridge": Ridge,
    "cce": CCE,
    "pca": PCA,
    "twfe": TWFE,
    "cs": CallawaySantAnna,
}
#: The values of each option, default first.
OPTIONS = {
    "n_factors": ("auto",),
    "weighting": ("auto", "efficient", "onestep", "published"),
    "slopes": ("pooled", "cohort"),
    "averages": ("all", "covariates"),
}


def method_name(stage: FirstStage) -> str | None:
    """The name of a built-in stage."""
    return next((name for name, kind in METHODS.items() if type(stage) is kind), None)


def stage_options(stage: FirstStage, chosen: dict[str, Any]) -> dict[str, Any]:
    """The method and its keywords, with those that were `chosen` from the data."""
    if (method := method_name(stage)) is None:
        return {"method": stage}
    usual = {"n_factors": None, "weighting": None, "slopes": "pooled", "averages": "all"}
    own = {name: getattr(stage, name) for name in OPTIONS if name in vars(stage)}
    return {"method": method} | usual | own | {k: v for k, v in chosen.items() if k in OPTIONS}


def other_methods(stage: FirstStage, has_baseline: bool) -> list[str]:
    """Those that a paper would show beside this stage. QLD needs baseline variables."""
    methods = ["ridge", "qld", "twfe", "cs"] if has_baseline else ["ridge", "twfe", "cs"]
    return [method for method in methods if method != method_name(stage)]


def make_stage(method: Any, **options: Any) -> FirstStage:
    """The stage for a `method` option."""
    if isinstance(method, str):
        method = METHODS[choice("method", method, list(METHODS))]()
    if not isinstance(method, FirstStage):
        raise InputError(
            f"method must be one of {quoted(METHODS)}, or an instance of a FirstStage subclass, "
            f"not {method!r}."
        )
    return configure(method, **options)


def configure(stage: FirstStage, **options: Any) -> FirstStage:
    """Apply the options that differ from their defaults, refusing any that the stage lacks."""
    name, changes = method_name(stage), {}
    for option, value in options.items():
        if option == "n_factors" and not isinstance(value, str):
            value = whole_number("n_factors, unless it is 'auto',", value)
        elif option in OPTIONS and choice(option, value, OPTIONS[option]) == OPTIONS[option][0]:
            continue
        owners = [key for key, kind in METHODS.items() if option in kind.__dataclass_fields__]
        if name in owners:
            changes[option] = value
        elif (option, value) != ("n_factors", stage.n_factors):
            raise InputError(
                f"{option}={value!r} does not apply to {stage.name}. It is an option of the "
                f"methods {quoted(owners)}: remove it, or change the method."
            )
    return dataclasses.replace(stage, **changes) if changes else stage  # type: ignore[type-var]


def fit_stage(stage: FirstStage, panel: Panel) -> FirstStageFit:
    """Solve a stage, and add the period effects if it leaves them to the package."""
    fit = stage.fit_masked(panel) if panel.design.masked else stage.fit(panel)
    params = getattr(fit, "params", None)
    if not isinstance(fit, FirstStageFit) or not isinstance(params, np.ndarray) or params.ndim != 1:
        raise InputError(
            f"{stage.name}.fit must return a FirstStageFit whose params is a 1-D array."
        )
    if not np.isfinite(params).all():
        raise EstimationError(f"{stage.name} gave estimates that are not finite.")
    return add_period_effects(fit, panel)
