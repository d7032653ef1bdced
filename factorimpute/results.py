"""The results of a factor-imputation fit."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.sandbox.regression.gmm import GMMResults

from .checks import choice, event_window, flag, whole_number
from .counterfactual import counterfactual
from .effects import Effects
from .exceptions import EstimationError, InferenceWarning, InputError, Notice, issue
from .factors.base import FirstStageFit
from .factors.counting import CountedStage
from .factors.registry import configure, fit_stage, method_name
from .inference import placebos
from .inference.aggregation import Aggregate, component_of
from .inference.bootstrap import Bootstrap, multiplier, nonparametric
from .inference.cautions import cautions
from .inference.estimates import ANALYTIC, Estimates, estimate
from .inference.hypotheses import HypothesisTest
from .inference.selection import placebo_notices, selection_notices
from .inference.specification import Specification
from .linalg import Array, fix_signs
from .members import ParameterMembers
from .messages import count
from .moments import StackedMoments
from .panel import characteristics
from .panel.core import Panel
from .report import fit_plots
from .report.labels import Context
from .report.summary import WINDOW, summarize
from .report.tables import Summary
from .storage import fits

if TYPE_CHECKING:
    from .model import FactorImputation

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
        self, model: "FactorImputation", estimates: Estimates, report: Bootstrap | None = None
    ) -> None:
        self.model, self._estimates, self.bootstrap_report = model, estimates, report
        self._panel, self.cov_type = model._panel, estimates.cov_type
        self.n_units = self.nobs = model.nobs
        self._characteristics: dict[Any, pd.Series] = {}
        self._cache: dict[str, Any] = {}

    def __repr__(self) -> str:
        return f"<FactorImputationResults: ATT {self.att:.4g} ({self.att_se:.4g}); see summary()>"

    @cached_property
    def _tests(self) -> Specification:
        return Specification(self._panel, self.model._stage, self._fit, self._estimates)

    @property
    def _fit(self) -> FirstStageFit:
        return self.model._moments.fit

    @cached_property
    def _notices(self) -> list[Notice]:
        notices = [*self._fit.notices, *cautions(self._panel, self._estimates)]
        notices += placebo_notices(self._tests)
        notices += selection_notices(self._tests, lambda: (self.att, self.att_se))
        return notices + (self.bootstrap_report.notices() if self.bootstrap_report else [])

    def _context(self, title: str, axis: str = "Estimate", **more: Any) -> Context:
        n_rows = self.n_units * self._panel.design.n_periods
        return Context(title, self._panel.names.outcome, axis, n_rows, self.cov_type, **more)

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
        return self._tests.n_factors

    @property
    def factors(self) -> pd.DataFrame:
        """Periods × estimated factors. Only their span is identified; each has mean square 1."""
        values = self._fit.factors(self._fit.params)
        values = values / np.sqrt((values**2).mean(axis=0))
        values = values if self._fit.factor_names else fix_signs(values)
        columns = self._fit.factor_names or [f"factor {j + 1}" for j in range(values.shape[1])]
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
        return self.model._log.dropped()

    @property
    def weights(self) -> Array:
        """The block-diagonal GMM weight matrix that `params` minimises."""
        return self.model._moments.weights()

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
        estimates, subgroups = (self._estimates, None) if by is None else self._by_subgroup(by)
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

    def _characteristic(self, name: Any) -> pd.Series:
        """A column by unit, remembered so that it is saved with the results."""
        if self.model._table is not None:
            found = characteristics.from_column(self.model._table, self._panel.names.unit, name)
            self._characteristics[name] = found
        elif name not in list(self._characteristics):
            raise InputError(
                f"Saved results hold only the columns used before saving, and {name!r} is not "
                "one. Pass it as a Series indexed by unit."
            )
        return self._characteristics[name]

    def _by_subgroup(self, by: Any) -> tuple[Estimates, pd.Index]:
        values = by if isinstance(by, pd.Series) else self._characteristic(by)
        panel, subgroups = characteristics.split(self._panel, values)
        estimates = self._estimate(panel, self._fit)
        if self.bootstrap_report is not None:
            estimates, report = self._resample(panel, estimates, self.bootstrap_report, 1, False)
            issue(report.notices())
        return estimates, subgroups

    def _estimate(self, panel: Panel, fit: FirstStageFit) -> Estimates:
        return estimate(panel, fit, self.cov_type if self.cov_type in ANALYTIC else "robust")

    def counterfactual(self) -> Any:
        """Observed and imputed outcomes of the treated units, indexed by unit and period.

        The columns are cohort, event_time, observed, imputed and effect. For Dask input the
        frame is lazy, and has the unit and the period as columns.
        """
        return counterfactual(self._panel, self._tests.imputer)

    def sensitivity(self, alpha: float = 0.05) -> pd.DataFrame:
        """The overall effect for each factor count that the same sample allows, up to 8.

        Its standard errors are analytic, even after `bootstrap`.
        """
        stage, panel = self.model._stage, self._panel
        if not isinstance(stage, CountedStage):
            raise InputError("The factor count can vary only under method='qld' or 'pca'.")
        rows = {}
        for n_factors in range(max(min(stage.most_factors(panel), 8), self.n_factors) + 1):
            try:
                fit = fit_stage(configure(stage, n_factors=n_factors), panel)
                estimates = self._estimate(panel, fit)
            except EstimationError as error:
                message = f"No fit with {count(n_factors, 'factor')}. {error}"
                issue([Notice(InferenceWarning, message)])
                continue
            rows[n_factors] = type(self)(self.model, estimates)._overall.to_frame(alpha)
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
        self._panel.require_in_memory("The bootstrap")
        plan = Bootstrap(
            choice("kind", kind, ("nonparametric", "multiplier")),
            whole_number("draws", draws, 2),
            whole_number("seed", seed),
            flag("reselect", reselect),
        )
        automatic = "n_factors" in self._fit.choices and self.model._stage.n_factors == "auto"
        if reselect and not (automatic and kind == "nonparametric"):
            raise InputError(
                "reselect=True needs the nonparametric bootstrap of a fit with n_factors='auto'."
            )
        estimates, report = self._resample(self._panel, self._estimates, plan, n_jobs, progress)
        issue(report.notices())
        results = type(self)(self.model, estimates, report)
        results._characteristics = dict(self._characteristics)
        return results

    def _resample(
        self, panel: Panel, estimates: Estimates, plan: Bootstrap, n_jobs: int, progress: bool
    ) -> tuple[Estimates, Bootstrap]:
        if plan.kind == "multiplier":
            return multiplier(panel, self._fit, estimates, plan, n_jobs, progress)
        stage = (
            self.model._stage
            if plan.reselect
            else configure(self.model._stage, **self._fit.choices)
        )
        return nonparametric(panel, stage, estimates, plan, n_jobs, progress)

    def test_twfe(self) -> HypothesisTest:
        """Test that every cohort has the controls' mean loadings, so that TWFE is unbiased."""
        return self._tests.twfe()

    def test_pretrends(self, by: str = "event") -> HypothesisTest:
        """Test that the placebos are zero, pooled by "event" time or for each "cohort"."""
        return self._tests.pretrends(by)

    def test_anticipation(self, periods: int = 1, by: str = "event") -> HypothesisTest:
        """Refit with treatment `periods` earlier, and test that those effects are zero."""
        return self._tests.anticipation(periods, by)

    def test_n_factors(self) -> pd.DataFrame:
        """Test each factor count p: a frame with columns statistic, df and pvalue."""
        return self._tests.factor_counts()

    def jtest(self) -> HypothesisTest:
        """Test the fitted factor count. The result unpacks as ``statistic, pvalue, df``."""
        return self._tests.overidentification()

    def compare_j(self, other: Any) -> None:
        """Refuse, because fits with different moments have no valid difference of J statistics."""
        raise InputError("compare_j does not apply. Use test_n_factors() or test_common_factors().")

    def test_common_factors(self) -> HypothesisTest:
        """Test that treated and never-treated units have the same factors before treatment."""
        return self._tests.common_factors()

    def test_equal_slopes(self) -> HypothesisTest:
        """Test that all cohorts have the same covariate slopes, under ``slopes="cohort"``."""
        return self._tests.equal_slopes()

    def test_equivalence(
        self, margin: float, window: tuple[int, int] | None = None
    ) -> HypothesisTest:
        """Test for evidence that every placebo in `window` is smaller than `margin`."""
        event = self._estimates.event_time
        first, last = (event.min(), event.max()) if window is None else event_window(window)
        chosen = (event < -self._panel.design.anticipation) & (event >= first) & (event <= last)
        return placebos.equivalence(self._estimates, chosen, margin)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The sample, instrument strength, effects and tests, as text, HTML or LaTeX."""
        notes = [self.bootstrap_report.note()] if self.bootstrap_report else []
        notes += [notice.message for notice in (*self.model._log.notices, *self._notices)]
        return summarize(self._tests, self.model._log, self._summary_effects(), notes, alpha)

    def _summary_effects(self) -> Iterator[Effects]:
        yield self._overall
        if self._estimates.cells.shape[1] > 1:
            yield from (
                self.aggregate("overall", component=part) for part in ("direct", "indirect")
            )
        yield self.aggregate("event", window=WINDOW)
        if self._estimates.slopes:
            yield self.slopes

    def _facts(self) -> dict[str, Any]:
        """The footer of `compare`."""
        return {
            "Outcome": self._panel.names.outcome,
            "Method": (method_name(self.model._stage) or "").upper() or self.model._stage.name,
            "Factors": self.n_factors,
            "Units": f"{self.n_units:,}",
            "Covariance": self.cov_type,
        }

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
        self._panel.require_in_memory("Saving")
        model = self.model
        saved = fits.Saved(
            self._panel,
            model._stage,
            self._fit,
            model._log,
            self._estimates,
            self.bootstrap_report,
            self._characteristics,
        )
        fits.write(fname, saved)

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
        from .model import FactorImputation

        saved = fits.read(fname, allow_pickle)
        model = FactorImputation(saved.panel, saved.stage, saved.log)
        model._moments = StackedMoments(saved.panel, saved.fit)
        results = cls(model, saved.estimates, saved.report)
        results._characteristics = saved.characteristics
        return results
