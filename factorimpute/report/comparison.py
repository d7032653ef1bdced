"""Several fits side by side."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..inference.placebos import Placebos
from ..tools.checks import flag, whole_number
from ..tools.messages import quoted, suggestion
from . import effect_plots
from .labels import Context, decimals, heading, number, row_labels
from .members import ParameterMembers
from .tables import Summary, TextTable, latex, latex_document, one_sentence

_FOR_THE_OVERALL_EFFECT = ("component", "covariate", "weights", "scale")
#: Fewer degrees of freedom than this are shown, since the usual 1.96 would then mislead.
_FEW_DF = 30
_BEFORE_THE_OUTCOME = "(?:^|(?<=of the mean imputed ))"
_LAST_ROWS = ["Clusters", "Units", "Treated units", "Observations", "Mean untreated outcome"]


class Comparison(Summary):
    """What `compare` returns: a table for `as_text`, `as_html` and `as_latex`, and a plot."""

    def __init__(
        self,
        fits: Mapping[str, Any],
        kind: str | None,
        options: Mapping[str, Any],
        digits: int | None,
        stars: bool,
        labels: Mapping[Any, str | None] | None = None,
    ) -> None:
        self._effects = {
            name: fit if kind is None else _aggregate(fit, kind, options)
            for name, fit in fits.items()
        }
        overall, rows = [], []
        if kind not in (None, "overall") and "by" not in options:
            shared = {k: v for k, v in options.items() if k in _FOR_THE_OVERALL_EFFECT}
            overall = [_aggregate(fit, "overall", shared) for fit in fits.values()]
            rows = _estimate_rows(overall, "", digits, stars)
        effects = list(self._effects.values())
        if kind is None and len({tuple(e.params.index.names) for e in effects}) > 1:
            raise InputError("These Effects are different kinds of estimate, so share no rows.")
        name = heading(effects[0].params.index)
        rows += _estimate_rows(effects, f"{name} " if name else "", digits, stars)
        facts = [{**e.context.facts, **e.context.sample()} for e in effects]
        footer = [
            [name, *map(str, values)]
            for name, values in pd.DataFrame(facts, dtype=object).fillna("").items()
            if (values != "").any()
        ]
        footer.sort(key=lambda row: _LAST_ROWS.index(row[0]) if row[0] in _LAST_ROWS else -1)
        has_df = any(((e.bse > 0) & (e.df < _FEW_DF)).any() for e in overall + effects)
        row_names = {row[0] for row in rows + footer}
        rows, footer = _relabelled(rows, footer, labels or {})
        variables = {k: v for k, v in (labels or {}).items() if v and k not in row_names}
        table = TextTable("", ["", *fits], rows + footer, "l" + "r" * len(fits), len(footer))
        self._key = "Standard errors are in parentheses"
        self._key += f", and degrees of freedom under {_FEW_DF} in brackets." if has_df else "."
        self._key += " * p < 0.1, ** p < 0.05, *** p < 0.01." if stars else ""
        whole, short = {}, {}
        for label, part in self._effects.items():
            notices = part.context.shown_placebos.note, *part.context.remarks()
            worded = partial(_in_own_words, labels=variables, outcome=part.context.outcome)
            whole[label] = [f"{worded(n.finding)} {n.advice}".strip() for n in notices]
            # Cut first, since the user's words may hold brackets and full stops.
            short[label] = [worded(one_sentence(n.finding)) for n in notices]
        self._short_notes = _merged(short)
        super().__init__([table], [self._key, *_merged(whole)])

    def as_latex(
        self, caption: str | None = None, label: str | None = None, notes: bool | str = True
    ) -> str:
        """The table for a paper, which needs LaTeX's booktabs package.

        Each note is one sentence, without advice or lists of units. Rows that say nothing, such as
        "Weights: none" for every fit, are left out.

        Parameters
        ----------
        caption, label : str, optional
            A caption makes it a floating table. Both are LaTeX, and are not escaped.
        notes : bool or str
            False leaves the notes out. Text, which is LaTeX too, takes their place.
        """
        own, shown = self._own_notes, self.notes
        if shown[: len(own)] == own:  # Or else the user has rewritten them.
            shown = [self._key, *self._short_notes, *shown[len(own) :]]
        text = re.sub(r" p \\textless\{\} ([\d.]*\d)", r"~$p<\1$", latex(" ".join(shown)))
        paragraph = [rf"\emph{{Notes:}} {text}"] if shown else []
        return latex_document([*map(_for_a_paper, self.parts)], paragraph, caption, label, notes)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Every fit's `Effects.to_frame`, stacked under the fit's name.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.
        """
        return pd.concat(
            {name: e.to_frame(alpha) for name, e in self._effects.items()}, names=["fit"]
        )

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Overlay the fits' estimates and pointwise intervals, and return the matplotlib axes.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default, a new figure.
        alpha : float
            One minus the intervals' coverage.
        """
        if not (shown := {name: own for name, own in self._effects.items() if len(own)}):
            raise InputError("No fit has an event study to plot.")
        contexts = [effects.context for effects in shown.values()]
        same = len({context.axis for context in contexts}) == 1
        context = replace(
            contexts[0], axis=contexts[0].axis if same else "Effect", bins=_bins(contexts)
        )
        context = replace(context, placebo_kind=Placebos.shared([c.placebo_kind for c in contexts]))
        frames = {name: effects.to_frame(alpha) for name, effects in shown.items()}
        return effect_plots.overlay(frames, context, ax)


def _is_regression(fit: Any) -> bool:
    return hasattr(fit, "anderson_rubin")


def _aggregate(fit: Any, kind: str, options: Mapping[str, Any]) -> Any:
    """A regression's effects are for each unit of dose as they are. A static one has no events."""
    if not _is_regression(fit):
        return fit.aggregate(kind, **options)
    if kind == "event":
        try:
            fit.aggregate("event")
        except InputError:
            overall, none = fit.aggregate("overall"), pd.RangeIndex(0, name="event_time")
            return type(overall)(none, np.zeros(0), np.zeros((0, 0)), np.inf, overall.context)
    return fit.aggregate(kind, **{k: v for k, v in options.items() if (k, v) != ("scale", "dose")})


def _for_a_paper(table: TextTable) -> TextTable:
    """With centred columns, and without the footer's rows that say nothing."""
    cut = len(table.rows) - table.n_footer
    usual = {"Factors": "0", "Covariance": "cluster-robust"}
    footer = [
        row
        for row in table.rows[cut:]
        if {*row[1:]} - {"none", "", usual.get(row[0])} and row[1:] != table.header[1:]
    ]
    align = "l".ljust(len(table.align), "c")
    return table._replace(rows=[*table.rows[:cut], *footer], align=align, n_footer=len(footer))


def _relabelled(
    rows: list[list[str]], footer: list[list[str]], labels: Mapping[Any, str | None]
) -> tuple[list[list[str]], list[list[str]]]:
    """With the user's words for row names, and for whole cells or the names that they list."""
    known = set()
    names = {row[0] for row in rows + footer}

    def renamed(name: str) -> str:
        known.add(name)
        return labels.get(name) or name

    def cell(text: str) -> str:
        pieces = [text] if text in labels else re.split("(, | and | × )", text)
        return "".join(
            ":".join(map(renamed, p.split(":"))) if p not in labels else renamed(p) for p in pieces
        )

    def shown(row: list[str]) -> bool:
        known.add(row[0])
        return labels.get(row[0], "") is not None

    pairs = [pair for pair in zip(rows[::2], rows[1::2], strict=True) if shown(pair[0])]
    rows = [row for (name, *values), below in pairs for row in ([renamed(name), *values], below)]
    cells = [[renamed(row[0]), *map(cell, row[1:])] for row in footer]
    footer = [own for own, row in zip(cells, footer, strict=True) if shown(row)]
    if unknown := [key for key in labels if key not in known]:
        words = sorted(word for word in known if word[:1].isalpha())
        raise InputError(
            f"labels names {quoted(unknown)}, which is not in the table. "
            f"{suggestion(unknown[0], words)} The effect's row is 'ATT', and the time is 'period'."
        )
    if idle := [k for k, v in labels.items() if v == "" or (v is None and k not in names)]:
        raise InputError(
            f"labels gives {quoted(idle)} no text. Only a row can be left out, by None."
        )
    return rows, footer


def _in_own_words(note: str, labels: Mapping[str, str], outcome: str) -> str:
    """With the user's words for the variables that a note names.

    A name such as "size" may stand there as a plain word too. So it counts only in quotes, or
    where the notes name the outcome.
    """
    patterns = []
    for name in sorted(labels, key=len, reverse=True):
        patterns.append(re.escape(f"'{name}'"))
        word = rf"(?<![\w.]){re.escape(name)}(?!\w)"
        if not name.isalpha():
            patterns.append(word)
        elif name == outcome:
            patterns.append(_BEFORE_THE_OUTCOME + word)
    if not patterns:
        return note
    return re.sub("|".join(patterns), lambda m: labels.get(m[0]) or labels[m[0][1:-1]], note)


def _merged(remarks: Mapping[str, Sequence[str]]) -> list[str]:
    """Each note once, after the names of its fits unless it is true of all."""
    said: dict[str, list[str]] = {}
    for label, notes in remarks.items():
        for note in filter(None, dict.fromkeys(notes)):
            said.setdefault(note, []).append(label)
    return [
        note if len(labels) == len(remarks) else f"{', '.join(labels)}: {note}"
        for note, labels in sorted(said.items(), key=lambda pair: len(pair[1]) < len(remarks))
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
    errors, pvalues, dfs = (
        np.column_stack([getattr(e, name).reindex(values.index) for e in effects])
        for name in ("bse", "pvalues", "df")
    )
    # Each fit has its own decimals, since outcomes may be on different scales.
    places = [decimals(own) if digits is None else digits for own in errors.T]

    def cells(value: float, error: float, pvalue: float, df: float, digits: int) -> tuple[str, str]:
        """An estimate, and what stands under it."""
        if np.isnan(value):
            return "", ""
        marks = "".join("*" for level in (0.1, 0.05, 0.01) if stars and pvalue < level)
        few = f" [{df:.1f}]" if error > 0 and df < _FEW_DF else ""
        return number(value, digits) + marks, f"({number(error, digits)}){few}" if error else ""

    rows = []
    labels = row_labels(values.index, _bins([e.context for e in effects]))
    for label, *by_fit in zip(labels, values.to_numpy(), errors, pvalues, dfs, strict=True):
        above, below = zip(*map(cells, *by_fit, places), strict=True)
        rows += [[prefix + label, *above], ["", *below]]
    return rows


def compare(
    *fits: Any,
    names: Sequence[str] | None = None,
    kind: str = "event",
    digits: int | None = None,
    stars: bool = False,
    labels: Mapping[str, str | None] | None = None,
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
        The number of decimals; by default enough for each fit's standard errors.
    stars : bool
        Whether to mark p-values below 0.1, 0.05 and 0.01.
    labels : dict, optional
        Your words for a row's name, such as "ATT", or for a variable. None leaves a row out.
        They are plain text, and rename variables in the notes too.
    **options
        Passed to each fit's ``aggregate``, such as ``window=(-3, 5)``. Beside a regression on a
        dose, effects are for each unit of it.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> from factorimpute import compare, datasets, fimp
    >>> data = datasets.simulate_panel(seed=0)
    >>> fits = {name: fimp("y ~ treat | w1 + w2", data, method=name) for name in ("ridge", "qld")}
    >>> table = compare(fits, kind="overall", labels={"ATT": "Policy", "y": "Wages"})
    >>> print(table.as_latex(caption="Effects on wages", label="tab:wages")[:19])
    \\begin{table}[htbp]
    """
    items: Any = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    if isinstance(items, Mapping):
        headings: list[Any] = [getattr(items, "headings", {}).get(name, name) for name in items]
        names, items = headings if names is None else names, list(items.values())
    ready = all(isinstance(getattr(fit, "context", None), Context) for fit in items)
    if not items or not (ready or all(isinstance(fit, ParameterMembers) for fit in items)):
        raise InputError(
            "compare takes one or more results of fimp or proxy_event_study, or else their Effects."
        )
    if ready and (options or kind != "event"):
        raise InputError("Effects are shown as they are, so they take no options of an aggregate.")
    if not isinstance(labels or {}, Mapping) or not all(
        isinstance(v, str | None) for v in (labels or {}).values()
    ):
        raise InputError("labels must be a dict from the table's words to yours.")
    names = [f"({i + 1})" for i in range(len(items))] if names is None else [str(n) for n in names]
    if len(set(names)) != len(items) or len(names) != len(items):
        raise InputError(f"names must give a different name to each of the {len(items)} fits.")
    if any(map(_is_regression, items)):
        has_dose = any(fit.aggregate("overall").context.facts.get("Dose") for fit in items)
        options = {"scale": "dose"} | options if has_dose else options
    digits = None if digits is None else whole_number("digits", digits)
    return Comparison(
        dict(zip(names, items, strict=True)),
        None if ready else kind,
        options,
        digits,
        flag("stars", stars),
        labels,
    )
