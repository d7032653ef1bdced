"""Choosing the number of factors."""
