"""What a call asks of the sample, and the refusals when the data cannot supply it."""

from dataclasses import dataclass
from typing import Any

from ..exceptions import InputError
from ..tools.messages import count
from .terms.formula import Formula, variables_of
from .units import selection
from .units.wide import UnitCounts


@dataclass(frozen=True)
class Options:
    """The options of `fimp` that shape the sample."""

    unit: Any = None
    time: Any = None
    cluster: Any = None
    weights: Any = None
    missing: str = "drop"
    #: None takes the later adopters if no unit is never treated.
    control: str | None = "never"
    anticipation: int = 0
    twoway: bool = True
    carryover: int | None = None
    #: Whether a treatment may switch off without `carryover`. Its effects are then taken to last.
    may_end: bool = False
    #: Whether gaps are kept by default, and not because the call asks for that.
    keeps_unasked: bool = False
    absorb: Any = None
    observed_factors: Any = None
    #: Whether the rows are individuals, and the units are their groups.
    individuals: bool = False
    min_pre: int = 0
    #: What advice to pass missing="keep", control="notyet" or carryover= must add, for a method
    #: that refuses them.
    other_method: str = ""
    multiplicative: bool = False
    exposure: Any = None
    season: int = 0
    #: Whether the data are a history for a plan, in which nothing is treated.
    history: bool = False


def check_options(formula: Formula, options: Options) -> None:
    """Refuse options that contradict each other."""
    if options.carryover is not None and (formula.dated or options.control == "last"):
        raise InputError(
            "carryover= is for a 0/1 status that switches off, so it goes with neither cohort() "
            "nor control='last'."
        )
    if options.absorb is not None and not options.twoway:
        raise InputError("absorb= refines the period effects, so leave out effects='none'.")
    if options.exposure is not None and not options.multiplicative:
        raise InputError("exposure= is part of a cell's size, so leave out effects=.")
    if options.exposure is not None and options.individuals:
        raise InputError(
            "exposure= does not apply to individuals. Add up their outcomes and exposures for each "
            "group and period, and fit that as a panel."
        )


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


def reversal_advice(options: Options) -> str:
    """How this call could take a treatment that switches off, or nothing if it does."""
    if options.may_end:
        return ""
    if options.control == "last":
        return f"Leave out control='last'{options.other_method}"
    return "Use method='ridge' without the options of other methods"


def check_groups(
    chosen: selection.UnitChoice,
    counts: UnitCounts,
    cohorts: list[int],
    options: Options,
    reasons: dict[str, tuple[int, list[Any]]],
    formula: Formula,
    periods: Any,
) -> None:
    """Refuse a sample that, after dropping, lacks treated or control units."""
    complete, name = chosen.cohorts(counts), formula.treatment.name
    after = f" after dropping ({selection.describe(reasons)})" if reasons else ""
    after += f".{selection.sparse(counts, periods)}"
    if not complete:
        stray = counts.unlabelled_rows
        hint = f" Also, {count(stray, 'row')} have no unit or period." if stray else ""
        if options.missing == "keep":
            raise InputError(
                f"No unit is left{after}{hint} Leave out the variables that they lack."
            )
        raise InputError(
            f"No complete unit is left{after}{hint} Every unit needs a value in every period: "
            f"pass missing='keep'{options.other_method}, keep fewer periods or variables, or read "
            "a baseline variable with at(x, period)."
        )
    if not (cohorts or options.history):
        raise InputError(
            f"There are no treated units{after} Check {name!r}: some units must be first treated "
            f"within the sample, after at least {count(1 + options.anticipation, 'period')}."
        )
    if any(cohort >= chosen.first_control for cohort in complete) or options.control == "notyet":
        return
    if options.control is not None or (len(cohorts) < 2 and not counts.reversing):
        usable = len(cohorts) > 1 and cohorts[0] < cohorts[-1] - options.anticipation
        not_yet = f"control='notyet'{options.other_method} to use every untreated period"
        if counts.reversing or (options.carryover is not None and usable):
            way_out = f"Pass {not_yet}."
        elif usable:
            way_out = f"Pass {not_yet}, or control='last' for the last cohort's alone."
        else:
            way_out = "Add untreated units, or use proxy_event_study, which needs none."
        codes = " In cohort(), mark them with NaN, 0 or inf." if formula.dated else ""
        raise InputError(f"There are no never-treated units{after}{codes} {way_out}")
