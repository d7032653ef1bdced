"""The summary of a factor-imputation fit."""

import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..diagnostics.alternatives import alternative, alternatives
from ..diagnostics.cautions import cautions, few_unit_notes
from ..diagnostics.specification import verdicts
from ..exceptions import Notice, in_one_warning
from ..factors.as_if import periods_used
from ..inference.fitted import Fitted
from ..inference.hypotheses import HypothesisTest
from ..panel.blocks import Block
from ..panel.core import Panel
from ..reading.terms.regressors import term_of
from ..tools.linalg import Array
from ..tools.messages import count, listing, text
from .labels import decimals, number
from .tables import WIDTH, Summary, TextTable, verdict_table

#: Longer event studies are binned to this window, to keep the summary on one screen.
WINDOW = (-4, 5)
IN_PERCENT, PER_DOSE = "The same in percent", "The same for each unit of dose"
_MOST_STRENGTH_COLUMNS = 8
#: The rows of `footer` that the summary's sentence on the fit repeats.
_CHOICES = ["Fixed effects", "Known factors", "Season", "Exposure", "Weights", "Controls"]
_CHOICES += ["Units with gaps", "Anticipation", "Carryover"]
ZERO_FACTORS_DIFFER = (
    "Zero factors under QLD, PCA and TWFE are three different estimates. On complete units with "
    "never-treated controls, QLD measures from the periods before the first cohort, and PCA from "
    "each cohort's own; TWFE also fits the period effects on units not yet treated."
)
_SHARES = "A slope is the change in the logarithm of the expected outcome."
_NONE_FOUND = (
    "The instruments revealed no factor, so the estimates rest on parallel trends. Weak "
    "instruments give this count too, whatever the truth."
)


def overall_table(
    rows: Mapping[str, Any], alpha: float, title: str | None, outcome: str | None
) -> TextTable:
    """One row for each of some overall `Effects`, of which the first is the fit's own."""
    own = next(iter(rows.values()))
    lines = []
    digits = decimals(own.bse)
    for name, effect in rows.items():
        estimate, error, _, pvalue, lower, upper = effect.to_frame(alpha).to_numpy()[0]
        places = decimals([error], least=2) if name in (IN_PERCENT, PER_DOSE) else digits
        cells = [number(value, places) for value in (estimate, error, lower, upper)]
        lines.append([name, *cells[:2], number(pvalue, 3), *cells[2:]])
    header = [f"Overall effect on {outcome or own.context.outcome}", "coef", "std err", "P>|t|"]
    header += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return TextTable(title or "Factor Imputation Results", header, lines, "lrrrrr")


def summarize(fitted: Fitted, overall: TextTable, effects: Sequence[Summary]) -> Summary:
    """The overall effect, the fit and its sample, further effects, the tests, and notes on all."""
    parts = [overall, _facts(fitted), *(part for table in effects for part in table.parts)]
    parts += [*_strength(fitted), verdict_table(_tests(fitted))]
    notices = [*in_one_warning(fitted.log.notices), *cautions(fitted)]
    notes = [notice._replace(see_also="").message for notice in notices]
    notes += dict.fromkeys(notice.see_also for notice in notices)  # One pointer will do for all.
    notes += [note for table in effects for note in table.notes]
    notes += [*fitted.log.remarks(), *fitted.description.notes, *_method_notes(fitted)]
    others = [own for own in alternatives(fitted) if not isinstance(own, str)]
    notes += [own.departure.note for own in others if own.departure.note]
    notes += [fitted.rank_tests.note] if fitted.counts_factors and fitted.rank_tests else []
    if reason := verdicts.pretrends(fitted, "event").reason:
        notes.append(f"Pre-trends are not tested: {reason}")
    return Summary(parts, notes)


def _tests(fitted: Fitted) -> dict[str, HypothesisTest]:
    """By the null hypothesis, in brief."""
    tests: dict[str, HypothesisTest] = {}
    if fitted.n_factors or not fitted.counts_factors:
        two_way = verdicts.twfe(fitted)
        if fitted.n_factors or not two_way.reason:
            tests["Two-way fixed effects suffice"] = two_way
    pretrends = verdicts.pretrends(fitted, "event")
    tests[pretrends.name.replace("Test of", "No")] = pretrends
    if not (drift := verdicts.pretrends(fitted, "drift")).reason:
        tests["No drift"] = drift
    tests["No anticipation"] = verdicts.anticipation(fitted, 1, "event")
    if fitted.counts_factors and fitted.rank_tests:
        if fitted.n_factors:
            tests["No further factor"] = verdicts.overidentification(fitted)
        else:
            tests["Instruments see no factor"] = verdicts.twfe(fitted)
    elif fitted.rank_tests and not isinstance(paper := alternative(fitted, "qld"), str):
        name = f"No more than {count(paper.n_factors, 'factor')}, under QLD"
        tests[name] = verdicts.overidentification(fitted)
    if fitted.switches_off and not fitted.panel.design.lasting:
        tests["No carryover"] = verdicts.carryover(fitted, 1)
    if any(cohort is not None for cohort, _ in fitted.fit.slopes):
        tests["Equal slopes"] = verdicts.equal_slopes(fitted)
    return tests


def _method_notes(fitted: Fitted) -> list[str]:
    notes = [_NONE_FOUND] if fitted.found_no_factor else []
    if fitted.counts_factors and not fitted.n_factors:
        notes.append(ZERO_FACTORS_DIFFER)
    if fitted.panel.design.multiplicative and fitted.has_slopes:
        notes.append(_SHARES)
    notes += filter(None, [fitted.departure.note])
    if (dose := fitted.panel.names.dose) is not None:
        notes.append(f"{dose!r} is a dose, and a cell is treated where it is above zero.")
    notes += [fitted.resampling.note()] if fitted.resampling else []
    return notes + few_unit_notes(fitted)


def remarks(fitted: Fitted) -> list[Notice]:
    """What `compare` says about a fit below the table."""
    notes = [Notice(None, "method", note) for note in _method_notes(fitted)]
    return [*fitted.log.notices, *cautions(fitted), *notes]


def _covariance(fitted: Fitted) -> str:
    """Robust errors are always clustered, by unit if by nothing else."""
    return "cluster-robust" if fitted.cov_type == "robust" else fitted.cov_type


def footer(fitted: Fitted) -> dict[str, object]:
    """What `compare` says under a fit's column."""
    panel, names, within = fitted.panel, fitted.panel.names, fitted.within_slopes
    return {
        "Outcome": names.outcome,
        "Dose": names.dose or "",
        "Method": fitted.label,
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
        "Carryover": _carryover(fitted),
        "Units": f"{panel.n_units:,}",
        "Covariance": _covariance(fitted),
        "Clustered by": " and ".join(map(str, _clusters(panel))),
        "Clusters": " and ".join(f"{n:,}" for n in _clusters(panel).values()),
    }


def _clusters(panel: Panel) -> dict[Any, int]:
    """The number in each grouping."""
    names = panel.names
    counts = {names.unit if names.cluster is None else names.cluster: panel.n_clusters[0]}
    if panel.other_groupings:
        counts[names.finer_cluster] = panel.other_groupings[0].n_clusters[0]
    return counts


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
    mean = total / weight
    return {
        "Treated units": f"{int(n_treated):,}",
        "Observations": f"{panel.n_rows:,}",
        "Mean untreated outcome": f"{mean:,.0f}" if abs(mean) >= 1000 else f"{mean:#.4g}",
    }


def _terms(columns: Iterable[str]) -> str:
    """The formula's terms, of which a categorical one has many columns."""
    return listing(dict.fromkeys(map(term_of, columns)), most=3)


def _fixed_effects(panel: Panel) -> str:
    names = panel.names
    if not panel.design.twoway:
        return "none"
    terms = ["unit", *([f"{own.name}:period" for own in names.absorbed] or ["period"])]
    terms += [
        re.sub(f":{re.escape(str(names.periods.name))}$", ":period", term)
        for term in names.individual_terms
    ]
    listed = f"{', '.join(terms[:-1])} and {terms[-1]}"
    return f"{listed}, multiplied" if panel.design.multiplicative else listed


def _controls(fitted: Fitted) -> str:
    if fitted.panel.design.pooled or fitted.stage.uses_treated:
        return "all untreated cells"
    return "never or last treated" if fitted.log.options.control == "last" else "never treated"


def _gaps(fitted: Fitted) -> str:
    if fitted.log.n_gaps:
        return "kept"
    return "dropped" if any(n.code == "incomplete units" for n in fitted.log.notices) else "none"


def _carryover(fitted: Fitted) -> str:
    design = fitted.panel.design
    if not fitted.switches_off:
        return ""
    return "lasting" if design.lasting else str(design.carryover)


def _facts(fitted: Fitted) -> TextTable:
    """A sentence on the fit, with all that it chose, and one on its sample."""
    lines = []
    for name, facts in (("Fit:", _choices(fitted)), ("Sample:", _sample(fitted))):
        wrapped = textwrap.wrap("; ".join(facts) + ".", WIDTH - len("Sample:  "))
        lines += [[name if not row else "", line] for row, line in enumerate(wrapped)]
    return TextTable("", [], lines, "ll")


def long_name(fitted: Fitted) -> str:
    """The method in full."""
    return fitted.stage.name + fitted.departure.suffix


def _choices(fitted: Fitted) -> list[str]:
    names, design = fitted.panel.names, fitted.panel.design
    method = long_name(fitted)
    if fitted.stage.n_factors != 0 or fitted.counts_factors:
        method += f", {count(fitted.n_shown_factors, 'factor')}"
    kind = "multiplicative" if design.multiplicative else "additive"
    facts = footer(fitted)
    if not (names.absorbed or names.individual_terms):
        facts["Fixed effects"] = ""  # The usual ones go without saying.
    facts["Season"] = f"of {design.season}" if design.season else ""
    return [
        method,
        *(f"{name.lower()} {value}" for name, value in fitted.description.details.items()),
        f"{kind} effects" if design.twoway else "no fixed effects",
        *(f"{name.lower()} {facts[name]}" for name in _CHOICES if facts[name] not in ("", "none")),
        f"{_covariance(fitted)} intervals",
    ]


def _sample(fitted: Fitted) -> list[str]:
    panel, names = fitted.panel, fitted.panel.names
    units = count(panel.n_units, "group" if names.individuals else "unit")
    dropped = f", and {fitted.log.n_dropped:,} dropped" if fitted.log.n_dropped else ""
    periods = count(int(periods_used(fitted.sample).sum()), "period")
    facts = [
        f"{units}, {panel.n_never_treated:,} untreated throughout{dropped}",
        count(len(panel.design.cohorts), "cohort"),
        f"{periods} from {text(names.periods[0])} to {text(names.periods[-1])}",
    ]
    if panel.design.masked:
        facts.append(count(panel.n_cells, "cell"))
    if names.individuals:
        facts.append(f"{count(panel.n_rows, 'row')}, at least {int(panel.cell_sizes.min())} a cell")
    if names.cluster is not None:
        facts += [f"{count(n, 'cluster')} ({name})" for name, n in _clusters(panel).items()]
    return facts


def _strength(fitted: Fitted) -> list[TextTable]:
    tests = fitted.rank_tests
    if tests is None or not (tests.available and fitted.counts_factors):
        return []
    shown = max(_MOST_STRENGTH_COLUMNS, fitted.n_factors)
    correlations, noise = (values[:shown] for values in tests.strength(fitted.n_factors))
    header = ["Factor", *(str(j + 1) for j in range(len(noise)))]
    rows = [
        ["Canonical corr.", *(f"{value:.3f}" for value in correlations)],
        ["Pure noise", *(f"{value:.3f}" for value in noise)],
    ]
    return [TextTable("Instrument strength", header, rows, "l" + "r" * len(noise))]
