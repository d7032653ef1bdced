"""The numbers of some varied fits, which guard refactoring and promise nothing to users.

After a change that is meant to move them, `make snapshot` writes them again.
"""

import json
from pathlib import Path

import numpy as np

from factorimpute import datasets

from .helpers import counts, daily, quiet
from .plain import fimp
from .released import BOTH

SNAPSHOT = Path(__file__).parent / "fixtures" / "snapshot.json"
INSTRUMENTED, RIDGE, KEEP = "y ~ treat | w1 + w2", {"method": "ridge"}, {"missing": "keep"}
SURVEY = {"panel": False, "weights": "person_weight"}
#: Ridge, masked, thin and survey fits. Each names its sample, and gives its formula and options.
FITS = {
    "ridge": ("complete", INSTRUMENTED, RIDGE),
    "ridge alone": ("complete", "y ~ treat + x", RIDGE | BOTH),
    "ridge with gaps": ("gaps", INSTRUMENTED, RIDGE | KEEP),
    "ridge, not yet treated": ("complete", INSTRUMENTED, RIDGE | {"control": "notyet"}),
    "qld with gaps": ("gaps", "y ~ treat + x | w1 + w2", KEEP | {"anticipation": 1}),
    "pca in regions": ("gaps", "y ~ treat", KEEP | {"method": "pca", "absorb": "odd:time"}),
    "twfe with spells": ("spells", "y ~ treat | w1", {"method": "twfe", "carryover": 1, **BOTH}),
    "thin ridge": ("one treated", "y ~ treat", RIDGE),
    "thin twfe": ("few", "y ~ treat + x", {"method": "twfe", "weights": "size"}),
    "thin qld": ("few", INSTRUMENTED, {"n_factors": 1, "cluster": "state"}),
    "thin cce": ("few", "y ~ treat + x", {"method": "cce"}),
    "sales": ("sales", "y ~ treat + x", RIDGE | {"effects": "multiplicative"}),
    "twfe on sales": ("sales", "y ~ treat", {"method": "twfe", "effects": "multiplicative"}),
    "seasons": ("daily", "y ~ treat", RIDGE | {"season": 7, "cov_type": "robust"}),
    "survey twfe": ("survey", "y ~ treat + age", SURVEY | {"method": "twfe"}),
    "survey ridge": ("survey", "y ~ treat + age | w1 + w2", SURVEY | RIDGE),
}


def sample(kind):
    if kind in ("sales", "daily"):
        return counts() if kind == "sales" else daily(20, 35)
    rng, small = np.random.default_rng(0), kind in ("one treated", "few", "survey")
    data = datasets.simulate_panel(24 if small else 160, 10, slope=0.5, seed=2)
    data = data.assign(state=data["id"] % (12 if small else 80), odd=data["id"] % 2)
    data = data.assign(size=1 + data["id"] % 3, y=data["y"] + 30)
    if kind == "gaps":
        return data[rng.random(len(data)) > 0.1]
    if kind == "spells":
        return data.assign(treat=data["treat"] * (data["time"] < data["first_treated"] + 2))
    if kind == "one treated":
        return data.assign(treat=1 * ((data["id"] == 3) & (data["time"] > 7)))
    if kind == "survey":
        people = data.loc[data.index.repeat(rng.integers(4, 12, len(data)))].reset_index(drop=True)
        age, noise, weight = rng.normal(size=(3, len(people)))
        return people.assign(age=age, y=people["y"] + age + noise, person_weight=np.exp(weight / 3))
    return data


def numbers(name):
    """Estimates, standard errors, degrees of freedom and tests of one fit."""
    kind, formula, options = FITS[name]
    with quiet():
        fit = fimp(formula, sample(kind), **options)
        effects = {
            "overall": fit.aggregate("overall"),
            "event": fit.aggregate("event", placebos="fitted"),
            "held out": fit.aggregate("event", placebos="held_out"),
            "forecast": fit.aggregate("event", placebos="forecast"),
            "percent": fit.aggregate("overall", scale="percent"),
            "slope": fit.project("event_time"),
            "bootstrap": fit.bootstrap(draws=6, seed=3, progress=False).aggregate("overall"),
        }
        found = {key: [own.params, own.bse, own.df] for key, own in effects.items()}
        found["tests"] = [[*fit.test_pretrends()], [*fit.test_anticipation()]]
        if kind != "survey":
            found["period weights"] = fit.period_weights()
        if kind == "one treated":
            found["control weights"] = fit.control_weights()
            found["permutation"] = [
                [*fit.test_permutation()],
                [*fit.test_permutation("ratio", placebos="forecast")],
            ]
        if kind == "few":
            found["jackknife"] = fit.jackknife(progress=False).att_se
    return {key: np.ravel(value).tolist() for key, value in found.items()}


if __name__ == "__main__":
    # One line for each output, so that a diff shows which of them moved.
    lines = [
        f"{json.dumps(f'{name}: {key}')}: {json.dumps([float(f'{v:.12g}') for v in values])}"
        for name in FITS
        for key, values in numbers(name).items()
    ]
    SNAPSHOT.write_text("{\n" + ",\n".join(lines) + "\n}\n")
