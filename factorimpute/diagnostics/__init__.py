"""Specification tests and cautions."""
