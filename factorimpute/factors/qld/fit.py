"""Forwards to `factors.qld.stage`, until its importers follow."""

from .stage import QLDFit

__all__ = ["QLDFit"]
