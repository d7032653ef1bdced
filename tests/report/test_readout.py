"""The readout, against sums by hand, the fit's own aggregates and fits of other designs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from factorimpute import InputError, datasets, fimp

from ..helpers import quiet, reopened

pytestmark = pytest.mark.defaults

ENDS = ["estimate", "lower", "upper"]


def fit(data, formula="sales ~ ads", **options):
    with quiet():
        return fimp(formula, data, unit="city", time="date", **options)


def overall(res, scale, alpha=0.05):
    return res.aggregate("overall", scale=scale).to_frame(alpha)[ENDS].to_numpy()[0]


@pytest.fixture(scope="module")
def sales():
    data = datasets.simulate_sales(14, 28, lift=0.3)
    return data.assign(cell=np.where(data["city"] == 1, "radio", "video"))


@pytest.fixture(scope="module")
def res(sales):
    return fit(sales)


def test_the_four_rows_by_hand(res):
    read = res.readout(spend=2_000)
    frame, cells = read.to_frame(), res.counterfactual(placebos="fitted").query("event_time >= 0")
    total = cells["effect"].sum()
    by_hand = [100 * total / cells["imputed"].sum(), total, total / 2_000, 2_000 / total]
    assert frame.index.tolist() == ["lift", "total", "return", "cost"]
    assert frame.columns.tolist() == ENDS
    assert_allclose(frame["estimate"], by_hand)
    assert_allclose(frame.loc["lift"], overall(res, "percent"))
    assert_allclose(frame.loc["return"], overall(res, "total") / 2_000)
    assert_allclose(frame.loc["cost"], 2_000 / overall(res, "total")[[0, 2, 1]])
    assert read.verdict.startswith(
        f"The test shows a rise in sales, with a lift of {by_hand[0]:.1f}%"
    )
    assert f"{total:,.0f}" in str(read)
    assert res.readout().to_frame().index.tolist() == ["lift", "total"]
    pd.testing.assert_frame_equal(reopened(res).readout(2_000).to_frame(), frame)


def test_the_cost_is_unbounded_just_where_the_total_may_be_zero(sales):
    verdicts = set()
    for factor in (0.6, 0.76, 0.78, 1):
        own = fit(sales.assign(sales=sales["sales"] * factor ** sales["ads"]), method="twfe")
        read = own.readout(spend=100)
        total, cost = (read.to_frame().loc[name].to_numpy() for name in ("total", "cost"))
        assert (np.isinf(cost) == (total[[0, 2, 1]] <= 0)).all()
        assert 0 < cost[1] <= cost[0] <= cost[2]
        verdicts.add(read.verdict.split(" in sales")[0].removeprefix("The test shows "))
    assert verdicts == {"a fall", "no clear change", "a rise"}


def test_one_side_has_one_end_of_the_90_percent_interval(res):
    rise, fall = (res.readout(100, alternative=side) for side in ("greater", "less"))
    estimate, lower, upper = overall(res, "total", 0.1)
    assert_allclose(rise.to_frame().loc["total"], [estimate, lower, np.inf])
    assert_allclose(rise.to_frame().loc["cost"], [100 / estimate, 0, 100 / lower])
    assert_allclose(fall.to_frame().loc["total"], [estimate, -np.inf, upper])
    assert "a rise" in rise.verdict
    assert "no clear change" in fall.verdict


def test_a_holdout_has_the_return_on_what_was_withheld(sales):
    dark = fit(sales.assign(sales=sales["sales"] * 0.5 ** sales["ads"]))
    estimate, _, upper = overall(dark, "total", 0.1)
    frame = dark.readout(-100, alternative="less").to_frame()
    assert_allclose(frame.loc["return"], [estimate / -100, upper / -100, np.inf])
    prevented = dark.readout(100, alternative="less").to_frame()
    for own in (frame, prevented):
        assert_allclose(own.loc["cost"], [-100 / estimate, 0, -100 / upper])


def test_cells_and_their_difference(res):
    read = res.readout({"video": 300, "radio": 100}, by="cell")
    frame, totals = read.to_frame(), res.aggregate("overall", by="cell", scale="total")
    assert frame.index.unique(0).tolist() == ["radio", "video", "video - radio"]
    assert_allclose(frame.xs("total", level=1)[:2], totals.to_frame()[ENDS])
    for measure, contrast in (("total", [-1, 1]), ("return", [-1 / 100, 1 / 300])):
        test = totals.t_test([contrast])
        expected = [*test.effect, *test.conf_int()[0]]
        assert_allclose(frame.loc["video - radio", measure], expected, rtol=1e-6)
    assert "no clear difference in lift: video - radio is" in read.verdict


@pytest.mark.parametrize("options", [{}, {"cov_type": "robust", "method": "twfe"}])
def test_a_dose_is_the_spend_and_the_days_since_add_to_the_total(sales, options):
    last = sales["date"] > sales["date"].max() - pd.Timedelta(days=3)
    data = sales.assign(spend=sales["ads"] * ~last * sales["city"] * sales["date"].dt.day)
    ended, spend = fit(data, "sales ~ spend", **options), data["spend"].sum()
    frame = ended.readout().to_frame()
    assert_allclose(frame.loc["return"], overall(ended, "dose"), rtol=1e-6)
    assert_allclose(frame.loc["total"], spend * frame.loc["return"], rtol=1e-6)
    assert_allclose(frame.loc["total to date"], spend * frame.loc["return to date"], rtol=1e-6)
    since = ended.aggregate("exit", scale="total").params.sum()
    assert frame["estimate"]["total to date"] == pytest.approx(overall(ended, "total")[0] + since)
    given = ended.readout(spend).to_frame()
    assert_allclose(given["estimate"], frame["estimate"])
    assert_allclose(given.loc["total to date"], overall(fit(data, **options), "total"), rtol=1e-6)
    if not options:
        pd.testing.assert_frame_equal(reopened(ended).readout().to_frame(), frame)


def test_a_logarithm_has_a_lift_but_no_total(sales):
    logged = fit(sales, "np.log(sales) ~ ads", method="twfe")
    assert logged.readout().to_frame().index.tolist() == ["lift"]
    assert "There is no total" in str(logged.readout())
    with pytest.raises(InputError, match="fit it in levels"):
        logged.readout(spend=100)


def test_a_negative_outcome_has_a_total_but_no_lift(sales):
    read = fit(sales.assign(sales=-sales["sales"]), method="twfe").readout()
    assert read.to_frame().index.tolist() == ["total"]
    assert "with a total of -" in read.verdict


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(({"spend": bad}, "one total other than zero") for bad in (0, np.nan, True, "ads", [1])),
        ({"spend": 100, "by": "cell"}, "a dict of totals of one sign for radio, video"),
        ({"spend": {"radio": 1}, "by": "cell"}, "a dict of totals"),
        ({"spend": {"radio": 1, "video": -1}, "by": "cell"}, "of one sign"),
        ({"by": "cells"}, "Did you mean 'cell'"),
        ({"alternative": "larger"}, "'greater'"),
        ({"alpha": 5}, "as 0.05 does"),
    ],
)
def test_refusals(res, arguments, message):
    with pytest.raises(InputError, match=message):
        res.readout(**arguments)


def test_the_return_in_googles_experiment(reference_folder):
    with quiet():
        res = fimp("y ~ cost", pd.read_csv(reference_folder / "daily" / "ad_experiment.csv.gz"))
    returns = res.readout().to_frame().loc["return"]
    assert 2.5 < returns["lower"] < 2.95 < returns["upper"] < 3.6
