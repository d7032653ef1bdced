"""The figure in the outcome's own units."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from factorimpute import InputError

from ..helpers import daily, fit_model, quiet, states
from ..plain import fimp


def lines(ax):
    return np.column_stack([line.get_ydata() for line in ax.lines[:2]])


@pytest.mark.parametrize("model", ["ridge alone", "qld", "cce"])
def test_one_unit_by_calendar_period(model):
    data = states(1, 20).assign(time=lambda frame: frame["time"] + 1980)
    fit = fit_model(model, data)
    ax = fit.plot_outcomes()
    own = fit.plot_outcomes(placebos="held_out") if "ridge" in model else ax
    assert_allclose(lines(own), fit.counterfactual()[["observed", "imputed"]])
    assert_allclose(lines(ax)[9:], lines(own)[9:])
    assert ax.get_xticklabels()[0].get_text() == "1981"
    assert ax.get_ylabel() == "y\n(id: 1)"


def test_cohorts_with_gaps_and_weights(data):
    data = data.sample(frac=0.9, random_state=0)
    fit = fit_model("twfe", data, missing="keep", weights="size")
    cells = fit.counterfactual().join(data.set_index(["id", "time"])["size"])

    def means(rows):
        totals = rows[["observed", "imputed"]].mul(rows["size"], axis=0).groupby("time").sum()
        return totals.div(rows["size"].groupby("time").sum(), axis=0)

    assert_allclose(lines(fit.plot_outcomes()), means(cells))
    last = cells["cohort"].max()
    assert_allclose(lines(fit.plot_outcomes(cohort=last)), means(cells[cells["cohort"] == last]))


def test_a_cell_that_cannot_be_held_out_stays_in_the_observed_mean():
    data = states(2, 20)
    data.loc[data["id"] == 1, "treat"] = 1 * (data["time"] > 1)
    with quiet():
        ax = fimp("y ~ treat", data, method="ridge").plot_outcomes()
    assert_allclose(ax.lines[0].get_ydata(), data[data["id"] <= 2].groupby("time")["y"].mean())


def test_a_cohort_in_the_place_of_the_axes(fit):
    with pytest.raises(InputError, match="cohort=6"):
        fit.plot_outcomes(6)


@pytest.mark.parametrize("model", ["twfe", "pca", "ridge alone"])
@pytest.mark.parametrize("cohort", [None, 7])
def test_the_periods_after_an_exit_are_shown(model, cohort):
    data = states(3, 30)
    own, on = data["id"] <= 3, data["time"].between(7, 8)
    data = data.assign(treat=own & on)
    lasting = data.assign(y=data["y"] + 50 * (own & data["time"].between(7, 9)))
    plain, ax = (
        fit_model(model, frame, carryover=1).plot_outcomes(cohort=cohort)
        for frame in (data, lasting)
    )
    assert_allclose(lines(ax)[:, 0], lasting[own].groupby("time")["y"].mean())
    assert np.isfinite(lines(ax)[6:]).all()
    assert_allclose(lines(ax)[:, 1], lines(plain)[:, 1], atol=1e-6)
    assert 7.5 in [line.get_xdata()[0] for line in ax.lines[2:]]
    assert "After an exit and 1 period more" in ax.get_xlabel()


def test_a_long_daily_panel_shows_weekly_means():
    data = daily(10, 220, after=14)
    with quiet():
        ax = fimp("y ~ treat", data, time="time", method="twfe", season=7).plot_outcomes()
    observed = ax.lines[0].get_ydata()
    assert len(observed) == 31
    assert observed[-1] == pytest.approx(data.query("treat == 1 and day >= 213")["y"].mean())
