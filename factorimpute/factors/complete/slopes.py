"""Forwards to `factors.complete.second_moments`, until its importers follow."""

from .second_moments import loadings_map

__all__ = ["loadings_map"]
