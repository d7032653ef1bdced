"""Each unit's direct influence on group means, group sizes and the first stage's moments."""

from collections.abc import Callable

import numpy as np

from ...imputation.operators import Residuals
from ...panel.blocks import Block
from ...panel.core import Group, Panel
from ...panel.scores import Scores, join
from ...tools.linalg import Array, any_by_row, side_by_side


class Influence:
    """Each unit's direct influence on a vector of four parts.

    The parts are the mean of `paths` in each of `groups`; the first stage's parameters, which no
    unit moves directly; log sizes; and the first stage's summed moments. The sizes are those of
    the treated groups, of the controls, and of every treated cell if `Design.by_cell`.
    """

    def __init__(self, panel: Panel, paths: Residuals, groups: list[Group], n_moments: int) -> None:
        self._own_groups = groups
        self._row = {group.mean.group: row for row, group in enumerate(groups)}
        n_cells = len(groups) * panel.design.n_periods * panel.design.by_cell
        self._lay_out(panel, paths, paths.means(panel, groups), n_cells, n_moments)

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
        return self._design.untreated(block)[:, self._design.cohorts[0] :].sum(
            axis=1, keepdims=True
        )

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

    def _by_cell(self, block: Block) -> list[Scores]:
        parts = [self._control_share(block)]
        if block.never_treated:
            return parts
        values, spells = self._paths.values(block), self._design.spell_weights(block)
        if block.status is not None:  # The same columns for every block, so that their sums merge.
            none = np.zeros(block.outcome.shape, dtype=bool)
            later = [
                key for key in self._row if key[0] >= block.cohort and key[1] == block.subgroup
            ]
            spells = dict.fromkeys(later, none) | spells
        for key, counted in spells.items():
            group, row, width = self._groups[key], self._row[key], values.shape[1]
            shares = counted / np.where(group.cell_weights > 0, group.cell_weights, 1)
            n_periods = shares.shape[1]
            by_series = side_by_side([shares] * (width // n_periods))
            parts += [
                scores_from(row * width, (values - self.means[row]) * by_series),
                scores_from(self.sizes.start + row, any_by_row(counted) / group.weight),
                scores_from(self.further_sizes + row * n_periods, shares),
            ]
        return parts


def scores_from(start: int, rows: Array) -> Scores:
    """Scores for a run of entries."""
    return Scores(np.arange(start, start + rows.shape[1]), rows)
