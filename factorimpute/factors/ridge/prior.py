"""The covariance that ridge predicts a residual path under, and the operators that follow."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ...tools.linalg import Array
from ..masked.prediction import KEPT_UP_TO, predictor


@dataclass(frozen=True)
class Prior:
    """M = S + κΠΠ', where S is `noise` and Π is `paths`. The `known` factors have free loadings.

    Every method takes patterns × periods flags, and gives patterns × periods × periods.
    """

    known: Array
    noise: Array
    paths: Array
    kappa: float
    _kept: dict = field(default_factory=dict, init=False, repr=False, compare=False)

    @cached_property
    def signal(self) -> Array:
        """κΠΠ'."""
        return self.kappa * self.paths @ self.paths.T

    def _remembered(self, compute: Callable[[Array], Any], masks: Array) -> Any:
        """Blocks of complete units ask again and again for one pattern."""
        if len(masks) > 1 or len(self.noise) > KEPT_UP_TO:
            return compute(masks)
        key = compute.__name__, masks.tobytes()
        if key not in self._kept:
            self._kept[key] = compute(masks)
        return self._kept[key]

    def solve(self, masks: Array) -> tuple[Array, Array]:
        """W, the GLS weights on a pattern's cells, and the map to prediction errors elsewhere."""
        return self._remembered(self._solve, masks)

    def operators(self, masks: Array) -> Array:
        """R. The noise would fit the pattern's own cells exactly, so the placebos keep it."""
        return self._remembered(self._operators, masks)

    def held_out_operators(self, masks: Array) -> Array:
        """R, with each of the pattern's own cells predicted from the others: (We)_t / W_tt."""
        weights, errors = self.solve(masks)
        diagonal = np.diagonal(weights, axis1=1, axis2=2)[:, :, None]
        return errors + weights / np.where(diagonal > 0, diagonal, np.inf)

    def _solve(self, masks: Array) -> tuple[Array, Array]:
        covariance = self.noise + self.signal
        gls = predictor(masks, self.known, covariance)
        errors = np.eye(len(covariance)) - self.known @ gls.loadings - covariance @ gls.weights
        return gls.weights, errors * ~masks[:, :, None]

    def _operators(self, masks: Array) -> Array:
        weights, errors = self.solve(masks)
        within = predictor(masks, self.known).weights
        return errors + within - within @ self.paths * self.kappa @ (self.paths.T @ weights)
