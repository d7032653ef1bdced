"""What follows a fit uses its real design: attrition, spells, regions and uneven periods."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from factorimpute import DroppedDataWarning, InputError, compare, datasets, proxy_event_study
from factorimpute.report.summary import footer
from factorimpute.storage.older_formats import upgraded_notices

from ..helpers import no_own_factors, quiet, reopened
from ..plain import fimp

GRID = pd.DataFrame([(i, t) for i in range(120) for t in range(12)], columns=["id", "time"])
UNIT, TIME = GRID["id"], GRID["time"]
NOISE = np.random.default_rng(0).normal(size=len(GRID))


def run(*arguments, **options):
    with quiet():
        return fimp(*arguments, **options)


def leaving(noise):
    """Effects are flat in event time, and the units with the largest leave after one period."""
    start = pd.Series(np.select([UNIT < 40, UNIT < 80], [4, 7], np.inf))
    effect = (start <= TIME) * np.select([UNIT < 20, UNIT < 40], [9, 4], 1)
    data = GRID.assign(treat=start <= TIME, y=effect + noise * NOISE)
    return data[(UNIT >= 20) | (TIME <= 4)]


def test_a_balanced_event_study_keeps_the_same_units():
    fit = run("y ~ treat", leaving(0.01), method="twfe", missing="keep")
    event = fit.aggregate(window=(-2, 2), balanced=True)
    assert_allclose(event.params, [0, 0, 2, 2, 2], atol=0.01)
    assert (event.n_units == 60).all()


@pytest.mark.parametrize("kind", ["analytic", "jackknife"])
@pytest.mark.many_cases
def test_a_balanced_event_study_is_that_of_the_units_that_stay(kind):
    data = leaving(1)
    fits = [
        run("y ~ treat", d, method="ridge", missing="keep") for d in (data, data[data["id"] >= 20])
    ]
    fits = [fit.jackknife(progress=False) for fit in fits] if kind == "jackknife" else fits
    one, other = (fit.aggregate(window=(0, 2), balanced=True) for fit in fits)
    assert_allclose(one.params, other.params)
    assert_allclose(one.bse, other.bse, rtol=0.01)  # The number of clusters differs.


def test_no_unit_spans_the_window():
    data = leaving(1).query("id >= 80 or time != 2 + id % 2 + 3 * (id >= 40)")
    with pytest.raises(InputError, match="shorten the window"):
        run("y ~ treat", data, method="twfe", missing="keep").aggregate(
            window=(-2, 0), balanced=True
        )


def brief(n_units=60):
    data = datasets.simulate_panel(n_units, seed=0)
    return data.assign(treat=(data["time"] - data["first_treated"]).between(0, 1))


@no_own_factors
@pytest.mark.parametrize("options", [{"method": "ridge"}, {"method": "pca", "n_factors": 1}])
def test_period_weights_with_spells_are_derivatives(options):
    data = brief()
    fit = run("y ~ treat", data, carryover=1, **options)
    weights = fit.period_weights().loc[6].dropna()
    assert list(weights.index) == [1, 2, 3, 4, 5, 9, 10]
    for period in (2, 10):
        raised = data["y"] + ((data["first_treated"] == 6) & (data["time"] == period))
        other = run("y ~ treat", data.assign(y=raised), carryover=1, **options)
        fall = fit.aggregate("cohort").params[6] - other.aggregate("cohort").params[6]
        assert weights[period] == pytest.approx(fall, abs=1e-6)


def test_fake_policies_end_when_the_real_ones_do():
    """On random walks, a policy of one period has far smaller errors than one that lasts."""
    data = GRID.assign(y=pd.Series(NOISE).groupby(UNIT).cumsum(), treat=(UNIT == 0) & (TIME == 2))
    data = data[UNIT <= 25]
    study = run("y ~ treat", data, method="twfe", carryover=8).placebo_study("twfe", progress=False)
    controls = data[data["id"] > 0]
    by_hand = [
        run(
            "y ~ treat",
            controls.assign(treat=(controls["id"] == unit) & (controls["time"] == 2)),
            method="twfe",
            carryover=8,
        ).att
        for unit in range(1, 26)
    ]
    assert_allclose(study.draws["estimate"], by_hand)
    assert "real spells" in " ".join(str(study).split())


@pytest.mark.parametrize("options", [{"absorb": "region:time"}, {"control": "notyet"}])
def test_the_demeaned_plot_is_flat_without_factors(options):
    treat, region = (UNIT < 60) & (UNIT % 2 == 1) & (TIME >= 6), UNIT % 2
    levels = 2 * region * TIME if "absorb" in options else 50 * region + TIME**2
    data = GRID.assign(region=region, treat=treat, y=levels + treat + 0.01 * NOISE)
    observed, imputed = (
        run("y ~ treat", data, method="twfe", **options).plot_counterfactual().lines[:2]
    )
    assert_allclose(imputed.get_ydata(), 0, atol=0.02)
    assert_allclose(observed.get_ydata(), np.arange(12) >= 6, atol=0.02)


@pytest.mark.parametrize(("restriction", "m"), [("smoothness", 0), ("relative", 1)])
@pytest.mark.parametrize("as_dates", [False, True])
def test_bounds_allow_a_line_in_calendar_time(restriction, m, as_dates):
    year = pd.Series(np.array([0, 1, 2, 3, 4, 5, 6, 7, 8, 11, 14, 17])[TIME])
    data = GRID.assign(treat=(UNIT < 60) & (TIME >= 9), y=(UNIT < 60) * year + 0.01 * NOISE)
    data["time"] = pd.to_datetime((2000 + year).astype(str)) if as_dates else year
    bounds = reopened(run("y ~ treat", data, method="twfe")).bounds(m, restriction)
    lower, upper = bounds.to_frame().iloc[0]
    assert bounds.estimate == pytest.approx(6, abs=0.02)
    assert -0.1 < lower < 0 < upper
    assert upper == pytest.approx(12 * m, abs=0.1)


PROXY = datasets.simulate_proxy(seed=0)


@pytest.mark.parametrize(
    ("formula", "options", "periods"),
    [
        ("y ~ policy", {"trend": 3}, 4),
        ("y ~ policy", {"trend": 3, "trend_method": "gmm"}, 4),
        ("y ~ policy | proxy", {}, 3),
    ],
)
def test_normalised_coefficients_are_no_evidence(formula, options, periods):
    fit = proxy_event_study(formula, PROXY, window=(-4, 3), **options)
    with pytest.raises(InputError, match=f"Pass periods={periods}"):
        fit.bounds(1, periods=periods - 1)
    assert np.isfinite(fit.bounds(1, periods=periods).breakdown)
    # With m = 0, the one free change before the event is the slope that is taken out.
    event = fit.aggregate("event").transform(
        lambda b: b[0] - b[-1] - (b[1 - periods] - b[-periods])
    )
    smooth = fit.bounds(0, "smoothness", periods, event_time=0).to_frame().iloc[0]
    assert_allclose(smooth, event.conf_int().iloc[0], rtol=1e-5)


def test_a_table_shows_what_sets_the_fits_apart():
    data = datasets.simulate_panel(300, seed=0).drop(index=[3, 14])
    data = data.assign(region=data["id"] % 4, people=1 + data["id"] % 3)
    rich = {"weights": "people", "absorb": "region:time", "missing": "keep", "control": "notyet"}
    calls = [{}, rich, {"control": "last"}]
    fits = [reopened(run("y ~ treat | w1 + w2", data, **options)) for options in calls]
    table = compare(fits, kind="overall")
    rows = {name: cells for name, *cells in table.parts[0].rows}
    assert rows["Weights"] == ["none", "people", "none"]
    assert rows["Fixed effects"][:2] == ["unit and period", "unit and region:period"]
    assert rows["Controls"] == ["never treated", "all untreated cells", "never or last treated"]
    assert rows["Units with gaps"] == ["dropped", "kept", "dropped"]
    assert "res.dropped" in table.as_text()
    assert "Dropped 2 incomplete units" in table.as_latex()
    assert not re.search(r"res\.|\w\(\)|\w=", compare(fits).as_latex())


@pytest.mark.parametrize(
    ("note", "expected"),
    [
        (
            "Dropped 1 unit (St. Louis): missing np.log(y). missing='keep' uses it.",
            "Dropped 1 unit (St. Louis): missing np.log(y).",
        ),
        (
            "The F is 3.1. The intervals may mislead; report res.anderson_rubin() instead.",
            "The F is 3.1. The intervals may mislead.",
        ),
        (
            "Every count was rejected, so n_factors=2, the most. Add instruments to find out.",
            "Every count was rejected, so the count is 2, the most.",
        ),
        (
            "Dropped 2 units (missing np.clip(x, a_min=0)).",
            "Dropped 2 units (missing np.clip(x, a_min=0)).",
        ),
        ("The placebos reject this fit (p = 0.003).", "The placebos reject this fit (p = 0.003)."),
    ],
)
def test_warnings_saved_as_text_keep_their_finding(note, expected):
    ((_, _, finding, *_),) = upgraded_notices([("InputWarning", note)])
    assert finding == expected


def test_normalised_coefficients_that_are_not_neighbours():
    fit = proxy_event_study("y ~ policy | proxy", PROXY, window=(-4, 3), leads=[3])
    event = fit.aggregate("event").transform(lambda b: b[0] + b[-2])
    assert_allclose(
        fit.bounds(0, "smoothness", event_time=0).to_frame(), event.conf_int(), rtol=1e-5
    )


def test_lines_through_the_placebos_follow_calendar_time():
    year = pd.Series(np.array([0, 1, 2, 3, 4, 5, 6, 7, 8, 13, 18, 23])[TIME])
    data = GRID.assign(
        time=year, treat=(UNIT < 60) & (TIME >= 9), y=(UNIT < 60) * year + 0.01 * NOISE
    )
    event = run("y ~ treat", data, method="pca", n_factors=0).aggregate()
    assert event.smoothest_path().name == "degree 1"
    (line,) = (line for line in event.plot(pretrend=True).lines if "trend" in line.get_label())
    assert_allclose(line.get_ydata(), event.params, atol=0.05)


def test_a_period_without_controls_has_no_factor_and_no_weight():
    data = datasets.simulate_panel(200, seed=0)
    holed = data[data["first_treated"].notna() | ~data["time"].isin([3, 9])]
    fit, plain = (
        run("y ~ treat", frame, method="pca", n_factors=1, missing="keep")
        for frame in (holed, data[~data["time"].isin([3, 9])])
    )
    assert fit.factors.loc[[3, 9]].isna().all(axis=None)
    assert_allclose(fit.factors.dropna(), plain.factors, atol=1e-6)
    assert_allclose(fit.period_weights(), plain.period_weights(), atol=1e-6)
    assert re.search("8 periods", str(fit.summary()))


def test_a_unit_with_two_spells_counts_once_in_the_plot():
    data = GRID.assign(y=NOISE, treat=(UNIT < 50) & TIME.isin([4, 8]))
    ax = run("y ~ treat", data, method="twfe", carryover=0).plot_counterfactual()
    counts = {text.get_text() for axes in [ax, *ax.child_axes] for text in axes.texts}
    assert "50" in counts
    assert "100" not in counts


@pytest.mark.parametrize("missing", ["drop", "keep"])
def test_a_missing_baseline_value_is_no_gap(data, missing):
    data = data.assign(w1=data["w1"].mask(data["id"] == 5))
    with pytest.warns(DroppedDataWarning, match=r"Dropped 1 incomplete unit.*\)\. See res"):
        fit = fimp("y ~ treat | w1 + w2", data, missing=missing)
    assert footer(fit._fitted)["Units with gaps"] == "none"
    with quiet():
        fit = fimp("y ~ treat | w1 + w2", data.iloc[:-1], missing=missing)
    assert footer(fit._fitted)["Units with gaps"] == {"drop": "dropped", "keep": "kept"}[missing]
