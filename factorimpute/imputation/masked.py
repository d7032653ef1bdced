"""Imputation by a first stage that has an operator for each pattern of untreated cells."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..factors.fit import FirstStageFit
from ..factors.masked.fit import MaskedFit
from ..panel.blocks import Block
from ..panel.core import Group, Panel
from ..panel.design import Design
from ..tools.linalg import Array
from .operators import Imputer, Residuals


class MaskedImputer(Residuals):
    """Each unit's effects, from its own untreated cells."""

    fit: MaskedFit

    def __init__(self, fit: MaskedFit, params: Array, design: Design) -> None:
        super().__init__(fit, params)
        self._design = design

    def operator(self, cohort: int) -> Array:
        """R, for a complete unit of a cohort."""
        mask = np.arange(self._design.n_periods) < self._design.pre_periods(cohort)
        return self.fit.operators(self.params, mask[None])[0]

    def loadings(self, block: Block) -> Array:
        """Units × factors."""
        return self.fit.loadings(self.params, block)

    def values(self, block: Block) -> Array:
        """Units × periods. Cells that are not seen hold no meaningful value."""
        return self.fit.effects(self.params, block)

    def outcome_effects(self, block: Block) -> Array:
        """The outcome less the method's own prediction of it."""
        fit = self.fit.held_out()
        return fit.effects(fit.params if self.params is self.fit.params else self.params, block)

    def jacobian(self, mean: Block) -> Array:
        """Periods × parameters, for a block that holds the means of complete units."""
        return self.fit.effects_jacobian(self.params, mean, [np.ones_like(mean.outcome)])[0]

    def means(self, panel: Panel, groups: list[Group]) -> Array:
        """Groups × periods: the mean of `values` over the cells that count, or 0 without any."""
        if not self._design.masked:
            return super().means(panel, groups)
        return np.vstack(self._by_group(panel, groups, self._totals))

    def slopes(self, panel: Panel, groups: list[Group]) -> Callable[[int], Array]:
        """From a group's position to the derivative of its means."""
        if not self._design.masked:
            return super().slopes(panel, groups)
        return self._by_group(panel, groups, self._jacobians).__getitem__

    def _totals(self, block: Block, weights: list[Array]) -> list[Array]:
        values = self.values(block)
        return [np.einsum("it,it->t", values, part) for part in weights]

    def _jacobians(self, block: Block, weights: list[Array]) -> list[Array]:
        return self.fit.effects_jacobian(self.params, block, weights)

    def _by_group(self, panel: Panel, groups: list[Group], sums: Any) -> list[Array]:
        design = panel.design
        sizes = {g.mean.group: np.where(g.cell_weights > 0, g.cell_weights, 1) for g in groups}

        def kernel(block: Block) -> dict[Any, Array] | None:
            spells = {key: v for key, v in design.spells(block).items() if key in sizes}
            weights = [block.weigh(counted / sizes[key]) for key, counted in spells.items()]
            return dict(zip(spells, sums(block, weights), strict=True)) if spells else None

        found = panel.sum(kernel)
        return [found[key] for key in sizes]


AnyImputer = Imputer | MaskedImputer


def imputer_for(fit: FirstStageFit, design: Design, params: Array | None = None) -> AnyImputer:
    """The imputation that a first stage calls for, by default at its solution."""
    params = fit.params if params is None else params
    return (
        MaskedImputer(fit, params, design)
        if isinstance(fit, MaskedFit)
        else Imputer(fit, params, design)
    )


def imputable(fit: FirstStageFit) -> Callable[[Block], Array]:
    """Flags a block's controls, and the treated units whose cells can give their loadings."""
    assert isinstance(fit, MaskedFit)
    return lambda block: (
        np.ones(len(block), dtype=bool) if block.never_treated else fit.can_impute(block)
    )
