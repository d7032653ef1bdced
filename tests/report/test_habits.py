"""statsmodels' members, and tables and plots on awkward fits."""

import inspect

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

from factorimpute import EstimationError, InputError, compare, datasets, proxy_event_study

from ..helpers import every_method, fit_model, impute, quiet, reopened, wide
from ..plain import fimp


def arguments(fit, tmp_path):
    """A plausible value for each required argument."""
    params = fit.params.to_numpy()
    values = dict.fromkeys(["params", "start"], params) | {"r_matrix": np.eye(len(params))[-1:]}
    values |= {
        "fname": tmp_path / "fit",
        "margin": 1.0,
        "window": (0, 1),
        "terms": "w1",
        "m": 1.0,
        "other": fit,
        "by": "w1",
        "methods": "twfe",
    }
    if hasattr(fit, "weights"):
        values |= {"weights": fit.weights, "moms": fit.model.momcond(params)}
    return values


@pytest.mark.smoke
@pytest.mark.parametrize("model", ["qld covariate", "ridge", "cce", "twfe", "proxy"])
def test_every_member_works_or_refuses(model, data, tmp_path):
    with quiet():
        fit = (
            proxy_event_study("y ~ treat", data, window=(-1, 1))
            if model == "proxy"
            else fit_model(model, data[data["id"] <= 100])
        )
        values, worked = arguments(fit, tmp_path), 0
        for owner in (fit, fit.aggregate(), *[fit.model] * (model != "proxy")):
            for name, member in inspect.getmembers(owner):
                if name.startswith("_") or name in ("from_formula", "load", "transform"):
                    continue
                try:
                    if inspect.ismethod(member):
                        needs = inspect.signature(member).parameters.values()
                        given = {
                            p.name: values[p.name]
                            for p in needs
                            if p.default is p.empty and "VAR" not in p.kind.name
                        }
                        member(**given, **{p.name: 2 for p in needs if p.name == "draws"})
                    worked += 1
                except (InputError, EstimationError):
                    pass
    assert worked > 30


def test_statsmodels_habits(fit, data):
    assert not hasattr(fit_model("qld", data), "slopes")
    assert not hasattr(fit, "llf")
    assert_allclose(fit.conf_int(cols=["x"]), fit.slopes.conf_int())
    assert "My title" in str(fit.summary(title="My title"))
    assert ">=2" in str(fit.summary(window=(-1, 1)))
    assert f"{fit.att:.4f}" in str(fit.summary2())
    singular = np.linalg.pinv(fit.model.calc_weightmatrix(fit.model.momcond(fit.params)))
    with pytest.raises(EstimationError, match="Use res.weights"):
        fit.model.fitgmm(fit.params, singular)
    for call, message in (
        (lambda: fit.predict(data), "takes no data"),
        (lambda: fit.model.fit(maxiter=2), "weighting="),
        (lambda: fit.model.fit(cov_type="cluster"), "cluster='column'"),
    ):
        with pytest.raises(InputError, match=message):
            call()


@every_method
def test_fitted_values_follow_the_input(model, data):
    frame = data.iloc[1:].sample(frac=1, random_state=0).rename(index="row {}".format)
    fit = fit_model(model, frame)
    assert fit.predict().index.equals(frame.index)
    assert (fit.resid.isna() == (frame["id"] == 1)).all()
    assert_allclose((fit.fittedvalues + fit.resid).dropna(), frame["y"][frame["id"] > 1])
    assert fit.resid[frame["treat"] == 1].mean() == pytest.approx(fit.att)
    assert reopened(fit).resid.sum() == pytest.approx(fit.resid.sum())


def test_loadings_and_factors_give_the_fitted_values(data):
    fit = fit_model("pca", data)
    rest = (
        wide(data.assign(fitted=fit.fittedvalues), "fitted")
        - fit.loadings.to_numpy() @ fit.factors.to_numpy().T
    )
    assert_allclose(impute(rest - rest[0], np.ones((8, 1)), 8), 0, atol=1e-9)


def test_cumulative_effects(fit):
    event = fit.aggregate(window=(-2, 1))
    total = event.transform(lambda b: b.loc[0:1].cumsum())
    assert_allclose(event.cumulative().to_frame(), total.to_frame(), rtol=1e-6)


def test_compare_keeps_clusters_and_warnings(fit, data):
    table = compare(fit, fit_model("twfe", data, cluster="state"), digits=2, stars=True)
    text = " ".join(str(table).split())
    for part in (
        "Clustered by id state",
        "Clusters 300 40",
        f"{fit.att:.2f}***",
        "(2): The placebos reject",
    ):
        assert part in text
    assert "padding" in table.as_html()
    assert "three different estimates" in " ".join(
        str(fit_model("qld no factors", data).summary()).split()
    )


def test_summary_col_keeps_bins_apart(fit):
    rows = summary_col([fit.aggregate(window=(-2, 1)), fit.aggregate()]).tables[0]
    assert (rows.loc[["<=-3", "-3", "-2"]] != "").to_numpy().tolist() == [
        [True, False],
        [False, True],
        [True, True],
    ]


def test_labels_are_not_floats(data):
    data = data.assign(
        time=data["time"] + 1980.0,
        first_treated=(data["first_treated"] + 1980).mask(data["id"] == 1, 1988),
    )
    with quiet():
        fit = fimp("y ~ cohort(first_treated) | w1 + w2", data)
    assert "cohorts 1988." in " ".join(fit.test_twfe().note.split())
    assert "1988.0" not in fit.test_twfe().note


def test_a_wild_interval_does_not_set_the_axis(fit):
    event = fit.aggregate().transform(lambda b: b * np.where(b.index == -6, 1e4, 1))
    ax = event.plot()
    assert np.ptp(ax.get_ylim()) < 10
    assert "Runs off the axis" in ax.get_legend_handles_labels()[1]
    assert "Runs off the axis" not in fit.aggregate().plot().get_legend_handles_labels()[1]


def test_heat_maps_are_centred_on_zero():
    fit = fit_model("qld", datasets.simulate_panel(cohorts=range(4, 11), seed=0))
    ax = fit.aggregate("cohort_time").plot()
    assert sum(ax.collections[0].get_clim()) == 0
    assert [line[0, 0] for line in ax.collections[1].get_segments()] == [
        g - 1.5 for g in range(4, 11)
    ]


def test_loadings_and_heterogeneity_plots(data):
    fit = fit_model("pca", data)
    assert sum(len(dots.get_offsets()) for dots in fit.plot_loadings().collections) == 300
    assert fit.plot_loadings(factors=2).get_xlabel() == "Loading on factor 2"
    w = data[data["treat"] == 1].groupby("id")["w1"].first()
    expected = fit.aggregate("overall", by=pd.qcut(w, 3)).params
    assert_allclose(fit.plot_heterogeneity("w1", bins=3).lines[0].get_ydata(), expected)
