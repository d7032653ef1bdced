"""Clusters in two groupings, for imputation and for the regression."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.stats.sandwich_covariance import cov_cluster

from factorimpute import InputError, compare, datasets, fimp, plan_study, proxy_event_study
from factorimpute.panel.two_way import never_below_either, with_largest_variances

from ..helpers import assert_same, reopened

BOTH = ["exporter", "importer"]


def trade(n_exporters, n_importers, seed=0):
    """Each country has a shock in each period, and trades more under agreements of its own."""
    rng = np.random.default_rng(seed)
    exporter, importer, time = np.indices((n_exporters, n_importers, 6)).reshape(3, -1)
    y = rng.normal(size=(n_exporters, 6))[exporter, time] + rng.normal(size=len(time))
    y += rng.normal(size=(n_importers, 6))[importer, time]
    signs = rng.normal(size=n_exporters)[exporter] + rng.normal(size=n_importers)[importer] > 0.3
    columns = {"exporter": exporter, "importer": importer, "time": time, "y": 20 + y}
    pair = exporter * n_importers + importer
    return pd.DataFrame({"id": pair, **columns, "treat": signs & (time > 3), "w": 1 + pair % 3})


DATA = trade(8, 11)


def test_the_variance_is_that_of_each_grouping_less_that_of_the_pairs():
    data = trade(20, 22)
    two, *one_way = (
        fimp("y ~ treat", data, method="twfe", cluster=cluster).aggregate("time")
        for cluster in (BOTH, "exporter", "importer", "id")
    )
    first, second, pairs = (own.bse**2 for own in one_way)
    assert_allclose(two.params, one_way[0].params)
    assert_allclose(two.bse**2, first + second - pairs)
    assert (two.df <= 19).all()


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(1, 6), st.integers(1, 6))
def test_the_covariance_is_never_negative_whatever_the_units(seed, n_rows, n_clusters):
    rng = np.random.default_rng(seed)
    parts = [root.T @ root for root in rng.normal(size=(3, n_clusters, n_rows))]
    whole, units = never_below_either(*parts), 10.0 ** rng.integers(-6, 6, n_rows)
    for smaller in (parts[0], parts[1], whole - with_largest_variances(*parts)):
        assert np.linalg.eigvalsh(whole - smaller).min() > -1e-8
    rescaled = never_below_either(*(part * np.outer(units, units) for part in parts))
    assert_allclose(rescaled / np.outer(units, units), whole, atol=1e-7)


@pytest.mark.parametrize(
    "options",
    [{}, {"weights": "w", "effects": "multiplicative"}, {"method": "cs"}],
    ids=["bare", "weights in proportion", "cs"],
)
@pytest.mark.many_cases
def test_the_order_gaps_saving_and_dask(options):
    data = DATA.drop(index=range(3, 500, 17))
    res = fimp("y ~ treat", data, cluster=BOTH[::-1], **options)
    assert res.options["cluster"] == BOTH
    assert "8 and 11" in str(compare(res, kind="overall"))
    assert_same(res, fimp("y ~ treat", dd.from_pandas(data, 2), **res.options), tolerance=1e-7)
    again = reopened(res)
    assert again.options == res.options
    assert_allclose(*(fit.aggregate(window=(0, 0)).bse for fit in (res, again)))


def test_the_grouping_with_more_clusters_counts_in_the_defaults_and_the_warnings():
    data = trade(31, 33).eval("treat = importer > 20 & time > 3 + importer % 2")
    assert fimp("y ~ treat", data, cluster=BOTH).options["control"] == "notyet"
    lone = fimp("y ~ treat", data.eval("treat = treat & importer == 22"), cluster=BOTH)
    assert "one or two treated clusters" in " ".join(str(lone.summary()).split())


def test_a_grouping_within_the_other_is_one_way():
    data = DATA.eval("continent = exporter // 2")
    nested = fimp("y ~ treat", data, cluster=["exporter", "continent"])
    assert_same(nested, fimp("y ~ treat", data, cluster="continent"))


def test_what_needs_one_grouping_is_refused():
    res = fimp("y ~ treat", DATA, method="twfe", cluster=BOTH)
    for call in (
        res.bootstrap,
        res.jackknife,
        res.test_permutation,
        lambda: res.placebo_study("twfe"),
        lambda: fimp("y ~ treat", DATA, cluster=BOTH, method="twfe", cov_type="naive"),
        lambda: fimp("y ~ treat", DATA, cluster=BOTH, panel=False),
        lambda: plan_study("y", DATA, cluster=BOTH, n_treated=2, periods=1),
    ):
        with pytest.raises(InputError, match="takes one grouping of clusters"):
            call()
    with pytest.raises(InputError, match="common shock needs no cluster"):
        fimp("y ~ treat", DATA, cluster=["exporter", "time"])
    with pytest.raises(InputError, match="a list of two, not 3"):
        fimp("y ~ treat", DATA, cluster=[*BOTH, "id"])


def test_the_regression_is_statsmodels_with_dummies():
    data = trade(12, 9).eval("treat = 1.0 * treat")
    res = proxy_event_study("y ~ treat", data, cluster=BOTH)
    dummies = smf.ols("y ~ treat + C(id) + C(time)", data).fit()
    first, second, pairs = (
        cov_cluster(dummies, data[name], use_correction=False)[-1, -1] for name in (*BOTH, "id")
    )
    factor = 9 / 8 * (len(data) - 1) / (len(data) - 1 - 6)
    assert_allclose(res.att_se**2, factor * (first + second - pairs))
    assert res.aggregate("overall").df.item() == 8


def test_more_terms_than_clusters_still_have_variances():
    data = datasets.simulate_proxy(60, seed=0).eval("era = time // 5")
    call = {"window": (-4, 4), "hold_policy": True}
    two_way, by_unit = (
        proxy_event_study("y ~ policy | proxy", data, cluster=cluster, **call)
        for cluster in (["id", "era"], "id")
    )
    assert np.linalg.eigvalsh(two_way.cov_params() - by_unit.cov_params()).min() > 0
    assert "not positive definite" in " ".join(str(two_way.summary()).split())


def test_bank_branching_has_opposite_signs_under_two_labels(reference):
    call = {"formula": "ln_gini ~ D_branch", "data": reference("banks")}
    call |= {"unit": "statefip", "time": "wrkyr"}
    fits = [
        fimp(**call, method="twfe"),
        proxy_event_study(**call),
        proxy_event_study(**call, cluster=["statefip", "wrkyr"]),
    ]
    assert_allclose([fit.att for fit in fits], [0.0195249, -0.0213001, -0.0213001], atol=1e-6)
    assert_allclose([fit.att_se for fit in fits[1:]], [0.0075976, 0.0078285], rtol=1e-4)
    table = compare(fits, window=(-2, 2))
    assert "TWFE imputation" in str(table)
    assert "TWFE regression" in str(table)
    assert table.plot().lines
    assert "-0.0213" in str(compare(fits[1:]))
