"""A fit's results. Each member that statsmodels' GMMResults promises works, or says why not."""

from functools import cached_property
from typing import Any, Self

import pandas as pd
from statsmodels.sandbox.regression.gmm import GMMResults

from ..diagnostics import selection
from ..diagnostics.alternatives import alternatives
from ..diagnostics.cautions import resampling_notices
from ..diagnostics.specification import verdicts
from ..effects import Effects
from ..exceptions import InferenceWarning, InputError, Notice, Unavailable
from ..inference import unit_level
from ..inference.bootstrap import Bootstrap
from ..inference.fitted import Fitted
from ..inference.hypotheses import NotedFrame
from ..inference.resampling import resampled
from ..inference.stacked_moments import StackedMoments
from ..inference.unit_level import counterfactual
from ..matching.columns import by_row
from ..matching.effect_terms import read_projection
from ..report.members import ParameterMembers
from ..report.named_fits import NamedFits
from ..report.summary import WINDOW, ZERO_FACTORS_DIFFER
from ..report.tables import Summary
from ..tools.caller import issue
from ..tools.checks import choice, flag, whole_number
from ..tools.linalg import Array
from .answers import Answers, OfFit, Request, SummaryRequest
from .checks import Checks
from .readout import Readout

_OWN_COVARIANCE = (
    "The stacked moments' covariance is singular, and the fit allows for clusters and finite "
    "samples. Use cov_params() and bse, or bootstrap() or jackknife() for another covariance."
)
_NO_TERMS = (
    "The effects are not the terms of a regression. Use t_test, wald_test or "
    "aggregate().test_equal()."
)


class GMMMembers(OfFit, ParameterMembers, GMMResults):
    """The GMM side of the results."""

    scale = 1.0

    @property
    def weights(self) -> Array:
        """The block-diagonal GMM weight matrix that `params` minimises."""
        return StackedMoments(self._fitted.panel, self._fitted.fit).weights()

    @property
    def q(self) -> float:
        """The GMM objective at `params`."""
        return float(self.model.gmmobjective(self.params.to_numpy(), self.weights))

    @property
    def jval(self) -> float:
        """The statistic of `jtest`."""
        return verdicts.overidentification(self._fitted).statistic

    @property
    def bse_(self) -> pd.Series:
        """The standard errors, under the other name that statsmodels' GMM gives them."""
        return self.bse

    def compare_j(self, other: Any) -> None:
        """Refuse, because fits with different moments have no valid difference of J statistics."""
        raise InputError("compare_j does not apply. Use test_n_factors() or test_common_factors().")

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """`cov_params`, since the scale is 1."""
        return self.cov_params()

    @property
    def llf(self) -> float:
        """Not available, since GMM has no likelihood."""
        raise Unavailable(
            "GMM has no likelihood. Compare fits with test_n_factors() or placebo_study()."
        )

    def get_bse(self, **options: Any) -> pd.Series:
        """The standard errors."""
        if options:
            raise InputError(f"get_bse takes no options here. {_OWN_COVARIANCE}")
        return self.bse

    def calc_cov_params(self, *arguments: Any, **options: Any) -> None:
        """Refuse, because statsmodels' formula inverts a matrix that is singular here."""
        raise InputError(f"calc_cov_params does not apply. {_OWN_COVARIANCE}")

    def t_test_pairwise(self, *arguments: Any, **options: Any) -> None:
        """Refuse, because there are no categorical terms to compare."""
        raise InputError(f"t_test_pairwise does not apply. {_NO_TERMS}")

    def wald_test_terms(self, *arguments: Any, **options: Any) -> None:
        """Refuse, because there are no terms to test."""
        raise InputError(f"wald_test_terms does not apply. {_NO_TERMS}")

    def initialize(self, *arguments: Any, **options: Any) -> None:
        """Refuse, because results do not change."""
        raise InputError("Results cannot be given other parameters. Fit the model again.")


class Estimation(Checks, GMMMembers):
    """The members of `FactorImputationResults` that estimate, average and resample."""

    def __init__(self, answers: Answers, model: Any = None) -> None:
        self._answers = answers
        self.cov_type, self.bootstrap_report = answers.cov_type, answers.resampling
        self.n_units = self.nobs = answers.n_units
        self._cache: dict[str, Any] = {}
        self._model = model

    def __repr__(self) -> str:
        return f"<FactorImputationResults: ATT {self.att:.4g} ({self.att_se:.4g}); see summary()>"

    @property
    def _parameters(self) -> Effects:  # type: ignore[override]
        return self._answers.parameters

    def _joint_test(self, restrictions: Any) -> tuple[Any, Any]:
        return self._answers.joint_test(restrictions)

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
    def options(self) -> dict[str, Any]:
        """Every keyword of `fimp` as it was settled, so ``**res.options`` gives this fit again."""
        return self._answers.options

    @property
    def n_factors(self) -> int:
        """The number of estimated factors. Under CCE it is the number of averages.

        Ridge imposes no count, so this is the number of directions that stand above its noise.
        """
        return self._answers.n_factors

    @property
    def factors(self) -> pd.DataFrame:
        """Periods × estimated factors. Only their span is identified; each has mean square 1."""
        return unit_level.factors(self._fitted)

    @property
    def slopes(self) -> Effects:
        """The covariates' slopes. Those by cohort are named ``x[cohort]`` and ``x[never]``."""
        return self._answers.slopes()

    @property
    def dropped(self) -> pd.DataFrame:
        """What was left out, with columns unit, period and reason."""
        return self._answers.dropped()

    @property
    def loadings(self) -> pd.DataFrame:
        """Units × `factors`, each from the unit's untreated periods, net of the period effects."""
        return unit_level.loadings(self._fitted)

    @property
    def fittedvalues(self) -> pd.Series:
        """Untreated outcomes as the model predicts them, on the input's index. NaN if not used.

        Rows are matched by unit and period, in the frame as it is now. Saved results have no
        input, so theirs is indexed by unit and period, and under ``panel=False`` holds cell means.
        """
        return by_row(self._fitted, self._columns, "imputed")

    @property
    def resid(self) -> pd.Series:
        """The outcome less `fittedvalues`. In a treated cell, that is the unit's effect."""
        return by_row(self._fitted, self._columns, "effect")

    def predict(self, exog: Any = None, transform: bool = True) -> pd.Series:
        """`fittedvalues`. Other rows cannot be predicted, since each unit has its own loadings.

        Parameters
        ----------
        exog : None
            Refused.
        transform : bool
            Refused unless True.
        """
        if exog is not None or transform is not True:
            raise InputError(
                "predict() takes no data: a prediction needs the unit's own untreated periods. "
                "Call it without arguments, for the rows that were fitted."
            )
        return self.fittedvalues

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
        placebos: str | None = None,
        horizon: int | None = None,
        scale: str = "level",
    ) -> Effects:
        """Average the cohort-by-period effects, weighting cohorts by their size.

        Parameters
        ----------
        kind : {"event", "overall", "cohort", "time", "cohort_time", "exit"}
            "event" and "cohort_time" include the placebos; the others start at event time 0. "exit"
            is by periods since treatment switched off, the first of which is 0.
        window : (int, int), optional
            The event times to use. For "event", those outside it are pooled in two end bins,
            indexed by the event times just beyond the window.
        binned : bool
            False leaves out the end bins.
        balanced : bool
            Use only the units that are seen over the whole window, so that their mix stays fixed.
        by : column name or Series indexed by unit, optional
            Give effects for each subgroup of treated units. `Effects.test_equal` compares them.
        weights : "units", Series or dict, optional
            "units" gives the overall effect as the mean of each treated unit's own mean effect.
            Units then count equally, and the fit's weights apply only within each.
            Others are fixed weights in place of cohort sizes, by cohort or by (cohort, period).
            They are scaled to sum to one in each average.
        component : {"total", "direct", "indirect"}
            Under CCE, the effect net of the covariates, or the effect through them.
        covariate : str, optional
            Under CCE, give the effect on this covariate.
        placebos : {"forecast", "fitted", "held_out"}, optional
            By default they are forecasts: each run of `horizon` periods is imputed as if treatment
            had started just before it, so a drift shows as it does in the effects. A panel of over
            60 periods has only the nearest, and those in the `window`. "fitted" ones are the fit's
            own residuals, which are pulled towards zero. "held_out" ones are each predicted
            without their own period, which shows a dip but can hide a drift. Effects after an
            "exit" are imputed from the periods before treatment, unless this is "fitted".
        horizon : int, optional
            The length of each forecast. By default it is the number of treated event times shown,
            at most half of the longest history, and no more than most treated units can afford.
        scale : {"level", "percent", "total", "dose"}
            A mean in the outcome's units, a percentage of the mean imputed outcome in the same
            cells, or the sum over those cells, each times any weight. If the outcome is
            ``np.log(y)``, "percent" is the change in y that the effect implies. "dose" is the sum
            of the effects over the sum of the treatment's values.

        Returns
        -------
        Effects

        Examples
        --------
        >>> from factorimpute import datasets, fimp
        >>> res = fimp("y ~ treat | w1 + w2", datasets.simulate_panel(seed=0))
        >>> res.aggregate("event", window=(-2, 1)).params.index.tolist()
        [-3, -2, -1, 0, 1, 2]
        """
        has_placebos = isinstance(kind, str) and kind in ("event", "cohort_time", "exit")
        if has_placebos or horizon is not None:
            placebos = self._answers.kind_of(placebos, horizon)
        placebos = "fitted" if placebos is None else placebos
        averaged = kind, window, binned, balanced, weights
        return self._answers.aggregate(
            Request(*averaged, by, component, covariate, placebos, horizon, scale)
        )

    def project(
        self, terms: Any, weights: Any = None, window: tuple[int, int] | None = None
    ) -> Effects:
        """Regress the treated cells' effects on some terms, allowing for the first stage's noise.

        Parameters
        ----------
        terms : str or Series
            The right-hand side of a patsy formula, such as ``"dose + C(region)"``. It may use the
            data's columns, ``event_time``, ``cohort``, and any variable of yours that holds a
            Series indexed by unit, or by unit and period.
        weights : column name or Series, optional
            Weights for this regression alone. They take the place of the fit's own.
        window : (int, int), optional
            The first and last event times to use.

        Returns
        -------
        Effects
            A coefficient for each of patsy's columns.

        Examples
        --------
        >>> from factorimpute import datasets, fimp
        >>> data = datasets.simulate_panel(seed=0)
        >>> res = fimp("y ~ treat | w1 + w2", data)
        >>> res.project("event_time").params.index.tolist()
        ['Intercept', 'event_time']
        """
        projection = read_projection(self._fitted, self._columns, terms, weights, window)
        return self._answers.projected(projection)

    def readout(
        self, spend: Any = None, by: Any = None, alternative: str = "two-sided", alpha: float = 0.05
    ) -> Readout:
        """A test's lift, total, return on spend and cost of an extra unit, with a verdict.

        Parameters
        ----------
        spend : float or dict, optional
            The whole spend, or with `by` that of each cell. It is negative if money was withheld.
            If the treatment is a dose, that is the spend by default. Weights or gaps need a dose.
        by : column name or Series indexed by unit, optional
            Each treated unit's test cell. Later cells are compared with the first, on two sides.
        alternative : {"two-sided", "greater", "less"}
            Whether to look for any change, only for a rise, or only for a fall.
        alpha : float
            One minus the intervals' coverage.

        Examples
        --------
        >>> from factorimpute import datasets, fimp
        >>> res = fimp("sales ~ ads", datasets.simulate_sales(20, 42), unit="city", time="date")
        >>> res.readout(spend=5_000).to_frame().index.tolist()
        ['lift', 'total', 'return', 'cost']
        """
        return Readout(self._answers, spend, by, alternative, alpha)

    def _resampled(self, fitted: Fitted) -> Self:
        issue(resampling_notices(fitted))
        return type(self)(Answers(fitted, self._answers.refit.columns), self._model)

    def counterfactual(self, *, placebos: str | None = None, horizon: int | None = None) -> Any:
        """Observed and imputed outcomes of the treated units, indexed by unit and period.

        The columns are cohort, event_time, observed, imputed and effect. The earliest periods have
        no forecast, so their last two are NaN. For Dask input the frame is lazy, and has the unit
        and the period as columns.

        Parameters
        ----------
        placebos : {"forecast", "fitted"}, optional
            How the periods before treatment are imputed. "fitted" gives `fittedvalues`.
        horizon : int, optional
            The length of each forecast, as in `aggregate`.
        """
        fitted, kind = self._fitted, self._answers.kind_of(placebos, horizon)
        if choice("placebos", kind, ("forecast", "fitted")) == "fitted":
            return counterfactual(fitted, None)
        return counterfactual(fitted, fitted.forecast_leads(horizon, near=None))

    def alternatives(self) -> NamedFits:
        """This fit, and those of ridge, QLD, TWFE and Callaway-Sant'Anna that the sample allows.

        They have this fit's cells and kind of effects, and analytic standard errors. QLD needs
        baseline variables, and TWFE does without them.

        Examples
        --------
        >>> from factorimpute import compare, datasets, fimp
        >>> res = fimp("y ~ treat | w1 + w2", datasets.simulate_panel(seed=0))
        >>> list(res.alternatives())
        ['Ridge', 'QLD', 'TWFE', "Callaway-Sant'Anna"]
        >>> table = compare(res.alternatives())
        """
        fitted = self._refit
        fits = NamedFits({fitted.name: self})
        fits.headings = {fitted.name: fitted.label}
        for other in alternatives(fitted):
            if isinstance(other, str):
                issue([Notice(InferenceWarning, "no refit", other)])
            else:
                fits[other.name] = type(self)(Answers(other, self._columns))
                fits.headings[other.name] = other.label
        return fits

    def sensitivity(self, alpha: float = 0.05) -> pd.DataFrame:
        """The overall effect for each factor count up to 8, or along ridge's penalty.

        The penalty is a multiple of the learned one, and infinity leaves out the factor model.
        The standard errors are analytic, even after `bootstrap`.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.
        """
        variants, refits, notices = selection.sensitivity(self._refit)
        issue(notices)
        rows = {p: self._resampled(fit)._overall.to_frame(alpha) for p, fit in refits.items()}
        frame = NotedFrame(pd.concat(rows, names=[variants.setting]).droplevel(1))
        frame.note = ZERO_FACTORS_DIFFER * (self._fitted.counts_factors and 0 in rows)
        if variants.setting == "penalty" and len(variants.stages) == 1:
            frame.note = "The controls show no factor, so there is no penalty to vary."
        if len(sizes := {fit.panel.n_units for fit in refits.values()}) > 1:
            frame.note += f" More factors leave fewer units: from {max(sizes):,} to {min(sizes):,}."
        return frame

    def bootstrap(
        self,
        kind: str = "nonparametric",
        *,
        draws: int = 999,
        seed: int = 0,
        reselect: bool = False,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Self:
        """The same estimates with a bootstrap covariance, which every aggregate and band uses.

        Parameters
        ----------
        kind : {"nonparametric", "multiplier"}
            Resample clusters and refit both stages, or flip the signs of their influence.
        draws, seed : int
            The result depends on these, but not on `n_jobs` or the order of the rows.
        reselect : bool
            Choose the factor count again in each nonparametric draw.
        n_jobs : int, optional
            As in joblib: -1 uses every core, and None one, or what ``parallel_config`` says.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        FactorImputationResults

        Examples
        --------
        >>> from factorimpute import datasets, fimp
        >>> data = datasets.simulate_panel(seed=0)
        >>> res = fimp("y ~ treat | w1 + w2", data)
        >>> boot = res.bootstrap(draws=19, progress=False)
        >>> bands = boot.aggregate("event").conf_int(uniform=True)
        """
        plan = Bootstrap(
            choice("kind", kind, ("nonparametric", "multiplier")),
            whole_number("draws", draws, 2),
            whole_number("seed", seed),
            flag("reselect", reselect),
        )
        return self._resampled(resampled(self._refit, plan, None, n_jobs, progress))

    def jackknife(self, *, n_jobs: int | None = None, progress: bool = True) -> Self:
        """The same estimates, with the covariance of refits that each leave out one cluster.

        Parameters
        ----------
        n_jobs : int, optional
            As in joblib: -1 uses every core, and None one, or what ``parallel_config`` says.
        progress : bool
            Whether to show a progress bar.
        """
        plan = Bootstrap("jackknife", 0, 0, False)
        return self._resampled(resampled(self._refit, plan, None, n_jobs, progress))

    def summary(
        self,
        alpha: float = 0.05,
        *,
        window: tuple[int, int] = WINDOW,
        placebos: str | None = None,
        horizon: int | None = None,
        title: str | None = None,
        yname: str | None = None,
        xname: None = None,
    ) -> Summary:
        """The effect beside other methods', the event study and tests, as text, HTML or LaTeX.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.
        window : (int, int), optional
            The first and the last event time to use.
        placebos : {"fitted", "forecast", "held_out"}
            How the periods before treatment are imputed, as in `aggregate`.
        horizon : int, optional
            The length of each forecast, as in `aggregate`.
        title : str, optional
            A heading in place of the usual one.
        yname : str, optional
            A name in place of the outcome's.
        xname : None
            Refused, since the rows are event times.

        Examples
        --------
        >>> from factorimpute import datasets, fimp
        >>> data = datasets.simulate_panel(seed=0)
        >>> res = fimp("y ~ treat | w1 + w2", data)
        >>> text = res.summary(window=(-4, 3)).as_text()
        """
        if xname is not None:
            raise InputError(
                "xname does not apply: the rows are event times. Use to_frame() to rename them."
            )
        return self._answers.summary(SummaryRequest(alpha, window, placebos, horizon, title, yname))
