"""Effects: labelled estimates with their covariance, for tables, bands and plots."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from .exceptions import InputError, Unavailable
from .inference.bands import pointwise_level, smoothest_path
from .inference.estimates import reference_df
from .inference.hypotheses import (
    HypothesisTest,
    combined_errors,
    fewest_df,
    read_restrictions,
    restricted,
)
from .inference.images import CRITICAL_VALUES, Image
from .panel import limits
from .report import effect_plots
from .report.labels import Context, heading, row_labels
from .report.tables import Summary, coefficient_table
from .tools.caller import calling_package
from .tools.checks import event_window, flag, level
from .tools.linalg import Array, derivative
from .tools.messages import listing

#: Longer tables get their errors in runs of this many rows, and are saved without a covariance.
ROWS_AT_ONCE = 1_500
_PER_UNIT = "These add up a treated unit's mean effects. For all units together, use scale='total'."


class Effects:
    """Some estimates and their joint covariance, as `aggregate` returns them.

    They work in statsmodels' ``summary_col`` and in maketables.

    Attributes
    ----------
    nobs : int
        The number of unit-period observations in the fit.
    cov_type : str
        How the covariance was estimated.
    """

    def __init__(
        self, index: pd.Index, values: Array, covariance: Any, df: Any, context: Context
    ) -> None:
        # The covariance and the degrees of freedom may be functions from rows to theirs, which are
        # called when needed.
        self._index, self._values, self._source = index, values, covariance
        self._df_source = df
        self.context = context
        self.nobs, self.cov_type = context.nobs, context.cov_type

    @cached_property
    def _covariance(self) -> Array:
        limits.check_dense(len(self))
        return self._source(slice(None)) if callable(self._source) else self._source

    @cached_property
    def _variances(self) -> Array:
        if len(self) <= ROWS_AT_ONCE:
            return np.diag(self._covariance)
        return self._in_runs[0]

    @cached_property
    def _df(self) -> Array:
        if callable(self._df_source):
            return self._df_source(slice(None)) if len(self) <= ROWS_AT_ONCE else self._in_runs[1]
        return np.broadcast_to(self._df_source, len(self)).astype(float)

    @cached_property
    def _in_runs(self) -> Array:
        """The variances, and any degrees of freedom that are worked out with them."""
        df = [self._df_source] if callable(self._df_source) else []
        source = self._source
        part = source if callable(source) else lambda rows: source[rows, rows]
        runs = ([np.diag(part(rows)), *(of(rows) for of in df)] for rows in self._runs())
        return np.hstack([*map(np.array, runs)])

    def _runs(self) -> list[slice]:
        return [slice(start, start + ROWS_AT_ONCE) for start in range(0, len(self), ROWS_AT_ONCE)]

    def __len__(self) -> int:
        return len(self._index)

    def _labels(self) -> pd.Index:
        # maketables fails on labels that are not text, and it ignores its own plug-in hooks on
        # any object that has params, bse and pvalues. So it alone is given text.
        if calling_package() == "maketables":
            prefix = heading(self._index)
            return pd.Index(
                [f"{prefix} {row}".strip() for row in row_labels(self._index, self.context.bins)]
            )
        return self._index.copy()

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._labels(), dtype=float, copy=True)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._values)

    @property
    def bse(self) -> pd.Series:
        """The standard errors: NaN for a lone cluster, and 0 for an effect that is 0 by design."""
        return self._series(np.sqrt(np.maximum(self._variances, 0)))

    @property
    def df(self) -> pd.Series:
        """Degrees of freedom. Intervals use Student's t below 60, and the normal otherwise."""
        return self._series(self._df)

    @cached_property
    def _units(self) -> Array | None:
        return self.context.units() if self.context.units else None

    @property
    def n_units(self) -> pd.Series:
        """The number of treated units behind each estimate."""
        if self._units is None:
            raise Unavailable("Only the averages of a fimp fit count their units.")
        return pd.Series(self._units, self._index.copy(), copy=True)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        errors = self.bse.to_numpy()
        return self._series(self._values / np.where(errors > 0, errors, np.nan))

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        return self._series(2 * stats.t.sf(self.tvalues.abs(), reference_df(self._df)))

    @property
    def model(self) -> SimpleNamespace:
        """The names that table makers look for."""
        # summary_col joins rows by these, so an end bin must not pass for a single event time.
        names = row_labels(self._index, self.context.bins)
        data = SimpleNamespace(param_names=names)
        return SimpleNamespace(endog_names=self.context.outcome, exog_names=names, data=data)

    def cov_params(self, rows: Any = None) -> pd.DataFrame:
        """The covariance matrix, or its part for the estimates at some positions.

        Parameters
        ----------
        rows : list of int, optional
            The positions of some estimates; by default, all.
        """
        index = self._index.copy() if rows is None else self._index[rows]
        if rows is None:
            covariance = self._covariance
        else:
            rows = np.arange(len(self))[rows]
            covariance = (
                self._source(rows) if callable(self._source) else self._source[np.ix_(rows, rows)]
            )
        return pd.DataFrame(covariance, index, index.copy(), copy=True)

    def conf_int(self, alpha: float = 0.05, uniform: bool = False) -> pd.DataFrame:
        """Confidence intervals, with the lower bound in column 0 and the upper in column 1.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.
        uniform : bool
            Whether to give a sup-t band, which covers all the true values at once.
        """
        alpha = level(alpha)
        if flag("uniform", uniform):
            alpha = pointwise_level(self._covariance, alpha)
        limits = self._limits(stats.t.isf(alpha / 2, reference_df(self._df)))
        return pd.DataFrame(dict(enumerate(limits)), self._labels())

    def _limits(self, critical: Array) -> tuple[Array, Array]:
        """Each interval's ends, from its critical value."""
        reach = critical * self.bse.to_numpy()
        return self._values - reach, self._values + reach

    def to_frame(self, alpha: float = 0.05, uniform: bool = False) -> pd.DataFrame:
        """A frame with columns estimate, std_error, statistic, pvalue, lower and upper.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.
        uniform : bool
            Whether to give a sup-t band, which covers all the true values at once.
        """
        columns = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha, uniform)]
        frame = pd.DataFrame(np.column_stack(columns), self._index.copy())
        return frame.set_axis(
            ["estimate", "std_error", "statistic", "pvalue", "lower", "upper"], axis=1
        )

    def summary(self, alpha: float = 0.05, uniform: bool = False) -> Summary:
        """A table that prints as text, and renders as HTML and LaTeX.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.
        uniform : bool
            Whether to give a sup-t band, which covers all the true values at once.
        """
        context, frame = self.context, self.to_frame(alpha, uniform)
        table = coefficient_table(
            frame, context, alpha, self._df, self._units if context.shows_units else None
        )
        notes = [
            *context.notes,
            context.shown_placebos.note.message,
            "The intervals form a uniform (sup-t) band." * uniform,
        ]
        return Summary([table], notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def transform(self, function: Callable[[pd.Series], Any]) -> "Effects":
        """A smooth function of the estimates, with standard errors by the delta method.

        For a function of a single estimate, the interval is that function of the estimate's limits.

        Parameters
        ----------
        function : callable
            Takes `params`, and returns a number, an array, a dict or a Series.

        Examples
        --------
        ``effects.transform(lambda b: 100 * (np.exp(b) - 1))`` turns log points into percent.
        """

        def evaluate(values: Array) -> pd.Series:
            result = function(self._series(values))
            return pd.Series({"value": result} if np.isscalar(result) else result, dtype=float)

        result, errors = evaluate(self._values), self.bse.to_numpy()
        steps = np.maximum(np.abs(self._values), np.nan_to_num(errors))
        gradient = derivative(lambda at: evaluate(at).to_numpy(), self._values, steps)
        if not (np.isfinite(result).all() and np.isfinite(gradient).all()):
            raise InputError("The function is not finite and smooth at the estimates.")
        covariance, df = self._errors_of(gradient)
        effects = ~np.broadcast_to(self.context.placebos, len(self))
        alike = result.index.names == self._index.names
        context = replace(
            self.context,
            title="Function of the estimates",
            axis="Estimate",
            placebos=~gradient[:, effects].any(axis=1) & (not effects.all()),
            bins=self.context.bins if alike else (None, None),
            subgroups=self.context.subgroups and alike,
            as_fitted=None,
            units=self.context.units if result.index.equals(self._index) else None,
        )
        delta_method = Effects(result.index, result.to_numpy(), covariance, df, context)
        images = self._images(evaluate, result, gradient)
        return Transformed(delta_method, images) if images else delta_method

    def _images(
        self, evaluate: Callable[[Array], pd.Series], result: pd.Series, gradient: Array
    ) -> dict[int, Image]:
        """By row, for those that move with one estimate and would not be symmetric about it.

        The function is tabulated now, since the variables that it reads may change later.
        """
        gradient = gradient * (self.bse.to_numpy() > 0)
        rows = np.flatnonzero(np.count_nonzero(gradient, axis=1) == 1)
        if not len(rows):
            return {}
        at = np.abs(gradient[rows]).argmax(axis=1)

        def moved(values: Array) -> Array:
            with np.errstate(all="ignore"), suppress(ArithmeticError, ValueError):
                return evaluate(values).reindex(result.index).to_numpy()
            return np.full(len(result), np.nan)  # Beyond the function's domain.

        def one_at_a_time(limit: Array, others: Array) -> Array:
            """Each row with its own estimate at a `limit`, and the rest at `others`."""
            values = np.empty(len(rows))
            for j in np.unique(at):
                own = moved(np.where(np.arange(len(self)) == j, limit, others))
                values[at == j] = own[rows[at == j]]
            return values

        def at_limit(limit: Array) -> Array:
            together = moved(np.where(np.isin(np.arange(len(self)), at), limit, self._values))
            failed = np.isnan(together).all()  # One row's error must not cost the others.
            return one_at_a_time(limit, self._values) if failed else together[rows]

        def table(critical: Array) -> Array:
            """Critical values × 2 × rows."""
            return np.array([[*map(at_limit, self._limits(own))] for own in critical])

        slopes = gradient[rows, at]
        reach = np.multiply.outer([[-2, 2], [-20, 20]], slopes * self.bse.to_numpy()[at])
        moves = table(np.outer([2, 20], np.ones(len(self)))) - result.to_numpy()[rows]
        curved = ~np.isclose(moves, reach, rtol=1e-6, atol=0).all(axis=(0, 1))
        # A maximum, for one, follows a single estimate only while the others stay where they are.
        for far in (2, 20) if curved.any() else ():
            limits = self._limits(np.full(len(self), far))
            for limit in limits:
                alone = one_at_a_time(limit, self._values)
                for others in limits:
                    jointly = one_at_a_time(limit, others)
                    undefined = np.isnan(alone) | np.isnan(jointly)
                    curved &= undefined | np.isclose(alone, jointly, rtol=1e-9, atol=0)
        if not curved.any():
            return {}
        # The usual levels need no interpolation, and nor does a pole or a root at zero.
        usual = stats.t.isf([[0.05], [0.025], [0.005]], reference_df(self._df))
        near_zero = np.outer([1 - 1e-7, 1 + 1e-7], np.nan_to_num(self.tvalues.abs()))
        critical = np.vstack([np.outer(CRITICAL_VALUES, np.ones(len(self))), usual, near_zero])
        values, images = table(critical), {}
        values[0] = result.to_numpy()[rows]
        for k in np.flatnonzero(curved):
            own, order = np.unique(critical[:, at[k]], return_index=True)
            sides = values[order, :, k].T
            images[int(rows[k])] = Image(own, sides if slopes[k] > 0 else sides[::-1])
        return images

    def cumulative(self) -> "Effects":
        """An event study's running sums from event time 0, by subgroup and without end bins.

        In levels they are for one treated unit. With ``scale="total"`` they are for all, and may
        also run by period or from an exit. Percentages are not added up: each is the percentage
        over all event times up to its own.
        """
        clock, scale = self._index.names[-1], self.context.facts.get("Scale", "level")
        if scale == "dose":
            raise InputError(
                "Ratios do not add up. For the effects over the doses up to event time k, call "
                "aggregate('overall', window=(0, k), scale='dose')."
            )
        if clock != "event_time" and not (scale == "total" and clock in ("time", "since_exit")):
            raise InputError(
                "Cumulative effects need aggregate('event'), or totals by 'time' or 'exit'."
            )
        times, group = np.arange(len(self)), self._subgroups()[0]
        used = ~np.broadcast_to(self.context.placebos, len(self))
        if clock != "time":
            times = self._index.get_level_values(-1).to_numpy()
            used = (times >= 0) & (times != self.context.bins[1])
        sums = ((group[:, None] == group) & (times[:, None] >= times) & used)[used]
        whole = sums.sum(axis=1) == times[used] + 1
        if scale != "level":  # These are over the cells that are seen, so a period may be absent.
            whole = sums @ (times == 0) > 0
        if not used.any() or (clock != "time" and not whole.all()):
            raise InputError("Cumulative effects need an estimate at every event time from 0.")
        context = self.context
        axis = f"{context.axis[0].lower()}{context.axis[1:]}"
        title, axis, notes = {
            "level": ("Cumulative effects", f"Cumulative {axis}, per unit", (_PER_UNIT,)),
            "percent": ("Cumulative effects, in percent", f"Cumulative {axis}", ()),
            "total": ("Running total", f"Running {axis}", ()),
        }[str(scale)]
        context = replace(
            context,
            title=title,
            axis=axis,
            notes=(*context.notes, *notes),
            bins=(None, None),
            placebos=False,
            units=None,
        )
        return self._combined(self._index[used], 1.0 * sums, context)

    def _subgroups(self) -> tuple[Array, pd.Index]:
        """The estimates' labels but the last, as a code for each and the distinct ones."""
        outer = self._index.droplevel(-1) if self._index.nlevels > 1 else pd.Index([0] * len(self))
        return pd.factorize(outer)[0], outer.unique()

    def average(self, window: tuple[int, int]) -> "Effects":
        """The mean of an event study over some event times, each of which counts equally.

        Parameters
        ----------
        window : (int, int)
            The first and the last event time. Each must have its own estimate.

        Returns
        -------
        Effects
            One row, or one for each subgroup.

        Examples
        --------
        ``res.aggregate("event", placebos="forecast", horizon=3).average((-3, -1))`` is the mean
        placebo of a fit that has not seen the last three pre-periods, as fect reports it.
        """
        first, last = event_window(window)
        if self._index.names[-1] != "event_time":
            raise InputError("An average needs aggregate('event').")
        times, (group, labels) = self._index.get_level_values(-1).to_numpy(), self._subgroups()
        single = ~np.isin(times, [end for end in self.context.bins if end is not None])
        groups = np.arange(len(labels))
        rows = (groups[:, None] == group) & single & (times >= first) & (times <= last)
        if (rows.sum(axis=1) <= last - first).any():
            everywhere = [t for t in np.unique(times) if single[times == t].sum() == len(groups)]
            raise InputError(
                f"An average needs an estimate at every event time from {first} to {last}, outside "
                f"the end bins. Choose a window among {listing(everywhere, most=30)}."
            )
        label = f"Mean over event times {first} to {last}"
        index = pd.Index([label]) if self._index.nlevels == 1 else labels
        placebos = np.broadcast_to(self.context.placebos, len(self))
        context = replace(
            self.context,
            title=f"{self.context.title}: the mean from {first} to {last}",
            bins=(None, None),
            placebos=~(rows & ~placebos).any(axis=1),
            units=None,
        )
        return self._combined(index, rows / (last - first + 1), context)

    def _combined(self, index: pd.Index, sums: Array, context: Context) -> "Effects":
        """Weighted sums of the estimates."""
        return Effects(index, sums @ self._values, *self._errors_of(sums), context)

    def _errors_of(self, gradient: Array) -> tuple[Array, Array]:
        """The covariance of some combinations, and the fewest degrees of freedom in each."""
        return combined_errors(gradient, self._covariance), fewest_df(gradient, self._df)

    def test_equal(self) -> HypothesisTest:
        """Test that the subgroups' effects are equal or, without subgroups, that all are.

        With subgroups and event times, say, it compares them at each event time from 0 on.
        """
        by_subgroup = self.context.subgroups and self._index.nlevels > 1
        what = "subgroups' effects" if self.context.subgroups else "estimates"
        test = HypothesisTest(
            "Test of equal effects", f"The {what} are equal.", f"the {what} differ."
        )
        within = self._index.droplevel(0) if by_subgroup else pd.Index(np.zeros(len(self)))
        codes, used = pd.factorize(within)[0], ~np.broadcast_to(self.context.placebos, len(self))
        if not used.all():
            test = test.noting("Placebo effects are left out.")
        rows = np.flatnonzero(used)
        first = {codes[i]: i for i in rows[::-1]}
        pairs = np.array([(i, first[codes[i]]) for i in rows if i != first[codes[i]]], dtype=int)
        own, base = pairs.reshape(-1, 2).T
        gaps = self._covariance[own] - self._covariance[base]
        df = float(np.median(self._df[own])) if len(own) else np.inf
        values = self._values[own] - self._values[base]
        return test.wald(values, gaps[:, own] - gaps[:, base], [(len(own), df)])

    def _restricted(self, restrictions: Any, joint: bool) -> tuple[Any, Any]:
        def errors(at: Array, n_restrictions: int) -> tuple[Array, Array]:
            if joint and hasattr(self._source, "joint"):
                covariance, df = self._source.joint(n_restrictions)
                return covariance[np.ix_(at, at)], df[at]
            return self.cov_params(at).to_numpy(), self._df[at]

        return restricted(self._named, errors, restrictions, joint)

    @property
    def _named(self) -> pd.Series:
        """The estimates, under the names that restrictions use."""
        labels = row_labels(self._index, self.context.bins)
        names = labels if self._index.inferred_type == "string" else [f"b[{k}]" for k in labels]
        return pd.Series(self._values, names)

    def t_test(self, r_matrix: Any) -> Any:
        """Test each linear restriction, given as a matrix or as text such as ``"dose = 1"``.

        In text, an estimate whose label is not a name is written as in ``b[2]``.

        Parameters
        ----------
        r_matrix : str or array
            The restrictions: text, or a matrix with a row for each.
        """
        results, restrictions = self._restricted(r_matrix, False)
        return results.t_test(restrictions)

    def wald_test(self, r_matrix: Any) -> Any:
        """Test linear restrictions jointly, given as in `t_test`.

        Parameters
        ----------
        r_matrix : str or array
            The restrictions: text, or a matrix with a row for each.
        """
        results, restrictions = self._restricted(r_matrix, True)
        return results.wald_test(restrictions, scalar=True)

    def smoothest_path(self, alpha: float = 0.05) -> pd.Series:
        """The smoothest polynomial in time that the data do not reject.

        If a confound could plausibly follow this path, the event study is consistent with no
        effect at all. Forecast placebos start again at each origin, so it uses fitted ones.

        Parameters
        ----------
        alpha : float
            The level of the test that the path must pass.
        """
        if self._index.names != ["event_time"] or self.bse.isna().any():
            raise InputError(
                "The smoothest path needs aggregate('event'), with every standard error."
            )
        if self.context.shown_placebos.kind == "forecast":
            if self.context.as_fitted is not None:
                return self.context.as_fitted().smoothest_path(alpha)
            raise InputError(
                "Forecast placebos start again at each origin, so no smooth path runs through "
                "them. Use placebos='fitted'."
            )
        times = self.context.elapsed(self._index)
        path, degree = smoothest_path(times, self._values, self._covariance, level(alpha))
        return self._series(path).rename(f"degree {degree}")

    def plot(
        self,
        ax: Any = None,
        *,
        alpha: float = 0.05,
        uniform: bool = True,
        pretrend: bool | tuple[int, int] = False,
        smoothest: bool = False,
    ) -> Any:
        """Plot the estimates with their intervals, and return the matplotlib axes.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default, a new figure.
        alpha : float
            One minus the intervals' coverage.
        uniform : bool
            Whether to draw the sup-t band behind the pointwise intervals.
        pretrend : bool or (int, int)
            For an event study, extend a line fitted to the placebos, or to these event times.
        smoothest : bool
            For an event study, draw `smoothest_path`, among the fitted placebos that it uses.
        """
        placebos = self.context.shown_placebos
        needs_fitted = flag("smoothest", smoothest) or (pretrend is True and placebos.horizon < 2)
        if needs_fitted and placebos.kind == "forecast" and self.context.as_fitted is not None:
            return self.context.as_fitted().plot(
                ax, alpha=alpha, uniform=uniform, pretrend=pretrend, smoothest=smoothest
            )
        band = (
            self.conf_int(alpha, uniform=True)
            if flag("uniform", uniform) and len(self) > 1
            else None
        )
        path = self.smoothest_path(alpha) if smoothest else None
        frame = self.to_frame(alpha)
        return effect_plots.estimates(
            frame if self._units is None else frame.assign(units=self._units),
            self.context,
            ax,
            alpha,
            band,
            pretrend,
            path,
        )


class Asymmetric(Effects):
    """Estimates whose intervals are not symmetric, and whose single tests agree with those.

    A subclass gives `_statistics`, a t statistic for any hypothesised values, and `_limits`, the
    values at which it reaches a critical value.
    """

    def _statistics(self, at: Array, hypothesised: Array) -> Array:
        raise NotImplementedError

    def t_test(self, r_matrix: Any) -> Any:
        """Test each linear restriction. One on a single estimate agrees with its interval."""
        test = super().t_test(r_matrix)
        matrix, constants = read_restrictions(self._named.index, r_matrix)
        rows = np.flatnonzero(np.count_nonzero(matrix, axis=1) == 1)
        at = np.abs(matrix[rows]).argmax(axis=1)
        factors, statistics = matrix[rows, at], np.ravel(test.tvalue).copy()
        statistics[rows] = np.sign(factors) * self._statistics(at, constants[rows, 0] / factors)
        return _Inverted(test, statistics.reshape(np.shape(test.tvalue)), self, rows, at, factors)

    def wald_test(self, r_matrix: Any) -> Any:
        """Test linear restrictions jointly. One on a single estimate agrees with its interval."""
        if np.count_nonzero(read_restrictions(self._named.index, r_matrix)[0]) != 1:
            return super().wald_test(r_matrix)
        test = self.t_test(r_matrix)
        square = float(np.ravel(test.tvalue)[0]) ** 2
        if test.distribution == "t":
            return ContrastResults(F=square, df_num=1, df_denom=test.df_denom)
        return ContrastResults(statistic=square, distribution="chi2", df_denom=1)


class _Inverted(ContrastResults):
    """t tests in which some `rows` are `factors` times the single estimates `at` some places."""

    def __init__(
        self, test: Any, statistics: Array, source: Effects, rows: Array, at: Array, factors: Array
    ) -> None:
        if test.distribution == "t":
            super().__init__(effect=test.effect, sd=test.sd, t=statistics, df_denom=test.df_denom)
        else:
            super().__init__(
                effect=test.effect, sd=test.sd, statistic=statistics, distribution="norm"
            )
        self._singles = source, rows, at, factors

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The intervals, which for single estimates are their own."""
        (source, rows, at, factors), limits = self._singles, super().conf_int(alpha)
        limits[rows] = np.sort(source.conf_int(alpha).to_numpy()[at] * factors[:, None], axis=1)
        return limits


class Transformed(Asymmetric):
    """Functions of estimates. The rows without one of the `images` keep the delta method."""

    def __init__(self, delta_method: Effects, images: dict[int, Image]) -> None:
        own = delta_method
        note = "The interval for a function of one estimate is that function of its limits."
        notes = (*(other for other in own.context.notes if other != note), note)
        context = replace(own.context, notes=notes)
        super().__init__(own._index, own._values, own._covariance, own._df, context)
        self._by_row = images

    @property
    def tvalues(self) -> pd.Series:
        """The critical values at which the intervals reach zero, or NaN if they never do."""
        return self._series(self._statistics(np.arange(len(self)), np.zeros(len(self))))

    def _statistics(self, at: Array, hypothesised: Array) -> Array:
        errors = self.bse.to_numpy()[at]
        statistics = (self._values[at] - hypothesised) / np.where(errors > 0, errors, np.nan)
        for k, row in enumerate(at):
            if row in self._by_row:
                statistics[k] = self._by_row[row].statistic(hypothesised[k])
        return statistics

    def _limits(self, critical: Array) -> tuple[Array, Array]:
        lower, upper = super()._limits(critical)
        for row, image in self._by_row.items():
            lower[row], upper[row] = image.limits(critical[row])
        return lower, upper
