"""How often a default fit misses the truth without a warning, as the instruments weaken."""

import warnings
from functools import partial

import numpy as np

from factorimpute import FactorImputeWarning, datasets

from .common import covers, parser, percent, plain_fit, show, simulate

#: Each instrument's R² with the loading.
STRENGTHS = (0.5, 0.03, 0.0)


def draw(design: dict, rng: np.random.Generator) -> dict[str, bool]:
    """Whether one fit misses, and whether it warns."""
    data = datasets.simulate_panel(**design, seed=rng)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", FactorImputeWarning)
        fit = plain_fit("y ~ treat | w1 + w2", data)
    missed = not covers(fit.aggregate("overall"), data.attrs["att"]).all()
    return {"Misses": missed, "Warns": bool(seen), "Misses in silence": missed and not seen}


def main(argv: list[str] | None = None) -> None:
    """Run the study."""
    args = parser(__doc__).parse_args(argv)
    designs = {
        ("400 units", r2): {"n_units": 400, "instrument_noise": np.sqrt(1 / r2 - 1) if r2 else 1e4}
        for r2 in STRENGTHS
    }
    designs["1,000 units, no factor", "-"] = {"n_factors": 0}
    rows = []
    for (name, r2), design in designs.items():
        draws = simulate(name, partial(draw, design), 500, args)
        rows.append({"Design": name, "R²": r2} | {key: percent(draws[key]) for key in draws})
    show("QLD fits, in percent", rows)


if __name__ == "__main__":
    main()
