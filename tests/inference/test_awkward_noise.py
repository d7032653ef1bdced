"""Standard errors where the same model is written otherwise, or the noise is absent."""

import numpy as np
import pandas as pd
import pytest

from factorimpute import InferenceWarning, datasets, fimp

from ..helpers import quiet


@pytest.mark.parametrize("formula", ["y ~ treat + age", "y ~ treat + age | w1"])
def test_a_shift_that_regions_absorb_leaves_a_surveys_errors_alone(formula):
    rng, cells = np.random.default_rng(1), datasets.simulate_panel(60, 6, seed=3)
    rows = cells.loc[cells.index.repeat(4)].reset_index(drop=True)
    rows = rows.assign(age=rng.normal(size=len(rows)), zone=rows["id"] % 2)
    rows["y"] += rng.normal(0, 5, len(rows))
    shifted = rows.assign(age=rows["age"] + rows["time"] ** 2 * (1 + rows["zone"]))
    with quiet():
        plain, other = (
            fimp(formula, data, panel=False, method="twfe", absorb="zone:time")
            for data in (rows, shifted)
        )
    assert other.att_se == pytest.approx(plain.att_se, rel=1e-8)
