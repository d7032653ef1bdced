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
#: An attribute, a call without arguments, or an option.
_CODE = re.compile(r"\bres\.\w|\w\(\)|\b[a-z_]+=(?!=)")
_ADVICE = re.compile(r"(Add|Check|Leave|Pass|Prefer|See|Try|Use|If you|To leave)\b")


def for_readers(note: str) -> str:
    """The note without the sentences that address whoever ran the fit."""
    for option, words in _IN_WORDS.items():
        note = re.sub(option, words, note)
    note = re.sub(r"(: consider|; report) .*?\.(?= |$)", ".", note)
    sentences = re.split(r"(?<=\.) +", note)
    return " ".join(s for s in sentences if not (_CODE.search(s) or _ADVICE.match(s)))
