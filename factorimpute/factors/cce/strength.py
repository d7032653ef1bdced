"""Whether CCE's averages move by more than their own sampling noise before treatment."""

from typing import NamedTuple

import numpy as np

from ...exceptions import IdentificationWarning, Notice
from ...panel.core import Panel
from ...tools.linalg import Array
from ..complete.second_moments import means_of, second_moments

#: The most leverage that the averages' noise may give an imputed period, on average.
MOST_NOISE_LEVERAGE = 25


class Strength(NamedTuple):
    """How well the periods before the first cohort tell the averages apart."""

    #: For each independent combination of the averages, its sum of squares over that of its noise.
    ratios: Array
    #: The ratio that the strongest would seldom exceed if all were noise.
    noise: float
    #: The part of a treated period's leverage that rests on noise, averaged over treated cells.
    leverage: float

    def note(self) -> str:
        """The figures, for a summary."""
        ratios = ", ".join(f"{ratio:,.1f}" for ratio in self.ratios)
        return (
            f"Strength of the averages before treatment, as signal over sampling noise: {ratios}. "
            f"Pure noise gives up to {self.noise:.1f}. Leverage from noise: {self.leverage:,.1f}."
        )

    def notices(self) -> list[Notice]:
        """A warning if the averages are noise, or if imputing leans on a part of them that is."""
        if self.ratios[0] <= self.noise:
            cause = "the never-treated averages move no more than their sampling noise would"
        elif self.leverage > MOST_NOISE_LEVERAGE:
            cause = (
                "the averages are nearly collinear, and imputing extrapolates from differences "
                f"between them that are mostly sampling noise (leverage {self.leverage:,.0f}, "
                f"above {MOST_NOISE_LEVERAGE})"
            )
        else:
            return []
        message = (
            f"Weak identification: before the first cohort, {cause}. Estimates may be far off."
        )
        advice = "Check res.counterfactual(), and use fewer covariates or another method."
        return [Notice(IdentificationWarning, "weak averages", message, advice)]


def strength(panel: Panel, averages: Array) -> Strength:
    """Judge periods × averages, which are those of the last series of the panel."""
    design, n_averages = panel.design, averages.shape[1]
    basis, never = design.free_before_treatment, design.n_periods
    moments = second_moments(panel, basis, {never: means_of(panel.controls.mean)})[never]
    before = basis.T @ averages
    size = np.linalg.norm(before, axis=0)
    root = np.linalg.qr(before / size)
    sampling_covariance = moments.series[-n_averages:, :, -n_averages:] / max(
        panel.controls.effective_units - 1, 1
    )
    whiten = np.linalg.inv(root.R) / size[:, None]

    def noise_outside(directions: Array) -> Array:
        maker = np.eye(len(basis.T)) - directions @ directions.T
        return whiten.T @ np.einsum("ij,aibj->ab", maker, sampling_covariance) @ whiten

    noise_in_averages = noise_outside(root.Q[:, :0])
    noise_shares = np.linalg.eigvalsh(noise_in_averages)
    # Sampling error within the averages' span only turns them, so the leverage leaves it out.
    if residual_df := len(basis.T) - n_averages:
        noise_in_averages = noise_outside(root.Q) * len(basis.T) / residual_df
    weights = design.within(design.common_pre_periods) @ averages @ whiten
    cells = sum(group.weight * (np.arange(never) >= group.mean.cohort) for group in panel.treated)
    leverage = np.average(
        np.einsum("ta,ab,tb->t", weights, noise_in_averages, weights), weights=cells
    )
    noise = (1 + np.sqrt(n_averages / len(basis.T))) ** 2
    return Strength(1 / np.maximum(noise_shares, 1e-12), float(noise), float(leverage))
