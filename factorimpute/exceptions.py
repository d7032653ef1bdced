"""The package's errors and warnings."""

from typing import NamedTuple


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
    """A warning held as data, so that refits stay quiet and summaries can repeat it."""

    category: type[FactorImputeWarning]
    message: str


class Unavailable(InputError, AttributeError):
    """A member that this fit does not have. `hasattr` gives False for it."""
