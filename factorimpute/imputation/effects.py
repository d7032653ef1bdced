"""A fit's effects in the outcome's units, with the forecasts of any other fits beside them.

A forecast placebo is the effect that another fit finds when treatment is taken to start earlier.
That earlier start is its *origin*. It lies `lead` periods before the real one, and the next
`horizon` periods are forecast from it. The effects themselves come from the origin with no lead,
which is the only one unless forecasts are asked for. See "Placebos" in docs/maths.md.

Under multiplicative effects each fit works on outcomes that it has divided by its own sizes. They
are scaled back here, so that whatever follows is in levels.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from ..factors.fit import Bias, FirstStageFit
from ..factors.masked.fit import MaskedFit
from ..panel.blocks import Block
from ..panel.core import Names, Panel
from ..panel.design import Design
from ..panel.scores import Scores, join
from ..tools.linalg import Array
from .imputer import Imputer, imputer_for


class Origin(NamedTuple):
    """One start of treatment, and the imputation that goes with it."""

    lead: int
    #: Its design's anticipation includes the lead.
    imputer: Imputer
    names: Names
    #: From one of the fit's blocks to what is left of it, since cells may lose their controls.
    restrict: Callable[[Block], Block] | None = None
    #: Where its first stage's parameters and moments start, among those of all the origins. An
    #: origin shares the fit's own first stage if that has not seen the cells that it forecasts.
    first_param: int = 0
    first_moment: int = 0
    has_own_stage: bool = True

    @property
    def design(self) -> Design:
        """The design with this start."""
        return self.imputer.design

    def view(self, block: Block) -> Block | None:
        """The block as this origin's fit has it, or None if its cohort starts too early."""
        if not (self.design.masked or block.never_treated or block.cohort in self.design.cohorts):
            return None
        return block if self.restrict is None else self.restrict(block)

    def panel(self, panel: Panel) -> Panel:
        """The fit's panel as this origin has it."""
        if not self.lead:
            return panel
        return panel.map(self._seen_units, design=self.design, names=self.names)

    def _seen_units(self, block: Block) -> list[Block]:
        view = self.view(block)
        return [] if view is None else view.keep(np.asarray(view.seen_cells.any(axis=1)))


@dataclass(frozen=True, eq=False)
class Imputation:
    """Each cell's effect or placebo, from the origin that it belongs to."""

    origins: tuple[Origin, ...]
    #: The leads that were asked for, if the placebos are forecasts, and why any has no origin.
    leads: range | None = None
    failures: Mapping[int, str] = field(default_factory=dict)

    @classmethod
    def of(cls, fit: FirstStageFit, panel: Panel, params: Array | None = None) -> Self:
        """Without forecasts, and by default at the first stage's solution."""
        return cls((Origin(0, imputer_for(fit, panel.design, params), panel.names),))

    @property
    def imputer(self) -> Imputer:
        """The fit's own."""
        return self.origins[0].imputer

    @property
    def design(self) -> Design:
        """The fit's own."""
        return self.imputer.design

    @cached_property
    def stages(self) -> list[Origin]:
        """The origins that a first stage was solved for."""
        return [origin for origin in self.origins if origin.has_own_stage]

    @cached_property
    def params(self) -> Array:
        """Those of all the first stages."""
        return np.concatenate([origin.imputer.params for origin in self.stages])

    @property
    def n_series(self) -> int:
        """The number of variables that are imputed."""
        return 1 + len(self.origins[0].names.covariates) * self.imputer.fit.imputes_covariates

    @cached_property
    def slopes(self) -> dict[tuple[int | None, int], int]:
        """Each slope's position in `params`, by (cohort or None, covariate).

        Indirect effects need each origin's, so their covariates are numbered on from the fit's own.
        """
        return {
            (cohort, j + (self.n_series - 1) * self.number(origin)): origin.first_param + position
            for origin in (self.origins if self.n_series > 1 else self.origins[:1])
            for (cohort, j), position in origin.imputer.fit.slopes.items()
        }

    def number(self, origin: Origin) -> int:
        """0 for the effects, and then 1, 2 and so on."""
        return origin.lead // self.leads.step if self.leads else 0

    def numbers(self, periods_ahead: Array) -> Array:
        """The origin of each cell that lies so many periods before its unit responds."""
        if self.leads is None:
            return np.zeros_like(periods_ahead)
        return np.maximum(-(-periods_ahead // self.leads.step), 0)

    def by_origin(self, block: Block) -> Iterator[tuple[Origin, Block, Array]]:
        """Each origin that a treated block has cells for, its view of it, and flags of those.

        The view and the flags end early if the origin has lost the last periods.
        """
        numbers = self.numbers(self.design.periods_ahead(block))
        for origin in self.origins:
            cells = numbers == self.number(origin)
            view = origin.view(block) if cells.any() else None
            if view is not None and not view.never_treated:
                yield origin, view, cells[:, : origin.design.n_periods]

    def imputed(self, block: Block) -> Array:
        """Flag a treated block's cells that have an effect or a placebo. One row may serve all."""
        return block.remember("imputed", self, partial(self._imputed, block))

    def _imputed(self, block: Block) -> Array:
        flags = np.zeros((1, block.outcome.shape[1]), dtype=bool)
        for origin, view, cells in self.by_origin(block):
            if origin.lead and origin.design.masked:
                assert isinstance(origin.imputer.fit, MaskedFit)
                cells = cells & origin.imputer.fit.can_impute(view)[:, None] & view.seen_cells
            flags = flags | _padded(cells, flags.shape[1])
        return flags

    def effects(self, block: Block) -> Array:
        """Units × path, for a treated block: τ in levels. Only `imputed` cells have a meaning."""
        return block.remember("effects", self, partial(self._effects, block))

    def _effects(self, block: Block) -> Array:
        effects = np.zeros((len(block), self.n_series * block.outcome.shape[1]), order="F")
        for origin, view, cells in self.by_origin(block):
            own = origin.imputer.values(view)
            if view.size is not None:
                own = own * np.tile(view.size, self.n_series)
            np.copyto(effects[:, : own.shape[1]], own, where=np.tile(cells, self.n_series))
        return effects

    def derivative(self, block: Block) -> Callable[[Array, Array], list[tuple[Array, ...]]]:
        """`Imputer.derivative` for `effects`, in blocks: some rows, some `params`, and entries."""
        origins = [*self.by_origin(block)]
        prepared: dict[int, Callable[[Array, Array], Array]] = {}

        def derivative(weights: Array, on_paths: Array) -> list[tuple[Array, ...]]:
            parts: list[tuple[Array, ...]] = []
            weighted = np.asarray(weights.any(axis=0))
            for origin, view, cells in origins:
                end = cells.shape[1]
                used = np.tile(weighted[:end] & cells.any(axis=0), self.n_series)
                own = on_paths[:, : len(used)] * used
                if not len(rows := np.flatnonzero(own.any(axis=1))):
                    continue
                if origin.lead not in prepared:
                    prepared[origin.lead] = origin.imputer.derivative(view)
                sized = view.in_levels(weights[:, :end] * cells)
                columns = origin.first_param + origin.imputer.columns(view)
                parts.append((rows, columns, prepared[origin.lead](sized, own[rows])))
            return parts

        return derivative

    def error_weights(self, block: Block, on_effects: Array) -> list[Array]:
        """R'c for units × rows × path weights c on `effects`, with a share for each of `stages`.

        They are weights on the errors of the block as it stands, which the fit's sizes divide.
        """
        shape, n_periods = on_effects.shape, block.outcome.shape[1]
        on_effects = on_effects.reshape(len(block), -1, n_periods)
        shares = {origin.lead: np.zeros(on_effects.shape) for origin in self.stages}
        for origin, view, cells in self.by_origin(block):
            periods = np.s_[..., : cells.shape[1]]
            own = on_effects[periods] * view.in_levels(cells)[:, None]
            if len(rows := np.flatnonzero(own.any(axis=(0, 2)))):
                untreated = view.weigh_cells(origin.design.untreated(view))
                in_view = origin.imputer.error_weights(view.cohort, untreated, own[:, rows])
                share = shares[origin.lead if origin.has_own_stage else 0][periods]
                share[:, rows] += in_view / np.atleast_2d(block.size_ratio(view))[:, None]
        return [share.reshape(shape) for share in shares.values()]

    def moments(
        self, of: Callable[[FirstStageFit, Block], Scores | None], block: Block
    ) -> Scores | None:
        """Some function `of` each first stage's moments, side by side, with the units' weights."""
        parts = []
        for origin in self.stages:
            view = origin.view(block)
            if view is not None and (own := of(origin.imputer.fit, view)) is not None:
                parts.append(Scores(origin.first_moment + own.columns, view.weigh(own.rows)))
        return join(parts)

    def bias(self) -> Bias | None:
        """One loading gap biases all the first stages. One that the model rules out must show."""
        if (own := self.imputer.fit.bias()) is None or len(self.stages) == 1:
            return own
        biases = [own, *filter(None, (origin.imputer.fit.bias() for origin in self.stages[1:]))]
        turns = _in_common_directions([bias.paths for bias in biases])
        others = np.zeros((len(self.params) - len(self.imputer.params), own.unspanned.shape[1]))
        return own._replace(
            common=np.vstack([b.common @ turn for b, turn in zip(biases, turns, strict=True)]),
            own=np.vstack([b.own @ turn for b, turn in zip(biases, turns, strict=True)]),
            unspanned=np.vstack([own.unspanned, others]),
        )


def _in_common_directions(paths: list[Array]) -> list[Array]:
    """Rotations under which a column means the same in each origin's periods × directions paths.

    Each origin finds its directions in an order and with signs of its own. For the paths USV', the
    rotation VU' gives USU', which depends on neither. A basis of all the U's keeps that narrow.
    """
    n_periods = max(map(len, paths))
    parts = [np.linalg.svd(_padded(own.T, n_periods).T, full_matrices=False) for own in paths]
    basis = np.linalg.qr(np.hstack([left for left, _, _ in parts]))[0]
    return [right.T @ (left.T @ basis) for left, _, right in parts]


def _padded(matrix: Array, width: int) -> Array:
    """With zeros on its right, up to some width."""
    if matrix.shape[1] == width:
        return matrix
    return np.pad(matrix, ((0, 0), (0, width - matrix.shape[1])))
