"""A first stage from outside the package."""

import io

import numpy as np
import pytest

from factorimpute import EstimationError, FirstStage, InputError, datasets

from ..helpers import assert_same, fit_model, quiet, states
from ..plain import fimp
from ..released import OwnFit


class MeanFit(OwnFit):
    common_loadings = True


class Mean(FirstStage):
    """CCE with the outcome's average alone, with numerical derivatives."""

    n_factors = 1

    def fit(self, panel):
        return MeanFit(panel.control_mean(lambda block: block.outcome))


def test_it_matches_the_built_in_equivalent():
    data = datasets.simulate_panel(900, 8, seed=1)
    data = data.assign(state=data["id"] // 2, size=1 + data["id"] % 3)
    options = {"cluster": "state", "weights": "size"}
    with quiet():
        own = fimp("y ~ treat", data, method=Mean(), **options)
    built_in = fit_model("cce outcome alone", data, **options)
    assert_same(own, built_in, tolerance=1e-7)
    assert own.test_anticipation().statistic == pytest.approx(
        built_in.test_anticipation().statistic
    )
    assert_same(
        *(fit.bootstrap(draws=20, progress=False) for fit in (own, built_in)), tolerance=1e-7
    )
    assert "Mean" in str(own.summary())
    buffer = io.BytesIO()
    own.save(buffer)
    assert str(own.load(buffer, allow_pickle=True).summary()) == str(own.summary())


def test_it_has_the_rule_for_thin_samples():
    """The two are linearised in different ways, which agree to first order."""
    data = states(1, 40)
    with quiet():
        own = fimp("y ~ treat", data, method=Mean())
    assert own.att_se == pytest.approx(fit_model("cce outcome alone", data).att_se, rel=0.03)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ treat + x", {}, "no covariates"),
        ("y ~ treat | w1", {}, "no terms after"),
        ("y ~ treat", {"n_factors": 2}, "does not apply"),
    ],
)
def test_what_it_would_ignore_is_refused(data, formula, options, message):
    with pytest.raises(InputError, match=message):
        fimp(formula, data, method=Mean(), **options)


@pytest.mark.parametrize(
    ("member", "broken", "message"),
    [
        ("factors", lambda self, params: params, "shape"),
        ("factors", lambda self, params: np.ones((8, 1)), "constant or collinear"),
        ("moments", lambda self, params, block: 0 * block.outcome, "do not identify"),
    ],
)
def test_a_faulty_stage_gets_a_clear_error(data, monkeypatch, member, broken, message):
    monkeypatch.setattr(MeanFit, member, broken)
    with pytest.raises(EstimationError, match=message):
        fimp("y ~ treat", data, method=Mean())
