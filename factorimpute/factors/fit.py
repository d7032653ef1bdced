"""The first-stage protocol: what a solved stage supplies."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from ..exceptions import EstimationError, Notice
from ..panel.blocks import Block
from ..panel.core import Group, Panel
from ..panel.scores import Scores
from ..tools.linalg import Array, BlockMatrix, derivative, diagonal_blocks, solve


@dataclass(frozen=True)
class Description:
    """What a first stage tells the reader about its fit.

    Attributes
    ----------
    details : dict
        Lines for the top of the summary.
    notes : tuple of str
        Remarks under the summary.
    notices : tuple of (warning class, str)
        Warnings, which the summary repeats.
    factor_names : tuple of str
        Names for the factors, if they have a meaning.
    choices : dict
        The options that would give this fit without any automatic choice. Refits reuse them.
    """

    details: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    notices: tuple[Notice, ...] = ()
    factor_names: tuple[str, ...] = ()
    choices: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        notices = (n if isinstance(n, Notice) else Notice(n[0], "own", n[1]) for n in self.notices)
        object.__setattr__(self, "notices", tuple(notices))


class Bias(NamedTuple):
    """Roots of the covariances of three biases. Each is parameters × directions."""

    #: One that all cohorts share, and one that each draws for itself.
    common: Array
    own: Array
    #: A shared one that the model rules out, so that the placebos should test for it.
    unspanned: Array
    #: The degrees of freedom that the last one's size was learned with.
    df: float
    #: Periods × directions: the paths that the first two roots stand for. The fit adds its own.
    paths: Array = np.zeros((0, 0))


class Bread(NamedTuple):
    """Parameters × moments: B = D + U V, which takes the summed moments to the parameters' errors.

    With many regions, D has a block for each one's period effects. U V is what passes through the
    few parameters that they share.
    """

    blocks: BlockMatrix
    left: Array
    right: Array
    #: Any factors on the moments that the sandwich has for lost degrees of freedom.
    scale: Array

    @classmethod
    def whole(cls, matrix: Array) -> "Bread":
        """From B written out."""
        return cls(BlockMatrix.whole(matrix), matrix[:, :0], matrix[:0], np.ones(matrix.shape[1]))

    @classmethod
    def beside(cls, breads: list["Bread"]) -> "Bread":
        """Those of several first stages, none of which involves another's parameters."""
        ends = np.cumsum([(0, 0), *(bread.shape for bread in breads)], axis=0)
        blocks = [
            (rows + row, columns + column, entries)
            for bread, (row, column) in zip(breads, ends, strict=False)
            for rows, columns, entries in bread.blocks
        ]
        _, left, right, scale = map(list, zip(*breads, strict=True))
        shared = diagonal_blocks(left), diagonal_blocks(right)
        return cls(BlockMatrix.of(tuple(ends[-1]), *blocks), *shared, np.concatenate(scale))

    @property
    def shape(self) -> tuple[int, int]:
        """Parameters × moments."""
        return self.blocks.shape

    def after(self, slopes: Array) -> Array:
        """J B, for rows × parameters J."""
        return self.blocks.after(slopes) + slopes @ self.left @ self.right

    def on_moments(self, slopes: Array) -> Array:
        """J B, with the factors in `scale`."""
        return self.after(slopes) * self.scale

    def before(self, moments: Array) -> Array:
        """B m for each row m."""
        return self.blocks.transposed().after(moments) + moments @ self.right.T @ self.left.T

    def part(self, params: Array, moments: Array) -> Array:
        """Some of B's rows and columns, written out."""
        return self.blocks.part(params, moments) + self.left[params] @ self.right[:, moments]


class FirstStageFit(ABC):
    """A solved first stage: its parameters, their moment conditions and the factors.

    A subclass sets `params` and defines `moments` and `factors`. Derivatives are numerical
    unless it overrides them. A fit is sent to Dask's workers, so it must not hold the panel.

    Attributes
    ----------
    params : ndarray
        The estimates, as a vector.
    weight_matrix : ndarray or None
        The GMM weights that `params` minimises, if there are more moments than parameters.
        None stands for the identity.
    period_effects : bool
        Whether ``effects="twoway"`` should remove the never-treated period means. Set it to
        False if the factors or the offset already account for them.
    common_loadings, common_known : bool
        Whether all loadings, or only the known factors', use just the periods before the first
        cohort, rather than all of a cohort's own pre-treatment periods.
    imputes_covariates : bool
        Whether the covariates are imputed too, so that effects split into direct and indirect.
    slopes : dict
        The position in `params` of each slope, by (cohort or None if pooled, covariate).
    description : Description
        Text for the summary, and warnings.
    """

    params: Array
    weight_matrix: Array | None = None
    period_effects: bool = True
    common_loadings: bool = False
    common_known: bool = False
    imputes_covariates: bool = False
    slopes: Mapping[tuple[int | None, int], int] = {}
    description: Description = Description()
    #: Whether its own prediction of an untreated cell draws on the errors on both sides of it.
    interpolates: bool = False
    #: By lag, half the variance of a change in the errors, if the method has a model of them.
    variogram: Array | None = None

    @abstractmethod
    def moments(self, params: Array, block: Block) -> Array | None:
        """Units × moments for one block, or None if its units take no part.

        The weighted sum over all blocks is zero at `params`, or as near as the weights allow.

        Parameters
        ----------
        params : array
            A value for each parameter.
        block : Block
            Some units of one cohort.
        """

    def local_moments(self, params: Array, block: Block) -> Scores | None:
        """`moments`, less any columns that are zero for the whole block."""
        rows = self.moments(params, block)
        return None if rows is None else Scores(np.arange(rows.shape[1]), rows)

    @abstractmethod
    def factors(self, params: Array) -> Array:
        """Periods × estimated factors, without the constant and the observed factors.

        Parameters
        ----------
        params : array
            A value for each parameter.
        """

    def shown_factors(self) -> Array:
        """Periods × factors: those that the user sees, which most methods also impose."""
        return self.factors(self.params)

    def offset(self, params: Array, block: Block) -> Array | float:
        """The part of the outcome to remove before imputing, linear in the block's variables.

        Parameters
        ----------
        params : array
            A value for each parameter.
        block : Block
            Some units of one cohort.
        """
        return 0.0

    def jacobian(self, params: Array, panel: Panel) -> Array:
        """Moments × parameters: the derivative of the moments' weighted sum.

        The sum is divided by the total weight of the never-treated units. If only they take
        part, this is the derivative of their mean moment.

        Parameters
        ----------
        params : array
            A value for each parameter.
        panel : Panel
            The sample.
        """
        return derivative(lambda at: mean_moments(self, at, panel), params, step_scale(params))

    def factors_jacobian(self, params: Array) -> Array:
        """Periods × factors × parameters: the derivative of `factors`.

        Parameters
        ----------
        params : array
            A value for each parameter.
        """
        return derivative(self.factors, params, step_scale(params))

    def offset_jacobian(self, params: Array, block: Block) -> Array:
        """Periods × parameters: the derivative of `offset` for a block of one unit.

        Parameters
        ----------
        params : array
            A value for each parameter.
        block : Block
            Some units of one cohort.
        """
        zeros = np.zeros_like(block.outcome)
        return derivative(
            lambda at: (zeros + self.offset(at, block))[0], params, step_scale(params)
        )

    def bread(self, jacobian: Array) -> Array:
        """Parameters × moments: the bread of the sandwich, (D'WD)^-1 D'W."""
        if jacobian.shape[0] == jacobian.shape[1]:
            return solve(jacobian, np.eye(len(jacobian)))
        weighted = jacobian.T if self.weight_matrix is None else jacobian.T @ self.weight_matrix
        return solve(weighted @ jacobian, weighted)

    def bread_on(self, panel: Panel) -> Bread:
        """B = -(D'WD)⁻¹D'W / n, which takes the summed moments to the parameters' errors.

        D is the mean moments' Jacobian, W their weights, and n the controls' total weight.
        """
        try:
            return self.inverted_jacobian(panel)
        except np.linalg.LinAlgError as error:
            raise EstimationError(
                "The first stage's moments do not identify its parameters: their Jacobian is "
                "singular. Use fewer factors or covariates."
            ) from error

    def inverted_jacobian(self, panel: Panel) -> Bread:
        """`bread_on`, but for the words of its refusal."""
        return Bread.whole(-self.bread(self.jacobian(self.params, panel)) / panel.controls.weight)

    @property
    def n_fitted_paths(self) -> float:
        """The number of coefficients that the controls give each period, beside its effect."""
        return self.factors(self.params).shape[1]

    @property
    def optimism(self) -> float:
        """A new unit's squared imputation error over a control's, beyond what `params` explains."""
        return 1.0

    def fitted_jacobian(self, block: Block) -> Array | None:
        """Units × (series × periods) × parameters: the derivative of what the moments subtract.

        None stands for the offset plus the factors times the unit's loadings.
        """
        return None

    def scores(self, block: Block) -> Scores | None:
        """`local_moments` at the solution, as the sandwich should square them."""
        return self.local_moments(self.params, block)

    @property
    def score_scale(self) -> float:
        """The typical factor in `scores` that makes up for fitting the parameters."""
        return 1.0

    def resemblance(self, panel: Panel, group: Group) -> Callable[[Block], Array] | None:
        """For a method that learns its weights on the pre-periods from the controls.

        The function gives a block's units × periods weights in a `group`'s imputed outcomes, beyond
        those that the moments give, and for a unit weight of one.
        """
        return None

    def held_out(self) -> Self:
        """The fit with held-out placebos, if those are no rescaling of its fitted ones."""
        return self

    def bias(self) -> Bias | None:
        """What the intervals should allow for beside the sampling noise."""
        return None

    def names(self, panel: Panel) -> list[str]:
        """A name for each parameter."""
        names = [f"theta{j + 1}" for j in range(len(self.params))]
        periods = [*panel.names.periods, "never"]
        for (cohort, covariate), position in self.slopes.items():
            name = panel.names.covariates[covariate]
            names[position] = name if cohort is None else f"{name}[{periods[cohort]}]"
        return names

    def as_published(self) -> "tuple[FirstStageFit, Array | bool] | None":
        """This fit as its paper has it, if one does, and which parameters that takes as known."""
        return None


def step_scale(params: Array) -> Array:
    """The size of each parameter, for the steps of a numerical derivative."""
    return np.maximum(np.abs(params), 0.01 * np.abs(params).max(initial=0.0))


def mean_moments(fit: FirstStageFit, params: Array, panel: Panel) -> Array:
    """The moments' weighted sum, over the total weight of the never-treated units."""

    def kernel(block: Block) -> Array | None:
        rows = fit.moments(params, block)
        return None if rows is None else block.total(rows)

    summed = panel.sum(kernel)
    return np.zeros(0) if summed is None else summed / panel.controls.weight


def moment_response(
    fit: FirstStageFit, block: Block, rise: Array, series: int = 0
) -> Scores | None:
    """How far each unit's moments move with a units × periods `rise` in the outcome.

    `series` counts on to the covariates. It is a central difference, which is exact for moments
    that are linear or quadratic in the data.
    """
    up, down = (fit.local_moments(fit.params, block.raised(h * rise, series)) for h in (1, -1))
    return None if up is None or down is None else up._replace(rows=(up.rows - down.rows) / 2)


def count_moments(fit: FirstStageFit, panel: Panel) -> int:
    """The number of moments. The controls' mean shows it, unless they take no part."""
    probe = fit.moments(fit.params, panel.controls.mean)
    return len(mean_moments(fit, fit.params, panel)) if probe is None else probe.shape[1]
