"""The rule's V and E against their definitions, for an estimator that is linear in the outcome.

If the errors are L z with independent standard z, then V is the sum of the squared estimates, and E
the sum of the sandwiches, over fits whose outcome is one column of L.
"""

import numpy as np
import pandas as pd
import pytest

from ..helpers import quiet, spread
from ..plain import fimp

N_UNITS, N_PERIODS = 12, 5
OPTIONS = {
    "plain": {},
    "weights": {"weights": "size"},
    "clusters": {"cluster": "state", "weights": "size"},
    "gaps": {"missing": "keep", "weights": "size"},
    "later adopters": {"control": "notyet"},
    "regions": {"absorb": "region:time"},
    "everything": {"missing": "keep", "control": "notyet", "cluster": "state", "weights": "size"},
}


def small_panel(gaps):
    unit, time = np.divmod(np.arange(N_UNITS * N_PERIODS), N_PERIODS)
    data = pd.DataFrame({"id": unit, "time": time, "state": unit // 2, "region": unit % 2})
    data["size"] = 1 + unit % 3
    data["treat"] = 1 * (time >= np.array([3, 3, 4, 4, *[9] * 8])[unit])
    data["y"] = np.random.default_rng(0).normal(size=(N_UNITS, N_PERIODS)).cumsum(axis=1).ravel()
    return data.drop([1, 14, 23, 30, 44, 58] if gaps else [])


def covariance_of_errors(fit):
    """Cells × cells, under the fit's working model."""
    model, blocks = fit._fitted.thin_rule.model, fit._fitted.panel.blocks()
    order = np.argsort(np.concatenate([block.units for block in blocks]))
    variances = np.concatenate([model.variances(block) for block in blocks])[order]
    own = np.kron(np.diag(variances), model.covariance)
    if model.clusters is None:
        return own
    member = 1.0 * (np.arange(N_UNITS)[:, None] // 2 == model.clusters.labels)
    shares = member.T * (1 + np.arange(N_UNITS) % 3) / model.clusters.weights[:, None]
    within = np.kron(np.eye(N_UNITS) - member @ shares, np.eye(N_PERIODS))
    between = np.kron(member * model.clusters.variances @ member.T, model.clusters.covariance)
    return between + within @ own @ within.T


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.many_cases
def test_variance_is_the_sandwich_plus_what_it_misses(name):
    options = OPTIONS[name] | {"method": "twfe"}
    data = small_panel("missing" in options)

    def sandwich(fit):
        return spread(fit._overall).item()

    with quiet():
        fit = fimp("y ~ treat", data, **options)
        values, vectors = np.linalg.eigh(covariance_of_errors(fit))
        root = (vectors * np.sqrt(np.maximum(values, 0)))[data.index][:, values > 1e-9]
        fits = [fimp("y ~ treat", data.assign(y=column), **options) for column in root.T]
    variance, shown = sum(each.att**2 for each in fits), sum(map(sandwich, fits))
    assert shown < variance
    assert fit.att_se**2 == pytest.approx(sandwich(fit) + variance - shown, rel=1e-6)


@pytest.mark.parametrize("few_controls", [True, False])
@pytest.mark.parametrize("name", ["plain", "regions", "everything", "mixed clusters"])
@pytest.mark.many_cases
def test_the_conditional_variance_takes_the_treated_clusters_from_the_model(
    name, few_controls, monkeypatch
):
    """With many controls it adds the variance from the treated clusters' errors alone."""
    mixed = {"cluster": "state", "weights": "size"}
    options = OPTIONS.get(name, mixed) | {"method": "twfe", "cov_type": "conditional"}
    data = small_panel("missing" in options)
    data["treat"] *= (data["id"] != 1) | (name != "mixed clusters")
    if not few_controls:
        monkeypatch.setattr("factorimpute.inference.cells.FEW_CLUSTERS", 1)

    def sandwich(fit):
        return spread(fit._overall).item()

    with quiet():
        fit = fimp("y ~ treat", data, **options)
        covariance = covariance_of_errors(fit)
        if not few_controls:
            covariance[4 * N_PERIODS :] = covariance[:, 4 * N_PERIODS :] = 0
        values, vectors = np.linalg.eigh(covariance)
        root = (vectors * np.sqrt(np.maximum(values, 0)))[data.index][:, values > 1e-9]
        fits = [fimp("y ~ treat", data.assign(y=column), **options) for column in root.T]
    added, factor = (
        sum(each.att**2 for each in fits),
        1 / (1 - fit._fitted.variance.support.controls),
    )
    if few_controls:
        added, factor = added - sum(map(sandwich, fits)), 1
    assert fit.att_se**2 == pytest.approx(factor * sandwich(fit) + added, rel=1e-6)


@pytest.mark.parametrize(("n_treated", "n_controls", "df"), [(600, 21, 20), (2, 600, 4)])
def test_degrees_of_freedom_follow_the_thin_side(n_treated, n_controls, df):
    """Few controls show all that is known of their noise, so they keep their n - 1.

    Two treated units show half of theirs with one degree of freedom, and the rest is known.
    """
    unit, time = np.divmod(np.arange((n_treated + n_controls) * 3), 3)
    y = np.random.default_rng(0).normal(size=len(unit))
    data = pd.DataFrame(
        {"id": unit, "time": time, "y": y, "treat": (unit < n_treated) & (time > 1)}
    )
    with quiet():
        fit = fimp("y ~ treat", data, method="twfe")
    assert fit.aggregate("overall").df.item() == pytest.approx(df, rel=0.1)
