"""A fit's warnings as a paper's reader needs them: what was found, without what to type next."""

import re

#: Options that appear in statements of fact, and how to say them.
_IN_WORDS = {
    r"n_factors='auto'": "the automatic factor count",
    r"so n_factors=(\d+)": r"so the count is \1",
    r"^n_factors=(\d+)": r"A factor count of \1",
    r"variables after '\|'": "variables",
    r"after '\|'": "from the baseline variables",
}
#: Where a note turns from its finding to advice: at a clause, an imperative or an option.
_ADVICE = re.compile(
    r"(: consider|; report|; if it is wrong,) "
    r"|\. (?=(Add|Check|Leave|Pass|Prefer|See|Try|Use|If|To leave|For ridge's own) |[a-z_]+=)"
)


def for_readers(note: str) -> str:
    """The note up to where it addresses whoever ran the fit."""
    for option, words in _IN_WORDS.items():
        note = re.sub(option, words, note)
    advice = _ADVICE.search(note)
    return note if advice is None else f"{note[: advice.start()]}."
