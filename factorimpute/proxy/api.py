"""proxy_event_study: the entry point."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from ..diagnostics.cautions import few_clusters
from ..exceptions import IdentificationWarning, InputError, Notice
from ..inference.cells import FEW_CLUSTERS
from ..reading.columns.frames import Table
from ..reading.options import cluster_columns
from ..reading.terms.formula import Formula
from ..tools.caller import caller_namespace, issue
from ..tools.checks import choice, flag, whole_number
from ..tools.messages import count, listing
from .estimation import ReducedForm, net_of_trend, reduced_form, solve_iv
from .grid import Grid, ProxyOptions, read_grid, widest_window
from .record import Record
from .regression import Regression
from .results import ProxyResults
from .sample import build
from .terms import PolicyTerms, plan_terms, require_enough, with_variants

WEAK_F = 10
MOST_LEADS = 5


def proxy_event_study(
    formula: str,
    data: Any,
    *,
    unit: Any = None,
    time: Any = None,
    window: tuple[int, int] | str | None = None,
    normalize: int | None = None,
    anticipation: int = 0,
    leads: Sequence[int] | str | None = None,
    max_leads: int | None = None,
    trend: int | None = None,
    weighting: str = "auto",
    effects: str = "twoway",
    absorb: Any = None,
    difference: bool = False,
    subset: Any = None,
    weights: Any = None,
    cov_type: str = "cluster",
    cluster: Any = None,
    hold_policy: bool | str = False,
    missing: str = "drop",
    proxy_data: Any = None,
    leads_of: str | None = None,
    instruments: Any = None,
    impute: str | None = None,
    trend_method: str = "ols",
    panel: bool = True,
) -> ProxyResults:
    """Estimate a policy's effect, with leads of the policy as instruments for a proxy.

    The proxy responds to the confound but not to the policy (Freyaldenhoven, Hansen and
    Shapiro, 2019). The policy may be continuous or switch off, and the panel may be unbalanced.

    Parameters
    ----------
    formula : str
        ``outcome ~ policy + controls | proxies``. Without ``|`` the fit is least squares.
        ``cohort(date)`` gives the policy in every period, also outside the sample.
    data : pandas, Polars or Arrow table
        At most one row for each unit and period, unless ``panel=False``.
    unit, time : str, optional
        As in `fimp`.
    window : (int, int), "max" or "balanced", optional
        The first and last event times with their own coefficients. Earlier and later ones are
        pooled in two end bins. Without a window the model is static. For a policy that stays on,
        "max" takes the widest that any adopter within the sample fills, and "balanced" the widest
        that all do; both need the policy imputed, held or dated.
    normalize : int, optional
        The event time whose coefficient is zero; by default the last before any anticipation.
    anticipation : int
        The number of periods in which the outcome may respond ahead of the policy.
    leads : list of int or "bic", optional
        The leads that serve as instruments; by default the closest, one for each proxy. In a
        dynamic model, lead k sets the coefficient at event time -k to zero. "bic" chooses how
        many of the closest to use.
    max_leads : int, optional
        The most that "bic" considers; by default 5, or as many as the window holds.
    trend : int, optional
        Without a proxy, extrapolate a linear trend from this many periods before the event.
    weighting : {"auto", "efficient", "onestep"}
        With more leads than proxies, efficient GMM or 2SLS. "auto" is efficient if there are at
        least twice as many clusters as moments.
    effects : {"twoway", "unit", "time", "none"}
        The fixed effects of the model in levels.
    absorb : str or list of str, optional
        Further fixed effects, such as ``"state:year"``. They apply after any differencing.
    difference : bool
        Whether to estimate in first differences, which remove the unit effects.
    subset : str or array of bool, optional
        The rows to use once leads, lags and differences are formed, such as ``"year >= 1990"``.
    weights : str, optional
        A column of weights, which may vary over time.
    cov_type : {"cluster", "robust", "classical"}
        Clustered, robust to heteroskedasticity alone, or for independent and equally noisy rows.
    cluster : str or list of two, optional
        The column to cluster on, or two for two-way clusters, of which one may be the period. By
        default it is the unit.
    hold_policy : bool or "gaps"
        True holds each unit's policy flat before its first and after its last observation, so
        that no row is lost to leads and lags. "gaps" also carries it forward through gaps.
    missing : {"drop", "raise"}
        Whether rows with missing cells are dropped with a warning, or refused.
    proxy_data : table, optional
        For two-sample IV: a second frame with the proxies, the policy and the controls.
    leads_of : {"level", "change"}, optional
        What the leads are leads of. By default the policy's level in a static model; a dynamic one
        always uses its change.
    instruments : str or list of str, optional
        Numeric columns that serve as instruments for the proxies, beside any `leads` given.
    impute : {"nuchange", "stag", "instag"}, optional
        Fill in the policy, and use the rows that lacked it. "nuchange" holds it flat before its
        first and after its last value. "stag" also checks that it is binary and stays on.
        "instag" then fills the gaps in which it does not change.
    trend_method : {"ols", "gmm"}
        Whether the trend replaces event terms in the regression, or is fitted to their estimates.
    panel : bool
        False is for repeated cross-sections: a row is an individual, and `unit` is the group that
        the policy applies to. The regression is then on the individuals' rows.

    Returns
    -------
    ProxyResults

    Examples
    --------
    >>> from factorimpute import datasets, proxy_event_study
    >>> res = proxy_event_study("y ~ policy | proxy", datasets.simulate_proxy(seed=0))
    >>> print(f"{res.params.iloc[0]:.1f}")
    0.9
    """
    table = Table(data, formula)
    parsed = table.parse(formula)
    absorbed = _names(
        absorb, "absorb must be column names, with ':' for interactions, as in ['state:year']."
    )
    if hold_policy != "gaps":
        hold_policy = flag("hold_policy, unless it is 'gaps',", hold_policy)
    options = ProxyOptions(
        unit=unit,
        time=time,
        cluster=cluster_columns(cluster),
        weights=weights,
        absorb=tuple(
            tuple(name.strip() for name in term.split(":"))
            for term in "+".join(absorbed).split("+")
            if absorbed
        ),
        subset=subset,
        instruments=_names(instruments, "instruments must be a column name, or a list of them."),
        impute=impute and choice("impute", impute, ("nuchange", "stag", "instag")),
        individuals=not flag("panel", panel),
        effects=choice("effects", effects, ("twoway", "unit", "time", "none")),
        difference=flag("difference", difference),
        hold_policy=hold_policy or impute is not None,
        cov_type=choice("cov_type", cov_type, ("cluster", "robust", "classical")),
        missing=choice("missing", missing, ("drop", "raise")),
    )
    choice("weighting", weighting, ("auto", "efficient", "onestep"))
    by_bic = isinstance(leads, str) and choice("leads", leads, ["bic"]) == "bic"
    if not (leads is None or isinstance(leads, Iterable)):
        raise InputError(f"leads must be a list such as [{leads}], or 'bic'.")
    for_proxies = leads is not None or weighting != "auto" or proxy_data is not None
    for_proxies |= leads_of is not None or instruments is not None
    for conflict, message in (
        (
            for_proxies and not parsed.baseline,
            "leads=, leads_of=, instruments=, weighting= and proxy_data= need a proxy after '|'.",
        ),
        (
            trend is not None and parsed.baseline,
            "trend= is an alternative to a proxy. Use one or the other.",
        ),
        (impute is not None and hold_policy, "Give impute= or hold_policy=, not both."),
        (by_bic and instruments is not None, "leads='bic' chooses among leads alone."),
        (
            isinstance(window, str) and not (options.hold_policy or parsed.dated),
            f"window={window!r} needs the policy outside the sample. Pass impute='stag'.",
        ),
        (max_leads is not None and not by_bic, "max_leads applies only to leads='bic'."),
        (cluster is not None and cov_type != "cluster", "cluster= needs cov_type='cluster'."),
        (
            proxy_data is not None and (cov_type != "cluster" or len(options.cluster) > 1),
            "Two-sample IV needs cov_type='cluster', with one grouping of clusters.",
        ),
        (
            proxy_data is not None and not isinstance(subset, str | None),
            "With two frames, give subset as text.",
        ),
    ):
        if conflict:
            raise InputError(message)

    if parsed.dated:  # The dates leave nothing to fill in, so the summary must not claim it.
        options = replace(options, impute=None, hold_policy=False)
    given = [] if leads is None or by_bic else list(leads)
    samples = _samples(parsed, table, proxy_data, options)
    if isinstance(window, str):
        window = widest_window(samples[0][0], choice("window", window, ("max", "balanced")))
    terms = plan_terms(parsed.treatment.name, window, normalize, anticipation, trend, given)
    terms = with_variants(terms, leads_of, trend_method)
    n_proxies = len(samples[-1][0].proxies)
    if by_bic:
        most = max(MOST_LEADS, n_proxies) if max_leads is None else max_leads
        most = whole_number("max_leads", most, n_proxies)
        terms = replace(terms, leads=terms.first_leads(most))
        require_enough(terms, n_proxies)
        first_stage = Regression(build(*samples[-1], terms, options))
        best = min(
            range(n_proxies, len(terms.leads) + 1), key=lambda n: first_stage.bic(n, n_proxies)
        )
        terms = replace(terms, leads=terms.leads[:best])
    elif leads is None and not options.instruments:
        terms = replace(terms, leads=terms.first_leads(n_proxies))
    require_enough(terms, n_proxies - len(options.instruments))
    regressions = [Regression(build(*sample, terms, options)) for sample in samples]
    record = _fit(regressions, terms, weighting, _facts(options, by_bic), cov_type)
    issue(record.notices)
    return ProxyResults(record)


def _names(given: Any, refusal: str) -> tuple[str, ...]:
    """An option that takes no name, one, or a list of them."""
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
        raise InputError(refusal)
    return tuple(names)


def _samples(
    formula: Formula, data: Table, proxy_data: Any, options: ProxyOptions
) -> list[tuple[Grid, Any]]:
    """Each frame's grid, and the responses that it supplies."""
    namespace = caller_namespace()
    if {(formula.outcome,), (formula.treatment,), *formula.covariates} & set(formula.baseline):
        raise InputError("A proxy after '|' cannot also be the outcome, the policy or a control.")
    if proxy_data is None:
        grid = read_grid(formula, data, options, namespace)
        return [(grid, grid.outcome | grid.proxies)]
    first = read_grid(replace(formula, baseline=()), data, options, namespace)
    try:
        second = read_grid(
            replace(formula, outcome=formula.baseline[0][0]), Table(proxy_data), options, namespace
        )
    except InputError as error:
        raise InputError(f"In proxy_data: {error}") from error
    return [(first, first.outcome), (second, second.proxies)]


def _facts(options: ProxyOptions, by_bic: bool) -> dict[str, str]:
    absorbed = options.own_effects + [":".join(term) for term in options.absorb]
    facts = {
        "Form": "first differences" if options.difference else "levels",
        "Fixed effects": listing(absorbed) or "none",
        "Weights": options.weights,
        "Clustered by": " and ".join(map(str, options.cluster)),
        "Leads chosen by": by_bic and "BIC",
        "Policy imputed": options.impute,
        "Instruments": listing(options.instruments),
    }
    if options.hold_policy and not options.impute:
        facts["Policy held flat"] = "ends and gaps" if options.hold_policy == "gaps" else "ends"
    return {name: str(value) for name, value in facts.items() if value}


def _fit(
    regressions: list[Regression],
    terms: PolicyTerms,
    weighting: str,
    facts: dict[str, str],
    cov_type: str,
) -> Record:
    form = reduced_form(regressions)
    solution = solve_iv(form, regressions, "onestep" if cov_type == "classical" else weighting)
    if terms.trend and terms.trend_method == "gmm":
        form, solution = net_of_trend(terms, form, solution)
    estimator = "Efficient GMM" if solution.efficient else "2SLS" if form.n_proxies else "OLS"
    if estimator == "OLS" and {"unit", "period"} <= regressions[0].sample.effects.keys():
        estimator = "TWFE regression"
    if len(sizes_by_grouping := regressions[0].cluster_counts) > 1:
        facts["Clusters"] = " and ".join(f"{n:,}" for n in sizes_by_grouping)
    if len(regressions) > 1:
        estimator = f"{estimator}, two samples"
        facts["Proxy's rows"] = f"{regressions[1].nobs:,}"
    if (sizes := regressions[0].sample.cell_sizes) is not None:
        facts |= {"Cells": f"{len(sizes):,}", "Smallest cell": count(int(sizes.min()), "row")}
    notices = [notice for part in regressions for notice in (*part.sample.notices, *part.notices)]
    return Record(
        terms=terms,
        form=form,
        solution=solution,
        estimator=f"{estimator}, net of a trend" if terms.trend else estimator,
        cov_type=cov_type,
        nobs=regressions[0].nobs,
        n_units=regressions[0].sample.n_units,
        facts=facts,
        left_out=[part.sample.left_out for part in regressions],
        notices=tuple(dict.fromkeys(notices + _cautions(form))),
    )


def _cautions(form: ReducedForm) -> list[Notice]:
    notices = []
    if form.df + 1 < FEW_CLUSTERS:
        notices.append(few_clusters(form.df + 1, "cluster"))
    strength = form.first_stage_f()
    if not (strength >= WEAK_F).all():
        message = (
            f"Weak instruments: the first-stage F is {strength.min():.2f}, below {WEAK_F}. The "
            "usual intervals may mislead."
        )
        advice = "Report res.anderson_rubin() instead."
        notices.append(Notice(IdentificationWarning, "weak instruments", message, advice))
    return notices
