"""The estimation sample: leads and lags first, then differences, then the subset."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..exceptions import DroppedDataWarning, InputError, Notice, left_out
from ..reading.individuals.collapse import rows_by_reason
from ..reading.log import record
from ..tools.linalg import Array
from ..tools.messages import count, listing
from .grid import Grid, ProxyOptions
from .terms import PolicyPath, PolicyTerms, differenced, lags_in

NO_POLICY = "needs a policy value that is not observed"
NO_PREVIOUS = "no complete previous period to difference"


@dataclass(frozen=True)
class UnusedRows:
    """The rows that are not used, compactly."""

    units: pd.Index
    periods: pd.Index
    #: Units × periods positions in `reasons`; 0 for a cell that is not left out.
    codes: Array
    reasons: list[str]
    n_unlabelled: int
    #: Where rows are individuals, reasons × units × periods: how many are left out.
    n_rows: Array | None = None

    def counts(self) -> dict[str, int]:
        """The number of rows for each reason."""
        n_rows = np.bincount(self.codes.ravel()) if self.n_rows is None else self.n_rows.sum((1, 2))
        by_reason = dict(zip(self.reasons, n_rows.tolist(), strict=False))
        by_reason["no unit or period"] = self.n_unlabelled
        return {reason: n for reason, n in by_reason.items() if reason and n}

    def frame(self) -> pd.DataFrame:
        """One line for each row, or for each cell and reason where rows are individuals."""
        if self.n_rows is None:
            unit, period = np.nonzero(self.codes)
            reasons = [self.reasons[code] for code in self.codes[unit, period]]
        else:
            unit, period, code = np.nonzero(np.moveaxis(self.n_rows, 0, 2))
            pairs = zip(code, self.n_rows[code, unit, period], strict=True)
            reasons = [rows_by_reason([(self.reasons[k], n)]) for k, n in pairs]
        stray = self.n_unlabelled
        return record(
            [*self.units[unit], *[None] * stray],
            [*self.periods[period], *[None] * stray],
            [*reasons, *["no unit or period"] * stray],
        )


@dataclass(frozen=True)
class RegressionRows:
    """Regression rows, before the fixed effects are absorbed."""

    #: The outcome, then the proxies; in a two-sample fit, one or the other.
    responses: dict[str, Array]
    policy_terms: dict[str, Array]
    controls: dict[str, Array]
    instruments: dict[str, Array]
    #: Codes of each fixed effect, by name.
    effects: dict[str, Array]
    weights: Array | None
    #: Each grouping's codes and labels. There is none if every row is independent.
    clusters: list[tuple[Array, pd.Index]]
    #: Whether the rows are taken as equally noisy.
    classical: bool
    n_units: int
    #: The number of rows in each cell that has any, where rows are individuals.
    cell_sizes: Array | None
    left_out: UnusedRows
    #: A sentence on gaps that all units share, if they cost rows.
    gaps: str
    notices: tuple[Notice, ...]


def build(
    grid: Grid, responses: dict[str, Array], terms: PolicyTerms, options: ProxyOptions
) -> RegressionRows:
    """Form the terms, and keep the wanted rows that have all of them."""
    combinations = terms.regressors() | terms.instruments()
    if options.difference:
        combinations = {name: differenced(value) for name, value in combinations.items()}
    lags = lags_in(list(combinations.values()))
    known_outside = bool(options.hold_policy) or grid.adoption is not None
    if max(lags) - min(lags) >= (3 if known_outside else 1) * grid.policy.shape[1]:
        raise InputError(
            f"The leads and lags span {max(lags) - min(lags) + 1} periods, but the panel has "
            f"{grid.policy.shape[1]}. Use a shorter window or closer leads."
        )
    path = PolicyPath(grid.policy, max(map(abs, lags)), options.hold_policy, grid.adoption)
    if repeated := grid.instruments.keys() & {*responses, *grid.controls, terms.policy}:
        raise InputError(
            f"The instruments {listing(sorted(repeated))} are in the formula too. Remove them "
            "from one."
        )
    variables = responses | grid.controls | grid.instruments
    faults = [(~np.isfinite(v), f"missing or infinite {name}") for name, v in variables.items()]
    no_policy = ~np.isfinite(grid.spread(grid.policy)) | grid.without_policy
    faults.append((no_policy, f"missing or infinite {terms.policy}"))
    faults += [(codes < 0, f"missing {name}") for name, (codes, _) in grid.groups.items()]
    if grid.weights is not None:
        faults.append((~np.isfinite(grid.weights), f"missing or infinite {options.weights}"))
        faults.append((grid.weights == 0, "zero weight"))
    if options.difference and grid.places is not None:
        raise InputError(
            "difference=True follows one row for each unit and period, but these rows are "
            "individuals. Leave it out, since the unit effects remove the same levels."
        )
    if options.difference:
        with np.errstate(invalid="ignore"):
            variables = {name: np.diff(v, axis=1, prepend=np.nan) for name, v in variables.items()}
        faults += [(~np.isfinite(v), NO_PREVIOUS) for v in variables.values()]
    faults.append((~grid.spread(path.known(lags)), NO_POLICY))
    used, unused = _sift(grid, faults)
    n_rows = grid.count(used)
    gaps = _shared_gaps(grid, n_rows, lags, options.difference)
    notices = _notices(unused, used, options.missing, gaps)

    unit, period = cells = grid.cells_of(used)
    policy = dict(zip(combinations, path.values(list(combinations.values()), cells), strict=True))
    effects = {name: unit if name == "unit" else period for name in options.own_effects}
    for term in options.absorb:
        codes = [grid.groups[name][0][used] for name in term]
        sizes = [len(grid.groups[name][1]) for name in term]
        effects[":".join(map(str, term))] = np.ravel_multi_index(codes, sizes)
    clusters = [(grid.groups[name][0][used], grid.groups[name][1]) for name in options.cluster]
    return RegressionRows(
        responses={name: variables[name][used] for name in responses},
        policy_terms={name: policy[name] for name in terms.regressors()},
        controls={name: variables[name][used] for name in grid.controls},
        instruments={name: policy[name] for name in terms.instruments()}
        | {name: variables[name][used] for name in grid.instruments},
        classical=options.cov_type == "classical",
        effects=effects,
        weights=None if grid.weights is None else grid.weights[used],
        clusters=(clusters or [(unit, grid.units)]) if options.cov_type == "cluster" else [],
        n_units=int(n_rows.any(axis=1).sum()),
        cell_sizes=n_rows[n_rows > 0] if options.individuals else None,
        left_out=unused,
        gaps=gaps.message if gaps else "",
        notices=(*grid.notices, *notices),
    )


def _sift(grid: Grid, faults: list[tuple[Array, str]]) -> tuple[Array, UnusedRows]:
    """Give each wanted cell its first fault."""
    used = grid.wanted.copy()
    codes = np.zeros(grid.wanted.shape, dtype=np.int16)
    reasons = list(dict.fromkeys(["", *(reason for _, reason in faults)]))
    for bad, reason in faults:
        bad = bad & used
        if bad.any():
            codes[bad] = reasons.index(reason)
            used &= ~bad
    n_rows = None
    if grid.places is not None:
        n_rows = np.array([grid.count((codes == k) & (k > 0)) for k in range(codes.max() + 1)])
        codes = n_rows.argmax(axis=0)
    return used, UnusedRows(grid.units, grid.periods, codes, reasons, grid.n_unlabelled, n_rows)


def _shared_gaps(grid: Grid, used: Array, lags: set[int], difference: bool) -> Notice | None:
    """Name the gaps in the calendar beside which every row is lost."""
    steps = grid.calendar.grid()
    lost = np.asarray(grid.count(grid.wanted).any(axis=0) & ~used.any(axis=0))[steps]
    wide = np.flatnonzero(np.diff(steps) > 1)
    reach = max(map(abs, lags)) + difference
    costly = [
        t for t in wide if lost[t : t + 2].any() or lost[abs(steps - steps[t]) <= reach].any()
    ]
    if not costly:
        return None
    return Notice(
        DroppedDataWarning,
        "gaps between periods",
        f"No unit has the periods in the gaps from {grid.calendar.gaps(np.array(costly))}. Leads, "
        "lags and differences do not jump such gaps, so the rows beside them are lost.",
        "If nothing is missing there, number the periods consecutively; if the policy did not "
        "change there, pass hold_policy='gaps'.",
    )


def _notices(unused: UnusedRows, used: Array, missing: str, gaps: Notice | None) -> list[Notice]:
    """Rows lost to leads, lags and differences are expected, and only noted in the summary."""
    counts = unused.counts()
    if not used.any():
        raise InputError(
            f"No row is left ({rows_by_reason(counts.items()) or 'the subset is empty'}). Use a "
            "shorter window, or hold_policy=True if the policy did not change outside the sample."
            + (f" {gaps.message}" if gaps else "")
        )
    faulty = {reason: n for reason, n in counts.items() if reason not in (NO_POLICY, NO_PREVIOUS)}
    reasons = rows_by_reason(faulty.items())
    if missing == "raise" and faulty.keys() - {"zero weight"}:
        raise InputError(
            f"Some rows are incomplete ({reasons}). Fill the gaps, or pass missing='drop'."
        )
    message = f"Dropped {count(sum(faulty.values()), 'row')} ({reasons})."
    notices = [left_out("rows dropped", message)] if faulty else []
    return [*notices, gaps] if gaps else notices
