"""The policy's leads and lags: which are regressors, which are instruments, and their values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..reading.units.timing import carried
from ..tools.checks import choice, event_window, whole_number
from ..tools.linalg import Array
from ..tools.messages import count, listing

#: A linear function of the policy z: a constant, and the coefficient on z[t - j] for each j.
Combination = tuple[float, dict[int, float]]
TREND = "trend"


@dataclass(frozen=True)
class PolicyTerms:
    """The policy terms of one model."""

    policy: str
    window: tuple[int, int] | None
    #: The event time whose coefficient is zero; None in a static model.
    normalize: int | None
    anticipation: int
    leads: tuple[int, ...]
    #: The number of periods before the onset that identify a linear trend, or 0.
    trend: int
    trend_method: str = "ols"
    #: Whether a static model's instruments are leads of the policy's level or of its change.
    leads_of: str = "level"

    @property
    def _replaced(self) -> int:
        """The number of event terms that a trend term stands in for."""
        return self.trend if self.trend_method == "ols" else 0

    def name(self, event_time: int) -> str:
        """The name of one event term."""
        return f"{self.policy}[{event_time}]"

    @property
    def event_times(self) -> range:
        """The window and its two end bins."""
        return range(0) if self.window is None else range(self.window[0] - 1, self.window[1] + 2)

    @property
    def fixed(self) -> set[int | None]:
        """The event times whose coefficients are set to zero."""
        on_trend = range(-self.anticipation - self._replaced, -self.anticipation)
        return {self.normalize, *(-lead for lead in self.leads), *on_trend}

    def _event_term(self, j: int) -> Combination:
        if self.window is not None and j < self.window[0]:
            return 1, {j + 1: -1}
        if self.window is not None and j > self.window[1]:
            return 0, {j: 1}
        return 0, {j: 1, j + 1: -1}

    def regressors(self) -> dict[str, Combination]:
        """The policy terms whose coefficients are estimated."""
        if self.window is None:
            early = {self.name(j): self._event_term(j) for j in range(-self.anticipation, 0)}
            return {self.policy: (0, {0: 1}), **early}
        terms = {self.name(j): self._event_term(j) for j in self.event_times if j not in self.fixed}
        if self._replaced:
            # Event time, counted from the normalised period, within the window.
            inside = range(self.window[0], self.window[1] + 1)
            slope = {j: j + 1 + self.anticipation for j in inside}
            lags = {j: slope.get(j, 0) - slope.get(j - 1, 0) for j in self.event_times[1:]}
            terms[f"{self.policy}[{TREND}]"] = 0, dict(lags)
        return terms

    def instruments(self) -> dict[str, Combination]:
        """The excluded instruments."""
        if self.window is None and self.leads_of == "change":
            return {f"lead {k} of the change": self._event_term(-k) for k in self.leads}
        if self.window is None:
            return {f"lead {k}": (0, {-k: 1}) for k in self.leads}
        return {self.name(-k): self._event_term(-k) for k in self.leads}

    def first_leads(self, n_leads: int) -> tuple[int, ...]:
        """The closest leads that may serve as instruments; fewer if the window is too short."""
        last = self.anticipation + n_leads + 1 if self.window is None else 1 - self.window[0]
        usable = [k for k in range(self.anticipation + 1, last + 1) if -k != self.normalize]
        return tuple(usable[:n_leads])


def plan_terms(
    policy: str, window: Any, normalize: Any, anticipation: Any, trend: Any, leads: Any
) -> PolicyTerms:
    """Check the options that shape the policy terms. `leads` is a list, possibly empty."""
    anticipation = whole_number("anticipation", anticipation)
    trend = 0 if trend is None else whole_number("trend", trend, 2)
    leads = tuple(sorted(whole_number("Each lead", lead, anticipation + 1) for lead in leads))
    if len(set(leads)) < len(leads):
        raise InputError(f"leads repeats a value: {listing(leads)}.")
    if window is None:
        if normalize is not None or trend:
            raise InputError(
                "normalize= and trend= apply to a dynamic model. Give window=(first, last)."
            )
        return PolicyTerms(policy, None, None, anticipation, leads, 0)
    first, last = event_window(window)
    if first > -anticipation - trend or last < 0:
        raise InputError(
            f"window={window!r} must reach from {-anticipation - trend} or earlier to 0 or later, "
            "to hold the event and any anticipation and trend periods."
        )
    if trend and normalize is not None:
        raise InputError(
            "With trend=, effects are measured from the trend, so leave out normalize=."
        )
    if normalize is None:
        normalize = next(
            -k for k in range(anticipation + 1, anticipation + len(leads) + 2) if k not in leads
        )
    whole_number("normalize", normalize, None)
    if not first - 1 <= normalize <= last + 1 or -normalize in leads:
        raise InputError(
            f"The normalised event time {normalize} must lie from {first - 1} to {last + 1}, and "
            "must not be a lead that serves as an instrument. Widen the window, or change "
            "normalize=."
        )
    if leads and -leads[-1] < first - 1:
        raise InputError(
            f"Lead {leads[-1]} lies outside window={window!r}, which allows leads up to "
            f"{1 - first}. Widen the window."
        )
    return PolicyTerms(policy, (first, last), normalize, anticipation, leads, trend)


def with_variants(terms: PolicyTerms, leads_of: Any, trend_method: Any) -> PolicyTerms:
    """Check the options that choose between two forms of a term."""
    if choice("trend_method", trend_method, ("ols", "gmm")) == "gmm" and not terms.trend:
        raise InputError("trend_method= needs trend=, the number of periods to fit it on.")
    if leads_of is not None:
        choice("leads_of", leads_of, ("level", "change"))
    if leads_of == "level" and terms.window:
        raise InputError(
            "A dynamic model's instruments are leads of the policy's change. Leave out leads_of=."
        )
    return replace(terms, leads_of=leads_of or "level", trend_method=trend_method)


def require_enough(terms: PolicyTerms, n_proxies: int) -> None:
    """Refuse fewer instruments than proxies."""
    if len(terms.leads) < n_proxies:
        raise InputError(
            f"{count(n_proxies, 'proxy variable')} need as many leads, and the model has "
            f"{len(terms.leads)}. Give more leads, or a window that starts earlier."
        )


def held(policy: Array, rule: bool | str) -> Array:
    """Units × periods values, held flat before the first that is known and after the last.

    The rule "gaps" carries them through every gap, and "instag" through those without a change.
    """
    unknown = ~np.isfinite(policy)
    earlier = carried(policy, unknown)
    later = carried(policy[:, ::-1], unknown[:, ::-1])[:, ::-1]
    if rule == "gaps":
        return np.where(np.isnan(earlier), later, earlier)
    known = np.isnan(earlier) | np.isnan(later) | ((earlier == later) & (rule == "instag"))
    return np.where(known, np.fmax(earlier, later), policy)


class PolicyPath:
    """Units × periods values of the policy, at any lead or lag."""

    def __init__(self, values: Array, reach: int, hold: bool | str, adoption: Array | None) -> None:
        self._reach = reach
        self._width = values.shape[1]
        self._padded = np.pad(values, ((0, 0), (reach, reach)), constant_values=np.nan)
        if adoption is not None:
            self._padded = 1.0 * (np.arange(-reach, self._width + reach) >= adoption[:, None])
        elif hold:
            self._padded = held(self._padded, hold)

    def _lag(self, j: int) -> Array:
        return self._padded[:, self._reach - j : self._reach - j + self._width]

    def known(self, lags: set[int]) -> Array:
        """Flag the cells at which all these lags are observed."""
        return np.logical_and.reduce([np.isfinite(self._lag(j)) for j in lags])

    def values(self, combinations: list[Combination], cells: tuple[Array, ...]) -> list[Array]:
        """Some functions of the policy, at the units and periods in `cells`."""
        lags = {j: self._lag(j)[cells] for j in lags_in(combinations)}
        return [
            np.add(constant, sum(weight * lags[j] for j, weight in weights.items() if weight))
            for constant, weights in combinations
        ]


def lags_in(combinations: list[Combination]) -> set[int]:
    """The lags that some combinations use."""
    return {j for _, weights in combinations for j in weights}


def differenced(combination: Combination) -> Combination:
    """A combination less its own value one period earlier."""
    weights = combination[1]
    lags = {*weights, *(j + 1 for j in weights)}
    return 0, {j: weights.get(j, 0) - weights.get(j - 1, 0) for j in lags}
