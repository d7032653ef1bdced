"""Each cluster's errors when it is imputed as if it had a treated unit's cells."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...exceptions import InputError
from ...factors.as_if import Impute, Timing, as_if_errors, folds
from ...factors.base import FirstStage
from ...factors.registry import configure
from ...imputation.effects import Imputation
from ...imputation.imputer import Imputer, imputable, imputer_for
from ...imputation.solution import FAILURES, Solution, solve, with_forecasts
from ...inference.fitted import Fitted
from ...inference.placebos import Placebos, mean_gaps, with_placebos
from ...inference.thin.controls import Controls
from ...inference.thin.paths import BySize
from ...inference.unit_level import forecast_errors
from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.design import Design
from ...panel.scores import ClusterSums
from ...sample.settle import as_settled
from ...sample.sizes import shows_noise
from ...tools.linalg import Array

#: Up to this many control clusters, as with the states of a country, each is left out by itself.
#: More are left out in so many folds. Each costs a refit, which still has nine tenths of them.
_ONE_BY_ONE, _FOLDS = 60, 10
#: A fit loses a few of the outcome's sixteen digits.
_ROUNDING = 1e-11


class Errors(NamedTuple):
    """Each array has an entry for each cluster. One with units on both sides stands twice."""

    labels: Array
    treated: Array
    sizes: Array
    regions: Array
    #: Clusters × periods: the concentration of the controls that it was imputed from.
    concentration: Array
    #: Clusters × timings × periods: its mean errors, and NaN where it has no cell. Then the weight
    #: behind each.
    errors: Array
    cell_sizes: Array

    def by_size(self, fitted: Fitted, timing: int, cohort: int) -> BySize:
        """How the errors after treatment fall with size.

        The controls' own errors show that, unless clusters have units whose differences do.
        """
        if (clusters := fitted.thin_rule.model.clusters) and clusters.by_size:
            return clusters.by_size
        late = self.errors[~self.treated, timing, cohort:]
        seen = np.isfinite(late).any(axis=1)
        return BySize.of(np.nanmean(late[seen] ** 2, axis=1), self.sizes[~self.treated][seen])


def control_errors(
    fitted: Fitted, timings: list[Timing], kind: str, leads: range | None
) -> Errors | None:
    """Each fold of controls is imputed by a refit without it. None if no refit succeeds."""
    stage, parts = configure(fitted.stage, **fitted.description.choices), []
    own_kind = "held_out" if fitted.fit.interpolates else "fitted"
    misfit = _imputing(stage, fitted.solution, own_kind, None)
    n_folds = _ONE_BY_ONE if fitted.sample.n_clusters[1] <= _ONE_BY_ONE else _FOLDS
    for others, fold in folds(fitted.sample, misfit, timings[0], n_folds):
        fold = fold.map(lambda block: block.keep(_has_size(fitted.sample.design, block)))
        if not fold.sum(len):
            continue
        with suppress(*FAILURES):
            rest = solve(stage, others)
            impute = partial(
                _as_settled, _imputing(stage, rest, kind, leads), as_settled(others, rest.sample)
            )
            parts.append(_errors(fold, rest.sample, impute, timings, False))
    return joined(parts) if parts else None


def _has_size(design: Design, block: Block) -> Array:
    return np.logical_or(shows_noise(design, block).any(axis=1), block.size is None)


def treated_errors(fitted: Fitted, timings: list[Timing], kind: str, leads: range | None) -> Errors:
    """With no effect, the treated clusters can stand in each other's places too."""
    treated = fitted.panel.map(lambda block: [block] * (not block.never_treated))
    impute = _imputing(fitted.stage, fitted.solution, kind, leads)
    impute = partial(_as_settled, impute, as_settled(fitted.sample, fitted.sample))
    return _errors(treated, fitted.sample, impute, timings, True)


def _as_settled(impute: Impute, restrict: Callable[[Block], Block], block: Block) -> Array:
    """NaN in the cells that the sample behind `impute` has no controls for."""
    effects, view = np.full(block.outcome.shape, np.nan), restrict(block)
    if not view.never_treated:
        effects[:, : view.outcome.shape[1]] = view.where_seen(impute(view) * block.size_ratio(view))
    return effects


def joined(parts: list[Errors]) -> Errors:
    """The clusters of all the parts."""
    return Errors(*map(np.concatenate, zip(*parts, strict=True)))


def _imputing(stage: FirstStage, solution: Solution, kind: str, leads: range | None) -> Impute:
    """From a block to its effects, and one `kind` of placebo."""
    design = solution.sample.design
    if leads is None:
        return partial(
            _effects, imputer_for(solution.fit, design).checked(), design, kind == "held_out"
        )
    return partial(_forecasts, with_forecasts(stage, solution, leads))


def _effects(imputer: Imputer, design: Design, held_out: bool, block: Block) -> Array:
    """NaN for a unit whose cells cannot give its loadings. Held out, a placebo is e / (1 - h)."""
    if held_out and imputer.fit.interpolates:
        effects = imputer.outcome_effects(block)
    else:
        effects = imputer.values(block)[:, : design.n_periods]
        if held_out:
            kept = np.where(design.untreated(block), imputer.own_weights(block), 1)
            effects = effects / np.where(np.abs(kept) > 1e-6, kept, np.nan)
    return (
        np.where(imputable(imputer.fit)(block)[:, None], effects, np.nan)
        if design.masked
        else effects
    )


def _forecasts(imputation: Imputation, block: Block) -> Array:
    effects = block.over_size(forecast_errors(imputation, block))
    if not imputation.design.masked:
        return effects
    return np.where(imputable(imputation.imputer.fit)(block)[:, None], effects, np.nan)


def _errors(
    held_out: Panel, fitted_on: Panel, impute: Impute, timings: list[Timing], treated: bool
) -> Errors:
    errors_of, n_periods = partial(as_if_errors, impute, None), held_out.design.n_periods
    lost = n_periods - fitted_on.design.n_periods
    concentration = np.pad(Controls.of(fitted_on).concentration, ((0, 0), (0, lost)))
    sums = held_out.sum(partial(_sums, errors_of, timings, concentration))
    labels, rows = sums.merge().pieces[0]
    sizes, regions = rows[:, 0], rows[:, 1]
    concentration, rest = np.split(rows[:, 2:], [n_periods], axis=1)
    totals, weights = np.split(rest.reshape(len(rows), -1, n_periods), 2, axis=1)
    errors = totals / np.where(weights > 0, weights, np.nan)
    sides, regions = np.full(len(rows), treated), (regions / sizes).round()
    return Errors(labels, sides, sizes, regions, concentration / sizes[:, None], errors, weights)


def _sums(errors_of: Any, timings: list[Timing], concentration: Array, block: Block) -> ClusterSums:
    keys = [(cohort, seen if seen is None else seen.tobytes()) for cohort, seen in timings]
    distinct = {
        k: errors_of(timing, block) for k, timing in dict(zip(keys, timings, strict=True)).items()
    }
    errors = np.hstack([distinct[key] for key in keys])
    regions = np.full(len(block), block.region)
    alike = np.column_stack([np.ones(len(block)), regions, concentration[regions]])
    relative = np.tile(block.weigh_cells(np.ones(block.outcome.shape)), len(timings))
    weights = relative * np.isfinite(errors)
    rows = block.weigh(np.hstack([alike, weights * np.nan_to_num(errors), weights]))
    return ClusterSums([(block.cluster_labels, rows)]).merge()


def treated_weights(panel: Panel) -> pd.DataFrame:
    """The weight seen in each period, for each cluster and cohort that has a treated cell."""

    def kernel(block: Block) -> list[pd.DataFrame] | None:
        if block.never_treated:
            return None
        seen = 1.0 * block.seen_cells
        keys = [block.cluster_labels, np.full(len(block), block.cohort)]
        return [pd.DataFrame(block.weigh(block.weigh_cells(seen))).groupby(keys, sort=False).sum()]

    weights = pd.concat(panel.sum(kernel)).groupby(level=[0, 1], sort=False).sum()
    after = np.arange(weights.shape[1]) >= weights.index.get_level_values(1).to_numpy()[:, None]
    return weights[(weights * after).any(axis=1)].rename_axis(["cluster", "cohort"])


def is_rounding(fitted: Fitted, mean_squares: Any) -> Array:
    """Flag the mean squared errors that are missing, or zero but for the outcome's rounding."""
    size = max(np.abs(group.mean.outcome).max() for group in fitted.panel.groups.values())
    return np.logical_not(np.sqrt(mean_squares) > _ROUNDING * size)


class PlaceboGaps(NamedTuple):
    """One cohort's effects by period, and each control's under that cohort's timing."""

    cohort: int
    treated: pd.Series
    controls: pd.DataFrame
    #: Whether the controls' gaps are scaled, since their sizes are not the cohort's.
    scaled: bool
    placebos: Placebos
    #: The number of controls left out for their fit before treatment, and the limit on that.
    n_left_out: int = 0
    mspe_limit: float | None = None


def placebo_gaps(fitted: Fitted, group: int, kind: str, horizon: int | None) -> PlaceboGaps:
    """The controls' gaps are scaled to the noise in a mean of the cohort's size."""
    cells, periods = fitted.cells, fitted.panel.names.periods
    cohort, seen = int(cells.cohorts[group]), cells.cell_weights[group] > 0
    usable = not fitted.switches_off and fitted.panel.n_clusters[1] > 1
    leads = fitted.forecast_leads(horizon, cohort=cohort) if kind == "forecast" else None
    errors = control_errors(fitted, [Timing(cohort, seen)], kind, leads) if usable else None
    if errors is None or np.isnan(errors.errors[:, 0, cohort:]).all():
        raise InputError(
            "Placebo gaps need a treatment that stays on, and never-treated controls to spare."
        )
    by_size, concentration = (
        errors.by_size(fitted, 0, cohort),
        fitted.variance.support.treated[group],
    )
    variance = by_size(cells.weights[group] * concentration) * concentration
    scale = np.sqrt(variance / by_size(errors.sizes))
    gaps = errors.errors[:, 0] * scale[:, None] * fitted.panel.treated[group].mean_sizes
    shown = np.isfinite(gaps[:, cohort:]).any(axis=1)
    effects, weights, placebos, _ = mean_gaps(
        fitted, with_placebos(fitted, kind, leads), kind, cohort
    )
    return PlaceboGaps(
        cohort,
        pd.Series(np.where(weights[group] > 0, effects[group], np.nan), periods),
        pd.DataFrame(gaps[shown].T, periods, errors.labels[shown]),
        not np.allclose(scale, 1),
        placebos,
    )


def well_fitted(fitted: Fitted, gaps: PlaceboGaps, mspe_limit: float) -> PlaceboGaps:
    """Keep the controls whose mean squared gap before treatment is within a multiple of its own."""
    n_pre = max(fitted.panel.design.pre_periods(gaps.cohort), 0)
    own = (gaps.treated.iloc[:n_pre] ** 2).mean()
    if is_rounding(fitted, own):
        raise InputError(
            "The fit leaves no error before treatment to compare the controls' with. Leave out "
            "mspe_limit."
        )
    multiples = (gaps.controls.iloc[:n_pre] ** 2).mean() / own
    kept = (multiples <= mspe_limit).to_numpy()
    if not kept.any():
        raise InputError(
            f"mspe_limit={mspe_limit:g} leaves out every control. The best fitted has "
            f"{multiples.min():.3g} times the cohort's mean squared error, so raise the limit."
        )
    return gaps._replace(
        controls=gaps.controls.loc[:, kept], n_left_out=int((~kept).sum()), mspe_limit=mspe_limit
    )
