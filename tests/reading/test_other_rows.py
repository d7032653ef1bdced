"""Terms that read other rows follow time within units, or are refused."""

import dask.dataframe as dd
import numpy as np
import pytest

from factorimpute import DroppedDataWarning, InputError, proxy_event_study

from ..helpers import assert_same, quiet
from ..plain import fimp

pytestmark = pytest.mark.filterwarnings("ignore::factorimpute.IdentificationWarning")


def run(terms, frame, outcome="y"):
    return fimp(f"{outcome} ~ treat + {terms} | w1 + w2", frame, n_factors=1)


@pytest.mark.parametrize("lazy", [False, True])
def test_lag_and_diff_equal_grouped_pandas(data, lazy):
    by_unit = data.groupby("id")
    by_hand = data.assign(dy=by_unit["y"].diff(), before=by_unit["x"].shift(2)).query("time > 2")
    rows = data.sample(frac=1, random_state=0, ignore_index=True)
    with pytest.warns(DroppedDataWarning, match="Left out 1 period with no"):
        fit = run("lag(x, 2)", dd.from_pandas(rows, npartitions=3) if lazy else rows, "diff(y)")
    assert_same(fit, run("before", by_hand, "dy"))


def test_lag_never_jumps_a_gap(data):
    rows = data[data["time"] != 4].drop(index=9)
    later = rows[["id", "time", "x"]].assign(time=rows["time"] + 1).rename(columns={"x": "before"})
    with quiet():
        ours = proxy_event_study("y ~ treat + lag(x)", rows)
        by_hand = proxy_event_study("y ~ treat + before", rows.merge(later, how="left"))
    assert ours.nobs == by_hand.nobs == 300 * 5 - 2
    assert list(ours.params) == pytest.approx(list(by_hand.params))


@pytest.mark.parametrize("estimator", [fimp, proxy_event_study])
@pytest.mark.parametrize(
    "term", ["x.diff()", "x.shift(-1)", "x.cumsum()", "np.roll(x, 1)", "x.rolling(2).mean()"]
)
def test_terms_that_cross_units_are_refused(data, estimator, term):
    with pytest.raises(InputError, match=r"across units. Use lag\(x, k\)"):
        estimator(f"y ~ treat + {term} | w1", data)


def test_a_grouped_term_follows_time_in_any_row_order(data):
    expected = run("total", data.assign(total=data.groupby("id")["x"].cumsum()))
    assert_same(run("x.groupby(id).cumsum()", data.sample(frac=1, random_state=0)), expected)
    with pytest.raises(InputError, match="jump the gaps"):
        run("x.groupby(id).shift()", data.drop(index=11))


def test_lag_follows_time_inside_a_grouped_term(data):
    data = data.drop(index=11)
    later = data[["id", "time", "x"]].assign(time=data["time"] + 1).rename(columns={"x": "before"})
    by_hand = data.merge(later, how="left")
    by_hand["total"] = by_hand["before"].fillna(0).groupby(by_hand["id"]).cumsum()
    with quiet():
        fit = run("lag(x).fillna(0).groupby(id).cumsum()", data.sample(frac=1, random_state=0))
        assert_same(fit, run("total", by_hand))


def test_terms_that_ignore_order_are_kept(data):
    noise = np.random.default_rng(0).normal(size=len(data))  # noqa: F841
    assert_same(run("I(x - x.mean())", data), run("x", data))
    fit = fimp("y ~ treat + I(x.abs() * noise) | w1 + w2", data, n_factors=1)
    assert_same(fit, run("z", data.assign(z=data["x"].abs() * noise)))


@pytest.mark.parametrize(
    "term", ["x.fillna(x.mean())", "I(x * part / part.max())", "x.clip(upper=x.quantile(0.99))"]
)
def test_dask_refuses_summaries_of_other_rows(data, term):
    data = data.assign(part=1 + (data["id"] - 1) // 100, x=data["x"].mask(data.index == 77))
    with pytest.raises(InputError, match="depends on other rows"):
        run(term, dd.from_pandas(data, npartitions=3))


def test_the_callers_function_comes_before_patsys(data):
    def scale(values):
        return np.tanh(values)

    fit = fimp("y ~ treat + scale(x) | w1 + w2", data, n_factors=1)
    assert_same(fit, run("np.tanh(x)", data))


def test_a_comparison_with_missing_cells_is_missing(data):
    data = data.assign(x=data["x"].mask(data.index == 3))
    with pytest.warns(DroppedDataWarning, match="1 incomplete unit"):
        run("I(x > 3)", data)
    with pytest.warns(DroppedDataWarning, match="1 incomplete unit"):
        run("I(1.0 * (x > 3)).where(x.notna())", data)
