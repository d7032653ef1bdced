"""Size limits, checked before anything large is allocated."""

from typing import Any

from ..exceptions import InputError

PERIODS = 1_000
PERIODS_BY_VARIABLES = 5_000
COHORTS_BY_PERIODS = 10_000
#: A units × periods grid may have this many cells, or ten for each row if that is more.
SPARSE_CELLS = 50_000_000

_COARSER = "Aggregate to coarser periods, such as months or quarters"


def check_periods(n_periods: int, name: Any, limit: int = PERIODS) -> None:
    """Refuse too long a panel."""
    if n_periods > limit:
        raise InputError(
            f"{name!r} has {n_periods:,} periods, above the limit of {limit:,}. {_COARSER}, or "
            "check that time= names the right column."
        )


def check_width(n_periods: int, n_variables: int, what: str = "instruments and covariates") -> None:
    """Refuse a first stage whose moment covariance would be too large."""
    if n_periods * n_variables > PERIODS_BY_VARIABLES:
        raise InputError(
            f"{n_periods:,} periods × {n_variables:,} {what} is above the limit of "
            f"{PERIODS_BY_VARIABLES:,}. {_COARSER}, or use fewer {what}."
        )


def check_cells(n_cohorts: int, n_periods: int, what: str = "cohorts") -> None:
    """Refuse more effects than their joint covariance can hold."""
    if n_cohorts * n_periods > COHORTS_BY_PERIODS:
        raise InputError(
            f"{n_cohorts:,} {what} × {n_periods:,} periods is above the limit of "
            f"{COHORTS_BY_PERIODS:,} effects. {_COARSER}, or fit fewer {what} at a time."
        )


def check_density(n_units: int, n_periods: int, n_rows: int, unit: Any, time: Any) -> None:
    """Refuse a grid that is both huge and nearly empty."""
    if n_units * n_periods > max(SPARSE_CELLS, 10 * n_rows):
        raise InputError(
            f"{n_units:,} units in {unit!r} × {n_periods:,} periods in {time!r} is above the limit "
            f"of {SPARSE_CELLS:,} cells for a panel with only {n_rows:,} rows. {_COARSER}."
        )
