"""Forwards to `factors.masked.solving`, until its importers follow."""

from .solving import further_moments

__all__ = ["further_moments"]
