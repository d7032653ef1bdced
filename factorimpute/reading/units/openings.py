"""Units that open or close, which a long run of zeros at either end of their history shows."""

from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.stats import binom

from ...exceptions import InputError
from ...panel.blocks import Block
from ...panel.core import Panel
from ...tools.linalg import Array
from ...tools.messages import count, listing
from ..log import Log, drop

#: A run of zeros has at least so many periods, and at most this chance among all the open units.
_SHORTEST_RUN, _CHANCE = 3, 1e-3
#: A test sale, up to this share of a unit's usual outcome, does not end a run. Nor does a refund.
_STRAY = 0.02
#: In so many cells next to a run, a unit is large: it has this mean in whole numbers, and this
#: share of its usual outcome. Otherwise it has only grown from nothing, or dwindled.
_NEXT, _LARGE, _OF_USUAL = 7, 5, 0.1
#: A pause is ordinary if this share of the units of a size have one as long.
_ORDINARY = 0.02
#: Openings and closures are part of what is studied if they befall a larger share of the units, or
#: if they go with treatment, at a p-value below the second number.
_ACCIDENTS, _BY_TREATMENT = 0.25, 0.01
OPENS_OR_CLOSES = "opens or closes, to judge by a long run of zeros at its start or end"
_TO_KEEP = "If the zeros are real, add 1 to the outcome, which changes no additive effect"


class Lives(NamedTuple):
    """A unit's *life* lies between its first and last outcomes that are not stray."""

    #: Units × periods: the outcomes in the life, and flags of its cells.
    outcome: Array
    cells: Array
    #: 2 × units: the zeros before and after it, and the periods in which it starts and has ended.
    runs: Array
    changes: Array
    #: The longest run of zeros within it, and the power of two in its usual outcome.
    pause: Array
    size: Array

    @classmethod
    def of(cls, trading: Array, block: Block) -> Self:
        """Only the `trading` periods count, in which most units are open."""
        seen = block.seen_cells & trading
        outcome = block.outcome * seen
        usual = np.maximum(outcome, 0).sum(axis=1) / np.maximum((outcome > 0).sum(axis=1), 1)
        active = outcome > _STRAY * usual[:, None]
        before = ~np.logical_or.accumulate(active, axis=1)
        after = ~np.logical_or.accumulate(active[:, ::-1], axis=1)[:, ::-1]
        zero, cells = seen & (outcome == 0), seen & ~before & ~after
        runs = np.array([(before & zero).sum(axis=1), (after & zero).sum(axis=1)])
        changes = np.array([before.sum(axis=1), (~after).sum(axis=1)])
        zeros = np.cumsum(cells & zero, axis=1)
        pause = (zeros - np.maximum.accumulate(zeros * (outcome != 0), axis=1)).max(axis=1)
        return cls(outcome * cells, cells, runs, changes, pause, np.frexp(usual)[1])

    def opens_and_closes(self, rare: float, ordinary: dict[int, int]) -> Array:
        """2 × units flags of the runs of zeros whose chance is `rare`.

        A run of k zeros has the chance pᵏ. Here p is the share of zeros in the life, or Cantelli's
        bound v / (v + m²) for the mean m and the variance v there, if that is less. Zeros may come
        in spells, so a run must also be twice the unit's own pause, and an `ordinary` one.
        """
        outcome, life = self.outcome, self.cells
        n_cells = np.maximum(life.sum(axis=1), 1)
        mean = outcome.sum(axis=1) / n_cells
        variance = ((outcome - mean[:, None]) ** 2 * life).sum(axis=1) / n_cells
        whole = (outcome % 1 == 0).all(axis=1)
        place = np.cumsum(life, axis=1)
        edges = np.array([place <= _NEXT, place > n_cells[:, None] - _NEXT])
        beside = (outcome * edges).sum(axis=2) / np.minimum(n_cells, _NEXT)
        large = beside > np.maximum(_LARGE * whole, _OF_USUAL * mean)
        large &= (variance > 0) & (mean > 0)
        variance = np.maximum(variance, whole * mean)  # A count varies at least as Poisson's does.
        bound = np.where(n_cells >= _SHORTEST_RUN, variance, np.inf)
        chance = np.minimum(
            ((life & (outcome == 0)).sum(axis=1) + 1) / (n_cells + 2),
            1 / (1 + mean**2 / np.maximum(bound, 1e-300)),
        )
        pause = np.maximum(self.pause, [ordinary[size] for size in self.size.tolist()])
        long = self.runs >= np.maximum(_SHORTEST_RUN, 2 * pause)
        return large & long & (chance**self.runs < rare)


def without_openings(panel: Panel, log: Log) -> tuple[Panel, Log]:
    """Leave out the few units that did not exist yet at the start, or any more at the end.

    No model of the other units says what their outcomes would have been. Unlike every other rule,
    this one reads treated outcomes, and so it stands back where treatment seems to be the cause.
    """
    if panel.names.individuals or not panel.sum(_has_zeros):
        return panel, log
    changes = openings_and_closures(panel)
    by_kind, chances, (n_units, n_treated) = panel.sum(partial(_tally, changes))
    found, timed = by_kind[0], by_kind[1:]
    unlikely = binom.sf(timed - 1, found, chances[1:, None] / chances[0]) < _BY_TREATMENT
    by_treatment = (unlikely & (timed > 1)).any(axis=0)
    # Treatment can have started a unit's sales only where other units are waiting for theirs.
    by_treatment[0] &= bool(panel.sum(lambda b: int((~b.outcome.any(axis=1)).sum())))
    accidents = ~by_treatment & (found <= max(_ACCIDENTS * n_units, 1))
    if n_kept := int(found[~accidents].sum()):
        why = "they go with treatment" if by_treatment.any() else "they are so many"
        note = (
            f"There are {count(n_kept, 'long run')} of zeros at the start or the end of a unit's "
            f"history. They count as outcomes, since {why}. If those units did not exist then, "
            "leave them out."
        )
        log = log._replace(notes=(*log.notes, note))
    if not found[accidents].any():
        return panel, log

    def keeps(block: Block) -> Array:
        return ~changes(block)[0, accidents].any(axis=0)

    treated = panel.sum(lambda b: [] if b.never_treated else list(b.units[~keeps(b)]))
    n_under = int(timed[0, accidents].sum())
    if treated and (len(treated) == n_treated or 2 * n_under >= n_treated):
        raise InputError(
            f"{panel.names.outcome!r} is large in {count(len(treated), 'treated unit')} "
            f"({listing(treated)}) but for a long run of zeros at the start or the end. That may "
            f"be an opening or a closure: leave out the units that did not exist. {_TO_KEEP}."
        )
    lost = panel.sum(lambda b: {b.cohort: int((~b.seen_cells[~keeps(b)]).sum())})
    log = log._replace(gaps={g: n - lost.get(g, 0) for g, n in log.gaps.items()})
    detail = f". That befell {n_under:,} under treatment, which may be the cause. {_TO_KEEP}"
    return drop(panel, log, keeps, OPENS_OR_CLOSES, detail if n_under else "")


def openings_and_closures(panel: Panel) -> partial[Array]:
    """`_changes` for any block, by the standards of this panel."""
    positive, seen = panel.sum(_positive_and_seen)
    shares = positive / np.maximum(seen, 1)
    trading = shares >= np.median(shares) / 2
    ordinary = _ordinary_pauses(panel.sum(partial(_pauses, trading)))
    return partial(_changes, trading, _CHANCE / seen.max(), ordinary, panel.design.anticipation)


def _has_zeros(block: Block) -> int:
    zero = block.outcome == 0
    return int((zero if block.seen is None else zero & block.seen).any())


def _positive_and_seen(block: Block) -> Array:
    return np.array([(block.outcome > 0).sum(axis=0), block.seen_cells.sum(axis=0)])


def _pauses(trading: Array, block: Block) -> dict[int, Array]:
    """By size, the number of units whose longest pause has each length."""
    lives = Lives.of(trading, block)
    return {
        size: np.bincount(lives.pause[lives.size == size], minlength=len(trading))
        for size in np.unique(lives.size).tolist()
    }


def _ordinary_pauses(pauses: dict[int, Array]) -> dict[int, int]:
    """By size, the longest that is ordinary among the units of about that size or more."""
    ordinary = {}
    for size in pauses:
        peers = np.sum([own for other, own in pauses.items() if other >= size - 1], axis=0)
        as_long = np.cumsum(peers[::-1])[::-1]
        ordinary[size] = int(
            np.flatnonzero(as_long > max(_ORDINARY * as_long[0], 1)).max(initial=0)
        )
    return ordinary


def _changes(
    trading: Array, rare: float, ordinary: dict[int, int], anticipation: int, block: Block
) -> Array:
    """3 × 2 × units flags of openings and closures: all, under treatment, and just at its start."""
    lives = Lives.of(trading, block)
    found = lives.opens_and_closes(rare, ordinary)
    under = found & (lives.changes >= block.cohort - anticipation) & (not block.never_treated)
    return np.array([found, under, under & (lives.changes == block.cohort)])


def _tally(changes: partial[Array], block: Block) -> tuple[Array, Array, Array]:
    """The sums of `_changes`, the cells that each kind could fall in, and all and treated units."""
    n_units, n_periods = block.outcome.shape
    n_treated = 0 if block.never_treated else n_units
    cells = [n_units * n_periods, n_treated * (n_periods - block.cohort), n_treated]
    return changes(block).sum(axis=2), np.array(cells), np.array([n_units, n_treated])
