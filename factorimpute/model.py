"""The model and its results, behind statsmodels' GMM interface."""

import inspect
from collections.abc import Mapping
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any, NamedTuple, NoReturn, Self, TypeVar

import numpy as np
import pandas as pd
from statsmodels.sandbox.regression.gmm import GMM

from .diagnostics.cautions import cautions
from .diagnostics.extrapolation import require_within_reach
from .exceptions import EstimationError, IdentificationWarning, InputError, Notice, in_one_warning
from .factors.base import FirstStage
from .factors.registry import configure
from .imputation.solution import Solution, solve_settled, with_trimmed_units
from .inference.estimates import ANALYTIC
from .inference.fitted import Fitted
from .inference.stacked_moments import StackedMoments
from .matching.columns import UserColumns
from .panel.core import Panel
from .reading.columns.frames import Table
from .reading.log import Log
from .reading.options import Options, cluster_columns
from .reading.reader import read_panel
from .reading.terms.formula import Formula, with_treatment
from .results.answers import Answers
from .results.plots import Plots
from .sample import defaults
from .sample.settle import Adjust
from .storage import archive, fits, older_formats
from .tools.caller import caller_namespace, issue
from .tools.checks import choice, flag, whole_number
from .tools.linalg import Array, inverse, sum_by
from .tools.messages import quoted

Model = TypeVar("Model", bound="FactorImputation")


class FactorImputationResults(Plots):
    """A fitted model, as `fimp` returns it.

    `params` holds ``ATT(cohort, period)`` and ``placebo(cohort, period)`` for every cohort, then
    the first stage's parameters. Most uses go through `aggregate`.

    Attributes
    ----------
    cov_type : str
        "robust", "conditional", "published", "naive", "bootstrap" or "jackknife".
    n_units, nobs : int
        The number of units used.
    bootstrap_report : Bootstrap or None
        After `bootstrap`, its settings, failed draws and factor counts.
    """

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results, with the data that they use, to a path or a binary file.

        Parameters
        ----------
        fname : path or binary file
            The saved results, which are a zip.
        remove_data : bool
            statsmodels' option. The tests need the data, so True is refused.

        Examples
        --------
        >>> from factorimpute import datasets, fimp
        >>> data = datasets.simulate_panel(seed=0)
        >>> res = fimp("y ~ treat | w1 + w2", data)
        >>> res.save("fit.zip")
        >>> again = type(res).load("fit.zip")
        """
        if remove_data:
            self.remove_data()
        archive.write(fname, fits.KIND, fits.contents(self._answers))

    def remove_data(self) -> None:
        """Refuse, because subgroups, tests and the bootstrap need the data."""
        raise InputError(
            "The tests need the data. To share only numbers, save aggregate().to_frame()."
        )

    @classmethod
    def load(cls, fname: Any, allow_pickle: bool = False) -> Self:
        """Read results that `save` wrote.

        The estimates, their standard averages and the summary are those that were saved. Anything
        that the file does not hold fits its data again, and warns if that fit's numbers differ.

        Parameters
        ----------
        fname : path or binary file
            The saved results, which are a zip. A binary file is read from where it stands.
        allow_pickle : bool
            Whether to open a first stage or labels of your own class. They are stored as pickles,
            which can run any code, so pass True only for a file that you trust.
        """
        readers = fits.Reopened, older_formats.migrated_fit
        return cls(archive.read(fname, fits.KIND, allow_pickle, *readers))

    @property
    def model(self) -> "FactorImputation":
        """The model that was fitted."""
        fitted = self._fitted
        if self._model is None:
            self._model = FactorImputation(
                fitted.sample, fitted.stage, fitted.log, None, fitted.solution
            )
        return self._model


class FactorImputation(GMM):
    """Factor imputation for staggered adoption, as one GMM problem.

    Build it with `from_formula`. The moments are the first stage's, then each cohort's
    imputation residuals less its effects. The parameters are those effects, then the first
    stage's.
    """

    def __init__(
        self,
        panel: Panel,
        stage: FirstStage,
        log: Log,
        table: Table | None = None,
        solution: Solution | None = None,
        read: "Read | None" = None,
    ) -> None:
        # GMM.__init__ would copy the data into dense arrays, which a panel of blocks never needs.
        self._sample, self._stage, self._log, self._table = panel, stage, log, table
        self._panel, self._given = panel if solution is None else solution.panel, solution
        self._read = read
        self.formula, self.nobs = panel.names.formula, self._panel.n_units

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves out the sample before settling, which can hold a survey's rows."""
        return vars(self) | {"_read": None}

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        unit: Any = None,
        time: Any = None,
        method: str | FirstStage | None = None,
        n_factors: int | str | None = None,
        effects: str | None = None,
        observed_factors: Any = None,
        anticipation: int = 0,
        cluster: Any = None,
        weights: Any = None,
        missing: str | None = None,
        control: str | None = None,
        slopes: str = "pooled",
        averages: str = "all",
        carryover: int | None = None,
        absorb: str | list[str] | None = None,
        min_pre: int = 0,
        panel: bool = True,
        exposure: Any = None,
        season: int | bool | None = None,
    ) -> Self:
        """Read and check the data.

        Parameters
        ----------
        formula : str
            As in `fimp`, whose other arguments this takes too.
        data : table
            As in `fimp`.
        """
        return read_model(cls, locals() | {"weighting": None, "cov_type": None})

    def fit(
        self, *, weighting: str | None = None, cov_type: str | None = None, **options: Any
    ) -> FactorImputationResults:
        """Estimate the effects by `fitgmm`, and then their covariance. See `fimp` for the rest.

        Parameters
        ----------
        weighting : str
            The GMM weights, as in `fimp`.
        cov_type : str
            The kind of covariance, as in `fimp`.
        """
        for name in options:
            if name not in inspect.signature(GMM.fit).parameters:
                raise TypeError(f"fit() got an unexpected keyword argument {name!r}")
            raise InputError(
                f"{name}= does not apply, since no general optimiser runs. Choose the GMM weights "
                "with weighting=."
            )
        _check_cov_type(cov_type)
        if self._read is not None:  # These two options can change the method, or what it can take.
            given = {**self._read.given, "weighting": weighting, "cov_type": cov_type}
            if _before_reading(given) != _before_reading(self._read.given):
                other = _settled(type(self), self._read._replace(given=given), self._log.notices)
                return other.fit(weighting=weighting, cov_type=cov_type)
        stage = self._stage
        if weighting is not None and weighting != getattr(stage, "weighting", None):
            stage = configure(stage, weighting=weighting)
        solution = self._solution if stage is self._stage else solve_settled(stage, self._sample)
        log = self._log if self._given else with_trimmed_units(self._log, solution)
        issue(log.notices[len(self._log.notices) :])
        unchanged = stage is self._stage and solution.panel.n_units == self._panel.n_units
        model = self if unchanged else type(self)(self._sample, stage, log, self._table, solution)
        cells = model._moments.cells(model.fitgmm(None))
        cov_type = cov_type or defaults.covariance_type(solution.panel)
        fitted = Fitted.of(solution, log, stage, cov_type, cells)
        require_within_reach(fitted)
        issue(cautions(fitted))
        return FactorImputationResults(Answers(fitted, UserColumns(self._table)), model)

    @cached_property
    def _solution(self) -> Solution:
        return self._given or solve_settled(self._stage, self._sample)

    @cached_property
    def _moments(self) -> StackedMoments:
        return StackedMoments(self._panel, self._solution.fit)

    @cached_property
    def data(self) -> SimpleNamespace:
        """The names that statsmodels looks for."""
        names = self._moments.names()
        return SimpleNamespace(
            ynames=self._panel.names.outcome, xnames=names, param_names=names, cov_names=names
        )

    @property
    def endog(self) -> Array:
        """Units × periods outcomes, in the order of `momcond`'s rows. NaN marks a gap."""
        self._panel.require_in_memory("Unit-level output")
        return np.concatenate(self._panel.sum(lambda b: [b.where_seen(b.in_levels(b.observed))]))

    @property
    def instrument(self) -> Array:
        """Units × baseline variables, in the order of `momcond`'s rows."""
        return self._stacked("baseline")

    @property
    def k_params(self) -> int:
        """The number of parameters."""
        return len(self.data.xnames)

    @property
    def nmoms(self) -> int:
        """The number of moments."""
        return len(self._moments.mean(self.fitstart()))

    def _stacked(self, field: str) -> Array:
        self._panel.require_in_memory("Unit-level output")
        return np.concatenate(self._panel.sum(lambda block: [getattr(block, field)]))

    def momcond(self, params: Any) -> Array:
        """Units × moments. Fitting never builds this matrix, which can be very large.

        Parameters
        ----------
        params : array
            A value for each parameter.
        """
        self._panel.require_in_memory("momcond")
        return self._moments.rows(params)

    def momcond_mean(self, params: Any) -> Array:
        """The column means of `momcond`.

        Parameters
        ----------
        params : array
            A value for each parameter.
        """
        mean = self._moments.mean(params)
        self.nobs_moms, self.k_moms = self.nobs, len(mean)
        return mean

    def gradient_momcond(self, params: Any, epsilon: Any = None, centered: Any = None) -> Array:
        """The analytic Jacobian of `momcond_mean`. It needs no step size.

        Parameters
        ----------
        params : array
            A value for each parameter.
        epsilon : float, optional
            statsmodels' step size, which is not needed.
        centered : bool, optional
            Likewise not needed.
        """
        return self._moments.jacobian(params)

    def score(self, params: Any, weights: Any, epsilon: Any = None, centered: Any = None) -> Array:
        """The analytic gradient of the GMM objective.

        Parameters
        ----------
        params : array
            A value for each parameter.
        weights : array
            The weight matrix.
        epsilon : float, optional
            statsmodels' step size, which is not needed.
        centered : bool, optional
            Likewise not needed.
        """
        return 2 * self.momcond_mean(params) @ np.asarray(weights) @ self.gradient_momcond(params)

    def fitstart(self) -> Array:
        """The closed-form solution, which is the best start for any other weights."""
        return self._moments.solution()

    def fitgmm(
        self, start: Any, weights: Any = None, optim_method: Any = None, optim_args: Any = None
    ) -> Array:
        """Minimise the GMM objective.

        With the model's own weights, the default, the minimiser has a closed form. Other
        weights take Gauss-Newton steps from `start`, or statsmodels' optimiser if one is named.

        Parameters
        ----------
        start : array
            The parameters to start from.
        weights : array
            The weight matrix.
        optim_method : str, optional
            One of statsmodels' optimisers.
        optim_args : dict, optional
            That optimiser's options.
        """
        if optim_method is not None or optim_args is not None:
            weights = self._moments.weights() if weights is None else weights
            return super().fitgmm(np.asarray(start), weights, optim_method or "bfgs", optim_args)
        if weights is None:
            return self._moments.solution()
        params = np.asarray(self.fitstart() if start is None else start, dtype=float)
        for _ in range(200):
            jacobian = self.gradient_momcond(params)
            weighted = jacobian.T @ np.asarray(weights)
            if (precision := inverse(weighted @ jacobian)) is None:
                raise EstimationError(
                    "These weights leave some parameters free. A cohort's placebos are linearly "
                    "dependent, so the moments' covariance is singular, and its pseudo-inverse "
                    "gives them no weight. Use res.weights, or add an identity matrix to yours."
                )
            step = precision @ weighted @ self.momcond_mean(params)
            params = params - step
            if np.abs(step).max() <= 1e-11 * np.abs(params).max():
                return params
        raise EstimationError(
            "Gauss-Newton did not converge with these weights. Use res.weights, or name an "
            "optim_method."
        )

    def calc_weightmatrix(
        self, moms: Any, weights_method: str = "cov", wargs: Any = (), params: Any = None
    ) -> Array:
        """The covariance S of the rows of `momcond`, by cluster if the model has clusters.

        Parameters
        ----------
        moms : array
            Units × moments.
        weights_method : str
            statsmodels' name for the kind of covariance.
        wargs : dict
            That kind's options.
        params : array
            A value for each parameter.
        """
        if weights_method != "cov" or len(wargs):
            raise InputError("Only weights_method='cov', without wargs, applies to this model.")
        rows = moms - moms.mean(axis=0)
        self._panel.require_one_way("calc_weightmatrix")
        if self._panel.names.cluster is not None:
            codes, labels = pd.factorize(self._stacked("clusters"))
            rows = sum_by(codes, len(labels), rows)
        return rows.T @ rows / len(moms)

    def _no_efficient_weights(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refuse, because the stacked moments' covariance is singular."""
        raise InputError(
            "Iterated and continuously updated GMM invert the stacked moments' covariance, which "
            "is singular. Use fit(weighting='efficient')."
        )

    fititer = fitgmm_cu = gmmobjective_cu = score_cu = _no_efficient_weights

    def set_param_names(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refuse, because tests find the parameters by their names."""
        raise InputError("The names are fixed. Rename a copy, as in res.params.rename(...).")

    def predict(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refuse, because the parameters do not hold the units' loadings."""
        raise InputError(
            "A prediction needs the units' own loadings. Use res.predict() after fit()."
        )


class Read(NamedTuple):
    """A call's options, and its data as they were read."""

    given: Mapping[str, Any]
    panel: Panel
    log: Log
    adjust: Adjust | None
    table: Table


def read_model(kind: type[Model], call: Mapping[str, Any]) -> Model:
    """From all the arguments of `fimp`, by name."""
    _check_cov_type(call["cov_type"])
    given = {name: value for name, value in call.items() if name != "data"}
    return _settled(kind, Read(given, *read_call(call["formula"], call["data"], given)[1:]), ())


def _settled(kind: type[Model], read: Read, said: tuple[Notice, ...]) -> Model:
    stage = defaults.first_stage(read.given)
    sample, log = defaults.settle_with_defaults(stage, *read[1:4], read.given)
    issue(in_one_warning(notice for notice in log.notices if notice not in said))
    return kind(sample, stage, log, read.table, read=read)


def _before_reading(call: Mapping[str, Any]) -> tuple[type, bool]:
    stage = defaults.first_stage(call)
    return type(stage), defaults.takes_any_pattern(stage, call)


def _check_cov_type(cov_type: Any) -> None:
    if isinstance(cov_type, str) and cov_type.lower().startswith(("cluster", "hc")):
        raise InputError(
            f"cov_type={cov_type!r} is not needed: the default is robust and clustered by "
            "unit. For other clusters, pass cluster='column' with the formula."
        )
    if cov_type is not None:
        choice("cov_type", cov_type, ANALYTIC)


def read_call(
    formula: str, data: Any, given: Mapping[str, Any], history: bool = False
) -> tuple[FirstStage, Panel, Log, Adjust | None, Table]:
    """Check the options of `fimp`, which are `given` by name, and read the data.

    A `history` has no treatment, in its formula or in its data.
    """

    def chosen(name: str, values: tuple[str, ...], otherwise: Any) -> Any:
        return otherwise if given[name] is None else choice(name, given[name], values)

    stage = defaults.first_stage(given)
    flexible = defaults.takes_any_pattern(stage, given)
    table = data if isinstance(data, Table) else Table(data, formula)
    parsed = table.parse(with_treatment(formula) if history else formula)
    usual = "twoway" if given["exposure"] is None else "multiplicative"
    effects = chosen("effects", ("twoway", "multiplicative", "none"), usual)
    control = chosen("control", ("never", "last", "notyet"), None if flexible else "never")
    carryover, season = given["carryover"], given["season"]
    as_given = ("unit", "time", "weights", "absorb", "exposure", "observed_factors")
    request = Options(
        **{name: given[name] for name in as_given},
        cluster=cluster_columns(given["cluster"]),
        missing=chosen("missing", ("drop", "raise", "keep"), "keep" if flexible else "drop"),
        keeps_unasked=given["missing"] is None,
        control=control,
        anticipation=whole_number("anticipation", given["anticipation"]),
        carryover=None if carryover is None else whole_number("carryover", carryover),
        may_end=flexible and control != "last",
        individuals=not flag("panel", given["panel"]),
        min_pre=whole_number("min_pre", given["min_pre"]),
        other_method="" if flexible else " under another method",
        twoway=effects != "none",
        multiplicative=effects == "multiplicative",
        season=0 if season is None or season is False else whole_number("season", season, 2),
        history=history,
    )
    _check_fit_for_stage(stage, parsed, request, given["slopes"])
    sample, log, adjust = read_panel(parsed, table, request, caller_namespace())
    return stage, sample, log, adjust and partial(_adjusted, stage, given["slopes"], adjust), table


def _check_covariates(stage: FirstStage, covariates: tuple[Any, ...]) -> None:
    if covariates and not stage.uses_covariates:
        raise InputError(f"{stage.name} takes no covariates. Remove them, or change the method.")


def _adjusted(
    stage: FirstStage, slopes: str, adjust: Adjust, sample: Panel, log: Log
) -> tuple[Panel, Log]:
    """Adjust a survey's cells for their individuals. The stage sees only the other covariates."""
    sample, log = adjust(sample, log)
    _check_covariates(stage, sample.names.covariates)
    if slopes == "cohort" and not sample.names.covariates:
        raise InputError(
            "Covariates that vary among individuals have one slope for all cohorts, and the "
            "formula has no other. Leave out slopes=."
        )
    if not (stage.imputes_covariates and log.individuals and log.individuals.slopes):
        return sample, log
    finding = (
        f"The covariates {quoted(log.individuals.slopes.names)} vary among individuals, so they "
        "are held fixed, and the effect leaves out whatever works through them."
    )
    advice = "If CCE should impute one, put its mean in each cell in the formula instead."
    return sample, log.adding(
        Notice(IdentificationWarning, "covariates held fixed", finding, advice)
    )


def _check_fit_for_stage(
    stage: FirstStage, formula: Formula, request: Options, slopes: str
) -> None:
    """Refuse the parts of a call that the first stage would ignore."""
    if not request.individuals:  # A stage never sees the covariates that vary among individuals.
        _check_covariates(stage, formula.covariates)
    if formula.baseline and not stage.uses_baseline:
        raise InputError(
            f"{stage.name} takes no terms after '|'. Remove them, or change the method."
        )
    if slopes == "cohort" and not formula.covariates:
        raise InputError("slopes='cohort' needs a covariate, as in 'y ~ treat + x | w'.")
    stage.check_design(request.twoway)
