"""Effects in percent, which agree with the effects in levels about zero."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats

from .effects import Asymmetric, Effects
from .exceptions import InferenceWarning, Notice
from .inference.estimates import reference_df
from .inference.hypotheses import combined_errors, fewest_df, read_restrictions
from .reading.terms.formula import logarithm
from .report.labels import Context, row_labels
from .tools.caller import issue
from .tools.linalg import Array
from .tools.messages import listing

_UNBOUNDED = "The percentage's 95% interval is unbounded"


class Percentages(Asymmetric):
    """Percentages of some effects in `levels`. Their tests of zero are those of the levels.

    Standard errors are the delta method's.
    """

    def __init__(self, levels: Effects, values: Array, covariance: Any, context: Context) -> None:
        super().__init__(levels._index, values, covariance, None, context)
        self.levels = levels

    @property
    def _df(self) -> Array:  # type: ignore[override]
        return self.levels._df

    @property
    def tvalues(self) -> pd.Series:
        """The t statistics of the effects in levels."""
        return self._series(self.levels.tvalues.to_numpy())

    def wald_test(self, r_matrix: Any) -> Any:
        """Test linear restrictions jointly. That some percentages are zero is tested in levels."""
        matrix, constants = read_restrictions(self._named.index, r_matrix)
        on_zeros = not constants.any() and np.linalg.matrix_rank(matrix) == matrix.any(axis=0).sum()
        return self.levels.wald_test(matrix) if on_zeros else super().wald_test(r_matrix)

    def _pooled_levels(self, index: pd.Index, sums: Array, context: Context) -> Effects:
        """Weighted sums of the effects in levels."""
        values, covariance = self.levels.params.to_numpy(), self.levels.cov_params().to_numpy()
        errors = combined_errors(sums, covariance), fewest_df(sums, self._df)
        return Effects(index, sums @ values, *errors, context)


class OfLogarithm(Percentages):
    """p = 100 (exp(kτ) - 1), for an effect τ on an outcome of which one unit is k log points."""

    def __init__(self, levels: Effects, log_points: float, context: Context) -> None:
        self._log_points = log_points
        super().__init__(levels, self._percent(levels._values), self._delta_method, context)

    def _percent(self, effects: Array) -> Array:
        with np.errstate(over="ignore"):
            return 100 * np.expm1(self._log_points * effects)

    def _delta_method(self, rows: Any) -> Array:
        slopes = self._log_points * (100 + self._values[rows])
        return self.levels.cov_params(rows).to_numpy() * np.outer(slopes, slopes)

    def _statistics(self, at: Array, hypothesised: Array) -> Array:
        with np.errstate(divide="ignore"):
            null = np.log1p(np.maximum(hypothesised / 100, -1)) / self._log_points
        return _over(self.levels._values[at] - null, self.levels.bse.to_numpy()[at] ** 2)

    def _limits(self, critical: Array) -> tuple[Array, Array]:
        lower, upper = self.levels._limits(critical)
        return self._percent(lower), self._percent(upper)

    def _combined(self, index: pd.Index, sums: Array, context: Context) -> Effects:
        levels = self._pooled_levels(index, sums / sums.sum(axis=1, keepdims=True), context)
        return OfLogarithm(levels, self._log_points, context)


class OfImputed(Percentages):
    """p = 100 τ / m, for a mean effect τ and the mean `imputed` outcome m, which is positive.

    `joint` takes some positions, and gives the covariance of their τ's and then their m's.
    """

    def __init__(
        self, levels: Effects, imputed: Array, joint: Callable[[Array], Array], context: Context
    ) -> None:
        self.imputed, self.joint = imputed, joint
        super().__init__(levels, 100 * levels._values / imputed, self._delta_method, context)
        self._notices = self._unbounded()
        self.context = replace(
            context,
            notes=(
                *(note for note in context.notes if not note.startswith(_UNBOUNDED)),
                *(notice.finding for notice in self._notices),
            ),
            remarks=partial(_remarks, context.remarks, self._notices),
        )
        issue(self._notices)

    @classmethod
    def from_matrix(cls, levels: Effects, imputed: Array, joint: Array, context: Context) -> Self:
        """From the whole covariance of the τ's and then the m's."""
        return cls(levels, imputed, partial(_both_parts, joint), context)

    def _delta_method(self, rows: Any) -> Array:
        """The covariance, from dp = (100 dτ - p dm) / m."""
        at = np.arange(len(self))[rows]
        slopes = np.array([np.full(len(at), 100.0), -self._values[at]]) / self.imputed[at]
        joint = self.joint(at).reshape(2, len(at), 2, len(at))
        return np.einsum("ai,aibj,bj->ij", slopes, joint, slopes)

    @cached_property
    def _moments(self) -> Array:
        """Var(τ), Cov(τ, m) and Var(m), each with an entry for each row."""
        runs = (np.arange(len(self))[rows] for rows in self._runs())
        return np.hstack([fieller_moments(self.joint(at)) for at in runs])

    def _statistics(self, at: Array, hypothesised: Array) -> Array:
        """(τ - ρm) / se(τ - ρm), with ρ = p / 100."""
        (v_effect, both, v_imputed), ratio = self._moments[:, at], hypothesised / 100
        variance = v_effect - 2 * ratio * both + ratio**2 * v_imputed
        return _over(self.levels._values[at] - ratio * self.imputed[at], variance)

    def _limits(self, critical: Array) -> tuple[Array, Array]:
        return fieller_limits(self.levels._values, self.imputed, self._moments, critical)

    def _combined(self, index: pd.Index, sums: Array, context: Context) -> Effects:
        joint = combined_errors(np.kron(np.eye(2), sums), self.joint(np.arange(len(self))))
        levels = self._pooled_levels(index, sums, context)
        return OfImputed.from_matrix(levels, sums @ self.imputed, joint, context)

    def _unbounded(self) -> list[Notice]:
        """A warning for the percentages whose 95% interval has no end."""
        lower, upper = self._limits(stats.t.isf(0.025, reference_df(self._df)))
        if not (rows := np.isinf(lower) | np.isinf(upper)).any():
            return []
        labels = listing(row_labels(self._index[rows], self.context.bins))
        finding = (
            f"{_UNBOUNDED} for {labels}, because that of the "
            "mean imputed outcome reaches zero. That happens if it is small or noisy, or if a few "
            "treated units differ much in size."
        )
        advice = "Report levels, average over more cells, or fit the outcome's logarithm."
        return [Notice(InferenceWarning, "unbounded percentage", finding, advice)]


def fieller_moments(joint: Array) -> Array:
    """Var(τ), Cov(τ, m) and Var(m), from the covariance of some τ's and then their m's."""
    by_part = joint.reshape(2, len(joint) // 2, 2, -1)
    return np.einsum("aibi->abi", by_part)[[0, 0, 1], [0, 1, 1]]


def fieller_limits(
    effect: Array, base: Array, moments: Array, critical: Array
) -> tuple[Array, Array]:
    """100 times the ρ at which (τ - ρm)² ≤ t² Var(τ - ρm), or aρ² - 2bρ + c ≤ 0.

    `moments` holds Var(τ), Cov(τ, m) and Var(m), for each `effect` τ and its `base` m. Where m
    cannot be told from zero, a < 0 and that is the whole line or two rays. The ray without the
    estimate needs a negative m, so it is left out if zero is rejected.
    """
    c, b, a = np.array([effect**2, effect * base, base**2]) - critical**2 * moments
    root = np.sqrt(np.maximum(b**2 - a * c, 0))
    with np.errstate(divide="ignore", invalid="ignore"):
        lower, upper = 100 * (b - root) / a, 100 * (b + root) / a
    fixed = (effect == 0) & (moments[0] == 0)
    unclear, rejected = a <= 0, c > 0
    lower = np.where(unclear & ~(rejected & (effect > 0)), -np.inf, lower)
    upper = np.where(unclear & ~(rejected & (effect < 0)), np.inf, upper)
    return np.where(fixed, 0.0, lower), np.where(fixed, 0.0, upper)


def _remarks(earlier: Callable[[], Sequence[Notice]], own: list[Notice]) -> list[Notice]:
    """What `compare` repeats. Rows that are pooled anew have their own unbounded ones."""
    return [*(notice for notice in earlier() if notice.code != "unbounded percentage"), *own]


def _over(values: Array, variances: Array) -> Array:
    return values / np.sqrt(np.where(variances > 0, variances, np.nan))


def _both_parts(joint: Array, at: Array) -> Array:
    both = np.append(at, at + len(joint) // 2)
    return joint[np.ix_(both, both)]


def seems_transformed(outcome: str) -> bool:
    """Whether an outcome's name or expression shows a logarithm, a root or the like."""
    marks = r"(?<![a-z])(ln|log(?![io])|arcsinh|asinh|ihs|sqrt|cbrt|boxcox)|log_?inc|\*\*"
    words = r"(?<![a-z])(lng|logs|logging|logged_(hours|minutes|time|in))(?![a-z])"
    power_of_a_number = r"\b\d[\d.]*\s*\*\*(?=[-\s]*\d)"
    return bool(re.search(marks, re.sub(f"{words}|{power_of_a_number}", "_", outcome.lower())))


def what_of(outcome: str) -> Notice:
    """What the percentages are of. It is a warning if they depend on the outcome's units."""
    if found := logarithm(outcome):
        finding = (
            f"These are changes in the geometric mean of {found[1]}. They come from a mean over "
            "units in logarithms, so they are not changes in the total."
        )
        if not re.search(r"^[\d.]+ \+ | \+ [\d.]+$", found[1]):
            return Notice(None, "percent of", finding)
        advice = (
            "With a constant added, they depend on the outcome's units. For the change in the "
            "outcome itself, fit it in levels."
        )
        return Notice(InferenceWarning, "percent of", finding, advice)
    finding = f"These are percentages of the mean imputed {outcome}, as it stands in the formula."
    return Notice(None, "percent of", finding)


def in_percent(context: Context, notices: list[Notice]) -> Context:
    """The description of some effects, once they are in percent."""
    found = logarithm(context.outcome)
    note = "Tests and intervals follow from the effects in levels, so intervals are not symmetric."
    return replace(
        context,
        title=f"{context.title}, in percent" + ("" if found else " of the imputed outcome"),
        axis=f"Effect on {found[1] if found else context.outcome}, in percent",
        facts={"Scale": "percent", **context.facts},
        notes=(*context.notes, *(notice.finding for notice in notices), note),
        remarks=partial(_remarks, context.remarks, notices),
    )
