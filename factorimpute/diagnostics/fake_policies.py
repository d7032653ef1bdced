"""Giving fake policies to untreated cells, where the true effect is known to be zero."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ..exceptions import InputError
from ..factors.base import FirstStage
from ..factors.registry import OPTIONS
from ..imputation.solution import FAILURES, solve
from ..inference.estimates import ANALYTIC, reference_df
from ..inference.fitted import Fitted
from ..inference.resampling import numbered
from ..panel.blocks import Block
from ..panel.core import Panel
from ..reading.log import Log
from ..reading.units.timing import first_true
from ..sample.defaults import first_stage
from ..sample.screening import keep_variables
from ..tools import parallel
from ..tools.checks import choice, flag
from ..tools.linalg import Array

#: Cut-offs to integrate over. The logistic's tails beyond them hold less than 1e-12.
_CUTOFFS = np.linspace(-35, 35, 281)
#: From a panel to an overall effect and the ends of its 95% interval.
Estimator = Callable[[Panel], Sequence[float]]
#: At least this many clusters stay untreated in a fake policy, since fewer hardly show their noise.
LEAST_CONTROLS = 5
#: What an attempt at a fit gives.
_RESULTS = ("estimate", "lower", "upper", "failure")


@dataclass(frozen=True)
class Adoption:
    """The `n_adopters` most eager clusters adopt, and each draws its own cohort.

    A cluster's eagerness is its `lean` plus a logistic shock. An assignment gives each cluster's
    first treated period, which is `never` for the rest.
    """

    n_clusters: int
    n_adopters: int
    cohorts: Array
    #: The chance of each cohort, among adopters.
    chances: Array
    never: int

    @property
    def n_assignments(self) -> int:
        """The number of different ones."""
        n_timings = len(np.unique(self.cohorts)) ** self.n_adopters
        return math.comb(self.n_clusters, self.n_adopters) * n_timings

    def draw(self, lean: Array | float, rng: np.random.Generator) -> Array:
        """One assignment."""
        eagerness = rng.logistic(size=self.n_clusters) + lean
        timing = rng.choice(self.cohorts, self.n_adopters, p=self.chances)
        return self._starts(np.argsort(-eagerness)[: self.n_adopters], timing)

    def every(self, lean: Array | float) -> Iterator[tuple[int, Array, float]]:
        """Each assignment, after the number of its set of adopters and before its probability."""
        cohorts, codes = np.unique(self.cohorts, return_inverse=True)
        chances = np.bincount(codes, self.chances)
        sets = itertools.combinations(range(self.n_clusters), self.n_adopters)
        for number, adopters in enumerate(sets):
            chance = self._chance(np.isin(np.arange(self.n_clusters), adopters), lean)
            for timing in itertools.product(range(len(cohorts)), repeat=self.n_adopters):
                at = list(timing)
                yield number, self._starts(list(adopters), cohorts[at]), chance * chances[at].prod()

    def _starts(self, adopters: Array | list[int], timing: Array) -> Array:
        start = np.full(self.n_clusters, self.never)
        start[adopters] = timing
        return start

    def _chance(self, adopts: Array, lean: Array | float) -> float:
        """∫ P(every adopter's eagerness is above x) dP(no other's is above x).

        With logistic shocks, the derivative of log P(a cluster's is below x) is P(it is above x).
        """
        distance = _CUTOFFS[:, None] - np.broadcast_to(lean, self.n_clusters)
        above, below = stats.logistic.sf(distance), stats.logistic.cdf(distance)
        density = below[:, ~adopts].prod(axis=1) * above[:, ~adopts].sum(axis=1)
        return float(above[:, adopts].prod(axis=1) @ density * (_CUTOFFS[1] - _CUTOFFS[0]))


class Rule(NamedTuple):
    """What adoption follows."""

    name: str
    #: One value for each cluster, or None for pure chance.
    values: Array | None
    #: The baseline variables that the fits are denied.
    hidden: tuple[str, ...] = ()

    @property
    def lean(self) -> Array | float:
        """What it adds to each cluster's log odds of adopting."""
        return 0.0 if self.values is None else self.values


class Policy(NamedTuple):
    """One fake policy."""

    rule: Rule
    #: Each cluster's first treated period, or its row of `Experiment.spells`.
    start: Array
    #: Its share of the study.
    weight: float
    #: Its number among the independent cases. Listed policies with the same adopters share one.
    case: int


@dataclass(frozen=True)
class Method:
    """One of this package's estimators, with its options."""

    stage: FirstStage
    baseline: bool
    notyet: bool | None
    cov_type: str

    @classmethod
    def of(cls, options: Any, cov_type: str = "robust") -> "Method":
        """From a method's name, a first stage, or a dict of options."""
        options = dict(options) if isinstance(options, Mapping) else {"method": options}
        allowed = ["method", "baseline", "control", "cov_type", *OPTIONS]
        for key in options:
            choice("An option of a placebo study's method", key, allowed)
        options = dict.fromkeys(allowed) | {"cov_type": cov_type} | options
        baseline, control, cov_type = options["baseline"], options["control"], options["cov_type"]
        stage = first_stage(options)
        if baseline is None:
            baseline = stage.uses_baseline and not stage.usually_without_baseline
        if flag("baseline", baseline) and not stage.uses_baseline:
            raise InputError(f"{stage.name} takes no terms after '|'.")
        notyet = (
            None if control is None else choice("control", control, ("never", "notyet")) == "notyet"
        )
        return cls(stage, baseline, notyet, choice("cov_type", cov_type, ANALYTIC))

    def fitted(self, panel: Panel) -> Fitted:
        """Both stages."""
        design, names = panel.design, panel.names
        if names.baseline and not self.baseline:
            panel = keep_variables(panel, replace(names, baseline=()))
        design = replace(design, notyet=self.notyet or None)
        if self.stage.needs_twoway:
            design = design.with_twoway()
        solution = solve(self.stage, replace(panel, design=design))
        return Fitted.of(solution, Log(), self.stage, self.cov_type)

    def __call__(self, panel: Panel) -> Sequence[float]:
        """The overall effect and its interval."""
        effect = self.fitted(panel).overall
        half_width = stats.t.isf(0.025, reference_df(effect.df[0])) * np.sqrt(
            effect.covariance[0, 0]
        )
        return effect.values[0], effect.values[0] - half_width, effect.values[0] + half_width


@dataclass(frozen=True)
class Experiment:
    """A panel in which nothing is treated, and the policies to pretend on it."""

    #: Its clusters are numbered from 0.
    panel: Panel
    adoption: Adoption
    #: If treatment switches off: the paths of its status, which adopters draw in place of cohorts.
    spells: Array | None = None

    @classmethod
    def of(cls, panel: Panel, cohorts: Any, sizes: Any, share: float) -> "Experiment":
        """`share` of the clusters adopt, but at least one, and at least five do not."""
        panel, n_clusters = numbered(panel)
        n_adopters = int(np.clip(round(share * n_clusters), 1, n_clusters - LEAST_CONTROLS))
        chances = np.divide(sizes, np.sum(sizes))
        never = panel.design.n_periods
        return cls(panel, Adoption(n_clusters, n_adopters, np.array(cohorts), chances, never))

    def with_spells(self, spells: Array, sizes: Array) -> "Experiment":
        """The same adopters, who draw one of some paths of the status in proportion to `sizes`."""
        rows, chances = np.arange(len(spells)), sizes / sizes.sum()
        adoption = replace(self.adoption, cohorts=rows, chances=chances, never=len(spells))
        return replace(self, adoption=adoption, spells=spells)

    def rule(
        self, name: str, values: Callable[[Block], Array], hidden: tuple[str, ...] = ()
    ) -> Rule:
        """Adoption by the standardised rank of the clusters' means of a variable."""
        blocks = self.panel.blocks()
        clusters = np.concatenate([block.clusters for block in blocks])
        by_unit = np.concatenate([values(block) for block in blocks])
        ranks = stats.rankdata(np.bincount(clusters, by_unit) / np.bincount(clusters))
        return Rule(name, (ranks - ranks.mean()) / (ranks.std() or 1), hidden)

    def baseline_rules(self, hide: bool) -> list[Rule]:
        """One for each baseline variable."""
        names = self.panel.names.baseline
        return [
            self.rule(name, partial(_baseline, j), (name,) if hide else ())
            for j, name in enumerate(names)
        ]

    def treated(self, policy: Policy) -> Panel:
        """The panel under a fake policy."""
        panel, start, hidden = self.panel, policy.start, policy.rule.hidden
        if hidden:
            shown = tuple(name for name in panel.names.baseline if name not in hidden)
            panel = keep_variables(panel, replace(panel.names, baseline=shown))
        status = None
        if self.spells is not None:
            status = np.pad(self.spells, ((0, 1), (0, 0)))[start]
            start = first_true(status)
        cohorts = np.unique(start[start < panel.design.n_periods])
        design = replace(panel.design, cohorts=tuple(cohorts.tolist()))
        assign = partial(_assign, start, status, panel.names.cluster is not None)
        fake = panel.map(assign, design=design, quiet=True)
        return fake if status is None else fake.recounted()

    def lists_all(self, rules: Sequence[Rule], draws: int) -> bool:
        """Whether fitting every assignment under every rule takes no more than `draws` fits."""
        return self.adoption.n_assignments * len(rules) <= draws

    def run(
        self,
        methods: Mapping[str, Estimator],
        rules: Sequence[Rule],
        draws: int,
        seed: int,
        n_jobs: int | None,
        progress: bool,
    ) -> pd.DataFrame:
        """One row for each policy and method."""
        policy: Callable[[int], Policy] = partial(self._drawn, rules, draws, seed)
        if self.lists_all(rules, draws):
            policies = [
                Policy(rule, start, chance / len(rules), case)
                for rule in rules
                for case, start, chance in self.adoption.every(rule.lean)
            ]
            policy = policies.__getitem__
            draws = len(policies)
        batch = partial(self._batch, methods, policy)
        rows = parallel.run(batch, draws, "Placebo study", n_jobs, progress)
        columns = ["draw", "rule", "method", *_RESULTS, "weight", "case"]
        return pd.DataFrame([row for batch in rows for row in batch], columns=columns)

    def _drawn(self, rules: Sequence[Rule], draws: int, seed: int, draw: int) -> Policy:
        """The draws take the rules in turn."""
        rule = rules[draw % len(rules)]
        start = self.adoption.draw(rule.lean, parallel.generator(seed, draw))
        return Policy(rule, start, 1 / draws, draw)

    def _batch(
        self, methods: Mapping[str, Estimator], policy_of: Callable[[int], Policy], draws: range
    ) -> list[Any]:
        rows = []
        for draw in draws:
            policy = policy_of(draw)
            panel = self.treated(policy)
            rule, _, weight, case = policy
            fits = {name: _attempt(method, panel) for name, method in methods.items()}
            rows.append([(draw, rule.name, name, *fit, weight, case) for name, fit in fits.items()])
        return rows


def _attempt(method: Estimator, panel: Panel) -> tuple[Any, ...]:
    try:
        return *method(panel), ""
    except FAILURES as error:
        return np.nan, np.nan, np.nan, str(error)


def _baseline(position: int, block: Block) -> Array:
    return block.baseline[:, position]


def _assign(start: Array, status: Array | None, clustered: bool, block: Block) -> list[Block]:
    """`start` and `status` have a row for each cluster."""
    own = start[block.clusters]
    blocks = []
    for cohort in np.unique(own).tolist():
        part = block.take(np.flatnonzero(own == cohort), cohort=cohort)
        spells = None if status is None or part.never_treated else status[part.clusters]
        blocks.append(replace(part, status=spells, clusters=part.clusters if clustered else None))
    return blocks
