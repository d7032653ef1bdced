"""The numbers behind a proxy event study's results, and how they are saved."""

from dataclasses import dataclass
from typing import Any

from ..exceptions import Notice
from ..storage.records import rebuilt
from .estimation import Coefficients
from .reduced_form import ReducedForm
from .sample import UnusedRows
from .terms import PolicyTerms

KIND = "ProxyResults"
#: Their covariance alone would take 20 GB.
_MOST_TERMS = 50_000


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


def from_file(content: dict[str, Any]) -> Record:
    """The record that a file holds."""
    record = rebuilt(Record, content)
    terms = record.terms
    # Ranges of these lengths are built before any shape is compared.
    if max(len(terms.event_times), abs(terms.anticipation), abs(terms.trend)) > _MOST_TERMS:
        raise ValueError("More event times than any fit has.")
    return record
