"""What a call asks of the sample, and the settings under which its rows are then read."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from ..exceptions import InputError
from ..tools.linalg import Array
from .periods.calendar import Calendar
from .terms import regressors
from .terms.formula import Formula, Term, Variable, variables_of, without_baseline
from .units.regions import Regions


@dataclass(frozen=True)
class Options:
    """The options of `fimp` that shape the sample."""

    unit: Any = None
    time: Any = None
    #: The columns to cluster on, of which there are at most two.
    cluster: tuple[Any, ...] = ()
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

    @property
    def keeps_gaps(self) -> bool:
        """Whether a faulty cell costs only itself, and not its unit."""
        return self.missing == "keep"

    @property
    def reversible(self) -> bool:
        """Whether treatment may switch off."""
        return self.carryover is not None


def cluster_columns(cluster: Any) -> tuple[Any, ...]:
    """`cluster=` as no name, one or two."""
    given = cluster if isinstance(cluster, list | tuple) else [] if cluster is None else [cluster]
    if len(given) > 2:
        raise InputError(f"cluster takes one column or a list of two, not {len(given)}.")
    return tuple(given)


def check_options(formula: Formula, options: Options) -> None:
    """Refuse options that contradict each other."""
    if options.carryover is not None and (formula.dated or options.control == "last"):
        raise InputError(
            "carryover= is for a 0/1 status that switches off, so it goes with neither cohort() "
            "nor control='last'."
        )
    if len(options.cluster) > 1 and (options.individuals or options.history):
        what = "A plan" if options.history else "A survey"
        raise InputError(f"{what} takes one grouping of clusters. Give the one with fewer.")
    if options.absorb is not None and not options.twoway:
        raise InputError("absorb= refines the period effects, so leave out effects='none'.")
    if options.exposure is not None and not options.multiplicative:
        raise InputError("exposure= is part of a cell's size, so leave out effects=.")
    if options.exposure is not None and options.individuals:
        raise InputError(
            "exposure= does not apply to individuals. Add up their outcomes and exposures for each "
            "group and period, and fit that as a panel."
        )


def check_roles(formula: Formula, keys: tuple[Any, Any], is_status: Callable[[str], bool]) -> None:
    """Refuse variables in places where they cannot mean what the user intends.

    `is_status` says whether a term could be the treatment in these data.
    """
    if formula.treatment in variables_of(formula.covariates + formula.baseline):
        raise _treatment_repeated(formula, is_status)
    for variable in variables_of(formula.baseline):
        if variable.code in [form.format(key) for key in keys for form in ("{}", "C({})")]:
            raise InputError(
                f"{variable.name!r} follows '|', where instruments go, not fixed effects. Unit and "
                "period effects are already in the model, so remove it."
            )


def _treatment_repeated(formula: Formula, is_status: Callable[[str], bool]) -> InputError:
    """Offer the call for what an interaction with the treatment means in these data."""
    treatment, covariates = formula.treatment, formula.covariates
    problem = f"The treatment {treatment.name!r} also appears in another term."
    product = max((term for term in covariates if treatment in term), key=len, default=())
    if len(product) < 2 or treatment in variables_of(formula.baseline):
        return InputError(f"{problem} Leave that term out.")

    def written(first: str, terms: Iterable[Term]) -> str:
        right = " + ".join([first, *(":".join(v.name for v in term) for term in terms)])
        baseline = formula.text.strip().removeprefix(without_baseline(formula.text))
        return f"{formula.outcome.name} ~ {right}{baseline}"

    if not (formula.dated or is_status(treatment.name)):
        factors = [re.sub(r"^C\((\w+).*", r"\1", variable.name) for variable in product]
        whole = f"I({' * '.join(factors)})"
        if is_status(whole):
            # The lower terms stay, since a triple difference compares within each of them.
            lower = [term for term in ((treatment,), *covariates) if term != product]
            advice = f"If the treatment is the whole product, write {written(whole, lower)!r}."
            return InputError(f"{problem} {advice}")
        return InputError(
            f"{problem} It does not say which units are treated and when, and nor does the "
            "product. Put in their place a status that turns from 0 to 1, or give each unit's "
            "first treated period to cohort(). Then res.aggregate() gives the event study."
        )
    alone = f"cohort({treatment.name})" if formula.dated else treatment.name
    plain = written(alone, (term for term in covariates if treatment not in term))
    modifiers = [tuple(v.name for v in t if v != treatment) for t in covariates if treatment in t]
    terms = " + ".join(map(":".join, modifiers))
    return InputError(
        f"{problem} To see how the effect of {treatment.name!r} varies, fit {plain!r} and call "
        f"res.project({terms!r})."
    )


@dataclass(frozen=True)
class WideSettings:
    """What every partition needs to know to widen its rows in the same way."""

    formula: Formula
    options: Options
    calendar: Calendar
    #: The periods of `calendar` that have outcomes.
    kept: Array
    levels: regressors.Levels
    #: The period of `calendar` at which each baseline variable is read.
    read_at: dict[Variable, int]
    #: The column of weights, which for individuals holds each cell's total.
    weights: Any
    regions: Regions | None
    #: Whether a unit whose treatment is a comparison with nulls throughout is never treated.
    null_means_never: bool = False
    #: Whether each cell has its own weight.
    changing_weights: bool = False
    #: The baseline variables that move, so that a unit needs their values before its treatment.
    needed_early: tuple[Variable, ...] = ()
