"""The coefficients that Rambachan and Roth's bounds use, and which of them can show a bias."""

import itertools

import pandas as pd

from ..diagnostics.bounds.sensitivity import EventPath, is_fixed
from ..effects import Effects
from ..exceptions import InputError
from ..tools.checks import whole_number
from ..tools.messages import listing
from .terms import PolicyTerms


def _tied(terms: PolicyTerms) -> frozenset[int]:
    """The event times before the onset that are normalised, or that a trend is fitted on."""
    onset = -terms.anticipation
    before = range(terms.event_times[0], onset)
    return frozenset(t for t in before if t in terms.fixed or t >= onset - terms.trend)


def bounded_times(terms: PolicyTerms, periods: int) -> range:
    """From `periods` before the onset to the window's end. One change before it must be free."""
    onset, times, tied = -terms.anticipation, terms.event_times[1:-1], _tied(terms)
    first = onset - whole_number("periods", periods, 2)
    free = next(t for t in itertools.count(onset - 2, -1) if not is_fixed(t + 1, tied))
    if (start := min(first, free)) < times[0]:
        raise InputError(
            f"periods={onset - start} needs a window that starts at {start} or earlier."
            + " With fewer periods, the model fixes every change before the event." * (free < first)
        )
    if free < first:
        raise InputError(
            f"The model fixes the last {onset - free - 1} coefficients before the event, so they "
            f"show nothing of the bias. Pass periods={onset - free}."
        )
    return range(first, times[-1] + 1)


def event_path(terms: PolicyTerms, event: Effects) -> EventPath:
    """The overall effect is the plain mean from event time 0 on."""
    times, tied = event.params.index, _tied(terms)
    fixed = [t for t in times[1:] if is_fixed(t, tied)]
    note = f"The model fixes the change into event time {listing(fixed)}, so that is not used."
    return EventPath(
        event.params,
        event.cov_params().to_numpy(),
        event.df.to_numpy(),
        -terms.anticipation,
        pd.Series(1 / (times[-1] + 1), range(times[-1] + 1)),
        notes=(note,) * bool(fixed),
        tied=tied,
    )
