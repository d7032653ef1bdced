"""What each kind of placebo shows of a dip, a drift and a slow curve, and what the checks find."""

from functools import partial

import numpy as np
import pandas as pd

from factorimpute import datasets

from .common import covers, parser, percent, plain_fit, show, simulate

INSTRUMENTED, FACTOR = "y ~ treat | w1 + w2", {"n_factors": 1}
#: Each call, and the design on which its model is right.
CALLS = {
    "QLD": (INSTRUMENTED, FACTOR, {}),
    "QLD, not yet treated": (INSTRUMENTED, FACTOR | {"control": "notyet"}, {}),
    "Ridge": (INSTRUMENTED, {"method": "ridge"}, {}),
    "TWFE": ("y ~ treat", {"method": "twfe"}, {"selection": 0}),
}
UNSEEN = {"forecast": "Forecast", "held_out": "Held out"}
KINDS = [*UNSEEN, "fitted"]
N_PERIODS, START, HORIZON = 24, 19, 6
#: What is added to the treated units' outcomes, by event time. None of it is an effect.
PLANTED = {
    "Dip": lambda event: -0.5 * (event == -1),
    "Drift": lambda event: 0.05 * event,
    "Curve": lambda event: 0.002 * (event + START) ** 2,
}


def panel(rng: np.random.Generator, design: dict) -> pd.DataFrame:
    """The factor is a cycle, since loadings on a trend would absorb a drift."""
    shape = {"n_periods": N_PERIODS, "cohorts": [START], "serial_correlation": 0.9} | design
    data = datasets.simulate_panel(**shape, n_factors=0, seed=rng)
    ever, draws = data["first_treated"].notna(), rng.normal(size=(3, data["id"].max() + 1))
    loading, *noise = draws[:, data["id"]]
    loading = loading + 1 + ever * design.get("selection", 1)
    y = data["y"] - data["true_effect"] + 2 * loading * np.sin(2 * data["time"])
    return data.assign(y=y, ever=ever, w1=loading + noise[0], w2=loading + noise[1])


def slope(path: pd.Series, first: int) -> float:
    """Over one horizon from an event time."""
    return np.polyfit(range(HORIZON), path.loc[first : first + HORIZON - 1], 1)[0]


def draw(rng: np.random.Generator) -> dict:
    """Every call, on a sound panel and with each thing planted in it."""
    scores = {}
    for name, (formula, options, design) in CALLS.items():
        data = panel(rng, design)
        sound = plain_fit(formula, data, **options)
        before = {kind: sound.aggregate(placebos=kind).params for kind in KINDS}
        for kind in UNSEEN:
            placebos = sound.aggregate(window=(-12, -1), binned=False, placebos=kind)
            scores[name, kind, "pointwise"] = covers(placebos, 0).mean()
            scores[name, kind, "band"] = covers(placebos, 0, uniform=True).all()
        for shape, planted in PLANTED.items():
            moved = data["y"] + data["ever"] * planted(data["time"] - START)
            fit = plain_fit(formula, data.assign(y=moved), **options)
            for kind in KINDS:
                change = fit.aggregate(placebos=kind).params - before[kind]
                scores[name, kind, shape] = (
                    change[-1] if shape == "Dip" else slope(change, -HORIZON)
                )
            scores[name, "effects", shape] = planted(-1) if shape == "Dip" else slope(change, 0)
    return scores


def walk(n_treated: int, n_controls: int, drift: float, rng: np.random.Generator) -> dict:
    """Whether each of ridge's checks rejects, with random-walk noise and no effect."""
    n_units, time = n_treated + n_controls, np.arange(1, N_PERIODS + 1)
    ever = (np.arange(n_units) < n_treated)[:, None]
    y = rng.normal(0, 0.3, (n_units, N_PERIODS)).cumsum(axis=1) + drift * ever * time
    index = pd.MultiIndex.from_product([range(n_units), time], names=["id", "time"])
    data = pd.DataFrame({"y": y.ravel(), "treat": (ever & (time >= START)).ravel()}, index)
    fit = plain_fit("y ~ treat", data, method="ridge")
    tests = {"Joint": fit.test_pretrends(), "Drift": fit.test_pretrends("drift")}
    for kind, label in UNSEEN.items():
        if n_treated == 1:
            tests[f"Ratio, {label.lower()}"] = fit.test_permutation("ratio", placebos=kind)
        else:  # The margin is the bias that the larger drift gives the overall effect.
            tests[f"Equivalence, {label.lower()}"] = fit.test_equivalence(0.35, (-6, -1), kind)
    return {name: test.pvalue <= 0.05 for name, test in tests.items()}


def main(argv: list[str] | None = None) -> None:
    """Run the study."""
    args = parser(__doc__).parse_args(argv)
    draws, rows = simulate("Placebos", draw, 100, args), []
    for name in CALLS:
        own, row = draws[name], {"Method": name}
        for kind in UNSEEN:
            covered = (percent(own[kind, what]) for what in ("pointwise", "band"))
            row[f"{UNSEEN[kind]}: interval, band"] = ", ".join(covered)
        for shape in PLANTED:
            shares = (own[kind, shape].mean() / own["effects", shape].mean() for kind in KINDS)
            row[shape] = ", ".join(f"{100 * share:.0f}" for share in shares)
        rows.append(row)
    show("Coverage, and the share shown by forecast, held-out and fitted placebos", rows)

    rows = []
    for design in [(20, 30, 0), (20, 30, 0.1), (1, 38, 0), (1, 38, 0.3)]:
        rejects = simulate("Checks", partial(walk, *design), 100, args)
        row = dict(zip(["Treated", "Controls", "Drift a period"], design, strict=True))
        rows.append(row | {name: percent(flags) for name, flags in rejects.items()})
    show("Rejections under ridge, in percent", rows)


if __name__ == "__main__":
    main()
