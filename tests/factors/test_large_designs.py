"""First stages on many regions, covariates and periods, and the refusals past their limits."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from factorimpute import FactorImputation, fimp
from factorimpute.exceptions import EstimationError, InputError
from factorimpute.factors.masked.solving import linear_sums
from factorimpute.panel import blocks
from factorimpute.tools.linalg import inverse

pytestmark = pytest.mark.filterwarnings("ignore::factorimpute.exceptions.FactorImputeWarning")


def panel(n_units, n_periods, n_regions=1, n_covariates=2):
    rng = np.random.default_rng(0)
    unit, time = np.divmod(np.arange(n_units * n_periods), n_periods)
    data = pd.DataFrame({"id": unit, "time": time, "y": rng.normal(size=len(time))})
    data["treat"] = (unit < max(n_regions, 3)) & (time >= n_periods - 2)
    data[[f"x{j}" for j in range(n_covariates)]] = rng.normal(size=(len(time), n_covariates))
    by_unit = {"w": rng.normal(size=n_units), "industry": rng.integers(3, size=n_units)}
    return data.assign(state=unit % n_regions, **{k: v[unit] for k, v in by_unit.items()})


def solved(formula, data, **options):
    return FactorImputation.from_formula(formula, data, **options)._solution


@pytest.mark.parametrize("absorb", [None, "state:time", "state:time + industry:time"])
def test_solving_region_by_region_is_solving_the_whole(absorb):
    data = panel(80, 7, 4).sample(frac=0.9, random_state=0)
    sample, fit, _ = solved("y ~ treat + x0 + x1 | w", data, method="twfe", absorb=absorb)
    normal = fit.coordinates.bordered(sample.sum(lambda block: linear_sums(fit, block)).left)

    def moments(params):
        return sample.sum(lambda block: block.total(fit.moments(params, block)))

    steps = np.eye(len(fit.params))
    whole = np.array([moments(fit.params) - moments(fit.params + step) for step in steps]).T
    np.testing.assert_allclose(normal.dense(), whole, atol=1e-9)
    parts, right = normal.eliminated(inverse), np.arange(len(whole), dtype=float)
    solution = parts._replace(corner=inverse(parts.corner)).solution(right)
    np.testing.assert_allclose(solution, np.linalg.solve(whole, right), rtol=1e-9)


def test_small_regions_share_their_cohorts_blocks():
    sample, *_ = solved("y ~ treat", panel(80, 7, 20), absorb="state:time + industry:time")
    assert len(sample.blocks()) == 2


@pytest.mark.parametrize("absorb", ["state:time", "state:time + industry:time"])
@pytest.mark.parametrize(
    "options",
    [
        {"weights": "people", "control": "notyet"},
        {"method": "twfe", "effects": "multiplicative", "cluster": "industry"},
        {"method": "qld", "n_factors": 1},
    ],
    ids=["ridge", "Poisson", "QLD"],
)
def test_no_number_depends_on_which_regions_share_a_block(absorb, options, monkeypatch):
    data = panel(90, 7, 5).sample(frac=0.92, random_state=0)
    data = data.eval("y = exp(y / 4) + 4 + w * sin(time)").eval("people = 1 + id % 3")

    def events():
        fit = fimp("y ~ treat + x0 | w", data, absorb=absorb, **options)
        return len(fit.model._solution.sample.blocks()), fit.aggregate("event").to_frame()

    n_shared, shared = events()
    monkeypatch.setattr(blocks, "_SHARED_ENTRIES", 0)
    n_apart, apart = events()
    assert (n_shared, n_apart) == (2, 10)
    pd.testing.assert_frame_equal(shared, apart, rtol=1e-7)


def test_slopes_that_the_regions_absorb_in_one_period_are_refused():
    data = panel(40, 6, 2).query("time != 2 or id in (2, 3)")
    with pytest.raises(EstimationError, match="do not identify the first stage"):
        solved("y ~ treat | w", data, method="twfe", absorb="state:time", control="never")


@pytest.mark.parametrize("method", ["ridge", "twfe"])
def test_many_regions_need_no_matrix_in_all_their_effects(method):
    data = panel(300, 120, 50)
    tracemalloc.start()
    try:
        fit = solved("y ~ treat + x0", data, method=method, absorb="state:time").fit
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(fit.params) == 50 * 119 + 1
    assert peak < 8 * len(fit.params) ** 2 / 4


@pytest.mark.parametrize(
    ("absorb", "n_regions", "limit"),
    [("state:time", 220, "25,000"), ("state:time + industry:time", 50, "5,000")],
)
def test_too_many_period_effects_are_refused(absorb, n_regions, limit):
    with pytest.raises(InputError, match=f"levels of 'state'.* above the limit of {limit}"):
        fimp("y ~ treat", panel(4 * n_regions, 120, n_regions), absorb=absorb)


@pytest.mark.smoke
def test_only_the_closed_forms_limit_a_few_covariates():
    data = panel(20, 260, n_covariates=20)
    formula = f"y ~ treat + {' + '.join(f'x{j}' for j in range(20))} | w"
    assert "x19" in str(fimp(formula, data).params.index.tolist())
    assert "Ridge" in str(fimp(formula, data).summary())
    with pytest.raises(InputError, match="limit of 5,000.*method='ridge'"):
        fimp(formula, data, method="qld")


def test_a_factors_dummies_are_still_refused():
    with pytest.raises(InputError, match="limit of 5,000"):
        fimp("y ~ treat + C(id)", panel(600, 10))
