"""The results' specification tests, and the checks on whether to believe the estimate."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics.bounds import held_out_path
from ..diagnostics.permutation.test import permutation_test
from ..diagnostics.placebo_study import study
from ..diagnostics.specification import verdicts
from ..diagnostics.specification.placebos import equivalence
from ..diagnostics.weights import control_weights, period_weights
from ..inference.hypotheses import HypothesisTest
from ..report.bounds import Bounds
from ..report.fit_plots import find_cohort
from ..report.placebo_study import PlaceboStudy
from ..tools.checks import event_window, flag
from .answers import OfFit


class Checks(OfFit):
    """Each method hands the record of the fit to a function in `diagnostics`."""

    def test_twfe(self) -> HypothesisTest:
        """Test that every cohort has the controls' mean loadings, so that TWFE is unbiased."""
        return verdicts.twfe(self._fitted)

    def test_pretrends(
        self, by: str = "event", window: tuple[int, int] | None = None
    ) -> HypothesisTest:
        """Test that the placebos in `window` are zero, pooled by "event" time or by "cohort".

        ``by="drift"`` tests only their slope over time, which finds a steady drift far more often.
        Without a `window`, the test by event time takes the five nearest, or fewer in a small
        sample.

        Parameters
        ----------
        by : {"event", "cohort", "drift"}
            Pool the cohorts by event time, test each apart, or test only the slope over time.
        window : (int, int), optional
            The first and the last event time to use.

        Examples
        --------
        >>> from factorimpute import datasets, fimp
        >>> data = datasets.simulate_panel(seed=0)
        >>> res = fimp("y ~ treat | w1 + w2", data)
        >>> print(res.test_pretrends("drift").pvalue > 0.05)
        True
        """
        return verdicts.pretrends(self._fitted, by, window)

    def test_anticipation(self, periods: int = 1, by: str = "event") -> HypothesisTest:
        """Refit with treatment `periods` earlier, and test that those effects are zero.

        Parameters
        ----------
        periods : int
            How many periods before treatment to test.
        by : {"event", "cohort"}
            Whether to pool the cohorts by event time, or to test each apart.
        """
        return verdicts.anticipation(self._fitted, periods, by)

    def test_n_factors(self) -> pd.DataFrame:
        """Test each factor count p: a frame with columns statistic, df and pvalue."""
        return verdicts.factor_counts(self._fitted)

    def jtest(self) -> HypothesisTest:
        """Test the fitted factor count. The result unpacks as ``statistic, pvalue, df``.

        Under ridge, which imposes no count, this is the test for the QLD fit in `alternatives`.
        """
        return verdicts.overidentification(self._fitted)

    def test_common_factors(self) -> HypothesisTest:
        """Test that treated and never-treated units have the same factors before treatment."""
        return verdicts.shared_factors(self._fitted)

    def test_equal_slopes(self) -> HypothesisTest:
        """Test that all cohorts have the same covariate slopes, under ``slopes="cohort"``."""
        return verdicts.equal_slopes(self._fitted)

    def test_equivalence(
        self,
        margin: float,
        window: tuple[int, int] | None = None,
        placebos: str | None = None,
        *,
        horizon: int | None = None,
    ) -> HypothesisTest:
        """Test for evidence that every placebo in `window` is smaller than `margin`.

        Parameters
        ----------
        margin : float
            The size that no placebo should reach, in the outcome's units.
        window : (int, int), optional
            The first and the last event time to use.
        placebos : {"fitted", "forecast", "held_out"}
            How the periods before treatment are imputed, as in `aggregate`.
        horizon : int, optional
            The length of each forecast, as in `aggregate`.
        """
        placebos, leads = self._answers.kind_of(placebos, horizon), None
        if placebos == "forecast":
            first, last = (-np.inf, -1) if window is None else event_window(window)
            near = 0 if window is None else first
            leads = self._fitted.forecast_leads(horizon, first, min(last, -1), near=near)
        fitted = self._answers.regrouped(placebos=placebos, leads=leads)[0]
        return equivalence(fitted, margin, window, placebos)

    def test_carryover(self, periods: int = 1) -> HypothesisTest:
        """Refit without `periods` more periods after each exit, and test for an effect in them.

        Parameters
        ----------
        periods : int
            How many further periods after an exit to test.
        """
        return verdicts.carryover(self._fitted, periods)

    def test_permutation(
        self,
        statistic: str = "effect",
        alternative: str = "two-sided",
        *,
        placebos: str | None = None,
        horizon: int | None = None,
    ) -> HypothesisTest:
        """Rank up to ten treated units or clusters among controls that are imputed as if treated.

        Parameters
        ----------
        statistic : {"effect", "ratio"}
            The overall effect, or the root mean squared gap between the observed and the imputed
            outcome after treatment, over that before.
        alternative : {"two-sided", "greater", "less"}
            Whether the effect may have either sign, is positive, or is negative.
        placebos : {"forecast", "fitted", "held_out"}, optional
            The ratio's gaps before treatment, as in `aggregate`.
        horizon : int, optional
            The length of each forecast.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> from factorimpute import datasets, fimp
        >>> res = fimp("sales ~ ads", datasets.simulate_sales(20, 42), unit="city", time="date")
        >>> print(res.test_permutation(alternative="greater").pvalue < 0.05)
        True
        """
        if statistic == "ratio":
            placebos = self._answers.kind_of(placebos, horizon)
        return permutation_test(self._refit, statistic, alternative, placebos, horizon)

    def control_weights(self, cohort: Any = None, *, progress: bool = True) -> pd.Series:
        """By control unit: how far a cohort's effect falls when that unit's outcome rises by one.

        The rise is in the treated periods in which the cohort is seen. A weight can be negative,
        which means that the imputation extrapolates away from that control.

        Some fits need a refit for each control and cohort. If that would be thousands, the weights
        are approximate, and a warning says so.

        Parameters
        ----------
        cohort : optional
            The period in which it is first treated. By default, the cohorts' weights are averaged
            by their shares of the treated cells.
        progress : bool
            Whether to show a progress bar if it takes long.

        Returns
        -------
        Series
        """
        fitted = self._refit
        group = None if cohort is None else find_cohort(fitted, cohort)
        return control_weights(fitted, group, flag("progress", progress))

    def period_weights(self) -> pd.DataFrame:
        """Cohorts × pre-periods: each one's weight in a complete unit's mean imputed outcome.

        Where treatment switches off, they are averaged over the cohort's own treated cells, and the
        untreated periods after an exit have weights too. They also follow weights that change.
        """
        return period_weights(self._fitted)

    def bounds(
        self,
        m: Any,
        restriction: str = "relative",
        periods: int = 3,
        *,
        event_time: int | None = None,
        alpha: float = 0.05,
    ) -> Bounds:
        """Rambachan and Roth's intervals, which allow the model to be wrong by a stated amount.

        Parameters
        ----------
        m : float or list of float
            How wrong it may be.
        restriction : {"relative", "smoothness"}
            From one treated period to the next, the bias changes by at most m times its largest
            change before treatment; or its slope changes by at most m, in the outcome's units.
        periods : int
            The last pre-treatment periods that are held out of the fit, to show the bias.
        event_time : int, optional
            The effect to bound; by default the overall one.
        alpha : float
            One minus the coverage.

        Returns
        -------
        Bounds

        Examples
        --------
        >>> from factorimpute import datasets, fimp
        >>> data = datasets.simulate_panel(seed=0)
        >>> res = fimp("y ~ treat | w1 + w2", data)
        >>> intervals = res.bounds([0, 0.05], "smoothness").to_frame()
        """
        path = held_out_path(self._refit, periods)
        return Bounds(path, m, restriction, event_time, alpha, self._fitted.panel.names.outcome)

    def placebo_study(
        self,
        methods: Any,
        draws: int = 200,
        select_on: Any = None,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> PlaceboStudy:
        """Compare methods on fake policies, given to this panel's own untreated cells.

        Parameters
        ----------
        methods : str, list or dict
            Names of methods, or labelled options such as ``{"Two": {"n_factors": 2}}``. The
            options are method, n_factors, weighting, slopes, averages, control, cov_type and
            baseline, which says whether the terms after ``|`` are used. By default "twfe" and "pca"
            do not use them.
        draws, seed : int
            The result depends on these, but not on `n_jobs` or the order of the rows. If there are
            no more possible assignments than `draws`, each is fitted once instead.
        select_on : str, Series or list, optional
            What adoption follows: a baseline variable, which the fits are then denied, another
            column, a Series by unit, or "random". By default, each baseline variable in turn.
        n_jobs : int, optional
            As in joblib: -1 uses every core, and None one, or what ``parallel_config`` says.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        PlaceboStudy

        Examples
        --------
        >>> from factorimpute import datasets, fimp
        >>> data = datasets.simulate_panel(seed=0)
        >>> res = fimp("y ~ treat | w1 + w2", data)
        >>> study = res.placebo_study(["twfe", "ridge"], draws=4, progress=False)
        >>> errors_and_coverage = study.to_frame()
        """
        names = self._fitted.panel.names
        column = partial(self._columns.get, self._fitted.panel, option="select_on")
        fits, notes = study(self._refit, methods, draws, select_on, column, seed, n_jobs, progress)
        return PlaceboStudy(fits, notes, names.outcome)
