"""The package's errors and warnings."""

from collections.abc import Iterable
from typing import NamedTuple

SEE_DROPPED = "See res.dropped."


class InputError(ValueError):
    """The data, the formula or an option cannot be used as given."""


class EstimationError(ValueError):
    """The input is well formed, but it does not identify the model."""


class FactorImputeWarning(UserWarning):
    """Base class of every warning that the package issues."""


class InputWarning(FactorImputeWarning):
    """The data were read in a way that you should confirm."""


class DroppedDataWarning(FactorImputeWarning):
    """Units, periods, rows or variables were left out."""


class IdentificationWarning(FactorImputeWarning):
    """The estimates may be biased: weak instruments, or a doubtful factor count."""


class InferenceWarning(FactorImputeWarning):
    """Standard errors are missing or may be unreliable."""


class Notice(NamedTuple):
    """A warning held as data, so that refits stay quiet and tables can repeat it."""

    #: None for a remark that is only printed under a table.
    category: type[FactorImputeWarning] | None
    #: What kind of finding it is. Saved files hold it, so it never changes.
    code: str
    #: What was found, in words for a paper's reader.
    finding: str
    #: What to type next, and a pointer that several notices may share.
    advice: str = ""
    see_also: str = ""

    @property
    def message(self) -> str:
        """All of it."""
        return " ".join(filter(None, [self.finding, self.advice, self.see_also]))


def left_out(code: str, finding: str, advice: str = "") -> Notice:
    """A warning for something that `dropped` lists."""
    return Notice(DroppedDataWarning, code, finding, f"{advice} {SEE_DROPPED}".strip())


def in_one_warning(notices: Iterable[Notice]) -> list[Notice]:
    """The notices, with all that say what was left out joined into the first."""
    notices = list(dict.fromkeys(notices))
    dropped = [notice for notice in notices if notice.category is DroppedDataWarning]
    if not dropped:
        return notices
    findings = " ".join(notice.finding for notice in dropped)
    advice = [notice.advice.removesuffix(SEE_DROPPED).strip() for notice in dropped]
    advice += [SEE_DROPPED for notice in dropped if notice.advice.endswith(SEE_DROPPED)]
    joined = dropped[0]._replace(
        finding=findings, advice=" ".join(filter(None, dict.fromkeys(advice)))
    )
    return [joined, *(notice for notice in notices if notice not in dropped)]


class Unavailable(InputError, AttributeError):
    """A member that this fit does not have. `hasattr` gives False for it."""
