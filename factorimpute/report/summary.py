"""The summary of a factor-imputation fit."""

from collections.abc import Iterable

from ..diagnostics import specification
from ..exceptions import Notice
from ..factors.registry import method_name
from ..inference.fitted import Fitted
from ..tools.messages import listing, text
from .tables import Summary, Table, fact_table, verdict_table

#: Longer event studies are binned to this window, to keep the summary on a screen or two.
WINDOW = (-8, 11)
_MOST_STRENGTH_COLUMNS = 8
_ZERO_FACTORS = (
    "The instruments revealed no factor, so the estimates rest on parallel trends. Weak "
    "instruments give this count too, whatever the truth."
)


def summarize(fitted: Fitted, effects: Iterable[Table], notices: Iterable[Notice]) -> Summary:
    """The sample, instrument strength, the effects, the tests, and notes on all of them."""
    notes = [fitted.resampling.note()] if fitted.resampling else []
    notes += [notice.message for notice in (*fitted.log.notices, *notices)]
    tests = {
        "Two-way fixed effects suffice"
        if fitted.n_factors
        else "Instruments see no factor": specification.twfe(fitted),
        "No pre-trends": specification.pretrends(fitted, "event"),
        "No anticipation": specification.anticipation(fitted, 1, "event"),
        "No further factor": specification.overidentification(fitted),
    }
    if not fitted.n_factors:  # Its test is then the first one.
        del tests["No further factor"]
        notes = [_ZERO_FACTORS * fitted.found_no_factor, *notes]
    if any(cohort is not None for cohort, _ in fitted.fit.slopes):
        tests["Equal slopes"] = specification.equal_slopes(fitted)
    parts = [_facts(fitted), *_strength(fitted), *effects]
    rank_note = fitted.rank_tests.note if fitted.rank_tests else ""
    all_notes = [*fitted.log.notes, *fitted.description.notes, rank_note, *notes]
    return Summary(
        [*parts, verdict_table(tests)], [note for note in dict.fromkeys(all_notes) if note]
    )


def footer(fitted: Fitted) -> dict[str, object]:
    """What `compare` says under a fit's column."""
    return {
        "Outcome": fitted.panel.names.outcome,
        "Method": (method_name(fitted.stage) or "").upper() or fitted.stage.name,
        "Factors": fitted.n_factors,
        "Units": f"{fitted.panel.n_units:,}",
        "Covariance": fitted.estimates.cov_type,
    }


def _facts(fitted: Fitted) -> Table:
    panel, names, design = fitted.panel, fitted.panel.names, fitted.panel.design
    left = {
        "Dep. Variable": names.outcome,
        "Method": fitted.stage.name,
        **({"Factors": fitted.n_factors} | dict(fitted.description.details)),
        "Fixed effects": "unit and period" if design.twoway else "none",
        "Known factors": listing(names.observed_factors, most=3),
        "Baseline terms": len(names.baseline) or "",
        "Covariance Type": fitted.estimates.cov_type,
        "Weights": "" if names.weights is None else names.weights,
    }
    right = {
        "Units": f"{panel.n_units:,}",
        "Never treated": f"{panel.controls.n_units:,}",
        "Units dropped": f"{fitted.log.n_dropped:,}",
        "Cohorts": len(design.cohorts),
        "Periods": design.n_periods,
        "Sample": f"{text(names.periods[0])} to {text(names.periods[-1])}",
        "Pre-periods": design.common_pre_periods,
        "Anticipation": design.anticipation or "",
        "Clusters": "" if names.cluster is None else f"{panel.n_clusters[0]:,} ({names.cluster})",
    }
    left, right = ({k: v for k, v in side.items() if v != ""} for side in (left, right))
    return fact_table("Factor Imputation Results", left, right)


def _strength(fitted: Fitted) -> list[Table]:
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
    return [Table("Instrument strength", header, rows, "l" + "r" * len(noise))]
