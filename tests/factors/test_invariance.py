"""Changes to the data that must not change the results."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from factorimpute import datasets

from ..helpers import MODELS, assert_same, every_model, fit_model
from ..plain import fimp

DATA = datasets.simulate_panel(200, 8, slope=0.5, seed=3)
seeds = st.integers(0, 2**32 - 1).map(np.random.default_rng)
models = st.sampled_from(list(MODELS))
twoway = models.filter(lambda name: name != "qld no effects")


@given(models, seeds)
def test_row_order_and_unit_labels(model, rng):
    labels = np.array([f"u{i}" for i in rng.permutation(201)])
    changed = DATA.assign(id=labels[DATA["id"]]).sample(frac=1, random_state=rng)
    one, other = fit_model(model, changed), fit_model(model, DATA)
    assert_same(one, other)
    if not model.startswith("ridge"):
        assert_allclose(one.factors, other.factors, atol=1e-8)


@given(twoway.filter(lambda name: "w2" in MODELS[name][0]), seeds)
def test_affine_change_of_the_instruments(model, rng):
    matrix = np.linalg.qr(rng.normal(size=(2, 2)))[0] * rng.uniform(0.1, 10, 2)
    changed = DATA.copy()
    changed[["w1", "w2"]] = DATA[["w1", "w2"]].to_numpy() @ matrix + rng.normal(0, 100, 2)
    one, other = fit_model(model, changed), fit_model(model, DATA)
    assert_same(one, other)
    # Ridge's parameters include the slopes on the instruments, which must turn with them.
    kept = one.params.index.str.startswith("ATT") | (not model.startswith("ridge"))
    assert_allclose(one.params[kept], other.params[kept], atol=1e-8)
    assert_allclose(one.test_n_factors(), other.test_n_factors(), atol=1e-7)


@given(twoway, seeds)
def test_unit_and_period_constants(model, rng):
    shift = rng.normal(0, 1000, 201)[DATA["id"]]
    if "cce" not in model:  # There the period effects are part of the factors.
        shift += rng.normal(0, 1000, 9)[DATA["time"]]
    assert_same(
        fit_model(model, DATA.assign(y=DATA["y"] + shift)), fit_model(model, DATA), tolerance=1e-8
    )


@given(
    models.filter(lambda name: "ridge" not in name), seeds
)  # Its penalty sees the sample's size.
def test_integer_weights_repeat_units(model, rng):
    copies = rng.integers(1, 4, 201)[DATA["id"]]
    repeated = pd.concat(DATA[copies > k].assign(id=DATA["id"] + 1000 * k) for k in range(3))
    weighted = fit_model(model, DATA.assign(copies=copies), weights="copies")
    count = {"n_factors": weighted.n_factors} if model == "qld auto" else {}
    assert_same(weighted, fit_model(model, repeated, **count), errors=False)
    assert_same(weighted, fit_model(model, DATA.assign(copies=copies * 1e6), weights="copies"))


@pytest.mark.parametrize("scale", [1e-8, 1e8])
@every_model
@pytest.mark.many_cases
def test_rescaling(model, scale):
    changed = DATA.assign(y=DATA["y"] * scale, w1=DATA["w1"] / scale, x=DATA["x"] / scale)
    one, other = fit_model(model, changed), fit_model(model, DATA)
    assert_same(one, other, scale=scale, tolerance=1e-8)
    for test in (
        "test_twfe",
        "test_pretrends",
        "test_anticipation",
        "test_common_factors",
        "jtest",
    ):
        assert_allclose(getattr(one, test)().statistic, getattr(other, test)().statistic, rtol=1e-6)


@pytest.mark.parametrize("model", [name for name in MODELS if name != "qld no effects"])
def test_shifting(model):
    changed = DATA.assign(**{name: DATA[name] + 1e8 for name in ("y", "x", "w1")})
    # Adding 1e8 rounds each value to about 1e-8, so the same rounding goes into both fits.
    rounded = changed.assign(**{name: changed[name] - 1e8 for name in ("y", "x", "w1")})
    assert_same(fit_model(model, changed), fit_model(model, rounded), tolerance=1e-5)


@every_model
def test_clusters_change_only_standard_errors(model, data):
    plain = fit_model(model, data)
    assert_same(fit_model(model, data.assign(own=data["id"]), cluster="own"), plain)
    if model != "qld auto" and "ridge" not in model:  # There clusters enter a choice.
        clustered = fit_model(model, data, cluster="state")
        assert_same(clustered, plain, errors=False)
        assert clustered.att_se != pytest.approx(plain.att_se)


def test_block_size_does_not_matter(data, monkeypatch):
    whole = fit_model("qld covariate", data, cluster="state", weights="size")
    monkeypatch.setattr("factorimpute.reading.units.selection.block_size", lambda *_: 7)
    monkeypatch.setattr("factorimpute.panel.scores._CHUNK_ENTRIES", 200)
    assert_same(fit_model("qld covariate", data, cluster="state", weights="size"), whole)


def test_a_covariates_origin(data):
    formula, shifted = "y ~ treat + x + I(x**2) | w1 + w2", data.assign(x=data["x"] + 1000)
    assert_same(*(fimp(formula, frame, n_factors=1) for frame in (shifted, data)), tolerance=1e-6)
