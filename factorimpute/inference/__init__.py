"""From estimates to standard errors, aggregates and tests."""
