"""Tests that treated units and controls share their mean loadings, and their factors.

They are Theorems 4.2 and 4.3 of Brown and Butts.
"""

from dataclasses import replace

import numpy as np

from ...factors.complete.second_moments import SecondMoments, means_of, residual, second_moments
from ...factors.complete.subspace import Normalisation
from ...factors.fit import FirstStageFit
from ...factors.masked.projection import ProjectionFit
from ...factors.masked.solving import further_moments
from ...imputation.imputer import ByCohort
from ...inference.fitted import Fitted
from ...inference.hypotheses import HypothesisTest
from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.scores import Scores
from ...tools.linalg import Array, complement, inverse, row_kron, solve, times
from .placebos import large_enough


def equal_loadings(test: HypothesisTest, fitted: Fitted) -> HypothesisTest:
    """The Wald statistic d' Var(d)⁻¹ d, where d stacks each cohort's G (r̄_g - r̄_0).

    r̄_g and r̄_0 are the cohort's and the controls' mean residual paths, and the factors × periods
    G takes a path to its loadings. Under the null the difference is zero in every direction, so the
    factors' own sampling error does not matter. Each unit has its mean weight.
    """
    imputer, rule = fitted.imputer, fitted.thin_rule
    assert isinstance(imputer, ByCohort)
    design = replace(fitted.panel.design, changing_weights=False, multiplicative=False)
    panel, support = replace(fitted.panel, design=design), rule.support
    maps = [imputer.projections[g].on_path for g in design.cohorts]
    if imputer.fit.imputes_covariates:
        # A redundant average is the controls' own noise, which would bias the test towards
        # rejecting. Comparing the whole pre-treatment path avoids choosing directions with it.
        maps = [design.free_before_treatment.T] * len(maps)
        test = test.noting("The whole path before the first cohort is compared.")
    own = support.treated
    df = np.where(support.alone(own), 0, support.df(own))
    usable, note = large_enough(panel, np.array([len(rows) for rows in maps]), df)
    if not usable.any():
        return test.undefined("every cohort has too few units or clusters for its restrictions.")

    kept = np.flatnonzero(usable)
    size, groups = len(maps[0]), [*(panel.treated[g] for g in kept), panel.controls]
    # Each group's mean path enters its own cohort's rows, and the controls' enters them all.
    contrasts = np.kron(np.vstack([np.eye(len(kept)), -np.ones(len(kept))]), np.ones(size))
    on_paths = contrasts[:, None] * np.vstack([maps[g] for g in kept]).T
    means = [imputer.residuals(group.mean) for group in groups]
    gaps = np.tensordot(np.vstack(means), on_paths)
    in_params = [imputer.fit.offset_jacobian(imputer.params, group.mean) for group in groups]
    slopes = -np.tensordot(on_paths, in_params, ((0, 1), (0, 1)))
    on_moments = rule.stage.bread.on_moments(slopes).T
    place = {group.mean.cohort: j for j, group in enumerate(groups)}

    def scores(block: Block) -> Scores:
        rows = np.zeros((len(block), len(gaps)))
        if (j := place.get(block.cohort)) is not None:
            rows += (imputer.residuals(block) - means[j]) @ on_paths[j] / groups[j].weight
        if (stage := imputer.fit.scores(block)) is not None:
            rows += stage.rows @ on_moments[stage.columns]
        return Scores(np.arange(len(gaps)), rows)

    scale = np.repeat(np.sqrt(support.factor(own[usable])), size)
    return test.wald(
        gaps,
        panel.covariance(scores, len(gaps)) * np.outer(scale, scale),
        [(size, group_df) for group_df in df[usable]],
        support.n_clusters - 1,
    ).noting(note)


def common_factors(
    test: HypothesisTest, panel: Panel, fit: FirstStageFit, df: float
) -> HypothesisTest:
    """The Wald statistic d' Var(d)⁻¹ d, where d = vec Θ₁ - vec Θ₀ has (K - p) p entries.

    Θ₁ and Θ₀ are the treated units' and the controls' parameters of the p factors, in the K
    dimensions before the first cohort. Each is a GMM step -(D'WD)⁻¹D'W m̄ from the pooled estimate.

    Both sides' moment covariances are taken at the pooled estimate. With efficient weights and
    no clusters, this Wald statistic is the theorem's difference of J statistics.
    """
    design, n_factors = panel.design, fit.factors(fit.params).shape[1]
    n_pre = design.common_pre_periods
    basis = design.free_before_treatment
    if basis.shape[1] <= n_factors:
        return test.undefined(
            f"any {n_factors} factors fit the {n_pre} periods before the first cohort exactly. It "
            "takes more pre-treatment periods, or fewer factors."
        )
    sides = _TreatedAndControls(panel, fit, basis)
    if min(moments.cross.shape[2] for moments in sides.moments) < n_factors:
        return test.undefined("the instruments vary too little among the treated units.")
    pooled = np.hstack(
        [np.sqrt(n) * cross for n, cross in zip(sides.n_units, sides.cross, strict=True)]
    )
    normalisation = Normalisation.around(np.linalg.svd(pooled)[0][:, :n_factors])

    def rows(block: Block) -> Array:
        return sides.rows(normalisation, block)

    grams = panel.sum(lambda block: {int(block.never_treated): block.gram([rows(block)])})
    gap, maps, in_params = 0.0, [], np.zeros((len(fit.params), np.prod(normalisation.shape)))
    for side, sign in enumerate((1, -1)):
        cross, moments = sides.cross[side], sides.moments[side]
        slope = normalisation.jacobian(cross)
        weights = inverse(grams[side]) if sides.n_units[side] >= 2 * cross.size else None
        weighted = slope.T if weights is None else slope.T @ weights
        bread = -sign * solve(weighted @ slope, weighted)
        gap = gap + bread @ (normalisation.free.T @ cross).ravel()
        maps.append(bread.T / sides.weights[side])
        for j, position in enumerate(sides.positions):
            in_params[position] -= bread @ (normalisation.free.T @ moments.cross[j + 1]).ravel()
    through_slopes = fit.bread_on(panel).on_moments(in_params.T).T if sides.positions else None

    def scores(block: Block) -> Scores:
        own = times(rows(block), maps[block.never_treated])
        stage = None if through_slopes is None else fit.moments(fit.params, block)
        return Scores(
            np.arange(own.shape[1]), own if stage is None else own + stage @ through_slopes
        )

    size = in_params.shape[1]
    # Uncentred unit-level moments already hold the size; few clusters need the F reference.
    df = np.inf if panel.names.cluster is None else df
    covariance = panel.covariance(scores, size)
    if np.isfinite(df):
        covariance = covariance - np.outer(gap, gap) / (df + 1)
    return test.wald(np.asarray(gap), covariance, [(size, df)])


def masked_common_factors(
    test: HypothesisTest, panel: Panel, fit: ProjectionFit, df: float
) -> HypothesisTest:
    """Test that treated units' early residuals are unrelated to their predicted loadings."""
    design = panel.design
    counts = sum(
        group.cell_units * (np.arange(design.n_periods) < design.pre_periods(group.mean.cohort))
        for group in panel.treated
    )
    early = np.asarray(counts) >= np.max(counts) / 2
    regressors = np.hstack([fit.state.factors, design.known])[early]
    if early.sum() <= regressors.shape[1] or fit.state.mix is None:
        return test.undefined("most treated units have no untreated period to spare.")
    basis, mix = np.eye(design.n_periods)[:, early] @ complement(regressors), fit.state.mix

    def sums(block: Block) -> tuple[Array, Array] | None:
        if block.never_treated:
            return None
        return block.total(fit.controls.instruments(block)), block.total(np.ones(len(block)))

    # Centred on the treated units, so that their mean placebos play no part.
    totals, weight = panel.sum(sums)
    centre = totals / weight if design.twoway else 0.0

    def instruments(block: Block) -> Array | None:
        return None if block.never_treated else (fit.controls.instruments(block) - centre) @ mix

    total, covariance = further_moments(panel, fit, basis, instruments)
    df = np.inf if panel.names.cluster is None else df
    if np.isfinite(df):
        covariance = covariance - np.outer(total, total) / (df + 1)
    return test.wald(total, covariance, [(len(total), df)]).noting(
        "It uses the periods in which most treated units are untreated."
    )


class _TreatedAndControls:
    """Pre-treatment moments of the treated units, pooled, and of the never-treated."""

    def __init__(self, panel: Panel, fit: FirstStageFit, projection: Array) -> None:
        never, treated = panel.design.n_periods, panel.treated
        self.weights = [sum(group.weight for group in treated), panel.controls.weight]
        self.n_units = [sum(group.n_units for group in treated), panel.controls.n_units]
        shares = np.array([group.weight for group in treated]) / self.weights[0]
        twoway = panel.design.twoway
        means = zip(*(means_of(group.mean) for group in treated), strict=True)
        series, baseline = (twoway * np.tensordot(shares, np.array(part), 1) for part in means)
        centres = dict.fromkeys(panel.design.cohorts, (series, baseline))
        series, baseline = means_of(panel.controls.mean)
        by_cohort = second_moments(
            panel, projection, centres | {never: (twoway * series, twoway * baseline)}
        )
        controls = by_cohort.pop(never)
        self.moments = [
            _pool(list(by_cohort.values()), shares).whiten_instruments(),
            controls.whiten_instruments(),
        ]
        self.positions = [at for (cohort, _), at in fit.slopes.items() if cohort is None]
        self._slopes = fit.params[self.positions]
        self.cross = [moments.residual_cross(self._slopes) for moments in self.moments]

    def rows(self, normalisation: Normalisation, block: Block) -> Array:
        """Units × moments at the pooled estimate."""
        moments = self.moments[block.never_treated]
        residuals = residual(moments.coordinates(block), self._slopes)
        return row_kron(times(residuals, normalisation.free), moments.instruments(block))


def _pool(parts: list[SecondMoments], shares: Array) -> SecondMoments:
    fields = ("series", "cross", "instrument_gram")
    pooled = {
        name: np.tensordot(shares, np.array([getattr(p, name) for p in parts]), 1)
        for name in fields
    }
    return replace(parts[0], **pooled)
