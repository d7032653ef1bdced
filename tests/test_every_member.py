"""Every public member of the results, under mixes of the options that shape a design."""

import io
import warnings
from contextlib import suppress
from itertools import compress

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from factorimpute import EstimationError, FactorImputeWarning, InputError, compare, datasets

from .helpers import reopened
from .plain import fimp

pytestmark = pytest.mark.defaults

FEATURES = ["gaps", "attrition", "notyet", "spells", "regions", "weights", "clusters", "uneven"]
FEATURES += ["anticipation", "covariate", "few", "changing weights", "individuals"]
METHODS = {
    "twfe": ("", {}),
    "ridge": (" | w1", {}),
    "qld": (" | w1 + w2", {"n_factors": 1}),
    "pca": ("", {"n_factors": 1}),
}
YEARS = np.array([1990, 1991, 1992, 1994, 1995, 1996, 1997, 2000, 2001, 2002])
WINDOW = (-2, 1)
SILENT = {"progress": False}


def designed(method, features, seed, n_units):
    """A panel and its call. `step` counts periods, and `on` is the status even in the gaps."""
    rng, (baseline, options) = np.random.default_rng(seed), METHODS[method]
    data = datasets.simulate_panel(n_units, slope=0.5, seed=seed).assign(step=lambda d: d["time"])
    unit, since = data["id"], data["time"] - data["first_treated"]
    data = data.assign(region=unit % 2, state=unit // 2, size=1.0, third=unit % 3)
    options = options | {"method": method}
    if "few" in features:
        data["treat"] *= unit.isin(unit[data["treat"] == 1].unique()[:4])
    if "spells" in features:
        data["treat"] *= (since <= unit % 2) | (since == 4)
        options["carryover"] = 1
    if "uneven" in features:
        data["time"] = YEARS[data["time"] - 1]
    if "weights" in features:
        data["size"], options["weights"] = 1.0 + unit % 5, "size"
    if "changing weights" in features:
        data["size"], options["weights"] = data["size"] * rng.uniform(1, 3, len(data)), "size"
    if "gaps" in features:
        data["y"], options["missing"] = data["y"].mask(rng.random(len(data)) < 0.1), "keep"
    if "attrition" in features:
        data, options["missing"] = data[data["step"] <= 10 - unit % 4], "keep"
    more = {
        "notyet": {"control": "notyet"},
        "regions": {"absorb": "region:time"},
        "clusters": {"cluster": "state"},
        "anticipation": {"anticipation": 1},
    }
    for feature in features & more.keys():
        options |= more[feature]
    if "individuals" in features:
        data = data.loc[data.index.repeat(rng.integers(2, 4, len(data)))].reset_index(drop=True)
        data[["y", "x"]] += rng.normal(size=(len(data), 1)) + rng.normal(size=(len(data), 2))
        options["panel"] = False
    return f"y ~ treat{' + x' * ('covariate' in features)}{baseline}", data, options


def shown(result):
    """Print and plot whatever can be."""
    str(result)
    for method in ("as_latex", "as_html", "to_frame", "plot"):
        if hasattr(result, method) and not isinstance(result, pd.Series | pd.DataFrame):
            getattr(result, method)()
    plt.close("all")


#: The arguments of the members that need any, or that have several forms.
CALLS = {
    "aggregate": [
        *({"kind": kind} for kind in ("overall", "event", "cohort", "time", "cohort_time", "exit")),
        {"window": WINDOW, "balanced": True, "placebos": "held_out"},
        {"placebos": "forecast", "horizon": 2},
        {"kind": "overall", "by": "third"},
        {"kind": "overall", "scale": "percent"},
    ],
    "bootstrap": [{"draws": 3, **SILENT}, {"kind": "multiplier", "draws": 20, **SILENT}],
    "bounds": [{"m": 0.1, "restriction": "smoothness", "periods": 2}],
    "compare_j": [{"other": None}],
    "control_weights": [SILENT],
    "f_test": [{"r_matrix": None}],
    "jackknife": [SILENT],
    "placebo_study": [{"methods": ["twfe", "ridge"], "draws": 2, **SILENT}],
    "plot_heterogeneity": [{"by": "w1", "bins": 2}],
    "project": [{"terms": "event_time + w1"}],
    "save": [{"fname": io.BytesIO()}],
    "t_test": [{"r_matrix": None}],
    "test_equivalence": [{"margin": 1, "placebos": "held_out"}],
    "test_permutation": [{}, {"statistic": "ratio"}],
    "test_pretrends": [{}, {"by": "cohort"}],
    "wald_test": [{"r_matrix": None}],
}
#: statsmodels' constructor, what `reopened` covers, and a plot that repeats `control_weights`.
ELSEWHERE = {"initialize", "load", "plot_control_weights"}


def call_every_member(fit):
    for name in sorted({name for name in dir(fit) if name[0] != "_"} - ELSEWHERE):
        for arguments in CALLS.get(name, [{}]):
            if "r_matrix" in arguments:
                arguments = {"r_matrix": np.eye(len(fit.params))[:1]}
            with suppress(InputError, EstimationError):
                member = getattr(fit, name)
                shown(member(**arguments) if callable(getattr(type(fit), name, 0)) else member)
    shown(compare(fit, reopened(fit)))


def timed_rows(fit, data):
    """The rows that are used, each with its effect, its spell's start and its last exit."""
    rows = data.assign(effect=fit.resid)
    if rows.duplicated(["id", "time"]).any():  # Individuals, who become their cells' means.
        rows["size"] *= rows["effect"].notna()
        rows[["y", "effect"]] = rows[["y", "effect"]].mul(rows["size"], axis=0)
        how = dict.fromkeys(["treat", "step", "third"], "first")
        how |= dict.fromkeys(["y", "effect", "size"], "sum")
        rows = rows.groupby(["id", "time"], as_index=False).agg(how)
        rows[["y", "effect"]] = rows[["y", "effect"]].div(rows["size"], axis=0)
    change = rows.groupby("id")["treat"].diff().fillna(rows["treat"])
    rows["start"] = rows["time"].where(change == 1).groupby(rows["id"]).ffill()
    rows["exit"] = rows["time"].where(change == -1).groupby(rows["id"]).ffill()
    rows["event"], rows["since"] = rows["time"] - rows["start"], rows["time"] - rows["exit"]
    rows["cohort"] = rows["start"]
    return rows.dropna(subset="effect")


def assert_means(effects, rows, by, column="effect"):
    means = (rows[column] * rows["size"]).groupby(by).sum() / rows["size"].groupby(by).sum()
    assert_allclose(effects.params.loc[means.index], means, atol=1e-8)
    assert list(effects.n_units.loc[means.index]) == list(rows["id"].groupby(by).nunique())


def check_aggregates(fit, data, options):
    rows = timed_rows(fit, data)
    on = rows[rows["treat"] == 1]
    assert_allclose(fit.att, np.average(on["effect"], weights=on["size"]), atol=1e-8)
    for kind in ("event", "cohort", "time"):
        assert_means(fit.aggregate(kind), on, on[kind].astype(int))
    assert_means(fit.aggregate("overall", by="third"), on, on["third"])
    by, dummies = fit.aggregate("overall", by="third"), fit.project("0 + C(third)")
    assert_allclose(dummies.params, by.params, atol=1e-8)
    whole = on[on["event"] <= 1]
    whole = whole[whole.groupby(["id", "start"])["event"].transform("size") == 2]
    if len(whole):
        balanced = fit.aggregate(window=(0, 1), balanced=True)
        assert_means(balanced, whole, whole["event"].astype(int))
    off = rows[(rows["treat"] == 0) & (rows["since"] == 0)]
    if len(off):
        assert_means(fit.aggregate("exit", placebos="fitted"), off, off["since"].astype(int))
    cells = fit.counterfactual().query("event_time >= 0")
    assert list(cells.index) == list(zip(on["id"], on["time"], strict=True))
    assert_allclose(cells[["observed", "effect", "event_time"]], on[["y", "effect", "event"]])
    assert (fit.n_units, np.isfinite(fit.model.endog).sum()) == (rows["id"].nunique(), len(rows))


def check_two_way_regression(fit, formula, data, options):
    """TWFE's fitted values are those of a dummy regression on the untreated cells."""
    status = data.groupby("id")["treat"]
    reach = range(-options.get("anticipation", 0), options.get("carryover", 0) + 1)
    untreated = sum(status.shift(k, fill_value=0) for k in reach) == 0
    period = data["step"] + 100 * data["region"] * ("absorb" in options)
    columns = [pd.get_dummies(data["id"]), pd.get_dummies(period), data[["x"] * ("x" in formula)]]
    design, used = np.hstack(columns).astype(float), fit.fittedvalues.notna()
    root = np.sqrt(data["size"].to_numpy()) * (untreated & used).to_numpy()
    fitted = (
        design @ np.linalg.lstsq(design * root[:, None], data["y"].fillna(0) * root, rcond=None)[0]
    )
    assert_allclose(fit.fittedvalues[used], fitted[used], atol=1e-7)


def check_design(method, features, seed, every_member=False):
    formula, data, options = designed(method, features, seed, 36 if every_member else 48)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", FactorImputeWarning)
        try:
            fit = fimp(formula, data, **options)
        except EstimationError:  # An iteration that does not converge says so.
            assert method in ("qld", "pca")
            return
        if every_member:
            call_every_member(fit)
        check_aggregates(fit, data, options)
        if method == "twfe" and "individuals" not in features:
            check_two_way_regression(fit, formula, data, options)


DESIGNS = (
    st.sampled_from(list(METHODS)),
    st.tuples(*[st.booleans()] * len(FEATURES)).map(lambda flags: {*compress(FEATURES, flags)}),
    st.integers(0, 1000),
)


@settings(max_examples=12)
@given(*DESIGNS)
@example("twfe", {"uneven"}, 0)
def test_the_aggregates_follow_the_design(method, features, seed):
    check_design(method, features, seed)


#: Every pair of features meets under TWFE, and every feature meets ridge.
MIXES = [
    ("twfe", FEATURES),
    ("ridge", FEATURES[::2]),
    ("ridge", FEATURES[1::2]),
    ("qld", FEATURES[::4] + FEATURES[1::4]),
    ("pca", FEATURES[2::4] + FEATURES[3::4]),
]


@pytest.mark.smoke
@pytest.mark.parametrize(("method", "features"), MIXES)
def test_every_member_runs(method, features):
    check_design(method, set(features), 0, every_member=True)
