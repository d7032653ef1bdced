"""Refusing a categorical term whose reference level, and so its spelling, would move the effect."""

import ast
import re
from collections.abc import Callable
from functools import partial

import numpy as np

from ...exceptions import InputError
from ...panel.blocks import Block
from ...panel.core import Panel
from ...tools.linalg import Array, independent
from .formula import Formula, called, syntax_tree
from .regressors import Levels

#: How patsy marks a level that is measured from a reference, and any level in an interaction.
_CONTRAST = r"\[[TSHD]\..*?\]|\.(Linear|Quadratic|Cubic)|\^\d+"
_LEVEL = r"\[[^\[]*\]"
#: Variation below this share of a column's sum of squares is rounding error.
_ABSORBED = 1e-10


def require_reference(formula: Formula, levels: Levels) -> None:
    """Without unit and period effects, no constant stands in for the level that is left out."""
    for variable, *others in formula.covariates + formula.baseline:
        labels = levels.get(variable, [])
        node = syntax_tree(variable.code)
        coded = isinstance(node, ast.Call) and called(node) == "C"
        arguments = [*node.args, *node.keywords] if isinstance(node, ast.Call) and coded else [node]
        if not others and len(labels) > 1 and isinstance(labels[0], str) and len(arguments) == 1:
            raise InputError(
                f"With effects='none' the model has no constant, so the estimate depends on which "
                f"level of {variable.name!r} is the reference. Name it, as in "
                f"C({ast.unparse(arguments[0])}, Treatment({labels[0]!r})), or keep the effects."
            )


def with_unknown_levels(panel: Panel, used: tuple[str, ...], baseline: bool) -> list[str]:
    """The covariates' terms, or the `baseline` ones, with a level that the controls cannot show.

    Leaving out a level's column merges it with the reference level, the first in the alphabet.
    That is harmless only if the column is redundant in every cell, and not just in those that
    estimate the slopes. `used` names the columns that screening has left.
    """
    names = panel.names.baseline if baseline else panel.names.covariates
    terms = {term_of(name) for name in used if term_of(name) != name}
    doubtful = [name not in used and term_of(name) in terms for name in names]
    if not any(doubtful):
        return []
    order = np.argsort(doubtful, kind="stable")
    demean = panel.design.twoway and not baseline
    gram, squares = _net_of_effects(panel, _baseline if baseline else _covariates, demean)
    varies = independent(gram[np.ix_(order, order)], _ABSORBED * squares[order])
    return sorted({term_of(names[j]) for j in order[varies] if doubtful[j]})


def term_of(column: str) -> str:
    """A column's name without its levels."""
    marks = f"{_CONTRAST}|{_LEVEL}" if ":" in column else _CONTRAST
    return re.sub(f"({marks})(?=:|$)", "", column)


def _covariates(block: Block) -> Array:
    return np.dstack(block.covariates)


def _baseline(block: Block) -> Array:
    return np.repeat(block.baseline[:, None], block.outcome.shape[1], axis=1)


def _net_of_effects(
    panel: Panel, columns: Callable[[Block], Array], demean: bool
) -> tuple[Array, Array]:
    """X'X over all cells, net of each region's period effects, and X's own sums of squares."""
    by_region, gram, squares = panel.sum(partial(_sums, columns, demean))
    for dummies, cross in by_region.values():
        gram = gram - cross.T @ np.linalg.lstsq(dummies, cross, rcond=1e-10)[0]
    return gram, squares


def _sums(columns: Callable[[Block], Array], demean: bool, block: Block) -> tuple:
    """D'D and D'X for the period dummies D, then X'X; with `demean`, all net of unit effects."""
    seen = 1.0 * block.seen_cells
    values = columns(block) * seen[:, :, None]
    squares = (values**2).sum(axis=(0, 1))
    shares = demean * seen / np.maximum(seen.sum(axis=1, keepdims=True), 1)
    values = values - seen[:, :, None] * np.einsum("it,itk->ik", shares, values)[:, None]
    dummies = np.diag(seen.sum(axis=0)) - seen.T @ shares
    gram = np.tensordot(values, values, ((0, 1), (0, 1)))
    return {block.region: (dummies, values.sum(axis=0))}, gram, squares
