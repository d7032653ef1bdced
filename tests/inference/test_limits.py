"""Ordinary data lie below every limit, and what lies past one is refused at once."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from factorimpute import InputError, fimp
from factorimpute.exceptions import Unavailable
from factorimpute.panel import limits

pytestmark = pytest.mark.filterwarnings("ignore::factorimpute.exceptions.FactorImputeWarning")


def panel(n_units, n_periods, treated):
    unit, time = np.divmod(np.arange(n_units * n_periods), n_periods)
    outcome = np.random.default_rng(0).normal(size=len(unit))
    return pd.DataFrame({"id": unit, "time": time, "y": outcome, "treat": treated(unit, time)})


def peak_megabytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def test_more_than_a_thousand_periods():
    data = panel(40, 1100, lambda i, t: (i < 4) & (t >= 1080))
    wide = data.pivot(index="id", columns="time", values="y").to_numpy()
    change = wide[:, 1080:].mean(axis=1) - wide[:, :1080].mean(axis=1)
    fit = fimp("y ~ treat", data, method="twfe")
    assert fit.att == pytest.approx(change[:4].mean() - change[4:].mean())
    assert fit.att_se == pytest.approx(np.sqrt((1 / 4 + 1 / 36) * (1 / 20 + 1 / 1080)), rel=0.25)


def test_forecasts_need_no_memory_cubic_in_the_periods():
    fit = fimp("y ~ treat", panel(50, 300, lambda i, t: (i < 5) & (t >= 293)), method="twfe")
    assert peak_megabytes(lambda: fit.aggregate().bse) < 40


def test_regions_without_common_slopes_are_separate_studies():
    """So no matrix needs a row and a column for all their period effects."""
    data = panel(160, 100, lambda i, t: (i < 40) & (t >= 90)).assign(state=lambda d: d["id"] % 40)
    fits = []
    peak = peak_megabytes(
        lambda: fits.append(fimp("y ~ treat", data, method="twfe", absorb="state:time"))
    )
    assert peak < 8 * (40 * 99) ** 2 / 1e6 / 2
    wide = data.pivot(index="id", columns="time", values="y").to_numpy()
    change = (wide[:, 90:].mean(axis=1) - wide[:, :90].mean(axis=1)).reshape(4, 40)
    gaps = change[0] - change[1:].mean(axis=0)
    assert fits[0].att == pytest.approx(gaps.mean())
    assert fits[0].att_se == pytest.approx(gaps.std(ddof=1) / 40**0.5, rel=0.15)


def test_a_start_on_every_day():
    data = panel(50, 200, lambda i, t: (t >= 20) & (t % 20 == i))
    fit = fimp("y ~ treat", data, method="twfe", carryover=0)
    by_start = fit.aggregate("cohort").params
    assert len(by_start) == 180
    assert_allclose(by_start, fit.resid[data["treat"]].groupby(data["time"]).mean())


def test_what_is_past_a_limit_is_refused():
    with pytest.raises(InputError, match="3,001 periods, above the limit of 3,000"):
        fimp("y ~ treat", panel(3, 3001, lambda i, t: (i < 1) & (t > 2990)))
    with pytest.raises(InputError, match="starts of spells × 1,000 periods is above the limit"):
        fimp("y ~ treat", panel(4, 1000, lambda i, t: (t > 9) & (t % 3 == i)), carryover=0)
    fit = fimp("y ~ treat", panel(130, 160, lambda i, t: t >= 40 + i), method="twfe")
    with pytest.raises(Unavailable, match="above the limit of 15,000 rows"):
        fit.cov_params()


def test_a_regression_of_the_effects_needs_no_table_by_region(monkeypatch):
    data = panel(400, 8, lambda i, t: (i < 100) & (t >= 4 + i // 40)).eval("region = id % 4")
    fit = fimp("y ~ treat", data, method="twfe", absorb="region:time")
    by_region = fit.project("region").bse
    monkeypatch.setattr(limits, "COHORTS_BY_PERIODS", 50)
    assert_allclose(fit.project("region").bse, by_region)


def test_fixed_weights_on_too_many_thin_cells_are_refused(monkeypatch):
    data = panel(40, 20, lambda i, t: (i < 10) & (t >= 5 + i))
    fit = fimp("y ~ treat", data, method="twfe", cov_type="robust")
    monkeypatch.setattr(limits, "DENSE", 100)
    with pytest.raises(Unavailable, match="Fixed weights on 105 cells"):
        fit.aggregate("overall", weights=dict.fromkeys(range(5, 15), 1.0)).cov_params()
