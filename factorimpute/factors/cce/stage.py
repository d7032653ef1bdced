"""Common correlated effects: never-treated averages stand in for the factors."""

from dataclasses import dataclass, replace

import numpy as np

from ...exceptions import InputError
from ...panel import limits
from ...panel.blocks import Block
from ...panel.core import Panel
from ...tools.linalg import Array, side_by_side, solve
from ...tools.messages import count, listing, text
from ..base import FirstStage
from ..complete.second_moments import SecondMoments, means_of, second_moments
from ..complete.slopes import fit_slopes, slope_derivatives, slope_moments
from ..fit import Description, FirstStageFit
from .strength import strength


@dataclass(frozen=True)
class CCE(FirstStage):
    """The C²ED² estimator of Brown, Butts and Westerlund."""

    slopes: str = "pooled"
    averages: str = "all"
    uses_covariates = True

    @property
    def name(self) -> str:
        """The method's name in summaries."""
        return "Common correlated effects"

    def fit(self, panel: Panel) -> FirstStageFit:
        """Average, then fit the slopes on the periods before the first cohort."""
        design, names = panel.design, panel.names
        first = 0 if self.averages == "all" else 1
        averaged = (names.outcome, *names.covariates)[first:]
        if not averaged:
            raise InputError("averages='covariates' needs a usable covariate in the formula.")
        needed = design.n_known + len(averaged) + bool(names.covariates)
        if design.common_pre_periods < needed:
            short = [names.periods[g] for g in design.cohorts if design.pre_periods(g) < needed]
            raise InputError(
                f"method='cce' needs {needed} pre-treatment periods for "
                f"{count(len(averaged), 'average')} and {count(design.n_known, 'known factor')} "
                f"(the constant is one), but the first cohort has {design.common_pre_periods}. "
                f"Use fewer covariates, or leave out the cohorts {listing(short)}."
            )
        limits.check_cells(
            len(design.cohorts) * (1 + len(names.covariates)),
            design.n_periods,
            "cohort-variable pairs",
        )
        return CCEFit(panel, first, by_cohort=self.slopes == "cohort")


class CCEFit(FirstStageFit):
    """The averages, series by series, and then the slopes."""

    period_effects = False
    common_known = common_loadings = imputes_covariates = True

    def __init__(self, panel: Panel, first: int, by_cohort: bool) -> None:
        design, means = panel.design, means_of(panel.controls.mean)[0]
        # A constant factor absorbs each series' level; removing it first keeps precision.
        self._level = design.twoway * means.mean(axis=1, keepdims=True) * np.ones(design.n_periods)
        self._first, self._n_slopes = first, len(means) - 1
        averages = (means - self._level)[first:]
        self._shape, self.params = averages.shape, averages.ravel()
        self._projection = design.free_before_treatment
        self._groups = self._slope_groups(panel, by_cohort) if self._n_slopes else {}
        factors = self._projection.T @ averages.T
        _require_distinct(factors, averages)
        labels = [*panel.names.periods, "never"]
        for cohort, moments in self._groups.items():
            who = (
                "the pre-treatment periods" if cohort is None else f"cohort {text(labels[cohort])}"
            )
            self.params = np.append(self.params, fit_slopes(moments, factors, who))
        keys = [(cohort, j) for cohort in self._groups for j in range(self._n_slopes)]
        self.slopes = {key: averages.size + position for position, key in enumerate(keys)}
        self.description = Description() if panel.quiet else _describe(panel, averages.T)

    def _slope_groups(self, panel: Panel, by_cohort: bool) -> dict[int | None, SecondMoments]:
        """Each slope group's summed moments, over the total weight of the controls."""
        centres = {cohort: (self._level, np.zeros(0)) for cohort, _ in panel.groups}
        scaled: dict[int | None, SecondMoments] = {
            cohort: replace(
                m, series=m.series * panel.groups[cohort, 0].weight / panel.controls.weight
            )
            for cohort, m in second_moments(panel, self._projection, centres).items()
        }
        if by_cohort:
            return scaled
        series = np.sum([moments.series for moments in scaled.values()], axis=0)
        return {None: replace(scaled[panel.design.n_periods], series=series)}

    def _slope_slice(self, key: int | None) -> slice:
        return slice(self.slopes[key, 0], self.slopes[key, 0] + self._n_slopes)

    def moments(self, params: Array, block: Block) -> Array | None:
        """Never-treated deviations from the averages, and every unit's slope moments."""
        if not (block.never_treated or self._groups):
            return None
        rows = np.zeros((len(block), len(params)), order="F")
        if block.never_treated:
            series = [
                values - level for values, level in zip(block.series, self._level, strict=True)
            ]
            n_averages = np.prod(self._shape)
            rows[:, :n_averages] = side_by_side(series[self._first :]) - params[:n_averages]
        if self._groups:
            key = block.cohort if block.cohort in self._groups else None
            own, factors = self._slope_slice(key), self._projection.T @ self.factors(params)
            rows[:, own] = slope_moments(self._groups[key].coordinates(block), params[own], factors)
        return rows

    def jacobian(self, params: Array, panel: Panel) -> Array:
        """The analytic derivative of the mean moments."""
        jacobian, factors = -np.eye(len(params)), self._projection.T @ self.factors(params)
        for key, moments in self._groups.items():
            own = self._slope_slice(key)
            jacobian[own, own], in_factors = slope_derivatives(moments, params[own], factors)
            in_averages = (self._projection @ in_factors).transpose(0, 2, 1)
            jacobian[own, : np.prod(self._shape)] = in_averages.reshape(self._n_slopes, -1)
        return jacobian

    def bread(self, jacobian: Array) -> Array:
        """Invert by blocks, which is exact whatever the variables' units."""
        cut, bread = np.prod(self._shape), -np.eye(len(jacobian))
        right = np.hstack([jacobian[cut:, :cut], np.eye(len(jacobian) - cut)])
        bread[cut:] = solve(jacobian[cut:, cut:], right)
        return bread

    def factors(self, params: Array) -> Array:
        """The averages."""
        return params[: np.prod(self._shape)].reshape(self._shape).T

    def factors_jacobian(self, params: Array) -> Array:
        """Each entry of the factors is one parameter."""
        return (
            np.eye(np.prod(self._shape), len(params)).reshape(*self._shape, -1).transpose(1, 0, 2)
        )

    def offset_jacobian(self, params: Array, block: Block) -> Array:
        """The total effect imputes the outcome as it stands."""
        return np.zeros((self._shape[1], len(params)))

    @property
    def n_fitted_paths(self) -> float:
        """The averages are each series' own period effects, so they fit nothing more."""
        return 0

    def fitted_jacobian(self, block: Block) -> Array:
        """The moments subtract each series' average, and the covariates' part of the outcome."""
        n_periods, n_averages = self._shape[1], np.prod(self._shape)
        fitted = np.zeros((len(block), len(block.series) * n_periods, len(self.params)))
        fitted[:, self._first * n_periods :, :n_averages] = np.eye(n_averages)
        if self._groups:
            own = self._slope_slice(block.cohort if block.cohort in self._groups else None)
            fitted[:, :n_periods, own] = np.stack(block.covariates, axis=2) - self._level[1:].T
        return fitted

    def as_published(self) -> tuple[FirstStageFit, bool]:
        """The paper's variance takes the averages as known."""
        return self, True


def _describe(panel: Panel, averages: Array) -> Description:
    names = (panel.names.outcome, *panel.names.covariates)[-averages.shape[1] :]
    signal = strength(panel, averages)
    return Description(
        details={"Factors": f"{len(names)} (averages)"},
        notes=(
            f"The factors are the never-treated averages of {listing(names, 10)}.",
            signal.note(),
        ),
        notices=tuple(signal.notices()),
        factor_names=tuple(f"mean {name}" for name in names),
    )


def _require_distinct(factors: Array, averages: Array) -> None:
    size = np.linalg.norm(averages, axis=1)
    if np.linalg.matrix_rank(factors / np.where(size > 0, size, 1), tol=1e-9) < len(averages):
        raise InputError(
            "The never-treated averages are constant or collinear before the first cohort, so they "
            "cannot serve as factors. Leave out covariates whose average does not move over time."
        )
