"""Influence functions of group means that depend on a first stage."""

import numpy as np

from ..factors.base import influence_map
from ..imputation.operators import Residuals
from ..panel.blocks import Block
from ..panel.core import Group, Panel
from ..panel.scores import Scores
from ..tools.linalg import Array, side_by_side, times


class Influence:
    """Each unit's influence on a vector of three parts.

    The parts are the mean of `paths` in each of `groups`, the first stage's parameters, and the
    log size of every group in the panel. `scores` gives the direct influence; `propagate` adds
    the first stage's effect on the means.
    """

    def __init__(self, panel: Panel, paths: Residuals, groups: list[Group]) -> None:
        self._paths, self._groups = paths, groups
        self.means = np.vstack([paths.values(group.mean) for group in groups])
        self._row = {group.mean.group: row for row, group in enumerate(groups)}
        self._weights = {key: group.weight for key, group in panel.groups.items()}
        self._bread = influence_map(paths.fit, panel)
        self.stage = slice(self.means.size, self.means.size + len(paths.params))
        self.size = self.stage.stop + len(panel.groups)
        self._size_column = dict(zip(panel.groups, range(self.stage.stop, self.size), strict=True))

    def scores(self, block: Block) -> Scores:
        """A block's direct influence, before its weights."""
        share, width = 1 / self._weights[block.group], self.means.shape[1]
        columns, parts = (
            [np.array([self._size_column[block.group]])],
            [np.full((len(block), 1), share)],
        )
        if block.group in self._row:
            row = self._row[block.group]
            columns.append(np.arange(row * width, (row + 1) * width))
            parts.append((self._paths.values(block) - self.means[row]) * share)
        moments = self._paths.fit.moments(self._paths.params, block)
        if moments is not None:
            columns.append(np.arange(self.stage.start, self.stage.stop))
            parts.append(times(moments, self._bread))
        return Scores(np.concatenate(columns), side_by_side(parts))

    def propagate(self, covariance: Array, known: Array | bool = False) -> Array:
        """Turn the covariance of the direct influences into that of the estimates, in place."""
        slope = np.vstack([self._paths.jacobian(group.mean) for group in self._groups])
        slope *= np.logical_not(known)
        covariance[: self.means.size] += slope @ covariance[self.stage]
        covariance[:, : self.means.size] += covariance[:, self.stage] @ slope.T
        return covariance
