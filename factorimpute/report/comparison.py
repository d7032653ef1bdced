"""Several fits side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError, Notice
from ..inference.aggregates.placebos import Placebos
from ..tools.checks import flag, whole_number
from . import effect_plots
from .labels import Context, decimals, heading, number, row_labels
from .members import ParameterMembers
from .tables import Summary, TextTable

_FOR_THE_OVERALL_EFFECT = ("component", "covariate", "weights", "scale")


class Comparison(Summary):
    """What `compare` returns: a table for `as_text`, `as_html` and `as_latex`, and a plot."""

    def __init__(
        self,
        fits: Mapping[str, Any],
        kind: str | None,
        options: Mapping[str, Any],
        digits: int | None,
        stars: bool,
    ) -> None:
        rows = []
        self._effects = {
            name: fit if kind is None else fit.aggregate(kind, **options)
            for name, fit in fits.items()
        }
        if kind not in (None, "overall") and "by" not in options:
            shared = {k: v for k, v in options.items() if k in _FOR_THE_OVERALL_EFFECT}
            rows += _estimate_rows(
                [fit.aggregate("overall", **shared) for fit in fits.values()], "", digits, stars
            )
        effects = list(self._effects.values())
        if kind is None and len({tuple(e.params.index.names) for e in effects}) > 1:
            raise InputError("These Effects are different kinds of estimate, so share no rows.")
        name = heading(effects[0].params.index)
        rows += _estimate_rows(effects, f"{name} " if name else "", digits, stars)
        facts = pd.DataFrame([e.context.facts for e in effects], dtype=object).fillna("")
        footer = [
            [name, *map(str, values)] for name, values in facts.items() if (values != "").any()
        ]
        table = TextTable("", ["", *fits], rows + footer, "l" + "r" * len(fits), len(footer))
        self._key = "Standard errors are in parentheses."
        self._key += " * p < 0.1, ** p < 0.05, *** p < 0.01." * stars
        self._remarks = {
            label: [part.context.shown_placebos.note, *part.context.remarks()]
            for label, part in self._effects.items()
        }
        super().__init__([table], [self._key, *_merged(self._remarks, True)])
        self._own_notes = self.notes

    def as_latex(self) -> str:
        """LaTeX, which needs the booktabs package. Its notes leave out advice on what to call."""
        own, notes = self._own_notes, self.notes
        if notes[: len(own)] != own:  # The user has rewritten them.
            return super().as_latex()
        for_paper = Summary(self.parts, [self._key, *_merged(self._remarks, False)])
        for_paper.add_extra_txt(notes[len(own) :])
        return for_paper.as_latex()

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Every fit's `Effects.to_frame`, stacked under the fit's name."""
        return pd.concat(
            {name: e.to_frame(alpha) for name, e in self._effects.items()}, names=["fit"]
        )

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Overlay the fits' estimates and pointwise intervals, and return the matplotlib axes."""
        contexts = [effects.context for effects in self._effects.values()]
        same = len({context.axis for context in contexts}) == 1
        context = replace(
            contexts[0], axis=contexts[0].axis if same else "Effect", bins=_bins(contexts)
        )
        context = replace(context, placebo_kind=Placebos.shared([c.placebo_kind for c in contexts]))
        frames = {name: effects.to_frame(alpha) for name, effects in self._effects.items()}
        return effect_plots.overlay(frames, context, ax)


def _merged(remarks: Mapping[str, Sequence[Notice]], with_advice: bool) -> list[str]:
    """Each note once, after the names of its fits unless it is true of all."""
    said: dict[str, list[str]] = {}
    for label, notices in remarks.items():
        notes = [f"{own.finding} {own.advice * with_advice}".strip() for own in notices]
        for note in filter(None, dict.fromkeys(notes)):
            said.setdefault(note, []).append(label)
    return [
        note if len(labels) == len(remarks) else f"{', '.join(labels)}: {note}"
        for note, labels in said.items()
    ]


def _bins(contexts: Sequence[Any]) -> tuple[int | None, int | None]:
    ends = [{context.bins[side] for context in contexts} - {None} for side in (0, 1)]
    if max(map(len, ends)) > 1:
        raise InputError("The fits bin different event times. Give them the same window.")
    return next(iter(ends[0]), None), next(iter(ends[1]), None)


def _estimate_rows(
    effects: Sequence[Any], prefix: str, digits: int | None, stars: bool
) -> list[list[str]]:
    values = pd.concat([e.params for e in effects], axis=1, sort=False)
    if values.index.names == ["event_time"]:
        values = values.sort_index()
    errors = np.column_stack([e.bse.reindex(values.index) for e in effects])
    pvalues = np.column_stack([e.pvalues.reindex(values.index) for e in effects])
    marks = stars * (pvalues[..., None] < [0.1, 0.05, 0.01]).sum(axis=2)
    digits, rows = decimals(errors) if digits is None else digits, []
    labels = row_labels(values.index, _bins([e.context for e in effects]))
    for label, row, spread, own in zip(labels, values.to_numpy(), errors, marks, strict=True):
        cells = (
            "" if np.isnan(v) else number(v, digits) + "*" * n
            for v, n in zip(row, own, strict=True)
        )
        rows.append([prefix + label, *cells])
        pairs = zip(row, spread, strict=True)
        rows.append(
            ["", *("" if np.isnan(v) or s == 0 else f"({number(s, digits)})" for v, s in pairs)]
        )
    return rows


def compare(
    *fits: Any,
    names: Sequence[str] | None = None,
    kind: str = "event",
    digits: int | None = None,
    stars: bool = False,
    **options: Any,
) -> Comparison:
    """Put fits side by side.

    Parameters
    ----------
    *fits
        Results of `fimp` or `proxy_event_study`, one list of them, or one dict by column name.
        `Effects`, such as `project` returns, are shown as they are.
    names : list of str, optional
        The column names; by default (1), (2) and so on.
    kind : str
        The aggregate to show under the overall effect.
    digits : int, optional
        The number of decimals; by default enough for the standard errors.
    stars : bool
        Whether to mark p-values below 0.1, 0.05 and 0.01.
    **options
        Passed to each fit's ``aggregate``, such as ``window=(-3, 5)``.

    Returns
    -------
    Comparison
    """
    items: Any = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    if isinstance(items, Mapping):
        names, items = list(items) if names is None else names, list(items.values())
    ready = all(isinstance(getattr(fit, "context", None), Context) for fit in items)
    if not items or not (ready or all(isinstance(fit, ParameterMembers) for fit in items)):
        raise InputError(
            "compare takes one or more results of fimp or proxy_event_study, or else their Effects."
        )
    if ready and (options or kind != "event"):
        raise InputError("Effects are shown as they are, so they take no options of an aggregate.")
    labels = [f"({i + 1})" for i in range(len(items))] if names is None else [str(n) for n in names]
    if len(set(labels)) != len(items) or len(labels) != len(items):
        raise InputError(f"names must give a different name to each of the {len(items)} fits.")
    digits = None if digits is None else whole_number("digits", digits)
    return Comparison(
        dict(zip(labels, items, strict=True)),
        None if ready else kind,
        options,
        digits,
        flag("stars", stars),
    )
