"""Removing fixed effects with pyhdfe, and counting them as Stata does."""

import numpy as np
import pandas as pd
import pyhdfe
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..exceptions import EstimationError
from ..reading.columns.cells import distinct
from ..tools.linalg import Array

#: The most levels, beside the largest effect's, for an exact rank of three or more effects.
_MOST_EXACT = 3_000


def _nested(inner: Array, outer: Array) -> bool:
    """Whether each level of `inner` lies within one level of `outer`."""
    parent = np.zeros(inner.max() + 1, dtype=outer.dtype)
    parent[inner] = outer
    return bool((parent[inner] == outer).all())


def essential(effects: dict[str, Array]) -> dict[str, Array]:
    """Number each effect's levels from 0, and leave out effects that a finer one contains."""
    kept = {name: distinct(pd.Series(codes, copy=False))[0] for name, codes in effects.items()}
    for name in list(kept):
        others = [codes for other, codes in kept.items() if other != name]
        if not kept[name].any() or any(_nested(codes, kept[name]) for codes in others):
            del kept[name]
    return kept


def absorb(columns: Array, effects: dict[str, Array], weights: Array | None) -> None:
    """Remove the effects, in place, from columns that are centred and have unit scale."""
    if not effects:
        return
    # pyhdfe accelerates only without weights.
    options = {
        "tol": 1e-11,
        "iteration_limit": 100_000,
        "acceleration": "gk" if weights is None else "none",
    }
    algorithm = pyhdfe.create(
        np.column_stack(list(effects.values())),
        drop_singletons=False,
        compute_degrees=False,
        options=options if len(effects) > 1 else None,
    )
    try:
        for column in columns.T[:, :, None]:  # pyhdfe makes several copies of what it is given.
            column[:] = algorithm.residualize(column, None if weights is None else weights[:, None])
    except RuntimeError as error:
        raise EstimationError(
            f"The fixed effects could not be absorbed: {error} Use fewer."
        ) from error


def n_absorbed(effects: dict[str, Array], clusters: Array | None, instrumented: bool) -> int:
    """The parameters that count in the small-sample factor: the constant and the effects.

    Stata leaves out effects nested in clusters for 2SLS, and counts them for least squares.
    """
    free = clusters is not None and instrumented
    counted = [codes for codes in effects.values() if not (free and _nested(codes, clusters))]  # type: ignore[arg-type]
    return _rank(sorted(counted, key=np.max, reverse=True))


def _rank(effects: list[Array]) -> int:
    """The rank of a constant and the dummies of some effects, the largest first."""
    if len(effects) < 2:
        return 1 + sum(int(codes.max()) for codes in effects)
    first, *rest = (
        sparse.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))
        for codes in effects
    )
    if len(rest) > 1 and sum(dummies.shape[1] for dummies in rest) <= _MOST_EXACT:
        others = sparse.hstack(rest)
        cross = first.T @ others
        left = others.T @ others - cross.T @ cross.multiply(1 / first.sum(axis=0)[:, None])
        values = np.linalg.eigvalsh(left.toarray())
        return first.shape[1] + int((values > 1e-11 * len(effects[0])).sum())
    # An effect loses a level for each set of levels that it and an earlier effect leave unlinked.
    # That is exact for two effects, and too high a rank if anything for more.
    rank = first.shape[1]
    for position, dummies in enumerate(rest):
        links = (earlier.T @ dummies for earlier in [first, *rest[:position]])
        graphs = (sparse.bmat([[None, link], [link.T, None]]) for link in links)
        rank += dummies.shape[1] - max(connected_components(graph)[0] for graph in graphs)
    return rank
