"""One rule for thin samples: add to the sandwich what it is expected to miss.

    variance = sandwich + max(0, V - E),

where V is an estimate's variance under a working model of the errors, and E is the sandwich's mean
under that model. The conditional covariance follows the same rule, with a sandwich that leaves out
the treated clusters. See "Thin samples" in docs/maths.md.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...exceptions import Unavailable
from ...factors.fit import Bread, FirstStageFit
from ...factors.masked.fit import MaskedFit
from ...panel import limits
from ...tools.linalg import Array, BlockMatrix
from ..cells import is_few, is_one_cluster
from ..estimates import Estimate, Sandwich, Uncertainty
from ..targets import Averages, Target
from .controls import Controls, behind
from .expectation import Expectation, StageErrors, expectation
from .exposures import Conditional, Exposures
from .working_model import Learner, WorkingModel

#: A floor for divisors that are squared shares of V.
_NEARLY_ZERO = 1e-30


class Blend(NamedTuple):
    """Each row's variance is `on_sandwich` times its sandwich, plus `on_model` times V."""

    on_sandwich: Array
    on_model: Array
    df: Array


def blend(
    expected: Expectation,
    model: WorkingModel,
    n_restrictions: int,
    from_many: Array,
    concentration: float,
) -> Blend:
    """The weights and the degrees of freedom, from E and its variance as shares of V.

    Many controls are left out of both V and E. `from_many` is then their variance over V, and
    `concentration` is one over their effective number.
    """
    variance = np.diag(expected.covariance)
    # A row that is zero by construction has nothing but rounding in V and E.
    rounding = np.sqrt(np.finfo(float).eps * np.abs(expected.scatter))
    variance = np.where(variance > rounding, variance, np.inf)
    shown = np.maximum(expected.shown, 0) / variance
    scatter = np.maximum(expected.scatter, 0) / variance / variance
    from_controls = np.clip(expected.from_controls / variance / variance, 0, scatter)
    if model.measured:
        on_sandwich, on_model = for_joint_test(missed_share(shown), shown, scatter, n_restrictions)
    else:
        on_sandwich, on_model = scaled_up(shown)
    added = np.nan_to_num(on_model)
    # V rests on the same residuals as the controls' part of the sandwich, so their errors add up.
    shared = on_sandwich * np.sqrt(from_controls) + added / np.sqrt(model.df)
    noise = on_sandwich**2 * (scatter - from_controls) + shared**2 + from_many**2 * concentration
    df = degrees_of_freedom(on_sandwich * shown + added + from_many, noise)
    return Blend(on_sandwich, on_model, df)


def missed_share(shown: Array) -> Array:
    """max(0, V - E) / V: the multiple of V that is added to each row's sandwich. `shown` is E/V."""
    return np.maximum(1 - shown, 0)


def degrees_of_freedom(mean: Array, half_variance: Array) -> Array:
    """Satterthwaite's ν = 2 E[v]² / Var(v), for each row's estimated variance v."""
    return mean**2 / np.maximum(half_variance, _NEARLY_ZERO)


def for_joint_test(
    missed: Array, shown: Array, scatter: Array, n_restrictions: int
) -> tuple[Array, Array]:
    """The weights on the sandwich and on V in λ(sandwich + `missed` V) + (1 - λ)V.

    λ = ν / (ν + k - 1), with ν the sandwich's own degrees of freedom and k the restrictions. So λ
    is 1 for one restriction. With more, a few clusters would leave the covariance nearly singular.
    """
    df = degrees_of_freedom(shown, scatter)
    weight = df / (df + n_restrictions - 1) if n_restrictions > 1 else np.ones(len(shown))
    return weight, weight * missed + 1 - weight


def scaled_up(shown: Array) -> tuple[Array, Array]:
    """sandwich × V / E, for a model that has a shape but no size.

    That is the factor C / (C - 1). It is 2 for two clusters, and fewer have no standard error.
    """
    return 1 / np.clip(shown, 0.5, 1), np.where(shown > 0.5 - 1e-9, 0.0, np.nan)


class ThinFlags(NamedTuple):
    """Flags of the rows that rest on few treated clusters, and on few in the first stage."""

    treated: Array
    stage: Array

    @property
    def thin(self) -> Array:
        """Either."""
        return self.treated | self.stage


@dataclass(frozen=True, eq=False)
class ThinRule(Sandwich):
    """An estimate with at least 30 effective clusters on each side keeps the plain sandwich."""

    learner: Learner = field(kw_only=True)
    #: Whether the sandwich leaves out the treated clusters, so that the model supplies their noise.
    conditional: ClassVar[bool] = False

    @cached_property
    def other_groupings(self) -> list[Sandwich]:
        """Each has its own working model."""
        parts = self.panel.other_groupings, self.stage.other_groupings, self.learner.other_groupings
        return [
            replace(self, panel=panel, stage=stage, learner=learner)
            for panel, stage, learner in zip(*parts, strict=True)
        ]

    @property
    def model(self) -> WorkingModel:
        """The working model."""
        return self.learner.model

    @property
    def controls(self) -> Controls:
        """The controls in each region and period."""
        return Controls.of(self.learner.panel)

    @property
    def _fit(self) -> FirstStageFit:
        return self.cells.imputation.imputer.fit

    @cached_property
    def behind(self) -> Array:
        """Groups × periods: the highest concentration of the controls that each cell rests on."""
        panel, imputation = self.panel, self.cells.imputation
        highest = behind(panel, self.cells)
        for origin in imputation.origins[1:] if panel.design.pooled else ():  # These have fewer.
            design = replace(panel.design, anticipation=origin.design.anticipation)
            own = behind(replace(panel, design=design), self.cells)
            highest = np.where(self.cells.origins == imputation.number(origin), own, highest)
        return highest

    @property
    def on_one_control(self) -> Array:
        """Groups × periods flags of the cells that rest on a single control cluster somewhere."""
        return is_one_cluster(self.behind)

    @property
    def sees_noise(self) -> bool:
        """Whether any residual shows the errors' size. Many controls' moments say so at once."""
        moments = any(piece.values.any() for piece in self.stage.controls.pieces)
        shown = moments and not self.is_exact and not is_few(self.behind).any()
        return shown or self.model.measured

    @property
    def uses_up_controls(self) -> bool:
        """Whether the fitted paths leave the controls no residual in any period."""
        residual_df = np.maximum(self.controls.n_units - 1, 0).sum(axis=0).max()
        fit = self._fit
        fits_paths = fit.n_fitted_paths or fit.factors(fit.params).size
        return bool(fits_paths and residual_df <= fit.n_fitted_paths)

    @property
    def has_thin_cells(self) -> bool:
        """Whether any cell needs the working model, as it does with few clusters on a side."""
        thin = is_few(np.maximum(self.support.cells, self.behind))
        return self.conditional or bool(thin[self.cells.cell_weights > 0].any())

    def sides(self, estimate: Estimate) -> ThinFlags:
        """Where each row is thin."""
        target, support, fit = estimate.target, self.support, self._fit
        treated = is_few(estimate.concentration)
        if target.fixed:
            treated = target.reach @ is_few(support.cells).ravel() > 0
        few = is_few(self.behind).ravel()
        stage = target.reach @ few > 0
        if few.any():
            # A parameter of the first stage has no cells, and rests on all the controls. The
            # regions' period effects keep the sandwich, since no result reports them.
            is_parameter = target.reach.sum(axis=1) == 0
            if isinstance(fit, MaskedFit) and self.panel.names.regions is not None:
                regional = target.on_params[:, fit.coordinates.slopes.stop :]
                is_parameter &= abs(regional).sum(axis=1) == 0
            stage |= is_parameter
        # A cohort's own slopes are parameters of the first stage that rest on its units alone.
        small = self.cells.cohorts[is_few(support.treated)]
        slopes = self.cells.imputation.slopes
        if own := [at for (cohort, _), at in slopes.items() if cohort in small]:
            stage |= abs(target.on_params[:, own]).sum(axis=1) > 0
        return ThinFlags(treated | self.conditional, stage)

    def errors(self, estimate: Estimate, n_restrictions: int) -> Uncertainty:
        """sandwich + max(0, V - E) for the thin rows, and the sandwich for the others.

        `blend` gives each thin row's weights on its sandwich and on V, and its degrees of freedom.
        The additions to two rows are as correlated as their errors under the working model.
        """
        sides, support = self.sides(estimate), self.support
        if not (thin := sides.thin).any():
            return super().errors(estimate, n_restrictions)
        if "expected" not in estimate.memo:
            estimate.memo["expected"] = self._expected(estimate, sides)
        expected = estimate.memo["expected"]
        # As in Welch's test, many controls add variance in proportion to their concentration.
        from_many = support.controls / np.maximum(estimate.concentration, 1e-9) * ~sides.stage
        weights = blend(expected, self.model, n_restrictions, from_many[thin], support.controls)
        if self.uses_up_controls or support.n_clusters < 2:
            weights = weights._replace(on_model=np.full(thin.sum(), np.nan))
        df = self.adjustment(estimate.concentration)[1]
        df[thin] = np.clip(weights.df, 1, max(support.n_clusters - 1, 1))

        scaled, factor = self.with_factors(estimate, ~thin)
        factor[thin] *= np.where(np.isnan(weights.on_model), np.nan, 1)
        on_direct = np.ones(len(thin))
        on_direct[thin] = np.sqrt(weights.on_sandwich)
        # Many controls show their own noise, with their usual factor.
        usual_factor = np.sqrt(1 / max(1 - support.controls, 1e-9))
        on_stage = np.where(thin & ~sides.stage, usual_factor, on_direct)
        spread, root = self.spread(scaled, on_direct, on_stage), np.sqrt(weights.on_model)
        spread[np.ix_(thin, thin)] += expected.covariance * np.outer(root, root)
        errors = Uncertainty(spread * np.outer(factor, factor) + self.added(scaled), df)
        if self.conditional or not self.model.with_jackknife:
            return errors
        return self._with_leverage(estimate, errors, sides)

    def _with_leverage(
        self, estimate: Estimate, errors: Uncertainty, sides: ThinFlags
    ) -> Uncertainty:
        """Raise thin treated sides' variances to what the treated clusters' jackknife gives.

        A fitted line passes close to the clusters with extreme terms. Their residuals then hide how
        far their effects lie from others', and the working model knows only untreated noise. With
        s the addition's share of a variance, 1/ν becomes (1 - s)/ν + s/ν₁, for Welch's ν₁.

        The jackknife of a ratio magnifies the small doses' noise. So it counts only for the share
        of the variance that is not noise, and that share has the effective number of doses as ν₁.
        """
        rows = sides.treated
        if not rows.any() or (jackknife := estimate.target.jackknife(self.panel)) is None:
            return errors
        own, variance = np.diag(jackknife), np.diag(errors.covariance)
        from_stage = Sandwich.spread(self, estimate) - Sandwich.spread(self, estimate, on_stage=0.0)
        added = self.added(estimate)
        wanted = own + np.diag(from_stage + added)
        missed = np.where(rows, np.fmax(wanted - variance, 0), 0)
        few = np.minimum(self.adjustment(estimate.concentration)[1], errors.df)
        share = missed / np.where(missed > 0, variance + missed, 1)
        if estimate.target.is_ratio:
            noise = np.diag(from_stage) * ~sides.stage + np.diag(added)
            noise[sides.thin] += np.diag(estimate.memo["expected"].covariance)
            share = rows * np.fmax(1 - noise / np.where(variance > 0, variance, np.nan), 0)
            missed = missed * share
            few = np.minimum(few, 1 / np.maximum(estimate.concentration, 1e-9))
        root = np.sqrt(missed / np.where(own > 0, own, np.inf))
        df = 1 / ((1 - share) / errors.df + share / few)
        return Uncertainty(errors.covariance + jackknife * np.outer(root, root), df)

    def _expected(self, estimate: Estimate, sides: ThinFlags) -> Expectation:
        """For the thin rows. A regression's residuals depend on all its coefficients, though."""
        thin = np.flatnonzero(sides.thin)
        target, rows = estimate.target.take(thin), thin
        if target is None:
            target, rows = estimate.target, np.arange(len(estimate.values))
        with_stage, (row_of, parts) = sides.stage[rows], self._parts(target)
        on_moments = np.zeros((len(rows), 0))
        if with_stage.any() or self.conditional:
            on_moments = self.stage.bread.after(estimate.slopes[rows])
        conditional = None
        if self.conditional:
            conditional = Conditional(self.stage.treated, on_moments * ~with_stage[:, None])
        stage = self._stage_errors if with_stage.any() else _NO_STAGE
        on_moments = on_moments[:, : stage.bread.shape[1]] * with_stage[:, None]
        scaled = on_moments * stage.bread.scale * self._fit.score_scale
        scores = np.hstack([np.arange(len(rows))[:, None] == row_of, scaled])
        exposures = Exposures(
            self.cells.imputation, self.model, parts, row_of, with_stage, scores, conditional
        )
        covariance, *by_row = expectation(self.panel, exposures, on_moments, stage)
        at = np.searchsorted(rows, thin)
        return Expectation(covariance[np.ix_(at, at)], *(part[at] for part in by_row))

    @property
    def _stage_errors(self) -> StageErrors:
        """They cost periods cubed for each unit, and are the same for every estimate."""
        stage = self.stage
        if "errors" not in stage.memo:
            exposures = Exposures.of_moments(stage.imputation, self.model, stage.bread.shape[1])
            stage.memo["errors"] = StageErrors.of(stage.panel, exposures, stage.bread)
        return stage.memo["errors"]

    def _parts(self, target: Target) -> tuple[Array, Target]:
        """Each part's row, and the parts. An average is one part, unless its weights are fixed.

        Each group then has its own, or each cell if the cells of a group differ in their units.
        """
        if self.conditional or not (target.fixed and isinstance(target, Averages)):
            return np.arange(len(target.values)), target
        design = self.panel.design
        place = target.cell if design.by_cell else target.cell // design.n_periods
        keys, part = np.unique(np.column_stack([target.row, place]), axis=0, return_inverse=True)
        if len(keys) > limits.DENSE:
            raise Unavailable(
                f"Fixed weights on {len(keys):,} cells with few treated units each are above the "
                f"limit of {limits.DENSE:,}. Give fewer cohorts a weight, or use coarser periods."
            )
        totals = np.bincount(part.ravel(), target.weight)[part.ravel()]
        parts = replace(target, n_rows=len(keys), row=part.ravel(), weight=target.weight / totals)
        return keys[:, 0], replace(parts.times(totals), given_concentration=0.0)


#: For estimates whose first stage rests on many controls, and so keeps the sandwich.
_NO_STAGE = StageErrors(Bread.whole(np.zeros((0, 0))), BlockMatrix((0, 0), {}))


class ConditionalRule(ThinRule):
    """The covariance for the treated clusters' own effects, and not for a population's mean."""

    cov_type, conditional = "conditional", True

    def spread(self, estimate: Estimate, on_direct: Any = 1.0, on_stage: Any = 1.0) -> Array:
        """Σ ψψ' over the other clusters."""
        on_moments = self.stage.bread.on_moments(estimate.slopes) * np.reshape(on_stage, (-1, 1))
        return self.stage.controls.of(on_moments)
