"""The summary of a factor-imputation fit."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from ..diagnostics.cautions import cautions, few_unit_notes
from ..diagnostics.period_weights import histories
from ..diagnostics.specification import verdicts
from ..exceptions import Notice
from ..factors.as_if import periods_used
from ..inference.fitted import Fitted
from ..inference.hypotheses import HypothesisTest
from ..panel.blocks import Block
from ..panel.core import Panel
from ..reading.terms.levels import term_of
from ..tools.linalg import Array
from ..tools.messages import count, listing, percent, text
from .tables import Summary, TextTable, fact_table, verdict_table

#: Longer event studies are binned to this window, to keep the summary on a screen or two.
WINDOW = (-8, 11)
_MOST_STRENGTH_COLUMNS = 8
ZERO_FACTORS_DIFFER = (
    "Zero factors under QLD, PCA and TWFE are three different estimates. On complete units with "
    "never-treated controls, QLD measures from the periods before the first cohort, and PCA from "
    "each cohort's own; TWFE also fits the period effects on units not yet treated."
)
_POPULATION = (
    "The intervals are for the mean effect among units like the treated ones. For these units' own "
    "effects, pass cov_type='conditional'."
)
_MULTIPLICATIVE = "Unit and period effects are multiplicative."
_SHARES = " A slope is the change in the logarithm of the expected outcome."
_NONE_FOUND = (
    "The instruments revealed no factor, so the estimates rest on parallel trends. Weak "
    "instruments give this count too, whatever the truth."
)


def summarize(
    fitted: Fitted,
    effects: Sequence[Summary],
    notices: Iterable[Notice],
    title: str | None,
    outcome: str | None,
) -> Summary:
    """The sample, instrument strength, the effects, the tests, and notes on all of them."""
    tests: dict[str, HypothesisTest] = {}
    pretrends = verdicts.pretrends(fitted, "event")
    if fitted.n_factors or not fitted.counts_factors:
        two_way = verdicts.twfe(fitted)
        if fitted.n_factors or not two_way.reason:
            tests[two_way.name.replace("Test that two", "Two")] = two_way
    tests[pretrends.name.replace("Test of", "No")] = pretrends
    if "," in pretrends.name and not (five := verdicts.pretrends(fitted, "event", (-5, -1))).reason:
        tests["No pre-trends, -5 to -1"] = five
    if not (drift := verdicts.pretrends(fitted, "drift")).reason:
        tests["No drift"] = drift
    tests["No anticipation"] = verdicts.anticipation(fitted, 1, "event")
    if fitted.counts_factors and fitted.rank_tests:
        name, test = (
            ("No further factor", verdicts.overidentification)
            if fitted.n_factors
            else ("Instruments see no factor", verdicts.twfe)
        )
        tests[name] = test(fitted)
    if fitted.switches_off:
        tests["No carryover"] = verdicts.carryover(fitted, 1)
    if any(cohort is not None for cohort, _ in fitted.fit.slopes):
        tests["Equal slopes"] = verdicts.equal_slopes(fitted)
    details, leaning = _reliance(fitted)
    parts = [
        _facts(fitted, details, title, outcome),
        *_strength(fitted),
        *(p for e in effects for p in e.parts),
    ]
    notes = [note for part in effects for note in part.notes]
    notes += [*fitted.log.remarks(), *fitted.description.notes, *leaning, *_method_notes(fitted)]
    notes += [_POPULATION] * (fitted.estimates.cov_type != "conditional")
    notes += [fitted.rank_tests.note] if fitted.counts_factors and fitted.rank_tests else []
    notes += [f"Pre-trends are not tested: {pretrends.reason}"] * bool(pretrends.reason)
    notices = [*fitted.log.notices, *notices]
    notes += [notice._replace(see_also="").message for notice in notices]
    notes += dict.fromkeys(notice.see_also for notice in notices)  # One pointer will do for all.
    return Summary([*parts, verdict_table(tests)], notes)


def _reliance(fitted: Fitted) -> tuple[dict[str, str], list[str]]:
    """Lines for the top of the summary on a penalty and an allowance for bias, and their note."""
    if fitted.fit.bias() is None:
        return {}, []
    details, note = fitted.fit.reliance(histories(fitted).values())
    effect = fitted.overall
    allowed, variance = fitted.estimates.allowed(effect.gradient).item(), effect.covariance[0, 0]
    if allowed > 0 and variance > 0:
        share = percent(1 - np.sqrt(max(1 - allowed / variance, 0)))
        details["Bias allowance"] = f"{share} of std err"
        note += (
            f" The allowance for the bias that may remain is {share} of the overall standard "
            "error. It grows with the treated units' gap from the controls before treatment."
        )
    return details, [note]


def _method_notes(fitted: Fitted) -> list[str]:
    notes = [_NONE_FOUND] * fitted.found_no_factor
    notes += [ZERO_FACTORS_DIFFER] * (fitted.counts_factors and not fitted.n_factors)
    if fitted.panel.design.multiplicative:
        notes.append(_MULTIPLICATIVE + _SHARES * fitted.has_slopes)
    notes += [fitted.resampling.note()] if fitted.resampling else []
    return notes + few_unit_notes(fitted)


def remarks(fitted: Fitted) -> list[Notice]:
    """What `compare` says about a fit below the table."""
    notes = [Notice(None, "method", note) for note in _method_notes(fitted)]
    return [*fitted.log.notices, *cautions(fitted), *notes]


def footer(fitted: Fitted) -> dict[str, object]:
    """What `compare` says under a fit's column."""
    panel, names, within = fitted.panel, fitted.panel.names, fitted.within_slopes
    return {
        "Outcome": names.outcome,
        "Method": fitted.stage.short_name or fitted.stage.name,
        "Factors": fitted.n_shown_factors,
        "Fixed effects": _fixed_effects(panel),
        "Known factors": listing(names.observed_factors, most=3),
        "Season": panel.design.season or "",
        "Covariates": _terms([*(within.names if within else ()), *names.covariates]),
        "Baseline variables": _terms(names.baseline),
        "Exposure": "" if names.exposure is None else names.exposure,
        "Weights": "none" if names.weights is None else names.weights,
        "Controls": _controls(fitted),
        "Units with gaps": _gaps(fitted),
        "Anticipation": panel.design.anticipation or "",
        "Carryover": panel.design.carryover if fitted.switches_off else "",
        "Units": f"{panel.n_units:,}",
        "Covariance": fitted.estimates.cov_type,
        "Clustered by": names.unit if names.cluster is None else names.cluster,
        "Clusters": f"{panel.n_clusters[0]:,}",
    }


def sample_facts(fitted: Fitted) -> dict[str, object]:
    """The rest of `footer`. The mean is over the untreated cells, under their weights."""
    panel = fitted.panel

    def sums(block: Block) -> Array:
        weights = block.weigh(
            block.over_size(block.weigh_cells(1.0 * panel.design.untreated(block)))
        )
        outcome = np.vdot(weights, block.in_levels(block.observed))
        return np.array([outcome, weights.sum(), panel.design.treated(block).any(axis=1).sum()])

    total, weight, n_treated = panel.remember("sample facts", lambda: panel.sum(sums))
    return {
        "Treated units": f"{int(n_treated):,}",
        "Observations": f"{panel.n_rows:,}",
        "Mean untreated outcome": f"{mean:,.0f}"
        if abs(mean := total / weight) >= 1000
        else f"{mean:#.4g}",
    }


def _terms(columns: Iterable[str]) -> str:
    """The formula's terms, of which a categorical one has many columns."""
    return listing(dict.fromkeys(map(term_of, columns)), most=3)


def _fixed_effects(panel: Panel) -> str:
    names = panel.names
    if not panel.design.twoway:
        return "none"
    joint = "×" if panel.design.multiplicative else "and"
    terms = ["unit", *([f"{own.name}:period" for own in names.absorbed] or ["period"])]
    terms += [
        re.sub(f":{re.escape(str(names.periods.name))}$", ":period", term)
        for term in names.individual_terms
    ]
    return f"{', '.join(terms[:-1])} {joint} {terms[-1]}"


def _controls(fitted: Fitted) -> str:
    if fitted.panel.design.pooled or fitted.stage.uses_treated:
        return "all untreated cells"
    return "never or last treated" if fitted.log.options.control == "last" else "never treated"


def _gaps(fitted: Fitted) -> str:
    if fitted.log.n_gaps:
        return "kept"
    return "dropped" if any(n.code == "incomplete units" for n in fitted.log.notices) else "none"


def _facts(
    fitted: Fitted, details: dict[str, str], title: str | None, outcome: str | None
) -> TextTable:
    panel, names, design = fitted.panel, fitted.panel.names, fitted.panel.design
    left = {
        "Dep. Variable": outcome or names.outcome,
        "Method": fitted.stage.name,
        **({"Factors": fitted.n_shown_factors} | dict(fitted.description.details) | details),
        "Fixed effects": _fixed_effects(panel),
        "Controls": "all untreated cells" if design.pooled else "",
        "Known factors": listing(names.observed_factors, most=3),
        "Season": f"{design.season} periods" if design.season else "",
        "Baseline terms": len(names.baseline) or "",
        "Covariance Type": fitted.estimates.cov_type,
        "Exposure": "" if names.exposure is None else names.exposure,
        "Weights": "" if names.weights is None else names.weights,
    }
    right = {
        "Groups" if names.individuals else "Units": f"{panel.n_units:,}",
        "Never treated": f"{panel.n_never_treated:,}",
        "Groups dropped" if names.individuals else "Units dropped": f"{fitted.log.n_dropped:,}",
        "Cohorts": len(design.cohorts),
        "Periods": periods_used(fitted.sample).sum(),
        "Sample": f"{text(names.periods[0])} to {text(names.periods[-1])}",
        "Pre-periods": "" if design.masked else design.common_pre_periods,
        **_counts(panel),
        "Carryover": design.carryover if fitted.switches_off else "",
        "Anticipation": design.anticipation or "",
        "Clusters": "" if names.cluster is None else f"{panel.n_clusters[0]:,} ({names.cluster})",
    }
    left, right = ({k: v for k, v in side.items() if v != ""} for side in (left, right))
    return fact_table(title or "Factor Imputation Results", left, right)


def _counts(panel: Panel) -> dict[str, str]:
    if not panel.names.individuals:
        return {"Observations": f"{panel.n_cells:,}" if panel.design.masked else ""}
    return {
        "Rows": f"{panel.n_rows:,}",
        "Cells": f"{panel.n_cells:,}",
        "Smallest cell": count(int(panel.cell_sizes.min()), "row"),
    }


def _strength(fitted: Fitted) -> list[TextTable]:
    tests = fitted.rank_tests
    if tests is None or not tests.available:
        return []
    shown = max(_MOST_STRENGTH_COLUMNS, fitted.n_factors)
    correlations, noise = (values[:shown] for values in tests.strength(fitted.n_factors))
    header = ["Factor", *(str(j + 1) for j in range(len(noise)))]
    rows = [
        ["Canonical corr.", *(f"{value:.3f}" for value in correlations)],
        ["Pure noise", *(f"{value:.3f}" for value in noise)],
    ]
    return [TextTable("Instrument strength", header, rows, "l" + "r" * len(noise))]
