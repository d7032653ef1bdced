"""First stages for any pattern of untreated cells."""
