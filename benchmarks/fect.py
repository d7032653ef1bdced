"""R's fect beside the same estimators here, on two real panels. `speed` runs it."""

import shutil
import subprocess
import time
import warnings
from pathlib import Path

from factorimpute import FactorImputeWarning

from .common import plain_fit, show
from .real_panels import read

#: Each panel's unit, period, outcome and treatment.
PANELS = {
    "turnout": ("abb", "year", "turnout", "policy_edr"),
    "smoking": ("State", "Year", "PacksPerCapita", "treated"),
}
#: For each of fect's methods, its number of factors and the options that give it here.
METHODS = {
    "fe": (0, {"method": "twfe"}),
    "gsynth": (2, {"method": "pca", "n_factors": 2}),
    "ife": (2, {"method": "pca", "n_factors": 2, "control": "notyet"}),
}
#: fect's default number of bootstrap draws.
DRAWS = 200

_SCRIPT = """
a <- commandArgs(TRUE)
data <- read.csv(a[1])
loadNamespace("fect")
set.seed(0)
seconds <- system.time(fit <- fect::fect(
    data = data, index = a[2:3], Y = a[4], D = a[5], method = a[6], r = as.integer(a[7]),
    CV = FALSE, se = TRUE, nboots = as.integer(a[8]), parallel = FALSE
))[["elapsed"]]
cat("\\n", seconds, fit$att.avg, "\\n")
"""


def _r(code: str, *arguments: object) -> subprocess.CompletedProcess[str]:
    command = ["Rscript", "-e", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def race(folder: Path | None, quick: bool) -> None:
    """Print both packages' seconds and overall effects, or why fect cannot be run."""
    found = shutil.which("Rscript") and _r('cat(format(packageVersion("fect")))')
    if not found or found.returncode:
        print("\nfect is not timed: there is no Rscript on the PATH that has the package.")
        return
    if folder is None:
        print("\nfect is not timed: pass --data with the folder of reference data.")
        return
    rows = []
    for name, columns in list(PANELS.items())[: 1 if quick else None]:
        data, (unit, period, outcome, treatment) = read(folder, name), columns
        for method, (n_factors, options) in METHODS.items():
            seconds = []
            for _ in range(3):
                start = time.perf_counter()
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", FactorImputeWarning)
                    fit = plain_fit(
                        f"{outcome} ~ {treatment}", data, unit=unit, time=period, **options
                    )
                    fit.aggregate("event", placebos="fitted").conf_int()
                seconds.append(time.perf_counter() - start)
            path, draws = folder / f"{name}.csv.gz", 5 if quick else DRAWS
            if (run := _r(_SCRIPT, path, *columns, method, n_factors, draws)).returncode:
                raise RuntimeError(f"fect failed on {name} with {method}: {run.stderr}")
            theirs, effect = map(float, run.stdout.split()[-2:])
            times = {"fimp (s)": f"{min(seconds):.2g}", "fect": f"{theirs / min(seconds):,.0f}×"}
            effects = {"Effect": f"{fit.att:.4g}", "fect's": f"{effect:.4g}"}
            rows.append({"Panel": name, "Method": method} | times | effects)
    show(f"fect {found.stdout} with its bootstrap, as a multiple of the time here", rows)
