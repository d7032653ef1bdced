"""A damaged file loads or gives an InputError. FUZZ_EXAMPLES asks for a longer, unseeded run."""

import io
import json
import zipfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from random import Random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from factorimpute import FactorImputationResults, InputError, ProxyResults

from ..helpers import quiet
from ..reading.test_fuzz_dates import EXAMPLES, FUZZ

FIXTURES = Path(__file__).parents[1] / "fixtures"
NAMES = "1-qld 1-cce 1-proxy 2-proxy 2-ridge-gaps 3-thin-jackknife 3-thin-spell 4-survey 4-weights"
FILES = st.sampled_from([*NAMES.split(), "6-sales", "6-jackknife", "6-survey"])
FEW = settings(FUZZ, max_examples=EXAMPLES or 60)
SEEDS = st.builds(Random, st.integers(0, 2**32))
DOCUMENT = "results.json"

_TAGGED = [
    {"fraction": ["1e999999999"]},
    {"numpy": [1, "V2000000000"]},
    {"index": [[1] * 9, None, "U500000000"]},
    {"ordinal": [10**18, "Y"]},
    {"array": ["1.npy"]},
    {"array": [DOCUMENT]},
    {"own": [0]},
    {"tuple": []},
    {"dict": [[], []]},
]
VALUES = st.sampled_from(
    [None, True, 0, 1, -1, 7, 10**5, 10**10, 10**30, 0.5, np.nan, np.inf, "", "x", [], {}, *_TAGGED]
)


@cache
def original(name):
    return (FIXTURES / f"format{name}.zip").read_bytes()


def members(name):
    with zipfile.ZipFile(io.BytesIO(original(name))) as archive:
        return {member: archive.read(member) for member in archive.namelist()}


def zipped(parts):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for member, content in parts.items():
            archive.writestr(member, content)
    return file.getvalue()


def load(name, content):
    results = ProxyResults if "proxy" in name else FactorImputationResults
    with quiet():
        return results.load(io.BytesIO(content), allow_pickle=False)


def places(node):
    """Every (container, key) of a JSON document, with only the start of a long list."""
    keys = list(node) if isinstance(node, dict) else range(len(node))[: 3 if len(node) > 40 else 40]
    for key in keys:
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def with_shape(shape):
    file = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)
    return file.getvalue() + bytes(64)


@FEW
@given(FILES, SEEDS)
def test_damaged_bytes_never_change_a_number(name, random):
    content = bytearray(original(name))
    for _ in range(random.randint(1, 3)):
        # The directory at the end has no checksum, so half of the damage goes there.
        at = random.randrange(random.choice([0, max(len(content) - 1500, 0)]), len(content))
        size = random.choice([1, 1, 4])
        content[at : at + size] = random.choice([random.randbytes(size), b"\xff" * size, b""])
    with suppress(InputError):
        loaded, intact = load(name, bytes(content)), load(name, original(name))
        assert loaded.params.equals(intact.params)
        assert loaded.bse.equals(intact.bse)


@FEW
@given(FILES, SEEDS, VALUES)
def test_an_altered_document_loads_or_is_refused(name, random, value):
    parts = members(name)
    document = json.loads(parts[DOCUMENT])
    node, key = random.choice(list(places(document)))
    if random.random() < 0.15:
        del node[key]
    else:
        node[key] = value
    with suppress(InputError):
        load(name, zipped(parts | {DOCUMENT: json.dumps(document)}))


@FEW
@given(FILES, SEEDS)
def test_an_altered_array_loads_or_is_refused(name, random):
    parts = members(name)
    member = random.choice([member for member in parts if member.endswith(".npy")])
    array, file = np.atleast_1d(np.load(io.BytesIO(parts[member]))), io.BytesIO()
    fills = [np.full(array.shape, value) for value in (0, -1, 10**10, np.nan, np.inf, "x", None)]
    np.save(file, random.choice([array[:-1], array[:0], array.T, array[None], *fills]))
    content = random.choice([file.getvalue()] * 8 + [with_shape((10**12,)), parts[member][:-3]])
    with suppress(InputError):
        load(name, zipped(parts | {member: content}))


@pytest.mark.parametrize("value", _TAGGED[:3])
def test_a_few_bytes_cannot_ask_for_gigabytes(value):
    parts = members("2-proxy")
    document = json.loads(parts[DOCUMENT]) | {"content": value}
    with pytest.raises(InputError, match="damaged"):
        load("proxy", zipped(parts | {DOCUMENT: json.dumps(document)}))


def test_an_array_must_be_as_long_as_its_header_says():
    with pytest.raises(InputError, match="damaged"):
        load("proxy", zipped(members("2-proxy") | {"1.npy": with_shape((10**12,))}))
