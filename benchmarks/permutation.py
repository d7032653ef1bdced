"""The permutation test's size and power, with one treated unit on real panels."""

import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from factorimpute import FactorImputeWarning

from .common import parser, percent, plain_fit, show
from .real_panels import SMALLER, read

#: Forecasts would cost each of the ratio's refits several more.
STATISTICS = {"effect": {}, "ratio": {"placebos": "held_out"}}
N_UNITS, N_PERIODS = 50, 24
#: The planted effect, in root mean squared errors of the estimate on that panel.
PLANTED = 2


def panels(folder: Path) -> Iterator[tuple[str, pd.DataFrame]]:
    """Units × periods outcomes, with no real treatment."""
    smoking = read(folder, "smoking").query("State != 'California'")
    yield (
        "Cigarettes, states",
        smoking.pivot(index="State", columns="Year", values="PacksPerCapita"),
    )
    yield (
        "Wages, states",
        read(folder, "cps").pivot(index="state", columns="year", values="log_wage"),
    )
    for name, (title, _) in SMALLER.items():
        yield title, read(folder / "untreated", name).pivot(index="id", columns="time", values="y")


def fake_laws(wide: pd.DataFrame, method: str, n_laws: int, seed: int) -> pd.DataFrame:
    """Each unit is treated in turn, for the last quarter of the panel's last periods."""
    wide = wide.iloc[:, -N_PERIODS:].dropna().sample(frac=1, random_state=seed).iloc[:N_UNITS]
    unit, time = np.indices(wide.shape).reshape(2, -1)
    data = pd.DataFrame({"id": unit, "time": time, "y": wide.to_numpy().ravel()})
    late = time >= round(0.75 * wide.shape[1])
    laws = [data.assign(treat=late & (unit == i)) for i in range(min(n_laws, len(wide)))]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FactorImputeWarning)
        null = [plain_fit("y ~ treat", law, method=method) for law in laws]
        effect = PLANTED * np.sqrt(np.mean([fit.att**2 for fit in null]))
        planted = [
            plain_fit("y ~ treat", law.assign(y=law["y"] + effect * law["treat"]), method=method)
            for law in laws
        ]
        return pd.DataFrame(
            {
                f"{kind}, {statistic}": [
                    f.test_permutation(statistic, **options).pvalue <= 0.05 for f in fits
                ]
                for kind, fits in {"Size": null, "Power": planted}.items()
                for statistic, options in STATISTICS.items()
            }
        )


def main(argv: list[str] | None = None) -> None:
    """Run the study."""
    options = parser(__doc__)
    options.add_argument("--data", type=Path, required=True, help="the folder of reference data")
    options.add_argument("--method", default="ridge")
    args = options.parse_args(argv)
    chosen = dict(islice(panels(args.data), 1 if args.quick else None))
    n_laws = 1 if args.quick else args.draws or N_UNITS
    done = Parallel(1 if args.quick else args.jobs)(
        delayed(fake_laws)(wide, args.method, n_laws, args.seed) for wide in chosen.values()
    )
    rejected = dict(zip(chosen, done, strict=True)) | {"All": pd.concat(done)}
    rows = [
        {"Panel": name, "Laws": len(laws)} | {column: percent(laws[column]) for column in laws}
        for name, laws in rejected.items()
    ]
    show("Rejections at 5%, in percent", rows)


if __name__ == "__main__":
    main()
