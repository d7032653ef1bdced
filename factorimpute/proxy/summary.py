"""The summary of a proxy event study."""

from typing import TYPE_CHECKING

from ..effects import Effects
from ..exceptions import EstimationError
from ..messages import listing
from ..report.labels import number
from ..report.tables import Summary, Table, fact_table, verdict_table
from .record import Record
from .sample import describe

if TYPE_CHECKING:
    from .results import ProxyResults


def summarize(fit: "ProxyResults", record: Record, shown: list[Effects], alpha: float) -> Summary:
    """The sample, the estimates in `shown`, the first stage and the tests that apply."""
    form = record.form
    left = {"Dep. Variable": form.responses[0], "Estimator": record.estimator, **record.facts}
    right = {
        "Observations": f"{fit.nobs:,}",
        "Units": f"{fit.n_units:,}",
        "Covariance Type": fit.cov_type,
    }
    if fit.cov_type == "cluster":
        right["Clusters"] = f"{form.df + 1:,}"
    tables = [table for effects in shown if len(effects) for table in effects.summary(alpha).parts]
    if form.n_proxies:
        right |= {"Leads": listing(fit.leads), "First-stage F": number(fit.first_stage_f, 2)}
        tables += [
            *fit.first_stage.summary(alpha).parts,
            _robust_sets(fit, form.responses[1:], alpha),
        ]
    tests = {
        "No pre-trends": fit.test_pretrends(),
        "Effect levels off": fit.test_leveling_off(),
        "Leads agree": fit.jtest(),
    }
    if applicable := {name: test for name, test in tests.items() if not test.reason}:
        tables.append(verdict_table(applicable))
    counts = [part.counts() for part in record.left_out]
    notes = [f"Rows not used: {describe(found)}." for found in counts if found]
    notes += [notice.message for notice in record.notices]
    return Summary([fact_table("Proxy Event Study Results", left, right), *tables], notes)


def _robust_sets(fit: "ProxyResults", proxies: list[str], alpha: float) -> Table:
    rows = []
    for label, term in [("Effect", "overall"), *zip(proxies, proxies, strict=True)]:
        try:
            rows.append([label, repr(fit.anderson_rubin(term, alpha))])
        except EstimationError:
            rows.append([label, "too few clusters"])
    title = f"{100 * (1 - alpha):g}% Anderson-Rubin sets, valid with weak instruments"
    return Table(title, [], rows, "lr")
