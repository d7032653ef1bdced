"""The numbers behind a proxy event study's results, and how they are saved."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..exceptions import Notice
from ..storage import archive
from ..storage.archive import as_dict, pack_notices, unpack_notices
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

    def write(self, target: Any) -> None:
        """Save to a path or a binary file."""
        content = as_dict(self) | {
            "terms": as_dict(self.terms),
            "form": as_dict(self.form),
            "solution": self.solution._asdict(),
            "left_out": [as_dict(part) for part in self.left_out],
            "notices": pack_notices(self.notices),
        }
        archive.write(target, KIND, content)

    @classmethod
    def read(
        cls, source: Any, allow_pickle: bool, results: Callable[["Record"], archive.Built]
    ) -> archive.Built:
        """Load what `write` saved. Making the `results` is what shows that its parts agree."""
        return archive.read(source, KIND, allow_pickle, lambda *parts: results(cls._build(*parts)))

    @classmethod
    def _build(cls, content: dict[str, Any], version: int) -> "Record":
        parts: dict[str, Any] = {
            "terms": PolicyTerms(**content["terms"]),
            "form": ReducedForm(**content["form"]),
            "solution": Coefficients(**content["solution"]),
            "left_out": [UnusedRows(**part) for part in content["left_out"]],
            "notices": unpack_notices(content["notices"]),
        }
        terms = parts["terms"]
        # Ranges of these lengths are built before any shape is compared.
        if max(len(terms.event_times), abs(terms.anticipation), abs(terms.trend)) > _MOST_TERMS:
            raise ValueError("More event times than any fit has.")
        return cls(**content | parts)
