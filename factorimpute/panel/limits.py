"""Size limits, checked before anything large is allocated."""

from typing import Any

from ..exceptions import InputError, Unavailable

PERIODS = 3_000
PERIODS_BY_VARIABLES = 5_000
#: The most entries in a table of effects, which has a row for each start and subgroup.
COHORTS_BY_PERIODS = 500_000
#: The most estimates whose joint covariance is ever formed as one matrix.
DENSE = 15_000
#: A units × periods grid may have this many cells, or ten for each row if that is more.
SPARSE_CELLS = 50_000_000

_FEWER = "Keep only the recent periods, from well before treatment, or aggregate to coarser ones"


def check_periods(n_periods: int, name: Any, limit: int = PERIODS) -> None:
    """Refuse too long a panel."""
    if n_periods > limit:
        raise InputError(
            f"{name!r} has {n_periods:,} periods, above the limit of {limit:,}. {_FEWER}. Or "
            "check that time= names the right column."
        )


def check_width(
    n_periods: int, n_variables: int, what: str = "instruments and covariates", advice: str = ""
) -> None:
    """Refuse a first stage whose moment covariance would be too large."""
    if n_periods * n_variables > PERIODS_BY_VARIABLES:
        raise InputError(
            f"{n_periods:,} periods × {n_variables:,} {what} is above the limit of "
            f"{PERIODS_BY_VARIABLES:,}. " + (advice or f"{_FEWER}, or use fewer {what}.")
        )


def check_cells(
    n_cohorts: int, n_periods: int, what: str = "cohorts", limit: int = COHORTS_BY_PERIODS
) -> None:
    """Refuse too many cohort-by-period effects."""
    if n_cohorts * n_periods > limit:
        raise InputError(
            f"{n_cohorts:,} {what} × {n_periods:,} periods is above the limit of "
            f"{limit:,} effects. {_FEWER}, or fit fewer {what} at a time."
        )


def check_dense(n_estimates: int) -> None:
    """Refuse a matrix with a row and a column for too many estimates."""
    if n_estimates > DENSE:
        raise Unavailable(
            f"A matrix for all {n_estimates:,} estimates is above the limit of "
            f"{DENSE:,} rows. Use an aggregate, or a window of event times."
        )


def check_density(n_units: int, n_periods: int, n_rows: int, unit: Any, time: Any) -> None:
    """Refuse a grid that is both huge and nearly empty."""
    if n_units * n_periods > max(SPARSE_CELLS, 10 * n_rows):
        raise InputError(
            f"{n_units:,} units in {unit!r} × {n_periods:,} periods in {time!r} is above the limit "
            f"of {SPARSE_CELLS:,} cells for a panel with only {n_rows:,} rows. {_FEWER}."
        )
