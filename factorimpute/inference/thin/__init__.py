"""Thin samples: adding to the sandwich what it is expected to miss."""
