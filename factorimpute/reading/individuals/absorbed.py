"""Forwards to `reading.individuals.people`, until its importers follow."""

from .people import Dummies

__all__ = ["Dummies"]
