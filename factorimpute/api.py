"""The one-call entry point."""

import warnings
from typing import Any

from .exceptions import EstimationError, InputError, Notice
from .factors.base import FirstStage
from .model import FactorImputation, FactorImputationResults, read_model
from .reading.columns.frames import Table
from .reading.terms.expressions import bind
from .reading.terms.formula import by_outcome
from .report.named_fits import NamedFits
from .tools.caller import caller_namespace, issue


def fimp(
    formula: str,
    data: Any,
    *,
    unit: Any = None,
    time: Any = None,
    method: str | FirstStage | None = None,
    n_factors: int | str | None = None,
    effects: str | None = None,
    observed_factors: Any = None,
    anticipation: int = 0,
    weighting: str | None = None,
    cov_type: str | None = None,
    cluster: Any = None,
    weights: Any = None,
    missing: str | None = None,
    control: str | None = None,
    slopes: str = "pooled",
    averages: str = "all",
    carryover: int | None = None,
    absorb: str | list[str] | None = None,
    min_pre: int = 0,
    panel: bool = True,
    exposure: Any = None,
    season: int | bool | None = None,
) -> FactorImputationResults | NamedFits:
    """Estimate treatment effects by factor imputation.

    The factors are estimated on untreated units. Each treated unit's loadings come from its periods
    before treatment, and give its outcomes without treatment afterwards.

    The call needs no option but those that describe the data, such as ``panel=False`` for a survey.
    The fit decides each option that is None from the design and the untreated cells alone. The
    summary says what it chose, and ``res.options`` records it.

    Parameters
    ----------
    formula : str
        ``outcome ~ treatment + covariates | baseline variables``. The treatment is a 0/1 status,
        a dose that is 0 in untreated cells, or ``cohort(column)`` for the date of first treatment.
        What follows ``|`` are instruments for the loadings, not fixed effects. Each enters at its
        first-period value, unless ``at(x, period)`` picks another. ``lag(x, k)`` and ``diff(x, k)``
        follow time within units. A formula is Python code: never build one from untrusted text.
    data : pandas, Polars, Arrow or Dask table
        One row for each unit and period, or with ``panel=False`` for each individual.
    unit, time : str, optional
        Column or index-level names. By default a two-level index, or else the one column with a
        usual name, such as id and year. `unit` may be a list, and each combination is a unit.
    method : {"ridge", "qld", "cce", "pca", "twfe", "cs"} or FirstStage, optional
        The first stage: Brown and Butts's quasi-long differencing ("qld") or this package's ridge
        version of it, common correlated effects, principal components, two-way fixed effects,
        Callaway and Sant'Anna's regression estimator, or your own. By default ridge, or "qld" if
        the call has an option that only it honours.
    n_factors : "auto" or int, optional
        The number of factors to estimate, under "qld" and "pca". By default the data choose it.
    effects : {"twoway", "multiplicative", "none"}, optional
        Whether the model has unit and period effects beside the factors. "multiplicative" ones act
        in proportion, and results stay in the outcome's units. They are the default with an
        `exposure`, and under ridge where noise grows with a unit's size.
    observed_factors : "trend" or DataFrame, optional
        Known factors, indexed by period. "trend" gives each unit its own linear trend.
    anticipation : int
        The number of periods before treatment in which units may already respond.
    weighting : {"auto", "efficient", "onestep", "published"}, optional
        The GMM weights under "qld". "auto" is efficient unless there are too few controls.
        "published" follows Brown and Butts, and depends on the instruments' units.
    cov_type : {"robust", "conditional", "published", "naive"}, optional
        "robust" is for the mean effect among units like the treated ones. "conditional" is for
        these treated units' own effects, so that differences between them are no noise. It is
        the default with under ten treated clusters. "published" follows the papers, and "naive"
        counts the treated units alone; both are too small.
    cluster : str or list of two, optional
        A column that is constant within unit, or two for two-way clusters. By default, units are
        independent.
    weights : str, optional
        A column of weights, which may change over time. Averages weight each treated cell by its
        own.
    missing : {"keep", "drop", "raise"}, optional
        Whether incomplete units are used where they are seen, dropped with a warning, or refused.
        By default they are kept, if the method can.
    control : {"never", "notyet", "last"}, optional
        "notyet" adds the treated units' untreated periods to the first stage. It is the default
        if no unit is never treated, and under ridge if under 30 are. "last" adds the last cohort to
        the controls, and ends the sample before it is treated.
    slopes : {"pooled", "cohort"}
        Whether each cohort has its own covariate slopes, under "qld" and "cce".
    averages : {"all", "covariates"}
        Whether "cce" averages the outcome as well as the covariates.
    carryover : int, optional
        Where treatment switches off, the periods for which its effect lasts. Later ones count as
        untreated again. By default none does.
    absorb : str or list of str, optional
        Period effects for each level of a unit characteristic, as in ``"region:time"``. Join
        several terms with "+". With ``panel=False``, a term may vary among individuals.
    min_pre : int
        Drop the treated units that have fewer untreated periods than this, not counting those of
        anticipation or carryover.
    panel : bool
        False is for repeated cross-sections: a row is an individual, and `unit` is the group that
        the policy applies to. Covariates then adjust for who is sampled, and weights may differ
        from row to row.
    exposure : str, optional
        Under multiplicative effects, a column such as the population, to which the outcome is
        proportional.
    season : int or False, optional
        The number of periods in a cycle, such as 7 for days. Ridge then learns how the noise
        repeats, and by default takes the calendar's cycle or the one that the controls show. Other
        methods give each unit an effect for each place in the cycle.

    Returns
    -------
    FactorImputationResults
        With several outcomes, as in ``"y1 + y2 ~ treat"``, a mapping from each to its results,
        which has a ``summary()`` and a ``plot()`` of them all.

    Raises
    ------
    InputError
        If the data, the formula or an option cannot be used.
    EstimationError
        If the data do not identify the model.

    References
    ----------
    Brown and Butts (2025), Dynamic treatment effect estimation with interactive fixed effects and
    short panels, Journal of Econometrics 250, for "qld". Brown, Butts and Westerlund (2023),
    Difference-in-differences via common correlated effects, for "cce". Xu (2017), Generalized
    synthetic control method, Political Analysis 25, for "pca". Borusyak, Jaravel and Spiess
    (2024), Revisiting event-study designs, Review of Economic Studies 91, for "twfe". Callaway
    and Sant'Anna (2021), Difference-in-differences with multiple time periods, Journal of
    Econometrics 225, for "cs".

    Examples
    --------
    >>> from factorimpute import datasets, fimp
    >>> data = datasets.simulate_panel(seed=0)
    >>> res = fimp("y ~ treat | w1 + w2", data)
    >>> print(f"{res.att:.1f} ({res.att_se:.1f})")
    1.6 (0.1)
    """
    call = dict(locals())
    table = Table(data, formula)
    if not (formulas := by_outcome(formula)):
        return _fit(call | {"data": table})
    outcomes = [table.parse(own).outcome for own in formulas.values()]
    bound = [bind(outcome.code, table.names, caller_namespace()) for outcome in outcomes]
    with table.reading_once([column for own in bound for column in own.columns]):
        return _fit_each(formulas, call | {"data": table})


def _fit(call: dict[str, Any]) -> FactorImputationResults:
    model = read_model(FactorImputation, call)
    return model.fit(weighting=call["weighting"], cov_type=call["cov_type"])


def _fit_each(formulas: dict[str, str], call: dict[str, Any]) -> NamedFits:
    """Each outcome has the fit that it would have alone. A message names those that it is for."""
    fits = NamedFits()
    said: dict[tuple[Any, str], list[str]] = {}
    for outcome, formula in formulas.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                fits[outcome] = _fit(call | {"formula": formula})
            except (InputError, EstimationError) as error:
                raise type(error)(f"{outcome}: {error}") from error
        for message in dict.fromkeys((own.category, str(own.message)) for own in caught):
            said.setdefault(message, []).append(outcome)
    issue(
        Notice(category, "", text if len(own) == len(fits) else f"{', '.join(own)}: {text}")
        for (category, text), own in said.items()
    )
    return fits
