"""Forwards to `factors.complete.subspace`, until its importers follow."""

from .subspace import Normalisation

__all__ = ["Normalisation"]
