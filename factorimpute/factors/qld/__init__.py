"""Quasi-long differencing."""
