"""Reading periods: their order and their spacing."""
