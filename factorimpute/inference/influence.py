"""Each unit's direct influence on group means, or on a second stage's coefficients."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..imputation.operators import Residuals
from ..panel.blocks import Block
from ..panel.core import Group, Panel
from ..panel.covariance import Covariance
from ..panel.scores import Scores, join
from ..tools.linalg import Array, any_by_row, distinct_part, side_by_side, solve, whitener


class Influence:
    """Each unit's direct influence on a vector of four parts.

    The parts are the mean of `paths` in each of `groups`; the first stage's parameters, which no
    unit moves directly; log sizes; and the first stage's summed moments. The sizes are those of
    the treated groups, of the controls, and of every treated cell if `Design.by_cell`.
    """

    def __init__(
        self,
        panel: Panel,
        paths: Residuals,
        groups: list[Group],
        n_moments: int,
        means: Array | None,
    ) -> None:
        self._own_groups = groups
        self._row = {group.mean.group: row for row, group in enumerate(groups)}
        n_cells = len(groups) * panel.design.n_periods * panel.design.by_cell
        means = paths.means(panel, groups) if means is None else means
        self._lay_out(panel, paths, means, n_cells, n_moments)

    def _lay_out(
        self, panel: Panel, paths: Residuals, means: Array, n_further_sizes: int, n_moments: int
    ) -> None:
        self._paths, self._design, self._groups = paths, panel.design, panel.groups
        self.means = means
        self._place = {group.mean.group: g for g, group in enumerate(panel.treated)}
        self.stage = slice(means.size, means.size + len(paths.params))
        #: Where the sizes start that follow the groups' and the controls'.
        self.further_sizes = self.stage.stop + len(self._place) + 1
        self.sizes = slice(self.stage.stop, self.further_sizes + n_further_sizes)
        self.size = self.sizes.stop + n_moments
        self._control_total = panel.controls.weight
        if n_further_sizes:
            self._control_total = panel.sum(lambda block: block.total(self._as_control(block)))

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the means: groups × series × periods."""
        return len(self.means), -1, self._design.n_periods

    def means_on(self, panel: Panel) -> Array:
        """The means for other outcomes in the same cells."""
        groups = [panel.groups[group.mean.group] for group in self._own_groups]
        return self._paths.means(panel, groups)

    def slopes(self, panel: Panel) -> Callable[[int], Array]:
        """From a group's position to the derivative of its means."""
        return self._paths.slopes(panel, self._own_groups)

    def _control_share(self, block: Block) -> Scores:
        return scores_from(self.further_sizes - 1, self._as_control(block) / self._control_total)

    def _as_control(self, block: Block) -> Array:
        """A unit counts as a control by its untreated cells once others are treated."""
        if not self._design.informs(block):
            return np.zeros((len(block), 1))
        cells = distinct_part(self._design.untreated(block))[:, self._design.cohorts[0] :]
        return cells.sum(axis=1, keepdims=True) * np.ones((len(block), 1))

    def scores(self, block: Block) -> Scores:
        """A block's direct influence, before its weights."""
        parts = self.own(block)
        if (moments := self._paths.fit.scores(block)) is not None:
            parts.append(Scores(self.sizes.stop + moments.columns, moments.rows))
        return join(parts)

    def own(self, block: Block) -> list[Scores]:
        """d: the influence on the means and on the log sizes.

        A unit with the effects τ moves its group's means τ̄ by (τ - τ̄) / N, and its log size by
        1 / N.
        """
        if self._design.by_cell:
            return self._by_cell(block)
        share = 1 / self._groups[block.group].weight
        place = self._place.get(block.group, len(self._place))
        parts = [scores_from(self.sizes.start + place, np.full((len(block), 1), share))]
        if (row := self._row.get(block.group)) is not None:
            rows = (self._paths.values(block) - self.means[row]) * share
            parts.append(scores_from(row * rows.shape[1], rows))
        return parts

    def _spells(self, block: Block) -> dict[tuple[int, int], Array]:
        spells = {} if block.never_treated else self._design.spell_weights(block)
        if block.status is not None:  # The same columns for every block, so that their sums merge.
            none = np.zeros(block.outcome.shape, dtype=bool)
            later = [
                key for key in self._row if key[0] >= block.cohort and key[1] == block.subgroup
            ]
            spells = dict.fromkeys(later, none) | spells
        return spells

    def _by_cell(self, block: Block) -> list[Scores]:
        parts = [self._control_share(block)]
        if block.never_treated:
            return parts
        values = self._paths.values(block)
        for key, counted in self._spells(block).items():
            group, row, width = self._groups[key], self._row[key], values.shape[1]
            shares = counted / np.where(group.cell_weights > 0, group.cell_weights, 1)
            n_periods = shares.shape[1]
            counts = block.over_size(shares)
            on_values, on_means = (
                side_by_side([x] * (width // n_periods)) for x in (shares, counts)
            )
            parts += [
                scores_from(row * width, values * on_values - self.means[row] * on_means),
                scores_from(self.sizes.start + row, any_by_row(counted) / group.weight),
                scores_from(self.further_sizes + row * n_periods, counts),
            ]
        return parts

    def overlap(self, panel: Panel, covariance: Covariance) -> Covariance:
        """Σ ss' over clusters, for their shares s of the sizes. `covariance` is that of `scores`.

        Under multiplicative effects an average counts the cells, but their sizes set its noise.
        """
        if panel.design.multiplicative and not panel.design.second_stage:
            covariance = panel.covariance(self._shares_by_size, self.sizes.stop)
        return covariance.select(self.sizes.start, self.sizes.stop)

    def _shares_by_size(self, block: Block) -> Scores:
        parts = [self._control_share(block)]
        for key, counted in self._spells(block).items():
            group, row = self._groups[key], self._row[key]
            total = np.where(group.cell_weights > 0, group.cell_weights * group.mean_sizes, 1)
            parts += [
                scores_from(self.sizes.start + row, any_by_row(counted) / group.weight),
                scores_from(self.further_sizes + row * len(total), counted / total),
            ]
        return join(parts)


def scores_from(start: int, rows: Array) -> Scores:
    """Scores for a run of entries."""
    return Scores(np.arange(start, start + rows.shape[1]), rows)


def _terms(block: Block) -> tuple[Array, Array]:
    """z and a z, as terms × units × periods, from the block's first treated period on."""
    assert block.terms is not None
    assert block.term_weights is not None
    terms = np.moveaxis(block.terms[:, block.cohort :], 2, 0)
    return terms, terms * block.term_weights[:, block.cohort :]


def _mixed(mix: Array, terms: Array) -> Array:
    """Combinations of terms × units × periods, which keep the units side by side in memory."""
    return np.tensordot(mix, terms.swapaxes(1, 2), 1).swapaxes(-1, -2)


def _effects(paths: Residuals, block: Block) -> Array:
    return block.in_levels(paths.values(block)[:, : block.outcome.shape[1]])[:, block.cohort :]


def normal_equations(paths: Residuals, block: Block) -> tuple[Array, Array] | None:
    """A block's share of H = Σ a zz', which is terms × terms, and of Σ a z τ."""
    if block.terms is None:
        return None
    terms, weighted = _terms(block)
    both = np.concatenate([terms, _effects(paths, block)[None]])
    sums = np.tensordot(block.weigh(weighted), both, ((2, 1), (2, 1)))
    return sums[:, :-1], sums[:, -1]


class SecondStage(Influence):
    """A regression of the effects τ on terms z with weights a: θ = H⁻¹ Σ a z τ, with H = Σ a zz'.

    It is linear in the effects, so it takes the place of the cohorts' means in the sandwich. The
    cells are groups × terms. The first group's hold θ, and each has its own derivative. See "A
    second stage" in docs/maths.md.
    """

    def __init__(self, panel: Panel, paths: Residuals, n_moments: int) -> None:
        gram, cross = panel.sum(partial(normal_equations, paths))
        self.gram, self.bread = gram, solve(gram, np.eye(len(gram)))
        self.coefficients = self.bread @ cross
        self._lay_out(panel, paths, self._as_cells(self.coefficients, panel), len(gram), n_moments)
        self._total_leverage = np.diag(self.bread)
        if panel.design.multiplicative:
            self._total_leverage = panel.sum(
                lambda block: None if block.terms is None else block.total(self._leverage(block))
            )

    @staticmethod
    def _as_cells(values: Array, panel: Panel) -> Array:
        return np.pad(values[None], ((0, len(panel.treated) - 1), (0, 0)))

    @property
    def shape(self) -> tuple[int, ...]:
        """Groups × terms × 1."""
        return *self.means.shape, 1

    def means_on(self, panel: Panel) -> Array:
        """θ for other outcomes in the same cells."""
        cross = panel.sum(partial(normal_equations, self._paths))[1]
        return self._as_cells(self.bread @ cross, panel)

    def weights(self, block: Block) -> Array:
        """c = H⁻¹ a z times any sizes, as terms × units × periods, before the units' weights."""
        weights = np.zeros((len(self.bread), *block.outcome.T.shape)).swapaxes(1, 2)
        weights[..., block.cohort :] = _mixed(self.bread, _terms(block)[1])
        return block.in_levels(weights)

    def slopes(self, panel: Panel) -> Any:
        """From a group's position to Σ c dτ over its cells, which is terms × parameters."""
        sums, n_periods = panel.sum(self._slope_sums), self._design.n_periods
        slopes = np.zeros((*self.means.shape, len(self._paths.params)))
        for (key, term), own in sums.items():
            by_period = self._paths.slope_of(self._groups[key].mean, own)[:n_periods]
            slopes[self._place[key], term] = by_period.sum(axis=0)
        return slopes.__getitem__

    def _by_group(self, block: Block) -> dict[tuple[Any, int], Array]:
        """For each group and term that a block adds to, units × periods: c on the group's cells."""
        if block.terms is None:
            return {}
        weights, spells = block.weigh(self.weights(block)), self._design.spells(block)
        return {
            (key, term): own if block.status is None else own * counted
            for key, counted in spells.items()
            for term, own in enumerate(weights)
        }

    def _slope_sums(self, block: Block) -> dict[Any, Any] | None:
        if not (weights := self._by_group(block)):
            return None
        return dict(zip(weights, self._paths.slope_sums(block, [*weights.values()]), strict=True))

    def reach(self, panel: Panel) -> Array:
        """Terms × (groups × periods): Σ |c|, which shows the cells behind each coefficient."""

        def sums(block: Block) -> dict[Any, Array]:
            return {key: np.abs(c).sum(axis=0) for key, c in self._by_group(block).items()}

        reach = np.zeros((len(self.gram), len(self._place), self._design.n_periods))
        for (key, term), total in panel.sum(sums).items():
            reach[term, self._place[key]] = total
        return reach.reshape(len(reach), -1)

    def own(self, block: Block) -> list[Scores]:
        """A unit's influence is Σ c (τ - z'θ), and its share of a coefficient is Σ c² / a, scaled.

        That share is its partial leverage. For a mean, it is the unit's share of the weight.
        """
        parts = [self._control_share(block)]
        if block.terms is None:
            return parts
        terms, weighted = _terms(block)
        weights = _mixed(self.bread, weighted)
        residuals = _effects(self._paths, block) - _mixed(self.coefficients, terms)
        parts += [
            scores_from(0, np.einsum("kit,it->ik", weights, residuals)),
            scores_from(self.further_sizes, self._leverage(block) / self._total_leverage),
        ]
        if (place := self._place.get(block.group)) is not None:
            share = np.full((len(block), 1), 1 / self._groups[block.group].weight)
            parts.append(scores_from(self.sizes.start + place, share))
        return parts

    def _leverage(self, block: Block) -> Array:
        on_terms = _mixed(self.bread, _terms(block)[0])
        weights = block.in_levels(np.asarray(block.term_weights))[:, block.cohort :]
        return np.einsum("kit,it->ik", on_terms**2, weights)

    def exposure(self, block: Block) -> tuple[Array, Array]:
        """For the thin rule: c as units × terms × periods, and Σ c z' as units × terms × terms."""
        assert block.terms is not None
        weights = block.weigh(self.weights(block))
        return weights.swapaxes(0, 1), block.over_size(weights).swapaxes(0, 1) @ block.terms

    def change(self, panel: Panel, paths: Residuals, exact: bool) -> tuple[Array, Array]:
        """How far another sample moves θ, and flags of the coefficients that it identifies.

        Unless it is `exact`, H stays as it was, so that a rare term may go missing from a draw.
        """
        gram, cross = panel.sum(partial(normal_equations, paths)) or (np.zeros_like(self.gram), 0.0)
        gap = cross - gram @ self.coefficients
        if not exact:
            return self.bread @ gap, np.ones(len(gap), dtype=bool)
        root = whitener(gram)
        return root @ root.T @ gap, np.isclose(np.diag(root @ root.T @ gram), 1)
