"""Joining a finished fit to the user's columns and rows."""
