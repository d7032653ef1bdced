"""Terms and dates mean what they say, and what a refusal offers estimates what was asked for."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from factorimpute import (
    DroppedDataWarning,
    IdentificationWarning,
    InputError,
    InputWarning,
    proxy_event_study,
)

from ..helpers import reopened
from ..plain import fimp

RNG = np.random.default_rng(0)
UNIT, TIME = np.divmod(np.arange(48 * 10), 10)
START = np.array([4, 6, np.nan])[UNIT % 3]
NOISE = 1e-3 * RNG.normal(size=len(UNIT))
DATA = pd.DataFrame({"id": UNIT, "time": TIME, "start": START, "treat": 1 * (TIME >= START)})
DATA = DATA.assign(y=DATA["treat"] + NOISE, x=RNG.normal(size=len(UNIT)), big=UNIT % 2 == 0)
#: The effect is the event time plus one.
GROWING = DATA.assign(y=np.nan_to_num(TIME - START + 1).clip(0) + NOISE)
DATED = "y ~ cohort(start)"


def run(formula, data, **options):
    return fimp(formula, data, **{"method": "twfe", "missing": "keep"} | options)


def offered(formula, data):
    with pytest.raises(InputError, match="also appears") as refusal:
        run(formula, data)
    return re.findall(r"(?:write|fit|project\() ?'(.*?)'", str(refusal.value))


def test_a_flag_has_levels_in_an_interaction_and_its_own_name_alone():
    data = DATA.assign(y=DATA["y"] + DATA["x"] * (2 + DATA["big"]))
    assert_allclose(run("y ~ treat + x:I(id % 2 == 0)", data).slopes.params, [2, 3], atol=0.01)
    assert_allclose(proxy_event_study("y ~ treat + big:x", data).params, [1, 2, 3], atol=0.01)
    assert list(run("y ~ treat + up", data.eval("up = x > 0")).slopes.params.index) == ["up"]


def test_a_missing_event_time_means_never():
    data = GROWING.assign(since=TIME - START)
    assert_allclose(run("y ~ I(since >= 0)", data).att, run("y ~ treat", data).att)
    fits = (proxy_event_study(f"y ~ {term}", data) for term in ("I(since >= 0)", "treat"))
    assert_allclose(*(fit.params for fit in fits))


@pytest.mark.parametrize("term", ["I(since >= 0)", "I(year >= law)", "I(day >= passed)"])
def test_a_missing_date_means_never_beside_a_unit_that_adopts_later(term):
    start = np.where(UNIT == 0, 14, START)
    data = GROWING.assign(since=TIME - start, year=1990 + TIME, law=1990 + start)
    data = data.assign(day=pd.to_datetime(TIME, unit="D"), passed=pd.to_datetime(start, unit="D"))
    fit = run(f"y ~ {term}", data, time="time")
    assert fit.n_units == 48
    assert_allclose(fit.att, run(DATED, GROWING.assign(start=start)).att)
    regression = proxy_event_study(f"y ~ {term}", data, time="time")
    assert regression.nobs == len(data)


@pytest.mark.parametrize("term", ["I(dose > 0)", "I(post * size > 0)"])
def test_a_unit_without_a_dose_is_no_control(term):
    data = DATA.assign(post=1 * (TIME > 3), size=np.where(UNIT < 6, np.nan, UNIT % 3))
    data = data.assign(dose=data["post"] * data["size"], y=(TIME > 3) * (UNIT % 3 > 0) + NOISE)
    assert run(f"y ~ {term}", data).att == pytest.approx(1, abs=0.01)


def test_a_threshold_that_moves_with_time_keeps_non_response_missing():
    data = DATA.assign(wage=(3 + TIME + DATA["x"] / 9), y=NOISE)
    data.loc[(DATA["treat"] == 1) & (TIME % 2 == 0) & (UNIT < 20), "wage"] = np.nan
    data.loc[UNIT % 4 == 0, "wage"] -= 9
    assert run("I(wage > 1 + time) ~ treat", data).att == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("order", [None, "id", "time"], ids=["pandas", "by unit", "by period"])
@pytest.mark.parametrize("options", [{}, {"panel": False}], ids=["panel", "survey"])
def test_a_treatment_that_compares_non_response_with_time_is_refused(order, options):
    data = DATA.assign(wage=np.where(DATA["treat"], np.where(UNIT < 24, 30, np.nan), 5))
    source = dd.from_pandas(data.sort_values(order, ignore_index=True), 10) if order else data
    with pytest.raises(InputError, match="compares 'wage' with the time"):
        run("y ~ I(wage > 10 + time)", source, **options)


def test_the_two_ways_out_for_a_date_that_changes():
    data = DATA.assign(law=START)
    data.loc[0, "law"] = 5
    with pytest.raises(InputError, match=r"some units \(0\), .*law\.fillna\(value\)"):
        run("y ~ I(time >= law)", data)
    assert_allclose(run("y ~ I(time >= law.fillna(np.inf))", data).att, run(DATED, DATA).att)
    data["law"] = data["law"].mask((UNIT % 3 == 2) & (UNIT > 20), 99)
    unknown = run("y ~ np.where(law.notna(), time >= law, np.nan)", data)
    assert_allclose(unknown.att, run(DATED, DATA[data["law"].notna()]).att)


@pytest.mark.parametrize("never", [99, np.nan], ids=["beside controls", "without any"])
def test_a_date_that_is_said_to_be_unknown_does_not_mean_never(never):
    data = GROWING.assign(law=np.where(UNIT < 9, np.nan, np.nan_to_num(START, nan=never)))
    fit = run("y ~ np.where(law.notna(), time >= law, np.nan)", data, control="notyet")
    known = run(DATED, GROWING[data["law"].notna()], control="notyet")
    assert (fit.att, fit.n_units) == pytest.approx((known.att, known.n_units))


def test_a_date_that_is_filled_in_only_from_treatment_on_is_still_a_date():
    data = GROWING.assign(law=np.where(TIME >= START, START, np.nan))
    assert_allclose(run("y ~ I(time >= law)", data).att, run(DATED, GROWING).att)


def test_dask_gives_the_same_for_object_flags_and_a_two_level_index():
    data = DATA.assign(up=(DATA["x"] > 0).astype(object))
    formula = "y ~ treat + I(~up * x)"
    assert_allclose(run(formula, dd.from_pandas(data, 2)).att, run(formula, data).att)
    cells = dd.from_pandas(DATA, 2).groupby(["id", "time"])[["y", "treat"]].sum()
    assert_allclose(run("y ~ treat", cells).att, run("y ~ treat", DATA).att)


def test_codes_with_leading_zeros_have_levels():
    data = DATA.assign(zip=RNG.choice(["00501", "10001", "94103"], len(DATA)))
    fit = run("y ~ treat + zip", data)
    assert len(fit.slopes.params) == 2
    assert len(fit.project("zip").params) == 3


@pytest.mark.parametrize("other", ["20", "X1"])
def test_codes_are_judged_across_dask_s_partitions(other):
    code = np.where(DATA["x"] > 0, "10", np.where(UNIT < 6, "01", other))
    data = DATA.assign(code=code, y=DATA["y"] + 3 * (code == "10"))
    assert run("y ~ treat + code", dd.from_pandas(data, 2)).att == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("method", ["twfe", "ridge"])
def test_a_second_policy_among_the_treated_is_refused(method):
    data = DATA.assign(tax=(UNIT % 6 == 0) & (TIME > 7))
    data["y"] += 5 * data["tax"]
    with pytest.raises(InputError, match="cannot show the effect of 'tax'"):
        run("y ~ treat + x + tax", data, method=method)
    assert run("y ~ treat + x", data[~data["tax"]]).att == pytest.approx(1, abs=0.01)
    assert_allclose(run("y ~ treat + x", data).project("tax").params, [1, 5], atol=0.01)


def stores(closed, effect=None):
    """Sales that are zero in the flagged cells, or else that a promotion moves there."""
    sales = (20 + UNIT) * (1 + DATA["treat"] / 5 + DATA["x"] / 50)
    return DATA.assign(y=sales * ~closed if effect is None else sales + effect * closed, on=closed)


@pytest.mark.parametrize(
    "options",
    [{"method": "qld", "n_factors": 0}, {"method": "ridge", "effects": "multiplicative"}],
)
@pytest.mark.parametrize(
    ("times", "effect", "term"), [([1, 2], 9, "on"), ([1, 7], None, "on"), ([7], None, "I(~on)")]
)
def test_closed_or_untreated_cells_that_only_the_treated_have_are_left_out(
    times, effect, term, options
):
    data = stores((UNIT == 0) & np.isin(TIME, times), effect)
    with pytest.warns(DroppedDataWarning, match=f"Left out {len(times)} cell.* marked by"):
        fit = run(f"y ~ treat + {term}", data, **options)
    right = run("y ~ treat", data[~data["on"]], **options)
    assert_allclose([fit.att, fit.att_se], [right.att, right.att_se])
    assert list(fit.dropped["period"]) == times


@pytest.mark.parametrize("effect", [None, 500])
@pytest.mark.parametrize("options", [{}, {"method": "qld", "n_factors": 0, "missing": "drop"}])
def test_a_refit_does_without_a_covariate_that_it_cannot_show(effect, options):
    data = stores((UNIT < 3) & (UNIT != 1) & (TIME == 7), effect).query("id < 18")
    fit = run("y ~ treat + on", data, **options)
    without = run("y ~ treat", data[~data["on"]], **options | {"missing": "keep"})
    errors = (each.jackknife(progress=False).att_se for each in (fit, without))
    assert next(errors) == pytest.approx(next(errors), rel=0.2)


def test_a_forecast_does_without_the_closed_cells_that_it_hides():
    data = DATA.assign(on=(UNIT == 1) & (TIME == 5))
    data["y"] = (50 + data["y"]) * ~data["on"]
    path = run("y ~ treat + on", data, control="notyet").aggregate(placebos="forecast").params
    assert_allclose(path.loc[[-3, -2, -1]], 0, atol=0.01)


def test_a_covariate_that_is_redundant_in_every_cell_is_left_out():
    data = DATA.assign(region=UNIT % 4, kind=UNIT // 24)
    for term, options in (
        ("id:time", {"observed_factors": "trend"}),
        ("I((region + kind) * time**2)", {"absorb": "region:time + kind:time"}),
    ):
        assert run(f"y ~ treat + {term}", data, **options).att == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("outcome", ["np.sqrt(visits)", "ln_visits", "I(visits**0.5)"])
@pytest.mark.parametrize("scale", ["total", "percent"])
def test_a_total_or_a_percentage_of_a_transformed_outcome_is_refused(outcome, scale):
    data = DATA.assign(visits=DATA["y"] + 5, ln_visits=DATA["y"])
    with pytest.raises(InputError, match=f"give no {scale}.* of the original outcome"):
        run(f"{outcome} ~ treat", data).aggregate("overall", scale=scale)


@pytest.mark.parametrize("outcome", ["I(y * 10**3 / 1e3)", "lng_sales", "logged_hours"])
def test_an_outcome_that_only_looks_transformed_has_a_total(outcome):
    fit = run(f"{outcome} ~ treat", DATA.assign(lng_sales=DATA["y"], logged_hours=DATA["y"]))
    total = fit.aggregate("overall", scale="total").params.item()
    assert total == pytest.approx(DATA["treat"].sum(), rel=0.01)


@pytest.mark.parametrize("term", ["y", "at(y, 2)", "at(y, 2):C(id % 2)"])
def test_the_outcome_as_an_instrument_is_refused(term):
    with pytest.raises(InputError, match="is the outcome itself, in a period that the fit uses"):
        run(f"y ~ treat | {term}", DATA)


@pytest.mark.parametrize(
    "terms", ["+ lag(y)", "+ x:lag(y, 2)", "| diff(y)", "+ y.groupby(id).shift()"]
)
def test_the_proxy_study_refuses_the_outcome_s_own_past(terms):
    with pytest.raises(InputError, match="is made from the outcome"):
        proxy_event_study(f"y ~ treat {terms}", DATA)


def test_the_formula_offered_for_a_triple_difference_estimates_it():
    data = DATA.assign(state=UNIT % 2, post=1 * (TIME > 4), young=UNIT // 2 % 2)
    data["y"] = data.eval("post * (3 * state * young - 2 * state + young)") + NOISE
    whole = offered("y ~ state * young * post", data)[0]
    assert run(whole, data).att == pytest.approx(3, abs=0.01)


GROUPS = DATA.assign(
    ever=1 * (UNIT % 3 < 2), post=1 * (TIME > 4), kind=np.where(UNIT % 2, "a", "b")
)


@pytest.mark.parametrize("product", ["ever * post", "post * ever", "ever * C(post)"])
def test_only_the_product_is_offered_for_a_group_and_a_time(product):
    data = GROUPS.assign(y=3 * GROUPS["ever"] * GROUPS["post"] + NOISE)
    (whole,) = offered(f"y ~ {product}", data)
    assert run(whole, data).att == pytest.approx(3, abs=0.01)


@pytest.mark.parametrize("term", ["big", "kind", "C(kind)"])
def test_only_a_projection_is_offered_for_a_status_and_a_trait(term):
    data = GROUPS.assign(y=GROUPS["y"] + 2 * GROUPS["treat"] * GROUPS["big"])
    formula, terms = offered(f"y ~ treat * {term}", data)
    assert_allclose(run(formula, data).project(terms).params, [1, 2], atol=0.01)


@pytest.mark.parametrize("product", ["ever * C(time)", "ever * time", "post * x", "ever * kind"])
def test_no_formula_is_offered_without_a_status(product):
    assert not offered(f"y ~ {product}", GROUPS)


def test_the_calls_offered_for_an_interaction_give_its_slope():
    data = DATA.assign(y=DATA["y"] + 2 * DATA["treat"] * DATA["x"])
    formula, terms = offered("y ~ treat + treat:x", data)
    assert_allclose(run(formula, data).project(terms).params, [1, 2], atol=0.01)


@pytest.mark.parametrize("options", [{}, {"method": "qld", "n_factors": 0, "missing": "drop"}])
def test_event_time_counts_absent_periods(options):
    fit = run(DATED, GROWING[~np.isin(TIME, [2, 7])], **options)
    for placebos in ("fitted", "forecast"):
        path = reopened(fit).aggregate(placebos=placebos).params
        assert_allclose(path, np.maximum(path.index + 1, 0), atol=0.01)
    assert path.index[-1] == 5
    assert_allclose(fit.project("event_time").params, [1, 1], atol=0.01)
    assert_allclose(fit.aggregate(window=(0, 2), balanced=True).params, [1, 2, 3], atol=0.01)
    cells = fit.counterfactual().query("event_time >= 0")
    assert_allclose(cells["effect"], cells["event_time"] + 1, atol=0.01)
    assert fit.bounds(0, event_time=5, periods=2).estimate == pytest.approx(6, abs=0.01)
    assert not fit.test_pretrends().reason


@pytest.mark.parametrize("options", [{}, {"method": "qld", "n_factors": 0, "missing": "drop"}])
def test_a_start_in_an_absent_period_mislabels_no_effect(options):
    data = GROWING.assign(start=GROWING["start"].mask(UNIT % 6 == 1, 7))
    data["y"] = np.nan_to_num(TIME - data["start"] + 1).clip(0) + NOISE
    fit = run(DATED, data[TIME != 6], **options)
    path = fit.aggregate().params
    assert_allclose(path, np.maximum(path.index + 1, 0), atol=0.01)
    without = run(DATED, data[(TIME != 6) & (data["start"] != 6)], **options).aggregate()
    assert not options or np.allclose(fit.aggregate().bse, without.bse, rtol=0.05)
    with pytest.warns(InputWarning, match="hides the adoption date of 16 units"):
        run("y ~ treat", GROWING[TIME != 6])


@pytest.mark.parametrize("options", [{}, {"method": "qld", "n_factors": 0, "missing": "drop"}])
@pytest.mark.parametrize("other_cohort", [4, 0])
def test_event_time_counts_from_a_date_in_an_absent_period(other_cohort, options):
    data = GROWING[(TIME != 6) & ((START != 4) | (other_cohort == START))]
    fit = reopened(run(DATED, data, **options))
    path = fit.aggregate(window=(-2, 3), binned=False).params
    assert_allclose(path, np.maximum(path.index + 1, 0), atol=0.01)
    assert_allclose(fit.project("event_time").params, [1, 1], atol=0.01)


@pytest.mark.parametrize("missing", ["keep", "drop"])
def test_a_control_that_anticipates_a_later_start_is_none_by_then(missing):
    data = DATA.assign(start=DATA["start"].mask(UNIT % 6 == 2, 11))
    data["y"] = 4 * (data["start"] - 2 <= TIME) + NOISE
    fit = run(DATED, data, anticipation=2, missing=missing)
    assert_allclose(fit.aggregate().params.loc[-2:], 4, atol=0.01)


def test_zero_is_a_date_beside_missing_ones():
    data = GROWING.assign(time=TIME + 3, start=np.where(UNIT < 6, 0, START + 3))
    later = data.assign(time=data["time"] + 50, start=data["start"] + 50)
    assert run(DATED, data).n_units == 42
    assert_allclose(*(proxy_event_study(DATED, d, window=(-2, 2)).params for d in (data, later)))
    with pytest.raises(InputError, match="0 beside negative dates"):
        run(DATED, data.fillna(-1))


@pytest.mark.parametrize(("n_days", "given", "used"), [(5, 7, 5), (6, 6, 7), (4, 4, 5), (5, 3, 3)])
def test_a_week_is_a_week_however_it_is_counted(n_days, given, used):
    unit, day = np.divmod(np.arange(8 * 28), 28)
    dates = pd.Timestamp("2023-05-01") + pd.to_timedelta(day, "D")
    data = pd.DataFrame({"id": unit, "date": dates, "y": RNG.normal(size=len(day))})
    data["treat"] = (unit < 3) & (day > 22)
    assert run("y ~ treat", data[day % 7 < n_days], season=given).options["season"] == used


def test_a_share_that_is_imputed_above_one_is_named():
    works = (UNIT % 3 < 2) | (TIME >= UNIT % 8)
    with pytest.warns(IdentificationWarning, match="is 0 or 1, but .* imputed outside"):
        run("y ~ treat", DATA.assign(y=1 * works))
