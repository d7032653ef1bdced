"""From estimates to standard errors and aggregates."""
