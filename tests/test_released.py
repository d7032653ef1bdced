"""The promise to users. Both fixtures come from releases: add to them, but change nothing."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from .released import FITS, arguments, numbers, resolve

#: The names on the API page of the commit f06c7f2, and numbers from the commit 7a9b1a2.
#: TWFE's errors are those with later adopters in the finite-sample factor, within 0.03% of its.
NAMES, NUMBERS = (
    json.loads((Path(__file__).parent / "fixtures" / f"released-{part}.json").read_text())
    for part in ("names", "numbers")
)
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def test_every_name_and_argument_remains():
    """Defaults may change."""
    for key, before in NAMES.items():
        name, _, member = key.partition(":")
        item = getattr(resolve(name), member) if member else resolve(name)
        if before is None:
            continue
        now = arguments(item)
        leading = [argument for argument in before if argument[1] in BY_POSITION]
        assert now[: len(leading)] == leading, key
        assert all(argument in now for argument in before), key
        added = [argument for argument in now if argument not in before]
        assert all(not required or "VAR" in kind for _, kind, required in added), key


@pytest.mark.parametrize("name", FITS)
def test_the_published_estimators_keep_their_numbers(name):
    now = numbers(name)
    for key, before in NUMBERS[name].items():
        assert_allclose(now[key], before, rtol=1e-6, atol=1e-9, err_msg=key)
