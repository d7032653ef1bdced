"""The numbers behind a proxy event study's results, and the tables that describe them."""

from dataclasses import dataclass

from ..exceptions import Notice
from ..inference.hypotheses import HypothesisTest
from ..reading.individuals.collapse import rows_by_reason
from ..report.labels import number
from ..report.tables import Summary, TextTable, fact_table, verdict_table
from ..tools.messages import listing
from .estimation import Coefficients, ReducedForm
from .sample import UnusedRows
from .terms import PolicyTerms


@dataclass(frozen=True)
class Record:
    """One fit. The field names, here and in the parts, are keys of the file format."""

    terms: PolicyTerms
    form: ReducedForm
    solution: Coefficients
    estimator: str
    cov_type: str
    nobs: int
    n_units: int
    #: Further lines for the top of the summary.
    facts: dict[str, str]
    #: One for each frame.
    left_out: list[UnusedRows]
    notices: tuple[Notice, ...]


def footer(record: Record) -> dict[str, object]:
    """What `compare` says under a fit's column."""
    form = record.form
    facts: dict[str, object] = {"Outcome": form.responses[0], "Method": record.estimator}
    if form.n_proxies:
        facts["First-stage F"] = number(form.first_stage_f().min(), 1)
    facts |= {name: record.facts.get(name, "none") for name in ("Fixed effects", "Weights")}
    facts |= {
        "Units": f"{record.n_units:,}",
        "Observations": f"{record.nobs:,}",
        "Covariance": record.cov_type,
    }
    if record.cov_type == "cluster":
        unit = record.left_out[0].units.name or "unit"
        facts["Clustered by"] = record.facts.get("Clustered by", unit)
        facts["Clusters"] = record.facts.get("Clusters", f"{form.df + 1:,}")
    return facts


def summarize(
    record: Record,
    tables: list[TextTable],
    tests: dict[str, HypothesisTest],
    title: str | None,
) -> Summary:
    """The sample, the estimates in `tables`, and the tests that apply."""
    form = record.form
    left = {"Dep. Variable": form.responses[0], "Estimator": record.estimator, **record.facts}
    right = {
        "Observations": f"{record.nobs:,}",
        "Units": f"{record.n_units:,}",
        "Covariance Type": record.cov_type,
    }
    if record.cov_type == "cluster":
        right["Clusters"] = left.pop("Clusters", f"{form.df + 1:,}")
    if form.n_proxies:
        strength = number(form.first_stage_f().min(), 2)
        right |= {"Leads": listing(record.terms.leads) or "none", "First-stage F": strength}
    if applicable := {name: test for name, test in tests.items() if not test.reason}:
        tables = [*tables, verdict_table(applicable)]
    counts = [part.counts() for part in record.left_out]
    notes = [f"Rows not used: {rows_by_reason(own.items())}." for own in counts if own]
    notes += [notice.message for notice in record.notices]
    return Summary([fact_table(title or "Proxy Event Study Results", left, right), *tables], notes)
