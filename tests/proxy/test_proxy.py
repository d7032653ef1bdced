import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from linearmodels.iv import IV2SLS, IVGMM
from numpy.testing import assert_allclose
from scipy import optimize, stats

from factorimpute import (
    DroppedDataWarning,
    EstimationError,
    IdentificationWarning,
    InputError,
    datasets,
    proxy_event_study,
)

from ..helpers import assert_same, quiet

IV = "y ~ policy | proxy"


def run(formula, frame, **options):
    with quiet():
        return proxy_event_study(formula, frame, **options)


def make_panel():
    """An unbalanced panel with a continuous policy, two proxies and a missing period."""
    rng = np.random.default_rng(0)
    frame = datasets.simulate_proxy(80, seed=0)
    frame["other"] = frame.groupby("id")["confound"].shift(-2).fillna(0) + rng.normal(
        size=len(frame)
    )
    frame["policy"] += 0.3 * frame["confound"] + 0.3 * rng.normal(size=len(frame))
    frame = frame.assign(
        control=rng.normal(size=len(frame)),
        size=rng.uniform(1, 3, len(frame)),
        state=frame["id"] % 4,
    )
    return frame[frame["time"] != 3].sample(frac=0.97, random_state=0)


PANEL = make_panel()


def lagged(column, j, frame=PANEL):
    """By looking up (unit, time - j), whatever the row order."""
    values = frame.set_index(["id", "time"])[column]
    return pd.Series(
        values.reindex(pd.MultiIndex.from_arrays([frame["id"], frame["time"] - j])).to_numpy(),
        frame.index,
    )


def with_dummies(outcome, exog, endog, instruments, effects, estimator=IV2SLS, **options):
    """linearmodels on explicit dummies, clustered without a small-sample factor."""
    used = pd.concat([outcome, exog, endog, instruments], axis=1).notna().all(axis=1)
    dummies = pd.concat(
        [pd.get_dummies(codes[used], prefix=str(k)) for k, codes in enumerate(effects)], axis=1
    )
    root = np.sqrt(PANEL["size"][used].to_numpy())[:, None]

    def net(frame):
        values = pd.DataFrame(frame)[used] * root
        return (
            values
            - dummies.to_numpy(float)
            * root
            @ np.linalg.lstsq(dummies.to_numpy(float) * root, values, rcond=None)[0]
        )

    clusters = {"clusters": PANEL["id"][used].to_numpy()}
    if estimator is IVGMM:
        options |= {"weight_type": "clustered", **clusters}
    return estimator(*map(net, (outcome, exog, endog, instruments)), **options).fit(
        cov_type="clustered", **clusters
    )


def assert_matches(fit, theirs, n_effects):
    names = list(theirs.params.index)
    factor = 80 / 79 * (fit.nobs - 1) / (fit.nobs - len(names) - n_effects)
    assert fit.nobs == theirs.nobs
    assert_allclose(fit.params[names], theirs.params, atol=1e-7)
    assert_allclose(fit.bse[names], theirs.std_errors * np.sqrt(factor), rtol=1e-6)


@pytest.mark.parametrize(("weighting", "estimator"), [("onestep", IV2SLS), ("auto", IVGMM)])
def test_static_with_two_proxies(weighting, estimator):
    fit = run(
        "y ~ policy + control | proxy + other",
        PANEL,
        leads=[1, 2, 3],
        weights="size",
        weighting=weighting,
    )
    leads = pd.DataFrame({f"lead{k}": lagged("policy", -k) for k in (1, 2, 3)})
    theirs = with_dummies(
        PANEL["y"],
        PANEL[["policy", "control"]],
        PANEL[["proxy", "other"]],
        leads,
        [PANEL["id"], PANEL["time"]],
        estimator,
    )
    assert_matches(fit, theirs, 14)
    if estimator is IVGMM:
        assert_allclose(tuple(fit.jtest()), [theirs.j_stat.stat, theirs.j_stat.pval, 1], rtol=1e-6)


def test_dynamic_with_anticipation():
    fit = run(IV, PANEL, window=(-3, 1), anticipation=1, weights="size")
    terms = pd.DataFrame(
        {f"policy[{j}]": lagged("policy", j) - lagged("policy", j + 1) for j in (-3, -1, 0, 1)}
    )
    terms["policy[-4]"], terms["policy[2]"] = 1 - lagged("policy", -3), lagged("policy", 2)
    theirs = with_dummies(
        PANEL["y"],
        terms.drop(columns="policy[-3]"),
        PANEL[["proxy"]],
        terms[["policy[-3]"]],
        [PANEL["id"], PANEL["time"]],
    )
    assert_matches(fit, theirs, 12)
    path = fit.aggregate("event")
    assert (list(path.params.index), fit.leads) == (list(range(-4, 3)), (3,))
    assert path.params[[-3, -2]].tolist() == [0, 0]
    assert fit.att == pytest.approx(path.params[[0, 1]].mean())
    assert fit.test_pretrends().statistic == pytest.approx(path.tvalues[-4] ** 2)
    assert fit.test_leveling_off().statistic == pytest.approx(
        fit.wald_test("policy[1] = policy[2]").statistic
    )


def test_differences_subset_and_absorbed_effects():
    fit = run(IV, PANEL, difference=True, subset="time >= 8", absorb="state:time", weights="size")
    change = pd.DataFrame(
        {name: PANEL[name] - lagged(name, 1) for name in ("y", "policy", "proxy")}
    )
    lead = (lagged("policy", -1) - PANEL["policy"]).where(PANEL["time"] >= 8).rename("lead")
    theirs = with_dummies(
        change["y"],
        change[["policy"]],
        change[["proxy"]],
        lead,
        [PANEL["state"] * 100 + PANEL["time"]],
    )
    assert_matches(fit, theirs, 4 * 12)
    assert fit.nobs + len(fit.dropped) == (PANEL["time"] >= 8).sum()
    assert_allclose(
        run(
            IV,
            PANEL,
            difference=True,
            subset=PANEL["time"] >= 8,
            absorb=["state:time"],
            weights="size",
        ).params,
        fit.params,
    )


def test_holding_the_policy_flat():
    frame = datasets.simulate_proxy(200, seed=0)
    policy = frame.pivot(index="id", columns="time", values="policy")
    padded = (
        policy.reindex(columns=range(-5, 27))
        .ffill(axis=1)
        .bfill(axis=1)
        .stack()
        .rename("policy")
        .reset_index()
    )
    padded = padded.merge(frame[["id", "time", "y", "proxy"]], how="left")
    held = run(IV, frame, window=(-3, 2), hold_policy=True)
    assert held.nobs == len(frame)
    assert_same(held, run(IV, padded, window=(-3, 2)))
    gapped = frame[frame["time"] != 10]
    assert run(IV, gapped, hold_policy=True).nobs == len(gapped) - 200
    assert run(IV, gapped, hold_policy="gaps").nobs == len(gapped)
    dates = frame.assign(
        first=frame["time"].where(frame["policy"] == 1).groupby(frame["id"]).transform("min")
    )
    assert_same(run("y ~ cohort(first) | proxy", dates, window=(-3, 2), hold_policy=True), held)


def test_normalising_another_period_shifts_the_path():
    one, other = (
        run("y ~ policy", PANEL, window=(-2, 2), normalize=k).aggregate().params for k in (None, -3)
    )
    assert_allclose(other, one - one[-3], atol=1e-8)
    assert_same(
        run(IV, PANEL, window=(-3, 2), leads=[1]), run(IV, PANEL, window=(-3, 2)), tolerance=1e-7
    )


def test_trend_extrapolation_removes_a_linear_confound():
    frame = datasets.simulate_proxy(300, seed=0)
    event = frame["time"] - frame["time"].where(frame["policy"] == 1).groupby(
        frame["id"]
    ).transform("min")
    frame["y"] = frame["id"] % 5 + 0.3 * event.clip(-5, 4).fillna(-5) + 2 * frame["policy"]
    fit = run("y ~ policy", frame, window=(-4, 3), trend=3)
    assert_allclose(fit.aggregate().params, [0, 0, 0, 0, 2, 2, 2, 2], atol=1e-8)
    assert fit.params["policy[trend]"] == pytest.approx(0.3)


def test_two_samples():
    frame, other = datasets.simulate_proxy(400, seed=0), datasets.simulate_proxy(600, seed=1)
    one, same = (
        run(IV, frame),
        run(IV, frame.drop(columns="proxy"), proxy_data=frame.drop(columns="y")),
    )
    assert_allclose(same.params, one.params)
    assert_allclose(same.bse, one.bse)
    other["id"] *= -1
    fit = run(IV, frame, proxy_data=other)
    reduced, first = run("proxy ~ policy | y", frame).first_stage, run(IV, other).first_stage
    slope = reduced.params.iloc[0] / first.params.iloc[0]
    assert fit.params["proxy"] == pytest.approx(slope)
    error = np.hypot(reduced.bse.iloc[0], slope * first.bse.iloc[0]) / first.params.iloc[0]
    assert fit.bse["proxy"] == pytest.approx(error)
    assert "two samples" in str(fit.summary())


def test_bic_finds_the_leads_that_matter():
    frame = PANEL.assign(
        proxy=lagged("policy", -1) + lagged("policy", -2) + PANEL["control"]
    ).dropna()
    fit = run(IV, frame, leads="bic", max_leads=4)
    assert fit.leads == (1, 2)
    assert_allclose(fit.params, run(IV, frame, leads=[1, 2]).params)


def ar_statistic(frame, slope, leads):
    """Regress the outcome less the proxy's part on the leads, and test them."""
    return (
        len(leads)
        * run(
            "proxy ~ policy | I(y - slope * proxy)".replace("slope", repr(float(slope))),
            frame,
            leads=leads,
        ).first_stage_f
    )


@pytest.mark.parametrize("leads", [[1], [1, 2, 3]])
def test_anderson_rubin_inverts_the_test(leads):
    frame = datasets.simulate_proxy(500, seed=0)
    fit, q = run(IV, frame, leads=leads), len(leads)
    (interval,) = fit.anderson_rubin("proxy").intervals
    critical = stats.f.isf(0.05, q, 500 - q) * q * 499 / (500 - q)
    assert_allclose([ar_statistic(frame, end, leads) for end in interval], critical, rtol=1e-6)
    assert fit.att in fit.anderson_rubin()


def test_projection_touches_the_joint_set():
    frame = datasets.simulate_proxy(500, seed=0)
    fit = run(IV, frame)
    frame["lead"] = lagged("policy", -1, frame)

    def joint(slope, effect):
        net = frame.assign(y=frame["y"] - slope * frame["proxy"] - effect * frame["policy"])
        ols = run("y ~ policy + lead", net)
        return ols.wald_test("policy, lead").statistic

    for end in fit.anderson_rubin("policy").intervals[0]:
        least = optimize.minimize_scalar(joint, bounds=(0, 0.6), args=(end,), method="bounded").fun
        assert least == pytest.approx(stats.f.isf(0.05, 2, 498) * 2 * 499 / 498, rel=1e-4)


def test_sets_with_two_proxies():
    rng, frame = np.random.default_rng(0), datasets.simulate_proxy(2000, seed=0)
    noise = rng.normal(size=(2, len(frame)))
    frame = frame.assign(
        a=3 * lagged("policy", -1, frame) + noise[0], b=3 * lagged("policy", -2, frame) + noise[1]
    )
    fit = run("y ~ policy | a + b", frame)
    for term, df in (
        ("a", 2),
        ("policy", 3),
    ):  # With strong instruments the set is the Wald ellipsoid.
        reach = np.sqrt(stats.chi2.isf(0.05, df)) * fit.bse[term]
        assert_allclose(
            fit.anderson_rubin(term).intervals[0],
            fit.params[term] + np.array([-reach, reach]),
            atol=0.05 * reach,
        )
    twins = run(
        "y ~ policy | a + c",
        frame.assign(c=frame["a"] + 1e-3 * np.sin(frame["id"] * frame["time"])),
    )
    assert twins.first_stage_f < 10
    assert not twins.anderson_rubin().bounded


def test_weak_instruments_warn_and_print_an_unbounded_set():
    frame = datasets.simulate_proxy(persistence=0.5, r_squared=0, seed=0)
    with pytest.warns(IdentificationWarning, match="first-stage F"):
        fit = proxy_event_study(IV, frame)
    assert fit.first_stage_f == pytest.approx(fit.first_stage.tvalues.iloc[0] ** 2)
    assert not fit.anderson_rubin().bounded
    assert "(unbounded, disjoint)" in str(fit.summary())


def test_smoothest_path_lies_on_the_wald_boundary():
    path = run("y ~ policy", datasets.simulate_proxy(seed=0), window=(-3, 3)).aggregate()
    smooth = path.smoothest_path()
    gap, free = (path.params - smooth).drop(-1), path.cov_params().drop(index=-1, columns=-1)
    critical, degree = stats.chi2.isf(0.05, 8), int(smooth.name.split()[1])
    assert smooth[-1] == pytest.approx(0, abs=1e-9)
    assert gap @ np.linalg.solve(free, gap) == pytest.approx(critical)
    assert_allclose(np.diff(smooth, degree + 1), 0, atol=1e-8)
    root = np.linalg.cholesky(np.linalg.inv(free)).T
    lower = np.vander(gap.index + 1.0, degree)[:, :-1]
    assert np.linalg.lstsq(root @ lower, root @ path.params.drop(-1), rcond=None)[1][0] > critical
    assert "Smoothest path" in [line.get_label() for line in path.plot(smoothest=True).lines]


def test_the_rescaled_proxy_leaves_the_effect():
    fit = run(IV, datasets.simulate_proxy(seed=0), window=(-3, 2))
    outcome, proxy = (line.get_ydata() for line in fit.plot_proxy().lines[:2])
    assert_allclose(outcome - proxy, fit.aggregate().params, atol=1e-9)


@given(st.integers(0, 2**32 - 1), st.sampled_from([1e-8, 1, 1e8]))
def test_order_labels_and_scale_do_not_matter(seed, scale):
    changed = PANEL.sample(frac=1, random_state=seed).assign(
        id=lambda f: f["id"].map("u{}".format),
        time=lambda f: f["time"].map(lambda t: str(pd.Period("2000Q1") + t)),
        y=lambda f: (f["y"] + f["state"]) * scale,
        proxy=lambda f: f["proxy"] / scale,
    )
    assert_same(
        run(IV, changed, window=(-2, 1)),
        run(IV, PANEL, window=(-2, 1)),
        scale=scale,
        tolerance=1e-7,
    )


def test_missing_cells_and_absorbed_controls_are_reported():
    frame = datasets.simulate_proxy(seed=0)
    frame.loc[5, "proxy"] = np.nan
    with pytest.warns(DroppedDataWarning) as caught:
        fit = proxy_event_study("y ~ policy + I(id % 3) | proxy", frame)
    assert ["1 row" in str(caught[0].message), "I(id % 3)" in str(caught[1].message)] == [
        True,
        True,
    ]
    assert fit.dropped.iloc[0].tolist() == [1, 6, "missing or infinite proxy"]
    with pytest.raises(InputError, match="missing='drop'"):
        proxy_event_study(IV, frame, missing="raise")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ policy", {"leads": [1]}, "need a proxy"),
        (IV, {"leads": 2}, r"such as \[2\]"),
        (IV, {"leads": [0]}, "1 or more"),
        (IV, {"leads": [1], "anticipation": 1}, "2 or more"),
        (IV, {"leads": [5], "window": (-2, 2)}, "outside window"),
        (IV, {"leads": [2], "window": (-2, 2), "normalize": -2}, "must not be a lead"),
        (IV, {"window": (0, 2)}, "as many leads"),
        (IV, {"window": (1, 2)}, "must reach"),
        (IV, {"window": (-15, 15)}, "shorter window"),
        (IV, {"normalize": -1}, "dynamic model"),
        (IV, {"trend": 3, "window": (-3, 2)}, "alternative to a proxy"),
        (IV, {"max_leads": 3}, "only to leads='bic'"),
        (IV, {"cluster": "state", "cov_type": "robust"}, "needs cov_type='cluster'"),
        (IV, {"subset": "time"}, "true or false"),
        (IV, {"absorb": "stat:time"}, "Did you mean 'state'"),
        (IV, {"weights": "control"}, "negative"),
        (IV, {"proxy_data": PANEL.drop(columns="proxy")}, "In proxy_data"),
        ("y ~ policy + proxy | proxy", {}, "cannot also be"),
        ("y ~ policy | C(state)", {}, "absorb="),
        ("y ~ policy | state", {}, "'state' has no variation"),
        ("y ~ I(time > 9)", {}, "no variation left"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises((InputError, EstimationError), match=message):
        run(formula, PANEL, **options)


def test_a_subset_in_another_row_order_is_refused():
    frame = datasets.simulate_proxy(100, seed=0)
    with pytest.raises(InputError, match="different index"):
        run(IV, frame.sample(frac=1, random_state=0), subset=frame["time"] >= 8)


@pytest.mark.parametrize("absorb", [["state:time"], ["state:time", "kind:time"]])
def test_small_sample_factor_counts_the_rank_of_the_dummies(absorb):
    import statsmodels.formula.api as smf

    rows = datasets.simulate_proxy(48, seed=0)
    rows = rows.assign(state=rows["id"] % 12, kind=rows["id"] > 20)
    dummies = " + ".join(f"C({term[:-5]}):C(time)" for term in absorb)
    ols = smf.ols(f"y ~ policy + C(id) + {dummies}", rows).fit(cov_type="HC1")
    ours = proxy_event_study("y ~ policy", rows, absorb=absorb, cov_type="robust")
    assert ours.att_se == pytest.approx(ols.bse["policy"], rel=1e-6)


@pytest.mark.parametrize("cluster", ["id", "state"])
def test_effects_within_clusters_do_not_count_in_the_factor(cluster):
    """Against least squares on deviations from units' means, and on dummies as areg counts them."""
    import statsmodels.formula.api as smf

    rows = datasets.simulate_proxy(60, seed=0).query("9 <= time <= 11")
    rows = rows.assign(state=rows["id"] % 30)
    within = rows[["y", "policy"]] - rows.groupby("id")[["y", "policy"]].transform("mean")
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": rows[cluster]}}
    nested = smf.ols("y ~ policy + C(time)", within.assign(time=rows["time"])).fit(**clustered)
    areg = smf.ols("y ~ policy + C(time) + C(id)", rows).fit(**clustered)
    ours = run("y ~ policy", rows, cluster=cluster)
    assert ours.att_se == pytest.approx(nested.bse["policy"])
    left = ours.nobs - 1 - 3
    assert ours.att_se * np.sqrt(left / (left - 60 + 1)) == pytest.approx(areg.bse["policy"])
