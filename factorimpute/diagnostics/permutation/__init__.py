"""The permutation test for a few treated units. It starts at `test.py`."""
