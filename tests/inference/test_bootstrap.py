import pytest
from numpy.testing import assert_allclose

from factorimpute import InferenceWarning, InputError, datasets

from ..helpers import assert_same, every_method, fit_model, quiet
from ..plain import fimp

both_kinds = pytest.mark.parametrize("kind", ["multiplier", "nonparametric"])


@both_kinds
@every_method
@pytest.mark.smoke
def test_close_to_the_analytic_errors(model, kind):
    # Each refit learns ridge's penalty again, so its two errors agree only on average over panels.
    n_panels, ratios = 6 if (model, kind) == ("ridge", "nonparametric") else 1, []
    for seed in range(n_panels):
        data = datasets.simulate_panel(800, 8, slope=0.5, serial_correlation=0, seed=seed)
        fit = fit_model(model, data, **({"n_factors": 1} if model == "pca" else {}))
        boot = fit.bootstrap(kind, draws=600 // n_panels, progress=False)
        ratios.append(boot.att_se / fit.att_se)
    assert (boot.att, boot.cov_type) == (fit.att, "bootstrap")
    assert sum(ratios) / n_panels == pytest.approx(1, rel=0.1)
    if model not in ("pca", "ridge"):
        assert_allclose(boot.slopes.bse, fit.slopes.bse, rtol=0.1)


@both_kinds
def test_clusters_are_resampled_whole(kind):
    data = datasets.simulate_panel(n_clusters=50, seed=0)
    fit = fit_model(
        "twfe", data.assign(y=data["y"] + data["treat"] * (data["cluster"] % 5)), cluster="cluster"
    )
    assert fit.bootstrap(kind, draws=600, progress=False).att_se == pytest.approx(
        fit.att_se, rel=0.1
    )


@both_kinds
def test_depends_only_on_the_seed(kind, data):
    def run(frame=data, **options):
        return fit_model("qld", frame).bootstrap(kind, draws=60, progress=False, **options)

    assert_same(run(n_jobs=2), run(), tolerance=1e-12)
    assert_same(
        run(data.assign(id=data["id"].map("{:03d}".format)).sample(frac=1, random_state=0)), run()
    )
    assert run(seed=1).att_se != run().att_se


def test_reselecting_reports_the_counts(data, capsys):
    boot = fit_model("qld auto", data).bootstrap(draws=40, reselect=True)
    assert "40/40" in capsys.readouterr().err
    assert sum(boot.bootstrap_report.factor_counts.values()) == 40
    assert len(boot.bootstrap_report.factor_counts) > 1
    assert "Factor counts chosen" in " ".join(str(boot.summary()).split())


def test_failed_draws_are_reported():
    data = datasets.simulate_panel(40, never_treated=0.1, seed=1)
    with quiet():
        fit = fimp("y ~ treat", data, method="pca", n_factors=1)
    with pytest.warns(InferenceWarning, match="draws failed"):
        boot = fit.bootstrap(draws=200, progress=False)
    assert 0 < boot.bootstrap_report.n_failed < 100


def test_subgroups_and_tests_work_afterwards(fit):
    boot = fit.bootstrap(draws=100, progress=False)
    assert_allclose(
        boot.aggregate("overall", by="size").bse, fit.aggregate("overall", by="size").bse, rtol=0.3
    )
    assert boot.test_pretrends().df == fit.test_pretrends().df
    assert boot.test_twfe().statistic == fit.test_twfe().statistic


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reselect": True}, "n_factors='auto'"),
        ({"draws": 1}, "draws"),
        ({"kind": "wild"}, "multiplier"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_options(fit, options, message):
    with pytest.raises(InputError, match=message):
        fit.bootstrap(**options)


@pytest.mark.parametrize("model", ["qld cohort slopes", "cce"])
def test_subgroups_do_not_change_the_refits(model, data):
    """With one subgroup for each cohort, the draws are those of the cohorts."""
    boot = fit_model(model, data).bootstrap(draws=30, progress=False)
    assert_allclose(boot.aggregate("overall", by="first_treated").bse, boot.aggregate("cohort").bse)


@pytest.mark.parametrize("options", [{"n_factors": 0}, {"method": "twfe"}])
def test_a_draw_leaves_out_a_level_that_it_lacks(data, options):
    data["rare"] = data.index == data.index[data["first_treated"].isna()][3]
    with quiet():
        boot, plain = (
            fimp(formula, data, **options).bootstrap(draws=60, progress=False)
            for formula in ("y ~ treat + x + rare", "y ~ treat + x")
        )
    assert boot.bootstrap_report.n_failed == 0
    assert boot.att_se == pytest.approx(plain.att_se, rel=0.02)
