"""The warning for outcomes that are imputed below zero."""

import warnings

from ..helpers import counts
from ..plain import fimp


def warned(data, formula="y ~ treat", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = fimp(formula, data, time="time", **{"method": "ridge"} | options)
    return res, " ".join(str(warning.message) for warning in caught)


def test_negative_imputations_are_named():
    data = counts(growth=-0.3)
    res, said = warned(data, method="twfe")
    n_negative = (res.fittedvalues[data["treat"] == 1] < 0).sum()
    assert f"imputed so in {n_negative} of the 90 treated cells" in said
    assert "negative" not in warned(data, method="twfe", effects="multiplicative")[1]


def test_a_multiplicative_fit_that_imputes_below_zero_warns_too():
    data = counts(mean=1)
    res, said = warned(
        data, "y ~ treat | w1 + w2", effects="multiplicative", method="qld", n_factors=2
    )
    assert f"so in {(res.fittedvalues[data['treat'] == 1] < -1e-4).sum()} of" in said
