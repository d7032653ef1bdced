"""Period effects, added to any first stage as the never-treated means of its residuals."""

import numpy as np
from scipy.linalg import block_diag

from ...panel.blocks import Block
from ...panel.core import Panel
from ...tools.linalg import Array, side_by_side
from ..fit import FirstStageFit, count_moments


class WithPeriodEffects(FirstStageFit):
    """A first stage followed by one exactly identified mean for each period."""

    def __init__(self, inner: FirstStageFit, control_mean: Block, n_moments: int) -> None:
        self.inner, self._control_mean, self._n_moments = inner, control_mean, n_moments
        self._n_inner, self._n_periods = len(inner.params), control_mean.outcome.shape[1]
        means = (control_mean.outcome - inner.offset(inner.params, control_mean))[0]
        self.params = np.append(inner.params, means)
        self.common_loadings, self.common_known = inner.common_loadings, inner.common_known
        self.slopes, self.description = inner.slopes, inner.description

    @property
    def weight_matrix(self) -> Array | None:  # type: ignore[override]
        """The inner weights, beside an identity for the means."""
        inner = self.inner.weight_matrix
        return None if inner is None else block_diag(inner, np.eye(self._n_periods))

    def moments(self, params: Array, block: Block) -> Array | None:
        """The inner moments, then the never-treated units' residuals."""
        inner = self.inner.moments(params[: self._n_inner], block)
        if not block.never_treated:
            return None if inner is None else np.pad(inner, ((0, 0), (0, self._n_periods)))
        inner = np.zeros((len(block), self._n_moments)) if inner is None else inner
        return side_by_side([inner, block.outcome - self.offset(params, block)])

    def factors(self, params: Array) -> Array:
        """The inner factors."""
        return self.inner.factors(params[: self._n_inner])

    def offset(self, params: Array, block: Block) -> Array:
        """The inner offset plus the period effects."""
        return self.inner.offset(params[: self._n_inner], block) + params[self._n_inner :]

    def jacobian(self, params: Array, panel: Panel) -> Array:
        """The inner moments do not involve the period effects."""
        inner = self.inner.jacobian(params[: self._n_inner], panel)
        top = np.pad(inner, ((0, 0), (0, self._n_periods)))
        return np.vstack([top, -self.offset_jacobian(params, self._control_mean)])

    def factors_jacobian(self, params: Array) -> Array:
        """The factors do not involve the period effects."""
        inner = self.inner.factors_jacobian(params[: self._n_inner])
        return np.pad(inner, ((0, 0), (0, 0), (0, self._n_periods)))

    def offset_jacobian(self, params: Array, block: Block) -> Array:
        """The inner derivative, then an identity."""
        inner = self.inner.offset_jacobian(params[: self._n_inner], block)
        return np.hstack([inner, np.eye(self._n_periods)])

    def bread(self, jacobian: Array) -> Array:
        """Solve the inner stage first, since the means follow from it."""
        inner = self.inner.bread(jacobian[: self._n_moments, : self._n_inner])
        bread = block_diag(inner, -np.eye(self._n_periods))
        bread[self._n_inner :, : self._n_moments] = (
            jacobian[self._n_moments :, : self._n_inner] @ inner
        )
        return bread

    def names(self, panel: Panel) -> list[str]:
        """The inner names, then the periods."""
        return self.inner.names(panel) + [f"period({t})" for t in panel.names.periods]

    def as_published(self) -> tuple[FirstStageFit, Array] | None:
        """The paper treats the period means as known."""
        if (published := self.inner.as_published()) is None:
            return None
        known = np.append(np.broadcast_to(published[1], self._n_inner), [True] * self._n_periods)
        return WithPeriodEffects(published[0], self._control_mean, self._n_moments), known


def add_period_effects(fit: FirstStageFit, panel: Panel) -> FirstStageFit:
    """Wrap a fit that leaves the period effects of a two-way model to the package."""
    if not (panel.design.twoway and fit.period_effects):
        return fit
    return WithPeriodEffects(fit, panel.controls.mean, count_moments(fit, panel))
