"""Bias and coverage of every method where it is valid, and the size and power of every test."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from factorimpute import Effects, IdentificationWarning, datasets

from .common import covers, parser, percent, plain_fit, show, simulate

Rng = np.random.Generator
panel = datasets.simulate_panel
TWO = "y ~ treat | w1 + w2 + w3"
ONE = "y ~ treat | w1 + w2"
WITH_X = "y ~ treat + x | w1 + w2"


def _score(name: str, effects: Effects, truth: Any) -> dict[Any, Any]:
    """The first estimate's error, and the coverage of all of them."""
    first = truth[effects.params.index[0]] if isinstance(truth, dict) else truth
    return {
        (name, "error"): effects.params.iloc[0] - first,
        (name, "covered"): covers(effects, truth).mean(),
    }


def _design(
    make: Callable[..., pd.DataFrame], formula: str, options: dict[str, Any], rng: Rng
) -> dict[Any, Any]:
    data = make(seed=rng)
    fit = plain_fit(formula, data, **options)
    scores = _score("overall", fit.aggregate("overall"), data.attrs["att"])
    if "event" in data.attrs:
        path = fit.aggregate("event", window=(0, 99), binned=False)
        scores |= _score("event times", path, data.attrs["event"])
        band = covers(
            fit.aggregate("event", placebos="fitted"), data.attrs["event"], uniform=True
        ).all()
        scores |= {("uniform band", "error"): np.nan, ("uniform band", "covered"): band}
    if "+ x" in formula:
        scores |= _score("slopes", fit.slopes, 1.0)
    for part in ("direct", "indirect") if "direct" in data.attrs else ():
        scores |= _score(part, fit.aggregate("overall", component=part), data.attrs[part])
    return scores


def _with_known_loading(seed: Rng) -> pd.DataFrame:
    return panel(instrument_noise=0, n_instruments=1, seed=seed)


def _with_indirect_effect(seed: Rng, selection: float = 1) -> pd.DataFrame:
    """The two averages span the trend factor and the period effects, with none to spare."""
    data = panel(slope=1, selection=selection, seed=seed)
    wave = 3 * np.cos(2 * data["time"])
    moved = data.assign(x=data["x"] + data["treat"], y=data["y"] + data["treat"] + wave)
    moved.attrs = {"att": data.attrs["att"] + 1, "direct": data.attrs["att"], "indirect": 1.0}
    return moved


def _one_covariate(seed: Rng) -> pd.DataFrame:
    """A covariate whose average spans the factors on its own."""
    data = datasets.simulate_cce(1000, loading_gap=1, indirect=True, seed=seed)
    return data.assign(y=data["y"] - data["x1"]).drop(columns="x1").rename(columns={"x2": "x"})


WHITE = partial(panel, serial_correlation=0)
DESIGNS: dict[str, tuple[Any, str, dict[str, Any]]] = {
    "QLD, Table 1 B": (
        partial(datasets.simulate_brown_butts, "B"),
        "y ~ treat | w",
        {"n_factors": 1},
    ),
    "QLD, Table 1 C": (
        partial(datasets.simulate_brown_butts, "C"),
        "y ~ treat | w",
        {"n_factors": 1},
    ),
    "QLD, two factors": (partial(panel, n_factors=2), TWO, {"n_factors": 2}),
    "QLD, 50 clusters": (
        partial(panel, n_clusters=50),
        ONE,
        {"n_factors": 1, "cluster": "cluster"},
    ),
    "QLD, covariate": (partial(panel, slope=1), WITH_X, {"n_factors": 1}),
    "QLD, cohort slopes": (partial(panel, slope=1), WITH_X, {"n_factors": 1, "slopes": "cohort"}),
    "QLD beside a trend": (
        partial(panel, n_factors=2),
        TWO,
        {"n_factors": 1, "observed_factors": "trend"},
    ),
    "Unit trends": (panel, "y ~ treat", {"observed_factors": "trend"}),
    "PCA": (partial(WHITE, n_factors=2), "y ~ treat", {"method": "pca"}),
    "PCA, covariate": (partial(WHITE, slope=1), "y ~ treat + x", {"method": "pca", "n_factors": 1}),
    "PCA, projected": (partial(panel, n_factors=2), TWO, {"method": "pca", "n_factors": 2}),
    "CCE": (_with_indirect_effect, "y ~ treat + x", {"method": "cce"}),
    "CCE, cohort slopes": (
        _with_indirect_effect,
        "y ~ treat + x",
        {"method": "cce", "slopes": "cohort"},
    ),
    "CCE, covariates alone": (
        _one_covariate,
        "y ~ treat + x",
        {"method": "cce", "averages": "covariates"},
    ),
    "CCE, one spare average": (
        partial(datasets.simulate_cce, 1000, loading_gap=1, indirect=True),
        "y ~ treat + x1 + x2",
        {"method": "cce", "effects": "none"},
    ),
    "TWFE, covariate": (partial(panel, n_factors=0, slope=1), "y ~ treat + x", {"method": "twfe"}),
    "TWFE, baseline slopes": (_with_known_loading, "y ~ treat | w1", {"method": "twfe"}),
}


def estimators(args: argparse.Namespace) -> None:
    """Print bias, in simulation standard errors too, and coverage."""
    rows = []
    for label, (make, formula, options) in DESIGNS.items():
        draws = simulate(label, partial(_design, make, formula, options), 400, args)
        row = {"Design": label}
        for name in draws.columns.unique(0):
            error = draws[name, "error"]
            shown = name in ("event times", "uniform band")
            bias = "" if shown else f", {error.mean():+.3f} ({error.sem():.3f})"
            row[name.capitalize()] = percent(draws[name, "covered"]) + bias
        rows.append(row)
    show(
        f"Coverage of 95% intervals in percent of {len(draws)} draws, then bias (simulation "
        "standard error)",
        rows,
    )


def _early(data: pd.DataFrame, size: float) -> pd.DataFrame:
    return data.assign(y=data["y"] + size * (data["time"] == data["first_treated"] - 1))


def _bent(data: pd.DataFrame, size: float) -> pd.DataFrame:
    """Give the treated units a factor path of their own."""
    bend = (data["time"] == 3) * data["first_treated"].notna() * (data["w1"] + data["w2"])
    return data.assign(y=data["y"] + size * bend)


def _sloped(data: pd.DataFrame, size: float) -> pd.DataFrame:
    return data.assign(y=data["y"] + size * data["x"] * (data["first_treated"] == 6))


def _rejections(false: bool, rng: Rng) -> dict[str, bool]:
    """Every test, with its null true or false."""
    size, given = 0.3 * false, {"n_factors": 1}
    base = panel(selection=size, seed=rng)
    parallel = plain_fit(ONE, base, **given)
    early = plain_fit(ONE, _early(panel(seed=rng), size), **given)
    with_x = panel(slope=1, seed=rng)
    cohort_slopes = _sloped(with_x, size / 2)
    clustered = plain_fit(
        ONE,
        _early(panel(n_clusters=50, selection=2 * size, seed=rng), 2 * size),
        cluster="cluster",
        **given,
    )
    pca = plain_fit(
        "y ~ treat", _early(WHITE(selection=size, seed=rng), size), method="pca", **given
    )
    cce = _sloped(_early(_with_indirect_effect(rng, size), 3 * size), size)
    cce = plain_fit("y ~ treat + x", cce, method="cce", slopes="cohort")
    spare = plain_fit("y ~ treat + x1 + x2", datasets.simulate_cce(1000, seed=rng), method="cce")
    twfe = plain_fit("y ~ treat", _early(panel(n_factors=0, seed=rng), size), method="twfe")
    odd = base.assign(odd=base["id"] % 2, y=base["y"] + size * base["treat"] * (base["id"] % 2))
    extra = panel(n_factors=1 + false, n_instruments=3, slope=1, seed=rng)
    tests = {
        "test_twfe": parallel.test_twfe(),
        "test_twfe, no factors fitted": plain_fit(
            ONE, panel(n_factors=int(false), seed=rng), n_factors=0
        ).test_twfe(),
        "test_twfe, 50 clusters": clustered.test_twfe(),
        "test_twfe, PCA": pca.test_twfe(),
        "test_twfe, CCE": cce.test_twfe(),
        "test_pretrends": early.test_pretrends(),
        "test_pretrends, by cohort": early.test_pretrends("cohort"),
        "test_pretrends, 50 clusters": clustered.test_pretrends(),
        "test_pretrends, PCA": pca.test_pretrends(),
        "test_pretrends, CCE": cce.test_pretrends(),
        "test_pretrends, TWFE": twfe.test_pretrends(),
        "test_anticipation": early.test_anticipation(),
        "test_anticipation, 2 periods by cohort": early.test_anticipation(2, "cohort"),
        "test_anticipation, 50 clusters": clustered.test_anticipation(),
        "test_anticipation, PCA": pca.test_anticipation(),
        "test_anticipation, CCE": cce.test_anticipation(),
        "test_anticipation, TWFE": twfe.test_anticipation(),
        "jtest": plain_fit(TWO, extra.assign(y=extra["y"] - extra["x"]), **given).jtest(),
        "jtest, covariate": plain_fit(f"{WITH_X} + w3", extra, **given).jtest(),
        "jtest, Bartlett": plain_fit(
            TWO, panel(110, n_factors=1 + false, n_instruments=3, seed=rng), **given
        ).jtest(),
        "test_common_factors": plain_fit(ONE, _bent(base, size / 2), **given).test_common_factors(),
        "test_common_factors, covariate": plain_fit(
            WITH_X, _bent(with_x, size / 2), **given
        ).test_common_factors(),
        "test_common_factors, 50 clusters": plain_fit(
            ONE, _bent(panel(n_clusters=50, seed=rng), size / 2), cluster="cluster", **given
        ).test_common_factors(),
        "test_equal_slopes": plain_fit(
            WITH_X, cohort_slopes, slopes="cohort", **given
        ).test_equal_slopes(),
        "test_equal_slopes, CCE": cce.test_equal_slopes(),
        "test_equal, subgroups": plain_fit(ONE, odd, **given)
        .aggregate("overall", by="odd")
        .test_equal(),
    }
    if not false:
        tests["test_pretrends, CCE with two spare averages"] = spare.test_pretrends()
    return {name: np.nan if test.reason else test.pvalue < 0.05 for name, test in tests.items()}


def tests(args: argparse.Namespace) -> None:
    """Print each test's rejection rates."""
    size = simulate("Size", partial(_rejections, False), 500, args)
    power = simulate("Power", partial(_rejections, True), 100, args)
    rows = [
        {"Test": name, "Size": percent(size[name]), "Power": percent(power.get(name, []))}
        for name in size
    ]
    show(f"Rejections at 5%, in percent of {len(size)} and {len(power)} draws", rows)


def _warns(noise: float, rng: Rng) -> dict[str, bool]:
    data = panel(250, instrument_noise=noise, seed=rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IdentificationWarning)
        fit = plain_fit(ONE, data, n_factors=1)
    return {
        "warned": any("Weak instruments" in str(warning.message) for warning in caught),
        "covered": covers(fit.aggregate("overall"), data.attrs["att"]).all(),
    }


def weak_warning(args: argparse.Namespace) -> None:
    """Print how often the weak-instrument warning fires."""
    rows = []
    for noise in (1, 3, 6, 1000):
        draws = simulate("Warning", partial(_warns, noise), 1000, args)
        row = {"Each instrument's R² with the loading": f"{1 / (1 + noise**2):.2f}"}
        rows.append(row | {"Warns": percent(draws["warned"]), "Covers": percent(draws["covered"])})
    show("The weak-instrument warning, and coverage of the overall effect, in percent", rows)


PARTS = {part.__name__: part for part in (estimators, tests, weak_warning)}


def main(argv: list[str] | None = None) -> None:
    """Run the study."""
    options = parser(__doc__)
    options.add_argument("--only", nargs="*", choices=list(PARTS), default=list(PARTS))
    args = options.parse_args(argv)
    for name in args.only:
        PARTS[name](args)


if __name__ == "__main__":
    main()
