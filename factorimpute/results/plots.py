"""The results' plots. Each takes matplotlib axes, or makes them, and returns them."""

from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics.permutation.placebo_errors import placebo_gaps, well_fitted
from ..exceptions import InputError
from ..inference import unit_level
from ..inference.fitted import Fitted
from ..inference.placebos import MeanGaps, mean_gaps
from ..matching.effect_terms import read_projection
from ..matching.treated_cells import TreatedCells
from ..reading.columns import cells
from ..report import canvas, fit_plots, outcome_plots
from ..tools.checks import flag, level, positive, whole_number
from ..tools.messages import listing
from .answers import Request
from .core import Estimation

#: Enough for a spline to look smooth.
_CURVE_POINTS = 50


class Plots(Estimation):
    """Each method gathers the numbers for a function in `report`."""

    def plot(self, *, placebos: str | None = None, horizon: int | None = None) -> Any:
        """The figure to report: observed and imputed outcomes, above the effects and placebos.

        Both are by event time. With several cohorts the outcomes are net of unit and period means,
        as in `plot_counterfactual`. It returns the matplotlib figure.

        Parameters
        ----------
        placebos : {"forecast", "fitted", "held_out"}, optional
            How the periods before treatment are imputed, as in `aggregate`.
        horizon : int, optional
            The length of each forecast, as in `aggregate`.

        Examples
        --------
        >>> from factorimpute import datasets, fimp
        >>> res = fimp("y ~ treat | w1 + w2", datasets.simulate_panel(seed=0))
        >>> res.plot().savefig("effects.pdf")
        """
        kind = self._answers.kind_of(placebos, horizon)
        effects = self._answers.aggregate(Request("event", placebos=kind, horizon=horizon))
        above, below = canvas.two_panels()
        demean = len(self._fitted.cells.cohorts) > 1
        self.plot_counterfactual(above, demean=demean, placebos=kind, horizon=horizon)
        above.set_xlabel("")
        return effects.plot(below).figure

    def plot_outcomes(
        self,
        ax: Any = None,
        *,
        cohort: Any = None,
        placebos: str | None = None,
        horizon: int | None = None,
    ) -> Any:
        """Plot the treated units' mean outcome, observed and imputed, by calendar period.

        It is in the outcome's own units. Where treatment switches off, it runs on after each exit,
        and a second rule marks the last. The band around the imputed line is the 95% interval for
        the gap between the two.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default, a new figure.
        cohort : period label, optional
            Only the units that are first treated then.
        placebos : {"fitted", "forecast", "held_out"}
            How the periods before treatment are imputed, as in `aggregate`.
        horizon : int, optional
            The length of each forecast, as in `aggregate`.

        Examples
        --------
        >>> from factorimpute import datasets, fimp
        >>> data = datasets.simulate_panel(seed=0)
        >>> res = fimp("y ~ treat | w1 + w2", data)
        >>> res.plot_outcomes(cohort=6).figure.savefig("outcomes.pdf")
        """
        gaps = self._mean_gaps(placebos, horizon, cohort)
        return outcome_plots.by_period(*gaps, cohort, False, ax)

    def plot_counterfactual(
        self,
        ax: Any = None,
        *,
        cohort: Any = None,
        demean: bool = True,
        placebos: str | None = None,
        horizon: int | None = None,
    ) -> Any:
        """Plot mean observed and imputed outcomes by event time, or one cohort's by period.

        With `demean`, both are net of the control mean and of their level before treatment, so that
        a changing mix of cohorts does not dominate.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default, a new figure.
        cohort : period label, optional
            Only the units that are first treated then.
        demean : bool
            Whether both lines are net of the controls' mean and of their own earlier level.
        placebos : {"fitted", "forecast", "held_out"}
            How the periods before treatment are imputed, as in `aggregate`.
        horizon : int, optional
            The length of each forecast, as in `aggregate`.
        """
        gaps = self._mean_gaps(placebos, horizon, cohort, True)
        demean = flag("demean", demean)
        if cohort is None:
            return outcome_plots.by_event_time(*gaps, demean, ax)
        return outcome_plots.by_period(*gaps, cohort, demean, ax)

    def _mean_gaps(
        self, placebos: str | None, horizon: int | None, cohort: Any, by_event_time: bool = False
    ) -> tuple[Fitted, MeanGaps]:
        fitted, kind = self._fitted, self._answers.kind_of(placebos, horizon)
        dated = by_event_time and cohort is None
        if cohort is not None:
            cohort = int(fitted.cells.cohorts[fit_plots.find_cohort(fitted, cohort)])
        leads = fitted.forecast_leads(horizon, cohort=cohort) if kind == "forecast" else None
        own = self._answers.regrouped(placebos=kind, leads=leads, dated=dated)[0]
        fitted = fitted.grouped(dated=own.cells.grouping.dated)
        return fitted, mean_gaps(fitted, own, kind, cohort)

    def plot_control_weights(self, ax: Any = None, *, cohort: Any = None, top: int = 15) -> Any:
        """Plot the `top` largest of `control_weights`, by absolute value.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default, a new figure.
        cohort : period label, optional
            Only the units that are first treated then.
        top : int
            The number of controls to show.
        """
        top = whole_number("top", top, 1)
        return fit_plots.control_weights(self.control_weights(cohort), top, ax)

    def plot_factors(self, ax: Any = None) -> Any:
        """Plot the estimated factors.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default, a new figure.
        """
        return fit_plots.factors(
            unit_level.factors(self._fitted), self._fitted.panel.design.cohorts[0], ax
        )

    def plot_timing(self, ax: Any = None) -> Any:
        """Plot when each cohort is treated, and where its cells are missing.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default, a new figure.
        """
        return fit_plots.timing(self._fitted.panel, ax)

    def plot_sensitivity(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Plot `sensitivity`: the overall effect against the factor count, or ridge's penalty.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default, a new figure.
        alpha : float
            One minus the intervals' coverage.
        """
        fitted = self._refit
        frame = self.sensitivity(alpha)
        own = fitted.stage.variants(fitted.sample, fitted.fit).fitted
        return fit_plots.sensitivity(frame, own, fitted.panel.names.outcome, alpha, ax)

    def plot_loadings(self, ax: Any = None, *, factors: Any = None) -> Any:
        """Plot treated beside control loadings, on one or two `factors` counted from 1.

        Treated units outside the controls' range are imputed by extrapolation.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default, a new figure.
        factors : int or pair of int, optional
            The factors to show, counted from 1.
        """
        loadings = unit_level.loadings(self._fitted)
        treated = loadings.index.isin(
            self._fitted.panel.names.index(unit_level.treated_units(self._fitted))
        )
        return fit_plots.loadings(loadings, treated, factors, ax)

    def plot_heterogeneity(
        self, by: Any, ax: Any = None, *, bins: int = 5, alpha: float = 0.05, terms: Any = None
    ) -> Any:
        """Plot the effect against a numeric variable, in equally filled `bins` or as a curve.

        Bins hold units, or treated cells if the variable changes over time. With `terms`, as in
        `project`, the plot shows the fitted effect and its bands, averaged over the other terms.

        Parameters
        ----------
        by : str or Series
            The variable: a column, or a Series indexed by unit.
        ax : Axes, optional
            Where to draw; by default, a new figure.
        bins : int
            The number of equally filled bins. With no more values than this, each has its own.
        alpha : float
            One minus the intervals' coverage.
        terms : str, optional
            As in `project`, to draw a curve in place of the bins.
        """
        alpha = level(alpha)
        if terms is None:
            return self._plot_bins(by, whole_number("bins", bins, 2), alpha, ax)
        if bins != 5:
            raise InputError("Give bins= or terms=, not both.")
        projection = read_projection(self._fitted, self._columns, terms)
        frame = projection.terms.frame
        column = frame.get(by) if isinstance(by, str) else None
        if column is None or column.dtype.kind == "b" or not cells.holds_numbers(column):
            raise InputError("With terms, by must be the name of a numeric variable that they use.")
        values = cells.numbers(column, by)
        grid = np.unique(values)
        grid = grid if len(grid) <= _CURVE_POINTS else np.linspace(grid[0], grid[-1], _CURVE_POINTS)
        rows = projection.terms.at(by, grid, projection.cell_weights())
        effects = self._answers.projected(projection)
        curve = effects.transform(lambda b: pd.Series(rows @ b.to_numpy(), grid))
        return fit_plots.fitted_curve(curve, values, (by, effects.context.axis), alpha, ax)

    def _plot_bins(self, by: Any, bins: int, alpha: float, ax: Any) -> Any:
        fitted = self._fitted
        treated = TreatedCells.of(fitted.panel, fitted.log.individuals)
        column = self._columns.for_bins(fitted.panel, treated, by)
        by_cell = column.index.nlevels == 2
        values = pd.Series(cells.numbers(column, str(column.name)), column.index, name=column.name)
        window = None
        if (
            isinstance(by, str)
            and by == "event_time"
            and self._columns.names(treated).count(by) == 1
        ):
            dated = treated.dated(fitted)
            if not dated.all():  # A window leaves out the spells that have no event time.
                values, window = values.where(dated), (0, fitted.panel.design.n_periods)
        if values.nunique() < 2:
            raise InputError(f"{values.name!r} does not vary among the treated units.")
        edges = values.quantile(np.linspace(0, 1, bins + 1)[1:-1]).unique()
        if values.nunique() <= bins:  # As with a dose that has a few levels.
            edges = np.unique(values.dropna())
        groups = pd.Series(np.searchsorted(edges, values), values.index).where(values.notna())
        if groups.isna().any() and window is None:
            raise InputError(
                f"{values.name!r} is missing for the treated units "
                f"{listing(groups.index[groups.isna()].unique(0))}. Give them a value."
            )
        # These covariances are for averages alone.
        if fitted.cov_type in ("published", "naive") and not by_cell:
            effects = self.aggregate("overall", by=groups)
        else:
            dummies = read_projection(
                fitted, self._columns, "0 + C(bin)", window=window, overriding={"bin": groups}
            )
            effects = self._answers.projected(dummies)
        shown = np.unique(treated.looked_up(groups).dropna())
        medians = values.groupby(groups).median().loc[shown]
        return fit_plots.heterogeneity(effects, medians, alpha, ax)

    def plot_placebo_gaps(
        self,
        ax: Any = None,
        *,
        cohort: Any = None,
        mspe_limit: float | None = None,
        placebos: str | None = None,
        horizon: int | None = None,
    ) -> Any:
        """Plot a cohort's effects among those of each control, imputed as if it were treated.

        `mspe_limit` leaves out the controls whose mean squared prediction error before treatment is
        more than so many times the cohort's. The legend counts them. With weights or clusters, each
        control's gaps are first scaled to the noise of a unit of the cohort's size.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default, a new figure.
        cohort : period label, optional
            Only the units that are first treated then.
        mspe_limit : float, optional
            Leave out the controls whose earlier mean squared error is over so many times the
            cohort's.
        placebos : {"fitted", "forecast", "held_out"}
            How the periods before treatment are imputed, as in `aggregate`.
        horizon : int, optional
            The length of each forecast, as in `aggregate`.
        """
        limit = None if mspe_limit is None else positive("mspe_limit", mspe_limit)
        fitted = self._refit
        if cohort is None and len(fitted.cells.cohorts) > 1:
            cohort = fitted.panel.names.periods[fitted.cells.cohorts[fitted.cells.weights.argmax()]]
        group = 0 if cohort is None else fit_plots.find_cohort(fitted, cohort)
        gaps = placebo_gaps(fitted, group, self._answers.kind_of(placebos, horizon), horizon)
        gaps = gaps if limit is None else well_fitted(fitted, gaps, limit)
        return fit_plots.placebo_gaps(gaps, fitted.panel.names.outcome, ax)
