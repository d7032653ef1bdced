import json

import pytest
from numpy.testing import assert_allclose

from .snapshot import FITS, SNAPSHOT, numbers


@pytest.mark.parametrize("name", FITS)
def test_the_numbers_have_not_moved(name):
    before = json.loads(SNAPSHOT.read_text())
    for key, now in numbers(name).items():
        message = f"{key} moved. If that is meant, run make snapshot."
        assert_allclose(now, before[f"{name}: {key}"], rtol=1e-6, atol=1e-9, err_msg=message)
