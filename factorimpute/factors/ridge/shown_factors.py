"""The factors that ridge shows its user. Its estimates rest on [Π, G] itself, and on no count."""

import numpy as np

from ...panel.design import Design
from ...tools.linalg import Array
from ..stationary import Mix, of_differences
from .noise import ABOVE_NOISE, lower_root, noise_edge, whitened


def above_noise(paths: Array, mix: Mix, n_units: float, design: Design) -> Array:
    """Periods × factors: the directions of the `paths` [Π, G] that stand above their noise.

    Each column is estimated with about the noise N / n. So after whitening by N, a factor has a
    squared singular value over 1.3 (√K + √columns)² / n. The factors are then made orthogonal over
    the periods, and ordered by the variance that they give to the outcome.
    """
    root = lower_root(of_differences(mix.without_trend(), design.times))
    _, values, columns = np.linalg.svd(whitened(root, np.diff(paths, axis=0)), full_matrices=False)
    clear = values**2 > ABOVE_NOISE * noise_edge(len(root), paths.shape[1]) / n_units
    kept = design.net_of_known(columns[clear] @ paths.T).T
    return np.linalg.svd(kept, full_matrices=False)[0]
