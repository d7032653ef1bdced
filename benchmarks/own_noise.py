"""Coverage with one treated unit on real panels, by how noisy that unit is before treatment."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from factorimpute import FactorImputeWarning

from .common import covers, parser, percent, plain_fit, show

METHODS = ["twfe", "ridge", "pca", "cce"]
THIRDS = ["Quietest third", "Middle third", "Noisiest third"]
N_UNITS, N_PERIODS = 50, 20


def fake_laws(path: Path, n_laws: int, seed: int) -> list[dict]:
    """Some units of one panel are treated in turn, for the last quarter of its last periods."""
    wide = pd.read_csv(path).pivot(index="id", columns="time", values="y").iloc[:, -N_PERIODS:]
    wide = wide.dropna().sample(frac=1, random_state=seed).iloc[:N_UNITS]
    start = round(0.75 * wide.shape[1])
    noise = (wide - wide.mean()).iloc[:, :start].diff(axis=1).std(axis=1)
    third = pd.qcut(noise.rank(method="first"), 3, THIRDS)
    data, rows = wide.set_axis(np.arange(wide.shape[1]), axis=1), []
    data = data.rename_axis(columns="time").stack().rename("y").reset_index()
    for unit in wide.index[:n_laws]:
        law = data.assign(treat=(data["id"] == unit) & (data["time"] >= start))
        for method in METHODS:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FactorImputeWarning)
                effect = plain_fit("y ~ treat", law, method=method).aggregate("overall")
            rows.append(
                {"method": method, "third": third[unit], "covers": covers(effect, 0).item()}
            )
    return rows


def main(argv: list[str] | None = None) -> None:
    """Run the study."""
    options = parser(__doc__)
    options.add_argument("--data", type=Path, required=True, help="the folder of reference data")
    args = options.parse_args(argv)
    paths = sorted((args.data / "untreated").glob("*.csv.gz"))[: 1 if args.quick else None]
    n_laws = 1 if args.quick else args.draws or N_UNITS
    done = Parallel(1 if args.quick else args.jobs)(
        delayed(fake_laws)(path, n_laws, args.seed) for path in paths
    )
    laws = pd.DataFrame([row for rows in done for row in rows])
    rows = [
        {"Method": method.upper().replace("RIDGE", "Ridge"), "All": percent(own["covers"])}
        | {third: percent(own["covers"][own["third"] == third]) for third in THIRDS}
        for method, own in laws.groupby("method", sort=False)
    ]
    show(f"Coverage in percent, over {len(laws) // len(METHODS)} fake laws", rows)


if __name__ == "__main__":
    main()
