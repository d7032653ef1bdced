"""Tables 1 and 2 of Brown, Butts and Westerlund (2023)."""

from functools import partial
from typing import Any

import numpy as np

from factorimpute import datasets, proxy_event_study

from .common import bias_and_mse, errors, parser, plain_fit, show, simulate, triple

#: Their bias and mean squared error in periods 7, 8 and 9, by (table, indirect effect).
PUBLISHED = {
    (1, False): {
        "OLS": ((-0.00, -0.02, -0.03), (1.06, 4.17, 9.32)),
        "OLS with covariates": ((-0.01, -0.01, -0.01), (0.54, 1.85, 3.92)),
        "CCE": ((-0.01, -0.02, -0.03), (0.58, 1.07, 1.72)),
    },
    (1, True): {
        "OLS": ((0.01, 0.02, 0.03), (1.07, 4.20, 9.38)),
        "OLS with covariates": ((-4.19, -4.28, -4.35), (18.21, 20.31, 23.07)),
        "CCE": ((-0.02, -0.03, -0.04), (0.57, 1.07, 1.69)),
    },
    (2, False): {
        "OLS": ((4.00, 8.00, 12.00), (17.07, 68.09, 153.23)),
        "OLS with covariates": ((4.01, 8.01, 12.02), (16.59, 66.08, 148.37)),
        "CCE": ((-0.03, -0.06, -0.06), (1.17, 2.26, 3.55)),
    },
    (2, True): {
        "OLS": ((4.00, 8.01, 12.01), (17.10, 68.44, 153.96)),
        "OLS with covariates": ((-0.19, 3.71, 7.63), (0.68, 15.76, 62.27)),
        "CCE": ((-0.06, -0.06, -0.06), (1.20, 2.36, 3.64)),
    },
}


def _draw(gap: float, indirect: bool, rng: np.random.Generator) -> dict[Any, float]:
    data = datasets.simulate_cce(loading_gap=gap, indirect=indirect, seed=rng)
    event_study = partial(proxy_event_study, data=data, window=(-5, 1), hold_policy=True)
    fits = {
        "OLS": event_study("y ~ treat"),
        "OLS with covariates": event_study("y ~ treat + x1 + x2"),
        "CCE": plain_fit("y ~ treat + x1 + x2", data, method="cce", effects="none"),
    }
    return errors(fits, [data.attrs["att"]] * 3)


def main(argv: list[str] | None = None) -> None:
    """Run the study."""
    args = parser(__doc__).parse_args(argv)
    rows = []
    for (table, indirect), published in PUBLISHED.items():
        draws = simulate(f"Table {table}", partial(_draw, table - 1, indirect), 500, args)
        for name, (bias, mse) in published.items():
            case = {"Table": table, "Indirect": "yes" if indirect else "no", "Estimator": name}
            theirs = {"Their bias": triple(bias), "Their MSE": triple(mse)}
            rows.append(case | bias_and_mse(draws[name]) | theirs)
    show(f"The total effect in periods 7, 8 and 9, {len(draws)} draws", rows)


if __name__ == "__main__":
    main()
