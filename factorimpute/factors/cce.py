"""Common correlated effects: never-treated averages stand in for the factors."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ..exceptions import IdentificationWarning, InputError, Notice
from ..panel import limits
from ..panel.blocks import Block
from ..panel.core import Panel
from ..tools.linalg import Array, side_by_side, solve
from ..tools.messages import count, listing, text
from .base import FirstStage
from .complete.second_moments import (
    SecondMoments,
    fit_slopes,
    means_of,
    second_moments,
    slope_derivatives,
    slope_moments,
)
from .fit import Description, FirstStageFit

#: The most leverage that the averages' noise may give an imputed period, on average.
MOST_NOISE_LEVERAGE = 25


@dataclass(frozen=True)
class CCE(FirstStage):
    """The C²ED² estimator of Brown, Butts and Westerlund."""

    slopes: str = "pooled"
    averages: str = "all"
    uses_covariates = imputes_covariates = averages_controls = True
    name = "Common correlated effects"
    short_name = "CCE"

    @property
    def uses_control_outcomes(self) -> bool:  # type: ignore[override]
        """Unless only the covariates are averaged."""
        return self.averages == "all"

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
        return CCEFit.of(panel, first, by_cohort=self.slopes == "cohort")


@dataclass(eq=False)
class CCEFit(FirstStageFit):
    """The averages, series by series, and then the slopes."""

    params: Array
    #: Series × periods: each series' level, which a constant factor absorbs. Removing it first
    #: keeps precision.
    level: Array
    #: The first series that is averaged, and periods × K: a basis for the pre-periods' paths.
    first: int
    projection: Array
    #: For each cohort with its own slopes, or None for all: its moments over the controls' weight.
    groups: Mapping[int | None, SecondMoments]
    description: Description = field(default_factory=Description)

    period_effects = False
    common_known = common_loadings = imputes_covariates = True

    def __post_init__(self) -> None:
        self._shape, self._n_slopes = self.level[self.first :].shape, len(self.level) - 1
        self._n_averages = self.level[self.first :].size
        keys = [(cohort, j) for cohort in self.groups for j in range(self._n_slopes)]
        self.slopes = {key: self._n_averages + at for at, key in enumerate(keys)}

    @classmethod
    def of(cls, panel: Panel, first: int, by_cohort: bool) -> "CCEFit":
        """Average the never-treated, and then fit the slopes given those averages."""
        design, means = panel.design, means_of(panel.controls.mean)[0]
        level = design.twoway * means.mean(axis=1, keepdims=True) * np.ones(design.n_periods)
        averages, projection = (means - level)[first:], design.free_before_treatment
        groups = _slope_groups(panel, level, by_cohort) if len(means) > 1 else {}
        factors, params = projection.T @ averages.T, averages.ravel()
        _require_distinct(factors, averages)
        labels = [*panel.names.periods, "never"]
        for cohort, moments in groups.items():
            who = (
                "the pre-treatment periods" if cohort is None else f"cohort {text(labels[cohort])}"
            )
            params = np.append(params, fit_slopes(moments, factors, who))
        description = Description() if panel.quiet else _describe(panel, averages.T)
        return cls(params, level, first, projection, groups, description)

    def _slope_slice(self, key: int | None) -> slice:
        return slice(self.slopes[key, 0], self.slopes[key, 0] + self._n_slopes)

    def moments(self, params: Array, block: Block) -> Array | None:
        """Never-treated deviations from the averages, and every unit's slope moments."""
        if not (block.never_treated or self.groups):
            return None
        rows = np.zeros((len(block), len(params)), order="F")
        if block.never_treated:
            series = [
                values - level for values, level in zip(block.series, self.level, strict=True)
            ]
            n_averages = self._n_averages
            rows[:, :n_averages] = side_by_side(series[self.first :]) - params[:n_averages]
        if self.groups:
            key = block.cohort if block.cohort in self.groups else None
            own = self._slope_slice(key)
            factors = self.projection.T @ self.factors(params)
            rows[:, own] = slope_moments(self.groups[key].coordinates(block), params[own], factors)
        return rows

    def jacobian(self, params: Array, panel: Panel) -> Array:
        """The analytic derivative of the mean moments."""
        jacobian = -np.eye(len(params))
        factors = self.projection.T @ self.factors(params)
        for key, moments in self.groups.items():
            own = self._slope_slice(key)
            jacobian[own, own], in_factors = slope_derivatives(moments, params[own], factors)
            in_averages = (self.projection @ in_factors).transpose(0, 2, 1)
            jacobian[own, : self._n_averages] = in_averages.reshape(self._n_slopes, -1)
        return jacobian

    def bread(self, jacobian: Array) -> Array:
        """Invert by blocks, which is exact whatever the variables' units."""
        cut, bread = self._n_averages, -np.eye(len(jacobian))
        right = np.hstack([jacobian[cut:, :cut], np.eye(len(jacobian) - cut)])
        bread[cut:] = solve(jacobian[cut:, cut:], right)
        return bread

    def factors(self, params: Array) -> Array:
        """The averages."""
        return params[: self._n_averages].reshape(self._shape).T

    def factors_jacobian(self, params: Array) -> Array:
        """Each entry of the factors is one parameter."""
        return np.eye(self._n_averages, len(params)).reshape(*self._shape, -1).transpose(1, 0, 2)

    def offset_jacobian(self, params: Array, block: Block) -> Array:
        """The total effect imputes the outcome as it stands."""
        return np.zeros((self._shape[1], len(params)))

    @property
    def n_fitted_paths(self) -> float:
        """The averages are each series' own period effects, so they fit nothing more."""
        return 0

    def fitted_jacobian(self, block: Block) -> Array:
        """The moments subtract each series' average, and the covariates' part of the outcome."""
        n_periods, n_averages = self._shape[1], self._n_averages
        fitted = np.zeros((len(block), len(block.series) * n_periods, len(self.params)))
        fitted[:, self.first * n_periods :, :n_averages] = np.eye(n_averages)
        if self.groups:
            own = self._slope_slice(block.cohort if block.cohort in self.groups else None)
            fitted[:, :n_periods, own] = np.stack(block.covariates, axis=2) - self.level[1:].T
        return fitted

    def as_published(self) -> tuple[FirstStageFit, bool]:
        """The paper's variance takes the averages as known."""
        return self, True


def _slope_groups(panel: Panel, level: Array, by_cohort: bool) -> dict[int | None, SecondMoments]:
    centres = {cohort: (level, np.zeros(0)) for cohort in panel.groups}
    scaled: dict[int | None, SecondMoments] = {
        cohort: replace(m, series=m.series * panel.groups[cohort].weight / panel.controls.weight)
        for cohort, m in second_moments(panel, panel.design.free_before_treatment, centres).items()
    }
    if by_cohort:
        return scaled
    series = np.sum([moments.series for moments in scaled.values()], axis=0)
    return {None: replace(scaled[panel.design.n_periods], series=series)}


def _describe(panel: Panel, averages: Array) -> Description:
    """With a warning if the averages are noise, or if imputing leans on a part of them that is."""
    names = (panel.names.outcome, *panel.names.covariates)[-averages.shape[1] :]
    ratios, noise, leverage = strength(panel, averages)
    notes = (
        f"The factors are the never-treated averages of {listing(names, 10)}.",
        "Strength of the averages before treatment, as signal over sampling noise: "
        f"{', '.join(f'{ratio:,.1f}' for ratio in ratios)}. Pure noise gives up to {noise:.1f}. "
        f"Leverage from noise: {leverage:,.1f}.",
    )
    details = {"Factors": f"{len(names)} (averages)"}
    description = Description(details, notes, (), tuple(f"mean {name}" for name in names))
    if ratios[0] <= noise:
        cause = "the never-treated averages move no more than their sampling noise would"
    elif leverage > MOST_NOISE_LEVERAGE:
        cause = (
            "the averages are nearly collinear, and imputing extrapolates from differences between "
            f"them that are mostly sampling noise (leverage {leverage:,.0f}, above "
            f"{MOST_NOISE_LEVERAGE})"
        )
    else:
        return description
    finding = f"Weak identification: before the first cohort, {cause}. Estimates may be far off."
    advice = "Check res.counterfactual(), and use fewer covariates or another method."
    weak = Notice(IdentificationWarning, "weak averages", finding, advice)
    return replace(description, notices=(weak,))


def _require_distinct(factors: Array, averages: Array) -> None:
    size = np.linalg.norm(averages, axis=1)
    if np.linalg.matrix_rank(factors / np.where(size > 0, size, 1), tol=1e-9) < len(averages):
        raise InputError(
            "The never-treated averages are constant or collinear before the first cohort, so they "
            "cannot serve as factors. Leave out covariates whose average does not move over time."
        )


def strength(panel: Panel, averages: Array) -> tuple[Array, float, float]:
    """How well the periods before the first cohort tell the periods × `averages` apart.

    First, for each independent combination of them, its sum of squares over that of its noise. Then
    the ratio that the strongest would seldom exceed if all were noise. Last, the part of a treated
    period's leverage that rests on noise, averaged over the treated cells.
    """
    design, n_averages = panel.design, averages.shape[1]
    basis, never = design.free_before_treatment, design.n_periods
    moments = second_moments(panel, basis, {never: means_of(panel.controls.mean)})[never]
    before = basis.T @ averages
    size = np.linalg.norm(before, axis=0)
    root = np.linalg.qr(before / size)
    sampling_covariance = moments.series[-n_averages:, :, -n_averages:] / max(
        panel.controls.effective_units - 1, 1
    )
    whiten = np.linalg.inv(root.R) / size[:, None]

    def noise_outside(directions: Array) -> Array:
        maker = np.eye(len(basis.T)) - directions @ directions.T
        return whiten.T @ np.einsum("ij,aibj->ab", maker, sampling_covariance) @ whiten

    noise_in_averages = noise_outside(root.Q[:, :0])
    noise_shares = np.linalg.eigvalsh(noise_in_averages)
    # Sampling error within the averages' span only turns them, so the leverage leaves it out.
    if residual_df := len(basis.T) - n_averages:
        noise_in_averages = noise_outside(root.Q) * len(basis.T) / residual_df
    weights = design.within(design.common_pre_periods) @ averages @ whiten
    cells = sum(group.weight * (np.arange(never) >= group.mean.cohort) for group in panel.treated)
    leverage = np.average(
        np.einsum("ta,ab,tb->t", weights, noise_in_averages, weights), weights=cells
    )
    noise = (1 + np.sqrt(n_averages / len(basis.T))) ** 2
    return 1 / np.maximum(noise_shares, 1e-12), float(noise), float(leverage)
