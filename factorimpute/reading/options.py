"""What a call asks of the sample, and the refusals when the data cannot supply it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..exceptions import InputError
from ..panel.core import Panel
from ..tools.messages import count
from .terms.formula import Formula, variables_of
from .units import selection
from .units.wide import UnitCounts


@dataclass(frozen=True)
class Options:
    """The options that shape the sample."""

    unit: Any
    time: Any
    cluster: Any
    weights: Any
    missing: str
    control: str
    anticipation: int
    twoway: bool
    observed_factors: Any
    #: The factors asked for. Each takes one pre-treatment period.
    n_factors: int
    #: Whether each factor also takes one baseline variable.
    instrumented: bool
    carryover: int | None
    absorb: Any
    #: Whether the method uses the treated units' untreated cells whatever `control` is.
    uses_treated: bool
    #: Whether the rows are individuals, and the units are their groups.
    individuals: bool = False
    #: Whether its first stage takes each cell's own weight.
    weights_cells: bool = False
    #: The fewest untreated periods that the user wants each treated unit to have.
    min_pre: int = 0
    #: Counts the baseline variables to which the method gives a slope in every period.
    n_period_slopes: Callable[[Panel], int] | None = None
    #: What advice to pass missing="keep", control="notyet" or carryover= must add, for a method
    #: that refuses them.
    other_method: str = ""


def check_options(formula: Formula, request: Options) -> None:
    """Refuse options that contradict each other."""
    if request.carryover is not None and (formula.dated or request.control == "last"):
        raise InputError(
            "carryover= is for a 0/1 status that switches off, so it goes with neither cohort() "
            "nor control='last'."
        )
    if request.absorb is not None and not request.twoway:
        raise InputError("absorb= refines the period effects, so leave out effects='none'.")


def check_roles(formula: Formula, keys: tuple[Any, Any]) -> None:
    """Refuse variables in places where they cannot mean what the user intends."""
    if formula.treatment in variables_of(formula.covariates + formula.baseline):
        joint = [term for term in formula.covariates if formula.treatment in term]
        product = " * ".join(v.name for v in joint[0]) if joint else "treated * post"
        raise InputError(
            f"The treatment {formula.treatment.name!r} also appears in another term. If the "
            f"treatment is a product, write I({product}) alone. For effects "
            "by subgroup, fit without that term and call aggregate(..., by=column)."
        )
    for variable in variables_of(formula.baseline):
        if variable.code in [form.format(key) for key in keys for form in ("{}", "C({})")]:
            raise InputError(
                f"{variable.name!r} follows '|', where instruments go, not fixed effects. Unit and "
                "period effects are already in the model, so remove it."
            )


def check_factor_count(
    request: Options, census: UnitCounts, n_periods: int, n_known: int, n_baseline: int
) -> None:
    """Refuse a factor count that no cohort, or no instrument, is left for."""
    cohorts = sorted({g for g, fault in census.units if g < n_periods and fault >= g})
    latest = cohorts[-2:-1] if request.control == "last" else cohorts[-1:]
    room = latest[0] - request.anticipation - n_known if latest else -1
    room = n_periods - 1 - n_known if census.reversing else room
    most = min(room, n_baseline) if request.instrumented else room
    if 0 <= most < request.n_factors:
        cause = (
            f"{count(n_known + request.n_factors, 'pre-treatment period')}, and no cohort has "
            f"more than {room + n_known}"
            if most == room
            else f"as many instruments after '|', and the formula has {n_baseline}"
        )
        raise InputError(
            f"n_factors={request.n_factors} needs {cause}. At most {most} can be fitted."
        )


def reversal_advice(request: Options) -> str:
    """How this call could take a treatment that switches off."""
    control = " and control='notyet'" * (request.control == "last")
    return f"Pass carryover=k{control}{request.other_method}"


def too_demanding(min_pre: int) -> InputError:
    """The error for a `min_pre` that no treated unit meets."""
    return InputError(
        f"No treated unit is left with {count(min_pre, 'untreated period')}. Lower min_pre."
    )


def check_groups(
    chosen: selection.UnitChoice,
    census: UnitCounts,
    cohorts: list[int],
    request: Options,
    reasons: dict[str, tuple[int, list[Any]]],
    formula: Formula,
    periods: Any,
) -> None:
    """Refuse a sample that, after dropping, lacks treated or control units."""
    complete, name = chosen.cohorts(census), formula.treatment.name
    after = f" after dropping ({selection.describe(reasons)})" if reasons else ""
    after += f".{selection.sparse(census, periods)}"
    if not complete:
        stray = census.unlabelled_rows
        hint = f" Also, {count(stray, 'row')} have no unit or period." if stray else ""
        if request.missing == "keep":
            raise InputError(
                f"No unit is left{after}{hint} Leave out the variables that they lack."
            )
        raise InputError(
            f"No complete unit is left{after}{hint} Every unit needs a value in every period: "
            f"pass missing='keep'{request.other_method}, keep fewer periods or variables, or read "
            "a baseline variable with at(x, period)."
        )
    if not cohorts and chosen.first_cohort == request.min_pre + request.anticipation > 0:
        raise too_demanding(request.min_pre)
    if not cohorts:
        raise InputError(
            f"There are no treated units{after} Check {name!r}: some units must be first treated "
            f"within the sample, after at least {count(chosen.first_cohort, 'period')}."
        )
    if request.control != "notyet" and not any(
        cohort >= chosen.first_control for cohort in complete
    ):
        usable = len(cohorts) > 1 and cohorts[0] < cohorts[-1] - request.anticipation
        not_yet = f"control='notyet'{request.other_method} to use every untreated period"
        if request.carryover is not None and (usable or census.reversing):
            way_out = f"Pass {not_yet}."
        elif usable:
            way_out = f"Pass {not_yet}, or control='last' for the last cohort's alone."
        else:
            way_out = "Add untreated units, or use proxy_event_study, which needs none."
        codes = " In cohort(), mark them with NaN, 0 or inf." if formula.dated else ""
        raise InputError(f"There are no never-treated units{after}{codes} {way_out}")
