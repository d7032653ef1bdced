"""Forwards to `reading.individuals.collapse`, until its importers follow."""

from .collapse import rows_by_reason

__all__ = ["rows_by_reason"]
