"""Choosing the factor count without instruments, from the gaps between eigenvalues."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...exceptions import IdentificationWarning, Notice
from ...panel.core import Panel
from ...tools.linalg import Array
from ..complete.one_step import one_step
from ..complete.subspace import Space
from ..masked.control_sample import control_sample
from ..ridge.regression import reduced_form

#: The most factors that are considered. Short panels cannot support more.
MOST_AUTOMATIC = 8


def by_eigenvalues(
    panel: Panel, space: Callable[[Panel], Space], most: int
) -> tuple[int, list[Notice]]:
    """Apply `last_gap` to the larger half of the eigenvalues of the controls' covariance."""
    design, n_free = panel.design, panel.design.free.size
    n_controls = int(control_sample(panel).counts.sum(axis=0).max()) - design.twoway
    candidates = min(min(n_free, n_controls) // 2, MOST_AUTOMATIC)
    if design.masked:
        whole = control_sample(panel)
        plain = replace(whole, baseline_map=whole.baseline_map[:, :0])
        covariance = reduced_form(panel, plain).covariance
    else:
        controls, slopes = space(panel)._replace(instrumented=False), np.zeros(0)
        if panel.names.covariates:
            slopes = one_step(controls, candidates).control_slopes
        covariance = controls.moments.residual_covariance(slopes)
    values = np.linalg.eigvalsh(covariance)[::-1]
    n_factors = last_gap(values[: candidates + 1], max(n_free, n_controls))
    if n_factors <= most:
        return n_factors, []
    message = (
        f"The eigenvalues suggest {n_factors} factors, but the pre-treatment periods and baseline "
        f"variables allow only {most}, so the estimates may be biased."
    )
    return most, [Notice(IdentificationWarning, "count limited", message)]


def last_gap(values: Array, n_draws: int) -> int:
    """The number of eigenvalues before the last one that is less than about half its predecessor.

    Taking the last gap and not the largest finds a modest factor behind a dominant one. The
    threshold widens in small samples, where noise alone spreads the eigenvalues.
    """
    values = np.maximum(values, 1e-12 * values[0])
    gaps = np.flatnonzero(values[:-1] > 2 * (1 + 1 / np.sqrt(n_draws)) * values[1:])
    return int(gaps[-1]) + 1 if len(gaps) else 0
