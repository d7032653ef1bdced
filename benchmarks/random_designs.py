"""Whole study designs drawn at random, in which the model holds and the true effect is zero.

A design fixes who is treated when, which cells are seen, the weights, the clusters and each unit's
noise level. A draw from it has new errors, loadings, instruments and covariates.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .common import PLAIN

METHODS = ["twfe", "qld", "ridge", "pca", "cce"]
#: The options that need a first stage for any pattern of cells, which CCE is not.
PATTERNS = ["gaps", "entry", "attrition", "later adopters", "spells", "regions"]
OTHERS = ["covariates", "anticipation", "weights", "clusters", "persistent", "unequal noise"]
_CHANCE = 0.3
#: Far enough above zero for percentages.
_LEVEL = 50
#: The options that give each cell its own weight. Each has half that chance.
BY_CELL = ["changing weights", "individuals"]
#: A lone treated unit with 30 times the typical control's weight, or a thirtieth of it.
FAR = ["far larger", "far smaller"]
#: Options that are added to a design afterwards: Poisson counts with multiplicative effects, a
#: cycle of three periods that differs by unit, and intervals for the treated units' own effects.
ADDED = ["counts", "season", "conditional"]
_SEASON = 3
#: Period effects by a unit's parity as well as by its region, and among individuals by their race.
TERMS = "several terms"
#: Outcomes with few values: 0 or 1 with 2% of ones, and a score from 1 to 5 that seldom moves.
COARSE = ["rare events", "rounded score"]
#: A call that has only the options which describe the data, so that the fit decides the others.
BARE = "no options"
#: A log-normal dose whose effect differs by unit, Callaway and Sant'Anna's estimator, a second
#: outcome, and 20 × 20 clusters that both carry shocks.
FOR_REFEREES = DOSE, CS, OUTCOMES, TWO_WAY = ["dose", "cs", "two outcomes", "two-way clusters"]
_SIDE = 20
_DESCRIBE_DATA = ("absorb", "anticipation", "weights", "panel", "cluster", "exposure")


@dataclass(frozen=True)
class Design:
    """Arrays have a row for each unit, treated units first, and a column for each period."""

    method: str
    features: frozenset[str]
    n_treated: int
    n_controls: int
    n_factors: int
    instrumented: bool
    persistence: float
    #: The treated units' mean loading, in standard deviations above the controls'.
    loading_gap: float
    start: np.ndarray
    treated: np.ndarray
    seen: np.ndarray
    region: np.ndarray
    cluster: np.ndarray
    weight: np.ndarray
    noise: np.ndarray
    #: Units × periods: each cell's size relative to its unit's.
    growth: np.ndarray
    second_cluster: np.ndarray | int = 0

    def call(self) -> tuple[str, dict[str, Any]]:
        """The formula and the options of `fimp`."""
        has = self.features.__contains__
        treatment = "amount" if has(DOSE) else "treat" if has("spells") else "cohort(start)"
        formula = f"{'other + ' * has(OUTCOMES)}y ~ {treatment}"
        formula += " + age" * has("individuals")
        formula += " + x" * has("covariates") + " | w1 + w2 + w3" * self.instrumented
        options: dict[str, Any] = {**PLAIN, "method": self.method, "missing": "keep"}
        if self.method in ("qld", "pca"):
            options["n_factors"] = self.n_factors
        for feature, option in {
            "later adopters": {"control": "notyet"},
            "spells": {"carryover": 1},
            "regions": {"absorb": "region:time"},
            "anticipation": {"anticipation": 1},
            "weights": {"weights": "weight"},
            "changing weights": {"weights": "weight"},
            "individuals": {"panel": False},
            "clusters": {"cluster": "cluster"},
            TWO_WAY: {"cluster": ["cluster", "second_cluster"]},
            "counts": {"effects": "multiplicative"},
            "exposure": {"exposure": "exposure"},
            "season": {"season": _SEASON},
            "conditional": {"cov_type": "conditional"},
        }.items():
            options |= option if has(feature) else {}
        if has(TERMS):
            options["absorb"] = "region:time + odd:time" + " + race:time" * has("individuals")
        if has(BARE):
            options = {name: value for name, value in options.items() if name in _DESCRIBE_DATA}
        return formula, options

    def sample(self, rng: np.random.Generator) -> pd.DataFrame:
        """One panel."""
        n_units, n_periods = self.seen.shape
        time = np.arange(n_periods)
        factors = np.array([4 * time / n_periods + np.sin(time), 1.5 * np.cos(2 * time)])
        factors = factors[: self.n_factors]
        gap = self.loading_gap * (np.arange(n_units) < self.n_treated)
        loadings = 1.5 + gap[:, None] + rng.normal(size=(n_units, self.n_factors))
        instruments = 0.5 * rng.normal(size=(n_units, 3))
        if self.n_factors:
            instruments += loadings[:, np.arange(3) % self.n_factors]
        errors = self._errors(rng, n_units)
        if "clusters" in self.features:
            errors = (errors + self._errors(rng, n_units)[self.cluster]) / np.sqrt(2)
        if TWO_WAY in self.features:
            errors = errors + self._errors(rng, _SIDE)[self.second_cluster] / np.sqrt(2)
        x = rng.normal(size=self.seen.shape)
        x += (
            np.array([-1, 1.5])[: self.n_factors] + 0.5 * rng.normal(size=loadings.shape)
        ) @ factors
        period_effects = rng.normal(size=(self.region.max() + 1, n_periods))[self.region]
        if TERMS in self.features:
            period_effects += rng.normal(size=(2, n_periods))[np.arange(n_units) % 2]
        y = rng.normal(size=(n_units, 1)) + loadings @ factors + self.noise[:, None] * errors
        y += 0.5 * x * ("covariates" in self.features)
        if "season" in self.features:
            y += 2 * rng.normal(size=(n_units, _SEASON))[:, time % _SEASON]
        period_effects *= self.method != "cce"
        y, exposure = (y + period_effects + _LEVEL, self.growth)
        if "counts" in self.features:
            y, exposure = self._counts(y - period_effects, period_effects, rng)
        if "rare events" in self.features:
            y = 1.0 * (rng.random(y.shape) < 0.02)
        if "rounded score" in self.features:
            y = np.clip(np.round(rng.normal(3, 1, (n_units, 1)) + 0.15 * errors), 1, 5)
        by_unit = {
            "id": np.arange(n_units),
            "start": np.where(self.start < n_periods, self.start, np.nan),
            "odd": np.arange(n_units) % 2,
            "region": self.region,
            "cluster": self.cluster,
            **{f"w{j + 1}": values for j, values in enumerate(instruments.T)},
        }
        unit, period = np.nonzero(self.seen)
        rank = rng.uniform(size=(n_units, 1))
        dose = rank + 0.5 * rng.uniform(size=y.shape)
        by_unit["skewed"] = stats.lognorm.ppf(rank[:, 0], 1)
        by_cell = {"y": y, "exposure": exposure, "dose": dose, "x": x, "treat": self.treated}
        if self.features & {*FOR_REFEREES}:
            by_unit["second_cluster"] = np.broadcast_to(self.second_cluster, n_units)
            by_cell["other"] = np.where(rng.random(y.shape) < 0.05, np.nan, y + x)
            by_cell["amount"] = self.treated * by_unit["skewed"][:, None] * (0.5 + dose - rank)
        if DOSE in self.features and self.n_treated >= 10:  # Fewer are no sample of a population.
            by_cell["y"] = y + by_cell["amount"] * 0.5 * rng.normal(size=(n_units, 1))
        by_cell["weight"] = self.weight[:, None] * self.growth
        cells = pd.DataFrame(
            {name: values[unit] for name, values in by_unit.items()}
            | {name: values[unit, period] for name, values in by_cell.items()}
            | {"time": period}
        )
        return self._people(cells, rng) if "individuals" in self.features else cells

    def _counts(
        self, rates: np.ndarray, period_effects: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Counts and exposures. Units' mean counts run from about 20 to 20,000."""
        sizes = np.exp(2.5 + 1.5 * np.random.default_rng(len(rates)).normal(size=(len(rates), 1)))
        exposure = np.exp(0.2 * rng.normal(size=rates.shape) * ("exposure" in self.features))
        means = sizes * exposure * np.exp(0.2 * period_effects) * np.maximum(rates, 0)
        return 1.0 * rng.poisson(means), exposure

    def _people(self, cells: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        """About 15 in a cell. Their age matters, and rises where there is treatment."""
        sizes = 1 + rng.poisson(14 * self.growth[self.seen])
        people = cells.loc[cells.index.repeat(sizes)].reset_index(drop=True)
        age = people["treat"] + rng.normal(size=len(people))
        people = people.assign(age=age, y=people["y"] + age + 2 * rng.normal(size=len(people)))
        if TERMS in self.features:
            people["race"] = 1 * (rng.random(len(people)) < 0.3 + 0.3 * people["treat"])
            people["y"] += people["race"] * 2 * np.sin(people["time"])
        return people

    def _errors(self, rng: np.random.Generator, n_rows: int) -> np.ndarray:
        """An AR(1) that starts from one shock. With persistence 1 it is a random walk."""
        errors = rng.normal(size=(n_rows, self.seen.shape[1]))
        for t in range(1, errors.shape[1]):
            errors[:, t] += self.persistence * errors[:, t - 1]
        return errors / np.sqrt(1 + 2 * self.persistence)


def random_design(rng: np.random.Generator, n_units: int | None = None) -> Design:
    """Each side has 5 to 200 units, but one design in five has only 1 to 3 treated units."""
    method = str(rng.choice(METHODS))
    possible = OTHERS if method == "cce" else PATTERNS + OTHERS
    features = frozenset(name for name in possible if rng.random() < _CHANCE)
    n_treated, n_controls = np.exp(rng.uniform(np.log(5), np.log(200), 2)).round().astype(int)
    n_treated = rng.choice([1, 1, 2, 3]) if rng.random() < 0.2 else n_treated
    n_controls = n_controls if n_units is None else n_units - n_treated
    n_units, n_periods = n_treated + n_controls, rng.integers(10, 17)
    persistence = rng.choice([0.5, 0.8, 1.0]) * ("persistent" in features)
    n_factors = 0 if method == "twfe" else 1 + (rng.random() < 0.3)
    if method == "cce":
        n_factors = min(n_factors, 1 + ("covariates" in features))
    # Plain principal components assume errors that do not persist.
    needs_instruments = method == "qld" or (method == "pca" and persistence > 0)
    instrumented = needs_instruments or (method != "cce" and rng.random() < 0.5)
    loading_gap = rng.choice([0, 0.5, 1]) * (method != "ridge" or instrumented)

    cluster = _clusters(rng, n_treated, n_controls)
    start = _starts(rng, features, cluster, n_treated, n_periods)
    time = np.arange(n_periods)
    length = rng.integers(1, 4, n_units) if "spells" in features else np.full(n_units, n_periods)
    treated = (time >= start[:, None]) & (time < (start + length)[:, None])
    weight = np.exp(rng.normal(size=n_units)) if "weights" in features else np.ones(n_units)
    noise = weight ** -rng.choice([0, 0.5])  # Sampling noise may fall with a unit's size.
    if "unequal noise" in features:
        noise = noise * np.exp(0.4 * rng.normal(size=n_units))
    seen = _seen(rng, features, start, n_periods)
    regions = _regions(rng, n_treated, n_controls) * ("regions" in features)
    by_cell = frozenset(name for name in BY_CELL if rng.random() < _CHANCE / 2)
    growth = np.exp(0.2 * rng.normal(size=seen.shape).cumsum(axis=1) * bool(by_cell))
    return Design(
        method,
        features | by_cell,
        int(n_treated),
        int(n_controls),
        int(n_factors),
        bool(instrumented),
        float(persistence),
        float(loading_gap),
        start,
        treated,
        seen,
        regions,
        cluster,
        weight,
        noise,
        growth,
    )


def far_design(rng: np.random.Generator, kind: str) -> Design:
    """One treated unit of a far size, and 30 or more controls. Noise may fall with size."""
    excluded = {"later adopters", "clusters", "individuals"}
    while (
        (design := random_design(rng)).n_treated > 1
        or design.n_controls < 30
        or design.features & excluded
    ):
        pass
    weight = np.append(
        30.0 if kind == FAR[0] else 1 / 30, np.exp(0.5 * rng.normal(size=design.n_controls))
    )
    sampling = rng.choice([0, 0.5, 1])
    features = design.features - {"unequal noise"} | {"weights", kind}
    return replace(
        design, features=features, weight=weight, noise=np.sqrt(1 - sampling + sampling / weight)
    )


def with_additions(rng: np.random.Generator) -> Design:
    """A design with at least one of the `ADDED` options."""
    design, added = random_design(rng), set()
    while not added:
        added = {name for name in ADDED if rng.random() < 0.5}
    if "counts" in added:  # Individuals' covariates are refused under multiplicative effects.
        added |= {"exposure"} if rng.random() < 0.5 else set()
        design = replace(design, features=design.features - {"individuals"})
    return replace(design, features=design.features | added)


def with_several_terms(rng: np.random.Generator) -> Design:
    """A design with regions, and with further absorbed terms."""
    while "regions" not in (design := random_design(rng)).features:
        pass
    return replace(design, features=design.features | {TERMS})


def with_coarse_outcome(rng: np.random.Generator, kind: str) -> Design:
    """A design for ridge whose outcome has few values, and follows no factor."""
    while (design := random_design(rng)).method != "ridge" or "individuals" in design.features:
        pass
    return replace(design, features=design.features | {kind})


def for_referees(rng: np.random.Generator, kind: str) -> Design:
    """A design with one of `FOR_REFEREES`. Under two-way clusters, treatment goes with both."""
    while True:
        design = random_design(rng, _SIDE**2 if kind == TWO_WAY else None)
        unsuitable = {CS: design.n_factors > 0, TWO_WAY: "individuals" in design.features}
        if not unsuitable.get(kind):
            break
    design = replace(design, features=design.features | {kind})
    if kind != TWO_WAY:
        return replace(design, method="cs") if kind == CS else design
    first, second, own = rng.normal(size=(3, _SIDE, _SIDE))
    rows, columns = np.divmod(np.argsort(first[:, :1] + second[0] + own, axis=None), _SIDE)
    features = design.features | {"clusters"}
    return replace(design, features=features, cluster=rows, second_cluster=columns)


def _clusters(rng: np.random.Generator, n_treated: int, n_controls: int) -> np.ndarray:
    """About four units in each, but five or more clusters a side. Some mix the two sides."""

    def split(n_units: int) -> np.ndarray:
        n_clusters = max(n_units // 4, min(n_units, 5))
        return np.append(np.arange(n_clusters), rng.integers(n_clusters, size=n_units - n_clusters))

    if rng.random() < 0.25:
        return rng.permutation(split(n_treated + n_controls))
    return np.append(split(n_treated), n_treated + split(n_controls))


def _starts(
    rng: np.random.Generator,
    features: frozenset[str],
    cluster: np.ndarray,
    n_treated: int,
    n_periods: int,
) -> np.ndarray:
    """Up to three cohorts. With later adopters, most or all but one control adopt at the end."""
    n_units = len(cluster)
    cohorts = rng.choice(np.arange(6, n_periods - 2), rng.integers(1, 4))
    start = rng.choice(cohorts, n_units)
    start = start[cluster] if "clusters" in features else start
    start[n_treated:] = n_periods
    if "later adopters" in features:
        n_never = rng.choice([1, 2, (n_units - n_treated) // 2])
        start[n_treated : n_units - n_never] = n_periods - rng.integers(1, 3)
    return start


def _seen(
    rng: np.random.Generator, features: frozenset[str], start: np.ndarray, n_periods: int
) -> np.ndarray:
    """Flags of the cells in the data. The first and the last unit keep their last periods."""
    n_units, time = len(start), np.arange(n_periods)
    seen = rng.random((n_units, n_periods)) >= rng.uniform(0.05, 0.3) * ("gaps" in features)
    if "entry" in features:
        seen &= time >= (rng.integers(4, size=n_units) * (rng.random(n_units) < 0.6))[:, None]
    if "attrition" in features:
        leaves = rng.random(n_units) < rng.choice([0.3, 0.9])
        leaves[[0, -1]] = False
        seen &= time < np.where(leaves, rng.integers(6, n_periods, n_units), n_periods)[:, None]
    seen[[0, -1], 3:] = True
    return seen


def _regions(rng: np.random.Generator, n_treated: int, n_controls: int) -> np.ndarray:
    """Regions of unequal size, each with a control. The first unit shares the last one's."""
    n_regions = rng.integers(2, min(n_controls // 2, 8) + 1)
    region = rng.choice(n_regions, n_treated + n_controls, p=rng.dirichlet(np.ones(n_regions)))
    region[-n_regions:] = np.arange(n_regions)
    region[0] = region[-1]
    return region
