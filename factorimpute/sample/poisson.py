"""Forwards to `sample.sizes`, until its importers follow."""

from .sizes import InLevels

__all__ = ["InLevels"]
