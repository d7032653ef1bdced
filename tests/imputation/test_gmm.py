"""The closed forms solve the stacked GMM problem that statsmodels sees."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.sandbox.regression.gmm import GMM, GMMResults
from statsmodels.tools.numdiff import approx_fprime

from factorimpute import FactorImputation, InputError, datasets

from ..helpers import MODELS, assert_same, every_model, fit_model, plain_sandwich, spread
from ..plain import fimp


def test_fimp_is_from_formula_then_fit(data):
    model = FactorImputation.from_formula("y ~ treat | w1 + w2", data, n_factors=1)
    fit = model.fit()
    assert isinstance(model, GMM)
    assert isinstance(fit, GMMResults)
    assert fit.model is model
    assert_same(fit, fimp("y ~ treat | w1 + w2", data, n_factors=1), tolerance=0)
    assert model.momcond(fit.params).shape == (300, model.nmoms)
    assert (model.endog.shape, model.instrument.shape) == ((300, 8), (300, 2))
    assert list(fit.params.index) == model.exog_names
    assert model.k_params == len(fit.params)


@every_model
@pytest.mark.many_cases
def test_analytic_jacobian_matches_numerical(model, data):
    fit = fit_model(model, data, weights="size")
    away = fit.params.to_numpy() + np.random.default_rng(0).normal(0, 0.05, len(fit.params))
    assert_allclose(fit.model.momcond(away).mean(axis=0), fit.model.momcond_mean(away), atol=1e-10)
    numerical = approx_fprime(away, fit.model.momcond_mean, epsilon=1e-6, centered=True)
    assert_allclose(fit.model.gradient_momcond(away), numerical, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("cluster", [None, "state"])
@pytest.mark.parametrize("model", [name for name in MODELS if "ridge" not in name])
@pytest.mark.many_cases
def test_covariance_is_the_sandwich(model, cluster, data):
    fit = fit_model(model, data, weights="size", cluster=cluster)
    params, weights = fit.params.to_numpy(), fit.weights
    jacobian = approx_fprime(params, fit.model.momcond_mean, epsilon=1e-6, centered=True)
    meat = fit.model.calc_weightmatrix(fit.model.momcond(params))
    bread = np.linalg.solve(jacobian.T @ weights @ jacobian, jacobian.T @ weights)
    # Take out the two finite-sample factors: one on Theta's influence, one on each estimate.
    stage = fit._fitted.fit
    if getattr(getattr(stage, "inner", stage), "theta_scale", 1) != 1:
        getattr(stage, "inner", stage).theta_scale = 1.0
        fit = fit.model.fit()
    before = spread(fit._parameters)
    assert_allclose(before, bread @ meat @ bread.T / fit.nobs, rtol=1e-5, atol=1e-7)
    ratio = (plain_sandwich(fit).bse / np.sqrt(np.diag(before))).dropna()
    assert ratio.between(1, 1.03).all()


@pytest.mark.parametrize("model", ["qld", "qld covariate", "pca", "cce", "twfe"])
def test_generic_optimiser_reaches_the_same_parameters(model):
    fit = fit_model(model, datasets.simulate_panel(200, 6, cohorts=[5, 6], seed=2))
    start = fit.params.to_numpy() + np.random.default_rng(0).normal(0, 0.1, len(fit.params))
    found = GMM.fitgmm(fit.model, start, weights=fit.weights, optim_args={"disp": 0, "gtol": 1e-10})
    assert_allclose(found, fit.params, atol=1e-5)


def test_published_weights_are_minimised_too(data):
    fit = fimp("y ~ treat | w1 + w2", data, n_factors=1, weighting="published")
    assert_allclose(fit.model.fitgmm(fit.params + 0.05, fit.weights), fit.params, atol=1e-8)


def test_other_weights_give_their_own_minimiser(data):
    efficient, onestep = fit_model("qld", data), fit_model("qld onestep", data)
    found = efficient.model.fitgmm(efficient.params, np.eye(efficient.model.nmoms))
    assert_allclose(found, onestep.params, atol=1e-8)
    assert efficient.q < efficient.model.gmmobjective(found, efficient.weights)
    with pytest.raises(InputError, match="weights_method"):
        efficient.model.calc_weightmatrix(np.ones((2, 2)), "hac")


def test_fitting_prints_nothing(data, capsys):
    for model in MODELS:
        fit_model(model, data).summary()
    assert capsys.readouterr() == ("", "")


def test_a_fit_takes_its_estimates_from_fitgmm(data):
    class Shifted(FactorImputation):
        def fitgmm(self, *arguments, **options):
            params = super().fitgmm(*arguments, **options)
            return params + [name.startswith("ATT") for name in self.exog_names]

    plain, shifted = (
        kind.from_formula("y ~ treat | w1 + w2", data, n_factors=1).fit()
        for kind in (FactorImputation, Shifted)
    )
    assert shifted.att == pytest.approx(plain.att + 1)
