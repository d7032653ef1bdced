"""The promise to users. The fixtures come from commit 7a9b1a2: add to them, never rewrite them."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from .released import FITS, arguments, numbers, resolve

RELEASED = json.loads((Path(__file__).parent / "fixtures" / "released.json").read_text())
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def test_every_name_and_argument_remains():
    for key, before in RELEASED["surface"].items():
        name, _, member = key.partition(":")
        item = getattr(resolve(name), member) if member else resolve(name)
        if before is None:
            continue
        now = arguments(item)
        leading = [argument for argument in before if argument[1] in BY_POSITION]
        assert now[: len(leading)] == leading, key
        assert all(argument in now for argument in before), key
        added = [argument for argument in now if argument not in before]
        assert all(default != "required" or "VAR" in kind for _, kind, default in added), key


@pytest.mark.parametrize("name", FITS)
def test_numbers_remain(name):
    now = numbers(name)
    for key, before in RELEASED["numbers"][name].items():
        assert_allclose(now[key], before, rtol=1e-6, atol=1e-9, err_msg=key)
