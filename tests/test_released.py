"""The promise to users. Each fixture comes from a release: add others, but never rewrite one."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from .released import FITS, LATER_FITS, arguments, later_numbers, numbers, resolve

FIXTURES = Path(__file__).parent / "fixtures"
#: From the commits 7a9b1a2 and fe2fa8a.
RELEASES = [
    json.loads((FIXTURES / name).read_text()) for name in ("released.json", "released-later.json")
]
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.mark.parametrize("release", [0, 1])
def test_every_name_and_argument_remains(release):
    for key, before in RELEASES[release]["surface"].items():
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


@pytest.mark.parametrize("name", [*FITS, *LATER_FITS])
def test_numbers_remain(name):
    now = numbers(name) if name in FITS else later_numbers(name)
    for key, before in RELEASES[name in LATER_FITS]["numbers"][name].items():
        if key == "percent":  # Corrected: it has the degrees of freedom of the effect in levels.
            before = [*before[:2], now["overall"][2]]
        assert_allclose(now[key], before, rtol=1e-6, atol=1e-9, err_msg=key)
