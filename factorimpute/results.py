"""The results of a factor-imputation fit."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.sandbox.regression.gmm import GMMResults

from .diagnostics import placebos, selection, specification
from .diagnostics.cautions import cautions
from .effects import Effects
from .exceptions import InputError, Notice
from .imputation.counterfactual import counterfactual
from .imputation.moments import StackedMoments
from .inference import resampling
from .inference.aggregation import Aggregate, component_of
from .inference.bootstrap import Bootstrap
from .inference.fitted import Fitted
from .inference.hypotheses import HypothesisTest
from .reading.characteristics import Characteristics, split
from .report import fit_plots
from .report.labels import Context
from .report.members import ParameterMembers
from .report.summary import WINDOW, footer, summarize
from .report.tables import Summary
from .storage import fits
from .tools.caller import issue
from .tools.checks import choice, flag, whole_number
from .tools.linalg import Array, fix_signs

Model = TypeVar("Model")
_MODELS: list[Any] = []


def register_model(model: Model) -> Model:
    """Name the class of a loaded fit's model, whose module imports this one."""
    _MODELS.append(model)
    return model


_TITLES = {
    "overall": "Overall effect",
    "event": "Event study",
    "cohort": "Effects by cohort",
    "time": "Effects by period",
    "cohort_time": "Effects by cohort and period",
}


class FactorImputationResults(ParameterMembers, GMMResults):
    """A fitted model, as `fimp` returns it.

    `params` holds ``ATT(cohort, period)`` and ``placebo(cohort, period)`` for every cohort, then
    the first stage's parameters. Most uses go through `aggregate`.

    Attributes
    ----------
    model : FactorImputation
        The model that was fitted.
    cov_type : str
        "robust", "published", "naive" or "bootstrap".
    n_units, nobs : int
        The number of units used.
    bootstrap_report : Bootstrap or None
        After `bootstrap`, its settings, failed draws and factor counts.
    """

    use_t, df_resid, scale = False, np.inf, 1.0

    def __init__(
        self,
        model: Any,
        fitted: Fitted,
        columns: Characteristics,
        notices: list[Notice] | None = None,
    ) -> None:
        self.model, self._fitted, self._columns, self._notices = model, fitted, columns, notices
        self._panel, self._estimates = fitted.panel, fitted.estimates
        self.cov_type, self.bootstrap_report = fitted.estimates.cov_type, fitted.resampling
        self.n_units = self.nobs = fitted.panel.n_units
        self._cache: dict[str, Any] = {}

    def __repr__(self) -> str:
        return f"<FactorImputationResults: ATT {self.att:.4g} ({self.att_se:.4g}); see summary()>"

    def _context(self, title: str, axis: str = "Estimate", **more: Any) -> Context:
        n_rows = self.n_units * self._panel.design.n_periods
        return Context(
            title,
            self._panel.names.outcome,
            axis,
            n_rows,
            self.cov_type,
            facts=footer(self._fitted),
            **more,
        )

    def _some_parameters(self, index: pd.Index, at: Any, title: str) -> Effects:
        estimates, (scale, df) = self._estimates, self._estimates.param_adjustment()
        covariance = estimates.covariance[np.ix_(at, at)]
        covariance *= scale[at]
        covariance *= scale[at, None]
        return Effects(index, estimates.params[at], covariance, df[at], self._context(title))

    @cached_property
    def _parameters(self) -> Effects:  # type: ignore[override]
        names = self.model.exog_names
        return self._some_parameters(pd.Index(names), np.arange(len(names)), "Parameters")

    @cached_property
    def _overall(self) -> Effects:
        return self.aggregate("overall")

    @property
    def att(self) -> float:
        """The mean effect over all treated units and periods."""
        return float(self._overall.params.iloc[0])

    @property
    def att_se(self) -> float:
        """The standard error of `att`."""
        return float(self._overall.bse.iloc[0])

    @property
    def n_factors(self) -> int:
        """The number of estimated factors; under CCE, the number of averages."""
        return self._fitted.n_factors

    @property
    def factors(self) -> pd.DataFrame:
        """Periods × estimated factors. Only their span is identified; each has mean square 1."""
        fit, names = self._fitted.fit, self._fitted.description.factor_names
        values = fit.factors(fit.params)
        values = values / np.sqrt((values**2).mean(axis=0))
        values = values if names else fix_signs(values)
        columns = names or [f"factor {j + 1}" for j in range(values.shape[1])]
        return pd.DataFrame(values, self._panel.names.periods.copy(), columns)

    @property
    def slopes(self) -> Effects:
        """The covariates' slopes. Those by cohort are named ``x[cohort]`` and ``x[never]``."""
        if not self._estimates.slopes:
            raise InputError("The fit has no covariates. Add them as in 'y ~ treat + x'.")
        at = self._estimates.cells.size + np.array(list(self._estimates.slopes.values()))
        return self._some_parameters(pd.Index(self.model.exog_names)[at], at, "Covariate slopes")

    @property
    def dropped(self) -> pd.DataFrame:
        """What was left out, with columns unit, period and reason."""
        return self._fitted.log.dropped()

    @property
    def weights(self) -> Array:
        """The block-diagonal GMM weight matrix that `params` minimises."""
        return StackedMoments(self._panel, self._fitted.fit).weights()

    @property
    def q(self) -> float:
        """The GMM objective at `params`."""
        return float(self.model.gmmobjective(self.params.to_numpy(), self.weights))

    @property
    def jval(self) -> float:
        """The statistic of `jtest`."""
        return self.jtest().statistic

    @property
    def bse_(self) -> pd.Series:
        """The standard errors, under the other name that statsmodels' GMM gives them."""
        return self.bse

    def aggregate(
        self,
        kind: str = "event",
        *,
        window: tuple[int, int] | None = None,
        binned: bool = True,
        balanced: bool = False,
        by: Any = None,
        weights: Any = None,
        component: str = "total",
        covariate: str | None = None,
    ) -> Effects:
        """Average the cohort-by-period effects, weighting cohorts by their size.

        Parameters
        ----------
        kind : {"event", "overall", "cohort", "time", "cohort_time"}
            "event" and "cohort_time" include the placebos; the others start at event time 0.
        window : (int, int), optional
            The event times to use. For "event", those outside it are pooled in two end bins,
            indexed by the event times just beyond the window.
        binned : bool
            False leaves out the end bins.
        balanced : bool
            Use only cohorts observed over the whole window, so that their mix stays fixed.
        by : column name or Series indexed by unit, optional
            Give effects for each subgroup of treated units. `Effects.test_equal` compares them.
        weights : Series or dict, optional
            Fixed weights in place of cohort sizes, by cohort or by (cohort, period). They are
            scaled to sum to one in each average.
        component : {"total", "direct", "indirect"}
            Under CCE, the effect net of the covariates, or the effect through them.
        covariate : str, optional
            Under CCE, give the effect on this covariate.

        Returns
        -------
        Effects
        """
        request, names = Aggregate(kind, window, binned, balanced, weights), self._panel.names
        fitted, subgroups = (self._fitted, None) if by is None else self._by_subgroup(by)
        estimates = fitted.estimates
        effect = component_of(estimates, names, component, covariate)
        index, found = request.compute(estimates, effect, names.periods, subgroups)
        onset = -self._panel.design.anticipation
        what = "Effect" if component == "total" else f"{component.capitalize()} effect"
        axis = f"{what} on {covariate or names.outcome}"
        plain = component == "total" and covariate is None
        context = self._context(
            _TITLES[kind] if plain else f"{_TITLES[kind]}: {axis[0].lower()}{axis[1:]}",
            axis,
            bins=request.bins(estimates),
            onset=onset,
            placebos=found.weights @ (estimates.event_time.ravel() >= onset) == 0,
            subgroups=by is not None,
        )
        return Effects(index, found.values, found.covariance, found.df, context)

    def _by_subgroup(self, by: Any) -> tuple[Fitted, pd.Index]:
        panel, subgroups = split(self._panel, self._columns.get(self._panel.names.unit, by))
        fitted = self._fitted.on(panel)
        if self.bootstrap_report is not None:
            fitted = self._resampled(resampling.bootstrap(fitted, self.bootstrap_report))._fitted
        return fitted, subgroups

    def _resampled(self, fitted: Fitted) -> "FactorImputationResults":
        issue(fitted.resampling.notices() if fitted.resampling else [])
        return type(self)(self.model, fitted, self._columns)

    def counterfactual(self) -> Any:
        """Observed and imputed outcomes of the treated units, indexed by unit and period.

        The columns are cohort, event_time, observed, imputed and effect. For Dask input the
        frame is lazy, and has the unit and the period as columns.
        """
        return counterfactual(self._panel, self._fitted.imputer)

    def sensitivity(self, alpha: float = 0.05) -> pd.DataFrame:
        """The overall effect for each factor count that the same sample allows, up to 8.

        Its standard errors are analytic, even after `bootstrap`.
        """
        found, notices = selection.sensitivity(self._fitted)
        issue(notices)
        rows = {p: self._resampled(fit)._overall.to_frame(alpha) for p, fit in found.items()}
        return pd.concat(rows, names=["n_factors"]).droplevel(1)

    def bootstrap(
        self,
        kind: str = "nonparametric",
        *,
        draws: int = 999,
        seed: int = 0,
        reselect: bool = False,
        n_jobs: int = 1,
        progress: bool = True,
    ) -> "FactorImputationResults":
        """The same estimates with a bootstrap covariance, which every aggregate and band uses.

        Parameters
        ----------
        kind : {"nonparametric", "multiplier"}
            Resample clusters and refit both stages, or flip the signs of their influence.
        draws, seed : int
            The result depends on these, but not on `n_jobs` or the order of the rows.
        reselect : bool
            Choose the factor count again in each nonparametric draw.
        n_jobs : int
            The number of worker processes; -1 uses every core.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        FactorImputationResults
        """
        plan = Bootstrap(
            choice("kind", kind, ("nonparametric", "multiplier")),
            whole_number("draws", draws, 2),
            whole_number("seed", seed),
            flag("reselect", reselect),
        )
        return self._resampled(resampling.bootstrap(self._fitted, plan, n_jobs, progress))

    def test_twfe(self) -> HypothesisTest:
        """Test that every cohort has the controls' mean loadings, so that TWFE is unbiased."""
        return specification.twfe(self._fitted)

    def test_pretrends(self, by: str = "event") -> HypothesisTest:
        """Test that the placebos are zero, pooled by "event" time or for each "cohort"."""
        return specification.pretrends(self._fitted, by)

    def test_anticipation(self, periods: int = 1, by: str = "event") -> HypothesisTest:
        """Refit with treatment `periods` earlier, and test that those effects are zero."""
        return specification.anticipation(self._fitted, periods, by)

    def test_n_factors(self) -> pd.DataFrame:
        """Test each factor count p: a frame with columns statistic, df and pvalue."""
        return specification.factor_counts(self._fitted)

    def jtest(self) -> HypothesisTest:
        """Test the fitted factor count. The result unpacks as ``statistic, pvalue, df``."""
        return specification.overidentification(self._fitted)

    def compare_j(self, other: Any) -> None:
        """Refuse, because fits with different moments have no valid difference of J statistics."""
        raise InputError("compare_j does not apply. Use test_n_factors() or test_common_factors().")

    def test_common_factors(self) -> HypothesisTest:
        """Test that treated and never-treated units have the same factors before treatment."""
        return specification.shared_factors(self._fitted)

    def test_equal_slopes(self) -> HypothesisTest:
        """Test that all cohorts have the same covariate slopes, under ``slopes="cohort"``."""
        return specification.equal_slopes(self._fitted)

    def test_equivalence(
        self, margin: float, window: tuple[int, int] | None = None
    ) -> HypothesisTest:
        """Test for evidence that every placebo in `window` is smaller than `margin`."""
        return placebos.equivalence(self._fitted, margin, window)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The sample, instrument strength, effects and tests, as text, HTML or LaTeX."""
        tables = [
            part for effects in self._summary_effects() for part in effects.summary(alpha).parts
        ]
        return summarize(
            self._fitted, tables, cautions(self._fitted) if self._notices is None else self._notices
        )

    def _summary_effects(self) -> Iterator[Effects]:
        yield self._overall
        if self._estimates.cells.shape[1] > 1:
            yield from (
                self.aggregate("overall", component=part) for part in ("direct", "indirect")
            )
        yield self.aggregate("event", window=WINDOW)
        if self._estimates.slopes:
            yield self.slopes

    def plot_counterfactual(
        self, ax: Any = None, *, cohort: Any = None, demean: bool = True
    ) -> Any:
        """Plot mean observed and imputed outcomes by event time, or one cohort's by period.

        With `demean`, both are net of the control mean and of their level before the first
        cohort, so that a changing mix of cohorts does not dominate. Returns the axes.
        """
        return fit_plots.counterfactual(
            self._panel, self._estimates, cohort, flag("demean", demean), ax
        )

    def plot_factors(self, ax: Any = None) -> Any:
        """Plot the estimated factors, and return the axes."""
        return fit_plots.factors(self.factors, self._panel.design.cohorts[0], ax)

    def plot_timing(self, ax: Any = None) -> Any:
        """Plot when each cohort is treated, and return the axes."""
        return fit_plots.timing(self._panel, ax)

    def plot_sensitivity(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Plot `sensitivity`, the overall effect against the factor count, and return the axes."""
        return fit_plots.sensitivity(
            self.sensitivity(alpha), self.n_factors, self._panel.names.outcome, alpha, ax
        )

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results, with the data that they use, to a path or a binary file."""
        if remove_data:
            self.remove_data()
        fits.write(fname, self._fitted, self._columns.used)

    def remove_data(self) -> None:
        """Refuse, because subgroups, tests and the bootstrap need the data."""
        raise InputError(
            "The tests need the data. To share only numbers, save aggregate().to_frame()."
        )

    @classmethod
    def load(cls, fname: Any, allow_pickle: bool = True) -> "FactorImputationResults":
        """Read results that `save` wrote.

        Classes of your own are stored as pickles, which can run code. For a file that you do not
        trust, pass ``allow_pickle=False``.
        """
        fitted, columns = fits.read(fname, allow_pickle)
        model = _MODELS[0](fitted.panel, fitted.stage, fitted.log)
        return cls(model, fitted, Characteristics(None, columns))
