"""One rule for thin samples: add to the sandwich what it is expected to miss.

    variance = sandwich + max(0, V - E),

where V is an estimate's variance under a working model of the errors, and E is the sandwich's mean
under that model. The conditional covariance follows the same rule, with a sandwich that leaves out
the treated clusters. See "Thin samples" in docs/maths.md.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...factors.fit import FirstStageFit
from ...factors.masked.fit import MaskedFit
from ...imputation.forecasts import StackedFit
from ...imputation.linearised import n_series
from ...imputation.masked import effects_for
from ...panel import limits
from ...panel.core import Panel
from ...tools.linalg import Array, as_dense
from ..aggregates.averages import Averages
from ..estimates import Estimates, Sandwich, is_few, is_one_cluster, quickest
from ..estimation import TreatedClusters, estimate
from .controls import Controls
from .expectation import Conditional, Expectation, Exposures, Targets, expectation
from .paths import UnitPaths
from .working_model import WorkingModel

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


class ThinRule(Sandwich):
    """An estimate with at least 30 effective clusters on each side keeps the plain sandwich."""

    def __init__(
        self,
        panel: Panel,
        fit: FirstStageFit,
        analytic: Estimates | None = None,
        learned: "ThinRule | None" = None,
    ) -> None:
        """`learned` is a rule for the same units, whose working model this one shares."""
        self._panel, self._fit, self._given, self._learned = panel, fit, analytic, learned

    @cached_property
    def _analytic(self) -> Estimates:
        """The sandwich that the rule is worked out for. A bootstrap stands in for it."""
        return self._given or estimate(self._panel, self._fit, "robust")

    @cached_property
    def controls(self) -> Controls:
        """The controls in each region and period."""
        return Controls.of(self._panel)

    @cached_property
    def _behind(self) -> Array:
        """For each cell, the highest concentration of the controls that it rests on."""
        panel, fit, behind = self._panel, self._fit, self.controls.behind()
        if isinstance(fit, StackedFit) and panel.design.pooled:  # An earlier start has fewer.
            numbers = fit.cell_origins(panel.treated)
            for origin in fit.origins[1:]:
                design = replace(panel.design, anticipation=origin.design.anticipation)
                own = Controls.of(replace(panel, design=design).with_groups(panel.groups)).behind()
                behind = np.where(numbers == origin.lead // fit.horizon, own, behind)
        return behind.ravel()

    @property
    def on_one_control(self) -> Array:
        """Groups × periods flags of the cells that rest on a single control cluster somewhere."""
        return is_one_cluster(self._behind.reshape(-1, self._panel.design.n_periods))

    @cached_property
    def model(self) -> WorkingModel:
        """The working model, which is learned when a thin estimate first needs it."""
        if self._learned is not None:
            return self._learned.model
        paths = UnitPaths.of(self._fit, self._panel.design, self.controls.n_units)
        width = n_series(self._fit, self._panel.treated[0].mean) * self._panel.design.n_periods
        return WorkingModel.of(self._panel, paths, width)

    @property
    def sees_noise(self) -> bool:
        """Whether any residual shows the errors' size. Many controls' moments say so at once."""
        moments = self._analytic.covariance.variances()[self._analytic.width :]
        return bool(moments.any() and not is_few(self._behind).any()) or self.model.measured

    @property
    def uses_up_controls(self) -> bool:
        """Whether the fitted paths leave the controls no residual in any period."""
        residual_df = np.maximum(self.controls.n_units - 1, 0).sum(axis=0).max()
        fit = self._fit
        fits_paths = fit.n_fitted_paths or fit.factors(fit.params).size
        return bool(fits_paths and residual_df <= fit.n_fitted_paths)

    @property
    def _regional(self) -> int:
        """The position among the parameters from which they are the regions' period effects."""
        if isinstance(self._fit, MaskedFit) and self._panel.names.regions is not None:
            return self._fit.coordinates.slopes.stop
        return len(self._fit.params)

    def has_thin_cells(self, estimates: Estimates) -> bool:
        """Whether any cell needs the working model, as it does with few clusters on a side."""
        if estimates.cov_type == "conditional":
            return True
        thin = is_few(np.maximum(estimates.support.each[estimates.size_of], self._behind))
        return bool(thin[estimates.cell_weights.ravel() > 0].any())

    def sides(self, averages: Averages, rows: Array) -> ThinFlags:
        """Where each row is thin."""
        if b"sides" not in averages.memo:
            averages.memo[b"sides"] = self._sides(averages)
        return ThinFlags(*(flags[rows] for flags in averages.memo[b"sides"]))

    def _sides(self, averages: Averages) -> ThinFlags:
        estimates, weights, gradient = averages.estimates, averages.weights, averages.gradient
        treated = is_few(averages.concentration)
        if averages.fixed:
            treated = weights @ is_few(estimates.support.each[estimates.size_of]) > 0
        treated = treated | (estimates.cov_type == "conditional")
        few = is_few(self._behind)
        stage = weights @ few > 0
        if few.any():
            # A parameter of the first stage has no cells, and rests on all the controls. The
            # regions' period effects keep the sandwich, since no result reports them.
            periods = np.arange(estimates.cells.size, estimates.first_size)[self._regional :]
            stage |= (weights.sum(axis=1) == 0) & (abs(gradient[:, periods]).sum(axis=1) == 0)
        # A cohort's own slopes are parameters of the first stage that rest on its units alone.
        small = estimates.cohorts[is_few(estimates.support.treated)]
        slopes = [at for (cohort, _), at in estimates.slopes.items() if cohort in small]
        if slopes:
            on_slopes = gradient[:, estimates.cells.size + np.array(slopes)]
            stage |= abs(on_slopes).sum(axis=1) > 0
        return ThinFlags(treated, stage)

    def covariance(self, averages: Averages, rows: Array) -> Array:
        """Rows × rows: sandwich + max(0, V - E) for the thin rows, and the sandwich for the others.

        `blend` gives each thin row's weights on its sandwich and on V. The additions to two rows
        are as correlated as their errors under the working model.
        """
        sides = self.sides(averages, rows)
        if not (thin := sides.thin).any():
            return super().covariance(averages, rows)
        weights = self._blend(averages, rows[thin])
        gradient, scale = self.scaled(averages, rows)
        gradient = _times(~thin, gradient) + _times(thin, quickest(averages.gradient[rows]))
        scale[thin] = np.where(np.isnan(weights.on_model), np.nan, 1)
        # Many controls show their own noise, with their usual factor.
        on_treated = np.ones(len(rows))
        on_treated[thin] = np.sqrt(weights.on_sandwich)
        usual_factor = np.sqrt(1 / max(1 - averages.estimates.support.controls, 1e-9))
        on_stage = np.where(thin & ~sides.stage, usual_factor, on_treated)
        spread = averages.estimates.sandwich(
            quickest(_times(on_stage, gradient)), quickest(_times(on_treated, gradient))
        )
        root = np.sqrt(weights.on_model)
        added = self._expected(averages, rows[thin]).covariance * np.outer(root, root)
        spread[np.ix_(thin, thin)] += added
        return self.finished(averages, gradient, spread, scale)

    def df(self, averages: Averages, rows: Array) -> Array:
        """Satterthwaite's for the thin rows."""
        df, thin = super().df(averages, rows), self.sides(averages, rows).thin
        if thin.any():
            df[thin] = self._blend(averages, rows[thin]).df
        return df

    def _blend(self, averages: Averages, rows: Array) -> Blend:
        support, expected = averages.estimates.support, self._expected(averages, rows)
        # As in Welch's test, many controls add variance in proportion to their concentration.
        controls_variance = support.controls / np.maximum(averages.concentration[rows], 1e-9)
        controls_variance = np.where(self.sides(averages, rows).stage, 0, controls_variance)
        weights = blend(
            expected, self.model, averages.n_restrictions, controls_variance, support.controls
        )
        if self.uses_up_controls or support.n_clusters < 2:
            weights = weights._replace(on_model=np.full(len(rows), np.nan))
        return weights._replace(df=np.clip(weights.df, 1, max(support.n_clusters - 1, 1)))

    def _expected(self, averages: Averages, rows: Array) -> Expectation:
        """It is kept, since its covariance and its degrees of freedom are both wanted."""
        # A regression's residuals depend on all its coefficients.
        whole = rows if averages.estimates.second_stage is None else np.arange(len(averages.values))
        if (key := whole.tobytes()) not in averages.memo:
            averages.memo[key] = self._expect(averages, whole)
        covariance, *by_row = expected = averages.memo[key]
        if whole is rows:
            return expected
        return Expectation(covariance[np.ix_(rows, rows)], *(part[rows] for part in by_row))

    def _expect(self, averages: Averages, rows: Array) -> Expectation:
        panel, estimates = self._panel, self._analytic
        assert estimates.link is not None
        gradient, with_stage = averages.gradient[rows], self.sides(averages, rows).stage
        slopes = as_dense(gradient[:, estimates.cells.size : estimates.first_size])
        bread, conditional = estimates.link.bread, None
        if averages.estimates.cov_type == "conditional":
            on_moments = estimates.on_moments(gradient) / self._fit.moment_scale()
            conditional = Conditional(TreatedClusters.of(panel), on_moments * ~with_stage[:, None])
        if with_stage.any():
            slopes = (slopes + estimates.through_stage(gradient)) * with_stage[:, None]
            limits.check_dense(bread.shape[1])
            bread = as_dense(bread)
        else:
            slopes, bread = slopes[:, :0], np.zeros((0, 0))
        row_of, on_cells, shares = _parts(averages, rows)
        limits.check_dense(len(row_of))
        on_moments = slopes @ bread * self._fit.score_scale
        scores = np.hstack([np.arange(len(rows))[:, None] == row_of, on_moments])
        # The observed outcome, which a percentage has as a last series, is not imputed.
        cells = np.arange(estimates.cells.size).reshape(len(estimates.cells), -1)
        on_cells = on_cells[:, cells[:, : len(self.model.covariance)].ravel()]
        on_cells.sum_duplicates()
        second_stage = estimates.second_stage
        targets = Targets(row_of, on_cells, shares, with_stage, scores, second_stage, conditional)
        groups = {
            group.mean.group: (g, group.cell_weights) for g, group in enumerate(panel.treated)
        }
        imputer = effects_for(self._fit, panel.design)
        exposures = Exposures(imputer, panel.design, groups, self.model, targets)
        unscaled = bread / self._fit.moment_scale() if bread.size else bread
        return expectation(panel, exposures, slopes, unscaled)


def _parts(averages: Averages, rows: Array) -> tuple[Array, sparse.csc_array, sparse.csc_array]:
    """Each part's row, its gradient and its weights on the cells, which sum to one.

    An average is one part, unless its weights are fixed. Each group then has its own.
    """
    weights = averages.weights[rows]
    if not averages.fixed or averages.estimates.cov_type == "conditional":
        return (
            np.arange(len(rows)),
            sparse.csc_array(averages.gradient[rows]),
            sparse.csc_array(weights),
        )
    row, cell, weight = sparse.find(weights)
    keys = np.column_stack([row, averages.estimates.size_of[cell]])
    keys, part = np.unique(keys, axis=0, return_inverse=True)
    weights = sparse.csr_array((weight, (part.ravel(), cell)), (len(keys), weights.shape[1]))
    shares = _times(1 / weights.sum(axis=1), weights)
    return keys[:, 0], averages.gradient_under(weights, rows[keys[:, 0]]).tocsc(), shares.tocsc()


def _times(factors: Array, matrix: Any) -> Any:
    """Each row of a sparse or dense matrix times its factor."""
    if isinstance(matrix, np.ndarray):
        return factors[:, None] * matrix
    return sparse.csr_array(matrix.multiply(1.0 * factors[:, None]))
