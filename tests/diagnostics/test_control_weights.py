"""The controls' weights against their definition: fit again with one control's outcome raised."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from factorimpute import InferenceWarning, InputError, datasets
from factorimpute.diagnostics import weights as control_weights

from ..helpers import fit_model, quiet, reopened, states
from ..plain import fimp

DESIGNS = {
    "complete": {"weights": "size"},
    "gaps": {"missing": "keep", "absorb": "region:time", "weights": "size"},
    "later adopters": {"missing": "keep", "control": "notyet", "cluster": "state"},
    "spells": {"carryover": 1, "control": "notyet"},
}


def panel(n_units, design="complete"):
    data = datasets.simulate_panel(n_units, 10, cohorts=[6, 8], slope=0.5, seed=1)
    data = data.assign(size=1 + data["id"] % 4, region=data["id"] % 2, state=data["id"] // 2)
    if design == "spells":
        data["treat"] *= data["time"] <= data["first_treated"] + data["id"] % 2
    seen = np.random.default_rng(0).random(len(data)) > 0.1 * ("missing" in DESIGNS[design])
    return data[seen]


def fall(model, data, unit, cohort, last=10, **options):
    """The fall in the cohort's effect for each unit of a small rise."""
    raised = (data["id"] == unit) & data["time"].between(cohort, last) & (data["treat"] == 0)
    down, up = (
        fit_model(model, data.assign(y=data["y"] + h * raised), **options) for h in (-0.01, 0.01)
    )
    return (down.aggregate("cohort").params - up.aggregate("cohort").params)[cohort] / 0.02


@pytest.mark.parametrize(
    ("model", "design"),
    [
        *((model, "complete") for model in ("qld", "pca", "cce", "twfe everything")),
        *(("twfe", design) for design in list(DESIGNS)[1:]),
        ("qld onestep", "gaps"),
    ],
)
def test_few_controls_have_exact_weights(model, design):
    data, options = panel(40, design), DESIGNS[design]
    weights = fit_model(model, data, **options).control_weights(6).iloc[::7]
    last = 7 if design == "spells" else 10
    expected = [fall(model, data, unit, 6, last, **options) for unit in weights.index]
    assert_allclose(weights, expected, atol=2e-4)


@pytest.mark.parametrize(
    ("model", "design", "share"),
    [
        ("pca covariate", "complete", 1e-4),
        ("pca covariate", "gaps", 1e-4),
        ("cce", "complete", 1e-4),
        ("twfe everything", "complete", 1e-4),
        ("twfe everything", "later adopters", 1e-4),
        ("twfe", "spells", 1e-4),
    ],
)
def test_many_controls_have_first_order_weights(model, design, share):
    data, options = panel(400, design), DESIGNS[design]
    weights = fit_model(model, data, **options).control_weights(8)
    units, last = [weights.idxmax(), weights.idxmin()], 9 if design == "spells" else 10
    expected = [fall(model, data, unit, 8, last, **options) for unit in units]
    assert_allclose(weights[units], expected, atol=share * weights.max())


@pytest.mark.parametrize(
    ("model", "design", "options"),
    [
        ("ridge", "complete", {}),
        ("ridge", "complete", {"weights": "size", "cluster": "state"}),
        ("ridge alone", "complete", {"season": 3}),
        ("ridge alone", "later adopters", {}),
        ("ridge everything", "gaps", {}),
        ("ridge", "gaps", {"absorb": "region:time"}),
        ("ridge", "complete", {"effects": "multiplicative"}),
    ],
)
@pytest.mark.many_cases
def test_ridges_closed_form_is_near_refits(model, design, options):
    """It holds the target, the controls' own factors and the penalty fixed, and refits do not."""
    data, options = panel(120, design).eval("y = y + 60"), DESIGNS[design] | options
    weights = fit_model(model, data, **options).control_weights(6)
    some = weights.sort_values().iloc[np.linspace(0, len(weights) - 1, 6).astype(int)]
    expected = [fall(model, data, unit, 6, **options) for unit in some.index]
    assert_allclose(some, expected, atol=0.2 * weights.abs().max())
    assert np.corrcoef(some, expected)[0, 1] > 0.97
    assert weights.sum() == pytest.approx(1, abs=0.15 if "effects" in options else 1e-6)


def test_spare_instruments_get_refits_or_a_warning(monkeypatch):
    data = panel(400)
    fit = fit_model("qld", data)
    exact = fit.control_weights(6)
    assert exact.max() == pytest.approx(fall("qld", data, exact.idxmax(), 6), rel=1e-3)
    monkeypatch.setattr(control_weights, "MOST_REFITS", 100)
    with pytest.warns(InferenceWarning, match="first order"):
        assert fit.control_weights(6).sum() == pytest.approx(1)


@pytest.mark.parametrize("method", ["twfe", "ridge", "pca", "qld"])
def test_proposition_99(reference, method):
    data = reference("smoking").set_axis(["id", "time", "y", "treat"], axis=1)
    baseline = " | at(x, 1970) + at(x, 1975) + at(x, 1980)" * (method == "qld")
    options = {"n_factors": 2} if method in ("qld", "pca") else {}

    def fit(unit=None, rise=0):
        raised = data.assign(y=data["y"] + rise * ((data["id"] == unit) & (data["time"] >= 1989)))
        with quiet():
            return fimp("y ~ treat" + baseline, raised.eval("x = y"), method=method, **options)

    weights, effect = fit().control_weights(), fit().att
    expected = [(effect - fit(unit, 0.01).att) / 0.01 for unit in weights.index]
    # Ridge's closed form holds its target and its penalty fixed.
    assert_allclose(weights, expected, atol=0.15 * weights.max() if method == "ridge" else 1e-3)


def test_the_default_averages_the_cohorts_by_their_treated_cells():
    data = panel(60)
    fit = fit_model("twfe", data, weights="size")
    cells = (data["treat"] * data["size"]).groupby(data["first_treated"]).sum()[[6, 8]]
    by_cohort = pd.DataFrame({cohort: fit.control_weights(cohort) for cohort in cells.index})
    assert by_cohort[8].isna().any()  # The later adopters serve only the earlier cohort.
    assert_allclose(fit.control_weights(), by_cohort.fillna(0) @ cells / cells.sum(), atol=1e-9)
    assert_allclose(by_cohort.sum(), 1)
    with pytest.raises(InputError, match="not a cohort"):
        fit.control_weights(7)


@pytest.mark.parametrize("n_units", [40, 300])
def test_the_covariance_and_saving_change_nothing(n_units):
    fit = fit_model("pca", panel(n_units))
    with quiet():
        others = fit.bootstrap(draws=5, progress=False), reopened(fit)
    for other in (*others, fit_model("pca", panel(n_units), cov_type="naive")):
        pd.testing.assert_series_equal(other.control_weights(), fit.control_weights(), atol=1e-6)


@given(st.floats(-8, 8), st.floats(-1e3, 1e3), st.integers(0, 99))
def test_units_and_row_order_change_nothing(power, level, seed):
    data = states(1, 8)
    other = data.assign(y=(data["y"] + level) * 10**power).sample(frac=1, random_state=seed)
    weights = [fit_model("ridge alone", frame).control_weights() for frame in (data, other)]
    pd.testing.assert_series_equal(*weights, atol=1e-5)
    assert weights[0].sum() == pytest.approx(1, abs=1e-3)


def test_the_plot_shows_the_largest():
    fit = fit_model("pca", states(1, 30))
    weights, ax = fit.control_weights(), fit.plot_control_weights(top=22)
    largest = weights[weights.abs().nlargest(22).index].sort_values(ascending=False)
    assert_allclose([bar.get_width() for bar in ax.patches], largest)
    assert {t.get_position()[1]: t.get_text() for t in ax.get_yticklabels()} == dict(
        enumerate(map(str, largest.index))
    )
    assert (
        f"8 smaller weights, with a sum of {weights.sum() - largest.sum():.2f}" in ax.get_xlabel()
    )


def test_a_cohort_without_treated_cells_has_no_weights():
    data = datasets.simulate_panel(100, seed=0)
    last = data["first_treated"].max()
    data = data[(data["first_treated"] != last) | (data["time"] < last)]
    with quiet():
        fit = fimp("y ~ cohort(first_treated)", data, method="twfe", missing="keep")
    with pytest.raises(InputError, match="seen while treated"):
        fit.control_weights(last)


def test_outcomes_that_enter_no_average_have_no_weights(data):
    with quiet():
        fit = fimp("y ~ treat + x", data, method="cce", averages="covariates")
    with pytest.raises(InputError, match="averages='all'"):
        fit.control_weights()


def test_a_steep_common_trend_moves_no_weight():
    data = states(1, 12)
    with quiet():
        flat, steep = (
            fimp(f"I(y + {slope} * time) ~ treat", data, method="ridge").control_weights(
                progress=False
            )
            for slope in (0, 1000)
        )
    assert_allclose(steep, flat, atol=1e-5)
