"""Choosing the factor count by how well it predicts controls that the fit has not seen."""

from dataclasses import replace

import numpy as np

from ..exceptions import EstimationError
from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.partitions import Partitions
from .masked.solving import with_factors

_MOST_FOLDS = 20


def by_prediction(panel: Panel, most: int) -> int:
    """Each fold of controls is imputed as if it were treated with the median cohort.

    This serves when the controls are too few for a rank test, so they are brought together.
    """
    design, groups = panel.design, panel.treated
    weights = np.cumsum([group.weight for group in groups])
    cohort = groups[np.searchsorted(weights, weights[-1] / 2)].mean.cohort
    blocks = panel.sum(lambda block: [block] * design.informs(block))
    controls = [block for block in blocks if block.never_treated]
    others = [block for block in blocks if not block.never_treated]
    if panel.n_never_treated < 4:
        return 0
    # Ordered by a variable, so that the folds do not depend on the labels or the row order.
    ranks = np.concatenate([block.outcome.std(axis=1) for block in controls]).argsort().argsort()
    folds = np.split(ranks % _MOST_FOLDS, np.cumsum([len(block) for block in controls]))

    def fold(k: int, inside: bool) -> list[Block]:
        rows = (np.flatnonzero((own == k) == inside) for own in folds)
        return [block.take(at) for block, at in zip(controls, rows, strict=False) if len(at)]

    errors = np.zeros(min(most, panel.n_never_treated - 3) + 1)
    for k in range(min(_MOST_FOLDS, len(ranks))):
        rest = replace(panel, partitions=Partitions([others + fold(k, inside=False)]))
        for n_factors in np.flatnonzero(np.isfinite(errors)):
            try:
                fit = with_factors(rest, int(n_factors), instrumented=True)
            except EstimationError:
                errors[n_factors] = np.inf
                continue
            for block in fold(k, inside=True):
                effects = fit.effects(fit.params, replace(block, cohort=cohort))
                effects = effects if block.seen is None else effects * block.seen
                errors[n_factors] += block.total(effects[:, cohort:] ** 2).sum()
    return int(errors.argmin())
