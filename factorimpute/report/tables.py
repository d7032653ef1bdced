"""Tables that print as text and render as HTML, LaTeX and CSV, with labels kept as text."""

import copy
import csv
import html
import io
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary as statsmodels_summary
from statsmodels.iolib import summary2
from statsmodels.iolib.table import SimpleTable

from ..exceptions import InputError
from ..inference.estimates import reference_df
from ..inference.hypotheses import LEVEL, HypothesisTest
from ..tools.linalg import Array
from .labels import NEGATIVE, Context, TextTable, decimals, heading, number, row_labels

WIDTH = 78
_SIDES = ("l", "left"), ("r", "right")
_ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "×": r"$\times$",
    "±": r"$\pm$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "−": "$-$",
    "≈": r"$\approx$",
    "≠": r"$\ne$",
    "∞": r"$\infty$",
    "√": r"$\surd$",
    "→": r"$\to$",
    "·": r"$\cdot$",
    "′": "$'$",
    "–": "--",
    "—": "---",
    "-": "-{}",
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    **{mark: "{" + mark + "}" for mark in "[]*"},  # After \\ these would be read as options.
}
#: The Greek letters that TeX has no command for, since they look like Latin ones, and two variants.
_ESCAPES |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
_ESCAPES |= {"ς": r"$\varsigma$", "ε": r"$\varepsilon$"}
#: A paper's page holds about this many characters across a table's columns of fits, and this many
#: rows above its notes.
_ACROSS, _DOWN = 50, 40


class _TextTable(SimpleTable):
    """statsmodels' table, which by itself neither quotes nor escapes a label."""

    def __init__(self, part: TextTable) -> None:
        super().__init__([*map(list, part.rows)], list(part.header) or None, title=part.title)
        self.align, self.n_footer = part.align, part.n_footer

    def as_csv(self, **options: Any) -> str:
        return super().as_csv(**options) if options else _csv(_part(self))

    def as_html(self, **options: Any) -> str:
        part = _part(self)
        header, *rows = ([*map(html.escape, row)] for row in (part.header, *part.rows))
        style = {side: f'style="text-align:{name};padding:0.15em 0.6em"' for side, name in _SIDES}
        cells = [f"<td {style[side]}>%s</td>" for side in part.align]
        escaped = SimpleTable(rows, header, title=html.escape(part.title), data_fmts=cells)
        return escaped.as_html(**{"header": f"<th {style['r']}>%s</th>", "colwidths": 0} | options)


def _part(table: SimpleTable) -> TextTable:
    """A table as it stands now, which the user may have edited or made."""
    width = max(map(len, table), default=1)
    header, body = list[list[str]](), list[list[str]]()
    for row in table:
        cells = [c.data if isinstance(c.data, str) else c.format(0, "txt") for c in row]
        cells = [cell.strip() for cell in cells] + [""] * (width - len(row))
        (header if row.datatype == "header" and not body else body).append(cells)
    names = ["\n".join(lines).strip() for lines in zip(*header, strict=True)]
    align = getattr(table, "align", "l").ljust(width, "r")[:width]
    return TextTable(table.title or "", names, body, align, getattr(table, "n_footer", 0))


class _Summary2(summary2.Summary):
    """statsmodels' other summary, which by itself escapes only the cells of LaTeX."""

    def _escaped(self, escape: Any) -> summary2.Summary:
        escaped = copy.copy(self)
        escaped.title = self.title and escape(self.title)
        escaped.extra_txt = [*map(escape, self.extra_txt)]
        return escaped

    def as_html(self) -> str:
        def escape(cell: Any) -> Any:
            return html.escape(cell) if isinstance(cell, str) else cell

        escaped = self._escaped(escape)
        escaped.tables = [table.map(escape).rename(columns=escape) for table in self.tables]
        return summary2.Summary.as_html(escaped)

    def as_latex(self, label: str = "") -> str:
        return summary2.Summary.as_latex(self._escaped(latex), label)


class Summary(statsmodels_summary.Summary):
    """Tables and notes. Print it, show it in a notebook, or call `as_latex`, `as_html` or `as_csv`.

    As in statsmodels, every format shows what `tables` and `extra_txt` hold at the time.
    """

    def __init__(self, parts: Sequence[TextTable], notes: Sequence[str] = ()) -> None:
        super().__init__()
        # A note is left out if another says the same, alone or as a part of more.
        notes = [note.replace("\n", " ") for note in notes]
        self.tables = [_TextTable(part) for part in parts]
        self.add_extra_txt(
            note for note in notes if not any(note in other for other in notes if other != note)
        )
        self._own_notes = self.notes

    @property
    def parts(self) -> list[TextTable]:
        """The tables, as rows of text."""
        return [_part(table) for table in self.tables]

    @property
    def notes(self) -> list[str]:
        """The lines of `extra_txt`."""
        return [note for note in dict.fromkeys((self.extra_txt or "").split("\n")) if note]

    def add_extra_txt(self, etext: Iterable[str]) -> None:
        """Add notes after those already there, which include the fit's warnings.

        Parameters
        ----------
        etext : str or list of str
            The notes.
        """
        added = [etext] if isinstance(etext, str) else etext
        self.extra_txt: str | None = "\n".join(dict.fromkeys([*self.notes, *added])) or None

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Plain text."""
        parts = self.parts
        width = max([WIDTH, *(sum(_widths(part)) + 2 * len(part.align) - 2 for part in parts)])
        lines = [line for part in parts for line in _text(part, width)] + ["=" * width]
        for position, note in enumerate(self.notes, 1):
            lines += textwrap.wrap(f"[{position}] {note}", width, subsequent_indent="    ")
        return "\n".join(lines)

    def as_html(self) -> str:
        """HTML, in which MathJax leaves dollar signs alone."""
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        tables = [_TextTable(part).as_html() for part in self.parts]
        body = "\n".join([*tables, f"<ol>{notes}</ol>"] if notes else tables)
        return f'<div class="tex2jax_ignore mathjax_ignore">\n{body}\n</div>'

    def as_csv(self) -> str:
        """CSV. An apostrophe precedes text that a spreadsheet would run as a formula."""
        parts = self.parts
        align = parts[-1].align if parts else "l"
        notes = TextTable("", [], [[note] for note in self.notes], align)
        return "\n".join(map(_csv, [*parts, notes]))

    def as_summary2(self) -> summary2.Summary:
        """statsmodels' other class of summary."""
        summary = _Summary2()
        summary.add_title(self.parts[0].title)
        for part in self.parts:
            frame = pd.DataFrame(part.rows, columns=part.header or None)
            if part.header:
                frame = frame.set_axis([part.title, *part.header[1:]], axis=1)
            summary.add_df(frame, index=False, header=bool(part.header))
        for note in self.notes:
            summary.add_text(note)
        return summary

    def as_latex(
        self, caption: str | None = None, label: str | None = None, notes: bool | str = True
    ) -> str:
        """LaTeX, which needs the booktabs package.

        Parameters
        ----------
        caption, label : str, optional
            A caption makes it a floating table, and cuts each note to one sentence without lists
            of units. Both are LaTeX, and are not escaped.
        notes : bool or str
            False leaves the notes out. Text, which is LaTeX too, takes their place.
        """
        shown = [one_sentence(n) if caption and n in self._own_notes else n for n in self.notes]
        return latex_document(self.parts, [*map(latex, shown)], caption, label, notes)


def _widths(table: TextTable) -> list[int]:
    rows = [row for row in (table.header, *table.rows) if row]
    return [max(map(len, column)) for column in zip(*rows, strict=True)]


def _text(table: TextTable, width: int) -> list[str]:
    widths = _widths(table)
    growing = [j for j, side in enumerate(table.align) if side == "r"] or [len(widths) - 1]
    for extra in range(width - sum(widths) - 2 * len(widths) + 2):
        widths[growing[extra % len(growing)]] += 1

    def line(row: Sequence[str]) -> str:
        cells = zip(row, widths, table.align, strict=True)
        return "  ".join(c.ljust(w) if side == "l" else c.rjust(w) for c, w, side in cells).rstrip()

    body = [line(row) for row in table.rows]
    if table.n_footer:
        body.insert(-table.n_footer, "-" * width)
    title = [table.title.center(width).rstrip()] if table.title else []
    head = [line(table.header)] if table.header else []
    return ["=" * width, *title, *head, "-" * width, *body]


def _csv(table: TextTable) -> str:
    def text(cell: str) -> str:
        cell = cell.replace("\r", "\n")  # The writer would not quote it.
        formula = cell.lstrip().startswith(("=", "+", "-", "@"))
        return "'" + cell if formula and not NEGATIVE.fullmatch(cell) else cell

    file = io.StringIO()
    for row in ([table.title], table.header, *table.rows):
        if any(row):
            blanks = [""] * (len(table.align) - len(row))
            csv.writer(file, lineterminator="\n").writerow([*map(text, row), *blanks])
    return file.getvalue()


def coefficient_table(
    frame: pd.DataFrame, context: Context, alpha: float, df: Array, units: Array | None
) -> TextTable:
    """Estimates in statsmodels' columns, from `Effects.to_frame`."""
    letter = "t" if np.isfinite(reference_df(df)).any() else "z"
    header = ["coef", "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    digits = decimals(frame["std_error"])
    rows = []
    for label, values in zip(row_labels(frame.index, context.bins), frame.to_numpy(), strict=True):
        cells = [
            number(v, d)
            for v, d in zip(values, (digits, digits, 3, 3, digits, digits), strict=True)
        ]
        fixed = values[0] == values[1] == 0
        rows.append([label, "0", "(fixed)", "", "", "", ""] if fixed else [label, *cells])
    if units is not None:
        header.append("units")
        rows = [[*row, f"{n:,}"] for row, n in zip(rows, units, strict=True)]
    if letter == "t":
        header.append("df")
        for row, own in zip(rows, reference_df(df), strict=True):
            row.append("" if np.isinf(own) or row[2] == "(fixed)" else f"{own:.1f}")
    return TextTable(context.title, [heading(frame.index), *header], rows, "l" + "r" * len(header))


def fact_table(title: str, left: Mapping[str, object], right: Mapping[str, object]) -> TextTable:
    """Two columns of named facts, as at the top of a statsmodels summary."""
    size = max(len(left), len(right))
    sides = [
        [(f"{k}:", str(v)) for k, v in side.items()] + [("", "")] * size for side in (left, right)
    ]
    return TextTable(title, [], [[*a, *b] for a, b in zip(*sides, strict=False)][:size], "lrlr")


def verdict_table(tests: Mapping[str, HypothesisTest]) -> TextTable:
    """One row for each test."""
    rows = []
    for name, test in tests.items():
        if test.reason:
            rows.append([name, "", "", "", "not applicable"])
            continue
        otherwise = "inconclusive" if test.if_not_rejected else "not rejected"
        figures = number(test.statistic, 3), test.degrees, number(test.pvalue, 3)
        rows.append([name, *figures, "rejected" if test.pvalue <= LEVEL else otherwise])
    header = ["Null", "statistic", "df", "p-value", "at 5%"]
    return TextTable("Specification tests", header, rows, "lrrrr")


def latex(text: str) -> str:
    """Escape text for LaTeX, with a true minus sign for a negative number."""
    if NEGATIVE.fullmatch(text):
        return f"$-${text[1:]}"
    return "".join(map(_command, " ".join(text.split())))


def _command(character: str) -> str:
    """pdflatex reads accented Latin letters, but stops at Greek ones and at subscripts."""
    if character in _ESCAPES or character.isascii():
        return _ESCAPES.get(character, character)
    plain, form = unicodedata.normalize("NFKC", character), unicodedata.decomposition(character)
    if script := re.match(r"<(sub|super)>", form):
        return rf"\text{script[1]}script{{{''.join(map(_command, plain))}}}"
    name = unicodedata.name(plain[0], "").replace("LAMDA", "LAMBDA")
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", name):
        return f"$\\{greek[2].lower() if greek[1] == 'SMALL' else greek[2].title()}$"
    return character


def one_sentence(note: str) -> str:
    """A note's first sentence, less what it has in parentheses, which is where units are listed."""
    whole = note
    n_removed = 1
    while n_removed:
        note, n_removed = re.subn(r" \((?!p [<=])[^()]*\)", "", note)
    if note.count("(") != note.count(")"):  # A unit's label has a bracket of its own.
        note = re.sub(r" \(.*\)", "", whole)
    note = re.sub(r"(two control \w+), which.*", r"\1 in some period or region.", note)
    return re.split(r"(?<=\.) (?=[A-Z])", note)[0]


def _tabular(table: TextTable) -> str:
    """A tabular with raised stars. In a centred column, a long cell takes several lines."""

    def stub(text: str) -> str:
        for sign, name in (("<=", "≤ "), (">=", "≥ ")):  # Only a bin of event times is rewritten.
            text = re.sub(rf"(?<!\S){sign}(?=-?\d+$)", name, text)
        return re.sub(r"(?<= )-\{\}(?=\d+$)", "$-$", latex(text))

    def cell(text: str) -> str:
        if stars := re.fullmatch(r"([-\d.,e+]+)(\*+)", text):
            return rf"{latex(stars[1])}\rlap{{$^{{{stars[2]}}}$}}"
        width = _ACROSS // table.align.count("c") if "c" in table.align else len(text)
        lines = textwrap.wrap(text, max(width, 1), break_long_words=False, break_on_hyphens=False)
        if len(lines) < 2:
            return latex(text)
        return r"\begin{tabular}[t]{@{}c@{}}" + r"\\".join(map(latex, lines)) + r"\end{tabular}"

    def row(cells: Sequence[str]) -> str:
        return " & ".join([stub(cells[0]), *map(cell, cells[1:])]) + r" \\"

    body = [row(cells) for cells in table.rows]
    if table.n_footer:
        body.insert(-table.n_footer, r"\midrule")
    across = rf"\multicolumn{{{len(table.align)}}}{{c}}{{{latex(table.title)}}} \\"
    title = [across] if table.title else []
    head = [row(table.header), r"\midrule"] if table.header else []
    opening = [rf"\begin{{tabular}}{{{table.align}}}", *title, r"\toprule"]
    return "\n".join([*opening, *head, *body, r"\bottomrule", r"\end{tabular}"])


def latex_document(
    tables: list[TextTable],
    own_notes: list[str],
    caption: str | None,
    label: str | None,
    notes: bool | str,
) -> str:
    """Some tabulars and their notes, in a float if there is a caption or a label."""
    if not (
        isinstance(notes, bool | str) and all(isinstance(v, str | None) for v in (caption, label))
    ):
        raise InputError("caption and label must be text, and notes True, False or text.")
    if label and not caption:
        raise InputError("A label refers to a table's caption, so give a caption too.")
    for name, text in (("caption", caption), ("notes", notes)):
        outside = (
            re.sub(r"\$.*?\$|\\(ref|cite\w*)\{.*?\}", "", text) if isinstance(text, str) else ""
        )
        if mark := re.search(r"(?<!\\)[%&#_]", outside):
            raise InputError(f"{name} is LaTeX, so write {mark[0]} as \\{mark[0]}.")
    pages: list[list[str]] = [[]]
    n_rows = 0
    for piece in (piece for table in tables for piece in _pieces(table)):
        if pages[-1] and n_rows + len(piece.rows) > _DOWN:
            pages.append([])
            n_rows = 0
        pages[-1].append(f"\\begin{{center}}\n{_tabular(piece)}\n\\end{{center}}")
        n_rows += len(piece.rows)
    if notes is not False:
        shown = own_notes if notes is True else [notes]
        pages[-1] += [rf"\noindent{{\footnotesize {note}\par}}" for note in shown]
    lines: list[str] = []
    for page in pages:
        if caption and lines:  # A float cannot break, so the table goes on in another.
            top = [r"\addtocounter{table}{-1}", rf"\caption[]{{{caption} (continued)}}"]
        else:
            top = [rf"\caption{{{caption}}}", *([rf"\label{{{label}}}"] if label else [])]
        opening = [r"\begin{table}[htbp]", *top, r"\small\setlength{\tabcolsep}{4pt}"]
        lines += [*opening, *page, r"\end{table}"] if caption else page
    return "\n".join(lines) + "\n"


def _pieces(table: TextTable) -> list[TextTable]:
    """Tables that each fit on a page. The footer stays whole, and an estimate with its error."""
    rows, pieces = list(table.rows), []
    while len(rows) > _DOWN and len(rows) > table.n_footer + 2:
        end = min(_DOWN, len(rows) - table.n_footer - 1)
        if not rows[end][0] and end > 1:
            end -= 1
        pieces.append(table._replace(rows=rows[:end], n_footer=0))
        rows = rows[end:]
    return [*pieces, table._replace(rows=rows)]
