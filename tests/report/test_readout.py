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
    assert "no clear fall" in fall.verdict
    assert "that it adds" in " ".join(rise.notes)
    assert "that it prevents" in " ".join(fall.notes)


def test_a_holdout_has_the_return_on_what_was_withheld(sales):
    dark = fit(sales.assign(sales=sales["sales"] * 0.5 ** sales["ads"]))
    estimate, _, upper = overall(dark, "total", 0.1)
    frame = dark.readout(-100, alternative="less").to_frame()
    assert_allclose(frame.loc["return"], [estimate / -100, upper / -100, np.inf])
    assert "that it adds" in " ".join(dark.readout(-100, alternative="less").notes)
    assert "no clear rise" in dark.readout(alternative="greater").verdict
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
    numbered = res.readout(by=pd.Series({1: 1.0, 2: 2.0, 3: 2.0})).to_frame()
    assert [*map(str, numbered.index.unique(0))] == ["1", "2", "2 - 1"]


def small_test(levels, spends, noise=1.0):
    """The first cities get their `spends` in each of the last five days, with a return of 2.5."""
    city, date = np.indices((len(levels), 15)).reshape(2, -1)
    spend = np.pad(spends, (0, len(levels) - len(spends)))[city] * (date >= 10)
    errors = noise * np.random.default_rng(0).normal(size=(len(levels), 15)).ravel()
    columns = {"sales": np.array(levels)[city] + errors + 2.5 * spend, "spend": spend}
    return pd.DataFrame({"city": city, "date": date, "ads": spend > 0, **columns})


def test_additive_cells_are_compared_on_the_effect_for_each_unit_and_period():
    data = small_test([20, 20, 60, 60, 60, *[40] * 15], [1.2] * 5, noise=0.1)
    data["cell"] = np.where(data["city"] < 2, "A", "B")
    res = fit(data, method="twfe")
    read, test = res.readout(by="cell"), res.aggregate("overall", by="cell").t_test([[-1, 1]])
    difference = read.to_frame().loc["B - A"]
    assert_allclose(difference.loc["effect"], [*test.effect, *test.conf_int()[0]], rtol=1e-6)
    assert difference.loc["lift", "upper"] < 0
    assert "no clear difference in effect: B - A" in read.verdict
    with quiet():
        negative = fit(data.eval("sales = sales - 40"), method="twfe").readout(by="cell")
    assert negative.to_frame().index.unique(1).tolist() == ["total", "effect"]


def test_a_skewed_dose_has_one_interval_behind_every_row():
    levels = np.array([5_000, *range(50, 80)])
    data = small_test(levels, 0.05 * levels[:10])
    res = fit(data, "sales ~ spend", method="twfe")
    read, observed = res.readout(), data.query("ads")["sales"].sum()
    lift, total = (read.to_frame().loc[name] for name in ("lift", "total"))
    assert overall(res, "total")[1] < 0 < total["lower"]
    assert_allclose(lift, 100 * total / (observed - total), rtol=1e-6)
    assert lift["estimate"] == pytest.approx(12.5, rel=0.01)
    assert "shows a rise" in read.verdict
    cells = res.readout(by=pd.Series(np.arange(10) % 2).rename_axis("city")).to_frame()
    assert_allclose(25 * cells.loc[0, "effect"], cells.loc[0, "total"], rtol=1e-6)


@pytest.mark.parametrize(
    ("lost", "rows", "named"),
    [
        ("city == 1 and 11 <= date <= 13", False, "city 1"),
        ("city == 1 and 10 <= date <= 11", True, "city 1"),
        ("city == 1 and date < 10", True, "city 1"),
        ("date == 14", False, "date 14"),
        ("date == 3 or city == 1 and date == 5 or city == 9 and date == 12", False, None),
    ],
)
def test_a_spend_is_refused_if_the_total_lacks_some_of_it(lost, rows, named):
    data = small_test([50] * 12, [2, 8, 3], noise=0.01)
    spend, lost = data["spend"].sum(), data.eval(lost)
    data = data[~lost] if rows else data.assign(sales=data["sales"].mask(lost))
    if named:
        with pytest.raises(InputError, match=f"spend, for {named}, so .*sales ~ spend"):
            fit(data, method="twfe").readout(spend)
    read = fit(data, "sales ~ spend", method="twfe").readout(None if named else spend)
    assert read.to_frame().loc["return", "estimate"] == pytest.approx(2.5, rel=0.01)


def test_a_weighted_total_says_so_and_takes_only_a_dose_as_its_spend():
    data = small_test([50] * 12, [2, 8, 3], noise=0.01).assign(w=10)
    res = fit(data, "sales ~ spend", method="twfe", weights="w")
    assert res.readout().to_frame().loc["return", "estimate"] == pytest.approx(2.5, rel=0.01)
    assert "each row times its w" in " ".join(res.readout().notes)
    with pytest.raises(InputError, match="fit without weights="):
        res.readout(data["spend"].sum())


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
        ({"spend": {"radio": 1, "video": 1, "mail": 5}, "by": "cell"}, "for radio, video,"),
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
        data = pd.read_csv(reference_folder / "daily" / "ad_experiment.csv.gz")
        res, by_status = fimp("y ~ cost", data), fimp("y ~ treat", data)
    given = by_status.readout(spend=data["cost"].sum()).to_frame()
    assert given.loc["return", "estimate"] == pytest.approx(2.95, abs=0.15)
    returns = res.readout().to_frame().loc["return"]
    assert 2.5 < returns["lower"] < 2.95 < returns["upper"] < 3.6
