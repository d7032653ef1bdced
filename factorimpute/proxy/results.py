"""The results of a proxy event study."""

import itertools
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import orth

from ..diagnostics.bounds import EventPath, is_fixed
from ..effects import Effects
from ..exceptions import EstimationError, InputError, Unavailable
from ..inference.hypotheses import HypothesisTest
from ..report import effect_plots
from ..report.bounds import Bounds
from ..report.labels import Context
from ..report.members import ParameterMembers
from ..report.tables import Summary, TextTable
from ..storage import archive
from ..storage.codec import plain, rebuilt
from ..storage.older_formats import migrated_proxy
from ..tools.checks import choice, flag, level, whole_number
from ..tools.linalg import Array
from ..tools.messages import listing
from .anderson_rubin import ConfidenceSet, confidence_set
from .record import Record, footer, summarize

KIND = "ProxyResults"
#: Their covariance alone would take 20 GB.
_MOST_TERMS = 50_000


class ProxyResults(ParameterMembers):
    """A fitted proxy event study, as `proxy_event_study` returns it.

    `params` holds the policy terms, the controls and the proxies, by name. In a dynamic model
    the term for event time j is ``policy[j]``.

    Attributes
    ----------
    nobs, n_units : int
        The rows and units used; in a two-sample fit, those of the outcome's frame.
    leads : tuple of int
        The leads that served as instruments.
    cov_type : str
        "cluster", "robust" or "classical".
    """

    def __init__(self, record: Record) -> None:
        self._record, self._terms, self._form = record, record.terms, record.form
        self.nobs, self.n_units, self.cov_type = record.nobs, record.n_units, record.cov_type
        self.leads = record.terms.leads
        self._names = self._form.names[: self._form.excluded.start] + self._form.responses[1:]
        self._parameters = self._effects(
            pd.Index(self._names), np.eye(len(self._names)), "Coefficients"
        )
        self.model = self._parameters.model

    def __repr__(self) -> str:
        return f"<ProxyResults: effect {self.att:.4g} ({self.att_se:.4g}); see summary()>"

    def _context(self, title: str, axis: str | None = None, times: Any = ()) -> Context:
        outcome = self._form.responses[0]
        terms = self._terms
        ends = terms.event_times
        bins = (ends[0], ends[-1]) if len(times) and not terms.trend else (None, None)
        placebos = np.array(times) < -terms.anticipation if len(times) else False
        axis = axis or f"Effect on {outcome}"
        return Context(
            title,
            outcome,
            axis,
            self.nobs,
            self.cov_type,
            bins,
            -terms.anticipation,
            placebos,
            facts=footer(self._record),
            remarks=partial(tuple, self._record.notices),
        )

    def _effects(self, index: pd.Index, rows: Array, title: str) -> Effects:
        params, covariance = self._record.solution[:2]
        context = self._context(title, times=index if index.name == "event_time" else ())
        return Effects(index, rows @ params, rows @ covariance @ rows.T, self._form.df, context)

    def _pick(self, times: Any, names: list[str] | None = None) -> Array:
        """One row for each event time, all zeros where its coefficient is fixed."""
        columns = np.array(self._names if names is None else names)
        rows = [columns == self._terms.name(j) for j in times]
        return np.array(rows, dtype=float).reshape(-1, len(columns))

    def _overall_row(self) -> Array:
        if self._terms.window is None:
            return np.eye(len(self._names))[0]
        return self._pick(range(self._terms.window[1] + 1)).mean(axis=0)

    def _require_dynamic(self) -> range:
        if self._terms.window is None:
            raise InputError(
                "The model is static. For an event study, fit it with window=(first, last)."
            )
        return self._terms.event_times

    def _require_proxy(self) -> None:
        if not self._form.n_proxies:
            raise Unavailable(
                "The model has no proxy. Add one after '|', as in 'y ~ policy | proxy'."
            )

    def aggregate(self, kind: str = "event") -> Effects:
        """The "event" study, or the "overall" effect.

        The event study includes the end bins, and zeros for the normalised event times. With
        ``trend=`` it is net of the trend, and has no bins. The overall effect of a dynamic model
        is the mean from event time 0 to the end of the window.

        Parameters
        ----------
        kind : {"event", "overall"}
            Which estimates to give.
        """
        if choice("kind", kind, ("event", "overall")) == "overall":
            return self._effects(pd.Index(["ATT"]), self._overall_row()[None], "Overall effect")
        times = self._require_dynamic()
        times = times[1:-1] if self._terms.trend else times
        return self._effects(pd.Index(times, name="event_time"), self._pick(times), "Event study")

    @property
    def att(self) -> float:
        """The overall effect of a unit change in the policy."""
        return float(self.aggregate("overall").params.iloc[0])

    @property
    def att_se(self) -> float:
        """The standard error of `att`."""
        return float(self.aggregate("overall").bse.iloc[0])

    @property
    def dropped(self) -> pd.DataFrame:
        """The rows of the subset that were not used, with columns unit, period and reason."""
        first, *others = (part.frame() for part in self._record.left_out)
        others = [
            frame.assign(reason="proxy_data: " + frame["reason"]) for frame in others if len(frame)
        ]
        return pd.concat([first, *others], ignore_index=True)

    @property
    def first_stage(self) -> Effects:
        """The proxies' coefficients on the instruments, named ``proxy: instrument``."""
        self._require_proxy()
        form, at = self._form, self._form.excluded
        index = pd.Index(
            [f"{proxy}: {name}" for proxy in form.responses[1:] for name in form.names[at]]
        )
        covariance = form.covariance[1:, at, 1:, at].reshape(len(index), len(index))
        context = self._context("First stage", "Estimate")
        return Effects(index, form.coefficients[at, 1:].T.ravel(), covariance, form.df, context)

    @property
    def first_stage_f(self) -> float:
        """The robust first-stage F; with several proxies, the smallest one net of the others."""
        self._require_proxy()
        return float(self._form.first_stage_f().min())

    def anderson_rubin(self, term: str | int = "overall", alpha: float = 0.05) -> ConfidenceSet:
        """A confidence set that holds however weak the instruments are.

        Parameters
        ----------
        term : str or int
            "overall", a name in `params`, or an event time.
        alpha : float
            One minus the coverage. Sets for terms other than a lone proxy are projections, and
            cover more often than that.

        Returns
        -------
        ConfidenceSet
        """
        self._require_proxy()
        name = self._terms.name(int(term)) if isinstance(term, Integral) else term
        if choice("term", name, [*self._names, "overall"]) in self._names:
            return confidence_set(self._form, np.array(self._names) == name, level(alpha))
        return confidence_set(self._form, self._overall_row(), level(alpha))

    def _wald(self, test: HypothesisTest, rows: Array) -> HypothesisTest:
        if self._terms.window is None:
            return test.undefined("the model is static. Fit it with window=(first, last).")
        params, covariance = self._record.solution[:2]
        return test.wald(rows @ params, rows @ covariance @ rows.T, [(len(rows), self._form.df)])

    def test_pretrends(self, cumulative: bool = False) -> HypothesisTest:
        """Test that the coefficients before any anticipation are zero, or that their sum is.

        Parameters
        ----------
        cumulative : bool
            Whether to test only their sum.
        """
        test = HypothesisTest(
            "Test of pre-trends",
            "The coefficients before the event "
            f"{'sum to' if flag('cumulative', cumulative) else 'are all'} zero.",
            "a confound remains, or units anticipate the policy.",
        )
        terms = self._terms
        # Fitting a trend to the estimates ties one of them to the others.
        tied = -terms.anticipation - 2 if terms.trend_method == "gmm" and not cumulative else None
        shown = terms.event_times[1:] if terms.trend else terms.event_times
        rows = self._pick([j for j in shown if j < -terms.anticipation and j != tied])
        if terms.window is not None and not rows.any():
            return test.undefined(
                "every coefficient before the event is fixed. Start the window earlier."
            )
        return self._wald(
            test, rows.sum(axis=0, keepdims=True) if cumulative else rows[rows.any(axis=1)]
        )

    def test_linear_pretrend(self) -> HypothesisTest:
        """Test that the coefficients before the event, apart from the end bin, lie on a line."""
        test = HypothesisTest(
            "Test of a linear pre-trend",
            "The coefficients before the event lie on a straight line.",
            "a linear trend does not describe the confound.",
        )
        times = [j for j in self._terms.event_times[1:] if j < -self._terms.anticipation]
        bends = np.diff(self._pick(times), 2, axis=0)
        return self._wald(test, orth(bends.T).T if bends.any() else bends[:0])

    def bounds(
        self,
        m: Any,
        restriction: str = "relative",
        periods: int = 3,
        *,
        event_time: int | None = None,
        alpha: float = 0.05,
    ) -> Bounds:
        """Rambachan and Roth's intervals, as in `FactorImputationResults.bounds`.

        They use the last `periods` coefficients before the event. A change between two that are
        normalised, or that the trend is fitted on, shows nothing of the bias and is not used.

        Parameters
        ----------
        m : float or list of float
            The limits on the bias.
        restriction : {"relative", "smoothness"}
            What `m` limits.
        periods : int
            How many coefficients before the event measure the bias.
        event_time : int, optional
            The effect to bound; by default, the overall one.
        alpha : float
            One minus the intervals' coverage.
        """
        self._require_dynamic()
        path = self._event_path(periods)
        return Bounds(path, m, restriction, event_time, alpha, self._form.responses[0])

    def _event_path(self, periods: int) -> EventPath:
        """From `periods` before the onset to the window's end. One change before it must be free.

        The overall effect is the plain mean from event time 0 on.
        """
        terms = self._terms
        onset, times = -terms.anticipation, terms.event_times[1:-1]
        # The event times before the onset that are normalised, or that a trend is fitted on.
        before = range(terms.event_times[0], onset)
        tied = frozenset(t for t in before if t in terms.fixed or t >= onset - terms.trend)
        first = onset - whole_number("periods", periods, 2)
        free = next(t for t in itertools.count(onset - 2, -1) if not is_fixed(t + 1, tied))
        if (start := min(first, free)) < times[0]:
            message = f"periods={onset - start} needs a window that starts at {start} or earlier."
            if free < first:
                message += " With fewer periods, the model fixes every change before the event."
            raise InputError(message)
        if free < first:
            raise InputError(
                f"The model fixes the last {onset - free - 1} coefficients before the event, so "
                f"they show nothing of the bias. Pass periods={onset - free}."
            )
        index = pd.Index(range(first, times[-1] + 1), name="event_time")
        event = self._effects(index, self._pick(index), "")
        fixed = [t for t in index[1:] if is_fixed(t, tied)]
        note = f"The model fixes the change into event time {listing(fixed)}, so that is not used."
        return EventPath(
            event.params,
            event.cov_params().to_numpy(),
            event.df.to_numpy(),
            onset,
            pd.Series(1 / (times[-1] + 1), range(times[-1] + 1)),
            notes=(note,) if fixed else (),
            tied=tied,
        )

    def test_leveling_off(self, periods: int = 2) -> HypothesisTest:
        """Test that the last `periods` coefficients, the end bin among them, are equal.

        Parameters
        ----------
        periods : int
            How many of the last coefficients to compare.
        """
        test = HypothesisTest(
            "Test of leveling off",
            f"The last {whole_number('periods', periods, 2)} coefficients are equal.",
            "the effect is still moving, so lengthen the window.",
        )
        if self._terms.trend:
            return test.undefined("the end bin is not net of the trend.")
        times = self._terms.event_times[-periods:]
        if len(times) and (times[0] < 0 or len(times) < periods):
            raise InputError(
                f"periods can be at most {times[-1] + 1}, the coefficients from event time 0 on."
            )
        return self._wald(test, np.diff(self._pick(times), axis=0))

    def jtest(self) -> HypothesisTest:
        """Hansen's test of the overidentifying leads. It unpacks as ``statistic, pvalue, df``."""
        test = HypothesisTest(
            "Overidentification test",
            "All the leads imply the same coefficients on the proxies.",
            "the proxies miss a confound, or units anticipate the policy.",
        )
        statistic = self._record.solution.j_statistic
        df = self._form.n_instruments - self._form.n_proxies
        if not df:
            return test.undefined("it needs more leads than proxies.")
        if np.isnan(statistic):
            return test.undefined("there are too few clusters for the moments' covariance.")
        return test.with_result(statistic, df, stats.chi2.sf(statistic, df))

    def plot_proxy(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Plot the outcome's unadjusted event study beside the rescaled proxy's.

        The proxy is multiplied by its coefficient, so the two agree at the instruments' event
        times, and the gap between them is the estimated effect. Returns the axes.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default, a new figure.
        alpha : float
            One minus the intervals' coverage.
        """
        self._require_proxy()
        times = self._require_dynamic()
        form = self._form
        index, rows = pd.Index(times, name="event_time"), self._pick(times, form.names)
        context = self._context("", f"Change in {form.responses[0]}", times)
        covariance = rows @ form.covariance[0, :, 0] @ rows.T
        outcome = Effects(index, rows @ form.coefficients[:, 0], covariance, form.df, context)
        rescaled = rows @ form.coefficients[:, 1:] @ self._record.solution.params[-form.n_proxies :]
        series = {
            form.responses[0]: outcome.to_frame(alpha),
            f"{listing(form.responses[1:])}, rescaled": pd.DataFrame({"estimate": rescaled}, index),
        }
        return effect_plots.overlay(series, context, ax)

    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> Summary:
        """The sample, the effects, the first stage and the tests, as text, HTML or LaTeX.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.
        title : str, optional
            A heading in place of the usual one.
        """
        shown = [self._parameters]
        if self._terms.window is not None:
            rest = self._pick(self._terms.event_times).sum(axis=0) == 0
            index, rows = pd.Index(self._names)[rest], np.eye(len(rest))[rest]
            others = self._effects(index, rows, "Other coefficients")
            shown = [self.aggregate("overall"), self.aggregate("event"), others]
        shown += [self.first_stage] if self._form.n_proxies else []
        tables = [
            part for effects in shown if len(effects) for part in effects.summary(alpha).parts
        ]
        tables += [self._robust_sets(alpha)] if self._form.n_proxies else []
        tests = {
            "No pre-trends": self.test_pretrends(),
            "Effect levels off": self.test_leveling_off(),
            "Leads agree": self.jtest(),
        }
        return summarize(self._record, tables, tests, title)

    def _robust_sets(self, alpha: float) -> TextTable:
        rows = []
        for label, term in [("Effect", "overall"), *((x, x) for x in self._form.responses[1:])]:
            try:
                rows.append([label, repr(self.anderson_rubin(term, alpha))])
            except EstimationError:
                rows.append([label, "too few clusters"])
        title = f"{100 * (1 - alpha):g}% Anderson-Rubin sets, valid with weak instruments"
        return TextTable(title, [], rows, "lr")

    def save(self, fname: Any) -> None:
        """Write the results, without the data, to a path or a binary file.

        Parameters
        ----------
        fname : path or binary file
            The saved results, which are a zip.
        """
        archive.write(fname, KIND, plain(self._record))

    @classmethod
    def load(cls, fname: Any, allow_pickle: bool = False) -> "ProxyResults":
        """Read results that `save` wrote.

        Parameters
        ----------
        fname : path or binary file
            The saved results, which are a zip. A binary file is read from where it stands.
        allow_pickle : bool
            Whether to open labels of your own class. They are stored as pickles, which can run any
            code, so pass True only for a file that you trust.
        """

        def build(content: dict[str, Any]) -> "ProxyResults":
            record = rebuilt(Record, content)
            terms = record.terms
            # Ranges of these lengths are built before any shape is compared.
            if max(len(terms.event_times), abs(terms.anticipation), abs(terms.trend)) > _MOST_TERMS:
                raise ValueError("More event times than any fit has.")
            return cls(record)  # Making the results shows that the parts of the file agree.

        return archive.read(
            fname, KIND, allow_pickle, build, lambda *file: build(migrated_proxy(*file))
        )
