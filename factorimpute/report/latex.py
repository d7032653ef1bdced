"""Tables and notes as LaTeX."""

import re
import textwrap
from collections.abc import Sequence

from ..exceptions import InputError, InputWarning, Notice
from ..tools.caller import issue
from .labels import NEGATIVE, TextTable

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
    "-": "-{}",
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    **{mark: "{" + mark + "}" for mark in "[]*"},  # After \\ these would be read as options.
}
#: A paper's page holds about this many characters across a table's columns of fits, and this many
#: lines above its notes.
_ACROSS, _DOWN = 50, 50


def latex(text: str) -> str:
    """Escape text for LaTeX, with a true minus sign for a negative number."""
    if NEGATIVE.fullmatch(text):
        return f"$-${text[1:]}"
    return "".join(_ESCAPES.get(character, character) for character in " ".join(text.split()))


def one_sentence(note: str) -> str:
    """A note's first sentence, less what it has in parentheses, which is where units are listed."""
    whole, n_removed = note, 1
    while n_removed:
        note, n_removed = re.subn(r" \((?!p [<=])[^()]*\)", "", note)
    if note.count("(") != note.count(")"):  # A unit's label has a bracket of its own.
        note = re.sub(r" \(.*\)", "", whole)
    note = re.sub(r"(two control \w+), which.*", r"\1 in some period or region.", note)
    return re.split(r"(?<=\.) (?=[A-Z])", note)[0]


def latex_table(table: TextTable) -> str:
    """A tabular with raised stars. In a centred column, a long cell takes several lines."""

    def stub(text: str) -> str:
        text = latex(text.replace("<=", "≤ ").replace(">=", "≥ "))
        return re.sub(r"(?<= )-\{\}(?=\d)", "$-$", text)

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
    tabulars = [latex_table(table) for table in tables]
    if caption and (n_lines := sum(table.count("\n") for table in tabulars)) > _DOWN:
        finding = f"The table has about {n_lines} lines, and LaTeX keeps a float on one page."
        issue([Notice(InputWarning, "long table", finding, "Show fewer event times.")])
    lines = [f"\\begin{{center}}\n{table}\n\\end{{center}}" for table in tabulars]
    if notes is not False:
        shown = own_notes if notes is True else [notes]
        lines += [rf"\noindent{{\footnotesize {note}\par}}" for note in shown]
    if caption:
        top = [r"\begin{table}[htbp]", rf"\caption{{{caption}}}"]
        top += [rf"\label{{{label}}}"] if label else []
        lines = [*top, r"\small\setlength{\tabcolsep}{4pt}", *lines, r"\end{table}"]
    return "\n".join(lines) + "\n"
