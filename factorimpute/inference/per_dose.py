"""The effect for each unit of dose: θ = Σ w τ̄ / Σ w d̄, where the table's last series is d̄.

That is the regression of the effects on the dose, with a constant as the instrument. `targets.py`
has the notation.
"""

from functools import cached_property

import numpy as np

from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.scores import ClusterSums, Scores, join
from ..tools.linalg import Array
from .cells import Cells, doses
from .targets import Averages, Component, average, series


class PerDose(Averages):
    """The average of θ + (τ̄ - θ d̄) / Σ w d̄, which has the ratio's value and its derivative."""

    is_ratio = True

    @classmethod
    def of(cls, cells: Cells, row: Array, effect: Component, fixed: Array | None) -> "PerDose":
        """The arguments are those of `average`."""
        dose = series(cells, -1)
        mean_effect, mean_dose = (average(cells, row, own, fixed).values for own in (effect, dose))
        ratio = (mean_effect / mean_dose)[row.ravel()]
        residual = effect.minus(dose.times(ratio)).times(1 / mean_dose[row.ravel()])
        linear = residual._replace(values=ratio + residual.values)
        return cls(**vars(average(cells, row, linear, fixed)))

    @cached_property
    def _mean_dose(self) -> Array:
        return self.reach @ self.cells.means[:, -1].ravel()

    def _dose_shares(self, block: Block) -> Scores | None:
        """Units × rows: each unit's share of the doses."""
        groups = self._in_groups(self.reach, 1, block)
        return join(
            [
                Scores(rows, (a * doses(block)) @ w[:, 0].T / self._mean_dose[rows])
                for _, a, rows, w in groups
            ]
        )

    def concentration(self, panel: Panel) -> Array:
        """Effects that differ for the same dose differ most where it is large."""
        by_dose = panel.concentration(self._dose_shares, self.n_rows)
        return np.maximum(super().concentration(panel), by_dose)

    def jackknife(self, panel: Panel) -> Array | None:
        """Leaving out a cluster with a share h of the doses moves θ by d / (1 - h).

        None if all doses are equal, since θ is then a mean on another scale.
        """
        if np.ptp(panel.sum(_extreme_doses)) == 0:
            return None
        scores, shares = np.hsplit(panel.sum(self._scores_and_shares).merge().pieces[0][1], 2)
        kept = 1 - 1 / np.maximum(np.count_nonzero(shares, axis=0), 1)
        changes = scores * np.sqrt(kept) / np.maximum(1 - shares, 1e-9)
        return changes.T @ changes

    def _scores_and_shares(self, block: Block) -> ClusterSums | None:
        scores, shares = self.scores(block), self._dose_shares(block)
        if scores is None or shares is None:
            return None
        rows = np.hstack([scores.dense(self.n_rows), shares.dense(self.n_rows)])
        return ClusterSums([(block.cluster_labels, rows)])


def _extreme_doses(block: Block) -> list[float]:
    given = doses(block)
    return [] if block.never_treated or not given.any() else [given[given > 0].min(), given.max()]
